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


Range = tuple[int, int | None] | None
"""An offset and a limit."""
Part = tuple[tuple[str, ...], Range, Range]
"""The fields, items and bytes to keep of each value."""
_WHOLE: Part = (), None, None


class Reading(NamedTuple):
    """What the native module reads."""

    fields: tuple[str, ...]
    items: Range
    byte_range: Range
    version: int | None = None
    min_epoch: int | None = None
    timeout: float | None = None
    channel: str | None = None
    digest: str | None = None

    def cut_to(self, part: Part) -> "Reading":
        fields, items, byte_range = part
        return self._replace(fields=fields, items=items, byte_range=byte_range)


class Copy(NamedTuple):
    folder: str
    max_staleness: float | None
    max_bytes: int | None
    tables: tuple[str, ...] | None = None
    name: str | None = None
    """Of the handle that was embedded, which the handles of its tables share."""

    def of(self, remote: _native.Store) -> _native.Store:
        return remote.embed(self.folder, self.max_staleness, self.max_bytes, self.tables)


class InCluster(NamedTuple):
    connection: Connection
    name: str
    reading: Reading
    copy: Copy | None = None
    snapshot: Origin | None = None

    def __str__(self) -> str:
        pinned = self.snapshot.version if self.snapshot else self.reading.version
        channel = f", channel {self.reading.channel}" if self.reading.channel else ""
        version = "" if pinned is None else f", version {pinned}"
        copy = f", in {self.copy.folder}" if self.copy else ""
        return f"{self.name} at {self.connection.address}{channel}{version}{copy}"

    def table(self, table: str, part: Part) -> "InCluster":
        store = self.name.partition("/")[0]
        reading = self.reading if part == _WHOLE else self.reading.cut_to(part)
        return InCluster(
            self.connection, f"{store}/{table}" if table else store, reading, self.copy, self.snapshot
        )

    def copied(self, copy: Copy) -> "InCluster":
        """A snapshot's copy follows that version, where a copy's snapshot only reads what the folder has."""
        reading = self.reading
        if self.snapshot:
            reading = reading._replace(version=self.snapshot.version, digest=self.snapshot.digest)
        return InCluster(self.connection, self.name, reading, copy)

    def pinned(self, origin: Origin) -> "InCluster":
        return self._replace(snapshot=origin)

    def make(self) -> _native.Store:
        if self.snapshot is None and self.copy:
            whole = self._replace(name=self.copy.name or self.name, reading=self.reading.cut_to(_WHOLE))
            return _following(whole).table(self.name.partition("/")[2], self.reading)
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
    return recipe.copy.of(remote) if recipe.copy else remote


def part_of(fields: Sequence[str] | None, items: slice | None, byte_range: slice | None) -> Part:
    return () if fields is None else names(fields), _offset_and_limit(items), _offset_and_limit(byte_range)


def names(fields: Sequence[str]) -> tuple[str, ...]:
    return (fields,) if isinstance(fields, str) else tuple(fields)


def _offset_and_limit(part: slice | None) -> Range:
    if part is None:
        return None
    if not isinstance(part, slice):
        raise TypeError(f"a part of a value is a slice, such as slice(0, 10), and not {part!r}")
    start = part.start or 0
    if part.step not in (None, 1) or start < 0 or (part.stop or 0) < 0:
        raise ValueError("a slice counts from the start, and has no step")
    return start, None if part.stop is None else max(part.stop - start, 0)
