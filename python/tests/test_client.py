import asyncio
import json
import subprocess
import sys

import lockstep
import pyarrow
import pytest
from harness import dev_cluster, in_fork, serves, wait_until

KEYS = 500


def record(version, number):
    return {"v": version, "list": [number, 1, 2]}


class Dev:
    def __init__(self, folder, cluster):
        self.cluster, self.port, self.address = cluster, cluster.port, cluster.address
        self.versions = {}
        for version in (1, 2):
            rows = [{"id": number, **record(version, number)} for number in range(KEYS)]
            table = pyarrow.Table.from_pylist(rows)
            self.versions[version] = lockstep.build(table, key="id", output=folder / str(version))

    def serving(self):
        try:
            return lockstep.Client(self.address).get("recs", 0).origin.version
        except lockstep.ReadError:
            return None

    def serve(self, version):
        self.cluster.apply("recs", json.dumps(self.versions[version].store_version("recs", version)))
        wait_until(lambda: self.serving() == version, "the swap")


@pytest.fixture(scope="module")
def dev(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dev")
    with dev_cluster(folder) as cluster:
        dev = Dev(folder, cluster)
        dev.serve(1)
        yield dev


def test_reads_take_text_bytes_and_numbers_and_name_their_version(dev):
    client = lockstep.Client(dev.address)
    batch = client.batch_get("recs", [7, "absent", "8", b"9"])
    assert [value and json.loads(value) for value in batch.values] == [
        record(1, 7),
        None,
        record(1, 8),
        record(1, 9),
    ]
    assert (batch.origin.version, batch.origin.digest) == (1, dev.versions[1].digest)
    assert client.stores() == ["recs"]
    assert client.store("recs").describe().records == KEYS
    assert client.store("recs", fields=["list"], items=slice(0, 2)).get(7).value == b'{"list":[7,1]}'
    assert client.store("recs", byte_range=slice(1)).get(7).value == b"{"
    scanned = {int(key): json.loads(value) for key, value in client.store("recs").scan()}
    assert scanned == {number: record(1, number) for number in range(KEYS)}


def test_a_snapshot_outlasts_a_swap(dev):
    store = lockstep.Client(dev.address).store("recs")
    snapshot = store.snapshot()
    dev.serve(2)
    assert [json.loads(handle.get(1).value)["v"] for handle in (store, snapshot)] == [2, 1]
    dev.serve(1)


def test_asyncio_reads_run_together_and_can_be_cancelled(dev):
    async def main():
        client = lockstep.AsyncClient(dev.address)
        answers = await asyncio.gather(*(client.get("recs", number) for number in range(KEYS)))
        assert [json.loads(answer.value) for answer in answers] == [
            record(1, number) for number in range(KEYS)
        ]
        snapshot = await client.store("recs").snapshot()
        assert len([key async for key, _ in snapshot.scan()]) == (await snapshot.describe()).records
        with pytest.raises(lockstep.UnknownStoreError):
            await client.get("nothing", 1)
        with pytest.raises(asyncio.TimeoutError):
            await asyncio.wait_for(client.store("recs", min_epoch=999).get(1), 0.1)

    asyncio.run(main())


def test_mistakes_raise_errors_that_name_them(dev):
    client = lockstep.Client(dev.address)
    with pytest.raises(lockstep.UnknownVersionError, match="does not keep version 9"):
        client.store("recs", version=9).get(1)
    with pytest.raises(lockstep.UnavailableError, match="Connection refused"):
        lockstep.Client(f"127.0.0.1:{dev.port + 5}", timeout=1).get("recs", 1)
    with pytest.raises(lockstep.InvalidError, match="HOST:PORT"):
        lockstep.Client("no address")
    with pytest.raises(TypeError, match="not float"):
        client.get("recs", 1.0)
    with pytest.raises(TypeError, match="list of keys"):
        client.batch_get("recs", "123")
    with pytest.raises(ValueError, match="from the start"):
        client.store("recs", items=slice(-1, None))
    with pytest.raises(TypeError, match="is a slice"):
        client.store("recs", items=5)


def test_a_client_and_its_handles_go_on_in_a_forked_process(dev):
    client = lockstep.Client(dev.address)
    snapshot, scan = client.store("recs", fields=["v"]).snapshot(), client.store("recs").scan()
    next(scan)
    dev.serve(2)

    def child():
        assert (client.get("recs", 1).origin.version, snapshot.get(1).value) == (2, b'{"v":1}')
        assert asyncio.run(lockstep.AsyncClient(dev.address).get("recs", 1)).value
        with pytest.raises(RuntimeError, match="scan does not survive a fork"):
            list(scan)

    assert in_fork(child) and client.get("recs", 1).value
    dev.serve(1)


def test_a_batch_of_more_than_one_answer_holds_is_split(dev, tmp_path):
    large = pyarrow.table({"id": [1], "value": [bytes(1 << 20)]})
    version = lockstep.build(large, key="id", value="value", output=tmp_path)
    dev.cluster.apply("large", json.dumps(version.store_version("large", 1)))
    wait_until(lambda: serves(dev.port, "large"), "the swap")
    values = lockstep.Client(dev.address, timeout=60).batch_get("large", [1] * 100 + [2]).values
    assert values == [bytes(1 << 20)] * 100 + [None]


def test_asyncio_programs_exit_cleanly_with_reads_in_flight(dev):
    program = f"""
import asyncio, lockstep
async def main():
    client = lockstep.AsyncClient("{dev.address}")
    await asyncio.wait([asyncio.create_task(client.get("recs", key)) for key in range(200)], return_when="FIRST_COMPLETED")
    await client.get("recs", 1)
asyncio.run(main())
"""
    for _ in range(60):
        done = subprocess.run([sys.executable, "-c", program], capture_output=True, check=False)
        assert (done.returncode, done.stderr) == (0, b"")


def test_the_package_imports_nothing_that_would_have_to_be_installed():
    code = "import sys; before = set(sys.modules); import lockstep; print(*set(sys.modules) - before)"
    imported = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout
    assert {name.partition(".")[0] for name in imported.split()} - sys.stdlib_module_names == {"lockstep"}
