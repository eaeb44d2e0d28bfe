"""Reads from a cluster, through the Rust client."""

import asyncio
import operator
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, SupportsIndex, TypeVar

from lockstep import _native

Key = str | bytes | SupportsIndex
"""Text is read as UTF-8, and a whole number as its decimal text."""

Handle = TypeVar("Handle", "Store", "AsyncStore")


@dataclass(frozen=True)
class Origin:
    """The version that answered. `epoch` is 0 when a pinned version is not the one that serves."""

    version: int
    digest: str
    epoch: int
    unconfirmed: bool


@dataclass(frozen=True)
class Answer:
    """`value` is None if the key is absent."""

    value: bytes | None
    origin: Origin


@dataclass(frozen=True)
class Batch:
    """One value for each key, in order, all from one version."""

    values: list[bytes | None]
    origin: Origin


@dataclass(frozen=True)
class Description:
    origin: Origin
    records: int
    bytes: int
    partitions: int
    replicas: int
    content_type: str
    schema: dict[str, str]
    versions: list[int]


@dataclass(frozen=True)
class Reading:
    """What the native module reads."""

    version: int | None
    min_epoch: int | None
    fields: list[str]
    items: tuple[int, int | None] | None
    byte_range: tuple[int, int | None] | None
    timeout: float | None


class Store:
    """One store, and how to read it. Made by `Client.store`."""

    def __init__(self, native: _native.Store) -> None:
        self._native = native

    def get(self, key: Key) -> Answer:
        batch = self.batch_get([key])
        return Answer(batch.values[0], batch.origin)

    def batch_get(self, keys: Iterable[Key]) -> Batch:
        return _batch(self._native.batch_get(_encode_all(keys), None).wait())

    def scan(self) -> Iterator[tuple[bytes, bytes]]:
        """Every key and value of one version, in no useful order."""
        scan = self._native.scan()
        while (page := scan.next_page(None).wait()) is not None:
            yield from page

    def describe(self) -> Description:
        return _description(self._native.describe(None).wait())

    def snapshot(self) -> "Store":
        """A handle that stays on the version that a read gets now, for as long as the nodes keep it."""
        return Store(self._native.snapshot(None).wait())


class AsyncStore:
    """`Store` for asyncio. Made by `AsyncClient.store`."""

    def __init__(self, native: _native.Store) -> None:
        self._native = native

    async def get(self, key: Key) -> Answer:
        batch = await self.batch_get([key])
        return Answer(batch.values[0], batch.origin)

    async def batch_get(self, keys: Iterable[Key]) -> Batch:
        return _batch(await _finish(partial(self._native.batch_get, _encode_all(keys))))

    async def scan(self) -> AsyncIterator[tuple[bytes, bytes]]:
        scan = self._native.scan()
        while (page := await _finish(scan.next_page)) is not None:
            for record in page:
                yield record

    async def describe(self) -> Description:
        return _description(await _finish(self._native.describe))

    async def snapshot(self) -> "AsyncStore":
        return AsyncStore(await _finish(self._native.snapshot))


class _Connected(Generic[Handle]):
    _handle: type[Handle]

    def __init__(
        self,
        address: str,
        *,
        token: str | None = None,
        ca_certificate: str | None = None,
        server_name: str | None = None,
        zone: str | None = None,
        direct: bool = True,
        timeout: float = 10.0,
    ) -> None:
        """Connects on first use.

        `address` is HOST:PORT of the cluster's Service or of any node, or several with commas.
        `ca_certificate` (PEM text) turns on TLS; nodes must show `server_name`, or the first host.
        With `direct=False` only `address` is ever contacted.
        `timeout` is each call's deadline in seconds, retries included.
        """
        tls = None if ca_certificate is None else (ca_certificate, server_name)
        self._native = _native.Client(address, token, tls, zone, direct, timeout)

    def store(
        self,
        name: str,
        *,
        version: int | None = None,
        min_epoch: int | None = None,
        fields: Sequence[str] = (),
        items: slice | None = None,
        byte_range: slice | None = None,
        timeout: float | None = None,
    ) -> Handle:
        """A handle that pins a `version`, or has the nodes return part of each value."""
        if version is not None and min_epoch is not None:
            raise ValueError("give version or min_epoch, not both")
        names = [fields] if isinstance(fields, str) else list(fields)
        reading = Reading(version, min_epoch, names, _range(items), _range(byte_range), timeout)
        return self._handle(self._native.store(name, reading))


class Client(_Connected[Store]):
    """Reads straight from replicas, fails over, and never goes back to an earlier epoch. Thread-safe."""

    _handle = Store

    def get(self, store: str, key: Key) -> Answer:
        return self.store(store).get(key)

    def batch_get(self, store: str, keys: Iterable[Key]) -> Batch:
        return self.store(store).batch_get(keys)

    def stores(self) -> list[str]:
        return list(self._native.stores(None).wait())


class AsyncClient(_Connected[AsyncStore]):
    """`Client` for asyncio."""

    _handle = AsyncStore

    async def get(self, store: str, key: Key) -> Answer:
        return await self.store(store).get(key)

    async def batch_get(self, store: str, keys: Iterable[Key]) -> Batch:
        return await self.store(store).batch_get(keys)

    async def stores(self) -> list[str]:
        return list(await _finish(self._native.stores))


async def _finish(start: Callable[[Callable[[], object]], _native.Call]) -> Any:
    done = asyncio.Event()
    call = start(partial(asyncio.get_running_loop().call_soon_threadsafe, done.set))
    try:
        await done.wait()
        return call.wait()
    finally:
        call.cancel()


def _encode_all(keys: Iterable[Key]) -> list[bytes]:
    if isinstance(keys, str | bytes):
        raise TypeError("batch_get takes a list of keys; use get for one")
    return [_encode(key) for key in keys]


def _encode(key: Key) -> bytes:
    if isinstance(key, str):
        return key.encode()
    if isinstance(key, bytes):
        return key
    if isinstance(key, bool) or not hasattr(key, "__index__"):
        raise TypeError(f"a key is str, bytes or int, not {type(key).__name__}")
    return b"%d" % operator.index(key)


def _range(part: slice | None) -> tuple[int, int | None] | None:
    if part is None:
        return None
    start = part.start or 0
    if part.step not in (None, 1) or start < 0 or (part.stop or 0) < 0:
        raise ValueError("a slice counts from the start, and has no step")
    return start, None if part.stop is None else max(part.stop - start, 0)


def _batch(answer: Any) -> Batch:
    values, origin = answer
    return Batch(values, Origin(*origin))


def _description(answer: Any) -> Description:
    origin, (records, size, partitions, replicas), content_type, schema, versions = answer
    return Description(Origin(*origin), records, size, partitions, replicas, content_type, schema, versions)
