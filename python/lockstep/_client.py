"""Reads from a cluster, through the Rust client."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Generic, TypeVar

from lockstep import _native
from lockstep._answers import Answer, Batch, Rows, batch_of, rows_of
from lockstep._handles import Seen
from lockstep._keys import Key, Keys, encode
from lockstep._loop import finish
from lockstep._recipes import Connection, InCluster, Reading, part_of, shared_client
from lockstep._stores import AsyncStore, Store

Handle = TypeVar("Handle", Store, AsyncStore)
Reads = Iterable[tuple[Store | AsyncStore | str, Keys]]
"""Each has a handle, or the name of a store or a table, and its keys."""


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
        channel: str | None = None,
        version: int | None = None,
        min_epoch: int | None = None,
        fields: Sequence[str] | None = None,
        items: slice | None = None,
        byte_range: slice | None = None,
        timeout: float | None = None,
    ) -> Handle:
        """A handle on a store, or on a table as in `recs/users`.

        It may pin a `version`, or have the nodes return part of each value. With a `channel` it reads the version
        on that channel, or the one that serves while the channel has none.
        """
        if version is not None and min_epoch is not None:
            raise ValueError("give version or min_epoch, not both")
        reading = Reading(*part_of(fields, items, byte_range), version, min_epoch, timeout, channel)
        native = self._native.store(name, reading)
        self._names.add(name)
        return self._handle(native, InCluster(self._connection, name, reading))

    def _encode(self, reads: Reads) -> list[tuple[_native.Store, _native.Keys]]:
        encoded = []
        for read in reads:
            match read:
                case (Store() | AsyncStore() as store, keys):
                    encoded.append((store._made(), encode(keys)))
                case (str() as name, keys):
                    encoded.append((self.store(name)._native, encode(keys)))
                case _:
                    raise TypeError("each read is a pair of a store and its keys, as in [(users, [7, 8])]")
        return encoded


class Client(_Connected[Store]):
    """Reads straight from replicas, fails over, and never goes back to an earlier epoch.

    Threads may share it, a forked child may go on using it, and it can be pickled, with its token.
    """

    _handle = Store

    def get(self, store: str, key: Key) -> Answer:
        return self.store(store).get(key)

    def batch_get(self, store: str, keys: Keys) -> Batch:
        return self.store(store).batch_get(keys)

    def read_many(self, reads: Reads) -> list[Batch]:
        """Reads keys from up to 256 tables and stores in one round trip, and gives a batch for each, in order.

        Handles on one store get one version, unless their channels or pinned versions differ. Embedded stores and
        opened folders may be among them. It fails as a whole, and the shortest timeout counts.
        """
        return list(map(batch_of, self._native.read_many(self._encode(reads), None).wait()))

    def read_many_rows(self, reads: Reads) -> list[Rows]:
        """`read_many` for typed versions. Each handle's rows are cut to its fields."""
        return list(map(rows_of, self._native.read_many_rows(self._encode(reads), None).wait()))

    def stores(self) -> list[str]:
        return list(self._native.stores(None).wait())


class AsyncClient(_Connected[AsyncStore]):
    """`Client` for asyncio."""

    _handle = AsyncStore

    async def get(self, store: str, key: Key) -> Answer:
        return await self.store(store).get(key)

    async def batch_get(self, store: str, keys: Keys) -> Batch:
        return await self.store(store).batch_get(keys)

    async def read_many(self, reads: Reads) -> list[Batch]:
        return list(map(batch_of, await finish(partial(self._native.read_many, self._encode(reads)))))

    async def read_many_rows(self, reads: Reads) -> list[Rows]:
        return list(map(rows_of, await finish(partial(self._native.read_many_rows, self._encode(reads)))))

    async def stores(self) -> list[str]:
        return list(await finish(self._native.stores))
