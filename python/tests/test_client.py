import asyncio
import json
import multiprocessing

import lockstep
import pyarrow
import pytest
from harness import dev_cluster, wait_until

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


def test_a_forked_process_is_told_to_make_its_own_client(dev):
    client = lockstep.Client(dev.address)
    client.get("recs", 1)

    def child():
        with pytest.raises(RuntimeError, match="fork"):
            client.get("recs", 1)
        assert lockstep.Client(dev.address).get("recs", 1).value

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join(60)
    assert process.exitcode == 0
