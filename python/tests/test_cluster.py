"""`Cluster`, `DevCluster` and the command that the wheel carries.

With KUBERNETES, JSON of a namespace and an address, the manual's example runs on that cluster.
"""

import json
import os
import pickle
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta, timezone
from pathlib import Path

import lockstep
import manual
import pyarrow as pa
import pytest
from harness import in_fork, is_listening, wait_until

COMMAND = Path(sys.executable).with_name("lockstep")


@pytest.fixture(autouse=True)
def no_other_binary(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path / "nothing"))
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def cluster():
    with lockstep.DevCluster(nodes=2) as cluster:
        yield cluster


def built(folder, value):
    return lockstep.build(pa.table({"k": ["a"], "v": [value]}), key="k", value="v", output=folder)


def port_of(cluster):
    return int(cluster.address.split(":")[1])


def test_the_manuals_example_builds_pushes_is_refused_and_rolls_back(capsys):
    code = manual.blocks("python.md", "python")[0]
    if given := json.loads(os.environ.get("KUBERNETES", "{}")):
        target = f"contextlib.nullcontext(lockstep.Cluster(namespace={given['namespace']!r}))"
        code = "import contextlib\n" + code.replace("lockstep.DevCluster()", target)
        code = code.replace("cluster.address", repr(given["address"]))
        code = code.replace('"versions/', '"s3://datasets/')
    manual.run(code, {})
    lines = capsys.readouterr().out.splitlines()
    assert lines == ["b'Astana'", "CheckFailed", "b'Nur-Sultan'"]


def test_the_manual_has_every_public_name():
    page = (Path(__file__).parents[2] / "docs" / "python.md").read_text()
    assert [
        name for name in lockstep.__all__ if f"`{name}" not in page and f"lockstep.{name}" not in page
    ] == []


def test_status_and_history_tell_what_the_nodes_serve(cluster):
    first, second = built("told/1", "one"), built("told/2", "two")
    assert cluster.push("told", first, retain=2).version == 1
    assert cluster.push("told", "told/2").digest == second.digest
    assert json.loads((cluster.folder / "told.json").read_text())["spec"]["retain"] == 2
    assert cluster.rollback("told", dry_run=True) == 1
    assert cluster.status("told").serving.version == 2
    assert cluster.rollback("told") == 1
    origin = lockstep.Client(cluster.address).store("told").origin
    assert cluster.status("told").serving == lockstep.Serving(1, first.digest, origin.epoch, 1)
    [version] = cluster.status("told").versions
    assert (version.version, version.stalled, version.reason) == (2, True, "RolledBack")
    history = cluster.history("told")
    assert [(it.version, it.change, it.barred) for it in history[:2]] == [
        (1, "Rollback", False),
        (2, "Push", True),
    ]
    assert abs(history[0].time - datetime.now(timezone.utc)) < timedelta(minutes=10)
    assert cluster.rollback("told", to=2) == 2
    with pytest.raises(lockstep.ClusterError, match="no store tolt"):
        cluster.history("tolt")


def test_tables_are_tried_on_a_channel_promoted_and_shown(cluster):
    client, items = lockstep.Client(cluster.address), built("model/items/1", "item")
    first = {"user_ids": built("model/users/1", "one"), "items": Path("model/items/1")}
    cluster.push(
        "model", first, version=1, tables={"items": {"every_node": True, "checks": {"min_records": 1}}}
    )
    serving = cluster.status("model").serving
    assert serving.tables == {"user_ids": first["user_ids"].url, "items": items.url}

    second = {**serving.tables, "user_ids": built("model/users/2", "two")}
    tried = cluster.push("model", second, channel="candidate")
    assert (tried.name, tried.phase, tried.channel) == ("model-candidate", "OnChannel", "candidate")
    assert client.store("model/user_ids", channel="candidate")["a"] == b"two"
    assert client.store("model/user_ids")["a"] == b"one"
    status = cluster.status("model")
    assert (status.serving.version, status.channels["candidate"].tables) == (1, tried.tables)
    # A check holds for its push alone.
    for name, checks in {"model": {"minRecords": 1}, "model-candidate": {}}.items():
        table = json.loads((cluster.folder / f"{name}.json").read_text())["spec"]["tables"]["items"]
        assert (table["everyNode"], table["checks"]) == (True, checks)

    assert cluster.push("model", second).version == tried.version
    assert client.store("model/user_ids")["a"] == b"two"
    assert cluster.status("model").channels == {}
    history = cluster.history("model")
    assert [(it.change, it.channel) for it in history] == [
        ("Closed", "candidate"),
        ("Push", None),
        ("Push", "candidate"),
        ("Push", None),
    ]
    assert (history[-1].url, history[-1].tables) == (None, serving.tables)


def test_a_channel_is_closed_and_a_push_for_it_needs_a_store_that_serves(cluster):
    first, second = built("closed/1", "one"), built("closed/2", "two")
    with pytest.raises(lockstep.PushError, match="serves nothing .* without channel= first"):
        cluster.push("closed", second, channel="b")
    cluster.push("closed", first)
    cluster.push("closed", second, channel="b")
    store = lockstep.Client(cluster.address).store("closed", channel="b")
    assert store["a"] == b"two"
    cluster.close_channel("closed", "b")
    assert store["a"] == b"one"
    with pytest.raises(lockstep.ClusterError, match="no channel b; it has none"):
        cluster.close_channel("closed", "b")


@pytest.mark.parametrize(
    ("names", "fields", "error", "words"),
    [
        ([], {}, lockstep.PushError, "1 to 64 tables, not 0"),
        ([""], {}, ValueError, "no name for a table"),
        (["a"], {"channel": "Blue"}, lockstep.PushError, "lower-case"),
        (["a"], {"tables": {"b": {"replicas": 1}}}, lockstep.PushError, 'table "b", which is not pushed'),
        (["a"], {"tables": {"a": {"retain": 1}}}, lockstep.PushError, "no field spec.tables.a.retain"),
        (["a"], {"tables": {"a": {"source": {"url": "x"}}}}, lockstep.PushError, "source is no setting"),
        (["a"], {"tables": {"a": "folder"}}, ValueError, "as the second argument"),
    ],
)
def test_a_slip_in_a_table_applies_nothing(cluster, names, fields, error, words):
    with pytest.raises(error, match=words):
        cluster.push("slip", dict.fromkeys(names, built("slip", "one")), **fields)
    assert not list(cluster.folder.glob("slip*"))


def test_a_held_push_ends_when_it_is_staged_and_the_next_lets_it_serve(cluster):
    store = lockstep.Client(cluster.address).store("held")
    cluster.push("held", built("held/1", "one"))
    second, tomorrow = built("held/2", "two"), datetime.now(timezone.utc) + timedelta(days=1)
    for fields in ({"hold": True}, {"activate_after": tomorrow}):
        assert cluster.push("held", second, **fields).phase == "Staged"
        assert store["a"] == b"one"
    assert cluster.push("held", second).phase == "Serving"
    assert store["a"] == b"two"


@pytest.mark.parametrize(
    ("fields", "error", "words"),
    [
        ({"hodl": True}, lockstep.PushError, "no field spec.hodl"),
        ({"retain": "two"}, lockstep.PushError, "retain"),
        ({"source": {"url": "x"}}, lockstep.PushError, "source is no setting"),
        ({"checks": {"minRecord": 1}}, ValueError, "did you mean minRecords"),
        ({"version": -1}, ValueError, "whole number"),
    ],
)
def test_a_slip_in_a_field_applies_nothing(cluster, fields, error, words):
    with pytest.raises(error, match=words):
        cluster.push("slip", built("slip", "one"), **fields)
    assert not (cluster.folder / "slip.json").exists()


def test_threads_forks_and_pickled_copies_push_and_leave_the_cluster_running(cluster):
    version = built("many", "one")
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda store: cluster.push(store, version), ["many-a", "many-b", "many-c"]))
    assert in_fork(lambda: (cluster.push("many-d", version), cluster.close()))
    with pickle.loads(pickle.dumps(cluster)) as copy:
        copy.push("many-e", version)
    client = lockstep.Client(cluster.address)
    assert [client.store(f"many-{it}")["a"] for it in "abcde"] == [b"one"] * 5


def test_the_wheels_command_pushes_reads_and_has_the_exit_codes(cluster):
    def run(*arguments):
        return subprocess.run([COMMAND, *arguments], capture_output=True, text=True, check=False)

    Path("in.csv").write_text("k,v\na,one\n")
    push = ["push", "in.csv", "-k", "k", "--value", "v", "-o", "command/1", "--dev-folder", cluster.folder]
    assert "serves version 1" in run(*push).stdout
    assert run("get", "command", "a", "--endpoint", cluster.address).stdout == "one\n"
    assert run("get", "command", "b", "--endpoint", cluster.address).returncode == 1
    Path("in.csv").write_text("k,v\na,two\n")
    assert run(*push).returncode == run("pusj").returncode == 2


def test_clusters_take_free_ports_and_end_with_their_block():
    with lockstep.DevCluster(nodes=1) as one, lockstep.DevCluster(nodes=1) as other:
        assert one.address != other.address and is_listening(port_of(one))
    assert not is_listening(port_of(one)) and not one.folder.exists()
    with pytest.raises(lockstep.ClusterError, match="did not start: .*nodes"):
        lockstep.DevCluster(nodes=0)


def test_a_cluster_ends_with_a_process_that_is_killed(tmp_path):
    code = "import lockstep, os; it = lockstep.DevCluster(nodes=1); print(it.address, flush=True); os.kill(os.getpid(), 9)"
    variables = {**os.environ, "TMPDIR": str(tmp_path)}
    ended = subprocess.run([sys.executable, "-c", code], stdout=subprocess.PIPE, env=variables, check=False)
    assert ended.returncode == -signal.SIGKILL
    wait_until(lambda: not is_listening(int(ended.stdout.split(b":")[1])), "the node to end")
