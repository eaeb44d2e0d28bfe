"""Reads from a cluster, through the Rust client."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from lockstep import _native
from lockstep._answers import Answer, Batch
from lockstep._keys import Key, Keys
from lockstep._loop import finish
from lockstep._stores import AsyncStore, Store

Handle = TypeVar("Handle", Store, AsyncStore)


@dataclass(frozen=True)
class Reading:
    """What the native module reads."""

    version: int | None
    min_epoch: int | None
    fields: list[str]
    items: tuple[int, int | None] | None
    byte_range: tuple[int, int | None] | None
    timeout: float | None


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
    if not isinstance(part, slice):
        raise TypeError(f"a part of a value is a slice, such as slice(0, 10), and not {part!r}")
    start = part.start or 0
    if part.step not in (None, 1) or start < 0 or (part.stop or 0) < 0:
        raise ValueError("a slice counts from the start, and has no step")
    return start, None if part.stop is None else max(part.stop - start, 0)
