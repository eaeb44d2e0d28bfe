"""Reads from a cluster, through the Rust client."""

from collections.abc import AsyncIterator, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

from lockstep import _native
from lockstep._answers import Answer, Batch, Description, Origin, Rows
from lockstep._keys import Key, Keys, encode
from lockstep._loop import finish

Handle = TypeVar("Handle", "Store", "AsyncStore")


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

    def batch_get(self, keys: Keys) -> Batch:
        return _batch(self._native.batch_get(encode(keys), None).wait())

    def rows(self, keys: Keys) -> Rows:
        """The rows of a typed version, cut to the handle's fields."""
        return _rows(self._native.rows(encode(keys), None).wait())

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

    async def batch_get(self, keys: Keys) -> Batch:
        return _batch(await finish(partial(self._native.batch_get, encode(keys))))

    async def rows(self, keys: Keys) -> Rows:
        return _rows(await finish(partial(self._native.rows, encode(keys))))

    async def scan(self) -> AsyncIterator[tuple[bytes, bytes]]:
        scan = self._native.scan()
        while (page := await finish(scan.next_page)) is not None:
            for record in page:
                yield record

    async def describe(self) -> Description:
        return _description(await finish(self._native.describe))

    async def snapshot(self) -> "AsyncStore":
        return AsyncStore(await finish(self._native.snapshot))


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
    """Reads straight from replicas, fails over, and never goes back to an earlier epoch.

    Threads may share it, and a forked child may go on using it.
    """

    _handle = Store

    def get(self, store: str, key: Key) -> Answer:
        return self.store(store).get(key)

    def batch_get(self, store: str, keys: Keys) -> Batch:
        return self.store(store).batch_get(keys)

    def stores(self) -> list[str]:
        return list(self._native.stores(None).wait())


class AsyncClient(_Connected[AsyncStore]):
    """`Client` for asyncio."""

    _handle = AsyncStore

    async def get(self, store: str, key: Key) -> Answer:
        return await self.store(store).get(key)

    async def batch_get(self, store: str, keys: Keys) -> Batch:
        return await self.store(store).batch_get(keys)

    async def stores(self) -> list[str]:
        return list(await finish(self._native.stores))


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


def _rows(answer: Any) -> Rows:
    native, origin = answer
    return Rows(native, Origin(*origin))


def _description(answer: Any) -> Description:
    origin, sizes, *rest = answer
    return Description(Origin(*origin), *sizes, *rest)
