"""How a feature view is kept in a store. The engine and the reader must agree on all of this."""

import hashlib
import re
from typing import Any

import pyarrow as pa
from feast import FeatureView
from feast.feature_view import DUMMY_ENTITY_ID, DUMMY_ENTITY_VAL
from feast.types import Array, Bool, Bytes, Float32, Float64, Int32, Int64, String, UnixTimestamp

EVENT_TIME = "_event_timestamp"
_LONGEST_SLUG = 56
_TIME = pa.timestamp("us", "UTC")
_KEY_TYPES = {Bool: pa.bool_(), Bytes: pa.binary(), Int32: pa.int32(), Int64: pa.int64(), String: pa.string()}
_TYPES = {**_KEY_TYPES, Float32: pa.float32(), Float64: pa.float64(), UnixTimestamp: _TIME}


def store_name(project: str, view: str) -> str:
    """A Kubernetes name. The hash keeps apart those that differ only in case or in where a `_` stands."""
    slug = re.sub("[^a-z0-9]+", "-", f"{project}-{view}".lower())[:_LONGEST_SLUG].strip("-")
    return f"{slug or 'feast'}-{hashlib.sha256(f'{project}/{view}'.encode()).hexdigest()[:6]}"


def join_keys(view: FeatureView) -> list[str]:
    return sorted(column.name for column in view.entity_columns) or [DUMMY_ENTITY_ID]


def to_stored(view: FeatureView, rows: pa.Table, time_column: str) -> pa.Table:
    """The view's columns in its declared types, which do not change with what a day's rows happen to hold."""
    columns = {field.name: _cast(rows[field.name], field.dtype) for field in view.features}
    columns[EVENT_TIME] = _cast(rows[time_column], UnixTimestamp)
    types = {column.name: column.dtype for column in view.entity_columns}
    for name in join_keys(view):
        if name == DUMMY_ENTITY_ID:
            columns[name] = pa.repeat(DUMMY_ENTITY_VAL, rows.num_rows)
        elif types[name] in _KEY_TYPES:
            columns[name] = _cast(rows[name], types[name])
        else:
            raise TypeError(f"join key {name} is a {types[name]}; make it a string, bytes or an integer")
    return pa.table(columns)


def _cast(column: pa.ChunkedArray, dtype: Any) -> pa.ChunkedArray:
    is_list = isinstance(dtype, Array)
    item = _TYPES.get(dtype.base_type if is_list else dtype)
    if item is None:
        return column
    wanted = pa.list_(item) if is_list else item
    if column.null_count == len(column):
        return pa.chunked_array([pa.nulls(len(column), wanted)])
    # Floats and times may be rounded, as Feast rounds them.
    return column.cast(wanted, safe=item != _TIME and not pa.types.is_floating(item))


def key_of(entity: Any) -> bytes | None:
    """As a build joins its key columns. `None` if a part is null, which no row's is."""
    by_name = dict(zip(entity.join_keys, entity.entity_values, strict=True))
    parts = []
    for name in sorted(by_name):
        if (kind := by_name[name].WhichOneof("val")) in (None, "null_val"):
            return None
        parts.append(_spell(getattr(by_name[name], kind)))
    return parts[0] if len(parts) == 1 else b":".join(re.sub(rb"[:\\]", rb"\\\g<0>", part) for part in parts)


def _spell(part: object) -> bytes:
    if isinstance(part, bytes):
        return part
    return (str(part).lower() if isinstance(part, bool) else str(part)).encode()
