"""How a feature view is kept in a store. The engine and the reader must agree on all of this."""

import hashlib
import re
from collections.abc import Collection, Mapping
from typing import Any

import pandas
import pyarrow as pa
import pyarrow.compute as pc
from feast import FeatureView
from feast.feature_view import DUMMY_ENTITY_ID, DUMMY_ENTITY_VAL
from feast.types import Bool, Bytes, Int32, Int64, String

from lockstep import BuildError
from lockstep.feast._values import TIME, Column

EVENT_TIME = "_event_timestamp"
# The features that the view gained after the row was written. Feast tells them from nulls.
UNWRITTEN = "_unwritten"
# No feature has a colon in its name.
KEY = ":key"
_LONGEST_SLUG = 56
_KEY_TYPES = (Bool, Bytes, Int32, Int64, String)


def store_name(project: str, view: str) -> str:
    """A Kubernetes name. The hash keeps apart those that differ only in case or in where a `_` stands."""
    slug = re.sub("[^a-z0-9]+", "-", f"{project}-{view}".lower())[:_LONGEST_SLUG].strip("-")
    return f"{slug or 'feast'}-{hashlib.sha256(f'{project}/{view}'.encode()).hexdigest()[:6]}"


def to_stored(view: FeatureView, rows: pa.Table, time_column: str, is_versioned: bool) -> pa.Table:
    """The view's columns in its declared types, which do not change with what a day's rows happen to hold."""
    columns = {field.name: stored_column(view, rows, field) for field in view.features}
    times = pandas.to_datetime(rows[time_column].to_pandas(), utc=True)
    columns[EVENT_TIME] = pa.array(times.dt.floor("us"), TIME)
    columns[UNWRITTEN] = pa.repeat(spell_unwritten(()), rows.num_rows)
    columns |= dict.fromkeys(_marks(view, is_versioned), pa.nulls(rows.num_rows))
    return pa.table({**columns, KEY: _keys(view, rows)})


def spell_unwritten(names: Collection[str]) -> str:
    """Their count comes first, since the checks take empty text or an empty list for a null."""
    return ":".join([str(len(names)), *sorted(names)])


def unwritten_names(cell: str) -> list[str]:
    return cell.split(":")[1:]


def _marks(view: FeatureView, is_versioned: bool) -> list[str]:
    """Names for empty columns, which tell the next run what Arrow's types do not: how to take the keys and cells."""
    marks = [f":{it.name}={it.dtype.to_value_type().name}" for it in _join_keys(view)]
    if is_versioned and view.current_version_number:
        marks.append(f":v{view.current_version_number}")
    unclear = [it for it in view.features if not Column(it.dtype).is_plain]
    return marks + [f"{it.name}:{it.dtype.to_value_type().name}" for it in unclear]


def marks_by_subject(schema: pa.Schema) -> dict[str, list[str]]:
    """By the name of their feature. Those of whole rows have an empty one."""
    marks: dict[str, list[str]] = {}
    for subject, colon, mark in (it.name.partition(":") for it in schema if it.type == pa.null()):
        if colon:
            marks.setdefault(subject, []).append(mark)
    return marks


def _join_keys(view: FeatureView) -> list[Any]:
    return sorted((it for it in view.entity_columns if it.name != DUMMY_ENTITY_ID), key=lambda it: it.name)


def _keys(view: FeatureView, rows: pa.Table) -> pa.ChunkedArray | pa.Array:
    """What `key_of` gives for each row."""
    parts = []
    for field in _join_keys(view):
        if field.dtype not in _KEY_TYPES:
            raise TypeError(
                f"join key {field.name} is a {field.dtype}; make it a string, bytes or an integer"
            )
        part = stored_column(view, rows, field)
        if part.null_count:
            raise BuildError(
                f"join key {field.name} of {view.name} is null in some rows; leave them out of the source"
            )
        parts.append(part if field.dtype == Bytes else part.cast(pa.string()).cast(pa.binary()))
    if len(parts) < 2:
        return parts[0] if parts else pa.repeat(DUMMY_ENTITY_VAL.encode(), rows.num_rows)
    escaped = [pc.replace_substring(pc.replace_substring(it, "\\", "\\\\"), ":", "\\:") for it in parts]
    return pc.binary_join_element_wise(*escaped, b":")


def stored_column(view: FeatureView, rows: pa.Table, field: Any) -> pa.ChunkedArray:
    if field.name in (EVENT_TIME, UNWRITTEN):
        raise BuildError(f"{view.name}:{field.name} has the name of the store's own column; rename it")
    try:
        return Column(field.dtype).to_stored(rows[field.name])
    # Feast refuses a value with anything from an `AssertionError` to a bare `Exception`.
    except Exception as error:
        raise BuildError(f"{view.name}:{field.name} cannot be stored as {field.dtype}: {error}") from error


def key_of(by_name: Mapping[str, Any]) -> bytes | None:
    """As a build joins its key columns. `None` if a part is null, which no row's is."""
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
