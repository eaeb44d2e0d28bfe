"""Reads the versions that the engine pushed."""

import asyncio
from collections.abc import Sequence
from datetime import datetime, timedelta, timezone
from typing import Any, Literal, NamedTuple

import pyarrow as pa
from feast import utils
from feast.infra.online_stores.online_store import OnlineStore
from feast.repo_config import FeastConfigBaseModel

import lockstep
from lockstep.feast import _layout
from lockstep.feast._values import Column

Row = tuple[datetime | None, dict[str, Any] | None]
_ABSENT: Row = (None, None)
_EPOCH = datetime.fromtimestamp(0, timezone.utc)


class _Read(NamedTuple):
    view: Any
    features: list[Any]
    keys: list[bytes | None]

    @classmethod
    def of(cls, view: Any, names: Sequence[str] | None, keys: list[bytes | None]) -> "_Read":
        return cls(view, [it for it in view.features if names is None or it.name in names], keys)


class LockstepOnlineStoreConfig(FeastConfigBaseModel):  # type: ignore[misc]
    """The other fields are the arguments of `lockstep.Client`."""

    type: Literal["lockstep.feast.LockstepOnlineStore"] = "lockstep.feast.LockstepOnlineStore"
    address: str
    token: str | None = None
    ca_certificate: str | None = None
    server_name: str | None = None
    zone: str | None = None
    direct: bool = True
    timeout: float = 10.0

    def connect(self) -> lockstep.Client:
        return lockstep.Client(**self.model_dump(exclude={"type"}))


class LockstepOnlineStore(OnlineStore):  # type: ignore[misc]
    _client: lockstep.Client | None = None

    def online_read(
        self,
        config: Any,
        table: Any,
        entity_keys: Sequence[Any],
        requested_features: Sequence[str] | None = None,
    ) -> list[Row]:
        rows = (dict(zip(it.join_keys, it.entity_values, strict=True)) for it in entity_keys)
        return self._read(config, [_Read.of(table, requested_features, list(map(_layout.key_of, rows)))])[0]

    async def online_read_async(
        self,
        config: Any,
        table: Any,
        entity_keys: Sequence[Any],
        requested_features: Sequence[str] | None = None,
    ) -> list[Row]:
        return await asyncio.to_thread(self.online_read, config, table, entity_keys, requested_features)

    def _read_features_per_fv(
        self,
        config: Any,
        grouped_refs: Sequence[tuple[Any, list[str]]],
        join_key_values: Any,
        entity_name_to_join_key_map: Any,
        online_features_response: Any,
        full_feature_names: bool,
        include_feature_view_version_metadata: bool,
    ) -> None:
        """Feast's hook for a store that reads all the views of `get_online_features` at once."""
        reads, places = [], []
        known: dict[object, tuple[list[bytes | None], Any, int]] = {}
        for view, names in grouped_refs:
            # Views of the same entities have the same keys, which take longer to find than to read.
            joins = (tuple(view.entities), tuple(view.projection.join_key_map.items()))
            if joins not in known:
                rows, indexes, length = utils._get_unique_entities(
                    view, join_key_values, entity_name_to_join_key_map
                )
                known[joins] = (list(map(_layout.key_of, rows)), indexes, length)
            reads.append(_Read.of(view, names, known[joins][0]))
            places.append(known[joins][1:])
        answers = self._read(config, reads)
        for (view, names), rows, (indexes, length) in zip(grouped_refs, answers, places, strict=True):
            utils._populate_response_from_feature_data(
                names,
                rows,
                indexes,
                online_features_response,
                full_feature_names,
                view,
                length,
                include_feature_view_version_metadata,
            )

    async def _read_features_per_fv_async(self, *arguments: Any, **named: Any) -> None:
        await asyncio.to_thread(self._read_features_per_fv, *arguments, **named)

    def _read(self, config: Any, reads: list[_Read], every_column: bool = False) -> list[list[Row]]:
        client = self._client = self._client or config.online_store.connect()

        def request(read: _Read) -> tuple[lockstep.Store, list[bytes]]:
            fields = [_layout.EVENT_TIME, _layout.UNWRITTEN, *(it.name for it in read.features)]
            name = _layout.store_name(config.project, read.view.name)
            store = client.store(name, fields=None if every_column else fields)
            return store, [key for key in read.keys if key is not None]

        try:
            answers = client.read_many_rows(list(map(request, reads)))
        except (lockstep.UnknownStoreError, lockstep.InvalidError) as error:
            # One view fails them all, or together they are more than a batch.
            if len(reads) > 1:
                return [self._read(config, [read])[0] for read in reads]
            if isinstance(error, lockstep.InvalidError) and not every_column:
                # A feature that is new to the view is absent until the next materialization.
                return self._read(config, reads, every_column=True)
            if isinstance(error, lockstep.InvalidError) or reads[0].view.materialization_intervals:
                raise
            return [[_ABSENT] * len(reads[0].keys)]
        return [_to_feast(pa.table(rows), read) for read, rows in zip(reads, answers, strict=True)]

    def online_write_batch(self, config: Any, table: Any, data: Any, progress: Any) -> None:
        raise NotImplementedError(
            f"Lockstep's stores are read-only, so rows cannot be written to {table.name}: add them to its offline "
            "source and materialize, with lockstep.feast.LockstepEngine as the batch_engine"
        )

    async def online_write_batch_async(self, config: Any, table: Any, data: Any, progress: Any) -> None:
        self.online_write_batch(config, table, data, progress)

    def update(self, *_: Any, **__: Any) -> None:
        """The engine makes and removes stores."""

    def teardown(self, *_: Any, **__: Any) -> None:
        """The engine removes stores."""


def _to_feast(rows: pa.Table, read: _Read) -> list[Row]:
    is_found, names = rows["_found"].to_pylist(), rows.schema.names
    present = rows if all(is_found) else rows.filter(rows["_found"])
    columns = {
        it.name: Column(it.dtype).to_feast(present[it.name])
        for it in read.features
        if it.name in names and present.num_rows
    }
    cells = zip(*columns.values(), strict=True) if columns else [()] * present.num_rows
    values = [dict(zip(columns, row, strict=True)) for row in cells]
    if _layout.UNWRITTEN in names:
        for row, cell in zip(values, present[_layout.UNWRITTEN].to_pylist(), strict=True):
            for name in _layout.unwritten_names(cell):
                row.pop(name, None)
    # Arrow takes ten times as long to make a datetime that has a zone.
    counts = present[_layout.EVENT_TIME].cast(pa.int64()).to_pylist()
    times = (None if it is None else _EPOCH + timedelta(microseconds=it) for it in counts)
    found, answers = zip(times, values, strict=True), iter(is_found)
    return [next(found) if key is not None and next(answers) else _ABSENT for key in read.keys]
