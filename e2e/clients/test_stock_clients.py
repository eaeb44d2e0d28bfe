import base64
import csv
import json
import os
import signal
import subprocess
from pathlib import Path
from urllib.parse import quote

import pytest
import redis
import redis.cache
from harness import LOCKSTEP, dev_cluster, free_ports, is_listening, running, serves, wait_until

RECORDS = {f"user {number}": f"välue {number}" for number in range(200)} | {"a/b:c?": "odd", "empty": ""}
KEYS = [*RECORDS, "absent"]
VALUES = [RECORDS.get(key) for key in KEYS]
REDIS_KEYS = [f"recs:{key}" for key in KEYS]


def run(*command):
    return subprocess.run(
        list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True, timeout=60
    ).stdout


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    with open(folder / "recs.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("id", "text"), *RECORDS.items()])
    flags = ["--key", "id", "--value", "text", "--output", folder / "recs" / "7"]
    with dev_cluster(folder) as dev:
        dev.apply("recs", run(LOCKSTEP, "build", folder / "recs.csv", *flags))
        wait_until(lambda: serves(dev.port, "recs"), "the swap")
        yield dev.pid, dev.port


@pytest.fixture(scope="module", params=["node 0", "node 1", "node 2", "node 0 while node 2 is frozen"])
def port(cluster, request):
    dev, base = cluster
    if "frozen" not in request.param:
        yield base + 10 * int(request.param[-1])
        return
    frozen = int(run("pgrep", "--parent", dev, "--full", f"port.{base + 20}"))
    os.kill(frozen, signal.SIGSTOP)
    yield base
    os.kill(frozen, signal.SIGCONT)


def test_grpcurl(port):
    def call(method, request):
        arguments = ["-plaintext", "-emit-defaults", "-d", json.dumps(request), f"127.0.0.1:{port}", method]
        return json.loads("[" + run("grpcurl", *arguments).replace("}\n{", "},{") + "]")

    def decode(text):
        return base64.b64decode(text).decode()

    assert "lockstep.v1.ReadService" in run("grpcurl", "-plaintext", f"127.0.0.1:{port}", "list")
    assert call("grpc.health.v1.Health/Check", {}) == [{"status": "SERVING"}]
    keys = [base64.b64encode(key.encode()).decode() for key in KEYS]
    [batch] = call(
        "lockstep.v1.ReadService/BatchGet", {"store": "recs", "keys": keys, "pin": {"minEpoch": 1}}
    )
    assert [
        decode(value) if found else None for value, found in zip(batch["values"], batch["found"], strict=True)
    ] == VALUES
    [one] = call("lockstep.v1.ReadService/Get", {"store": "recs", "key": keys[0]})
    assert (decode(one["value"]), one["origin"]["version"]) == (VALUES[0], "7")
    pages = call("lockstep.v1.ReadService/Scan", {"store": "recs"})
    assert {
        decode(record["key"]): decode(record["value"]) for page in pages for record in page["records"]
    } == RECORDS


def test_curl(port):
    store = f"http://127.0.0.1:{port + 1}/v1/stores/recs"
    urls = [f"{store}/keys/{quote(key, safe='')}" for key in RECORDS]
    found = run("curl", "--silent", "--fail", "--write-out", " %header{lockstep-version}\\n", *urls)
    assert found.splitlines() == [f"{value} 7" for value in RECORDS.values()]
    batch = json.loads(run("curl", "--silent", "--fail", f"{store}/batch", "-d", json.dumps({"keys": KEYS})))
    assert [record["value"] for record in batch["records"]] == VALUES


@pytest.mark.parametrize("protocol", ["-2", "-3"])
def test_redis_cli(port, protocol):
    def command(*words):
        return run("redis-cli", protocol, "--json", "-p", port + 2, *words)

    assert json.loads(command("MGET", *REDIS_KEYS)) == VALUES
    assert json.loads(command("EXISTS", *REDIS_KEYS)) == len(RECORDS)
    assert "READONLY" in command("DEL", "recs:empty")


@pytest.mark.parametrize("protocol", [2, 3])
def test_redis_py(port, protocol):
    client = redis.Redis("127.0.0.1", port + 2, protocol=protocol, decode_responses=True, client_name="test")
    assert client.ping()
    assert client.mget(REDIS_KEYS) == [client.get(key) for key in REDIS_KEYS] == VALUES
    for transaction in (True, False):
        pipeline = client.pipeline(transaction=transaction)
        for key in REDIS_KEYS:
            pipeline.get(key)
        assert pipeline.execute() == VALUES
    assert client.strlen(REDIS_KEYS[0]) == len(VALUES[0].encode())
    with pytest.raises(redis.ReadOnlyError):
        client.set("recs:empty", "x")


def test_ioredis(port):
    found = json.loads(run("node", Path(__file__).with_name("ioredis.js"), port + 2, *REDIS_KEYS))
    assert found["reads"] == [VALUES] * 4
    assert found["write"].startswith("READONLY")


def test_the_command_line(port):
    endpoint = ["--endpoint", f"127.0.0.1:{port}"]
    assert run(LOCKSTEP, "get", "recs", *RECORDS, *endpoint).splitlines() == list(RECORDS.values())
    assert subprocess.run([LOCKSTEP, "get", "recs", "absent", *endpoint], check=False).returncode == 1
    assert subprocess.run([LOCKSTEP, "get", "nothing", "empty", *endpoint], check=False).returncode == 2
    lines = run(LOCKSTEP, "dump", "recs", *endpoint).splitlines()
    assert {record["key"]: record["value"] for record in map(json.loads, lines)} == RECORDS


def test_redis_exporter(port, tmp_path):
    own = free_ports()
    command = [
        "prometheus-redis-exporter",
        f"-redis.addr=127.0.0.1:{port + 2}",
        f"-web.listen-address=127.0.0.1:{own}",
    ]
    with running(command, tmp_path, lambda: is_listening(own)):
        metrics = run("curl", "--silent", "--fail", f"http://127.0.0.1:{own}/metrics")
    for line in [
        "up 1",
        f'db_keys{{db="db0"}} {len(RECORDS)}',
        "connected_clients",
        "memory_used_bytes",
        "keyspace_hits_total",
    ]:
        assert f"\nredis_{line}" in metrics


def push_edition(dev, folder, version):
    (folder / "in.csv").write_text(f"id,edition\nann,{version}\n")
    output = folder / "users" / str(version)
    dev.apply("users", run(LOCKSTEP, "build", folder / "in.csv", "--key", "id", "--output", output))
    wait_until(lambda: serves(dev.port, "users"), "the store")


def test_rueidis_caches_a_hash_until_the_swap(tmp_path):
    with dev_cluster(tmp_path) as dev:
        push_edition(dev, tmp_path, 1)
        command = ["timeout", "60", "rueidis-reader", f"127.0.0.1:{dev.port + 2}", "users:ann", "edition"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as reader:
            assert [reader.stdout.readline() for _ in range(2)] == ["1 read\n", "1 cached\n"]
            push_edition(dev, tmp_path, 2)
            assert reader.stdout.read() == "2 read\n2 cached\n"


def test_redis_py_caches_a_hash_until_the_swap(tmp_path):
    with dev_cluster(tmp_path) as dev:
        push_edition(dev, tmp_path, 1)
        client = redis.Redis("127.0.0.1", dev.port + 2, protocol=3, cache_config=redis.cache.CacheConfig())
        assert client.hget("users:ann", "edition") == b"1"
        before = client.info()
        assert client.hget("users:ann", "edition") == b"1"
        assert client.info()["keyspace_hits"] == before["keyspace_hits"] > 0
        assert before["server_name"] == "lockstep"
        push_edition(dev, tmp_path, 2)
        wait_until(lambda: client.hget("users:ann", "edition") == b"2", "the invalidation", seconds=60)
