"""A run keeps the rows that serve, whatever has become of the source, the registry or the view."""

import json
import shutil
from pathlib import Path

import lockstep.feast
import pyarrow as pa
import pytest
from feast import Entity, ValueType
from feast.infra.compute_engines.local.nodes import LocalSourceReadNode
from feast.types import Bytes, Float64, Int64, Map, String
from feast_twins import ago
from harness import wait_until
from lockstep.feast._layout import store_name


@pytest.fixture
def pair(twins, feast_dev):
    """Users 0 to 5 serve, each with its own number."""
    pair = twins()
    pair.write(range(6), [5] * 6, n=range(6))
    pair.apply({"n": Int64})
    pair.materialize(6, 4)
    pair.store = store_name(pair.project, "view")
    pair.manifest = feast_dev.folder / f"{pair.store}.json"
    return pair


def test_entities_that_have_left_the_source_stay(pair):
    pair.write(range(4), [3] * 4, n=range(10, 14))
    assert pair.increment(2)["n"][:7] == [10, 11, 12, 13, 4, 5, None]


def test_a_row_that_was_updated_after_the_runs_end_keeps_its_value(pair):
    pair.write(range(6), [1, 1, 3, 5, 5, 5], n=[10, 11, 12, 3, 4, 5])
    assert pair.increment(2)["n"][:6] == [0, 1, 12, 3, 4, 5]
    assert pair.increment(0)["n"][:6] == [10, 11, 12, 3, 4, 5]


def test_a_new_registry_loses_no_entity(pair):
    for store in pair.both:
        Path(store.config.registry.path).unlink()
    pair.reopen()
    pair.write([*range(6), *range(4)], [5] * 6 + [3] * 4, n=[*range(6), *range(10, 14)])
    pair.apply({"n": Int64})
    assert pair.materialize(4, 2)["n"][:6] == [10, 11, 12, 13, 4, 5]


def test_a_run_reads_only_its_own_window(pair, monkeypatch):
    execute, windows = LocalSourceReadNode.execute, []

    def noting(node, context):
        windows.append((node.start_time, node.end_time))
        return execute(node, context)

    monkeypatch.setattr(LocalSourceReadNode, "execute", noting)
    pair.write([0], [1], n=[10])
    pair.ours.materialize(ago(2), ago(0))
    assert windows == [(ago(2), ago(0))]


def test_a_version_of_many_batches_is_kept_whole(twins):
    pair, count = twins(), 3000
    pair.write(range(count), [5] * count, text=[f"{user:04}" * 1000 for user in range(count)])
    pair.apply({"text": String})
    pair.materialize(6, 4)
    pair.write(range(0, count, 7), [3] * 429, text=["new"] * 429)
    pair.increment(0)
    assert pair.same_answers(range(count))["text"].count("new") == 429


def test_a_version_that_was_rolled_back_is_not_built_upon(pair, feast_dev):
    first, client = pair.manifest.read_text(), lockstep.Client(feast_dev.address)
    pair.write([0], [3], n=[10])
    pair.ours.materialize(ago(4), ago(2))
    pair.manifest.write_text(first)
    wait_until(lambda: client.store(pair.store).origin.version == json.loads(first)["spec"]["version"], "it")
    pair.write([1], [1], n=[11])
    assert pair.materialize(2, 0)["n"][:3] == [0, 11, 2]


def test_a_run_that_a_rollback_overtakes_is_refused_and_the_next_leaves_the_barred_rows_out(
    pair, feast_dev, monkeypatch
):
    pair.write([0], [3], n=[10])
    pair.ours.materialize(ago(4), ago(2))
    build = lockstep.build

    def rolling_back(*arguments, **settings):
        lockstep.Cluster(dev_folder=feast_dev.folder).rollback(pair.store)
        return build(*arguments, **settings)

    pair.write([1], [1], n=[11])
    with monkeypatch.context() as patched, pytest.raises(lockstep.feast.PushError, match="a rollback"):
        patched.setattr(lockstep, "build", rolling_back)
        pair.ours.materialize(ago(2), ago(0))
    assert pair.materialize(2, 0)["n"][:3] == [0, 11, 2]


def flip_a_bit(folder):
    data = max(folder.rglob("*.data"), key=lambda path: path.stat().st_size)
    content = data.read_bytes()
    # Nodes may have linked the file.
    data.unlink()
    data.write_bytes(content[:-6] + bytes([content[-6] ^ 1]) + content[-5:])


def build_another(folder):
    shutil.rmtree(folder)
    lockstep.build(pa.table({"id": [1], "n": [1]}), key="id", output=folder, typed=True)


@pytest.mark.parametrize("ruin", [shutil.rmtree, flip_a_bit, build_another])
def test_a_serving_version_that_cannot_be_read_refuses_all_but_a_run_afresh(
    pair, feast_dev, monkeypatch, ruin
):
    [folder] = (feast_dev.folder / "versions" / pair.store).iterdir()
    ruin(folder)
    pair.write(range(5), [3] * 5, n=range(10, 15))
    with pytest.raises(lockstep.BuildError, match="^cannot read the version that serves.*LOCKSTEP_AFRESH=1"):
        pair.ours.materialize(ago(4), ago(0))
    assert pair.same_answers()["n"][:6] == [0, 1, 2, 3, 4, 5]
    monkeypatch.setenv("LOCKSTEP_AFRESH", "1")
    pair.ours.materialize(ago(4), ago(0))
    assert pair.answers(pair.ours)[0]["n"][:6] == [10, 11, 12, 13, 14, None]


def test_a_run_afresh_is_checked_and_the_refusal_names_the_engines_setting(pair, monkeypatch):
    monkeypatch.setenv("LOCKSTEP_AFRESH", "1")
    pair.write([0], [3], n=[10])
    advice = "set batch_engine.checks.maxLostKeysPercent to 100 in feature_store.yaml"
    with pytest.raises(lockstep.feast.PushError, match=advice):
        pair.ours.materialize(ago(4), ago(0))
    pair.allow(maxLostKeysPercent=100)
    pair.ours.materialize(ago(4), ago(0))
    assert pair.answers(pair.ours)[0]["n"][:2] == [10, None]


def test_a_view_that_was_removed_starts_with_no_rows(pair):
    for store in pair.both:
        store.apply([], objects_to_delete=[store.get_feature_view("view")], partial=False)
    pair.write([0], [3], n=[10])
    pair.apply({"n": Int64})
    assert pair.materialize(4, 0)["n"][:2] == [10, None]


def test_an_added_feature_is_absent_until_its_entity_is_written_and_a_removed_one_goes(pair):
    pair.write([0, 1, 2], [3, 3, 1], n=[10, 11, 12], more=[{"a": "b"}, None, {"a": "c"}])
    pair.apply({"n": Int64, "more": Map})
    assert pair.increment(2)["more"][:3] == [{"a": "b"}, None, None]
    pair.apply({"more": Map})
    with pytest.raises(lockstep.feast.PushError, match="batch_engine.checks.allowSchemaChange"):
        pair.ours.materialize(ago(2), ago(0))
    pair.allow(allowSchemaChange=True)
    assert pair.increment(0)["more"][:4] == [{"a": "b"}, None, {"a": "c"}, None]
    pair.write(range(6), [0.5] * 6, more=[{"a": "d"}] * 6)
    assert pair.materialize(1, 0)["more"][:6] == [{"a": "d"}] * 6


@pytest.mark.parametrize(
    ("before", "after"), [((Int64, 1), (Float64, 0.5)), ((Bytes, b"\xff"), (Map, {"a": "b"}))]
)
def test_a_retyped_feature_refuses_a_run_that_leaves_values_of_the_old_type(twins, before, after):
    pair = twins()
    pair.allow(allowSchemaChange=True)
    pair.write([0, 1], [5, 5], n=[before[1]] * 2)
    pair.apply({"n": before[0]})
    pair.materialize(6, 4)
    pair.write([0, 1], [5, 3], n=[after[1]] * 2)
    pair.apply({"n": after[0]})
    with pytest.raises(lockstep.BuildError, match="^the type of view:n has changed"):
        pair.ours.materialize(ago(4), ago(0))
    assert pair.materialize(6, 0)["n"][:2] == [after[1]] * 2


def test_rows_are_not_kept_under_another_join_key(pair):
    pair.allow(allowSchemaChange=True)
    pair.user = Entity(name="shop", value_type=ValueType.INT64)
    pair.write([0], [3], shop=[0], n=[10])
    pair.apply({"n": Int64})
    with pytest.raises(lockstep.BuildError, match="^a join key .* has changed"):
        pair.ours.materialize(ago(4), ago(0))


def test_a_run_merges_and_so_has_patches_unless_the_columns_have_changed(pair):
    def base():
        url = json.loads(pair.manifest.read_text())["spec"]["source"]["url"]
        return json.loads(Path(url.removeprefix("file://"), "manifest.json").read_text()).get("base")

    first = json.loads(pair.manifest.read_text())["spec"]["source"]["digest"]
    pair.write([0], [3], n=[10], m=[1])
    assert pair.increment(2)["n"][:6] == [10, 1, 2, 3, 4, 5]
    assert base() == first
    pair.write([1], [1], n=[11], m=[1])
    pair.apply({"n": Int64, "m": Int64})
    assert pair.increment(0)["n"][:6] == [10, 11, 2, 3, 4, 5]
    assert base() is None
