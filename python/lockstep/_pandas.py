"""Rows as a pandas DataFrame that has every value as it was stored."""

from collections.abc import Iterable
from typing import Any

try:
    import pandas
    import pyarrow as pa
except ImportError as error:
    raise ImportError(f"{error}; to_pandas needs `pip install pandas pyarrow`") from error


def frame_of(batches: Iterable[object]) -> "pandas.DataFrame":
    table = pa.concat_tables(pa.table(rows) for rows in batches)
    plain = table.cast(pa.schema(map(_plain, table.schema)))
    return plain.to_pandas(types_mapper=_dtype, ignore_metadata=True)


def _dtype(kind: Any) -> Any:
    """Intervals become `DateOffset` objects, since pandas cannot show a frame that has Arrow's."""
    return None if pa.types.is_interval(kind) else pandas.ArrowDtype(kind)


def _plain(field: Any) -> Any:
    """Nor can it show every frame with a UUID or JSON type, so those become plain bytes and text."""
    kind = getattr(field.type, "storage_type", field.type)
    if pa.types.is_fixed_size_binary(kind):
        kind = pa.binary()
    elif pa.types.is_map(kind):
        kind = pa.map_(_plain(kind.key_field), _plain(kind.item_field))
    elif pa.types.is_struct(kind):
        kind = pa.struct(map(_plain, kind))
    elif pa.types.is_list(kind) or pa.types.is_fixed_size_list(kind):
        kind = pa.list_(_plain(kind.value_field), getattr(kind, "list_size", -1))
    return field.with_type(kind)
