"""A build on one machine, from anything that speaks Arrow."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

from lockstep import _native

Columns = str | Sequence[str]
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

    def store_version(
        self, store: str, version: int, cluster: str = "main", *, checks: Mapping[str, Any] | None = None
    ) -> dict[str, Any]:
        """The StoreVersion that serves it, for a Kubernetes client or for `json.dumps` and `kubectl apply`."""
        source = {"url": self.url, "digest": self.digest}
        spec = {"cluster": cluster, "store": store, "version": version, "source": source}
        return {
            "apiVersion": "lockstep.dev/v1alpha1",
            "kind": "StoreVersion",
            "metadata": {"name": store},
            "spec": {**spec, "checks": dict(checks)} if checks else spec,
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
    duplicates: str = "fail"
    max_bad_rows: int = 0
    memory_bytes: int | None = None
    temp_dir: Url | None = None


def as_list(columns: Columns) -> list[str]:
    return [columns] if isinstance(columns, str) else list(columns)


def build(
    data: ArrowData,
    *,
    key: Columns,
    output: Url,
    value: Columns = (),
    partitions: int | None = None,
    compress: Literal["zstd"] | None = None,
    base: Url | None = None,
    content_type: str | None = None,
    storage_options: Mapping[str, str] | None = None,
    duplicates: Literal["fail", "first", "last"] = "fail",
    max_bad_rows: int = 0,
    memory_bytes: int | None = None,
    temp_dir: Url | None = None,
    literal_keys: bool = False,
) -> Version:
    """Build a version in the new folder `output`, as `lockstep build` does from files.

    One `value` column is stored as it is; several, or none for all but the key's, make a JSON object.
    `storage_options` holds variables such as `AWS_ACCESS_KEY_ID`, which override the environment's.
    A key that is a whole number is integer text, 5 for 5.0, unless `literal_keys` is set.
    Raises `BuildError`, and warns of the rows that `max_bad_rows` let it skip.
    """
    settings = Settings(
        os.fspath(output),
        as_list(key),
        as_list(value),
        partitions,
        compress,
        None if base is None else os.fspath(base),
        content_type,
        dict(storage_options or {}),
        literal_keys,
        duplicates,
        max_bad_rows,
        memory_bytes,
        temp_dir,
    )
    summary, bad_rows, duplicates_dropped, notes = _native.build(data, settings)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return Version(*summary, bad_rows, duplicates_dropped)
