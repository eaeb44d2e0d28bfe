import asyncio
import json
import signal
import subprocess
import sys
import urllib.request

import lockstep
import manual
import pyarrow
import pytest
from harness import dev_cluster, in_fork, serves, wait_until

KEYS = 500
READER = """
import sys, lockstep
local = lockstep.Client(sys.argv[1]).store(sys.argv[2]).embed(sys.argv[3])
local.wait_until_local(120)
print("local", flush=True)
for line in sys.stdin:
    print(local.origin.version, flush=True)
"""


@pytest.fixture(scope="module")
def dev(tmp_path_factory):
    with dev_cluster(tmp_path_factory.mktemp("dev")) as dev:
        yield dev


@pytest.fixture
def push(dev, tmp_path):
    def push(store, number):
        table = pyarrow.table({"id": range(KEYS), "v": [number] * KEYS, "n": range(KEYS)})
        version = lockstep.build(table, key="id", output=tmp_path / f"{store}-{number}", typed=True)
        dev.apply(store, json.dumps(version.store_version(store, number)))
        remote = lockstep.Client(dev.address).store(store)
        wait_until(lambda: serves(dev.port, store) and remote.origin.version == number, "the swap")
        return version

    return push


def counted(dev, name, store):
    pages = (
        urllib.request.urlopen(f"http://127.0.0.1:{dev.port + 1 + 10 * node}/metrics") for node in range(3)
    )
    lines = (line for page in pages for line in page.read().decode().splitlines())
    return sum(
        float(line.split()[-1])
        for line in lines
        if line.startswith(f'lockstep_{name}_total{{store="{store}"')
    )


def test_the_manuals_example_runs(dev, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pyarrow.table({"id": ["alice", "bob"], "value": ["1", "2"]})
    version = lockstep.build(table, key="id", value="value", output=tmp_path / "1")
    dev.apply("recs", json.dumps(version.store_version("recs", 1)))
    wait_until(lambda: serves(dev.port, "recs"), "the swap")
    code = manual.blocks("embedded.md", "python")[0]
    names = manual.run(code.replace("main:7400", dev.address).replace("/var/cache/", ""), {})
    assert (names["value"], names["values"]) == (b"1", [b"1", b"2"])
    assert names["local"].status().is_local


def test_a_folder_may_start_with_a_tilde(dev, push, tmp_path, monkeypatch):
    push("home", 1)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    lockstep.Client(dev.address).store("home").embed("~/copy").wait_until_local(60)
    assert (tmp_path / "copy").is_dir() and not (tmp_path / "~").exists()


def test_a_remote_and_an_embedded_handle_read_alike(dev, push, tmp_path):
    push("alike", 1)
    remote = lockstep.Client(dev.address).store("alike", fields=["n"])
    local = remote.embed(tmp_path / "copy")
    local.wait_until_local(60)
    for store in (remote, local, local.snapshot()):
        assert (store[7], store["7"], store[b"7"], store.get(7).value) == (b'{"n":7}',) * 4
        assert (7 in store, KEYS in store, len(store), store.origin) == (True, False, KEYS, remote.origin)
        assert store.batch_get([1, KEYS]).values == [b'{"n":1}', None]
        assert store.rows([3, KEYS]).to_numpy(fill=-1).tolist() == [[3], [-1]]
        assert dict(store.scan()) == {b"%d" % key: b'{"n":%d}' % key for key in range(KEYS)}
        with pytest.raises(KeyError):
            store[KEYS]
        with pytest.raises(TypeError):
            list(store)


def test_asyncio_embeds(dev, push, tmp_path):
    push("awaited", 1)

    async def read():
        local = lockstep.AsyncClient(dev.address).store("awaited").embed(tmp_path / "copy")
        early = await local.get(1)
        await local.wait_until_local(60)
        return early, await local.get(1), local.status().is_local

    early, late, is_local = asyncio.run(read())
    assert early == late and late.value == b'{"v":1,"n":1}' and is_local


def test_a_forked_child_follows_swaps_and_so_does_its_parent(dev, push, tmp_path):
    push("forked", 1)
    local = lockstep.Client(dev.address).store("forked").embed(tmp_path / "copy")
    local.wait_until_local(60)
    table = pyarrow.table({"id": range(KEYS), "v": [2] * KEYS, "n": range(KEYS)})
    version = lockstep.build(table, key="id", output=tmp_path / "2", typed=True)

    def child():
        assert local[1] == b'{"v":1,"n":1}' and local.status().is_local
        dev.apply("forked", json.dumps(version.store_version("forked", 2)))
        wait_until(lambda: local[1] == b'{"v":2,"n":1}' and local.status().is_local, "the child's copy")

    assert in_fork(child)
    wait_until(lambda: local.status().origin.version == 2, "the parent")


def test_processes_share_one_download_and_another_takes_over_from_a_killed_one(dev, push, tmp_path):
    def start():
        command = [sys.executable, "-c", READER, dev.address, "shared", tmp_path / "copy"]
        return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def version_in(reader):
        print(file=reader.stdin, flush=True)
        return int(reader.stdout.readline())

    push("shared", 1)
    readers = [start()]
    try:
        assert readers[0].stdout.readline() == "local\n"
        once = counted(dev, "copied_bytes", "shared")
        readers += [start() for _ in range(3)]
        assert [reader.stdout.readline() for reader in readers[1:]] == ["local\n"] * 3
        assert counted(dev, "copied_bytes", "shared") == once > 0

        readers[0].send_signal(signal.SIGSTOP)
        push("shared", 2)
        readers[0].kill()
        wait_until(lambda: all(version_in(reader) == 2 for reader in readers[1:]), "the others")
        assert counted(dev, "copied_bytes", "shared") < 2.5 * once
    finally:
        for reader in readers:
            reader.kill()
            reader.communicate()


def test_handles_go_on_when_lockstep_dev_is_started_again(tmp_path):
    def serve(dev, number):
        table = pyarrow.table({"id": ["key"], "v": [str(number)]})
        version = lockstep.build(table, key="id", value="v", output=tmp_path / str(number))
        dev.apply("recs", json.dumps(version.store_version("recs", number)))
        fresh = lockstep.Client(dev.address).store("recs")
        wait_until(lambda: serves(dev.port, "recs") and fresh.origin.version == number, "the swap")

    for name in ("first", "second"):
        (tmp_path / name).mkdir()
    with dev_cluster(tmp_path / "first") as dev:
        for number in (1, 2, 3):
            serve(dev, number)
        remote = lockstep.Client(dev.address).store("recs")
        local = lockstep.Client(dev.address).store("recs").embed(tmp_path / "copy")
        local.wait_until_local(60)
        assert (remote["key"], local["key"]) == (b"3", b"3")
    with dev_cluster(tmp_path / "second", port=dev.port) as dev:
        serve(dev, 4)
        wait_until(lambda: local["key"] == b"4" and local.status().is_local, "the copy", 30)
        assert remote["key"] == b"4" and local.origin.epoch == remote.origin.epoch == 1


def test_a_removed_store_is_unknown_to_its_copy(tmp_path):
    def is_unknown(store):
        try:
            store.get("key")
        except lockstep.UnknownStoreError:
            return True
        return False

    version = lockstep.build(pyarrow.table({"id": ["key"], "v": ["1"]}), key="id", output=tmp_path / "1")
    (tmp_path / "dev").mkdir()
    with dev_cluster(tmp_path / "dev") as dev:
        manifest = version.store_version("recs", 1)
        manifest["spec"]["deletionPolicy"] = "Delete"
        dev.apply("recs", json.dumps(manifest))
        wait_until(lambda: serves(dev.port, "recs"), "the swap")
        remote = lockstep.Client(dev.address).store("recs")
        local = remote.embed(tmp_path / "copy")
        local.wait_until_local(60)
        (tmp_path / "dev" / "recs.yaml").unlink()
        wait_until(lambda: is_unknown(remote), "the removal")
        wait_until(lambda: is_unknown(local), "the copy to stop", 30)
        wait_until(lambda: not any((tmp_path / "copy" / "files").iterdir()), "the files to go")
