"""Two Feast repositories with the same definitions and data: one on SQLite, one on Lockstep.

With FEAST_CLUSTER, JSON of an address and the engine's settings, Lockstep is that cluster.
"""

import asyncio
import contextlib
import json
import os
import shutil
import subprocess
import sys
from datetime import datetime, timedelta, timezone
from pathlib import Path
from types import SimpleNamespace

import lockstep.feast
import manual
import pandas
import pyarrow as pa
import pyarrow.parquet
import pytest
import yaml
from feast import FeatureStore
from harness import dev_cluster, wait_until

NOW = datetime.now(timezone.utc).replace(microsecond=0)
DEFINITIONS = """
from datetime import timedelta
from feast import Entity, FeatureView, Field, FileSource, ValueType
from feast.types import *

shop = Entity(name="shop", value_type=ValueType.STRING)
user = Entity(name="user", join_keys=["a_user"], value_type=ValueType.INT64)
source = FileSource(name="visits_source", path="data/visits.parquet", timestamp_field="at", field_mapping={"n": "count"})
types = {"count": Int32, "spent": Float32, "note": String, "blob": Bytes, "is_new": Bool, "last": UnixTimestamp,
         "items": Array(Int64), "taste": Array(Float32), "words": Array(String), "extra": Map}
schema = [Field(name=name, dtype=dtype) for name, dtype in types.items()]
visits = FeatureView(name="visits", entities=[shop, user], ttl=timedelta(days=30), source=source, schema=schema)
latest = FeatureView(name="Latest_visit", entities=[], source=source, schema=schema[:1])
"""
VISITS = [
    f"visits:{name}"
    for name in ["count", "spent", "note", "blob", "is_new", "last", "items", "taste", "words", "extra"]
]
SHOPS = ["a", "a:1", "a\\", "é", ""]
VISITORS = [{"shop": shop, "a_user": user} for shop in [*SHOPS, "absent"] for user in (-1, 1, 2**40, 1, 9)]


def visit(number, shop, user, age):
    features = {
        "n": number,
        "spent": number / 7,
        "note": f"é{number}",
        "blob": bytes([255, number]),
        "is_new": number % 2 == 0,
        "last": NOW - timedelta(days=number),
        "items": list(range(number % 3)),
        "taste": [number / 3, 0.5],
        "words": ["a", str(number)],
        "extra": {"k": number},
    }
    nulled = {
        name: None if (number + at) % 5 == 0 else value for at, (name, value) in enumerate(features.items())
    }
    return {"shop": shop, "a_user": user, "at": NOW - age - timedelta(seconds=number), **nulled}


def first_visits():
    pairs = [(shop, user) for shop in SHOPS for user in (-1, 1, 2**40)] * 2
    return [visit(number, *pair, timedelta(days=3)) for number, pair in enumerate(pairs, 1)]


def feast(repo, *arguments):
    command = [Path(sys.executable).with_name("feast"), *arguments]
    subprocess.run(command, cwd=repo, check=True)


def configure(repo, **engine):
    settings = yaml.safe_load((repo / "feature_store.yaml").read_text())
    settings["batch_engine"].update(engine)
    (repo / "feature_store.yaml").write_text(yaml.safe_dump(settings))


@pytest.fixture(scope="module")
def repos(tmp_path_factory):
    root = tmp_path_factory.mktemp("feast")
    feast(root, "init", "demo")
    sqlite, ours = root / "demo" / "feature_repo", root / "ours"
    (sqlite / "visits.py").write_text(DEFINITIONS)
    pa.parquet.write_table(pa.Table.from_pylist(first_visits()), sqlite / "data" / "visits.parquet")
    shutil.copytree(sqlite, ours)
    settings = yaml.safe_load((ours / "feature_store.yaml").read_text())
    settings.update(yaml.safe_load(manual.blocks("feast.md", "yaml")[0]))
    with contextlib.ExitStack() as stack:
        if cluster := json.loads(os.environ.get("FEAST_CLUSTER", "{}")):
            address, engine = cluster["address"], cluster["engine"]
        else:
            (root / "stores").mkdir()
            address = stack.enter_context(dev_cluster(root / "stores")).address
            engine = {"output": "versions", "dev_folder": "../stores"}
        settings["online_store"]["address"] = address
        settings["batch_engine"].update(engine)
        (ours / "feature_store.yaml").write_text(yaml.safe_dump(settings))
        for repo in (sqlite, ours):
            feast(repo, "apply")
        yield SimpleNamespace(sqlite=sqlite, ours=ours, both=(sqlite, ours), address=address)


def expect_same(repos, features, entities):
    expected, found = (FeatureStore(repo).get_online_features(features, entities) for repo in repos.both)
    assert found.to_dict(include_event_timestamps=True) == expected.to_dict(include_event_timestamps=True)
    assert [it.statuses for it in found.proto.results] == [it.statuses for it in expected.proto.results]
    return found.to_dict()


def test_nothing_is_found_before_the_first_materialization(repos):
    assert set(expect_same(repos, VISITS, VISITORS)["count"]) == {None}
    assert set(expect_same(repos, ["visits:note", "Latest_visit:count"], VISITORS)["count"]) == {None}


def test_materialize_returns_when_the_answers_are_those_of_sqlite(repos):
    for repo in repos.both:
        feast(
            repo, "materialize", (NOW - timedelta(days=20)).isoformat(), (NOW - timedelta(days=1)).isoformat()
        )
    found = expect_same(repos, [*VISITS], VISITORS)
    assert len(set(found["count"])) > 10 and [0, 1] in found["items"]
    assert expect_same(repos, ["Latest_visit:count"], [{"a_user": 1}])["count"] != [None]

    drivers = [{"driver_id": driver, "val_to_add": 1, "val_to_add_2": 2} for driver in (1001, 7, 1005)]
    features = ["driver_hourly_stats:conv_rate", "driver_hourly_stats:avg_daily_trips"]
    assert expect_same(repos, features, drivers)["conv_rate"].count(None) == 1
    store = FeatureStore(repos.ours)
    service = store.get_feature_service("driver_activity_v2")
    expected = FeatureStore(repos.sqlite).get_online_features(service, drivers[:1]).to_dict()
    assert asyncio.run(store.get_online_features_async(service, drivers[:1])).to_dict() == expected


def test_views_of_different_entities_are_read_in_one_call(repos, monkeypatch):
    calls, read = [], lockstep.Client.read_many_rows
    monkeypatch.setattr(
        lockstep.Client, "read_many_rows", lambda own, it: calls.append(len(it)) or read(own, it)
    )
    features = ["visits:spent", "Latest_visit:count", "driver_hourly_stats:conv_rate", "visits:note"]
    entities = [{**visitor, "driver_id": 1000 + at % 7} for at, visitor in enumerate(VISITORS)]
    found = expect_same(repos, features, entities)
    assert all(len(set(found[name])) > 3 for name in ["spent", "conv_rate", "note"])
    assert (
        asyncio.run(FeatureStore(repos.ours).get_online_features_async(features, entities)).to_dict() == found
    )
    assert calls == [3, 3]


def test_an_incremental_run_keeps_the_entities_that_did_not_change(repos):
    rows = pa.Table.from_pylist([*first_visits(), visit(101, "a", 1, timedelta(hours=1))])
    for repo in repos.both:
        pa.parquet.write_table(rows, repo / "data" / "visits.parquet")
        FeatureStore(repo).materialize_incremental(NOW, ["visits"])
    found = expect_same(repos, VISITS, VISITORS)["count"]
    assert 101 in found and len(set(found)) > 10


def add_visit(repos, number, user):
    """The source holds nothing else. Gives the window to materialize."""
    row = visit(number, "a", user, timedelta(minutes=1))
    for repo in repos.both:
        path = repo / "data" / "visits.parquet"
        pa.parquet.write_table(pa.Table.from_pylist([row], pa.parquet.read_schema(path)), path)
    return row["at"], NOW, ["visits"]


def test_a_refused_version_fails_the_run_with_its_cause_and_is_not_built_upon(repos):
    configure(repos.ours, checks={"minRecords": 1000})
    with pytest.raises(
        lockstep.feast.PushError, match="CheckFailed: .*batch_engine.checks.minRecords is 1000"
    ):
        FeatureStore(repos.ours).materialize(*add_visit(repos, 111, 9))
    assert 101 in expect_same(repos, VISITS, VISITORS)["count"]
    configure(repos.ours, checks=None)
    window = add_visit(repos, 106, -1)
    for repo in repos.both:
        FeatureStore(repo).materialize(*window)
    assert {101, 106, 111} & set(expect_same(repos, VISITS, VISITORS)["count"]) == {101, 106}


def test_of_two_runs_at_once_the_later_is_refused_and_the_rows_of_the_other_stay(repos, monkeypatch):
    build = lockstep.build

    def build_while_another_runs(*arguments, **settings):
        monkeypatch.undo()
        version, window = build(*arguments, **settings), add_visit(repos, 96, 9)
        for repo in repos.both:
            FeatureStore(repo).materialize(*window)
        return version

    monkeypatch.setattr(lockstep, "build", build_while_another_runs)
    with pytest.raises(lockstep.feast.PushError, match="another run"):
        FeatureStore(repos.ours).materialize(*add_visit(repos, 91, 1))
    assert {91, 96, 101} & set(expect_same(repos, VISITS, VISITORS)["count"]) == {96, 101}


def test_row_writes_are_refused_with_the_reason(repos):
    rows = pandas.DataFrame(first_visits()[:1]).rename(columns={"n": "count"})
    with pytest.raises(NotImplementedError, match="read-only.*materialize"):
        FeatureStore(repos.ours).write_to_online_store("visits", rows)


def test_teardown_removes_the_stores(repos):
    client = lockstep.Client(repos.address)
    assert len(client.stores()) >= 3
    feast(repos.ours, "teardown")
    wait_until(lambda: not client.stores(), "the stores to go")
