import asyncio
import gc
import json
import math
import subprocess
import sys
import threading
import uuid

import duckdb
import lockstep
import manual
import numpy
import pandas
import polars
import pyarrow as pa
import pyarrow.compute
import pyarrow.parquet
import pytest
from harness import dev_cluster, in_fork, serves, wait_until

ROWS = 1000
VECTORS = numpy.random.default_rng(0).random((ROWS, 8), "float32")
TABLE = pa.table(
    {
        "id": range(ROWS),
        "score": VECTORS[:, 0],
        "vector": pa.FixedSizeListArray.from_arrays(VECTORS.ravel(), 8),
        "clicks": pa.array([None if row == 2 else row for row in range(ROWS)], pa.int32()),
        "name": [f"user {row}" for row in range(ROWS)],
    }
)


@pytest.fixture(scope="module")
def dev(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dev")
    with dev_cluster(folder) as dev:
        version = lockstep.build(TABLE, key="id", output=folder / "1", typed=True)
        dev.apply("users", json.dumps(version.store_version("users", 1)))
        wait_until(lambda: serves(dev.port, "users"), "the swap")
        dev.folder = folder
        yield dev


def test_the_manuals_example_goes_from_a_dataframe_to_a_matrix(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "stores").mkdir()
    build, read, rank = manual.blocks("features.md", "python")[:3]
    with dev_cluster(tmp_path / "stores") as dev:
        names = manual.run(build, {})
        wait_until(lambda: serves(dev.port, "users"), "the swap")
        names = manual.run(read.replace("127.0.0.1:7400", dev.address), names)
        best = manual.run(rank, names)["best"]
    assert (best.keys, best.positions, best.scores) == ([1, 2], [2, 0], pytest.approx([0.9487, 0.6325], 1e-4))
    assert names["matrix"].dtype == "float32"
    assert names["matrix"].tolist() == [[41, 0.5, 0.25, 0], [0, 0, 0, 0], [36, 1, 0, 0.5]]


def test_every_library_gives_one_typed_digest(tmp_path, command):
    types = {"vector": "list<float32, 8>", "clicks": "int32"}
    frames = [TABLE, TABLE.to_pandas()[::-1], polars.from_arrow(TABLE), duckdb.from_arrow(TABLE)]
    digests = {
        lockstep.build(it, key="id", output=tmp_path / str(n), types=types).digest
        for n, it in enumerate(frames)
    }
    pa.parquet.write_table(TABLE, tmp_path / "in.parquet")
    assert digests == {command.digest(tmp_path / "in.parquet", tmp_path / "file", "--key", "id", "--typed")}
    lockstep.build(TABLE, key="id", output=tmp_path / "plain")
    assert command.run("dump", tmp_path / "plain") == command.run("dump", tmp_path / "file")
    with pytest.raises(lockstep.BuildError, match="float is not known"):
        lockstep.build(TABLE, key="id", output=tmp_path / "bad", types={"score": "float"})
    with pytest.raises(lockstep.BuildError, match=r"does not fit the type int8; types=\{NAME: TYPE\}"):
        lockstep.build(TABLE, key="id", output=tmp_path / "bad", types={"clicks": "int8"})


def test_dataframe_libraries_take_rows(dev):
    rows = lockstep.Client(dev.address).store("users").rows([7, "absent", 2])
    stored = (
        TABLE.drop_columns("id").take([7, None, 2]).append_column("_found", pa.array([True, False, True]))
    )
    assert (len(rows), rows.origin.version, rows.found.tolist()) == (3, 1, [True, False, True])
    assert pa.table(rows).to_pylist() == polars.DataFrame(rows).to_dicts() == stored.to_pylist()
    assert pandas.DataFrame.from_arrow(rows)["name"].dropna().tolist() == ["user 7", "user 2"]
    assert duckdb.sql("select sum(clicks), count(*) from rows where _found").fetchall() == [(7, 2)]


def test_a_matrix_has_the_fields_in_the_order_asked_and_outlives_its_rows(dev):
    client, keys = lockstep.Client(dev.address), numpy.random.default_rng(1).integers(0, ROWS, 25_000)
    matrix = client.store("users", fields=["vector", "score"]).rows(keys).to_numpy()
    gc.collect()
    assert matrix.dtype == "float32" and matrix.flags.c_contiguous and matrix.flags.writeable
    assert numpy.array_equal(matrix, numpy.hstack([VECTORS, VECTORS[:, :1]])[keys])

    clicks = client.store("users", fields=["clicks"])
    assert clicks.rows([1]).to_numpy().dtype == "int32"
    assert numpy.array_equal(
        clicks.rows([1, 2, -1]).to_numpy().ravel(), [1, numpy.nan, numpy.nan], equal_nan=True
    )
    filled = clicks.rows([1, 2, -1]).to_numpy(fill=numpy.int8(-1))
    assert (filled.dtype, filled.tolist()) == ("int32", [[1], [-1], [-1]])
    assert clicks.rows([1]).to_numpy(dtype=numpy.float16).tolist() == [[1.0]]
    assert clicks.rows([]).to_numpy().shape == (0, 1)
    with pytest.raises(ValueError, match='"name" is a string'):
        client.store("users").rows([1]).to_numpy()
    with pytest.raises(lockstep.InvalidError, match='no column "click"'):
        client.store("users", fields=["click"]).rows([1])


def test_an_id_keeps_its_digits_beside_an_absent_key_or_the_conversion_fails(dev):
    ids = {"signed": pa.array([2**53 + 1]), "unsigned": pa.array([2**64 - 1], pa.uint64())}
    version = lockstep.build(pa.table({"id": [1], **ids}), key="id", output=dev.folder / "ids", typed=True)
    dev.apply("ids", json.dumps(version.store_version("ids", 1)))
    wait_until(lambda: serves(dev.port, "ids"), "the swap")
    for name, (value,) in ids.items():
        rows, value = lockstep.Client(dev.address).store("ids", fields=[name]).rows([1, 2]), value.as_py()
        for arguments in ({}, {"fill": 0.5}, {"fill": 0, "dtype": "float64"}):
            with pytest.raises(ValueError, match=f'"{name}" has the value {value}, which float64'):
                rows.to_numpy(**arguments)
        assert rows.to_numpy(fill=0).tolist() == [[value], [0]]
        assert pandas.DataFrame.from_arrow(rows)[name].dropna().tolist() == [value]


def test_keys_come_from_any_kind_of_column(dev):
    store, numbers, texts = lockstep.Client(dev.address).store("users", fields=["clicks"]), [9, 5], ["9", "5"]
    columns = [
        *(numpy.array(numbers, kind) for kind in ("uint8", ">i4", "uint64", "U", "S", object)),
        numpy.array([9, 0, 5])[::2],
        list(numpy.array(numbers)),
        (key for key in numbers),
        *(
            make(keys)
            for keys in (numbers, texts)
            for make in (pa.array, polars.Series, pandas.Series, pandas.Index)
        ),
        pandas.Series(numbers, dtype="Int64"),
        pandas.Series(texts, dtype="category"),
        pa.chunked_array([[9], [5]]),
        pa.array(["1", *texts]).dictionary_encode()[1:],
    ]
    for keys in columns:
        assert store.rows(keys).to_numpy().ravel().tolist() == numbers, keys
    for keys in (
        pa.array([1, None]),
        numpy.array([1.0]),
        numpy.array([[1]]),
        polars.Series([0.5]),
        [True],
        "12",
    ):
        with pytest.raises((TypeError, ValueError), match="key"):
            store.rows(keys)


def test_asyncio_reads_rows_and_starts_no_threads(dev):
    def threads():
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("Threads:"))

    async def main():
        store = lockstep.AsyncClient(dev.address).store("users", fields=["score"])
        before = threads()
        answers = await asyncio.gather(*(store.rows([key]) for key in range(ROWS)))
        assert threads() <= before
        return numpy.vstack([rows.to_numpy() for rows in answers])

    # A child has none of the threads that the copies of other tests start and end.
    assert in_fork(lambda: numpy.testing.assert_array_equal(asyncio.run(main()), VECTORS[:, :1]))


def test_a_read_lets_other_threads_run(dev):
    store, failures = lockstep.Client(dev.address).store("users", min_epoch=999, timeout=3), []

    def read():
        with pytest.raises(lockstep.UnavailableError) as failure:
            store.rows([1])
        failures.append(failure)

    reader = threading.Thread(target=read)
    reader.start()
    reader.join(0.3)
    assert not failures
    reader.join()
    assert failures


def serve(dev, store, table, number=1, **options):
    version = lockstep.build(table, key="id", output=dev.folder / f"{store}-{number}", **options)
    dev.apply(store, json.dumps(version.store_version(store, number)))
    remote = lockstep.Client(dev.address).store(store)
    wait_until(lambda: serves(dev.port, store) and remote.origin.version == number, "the swap")
    return version


def everywhere(dev, store, version, **part):
    """In the cluster, embedded, and opened."""
    remote = lockstep.Client(dev.address).store(store, **part)
    local = remote.embed(dev.folder / "copies" / store)
    local.wait_until_local(60)
    return remote, local, lockstep.open(version, **part)


def test_to_pandas_changes_no_value(dev):
    most, token = 2**63 - 1, uuid.UUID(int=7).bytes
    tokens = pa.array([token, None], pa.binary(16)).cast(pa.uuid())
    columns = {
        "signed": pa.array([most, None]),
        "unsigned": pa.array([2**64 - 1, None], pa.uint64()),
        "small": pa.array([1, None], pa.int8()),
        "flag": [True, None],
        "list": [[most, None], None],
        "struct": [{"a": most}, {"a": None}],
        "map": pa.array([[("a", most), ("b", None)], None], pa.map_(pa.string(), pa.int64())),
        "time": pa.array([most, None], pa.timestamp("ns", "UTC")),
    }
    odd = {
        "float": [math.nan, None],
        "uuid": tokens,
        "uuids": pa.ListArray.from_arrays([0, 2, 2], tokens),
        "interval": pa.array([(1, 2, 3), None], pa.month_day_nano_interval()),
    }
    version = serve(dev, "exact", pa.table({"id": [1, 2], **columns, **odd}), typed=True)
    for store in everywhere(dev, "exact", version):
        frame = store.rows([1, 2, 3]).to_pandas()
        assert pa.table(frame[list(columns)]).to_pydict() == pa.table(columns).take([0, 1, None]).to_pydict()
        assert (frame["signed"][0], frame["list"][0], frame["uuids"][0]) == (
            most,
            [most, None],
            [token, None],
        )
        assert math.isnan(frame["float"][0]) and frame["float"].isna().tolist() == [False, True, True]
        assert frame["interval"][0] == pandas.DateOffset(months=1, days=2, nanoseconds=3)
        assert len(frame[frame["_found"]]) == 2 and str(most) in frame.to_string()
        assert store.rows([1]).to_pandas().dtypes.equals(frame.dtypes)
        scan = store.scan_rows(key="id", key_type="int64")
        assert scan.to_pandas().set_index("id")["signed"][1] == most
        assert pa.table(scan).select(["signed"]).to_pandas()["signed"].dropna().tolist() == [most]


@pytest.fixture(scope="module")
def wide(dev):
    """About 12 MiB, so that a scan has several batches."""
    ids = numpy.arange(12_000)
    texts = [f"{row:01000}" for row in ids]
    table = pa.table({"id": ids, "text": texts, "n": pa.array(ids * 3, mask=ids % 7 == 0)})
    return table, serve(dev, "wide", table, typed=True, partitions=5)


def test_a_scan_gives_the_rows_that_were_built_to_every_library(dev, wide, tmp_path):
    table, version = wide
    for number, store in enumerate(everywhere(dev, "wide", version)):
        scan = store.scan_rows(key="id", key_type="int64")
        assert scan.origin.digest == version.digest
        assert pa.table(scan).sort_by("id").to_pydict() == table.to_pydict()
        assert polars.DataFrame(scan).sort("id").equals(polars.from_arrow(table))
        totals = duckdb.sql("select count(*), sum(n), max(id) from scan").fetchall()
        assert totals == [(len(table), pa.compute.sum(table["n"]).as_py(), len(table) - 1)]
        sizes = [pa.table(batch).nbytes for batch in scan]
        assert len(sizes) > 2 and max(sizes) < 5 << 20
        again = lockstep.build(scan, key="id", output=tmp_path / str(number), typed=True, partitions=5)
        assert again.digest == version.digest


def test_a_scan_has_the_keys_and_then_the_fields_that_were_asked_for(dev):
    version = lockstep.open(dev.folder / "1").origin
    for store in everywhere(dev, "users", dev.folder / "1", fields=["vector", "score"]):
        scan = store.scan_rows()
        table = pa.table(scan)
        assert (table.column_names, scan.origin.digest) == (["_key", "vector", "score"], version.digest)
        ids = [int(key) for key in table["_key"].to_pylist()]
        assert sorted(ids) == list(range(ROWS)) and table["_key"].type == pa.binary()
        matrix = numpy.vstack([batch.to_numpy() for batch in scan])
        assert numpy.array_equal(matrix, numpy.hstack([VECTORS, VECTORS[:, :1]])[ids])
        assert pa.table(store.scan_rows(key_type="string"))["_key"].to_pylist() == list(map(str, ids))


def test_asyncio_scans_rows(dev, wide, tmp_path):
    table, version = wide

    async def main():
        remote = lockstep.AsyncClient(dev.address).store("wide", fields=["n"])
        local = remote.embed(tmp_path / "copy")
        await local.wait_until_local(60)
        for store in (remote, local, await lockstep.open_async(version, fields=["n"])):
            batches = [pa.table(batch) async for batch in store.scan_rows(key="id", key_type="uint64")]
            assert (
                pa.concat_tables(batches).sort_by("id").to_pydict() == table.drop_columns("text").to_pydict()
            )

    asyncio.run(main())


def test_a_scan_stays_in_its_version_across_a_swap(dev):
    def table(number):
        return pa.table({"id": range(6000), "v": [number] * 6000, "text": ["x" * 1000] * 6000})

    remote, local, _ = everywhere(dev, "moving", serve(dev, "moving", table(1), typed=True), fields=["v"])
    scans = [store.scan_rows() for store in (remote, local)]
    begun = [iter(scan) for scan in scans]
    firsts = [next(batches) for batches in begun]
    serve(dev, "moving", table(2), 2, typed=True)
    wait_until(lambda: local.origin.version == 2, "the copy")
    for scan, first, rest in zip(scans, firsts, begun, strict=True):
        assert len(first) < 6000
        assert numpy.vstack([batch.to_numpy() for batch in (first, *rest)]).ravel().tolist() == [1] * 6000
        assert pa.table(scan)["v"].unique().to_pylist() == [1]


def test_a_scan_that_cannot_be_made_says_why(dev, tmp_path):
    version = serve(dev, "plain", pa.table({"id": [1], "v": [1]}))
    for store in everywhere(dev, "plain", version):
        with pytest.raises(lockstep.InvalidError, match="no typed rows; build it with"):
            store.scan_rows()
    for store in everywhere(dev, "users", dev.folder / "1"):
        with pytest.raises(lockstep.InvalidError, match='column "name" already; give key='):
            store.scan_rows(key="name")
        with pytest.raises(lockstep.InvalidError, match="key_type is 'binary'"):
            store.scan_rows(key_type="int")
    with pytest.raises(lockstep.InvalidError, match='no column "click"'):
        lockstep.Client(dev.address).store("users", fields=["click"]).scan_rows()
    padded = lockstep.build(pa.table({"id": ["007"], "v": [1]}), key="id", output=tmp_path, typed=True)
    with pytest.raises(Exception, match='the key "007" is no int64'):
        pa.table(lockstep.open(padded).scan_rows(key_type="int64"))


def test_a_scan_of_no_rows_has_its_columns(dev):
    version = serve(dev, "empty", TABLE.slice(0, 0), typed=True, allow_empty=True)
    for store in everywhere(dev, "empty", version, fields=["clicks"]):
        assert pa.table(store.scan_rows()).schema.types == [pa.binary(), pa.int32()]
        assert store.scan_rows().to_pandas().shape == (0, 2)


def test_a_stream_that_has_begun_fails_in_a_forked_child_and_a_new_one_works(dev):
    scan = lockstep.Client(dev.address).store("users").scan_rows()
    begun = pa.RecordBatchReader.from_stream(scan)

    def child():
        with pytest.raises(Exception, match="does not survive a fork"):
            begun.read_all()
        assert len(pa.table(scan)) == ROWS

    assert in_fork(child) and len(begun.read_all()) == ROWS


@pytest.mark.parametrize(
    "store", ["lockstep.open(sys.argv[1])", "lockstep.Client(sys.argv[2]).store('large')"]
)
def test_a_scan_takes_far_less_memory_than_its_version_has(dev, store):
    if not (dev.folder / "large-1").exists():
        table = pa.table({"id": range(2000), "blob": [bytes(128 << 10)] * 2000})
        serve(dev, "large", table, typed=True, partitions=1)
    program = f"""
import re, sys, lockstep, pyarrow
def peak_bytes():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) << 10
scan, before = {store}.scan_rows(), peak_bytes()
print(sum(batch.nbytes for batch in pyarrow.RecordBatchReader.from_stream(scan)), peak_bytes() - before)
"""
    command = [sys.executable, "-c", program, dev.folder / "large-1", dev.address]
    # Otherwise each thread's arena keeps some freed batches, and how many threads take part varies.
    variables = {"MALLOC_ARENA_MAX": "1"}
    read_bytes, grown_bytes = map(int, subprocess.check_output(command, env=variables).split())
    assert read_bytes > 250 << 20 and grown_bytes < read_bytes / 2
