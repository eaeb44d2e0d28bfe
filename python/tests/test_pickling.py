import asyncio
import copy
import json
import multiprocessing
import operator
import os
import pickle
import shutil
from concurrent.futures import ProcessPoolExecutor

import lockstep
import pyarrow as pa
import pytest
from harness import dev_cluster, free_ports, serves, wait_until

KEYS = 300


def table(number):
    return pa.table(
        {"id": range(KEYS), "v": [number] * KEYS, "ids": [[row, 2**62 + 1] for row in range(KEYS)]}
    )


@pytest.fixture(scope="module")
def dev(tmp_path_factory):
    with dev_cluster(tmp_path_factory.mktemp("dev")) as dev:
        yield dev


@pytest.fixture
def push(tmp_path):
    def push(dev, store, number):
        version = lockstep.build(table(number), key="id", output=tmp_path / f"{store}-{number}", typed=True)
        dev.apply(store, json.dumps(version.store_version(store, number)))
        remote = lockstep.Client(dev.address).store(store)
        wait_until(lambda: serves(dev.port, store) and remote.origin.version == number, "the swap")
        return version

    return push


@pytest.fixture(scope="module")
def there():
    """Calls a function in another interpreter, whose current folder is not ours."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), os.chdir, ["/"]) as pool:
        yield lambda function, *arguments: pool.submit(function, *arguments).result(120)


def seven(store):
    answer = store.get(7)
    return asyncio.run(answer) if asyncio.iscoroutine(answer) else answer


def seven_of(client, name):
    return seven(client.store(name))


def once_local(store):
    store.wait_until_local(60)
    return store.status().is_local, store[7]


def answers_in_time(store):
    try:
        return store.get(7)
    except lockstep.UnavailableError:
        return None


def same(anything):
    return anything


def test_clients_and_stores_read_the_same_in_another_process(dev, push, there, tmp_path):
    version = push(dev, "shipped", 1)
    part = {"fields": ["ids"], "items": slice(0, 1)}
    stores = [lockstep.open(version, **part), asyncio.run(lockstep.open_async(version, **part))]
    for client in (lockstep.Client(dev.address), lockstep.AsyncClient(dev.address)):
        assert there(seven_of, client, "shipped") == seven_of(client, "shipped")
        assert type(there(same, client)) is type(client)
        stores += [client.store("shipped", **part), client.store("shipped", **part).embed(tmp_path / "copy")]
    for store in stores:
        assert there(seven, store) == seven(store) and seven(store).value == b'{"ids":[7]}'
        returned = there(same, store)
        assert type(returned) is type(store) and there(seven, returned) == seven(store)
        assert seven(copy.deepcopy({"store": store})["store"]) == seven(store)


def test_a_pool_maps_a_stores_method(dev, push):
    push(dev, "mapped", 1)
    store = lockstep.Client(dev.address).store("mapped", fields=["ids"], items=slice(1))
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        assert pool.map(store.__getitem__, range(KEYS), 1) == [b'{"ids":[%d]}' % key for key in range(KEYS)]


def test_a_stores_options_travel(dev, push, there):
    push(dev, "options", 1)
    push(dev, "options", 2)
    client = lockstep.Client(dev.address)
    assert there(seven, client.store("options", version=1, byte_range=slice(5, 6))).value == b"1"
    with pytest.raises(lockstep.UnavailableError, match="no answer within 200ms"):
        there(seven, client.store("options", min_epoch=999, timeout=0.2))


def test_snapshots_and_scans_stay_on_their_version_and_stores_go_on(dev, push, there, tmp_path):
    push(dev, "pinned", 1)
    remote = lockstep.Client(dev.address).store("pinned", fields=["v"])
    local = remote.embed(tmp_path / "copy")
    local.wait_until_local(60)
    awaited = asyncio.run(lockstep.AsyncClient(dev.address).store("pinned", fields=["v"]).snapshot())
    snapshots, scan = [remote.snapshot(), local.snapshot(), awaited], remote.scan_rows()
    push(dev, "pinned", 2)
    wait_until(lambda: local.origin.version == 2, "the copy")
    assert [there(seven, store).value for store in snapshots] == [b'{"v":1}'] * 3
    assert [there(seven, store).value for store in (remote, local)] == [b'{"v":2}'] * 2
    assert there(pa.table, scan)["v"].to_pylist() == [1] * KEYS


def test_a_version_that_has_gone_fails_the_read_and_not_the_worker(push, there, tmp_path):
    for name in ("first", "second"):
        (tmp_path / name).mkdir()
    with dev_cluster(tmp_path / "first") as dev:
        opened = lockstep.open(push(dev, "recs", 1))
        remote = lockstep.Client(dev.address).store("recs", fields=["v"])
        local = remote.embed(tmp_path / "copy")
        local.wait_until_local(60)
        snapshot, held = remote.snapshot(), local.snapshot()
    shutil.rmtree(tmp_path / "recs-1")
    with dev_cluster(tmp_path / "second", port=dev.port) as dev:
        # Other data, under the same number and in the same folder.
        version = lockstep.build(table(2), key="id", output=tmp_path / "recs-1", typed=True)
        dev.apply("recs", json.dumps(version.store_version("recs", 1)))
        wait_until(lambda: serves(dev.port, "recs") and local[7] == b'{"v":2}', "the swap")
        for store in (snapshot, opened):
            with pytest.raises(lockstep.UnknownVersionError):
                there(seven, store)
        assert there(seven, held).value == b'{"v":1}'
        assert there(seven, remote).value == b'{"v":2}'


def test_a_receiver_never_reads_an_epoch_before_one_that_the_sender_saw(dev, push, tmp_path):
    push(dev, "ordered", 1)
    client = lockstep.Client(dev.address, timeout=1)
    store = client.store("ordered")
    local = lockstep.Client(dev.address, timeout=1.5).store("ordered").embed(tmp_path / "copy")
    local.wait_until_local(60)
    wait_until(lambda: answers_in_time(store), "an answer")
    epoch = local.origin.epoch
    assert pickle.loads(pickle.dumps(client)).store("ordered")._native.seen()[1] == epoch
    # No node of a sound cluster is behind, so the sender is put ahead.
    for sender in (store, local):
        cluster, seen = sender._native.seen()
        assert seen == epoch
        sender._native.note(cluster, epoch + 1)
        with pytest.raises(lockstep.UnavailableError):
            pickle.loads(pickle.dumps(sender)).get(7)


def test_relative_folders_keep_their_meaning(dev, push, there, tmp_path, monkeypatch):
    push(dev, "relative", 1)
    monkeypatch.chdir(tmp_path)
    opened = lockstep.open("relative-1", fields=["v"])
    local = lockstep.Client(dev.address).store("relative", fields=["v"]).embed("copy-of-relative")
    monkeypatch.chdir(tmp_path.parent)
    sent = pickle.dumps(local)
    del local
    assert there(seven, opened).value == b'{"v":1}'
    assert there(once_local, pickle.loads(sent)) == (True, b'{"v":1}')
    assert any((tmp_path / "copy-of-relative" / "files").iterdir())


def test_a_folder_that_the_receiver_cannot_use_fails_the_read_and_not_the_worker(dev, push, there, tmp_path):
    push(dev, "blocked", 1)
    local = lockstep.Client(dev.address).store("blocked").embed(tmp_path / "copy")
    (tmp_path / "copy" / "notes.txt").touch()
    with pytest.raises(lockstep.InvalidError, match="choose an empty folder"):
        there(seven, local)
    (tmp_path / "copy" / "notes.txt").unlink()
    assert there(once_local, local)[0]


def test_answers_travel(dev, push, there):
    push(dev, "answers", 1)
    store = lockstep.Client(dev.address).store("answers")
    for read in (("get", 7), ("batch_get", [1, KEYS]), ("describe",)):
        assert there(operator.methodcaller(*read), store) == operator.methodcaller(*read)(store)
    for rows in (store.rows([7, KEYS, 1]), store.rows([]), next(iter(store.scan_rows(key_type="int64")))):
        returned = there(same, rows)
        assert pa.table(returned).equals(pa.table(rows), check_metadata=True)
        assert (returned.origin, returned.found.tolist()) == (rows.origin, rows.found.tolist())


def test_a_token_travels_and_is_in_no_repr(tmp_path):
    address = f"127.0.0.1:{free_ports()}"
    client = lockstep.Client(address, token="sesame")
    assert pickle.loads(pickle.dumps(client))._connection.token == "sesame"
    for handle in (client, client.store("recs"), client.store("recs").embed(tmp_path)):
        for it in (handle, pickle.loads(pickle.dumps(handle))):
            assert address in repr(it) and "sesame" not in repr(it) + repr(vars(it))
