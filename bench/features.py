"""Times 1,000 random keys to a float32 matrix. The suite `features` starts the servers, and reads the JSON."""

import asyncio
import json
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import lockstep
import murr.client
import numpy
import pyarrow as pa
import redis

RECORDS, BATCH, BEST, ROUNDS, CALLS_PER_ROUND = 200_000, 1_000, 10, 15, 40
KEYS = [f"user:{number}" for number in range(RECORDS)]
CASES = [
    ("10 columns", 10, list(range(10)), False),
    ("100 columns", 100, list(range(100)), False),
    ("10 of 100 columns", 100, list(range(0, 100, 10)), False),
    ("one vector of 384", 384, list(range(384)), True),
]
Matrix: TypeAlias = numpy.typing.NDArray[numpy.float32]
Read = Callable[[list[str]], Matrix]


def as_columns(data: Matrix) -> pa.Table:
    return pa.table({"id": KEYS, **{f"f{at}": column for at, column in enumerate(data.T)}})


def from_lockstep(
    port: int, folder: Path, data: Matrix, wanted: list[int], is_vector: bool
) -> tuple[lockstep.Store, int]:
    """Also gives the version's size."""
    name, width = f"features-{data.shape[1]}-{len(wanted)}", data.shape[1]
    vectors = pa.table({"id": KEYS, "vector": pa.FixedSizeListArray.from_arrays(data.ravel(), width)})
    version = lockstep.build(
        vectors if is_vector else as_columns(data), key="id", output=folder / name, typed=True
    )
    (folder / f"{name}.json").write_text(json.dumps(version.store_version(name, 1)))
    client = lockstep.Client(f"127.0.0.1:{port}")
    while name not in client.stores():
        time.sleep(0.1)
    store = client.store(name, fields=["vector"] if is_vector else [f"f{at}" for at in wanted])
    return store, version.bytes


def matrix_of(store: lockstep.Store) -> Read:
    return lambda keys: store.rows(keys).to_numpy()


def from_redis(port: int, data: Matrix, wanted: list[int]) -> Read:
    assert redis.utils.HIREDIS_AVAILABLE
    client = redis.Redis("127.0.0.1", port)
    client.flushall()
    for first in range(0, RECORDS, BATCH):
        client.mset({KEYS[row]: data[row].tobytes() for row in range(first, first + BATCH)})

    def read(keys: list[str]) -> Matrix:
        matrix = numpy.frombuffer(b"".join(client.mget(keys)), numpy.float32).reshape(len(keys), -1)
        return matrix if len(wanted) == data.shape[1] else matrix[:, wanted]

    return read


def from_murr(port: int, data: Matrix, wanted: list[int]) -> Read:
    """Murr has no lists, so a vector is so many columns."""
    run, client = asyncio.new_event_loop().run_until_complete, murr.client.Client(f"http://127.0.0.1:{port}")
    name, table, names = f"t{data.shape[1]}x{len(wanted)}", as_columns(data), [f"f{at}" for at in wanted]
    columns = {it: murr.client.ColumnSchema(dtype=murr.client.DType.FLOAT32) for it in table.column_names}
    columns["id"] = murr.client.ColumnSchema(dtype=murr.client.DType.UTF8, nullable=False, key=True)
    run(client.create_table(name, murr.client.TableSchema(columns=columns)))
    for batch in table.to_batches(10_000):
        run(client.write(name, batch))
    run(client.compact(name))

    def read(keys: list[str]) -> Matrix:
        [found] = run(client.read(name, {"id": keys}, names)).to_batches()
        matrix = numpy.empty((len(keys), len(names)), numpy.float32)
        matrix[found["_idx"].to_numpy()] = found.drop_columns("_idx").to_tensor().to_numpy()
        return matrix

    return read


def contest(contenders: list[Read], is_right: Callable[[Matrix, Any], bool]) -> list[list[float]]:
    """Each one's median of each round, in milliseconds. They take turns, and a turn's first answer is checked."""
    rng = numpy.random.default_rng(0)
    samples: list[list[float]] = [[] for _ in contenders]
    for _ in range(ROUNDS):
        for read, medians in zip(contenders, samples, strict=True):
            seconds = []
            for call, rows in enumerate(rng.integers(0, RECORDS, (CALLS_PER_ROUND, BATCH))):
                keys = [KEYS[row] for row in rows]
                started = time.perf_counter()
                matrix = read(keys)
                seconds.append(time.perf_counter() - started)
                assert call > 0 or (matrix.dtype == numpy.float32 and is_right(matrix, rows))
            medians.append(1000 * statistics.median(seconds))
    return samples


def read_matrices(contenders: list[Read], expected: Matrix) -> list[list[float]]:
    return contest(contenders, lambda matrix, rows: numpy.array_equal(matrix, expected[rows]))


def rank(store: lockstep.Store, readers: list[Read], data: Matrix) -> list[list[float]]:
    """The best ten scores: by `top`, and then by each reader with NumPy."""
    vector = data[0] + 1

    def best(matrix: Matrix) -> Matrix:
        scores: Matrix = matrix @ vector
        places = numpy.argpartition(-scores, BEST)[:BEST]
        return scores[places[numpy.argsort(-scores[places])]]

    def with_numpy(read: Read) -> Read:
        return lambda keys: best(read(keys))

    def on_nodes(keys: list[str]) -> Matrix:
        return numpy.array(store.top(keys, vector, k=BEST).scores, numpy.float32)

    contenders = [on_nodes, *map(with_numpy, readers)]
    return contest(contenders, lambda scores, rows: numpy.allclose(scores, best(data[rows]), 1e-4))


def main(servers: dict[str, Any]) -> None:
    cases, ranking = [], []
    for name, width, wanted, is_vector in CASES:
        data = numpy.random.default_rng(width).standard_normal((RECORDS, width), numpy.float32)
        ours = [
            from_lockstep(port, Path(folder), data, wanted, is_vector) for port, folder in servers["lockstep"]
        ]
        peers = [from_redis(port, data, wanted) for port in servers["redis"]]
        if is_vector:
            ranking = rank(ours[1][0], [matrix_of(ours[1][0]), peers[0]], data)
        if servers["murr"]:
            peers.append(from_murr(servers["murr"], data, wanted))
        milliseconds = read_matrices([*(matrix_of(store) for store, _ in ours), *peers], data[:, wanted])
        cases.append({"name": name, "milliseconds": milliseconds, "bytes": [ours[0][1], data.nbytes]})
    print(json.dumps([cases, ranking]))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
