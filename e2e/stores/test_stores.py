"""Build, fetch and swap against each kind of store, directly and through a proxy that spoils traffic."""

import json
import random
import subprocess

import pytest
import servers
from harness import LOCKSTEP, dev_cluster, free_ports, wait_until
from proxies import GcsHandler, HttpHandler, TcpHandler, proxy

ROWS = 20_000


def value(key, edition):
    return random.Random(key + ROWS * edition * (key % 20 == 0)).randbytes(500).hex()


@pytest.fixture(scope="module", params=["s3", "gcs", "azure", "hdfs", "http", "volume"])
def server(request, tmp_path_factory):
    folder, port = tmp_path_factory.mktemp(request.param), free_ports()
    with getattr(servers, request.param)(folder, port):
        yield request.param, folder, port


@pytest.mark.parametrize("faulty", [False, True], ids=["sound", "faulty"])
def test_two_versions_are_built_fetched_and_swapped(server, faulty, tmp_path):
    kind, folder, port = server
    if faulty and kind == "volume":
        pytest.skip("no traffic goes to a volume")
    with proxy({"gcs": GcsHandler, "hdfs": TcpHandler}.get(kind, HttpHandler), port, faulty) as between:
        root, environment = servers.address(kind, folder, between.port)
        environment["LOCKSTEP_STORAGE_TIMEOUT_SECONDS"] = "3" if faulty else "30"
        source = f"{root}/{tmp_path.name}"
        # HTTP is for reading, so its versions are built into the folder that it serves.
        output = folder / "root" / tmp_path.name if kind == "http" else source

        def lockstep(*arguments, stdin=None):
            command = [LOCKSTEP, *map(str, arguments)]
            return subprocess.run(
                command, env=environment, input=stdin, capture_output=True, text=True, check=False
            )

        def succeed(*arguments, stdin=None):
            ended = lockstep(*arguments, stdin=stdin)
            assert ended.returncode == 0, ended.stderr
            return ended.stdout

        def build(edition, *flags):
            rows = "id,v\n" + "".join(f"{key},{value(key, edition)}\n" for key in range(ROWS))
            flags = ["--key=id", "--value=v", "--store=recs", "--output", f"{output}/{edition}", *flags]
            resource = succeed("build", "-", *flags, stdin=rows)
            assert f"{ROWS:,} records" in succeed("verify", f"{source}/{edition}")
            return resource.replace(f"file://{output}", source)

        # Files of 10 MB go up in parts, which the GCS emulator does not have.
        resources = [build(1, f"--partitions={4 if kind == 'gcs' else 2}"), build(2, "--base", f"{source}/1")]
        assert succeed("get", "--from", f"{source}/2", 20) == value(20, 2) + "\n"
        assert build(2, "--base", f"{source}/1") == resources[1]
        assert (
            "never overwritten"
            in lockstep("build", "-", "--key=id", "--output", f"{output}/1", stdin="id,v\n1,a\n").stderr
        )

        with dev_cluster(tmp_path, "--nodes=2", variables=environment) as dev:
            keys = range(0, ROWS, 10)
            get = ["get", "recs", *keys, "--endpoint", dev.address]
            for edition, resource in enumerate(resources, 1):
                between.fetched.clear()
                dev.apply("recs", resource)
                expected = [value(key, edition) for key in keys]
                wait_until(lambda wanted=expected: lockstep(*get).stdout.split() == wanted, "the swap")

        if kind not in ("hdfs", "volume") and not faulty:
            whole = json.loads(succeed("inspect", f"{source}/2", "--output=json"))["bytes"]
            assert 0 < sum(size for _, size in between.fetched) <= 0.15 * whole
        if faulty:
            assert set(between.spoiled) == set(between.RequestHandlerClass.FAULTS) - {None}
        if kind not in ("gcs", "http") and not faulty:
            # Any files will do, for a table's data and for its log.
            for part in ("lake/t/day=1", "lake/t/_delta_log", "lake/u/day=1"):
                succeed(
                    "build",
                    "-",
                    "--key=id",
                    "--partitions=1",
                    "--output",
                    f"{output}-{part}",
                    stdin="id\n1\n",
                )
            refusals = [
                lockstep(
                    "build", f"{output}-lake/{table}/day=1", "--key=id", "--output", tmp_path / "none"
                ).stderr
                for table in "tu"
            ]
            assert ["Delta table" in refusal for refusal in refusals] == [True, False], refusals
        if kind != "gcs":
            succeed("prune", output, "--keep=1", "--no-cluster", "--yes")
            assert [lockstep("inspect", f"{source}/{edition}").returncode for edition in (1, 2)] == [2, 0]
