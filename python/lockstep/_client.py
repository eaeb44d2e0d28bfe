"""Reads from a cluster, through the Rust client."""

from collections.abc import Sequence
from typing import Generic, TypeVar

from lockstep._answers import Answer, Batch
from lockstep._handles import Seen
from lockstep._keys import Key, Keys
from lockstep._loop import finish
from lockstep._recipes import Connection, InCluster, Reading, names, offset_and_limit, shared_client
from lockstep._stores import AsyncStore, Store

Handle = TypeVar("Handle", Store, AsyncStore)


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
        self._connection = Connection(address, token, tls, zone, direct, timeout)
        self._native = self._connection.connect()
        self._names: set[str] = set()

    def __repr__(self) -> str:
        return f"<lockstep.{type(self).__name__} {self._connection.address}>"

    def __getstate__(self) -> tuple[Connection, dict[str, Seen]]:
        return self._connection, {name: self.store(name)._native.seen() for name in sorted(self._names)}

    def __setstate__(self, state: tuple[Connection, dict[str, Seen]]) -> None:
        self._connection, epochs = state
        self._native, self._names = shared_client(self._connection), set()
        for name, seen in epochs.items():
            if seen:
                self.store(name)._native.note(*seen)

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
        part = names(fields), offset_and_limit(items), offset_and_limit(byte_range)
        reading = Reading(*part, version, min_epoch, timeout)
        native = self._native.store(name, reading)
        self._names.add(name)
        return self._handle(native, InCluster(self._connection, name, reading))


class Client(_Connected[Store]):
    """Reads straight from replicas, fails over, and never goes back to an earlier epoch.

    Threads may share it, a forked child may go on using it, and it can be pickled, with its token.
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
