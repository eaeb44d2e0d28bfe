"""Delta tables that delta-rs wrote, against its own reading."""

import base64
import datetime
import decimal
import json
import logging
import random
import shutil
import string
import struct
import subprocess
import time

import deltalake
import lockstep
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from harness import LOCKSTEP, dev_cluster


def rows(ids, v="old"):
    return pa.table({"id": pa.array(ids, pa.int64()), "v": pa.array([v] * len(ids), pa.string())})


def own_reading(table, version=None):
    return pa.table(deltalake.DeltaTable(table, version=version).scan())


def merge(table, changes):
    merger = deltalake.DeltaTable(table).merge(changes, "t.id = s.id", source_alias="s", target_alias="t")
    merger.when_matched_update_all().when_not_matched_insert_all().execute()


def actions(table, version):
    lines = (table / "_delta_log" / f"{version:020}.json").read_text().splitlines()
    return {kind: action for line in lines for kind, action in json.loads(line).items()}


def commit(table, **actions):
    """delta-rs reads deletion vectors and renamed columns, but writes neither."""
    lines = [json.dumps({kind: action}) for kind, action in actions.items()]
    version = len(list(table.glob("_delta_log/*.json")))
    (table / "_delta_log" / f"{version:020}.json").write_text("\n".join(lines))


def delete_by_vector(table, file, *places):
    """Delta's magic number, then a portable 64-bit Roaring bitmap, in Z85. Gives the file's new state."""
    bitmap = struct.pack(
        f"<IQIIIHHI{len(places)}H", 1681511377, 1, 0, 12346, 1, 0, len(places) - 1, 16, *places
    )
    digits, lower, upper = string.digits, string.ascii_lowercase, string.ascii_uppercase
    to_z85 = str.maketrans(
        digits + upper + lower + "!#$%&()*+-;<=>?@^_`{|}~", digits + lower + upper + ".-:+=^!/*?&<>()[]{}@%$#"
    )
    text = base64.b85encode(bitmap, pad=True).decode().translate(to_z85)
    vector = {
        "storageType": "i",
        "pathOrInlineDv": text,
        "sizeInBytes": len(bitmap),
        "cardinality": len(places),
    }
    gone = {name: file[name] for name in ("path", "deletionVector") if name in file}
    commit(table, remove={**gone, "dataChange": True}, add={**file, "deletionVector": vector})
    return {**file, "deletionVector": vector}


@pytest.fixture
def table(tmp_path):
    return tmp_path / "a täble"


@pytest.fixture
def build(tmp_path, table, caplog):
    """Builds the table, and checks that delta-rs's rows give the same digest. Gives what it says of its reading too."""
    outputs = (tmp_path / str(number) for number in range(1000))

    def build(snapshot=None, **options):
        options = {"key": "id", "typed": True, **options}
        caplog.clear()
        with caplog.at_level(logging.INFO, "lockstep"):
            built = lockstep.build(table, snapshot=snapshot, output=next(outputs), **options)
        assert (
            built.digest
            == lockstep.build(own_reading(table, snapshot), output=next(outputs), **options).digest
        )
        return built, " ".join(caplog.messages)

    return build


def test_a_named_snapshot_and_the_latest_have_their_own_rows_and_say_which_they_are(
    table, build, tmp_path, command
):
    deltalake.write_deltalake(table, rows([1, 2, 3]))
    deltalake.write_deltalake(table, rows([4], "new"), mode="overwrite")
    (first, _), (latest, _) = build(snapshot=0), build()
    assert (first.records, first.snapshot, latest.records, latest.snapshot) == (3, "0", 1, "1")
    assert latest.store_version("recs", 1)["spec"]["source"]["snapshot"] == "1"
    printed = command.run(
        "build", table, "--key=id", "--typed", "--snapshot=0", "-o", tmp_path / "out"
    ).decode()
    assert f'    digest: {first.digest}\n    snapshot: "0"\n' in printed


@pytest.mark.filterwarnings("ignore:.*skipped")
def test_partition_values_added_columns_and_a_checkpoint(table, build):
    time = datetime.datetime(9999, 12, 31, 23, 59, 59, 7, datetime.timezone.utc)
    first = pa.table(
        {
            "id": [1, 2, 3],
            "place": ["a b/c%20:é", None, "=?#"],
            "day": [datetime.date(2030, 1, 31), datetime.date(1, 1, 1), None],
            "at": [time, None, time],
            "price": [decimal.Decimal("1.50"), None, decimal.Decimal("-0.01")],
            "parts": [[{"n": 1}], [], None],
        }
    )
    deltalake.write_deltalake(table, first, partition_by=["place", "day", "at"])
    deltalake.DeltaTable(table).create_checkpoint()
    more = first.set_column(0, "id", pa.array([4, 5, 6])).append_column("late", pa.array([0.5] * 3))
    deltalake.write_deltalake(table, more, mode="append", schema_mode="merge")
    (table / "_delta_log" / f"{0:020}.json").unlink()
    assert build()[0].records == build(typed=False)[0].records == 6
    build(value=["late", "place"])
    build(key="place", value="day", nulls="keep", duplicates="first", max_bad_rows=2)


def test_a_deletion_vector_and_a_renamed_column(table, build, command):
    features = {"delta.enableDeletionVectors": "true", "delta.columnMapping.mode": "name"}
    deltalake.write_deltalake(table, rows([1, 2, 3]), configuration=features)
    first = actions(table, 0)
    delete_by_vector(table, first["add"], 1)
    schema = json.loads(first["metaData"]["schemaString"])
    schema["fields"][1]["name"] = "renamed"
    commit(table, metaData={**first["metaData"], "schemaString": json.dumps(schema)})
    assert command.dump(build()[0].url) == dict.fromkeys("13", '{"renamed":"old"}')


def test_a_time_that_spark_wrote_keeps_its_year(table, tmp_path, command):
    late = pa.table({"id": [1], "at": [datetime.datetime(9999, 12, 31, tzinfo=datetime.timezone.utc)]})
    deltalake.write_deltalake(table, late)
    pq.write_table(late, table / actions(table, 0)["add"]["path"], use_deprecated_int96_timestamps=True)
    built = lockstep.build(table, key="id", value="at", output=tmp_path / "out")
    assert command.dump(built.url) == {"1": "9999-12-31T00:00:00Z"}


def test_a_table_without_rows_has_its_type(table, build):
    deltalake.DeltaTable.create(table, rows([]).schema)
    assert build(allow_empty=True)[0].records == 0


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("", {"snapshot": 7}, "no version 7; the latest is 0"),
        ("", {"snapshot": "latest"}, "no version's number"),
        ("", {"value": "w"}, 'no column "w"; the columns are "id", "v"'),
        ("/_delta_log", {}, "name the folder above it"),
        ("/*.parquet", {}, "Name the table's folder itself"),
        (
            "/*.parquet",
            {"ignore_table_log": True, "snapshot": 0},
            "snapshot needs one Delta or Iceberg table",
        ),
    ],
)
def test_slips_are_refused_with_their_cause(table, tmp_path, name, options, words):
    deltalake.write_deltalake(table, rows([1]))
    with pytest.raises(lockstep.BuildError, match=words):
        lockstep.build(f"{table}{name}", key="id", output=tmp_path / "out", **options)


def test_an_unknown_feature_a_lost_file_and_a_lost_commit_stop_the_build(table, tmp_path):
    def refusal():
        with pytest.raises(lockstep.BuildError) as refused:
            lockstep.build(table, key="id", output=tmp_path / "out")
        return str(refused.value)

    deltalake.write_deltalake(table, rows([1]))
    (table / actions(table, 0)["add"]["path"]).unlink()
    assert actions(table, 0)["add"]["path"] in refusal()
    features = {"readerFeatures": ["timeCrystals"], "writerFeatures": ["timeCrystals"]}
    commit(table, protocol={"minReaderVersion": 3, "minWriterVersion": 7, **features})
    assert "timeCrystals" in refusal()
    (table / "_delta_log" / f"{1:020}.json").rename(table / "_delta_log" / f"{2:020}.json")
    assert "version 1 is missing" in refusal()


def in_twenty_files(table, **settings):
    whole = rows(range(2000)).append_column("part", pa.array([number // 100 for number in range(2000)]))
    deltalake.write_deltalake(table, whole, partition_by=["part"], **settings)
    return whole


@pytest.mark.parametrize("seed", range(3))
def test_any_series_of_commits_read_as_changes_gives_the_full_build(table, build, seed):
    chance, options = random.Random(seed), {"compress": "zstd" if seed == 1 else None}
    whole, base, fresh = in_twenty_files(table), build(**options)[0], 2000
    for step in range(8):
        delta, start = deltalake.DeltaTable(table), chance.randrange(1900)
        match (
            ["append", "compact"][step]
            if step < 2
            else chance.choice(["merge", "delete", "append", "restore", "compact"])
        ):
            case "merge":
                merge(table, whole.slice(start, 40).set_column(1, "v", pa.array([f"step {step}"] * 40)))
            case "delete":
                delta.delete(f"id >= {start} and id < {start + 150}")
            case "restore" if delta.version() > 0:
                delta.restore(delta.version() - 1)
            case "compact":
                delta.optimize.compact()
            case _:
                fresh += 1
                deltalake.write_deltalake(table, rows([fresh]).append_column("part", [[3]]), mode="append")
        earlier, (base, said) = base, build(base=base, **options)
        assert f"read only what changed since snapshot {earlier.snapshot}" in said


def test_changes_are_read_from_deletion_vectors_and_no_other_file_is_opened(table, build, tmp_path):
    deltalake.write_deltalake(
        table, rows(range(100, 400)), configuration={"delta.enableDeletionVectors": "true"}
    )
    deltalake.write_deltalake(table, rows(range(10)), mode="append")
    base, file = build()[0], actions(table, 1)["add"]
    for places in [(1, 2), (2, 5, 9), (0,)]:
        file = delete_by_vector(table, file, *places)
        base, said = build(base=base)
        assert ("only what changed" in said, base.records) == (True, 310 - len(places))
    (table / actions(table, 0)["add"]["path"]).unlink()
    delete_by_vector(table, file, 3, 4)
    assert lockstep.build(table, key="id", typed=True, base=base, output=tmp_path / "out").records == 308


def test_a_build_that_cannot_know_the_changes_says_why_and_reads_all(table, build):
    def says(words, **options):
        built, said = build(**{"base": base, **options})
        assert "read all of the table, since" in said
        assert words in said
        return built

    in_twenty_files(table)
    base = build()[0]
    says("other options", value="v")
    says("with latest_by", latest_by="part")
    deltalake.DeltaTable(table).delete("id = 5")
    deltalake.DeltaTable(table).vacuum(0, dry_run=False, enforce_retention_duration=False)
    base = says("could not be merged")
    deltalake.DeltaTable(table).update({"v": "'new'"})
    base = says("most of it was written")
    deltalake.DeltaTable(table).alter.add_columns(deltalake.Field("late", "long"))
    base = says("schema has changed")
    shutil.rmtree(table)
    in_twenty_files(table)
    base = says("does not have the base's snapshot")
    shutil.rmtree(table)
    in_twenty_files(table)
    says("another table's")
    (table.parent / base.url.rsplit("/", 1)[1] / "snapshot.json").unlink()
    says("not built from it")


def test_text_after_nothing_but_nulls_is_refused_as_in_a_full_build(table, tmp_path):
    options = {"key": "id", "value": "v", "typed": True}
    deltalake.write_deltalake(table, rows(range(5000), None))
    base = lockstep.build(table, output=tmp_path / "base", **options)
    deltalake.write_deltalake(table, rows([-1]), mode="append")
    for more in ({}, {"base": base}):
        with pytest.raises(lockstep.BuildError, match="null"):
            lockstep.build(table, output=tmp_path / "out", **options, **more)


@pytest.mark.parametrize(
    ("kind", "text", "value"),
    [("decimal(12,2)", "5", "5.00"), ("decimal(8,4)", "1.50", "1.5000"), ("long", "x", None)],
)
def test_a_partition_value_is_cast_to_its_widened_type(table, tmp_path, command, kind, text, value):
    deltalake.write_deltalake(table, rows([1], text), partition_by=["v"])
    first = actions(table, 0)
    schema = first["metaData"]["schemaString"].replace('"string"', f'"{kind}"')
    file = {**first["add"], "partitionValues": {"V": text}}
    commit(table, metaData={**first["metaData"], "schemaString": schema}, add=file)
    if value is None:
        with pytest.raises(lockstep.BuildError, match='column "v"'):
            lockstep.build(table, key="id", output=tmp_path / "out")
    else:
        assert command.dump(lockstep.build(table, key="id", value="v", output=tmp_path / "out").url) == {
            "1": value
        }


def test_a_file_whose_values_do_not_fit_the_tables_type_is_refused(table, tmp_path):
    deltalake.write_deltalake(table, rows([1]))
    pq.write_table(rows([1]).set_column(0, "id", [[1.9]]), table / actions(table, 0)["add"]["path"])
    with pytest.raises(lockstep.BuildError, match="Float64 in the file, and Int64 in the table"):
        lockstep.build(table, key="id", output=tmp_path / "out")


def test_binary_may_be_stored_with_a_fixed_length(table, build):
    deltalake.write_deltalake(table, pa.table({"id": [1], "v": [b"ab"]}))
    plain = build()[0]
    fixed = pa.table({"id": [1], "v": pa.array([b"ab"], pa.binary(2))})
    pq.write_table(fixed, table / actions(table, 0)["add"]["path"])
    assert lockstep.build(table, key="id", typed=True, output=table.parent / "out").digest == plain.digest


def test_an_output_in_the_table_is_refused_and_a_table_may_hold_the_deletes(table, tmp_path):
    deltalake.write_deltalake(table, rows([1]))
    with pytest.raises(lockstep.BuildError, match="its clean-up would delete it"):
        lockstep.build(table, key="id", output=table / "built/1")
    base = lockstep.build(rows([1, 2]), key="id", output=tmp_path / "base")
    assert (
        lockstep.build(None, key="id", base=base, merge=True, deletes=table, output=tmp_path / "out").removed
        == 1
    )


def test_barred_rows_are_refused_on_any_base(table, tmp_path):
    def built(name, **options):
        return lockstep.build(table, key="id", output=tmp_path / name, **options)

    with lockstep.DevCluster() as cluster:
        deltalake.write_deltalake(table, rows([1], "good"))
        cluster.push("recs", good := built("good"))
        deltalake.write_deltalake(table, rows([1], "bad"), mode="overwrite")
        cluster.push("recs", bad := built("bad", base=good))
        cluster.rollback("recs")
        assert [it.snapshot for it in cluster.history("recs")] == ["0", "1", "0"]
        for again in (built("on itself", base=bad), built("on none")):
            with pytest.raises(lockstep.PushError, match="has barred"):
                cluster.push("recs", again)
        cluster.push("recs", mended := built("mended", snapshot=0, base=bad))

        # The barred rows are also those that serve.
        cluster.push("recs", built("again", snapshot=0, base=mended))
        cluster.rollback("recs")
        cluster.push("recs", built("once more", snapshot=0, base=good))

        for tables in ({"x": good, "y": good}, {"x": bad, "y": good}):
            cluster.push("model", tables)
        cluster.rollback("model")
        with pytest.raises(lockstep.PushError, match="has barred"):
            cluster.push("model", {"x": built("x"), "y": mended})


def test_a_files_columns_may_differ_in_case(table, tmp_path, command):
    deltalake.write_deltalake(table, rows([1]))
    file = table / actions(table, 0)["add"]["path"]
    pq.write_table(rows([1]).rename_columns(["ID", "V"]), file)
    assert command.dump(lockstep.build(table, key="id", value="v", output=tmp_path / "out").url) == {
        "1": "old"
    }


def test_a_folder_with_an_escape_in_its_name_is_not_taken_for_another(tmp_path):
    deltalake.write_deltalake(tmp_path / "a b", rows([1]))
    shutil.copytree(tmp_path / "a b", tmp_path / "a%20b")
    with pytest.raises(lockstep.BuildError, match="escape in its name"):
        lockstep.build(tmp_path / "a%20b", key="id", output=tmp_path / "out")


def test_a_new_row_with_the_key_of_one_that_stays_is_a_duplicate_there_too(table, build, tmp_path):
    whole, base = in_twenty_files(table), build()[0]
    deltalake.write_deltalake(table, whole.slice(7, 1), mode="append")
    with pytest.raises(lockstep.BuildError, match='duplicate key "7"'):
        lockstep.build(table, key="id", typed=True, base=base, output=tmp_path / "out")
    assert not (tmp_path / "out/manifest.json").exists()


def test_a_feed_follows_a_table_and_history_has_each_snapshot(tmp_path):
    def run(*arguments):
        ended = subprocess.run(
            [LOCKSTEP, *arguments, "--dev-folder", stores], stdout=subprocess.PIPE, text=True, check=True
        )
        return ended.stdout

    def until(holds):
        deadline = time.monotonic() + 120
        while not (status.exists() and holds(json.loads(status.read_text()))):
            assert time.monotonic() < deadline, status.read_text()
            time.sleep(0.1)

    stores, table = tmp_path / "stores", tmp_path / "lake"
    stores.mkdir()
    whole, status = in_twenty_files(table), stores / ".recs.feed"
    spec = {
        "cluster": "main",
        "input": {"url": str(table)},
        "key": ["id"],
        "output": "built",
        "every": "1s",
        "keep": 1,
    }
    feed = {
        "apiVersion": "lockstep.dev/v1alpha1",
        "kind": "StoreFeed",
        "metadata": {"name": "recs"},
        "spec": spec,
    }
    with dev_cluster(stores) as dev:
        (stores / "feed.json").write_text(json.dumps(feed))
        for snapshot in range(4):
            until(lambda found, snapshot=snapshot: found["snapshot"] == str(snapshot))
            merge(table, whole.slice(0, 1).set_column(1, "v", [[f"after {snapshot}"]]))
        until(lambda found: found["snapshot"] == "4")
        assert json.loads(lockstep.Client(dev.address).store("recs").get("0").value) == {
            "v": "after 3",
            "part": 0,
        }
        run("rollback", "recs")
        history = json.loads(run("history", "recs", "--output=json"))
        assert [epoch["snapshot"] for epoch in history] == list("343210")
        assert " SNAPSHOT " in run("history", "recs")
        first = stores / "built" / history[-1]["url"].rsplit("/", 1)[1]
        until(lambda _: not first.exists())

        # The table goes back to the rows that serve, and so does the feed, with no new version.
        deltalake.DeltaTable(table).restore(3)
        until(lambda found: found["snapshot"] == "5" and found["conditions"][0]["status"] == "True")
        assert json.loads(run("history", "recs", "--output=json"))[0]["epoch"] == history[0]["epoch"]

        shutil.move(table / "_delta_log", tmp_path / "gone")
        until(lambda found: "has lost its log" in (found["lastFailure"] or {}).get("cause", ""))
