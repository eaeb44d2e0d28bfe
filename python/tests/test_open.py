import asyncio
import dataclasses
import json
import os
import random
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import duckdb
import lockstep
import polars
import pyarrow as pa
import pytest
from harness import dev_cluster, free_ports, in_fork, is_listening, running, serves, wait_until

KEYS = 20_000
ROWS = [{"id": row, "name": f"user {row}", "ids": [row, 1, 2]} for row in range(KEYS)]
VALUES = {
    b"%d" % row["id"]: json.dumps({"name": row["name"], "ids": row["ids"]}, separators=(",", ":")).encode()
    for row in ROWS
}
BUILDS = {"plain": {"partitions": 7}, "typed": {"typed": True, "compress": "zstd", "partitions": 3}}
ASKED = [b"%d" % key for key in random.Random(0).choices(range(KEYS + 2000), k=15_000)]
SECRET = "Bearer sesame"


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder, table = tmp_path_factory.mktemp("built"), pa.Table.from_pylist(ROWS)
    versions = {
        name: lockstep.build(table, key="id", output=folder / name, **BUILDS[name]) for name in BUILDS
    }
    return SimpleNamespace(folder=folder, versions=versions)


@pytest.fixture(scope="module")
def client(built, tmp_path_factory):
    with dev_cluster(tmp_path_factory.mktemp("dev")) as dev:
        for name, version in built.versions.items():
            dev.apply(name, json.dumps(version.store_version(name, 1)))
        wait_until(lambda: all(serves(dev.port, name) for name in BUILDS), "the swaps")
        yield lockstep.Client(dev.address, timeout=60)


@pytest.fixture(scope="module")
def bucket(built):
    def open_there(name, secret=SECRET, **part):
        options = {"lockstep_storage_authorization": secret, "LOCKSTEP_STORAGE_RETRIES": "0"}
        return lockstep.open(f"http://127.0.0.1:{port}/{name}", storage_options=options, **part)

    def sent():
        """The bytes of each answer so far."""
        lines = (built.folder / "log").read_text().splitlines()
        return [int(line.split()[1]) for line in lines if line.startswith("206 ")]

    port = free_ports()
    command = [sys.executable, "-u", Path(__file__).with_name("range_server.py"), port, SECRET]
    with running(command, built.folder, lambda: is_listening(port)):
        yield SimpleNamespace(open=open_there, sent=sent)


@pytest.fixture(params=["local", "remote"])
def spare(request, built, bucket):
    """A copy of the typed version, to be damaged."""
    name = f"spare-{random.getrandbits(32)}"
    folder = shutil.copytree(built.folder / "typed", built.folder / name)
    return folder, lockstep.open(folder) if request.param == "local" else bucket.open(name)


def outcome(read, store):
    try:
        return read(store)
    except (lockstep.ReadError, KeyError, TypeError) as error:
        return type(error), str(error)


@pytest.mark.parametrize("name", BUILDS)
def test_an_opened_folder_gives_what_was_built(built, bucket, name):
    version = built.versions[name]
    for store in (lockstep.open(version), lockstep.open(built.folder / name), bucket.open(name)):
        assert store.batch_get(ASKED).values == [VALUES.get(key) for key in ASKED]
        assert store.batch_get(ASKED[:40]).values == [VALUES.get(key) for key in ASKED[:40]]
        assert sorted(store.scan()) == sorted(VALUES.items())
        assert (store[7], len(store), KEYS in store) == (VALUES[b"7"], KEYS, False)
        assert store.origin == store.snapshot().get(1).origin == lockstep.Origin(0, version.digest, 0, False)


@pytest.mark.parametrize("name", BUILDS)
@pytest.mark.parametrize(
    "part",
    [
        {},
        {"fields": ["ids", "name"]},
        {"fields": "ids", "items": slice(1, 2)},
        {"fields": ["nothing"]},
        {"byte_range": slice(2, 9)},
        {"items": slice(0, 1)},
        {"fields": ["ids"], "byte_range": slice(1)},
    ],
    ids=str,
)
def test_an_opened_folder_answers_and_fails_as_a_cluster_does(built, client, name, part):
    reads = [
        lambda store: store[7],
        lambda store: store["absent"],
        lambda store: store.get("").value,
        lambda store: store.get(1.5),
        lambda store: store.batch_get([]).values,
        lambda store: store.batch_get([3, "absent", 3]).values,
        lambda store: pa.table(store.rows([3, "absent", 9])),
        lambda store: pa.table(store.rows([])),
        lambda store: list(store.scan()),
        lambda store: pa.table(store.scan_rows()),
        lambda store: dataclasses.replace(store.describe(), origin=None, replicas=0, versions=[], kept=[]),
    ]
    if not part:
        reads.append(lambda store: store.get("k" * 70_000))
    opened, served = lockstep.open(built.versions[name], **part), client.store(name, **part)
    assert type(opened) is type(served)
    for number, read in enumerate(reads):
        assert outcome(read, opened) == outcome(read, served), number


def test_asyncio_opens(built):
    async def main():
        store = await lockstep.open_async(built.versions["typed"])
        answers = await asyncio.gather(store.batch_get(ASKED), *map(store.get, range(50)))
        assert answers[0].values == [VALUES.get(key) for key in ASKED]
        assert [answer.value for answer in answers[1:]] == list(VALUES.values())[:50]
        assert {key: value async for key, value in store.scan()} == VALUES
        assert (await store.rows([7])).to_pandas()["name"][0] == "user 7"
        with pytest.raises(lockstep.UnknownStoreError):
            await lockstep.open_async(built.folder)

    asyncio.run(main())


def test_a_remote_read_fetches_little_for_one_key_and_seldom_for_many(bucket):
    store, before = bucket.open("plain"), len(bucket.sent())
    assert store[7] == VALUES[b"7"]
    assert 0 < sum(bucket.sent()[before:]) < 1000
    store.batch_get(ASKED)
    assert len(bucket.sent()) - before < len(ASKED) / 50


def test_values_larger_than_what_is_read_at_once_come_whole(built, bucket):
    values = {b"%d" % size: random.Random(size).randbytes(size) for size in (0, 1, 3 << 20, 5 << 20, 9 << 20)}
    table = pa.table({"id": list(values), "value": list(values.values())})
    lockstep.build(table, key="id", value="value", output=built.folder / "large", partitions=1)
    for store in (lockstep.open(built.folder / "large"), bucket.open("large")):
        assert dict(store.scan()) == values
        assert store.batch_get(list(values)).values == list(values.values())


def test_what_cannot_be_opened_says_why(built, bucket, tmp_path):
    with pytest.raises(lockstep.UnknownStoreError, match="holds no finished version; give the folder"):
        lockstep.open(tmp_path)
    with pytest.raises(lockstep.UnknownStoreError, match="holds no finished version"):
        bucket.open("nothing")
    with pytest.raises(lockstep.DeniedError, match="check the credentials"):
        bucket.open("plain", secret="Bearer another")
    with pytest.raises(lockstep.InvalidError, match="use a path, or one of s3://"):
        lockstep.open("ftp://127.0.0.1/1")
    with pytest.raises(lockstep.UnknownVersionError, match="it has another now"):
        lockstep.open(dataclasses.replace(built.versions["plain"], url=built.versions["typed"].url))
    with pytest.raises(TypeError, match="no cluster to follow"):
        lockstep.open(built.versions["plain"]).embed(tmp_path)
    (tmp_path / "manifest.json").write_text("{")
    with pytest.raises(lockstep.UnavailableError, match="the manifest is not valid"):
        lockstep.open(tmp_path)
    assert "sesame" not in repr(bucket.open("plain")) + repr(vars(bucket.open("plain")))


def flip(path):
    with path.open("r+b") as file:
        file.seek(middle := path.stat().st_size // 2)
        os.pwrite(file.fileno(), bytes(byte ^ 0xFF for byte in file.read(64)), middle)


def cut(path):
    os.truncate(path, path.stat().st_size // 2)


@pytest.mark.parametrize("harm", [flip, cut, Path.unlink])
@pytest.mark.parametrize("kind", ["data", "index"])
def test_damage_is_an_error_that_names_the_file_and_never_an_absent_key(spare, harm, kind):
    folder, store = spare
    assert store.batch_get(list(VALUES)).values == list(VALUES.values())
    (path,) = folder.glob(f"0001-*.{kind}")
    harm(path)
    with pytest.raises(lockstep.UnavailableError, match=path.name):
        store.batch_get(list(VALUES))
    answers = {key: outcome(lambda store, key=key: store[key], store) for key in list(VALUES)[:100]}
    assert all(
        answer == VALUES[key] or answer[0] is lockstep.UnavailableError for key, answer in answers.items()
    )
    assert sum(answer == VALUES[key] for key, answer in answers.items()) > 50
    if kind == "data":
        with pytest.raises(lockstep.UnavailableError, match=path.name):
            list(store.scan())
        scan = store.scan_rows()
        for take in (pa.table, lambda scan: duckdb.sql("select count(name) from scan").fetchall(), list):
            with pytest.raises(Exception, match=path.name):
                take(scan)
        with pytest.raises(BaseException, match=path.name):
            polars.DataFrame(scan)


def test_a_file_that_is_cut_during_a_scan_fails_it(tmp_path):
    table = pa.table({"id": range(100), "value": [bytes(100 << 10)] * 100})
    scan = lockstep.open(lockstep.build(table, key="id", value="value", output=tmp_path, partitions=1)).scan()
    next(scan)
    cut(next(tmp_path.glob("*.data")))
    with pytest.raises(lockstep.UnavailableError, match="its size should be"):
        list(scan)


def test_a_folder_that_is_deleted_or_built_again_gives_no_other_data(spare):
    folder, store = spare
    shutil.rmtree(folder)
    with pytest.raises(lockstep.UnknownVersionError, match="no longer holds the version"):
        store.get(7)
    lockstep.build(pa.table({"id": [7], "v": [1]}), key="id", output=folder, **BUILDS["typed"])
    with pytest.raises(lockstep.UnknownVersionError, match="it has another now"):
        store.get(7)


def test_threads_and_forked_children_share_an_opened_folder(built, bucket):
    for store in (lockstep.open(built.versions["typed"]), bucket.open("typed")):

        def read(_=None, store=store):
            assert store.batch_get(ASKED[:500]).values == [VALUES.get(key) for key in ASKED[:500]]
            assert store[7] == VALUES[b"7"] and len(pa.table(store.scan_rows())) == KEYS

        with ThreadPoolExecutor(4) as threads:
            list(threads.map(read, range(4)))
        assert in_fork(read)
        read()


def test_a_relative_path_keeps_its_meaning(built, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(built.folder / "plain", "50% of #1")
    store = lockstep.open("50% of #1")
    monkeypatch.chdir("/")
    assert store[7] == VALUES[b"7"]


def test_storage_options_with_an_unknown_name_are_refused(tmp_path):
    for name in ["key", "AWS_SECRET_ACESS_KEY", "LOCKSTEP_STORAGE_AUTHORISATION"]:
        with pytest.raises(lockstep.InvalidError, match=f'no "{name}"'):
            lockstep.open(tmp_path, storage_options={name: "x"})
        with pytest.raises(lockstep.BuildError, match=f'no "{name}"'):
            lockstep.build(
                pa.table({"k": ["a"], "v": [1]}), key="k", output=tmp_path, storage_options={name: "x"}
            )
