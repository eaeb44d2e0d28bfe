"""The rows of the version that serves, with a run's rows over them, as an upsert would leave them."""

from collections.abc import Iterable, Iterator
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


def rows_of(source: Source) -> Iterator[pa.Table]:
    try:
        scan = lockstep.open(source.url).scan_rows(key=KEY)
        if source.digest not in (None, scan.origin.digest):
            raise ReadError(f"{source.url} now holds another version")
        yield from (pa.table(batch) for batch in scan if len(batch))
    except ReadError as error:
        raise BuildError(
            f"cannot read the version that serves, whose rows the new one must keep: {error}; "
            f"restore its folder, or {AFRESH_ADVICE}"
        ) from error


def overlay(view: Any, served: Iterable[pa.Table], run: pa.Table, end: datetime) -> Iterator[pa.Table]:
    """`run` is sorted by time, and its window ends at `end`. Only it is held in memory."""
    places = {key: place for place, key in enumerate(run[KEY].to_pylist())}
    run_times, undone = run[EVENT_TIME].combine_chunks(), []
    for rows in served:
        successors = pa.array(map(places.get, rows[KEY].to_pylist()), pa.int64())
        undone += _latest_undone(rows[EVENT_TIME], run_times.take(successors), end)
        if kept := rows.filter(successors.is_null()):
            yield _in_todays_columns(view, kept, run.schema)
    if undone:
        raise ValueError(
            f"a run that ends at {end} would replace rows of {view.name} with older ones; "
            f"end it after {max(undone)}"
        )
    yield run


def _latest_undone(before: pa.ChunkedArray, after: pa.Array, end: datetime) -> list[datetime]:
    """A backfill would put old rows in the place of newer ones. A row from the future holds no run back."""
    lost = before.filter(pc.greater(before, after))
    start, now = pa.scalar(end, TIME), pa.scalar(datetime.now(timezone.utc), TIME)
    lost = lost.filter(pc.and_(pc.greater_equal(lost, start), pc.less_equal(lost, now)))
    return [pc.max(lost).as_py()] if len(lost) else []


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
