"""What a handle is made from. That is all that a pickle holds, so another process can make the same one."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, field
from functools import lru_cache
from typing import NamedTuple

from lockstep import _native
from lockstep._answers import Origin

# Workers get a handle again with each task, and should not connect or start a copy again for each.
_KEPT = 16


@dataclass(frozen=True)
class Connection:
    address: str
    token: str | None = field(repr=False)
    tls: tuple[str, str | None] | None = field(repr=False)
    zone: str | None
    direct: bool
    timeout: float

    def connect(self) -> _native.Client:
        return _native.Client(self.address, self.token, self.tls, self.zone, self.direct, self.timeout)


class Reading(NamedTuple):
    """What the native module reads."""

    fields: tuple[str, ...]
    items: tuple[int, int | None] | None
    byte_range: tuple[int, int | None] | None
    version: int | None = None
    min_epoch: int | None = None
    timeout: float | None = None


class Copy(NamedTuple):
    folder: str
    max_staleness: float | None
    max_bytes: int | None


class InCluster(NamedTuple):
    connection: Connection
    name: str
    reading: Reading
    copy: Copy | None = None
    snapshot: Origin | None = None

    def __str__(self) -> str:
        pinned = self.snapshot.version if self.snapshot else self.reading.version
        version = "" if pinned is None else f", version {pinned}"
        copy = f", in {self.copy.folder}" if self.copy else ""
        return f"{self.name} at {self.connection.address}{version}{copy}"

    def pinned(self, origin: Origin) -> "InCluster":
        return self._replace(snapshot=origin)

    def make(self) -> _native.Store:
        if self.snapshot is None:
            return _following(self)
        # Not kept, since it would keep its version's files on the disk.
        remote = shared_client(self.connection).store(self.name, self.reading)
        return remote.pinned(astuple(self.snapshot), self.copy.folder if self.copy else None)


@dataclass(frozen=True)
class InFolder:
    url: str
    storage_options: tuple[tuple[str, str], ...] = field(repr=False)
    reading: Reading
    digest: str | None

    def __str__(self) -> str:
        return self.url

    def pinned(self, origin: Origin) -> "InFolder":
        return InFolder(self.url, self.storage_options, self.reading, origin.digest)

    def open(self) -> _native.Store:
        return _native.Store.open(self.url, dict(self.storage_options), self.digest, self.reading)

    def make(self) -> _native.Store:
        return _opened(self)


Recipe = InCluster | InFolder

shared_client = lru_cache(_KEPT)(Connection.connect)
_opened = lru_cache(_KEPT)(InFolder.open)


@lru_cache(_KEPT)
def _following(recipe: InCluster) -> _native.Store:
    remote = shared_client(recipe.connection).store(recipe.name, recipe.reading)
    return remote.embed(*recipe.copy) if recipe.copy else remote


def names(fields: Sequence[str]) -> tuple[str, ...]:
    return (fields,) if isinstance(fields, str) else tuple(fields)


def offset_and_limit(part: slice | None) -> tuple[int, int | None] | None:
    if part is None:
        return None
    if not isinstance(part, slice):
        raise TypeError(f"a part of a value is a slice, such as slice(0, 10), and not {part!r}")
    start = part.start or 0
    if part.step not in (None, 1) or start < 0 or (part.stop or 0) < 0:
        raise ValueError("a slice counts from the start, and has no step")
    return start, None if part.stop is None else max(part.stop - start, 0)
