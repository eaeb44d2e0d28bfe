"""The rows of the version that serves, with a run's rows over them, as an upsert would leave them.

The build merges the two. Only where the view's columns have changed do the earlier rows pass through here.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, timezone
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

import lockstep
from lockstep import BuildError, ReadError
from lockstep.feast import _layout
from lockstep.feast._layout import EVENT_TIME, KEY, UNWRITTEN, spell_unwritten, unwritten_names
from lockstep.feast._push import AFRESH_ADVICE, Source
from lockstep.feast._values import TIME

# Twice what a build aims for. A merge keeps the number of partitions, however the data grows.
_MOST_PARTITION_RECORDS, _MOST_PARTITION_BYTES = 2 << 20, 512 << 20


def unreadable(cause: object) -> BuildError:
    return BuildError(
        f"cannot read the version that serves, whose rows the new one must keep: {cause}; "
        f"restore its folder, or {AFRESH_ADVICE}"
    )


@contextmanager
def _opened(source: Source, fields: Sequence[str] = ()) -> Iterator[lockstep.Store]:
    try:
        store = lockstep.open(source.url, fields=fields)
        if source.digest not in (None, store.origin.digest):
            raise ReadError(f"{source.url} now holds another version")
        yield store
    except ReadError as error:
        raise unreadable(error) from error


def _rows_of(source: Source, fields: Sequence[str] = ()) -> Iterator[pa.Table]:
    with _opened(source, fields) as store:
        yield from (pa.table(batch) for batch in store.scan_rows(key=KEY) if len(batch))


def can_merge(served: Source, run: pa.Table) -> bool:
    with _opened(served) as store:
        found, columns = store.describe(), pa.table(store.rows([])).schema
    has_room = (
        found.records + len(run) <= found.partitions * _MOST_PARTITION_RECORDS
        and found.bytes <= found.partitions * _MOST_PARTITION_BYTES
    )
    then = [(it.name, it.type) for it in columns if it.name != "_found"]
    return has_room and then == [(it.name, it.type) for it in run.schema if it.name != KEY]


def refuse_backfill(view: Any, served: Source, run: pa.Table, end: datetime) -> None:
    """It would put old rows in the place of newer ones. A row from the future holds no run back."""
    start, now = pa.scalar(end, TIME), pa.scalar(datetime.now(timezone.utc), TIME)
    times: dict[bytes, datetime] = {}
    undone = []
    for rows in _rows_of(served, [EVENT_TIME]):
        is_later = pc.and_(pc.greater_equal(rows[EVENT_TIME], start), pc.less_equal(rows[EVENT_TIME], now))
        if later := rows.filter(is_later):
            times = times or dict(zip(run[KEY].to_pylist(), run[EVENT_TIME].to_pylist(), strict=True))
            successors = pa.array(map(times.get, later[KEY].to_pylist()), TIME)
            if lost := later.filter(pc.greater(later[EVENT_TIME], successors)):
                undone.append(pc.max(lost[EVENT_TIME]).as_py())
    if undone:
        raise ValueError(
            f"a run that ends at {end} would replace rows of {view.name} with older ones; "
            f"end it after {max(undone)}"
        )


def rewritten(view: Any, served: Source, run: pa.Table) -> Iterator[pa.Table]:
    """All rows in the run's columns. Only the run is held in memory."""
    replaced = set(run[KEY].to_pylist())
    for rows in _rows_of(served):
        if kept := rows.filter(pa.array([key not in replaced for key in rows[KEY].to_pylist()])):
            yield _in_todays_columns(view, kept, run.schema)
    yield run


def _in_todays_columns(view: Any, rows: pa.Table, schema: pa.Schema) -> pa.Table:
    def changed(what: str) -> BuildError:
        return BuildError(
            f"{what} has changed since the version that serves, and this run does not replace all of its rows; "
            f"start the run earlier, or {AFRESH_ADVICE}"
        )

    # Release 0.1 left no marks, and kept many features in the types of their source.
    is_marked = UNWRITTEN in rows.column_names
    then, now = _layout.marks_by_subject(rows.schema), _layout.marks_by_subject(schema)
    if is_marked and then.get("") != now.get(""):
        raise changed(f"a join key or the version of {view.name}")
    columns, added = {KEY: rows[KEY], EVENT_TIME: rows[EVENT_TIME]}, []
    for field in view.features:
        name = field.name
        if name not in rows.column_names:
            added.append(name)
        elif not is_marked:
            columns[name] = _layout.stored_column(view, rows, field)
        elif (rows[name].type, then.get(name)) == (schema.field(name).type, now.get(name)):
            columns[name] = rows[name]
        elif rows[name].null_count < rows.num_rows:
            raise changed(f"the type of {view.name}:{name}")
    unwritten = rows[UNWRITTEN].combine_chunks() if is_marked else pa.repeat(spell_unwritten(()), len(rows))
    columns[UNWRITTEN] = _with_names(unwritten, added)
    arrays = [columns[it.name] if it.name in columns else pa.nulls(rows.num_rows, it.type) for it in schema]
    return pa.table(arrays, schema=schema)


def _with_names(cells: pa.Array, names: list[str]) -> pa.Array:
    coded = cells.dictionary_encode()
    longer = [spell_unwritten({*unwritten_names(it), *names}) for it in coded.dictionary.to_pylist()]
    return pa.array(longer, pa.string()).take(coded.indices)
