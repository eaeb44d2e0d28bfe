"""Times reads and swaps of many tables. The suite `models` starts the servers, and reads the JSON."""

import itertools
import json
import random
import statistics
import sys
import time
from collections.abc import Callable
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import Any

import feast
import lockstep
import numpy
import pyarrow as pa
import pyarrow.parquet
import redis

TABLES, RECORDS, WIDTH, BATCH = 8, 100_000, 32, 100
VIEWS, FEATURES, ENTITIES = 10, 5, 5_000
ROUNDS = 15
Figures = dict[str, list[float]]


def contest(contenders: dict[str, Callable[[Any], object]], draw: Callable[[], Any], calls: int) -> Figures:
    """Each one's median of each round, in milliseconds. They take turns."""
    figures: Figures = {name: [] for name in contenders}
    for _, (name, call) in itertools.product(range(ROUNDS), contenders.items()):
        seconds = []
        for argument in [draw() for _ in range(calls)]:
            started = time.perf_counter()
            call(argument)
            seconds.append(time.perf_counter() - started)
        figures[name].append(1000 * statistics.median(seconds))
    return figures


def floats(seed: int, records: int = RECORDS) -> numpy.typing.NDArray[numpy.float32]:
    return numpy.random.default_rng(seed).standard_normal((records, WIDTH), numpy.float32)


def build(folder: Path, seed: int, records: int = RECORDS) -> dict[str, str]:
    vectors = pa.FixedSizeListArray.from_arrays(floats(seed, records).ravel(), WIDTH)
    rows = pa.table({"id": [f"{seed % TABLES}:{key}" for key in range(records)], "vector": vectors})
    version = lockstep.build(rows, key="id", output=folder / f"built-{records}-{seed}", typed=True)
    return {"url": version.url, "digest": version.digest}


def serve(
    client: lockstep.Client, folder: Path, store: str, number: int, sources: list[dict[str, str]]
) -> None:
    """Returns once a reader gets the version."""
    tables = {f"t{at}": {"source": source} for at, source in enumerate(sources)}
    spec = {"cluster": "main", "version": number, **({"tables": tables} if len(tables) > 1 else tables["t0"])}
    kind = {"apiVersion": "lockstep.dev/v1alpha1", "kind": "StoreVersion"}
    (folder / ".draft").write_text(json.dumps({**kind, "metadata": {"name": store}, "spec": spec}))
    (folder / ".draft").rename(folder / f"{store}.json")
    name = f"{store}/t0" if len(tables) > 1 else store
    deadline = time.monotonic() + 60
    while name not in client.stores() or client.store(name).get(0).origin.version != number:
        assert time.monotonic() < deadline, f"version {number} of {store} does not serve"
        time.sleep(0.002)


def reads(client: lockstep.Client, folder: Path, peer: redis.Redis) -> Figures:
    serve(client, folder, "model", 1, [build(folder, seed) for seed in range(TABLES)])
    tables = [client.store(f"model/t{at}") for at in range(TABLES)]
    for at in range(TABLES):
        peer.mset({f"{at}:{key}": row.tobytes() for key, row in enumerate(floats(at))})

    def at_once(keys: list[list[str]]) -> list[Any]:
        return [rows.to_numpy() for rows in client.read_many_rows(list(zip(tables, keys, strict=True)))]

    def in_turn(keys: list[list[str]]) -> list[Any]:
        return [table.rows(own).to_numpy() for table, own in zip(tables, keys, strict=True)]

    def from_redis(keys: list[list[str]]) -> list[Any]:
        pipeline = peer.pipeline(transaction=False)
        for own in keys:
            pipeline.mget(own)
        return [numpy.frombuffer(b"".join(it), numpy.float32).reshape(-1, WIDTH) for it in pipeline.execute()]

    def draw() -> list[list[str]]:
        return [[f"{at}:{random.randrange(RECORDS)}" for _ in range(BATCH)] for at in range(TABLES)]

    contenders: dict[str, Callable[[Any], Any]] = {
        "at_once": at_once,
        "in_turn": in_turn,
        "redis": from_redis,
    }
    keys = draw()
    expected = [floats(at)[[int(key.split(":")[1]) for key in own]] for at, own in enumerate(keys)]
    for read in contenders.values():
        assert numpy.array_equal(read(keys), expected)
    return contest(contenders, draw, 100)


def swaps(client: lockstep.Client, folder: Path) -> Figures:
    """As many records in one table as in all the others. Each push is of new data, and is then reverted."""
    figures: Figures = {f"{change}_{size}": [] for change in ("push", "revert") for size in ("one", "many")}
    first = {}
    for number, (size, count) in itertools.product(range(ROUNDS + 1), [("one", 1), ("many", TABLES)]):
        sources = [build(folder, TABLES * (number + 1) + at, RECORDS // count) for at in range(count)]
        if not number:
            first[size] = sources
            serve(client, folder, size, 0, sources)
            continue
        for change, version in [("push", (number, sources)), ("revert", (0, first[size]))]:
            time.sleep(0.2 + random.random() / 4)
            started = time.perf_counter()
            serve(client, folder, size, *version)
            figures[f"{change}_{size}"].append(1000 * (time.perf_counter() - started))
    return figures


def feature_store(folder: Path, name: str, **stores: Any) -> Any:
    now, user = datetime.now(timezone.utc), feast.Entity(name="user", value_type=feast.ValueType.INT64)
    config = feast.RepoConfig(
        project=name, provider="local", registry=str(folder / f"{name}.registry"), **stores
    )
    config.repo_path = folder
    store, views = feast.FeatureStore(config=config), []
    for view in range(VIEWS):
        columns = {f"f{view}_{at}": it for at, it in enumerate(floats(view, ENTITIES).T[:FEATURES])}
        file = str(folder / f"view{view}.parquet")
        times = [now - timedelta(seconds=60 + it) for it in range(ENTITIES)]
        pa.parquet.write_table(pa.table({"user": range(ENTITIES), "at": times, **columns}), file)
        source = feast.FileSource(name=f"rows{view}", path=file, timestamp_field="at")
        schema = [feast.Field(name=it, dtype=feast.types.Float32) for it in columns]
        views.append(feast.FeatureView(name=f"view{view}", entities=[user], source=source, schema=schema))
    store.apply([user, *views])
    store.materialize(now - timedelta(days=1), now)
    return store


def features(address: str, folder: Path, redis_port: int) -> Figures:
    (work := folder / "feast").mkdir()
    engine = {
        "type": "lockstep.feast.LockstepEngine",
        "output": str(work / "built"),
        "dev_folder": str(folder),
    }
    online = {"type": "lockstep.feast.LockstepOnlineStore", "address": address}
    ours = feature_store(work, "ours", online_store=online, batch_engine=engine)
    theirs = feature_store(
        work, "theirs", online_store={"type": "redis", "connection_string": f"127.0.0.1:{redis_port}"}
    )
    names = [f"view{view}:f{view}_{at}" for view in range(VIEWS) for at in range(FEATURES)]

    def draw() -> list[dict[str, int]]:
        return [{"user": user} for user in random.sample(range(ENTITIES), BATCH)]

    users = draw()
    found, expected = (it.get_online_features(names, users).to_dict() for it in (ours, theirs))
    assert found == expected
    assert None not in found["f0_0"]
    contenders: dict[str, Callable[[Any], object]] = {
        "feast": lambda users: ours.get_online_features(names, users),
        "feast_redis": lambda users: theirs.get_online_features(names, users),
    }
    return contest(contenders, draw, 10)


def main(address: str, folder: str, redis_port: str) -> None:
    client, peer = lockstep.Client(address), redis.Redis("127.0.0.1", int(redis_port))
    assert redis.utils.HIREDIS_AVAILABLE
    assert int(peer.info()["redis_version"].split(".")[0]) >= 8, "this suite needs Redis 8"
    figures = reads(client, Path(folder), peer) | swaps(client, Path(folder))
    figures |= features(address, Path(folder), int(redis_port))
    # Feast prints too.
    print(f"\n{json.dumps(figures)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
