"""A build on one machine, from anything that speaks Arrow."""

import logging
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from typing import Any, Literal, Protocol

from lockstep import _frames, _keys, _native, _progress, _spec
from lockstep._keys import Keys

Columns = str | int | Sequence[str | int]
"""By name, or by position from 1."""
Url = str | os.PathLike[str]


class ArrowData(Protocol):
    """A pandas or Polars DataFrame, a DuckDB relation, a PyArrow table or reader, and the like."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


@dataclass(frozen=True)
class Version:
    """A finished version in object storage."""

    url: str
    digest: str
    records: int
    bytes: int
    partitions: int
    bad_rows: int = 0
    duplicates_dropped: int = 0
    added: int = 0
    """This and the next two count the keys of a merge."""
    replaced: int = 0
    removed: int = 0
    snapshot: str | None = None
    """Of the Delta or Iceberg table that it was built from."""

    def _source(self) -> dict[str, str]:
        """As a StoreVersion has it."""
        snapshot = {} if self.snapshot is None else {"snapshot": self.snapshot}
        return {"url": self.url, "digest": self.digest, **snapshot}

    def store_version(
        self, store: str, version: int, cluster: str = "main", *, checks: Mapping[str, Any] | None = None
    ) -> dict[str, Any]:
        """The StoreVersion that serves it, for a Kubernetes client or for `json.dumps` and `kubectl apply`.

        Raises `ValueError` for a name, a number or a check that a StoreVersion cannot have.
        """
        spec = {
            "cluster": _spec.cluster(cluster),
            "store": _spec.store(store),
            "version": _spec.whole_number("version", version),
            "source": self._source(),
        }
        return {
            "apiVersion": "lockstep.dev/v1alpha1",
            "kind": "StoreVersion",
            "metadata": {"name": store},
            "spec": {**spec, "checks": _spec.checks(checks)} if checks else spec,
        }


@dataclass(frozen=True)
class Settings:
    """What the native module reads, and what Spark sends to its executors."""

    output: str
    key: list[str]
    value: list[str]
    partitions: int | None
    compress: str | None
    base: str | None
    content_type: str | None
    storage_options: dict[str, str] = field(repr=False)
    literal_keys: bool
    types: list[tuple[str, str]] | None
    integer_keys: bool
    nulls: str | None
    allow_empty: bool
    duplicates: str = "fail"
    latest_by: str | None = None
    merge: bool = False
    max_bad_rows: int = 0
    snapshot: str | None = None
    catalog: str | None = None
    warehouse: str | None = None
    ignore_table_log: bool = False
    temp_dir: Url | None = None
    memory: str | None = None
    threads: int | None = None

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Settings":
        """From the arguments of either `build`, by their names."""
        given = {it.name: arguments[it.name] for it in fields(cls) if it.name in arguments}
        base = given["base"]
        given.update(
            {it: str(given[it]) for it in ("latest_by", "memory", "snapshot") if given.get(it) is not None}
        )
        given.update(
            output=os.fspath(given["output"]),
            key=as_list(given["key"]),
            value=as_list(given["value"]),
            base=None if base is None else base.url if isinstance(base, Version) else os.fspath(base),
            storage_options=dict(given["storage_options"] or {}),
            types=as_types(arguments["typed"], given["types"]),
        )
        return cls(**given)


def as_list(columns: Columns) -> list[str]:
    several = columns if isinstance(columns, Iterable) and not isinstance(columns, str | bytes) else [columns]
    return [str(column) for column in several]


def as_types(typed: bool, types: Mapping[str, str] | None) -> list[tuple[str, str]] | None:
    return [(name, str(kind)) for name, kind in (types or {}).items()] if typed or types else None


@contextmanager
def as_build_errors(data: object = None) -> Iterator[None]:
    """Whatever fails, be it an argument or the library that holds `data`."""
    try:
        yield
    except _native.BuildError:
        raise
    except BaseException as error:
        # A panic in a library that is written in Rust is no `Exception`, and has a class for each library.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        cause = "; ".join([str(error) or type(error).__name__, *getattr(error, "__notes__", [])])
        if (column := _frames.column_at_fault(data)) is not None:
            cause = (
                f'column "{column}" has no Arrow type; convert it, as with .astype(str), or drop it: {cause}'
            )
        raise _native.BuildError(cause) from error


def _as_deletes(deletes: Any, key: list[str]) -> Any:
    """A table or its path as it is, and else keys. Text without a slash is more likely one key."""
    if isinstance(deletes, os.PathLike) or isinstance(deletes, str) and "/" in deletes:
        return deletes
    if any(hasattr(type(deletes), it) for it in ("columns", "schema")):
        _frames.refuse_mixed_objects(deletes, key, key)
        return deletes
    try:
        return _keys.encode(deletes)
    except TypeError as error:
        raise TypeError(
            f"deletes is a list of keys as readers give them, or a table with the key's columns: {error}"
        ) from None


def build(
    data: ArrowData | Url | None,
    *,
    key: Columns,
    output: Url,
    value: Columns = (),
    partitions: int | None = None,
    compress: Literal["zstd"] | None = None,
    base: Url | Version | None = None,
    merge: bool = False,
    deletes: ArrowData | Keys | Url | None = None,
    content_type: str | None = None,
    storage_options: Mapping[str, str] | None = None,
    duplicates: Literal["fail", "first", "last"] = "fail",
    latest_by: str | int | None = None,
    max_bad_rows: int = 0,
    snapshot: int | str | None = None,
    catalog: str | None = None,
    warehouse: str | None = None,
    ignore_table_log: bool = False,
    temp_dir: Url | None = None,
    literal_keys: bool = False,
    integer_keys: bool = False,
    nulls: Literal["skip", "keep"] | None = None,
    allow_empty: bool = False,
    typed: bool = False,
    types: Mapping[str, str] | None = None,
    memory: int | str | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Version:
    """Build a version in the new folder `output`, as `lockstep build` does.

    `data` speaks Arrow, or is the path or URL of a Delta or Iceberg table, a folder or a file. With `catalog`, the URL of
    an Iceberg REST catalog, it is a table's name. `snapshot` is Delta's version, or Iceberg's snapshot id, branch or tag.
    One `value` column is stored as it is; several, or none for all but the key's, make a JSON object.
    `storage_options` holds variables such as `AWS_ACCESS_KEY_ID`, which override the environment's.
    A key that is a whole number is integer text, 5 for 5.0, unless `literal_keys` is set.
    Keys that are text such as "5.0" need `integer_keys`, which stores 5, or `literal_keys`.
    A null in a lone `value` of text or bytes needs `nulls`: "skip" leaves its key out, and "keep" stores `null`.
    Data with no rows needs `allow_empty`.
    Every failure raises `BuildError`. It warns of the rows that `max_bad_rows` let it skip.

    `latest_by` keeps, of the rows of one key, that with the greatest number or time in this column.
    With `merge`, `data` has only new and changed rows, or is `None`, and `base` has the rest. `deletes` then has keys to
    remove: a list or a column of them, or a table with the key's columns, or its path.

    `typed` stores typed rows. So does `types`, which converts columns: `{"v": "list<float32, 384>"}`.
    `memory` is what the sort may take, in bytes or as a size such as "4GiB".
    `progress` draws a bar on stderr, by default in a terminal or a notebook.
    """
    with as_build_errors():
        if threads is not None and threads < 1:
            raise ValueError("threads is at least 1")
        if data is None and deletes is None:
            raise ValueError("data is None; only a merge with deletes needs no rows")
        if (snapshot, catalog) != (None, None) and not isinstance(data, str | os.PathLike):
            raise ValueError("snapshot and catalog go with a table's path or name, and not with its rows")
        if warehouse is not None and catalog is None:
            raise ValueError("a warehouse is a catalog's; give catalog too")
        if not isinstance(merge, bool):
            raise TypeError("merge is True or False; the changed rows are the first argument")
        settings = Settings.of(locals())
        deletes = None if deletes is None else _as_deletes(deletes, settings.key)
        _frames.refuse_mixed_objects(data, settings.key, settings.value)
    bar = _progress.Bar(data) if (_progress.is_watched() if progress is None else progress) else None
    advice = None
    try:
        with as_build_errors(data):
            summary, counts, snapshot, notes, advice, extent = _native.build(data, deletes, settings, bar)
    finally:
        if bar:
            bar.close(advice)
    for remark in filter(None, (extent, advice)):
        logging.getLogger("lockstep").info(remark)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return Version(*summary, *counts, snapshot)
