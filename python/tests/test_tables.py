import asyncio
import json
import multiprocessing
import pickle
import threading
from concurrent.futures import ProcessPoolExecutor

import lockstep
import manual
import numpy
import pyarrow as pa
import pytest
from harness import in_fork, wait_until

KEYS = 100
TABLES = ("users", "items")


@pytest.fixture(scope="module")
def cluster():
    with lockstep.DevCluster() as cluster:
        yield cluster


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    """By number. Each row names its version and its table."""
    folder = tmp_path_factory.mktemp("built")

    def build(number, name):
        table = pa.table({"id": range(KEYS), "v": [number] * KEYS, name: range(KEYS)})
        return lockstep.build(table, key="id", output=folder / f"{name}-{number}", typed=True)

    return {number: {name: build(number, name) for name in TABLES} for number in (1, 2)}


@pytest.fixture
def client(cluster):
    return lockstep.Client(cluster.address)


@pytest.fixture
def push(cluster, models):
    def push(store, number, **fields):
        return cluster.push(store, models[2 - number % 2], version=number, retain=2, progress=False, **fields)

    return push


def cells(store):
    """Of both tables, each through a read of its own."""
    return [json.loads(store.table(name)[7]) for name in TABLES]


def expected(number):
    return [{"v": number, name: 7} for name in TABLES]


def local_copy(store, folder, **settings):
    local = store.embed(folder, **settings)
    local.wait_until_local(60)
    return local


def test_a_table_is_read_by_its_name_or_from_its_store(client, push):
    push("named", 1)
    store = client.store("named")
    assert cells(store) == cells(client.store("named/users")) == expected(1)
    assert client.get("named/items", 7).value == b'{"v":1,"items":7}'
    cut = store.table("users", fields=["v"])
    assert (cut[7], cut.table("items")[7]) == (b'{"v":1}',) * 2
    assert cut.table("items", byte_range=slice(0, 2))[7] == b'{"'
    assert repr(cut).startswith("<lockstep.Store named/users at")
    assert (store.describe().tables, len(store), len(cut)) == (["items", "users"], 2 * KEYS, KEYS)
    assert pa.table(cut.scan_rows())["v"].to_pylist() == [1] * KEYS
    for wrong in (store, store.table("user")):
        with pytest.raises(lockstep.UnknownStoreError, match="users"):
            wrong.get(7)


def test_a_channel_and_its_snapshot_have_their_own_version_in_every_table(client, push):
    push("tried", 1)
    usual, trial = client.store("tried"), client.store("tried", channel="candidate")
    assert cells(trial) == expected(1)
    push("tried", 2, channel="candidate")
    before, snapshot = usual.snapshot(), trial.snapshot()
    assert [cells(it) for it in (usual, trial, snapshot)] == [expected(1), expected(2), expected(2)]
    assert "channel candidate" in repr(trial)
    assert sorted(usual.describe().kept, key=lambda it: it.version) == [
        lockstep.KeptVersion(1, "serving", []),
        lockstep.KeptVersion(2, "channel", ["candidate"]),
    ]
    assert in_fork(lambda: numpy.testing.assert_equal(cells(trial), expected(2)))
    assert cells(pickle.loads(pickle.dumps(trial))) == expected(2)
    push("tried", 2)
    assert [cells(it) for it in (usual, trial, before)] == [expected(2), expected(2), expected(1)]
    with pytest.raises(lockstep.InvalidError, match="channel"):
        client.store("tried/users", channel="No such").get(7)


def test_one_call_reads_through_names_handles_copies_and_folders(cluster, client, models, push, tmp_path):
    push("many", 1)
    push("many", 2)
    store = client.store("many")
    local = local_copy(store, tmp_path)
    reads = [
        ("many/users", [1, KEYS]),
        (local.table("items", fields=["items"]), numpy.array([2])),
        (client.store("many/items", version=1), pa.array([3])),
        (lockstep.open(models[1]["users"]), [4]),
        (pickle.loads(pickle.dumps(store.table("items", fields=["v"]))), ["5"]),
        (local.table("users"), [6]),
        (store.table("users"), []),
    ]
    matrices = [[[2, 1], [-1, -1]], [[2]], [[1, 3]], [[1, 4]], [[2]], [[2, 6]], []]
    values = [[b'{"v":2,"users":1}', None], [b'{"items":2}'], [b'{"v":1,"items":3}']]

    def check(batches, rows):
        assert [it.to_numpy(fill=-1).tolist() for it in rows] == matrices
        assert [it.values for it in batches[:3]] == values
        assert (
            [it.origin.version for it in batches]
            == [it.origin.version for it in rows]
            == [2, 2, 1, 0, 2, 2, 2]
        )

    async def awaited():
        client = lockstep.AsyncClient(cluster.address)
        return await asyncio.gather(client.read_many(reads), client.read_many_rows(iter(reads)))

    check(client.read_many(reads), client.read_many_rows(reads))
    check(*asyncio.run(awaited()))
    assert in_fork(lambda: check(client.read_many(reads), client.read_many_rows(reads)))
    assert client.read_many([]) == []


def test_a_call_that_is_not_valid_says_why(client, models, push):
    push("wrong", 1)
    folder = lockstep.open(models[1]["users"])
    for reads in ([folder], [(folder,)], [(7, [7])], {"wrong/users": [7]}):
        with pytest.raises(TypeError, match="a pair of a store and its keys"):
            client.read_many(reads)
    with pytest.raises(TypeError, match="a list of keys"):
        client.read_many([(folder, "7")])
    with pytest.raises(lockstep.InvalidError, match="at most 256 reads, not 257"):
        client.read_many([(folder, [7])] * 257)
    with pytest.raises(lockstep.UnknownStoreError, match="user"):
        client.read_many([("wrong/items", [7]), ("wrong/user", [7])])
    with pytest.raises(TypeError, match="a built folder is one table"):
        folder.table("users")


def test_a_read_that_is_not_valid_is_named_once(client, push, tmp_path):
    push("blamed", 1)
    store = client.store("blamed")
    for holder in (store, local_copy(store, tmp_path)):
        for call, cut, words in [
            (client.read_many_rows, {"fields": ["z"]}, 'there is no column "z"'),
            (client.read_many, {"items": slice(0, 1)}, "(?!blamed)"),
        ]:
            wrong = (holder.table("items", **cut), [7])
            for reads in ([wrong], [("blamed/users", [7]), wrong]):
                with pytest.raises(lockstep.InvalidError, match=f"^blamed/items: {words}"):
                    call(reads)


def test_a_push_that_takes_a_table_back_warns_at_its_callers_line(cluster, models, push):
    push("back", 1)
    push("back", 2)
    with pytest.warns(UserWarning, match="table items of back back from .*items-2 to .*items-1") as caught:
        cluster.push("back", {**models[2], "items": models[1]["items"]})
    assert [it.filename for it in caught] == [__file__]


def test_a_push_of_what_is_not_built_says_to_build_first(cluster, models):
    for given, words in [
        ({"users": pa.table({"id": [1]})}, "table users is of type Table; build it first"),
        ({**models[1], "items": None}, "table items is None; build it first"),
        (list(models[1].values()), "of type list; .* give several tables by name"),
    ]:
        with pytest.raises(TypeError, match=words):
            cluster.push("unbuilt", given)


def test_a_call_gets_one_version_from_the_cluster_and_a_copy_that_cannot_follow(
    client, models, push, tmp_path
):
    push("behind", 1)
    store = client.store("behind")
    # There is room for one version, and the snapshot keeps the first.
    local = local_copy(store, tmp_path, max_bytes=sum(it.bytes for it in models[1].values()) * 3 // 2)
    held = local.snapshot()
    push("behind", 2)
    # The copy answers from the first for a few seconds more.
    batches = client.read_many([(local.table("users"), [7]), (store.table("items"), [7])])
    assert [json.loads(it.values[0]) for it in batches] == expected(2)
    assert (cells(local), cells(held)) == (expected(2), expected(1))


@pytest.mark.filterwarnings("ignore:this push takes table")
def test_calls_never_mix_versions_while_the_cluster_and_two_copies_swap(client, push, tmp_path):
    push("swaps", 1)
    store = client.store("swaps")
    one, other = local_copy(store, tmp_path / "one"), local_copy(store, tmp_path / "other")
    pushes = threading.Thread(target=lambda: [push("swaps", number) for number in range(2, 6)])
    pushes.start()
    while pushes.is_alive():
        for stores in ([one], [store, one, other]):
            rows = client.read_many_rows((it.table(name), [7]) for it in stores for name in TABLES)
            assert len({(it.origin.digest, it.to_numpy()[0, 0]) for it in rows}) == 1
    assert store.origin.version == 5


def test_a_copy_has_the_tables_channel_or_version_that_it_was_given(cluster, client, push, tmp_path):
    push("copied", 1)
    store = client.store("copied")
    stays = [
        local_copy(client.store("copied", version=1), tmp_path / "1"),
        local_copy(store.snapshot(), tmp_path / "s"),
    ]
    whole, part = (
        local_copy(store, tmp_path / "whole"),
        local_copy(store, tmp_path / "part", tables=["users"]),
    )
    trial = local_copy(client.store("copied", channel="candidate"), tmp_path / "trial")
    assert (whole.describe().tables, part.describe().tables) == (["items", "users"], ["users"])
    assert whole.table("users").status().is_local
    before = whole.snapshot()

    push("copied", 2, channel="candidate")
    wait_until(lambda: trial.status().origin.version == 2, "the channel's copy")
    assert [cells(it) for it in (trial, whole, part)] == [expected(2), expected(1), expected(1)]
    push("copied", 2)
    wait_until(lambda: cells(whole) == cells(part) == expected(2), "the copies")
    assert [cells(it) for it in (before, *stays)] == [expected(1)] * 3
    with pytest.raises(lockstep.InvalidError):
        store.embed(tmp_path / "none", tables=[])

    async def awaited():
        local = lockstep.AsyncClient(cluster.address).store("copied").embed(tmp_path / "part", tables="users")
        await local.wait_until_local(60)
        return (await (await local.snapshot()).table("users").get(7)).value

    assert asyncio.run(awaited()) == b'{"v":2,"users":7}'


def read_there(handles):
    # The last is of a table that its copy leaves out.
    for handle in handles[:-1]:
        if isinstance(handle, lockstep.EmbeddedStore):
            handle.wait_until_local(60)
    return [handle[7] for handle in handles]


def test_tables_of_every_kind_of_handle_reach_another_process(client, push, tmp_path):
    push("sent", 1)
    store = client.store("sent", fields=["v"])
    local, pinned = (
        local_copy(store, tmp_path / "users", tables=["users"]),
        store.snapshot().embed(tmp_path / "1"),
    )
    handles = [it.table("users") for it in (store.snapshot(), local.snapshot(), pinned, store, local)]
    handles.append(local.table("items", fields=["items"]))
    push("sent", 2)
    values = [b'{"v":1}'] * 3 + [b'{"v":2}'] * 2 + [b'{"items":7}']
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(read_there, handles).result(120) == values
    assert in_fork(lambda: numpy.testing.assert_equal(read_there(handles), values))


def test_the_manuals_examples_read_tables_and_a_channel(cluster, client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"lockstep": lockstep, "cluster": cluster, "client": client}
    [build, read] = [code for code in manual.blocks("python.md", "python") if '"recs"' in code]
    names = manual.run(read, manual.run(build, names))
    assert names["scores"].tolist() == [0.5, 2]
    assert (names["user"].origin.version, names["trial"].origin.version) == (1, 2)
