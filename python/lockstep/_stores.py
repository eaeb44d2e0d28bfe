"""Handles on a store, in the cluster, embedded, or in a built folder."""

from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from functools import partial

from lockstep._answers import (
    Answer,
    Batch,
    CopyStatus,
    Description,
    Origin,
    Rows,
    batch_of,
    description_of,
    origin_of,
    rows_of,
    status_of,
)
from lockstep._handles import Folder, Handle
from lockstep._keys import Key, Keys, encode
from lockstep._loop import finish
from lockstep._scans import KeyType, RowScan
from lockstep._top import Metric, Ranking, Top, Vector


class Store(Handle):
    """One store or table, and how to read it. Made by `Client.store`, `table` or `open`."""

    def __getitem__(self, key: Key) -> bytes:
        value = self._native.value(key)
        if value is None:
            raise KeyError(key)
        return value

    def __contains__(self, key: Key) -> bool:
        return self._native.value(key) is not None

    def __len__(self) -> int:
        return self.describe().records

    def __bool__(self) -> bool:
        return True

    # Or Python would iterate by reading the keys 0, 1, 2 and so on. `scan` is the way.
    __iter__ = None

    @property
    def origin(self) -> Origin:
        """The version that a read gets now."""
        return self.describe().origin

    def get(self, key: Key) -> Answer:
        batch = self.batch_get([key])
        return Answer(batch.values[0], batch.origin)

    def batch_get(self, keys: Keys) -> Batch:
        return batch_of(self._native.batch_get(encode(keys), None).wait())

    def rows(self, keys: Keys) -> Rows:
        """The rows of a typed version, cut to the handle's fields."""
        return rows_of(self._native.rows(encode(keys), None).wait())

    def top(
        self,
        keys: Iterable[Key],
        vector: Vector,
        field: str | None = None,
        k: int = 10,
        metric: Metric = "dot",
    ) -> Top:
        """The `k` keys whose vector in the column `field` fits `vector` best, scored where the rows lie.

        A version with one vector needs no `field`. Absent keys are left out, and so are vectors with no finite score.
        """
        ranking = Ranking(keys, vector, field, k, metric)
        return ranking.answer(ranking.start(self._native, None).wait())

    def scan(self) -> Iterator[tuple[bytes, bytes]]:
        """Every key and value of one version, in no useful order."""
        scan = self._native.scan()
        while (page := scan.next_page(None).wait()) is not None:
            yield from page

    def scan_rows(self, *, key: str = "_key", key_type: KeyType = "binary") -> RowScan:
        """Every row of the typed version that a read gets now, cut to the handle's fields.

        `key` names the column of the keys. Raises `InvalidError` if the version is not typed.
        """
        snapshot = self.snapshot()
        return RowScan(snapshot, snapshot.rows([]), key, key_type)

    def describe(self) -> Description:
        return description_of(self._native.describe(None).wait())

    def snapshot(self) -> "Store":
        """A handle whose tables all stay on the version that a read gets now, while the nodes keep it."""
        native, origin = self._native.snapshot(None).wait()
        return Store(native, self._recipe.pinned(origin_of(*origin)))

    def embed(
        self,
        folder: Folder,
        *,
        tables: Sequence[str] | None = None,
        max_staleness: float | None = None,
        max_bytes: int | None = None,
    ) -> "EmbeddedStore":
        """Keeps a copy in a folder, which other processes may share.

        It returns at once, and reads go to the cluster until the copy is whole. So do they once the copy has not
        been seen to be current for `max_staleness` seconds. `max_bytes` is what the folder may take.
        It has the table that this handle names and those in `tables`, or else all. It follows the handle's channel
        or version.
        """
        return EmbeddedStore(*self._embedded(folder, max_staleness, max_bytes, tables))


class EmbeddedStore(Store):
    """A store's copy, which follows every swap for as long as this object lives. Made by `Store.embed`."""

    def wait_until_local(self, timeout: float) -> None:
        """Waits until the version that it follows is here. If the cluster is gone, the copy here will do."""
        self._native.wait_until_local(timeout, None).wait()

    def status(self) -> CopyStatus:
        return status_of(self._native.status())


class AsyncStore(Handle):
    """`Store` for asyncio. Made by `AsyncClient.store` or `open_async`."""

    async def get(self, key: Key) -> Answer:
        batch = await self.batch_get([key])
        return Answer(batch.values[0], batch.origin)

    async def batch_get(self, keys: Keys) -> Batch:
        return batch_of(await finish(partial(self._native.batch_get, encode(keys))))

    async def rows(self, keys: Keys) -> Rows:
        return rows_of(await finish(partial(self._native.rows, encode(keys))))

    async def top(
        self,
        keys: Iterable[Key],
        vector: Vector,
        field: str | None = None,
        k: int = 10,
        metric: Metric = "dot",
    ) -> Top:
        ranking = Ranking(keys, vector, field, k, metric)
        return ranking.answer(await finish(partial(ranking.start, self._native)))

    async def scan(self) -> AsyncIterator[tuple[bytes, bytes]]:
        scan = self._native.scan()
        while (page := await finish(scan.next_page)) is not None:
            for record in page:
                yield record

    async def scan_rows(self, *, key: str = "_key", key_type: KeyType = "binary") -> AsyncIterator[Rows]:
        """The batches of `Store.scan_rows`."""
        snapshot = await self.snapshot()
        no_rows = await snapshot.rows([])
        scan = snapshot._native.scan_rows(no_rows._native, key, key_type)
        while (rows := await finish(scan.next_rows)) is not None:
            yield Rows(rows, no_rows.origin)

    async def describe(self) -> Description:
        return description_of(await finish(self._native.describe))

    async def snapshot(self) -> "AsyncStore":
        native, origin = await finish(self._native.snapshot)
        return AsyncStore(native, self._recipe.pinned(origin_of(*origin)))

    def embed(
        self,
        folder: Folder,
        *,
        tables: Sequence[str] | None = None,
        max_staleness: float | None = None,
        max_bytes: int | None = None,
    ) -> "AsyncEmbeddedStore":
        return AsyncEmbeddedStore(*self._embedded(folder, max_staleness, max_bytes, tables))


class AsyncEmbeddedStore(AsyncStore):
    """`EmbeddedStore` for asyncio. Made by `AsyncStore.embed`."""

    async def wait_until_local(self, timeout: float) -> None:
        await finish(partial(self._native.wait_until_local, timeout))

    def status(self) -> CopyStatus:
        return status_of(self._native.status())
