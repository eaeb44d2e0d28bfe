"""Delta tables as Spark writes them."""

import json

import pyarrow.parquet
import pytest
from tables import Delta, dump, merge, setting, users

VECTORS = {"delta.enableDeletionVectors": "true"}


@pytest.fixture
def table(spark, tmp_path):
    return Delta(spark, tmp_path)


def test_deletion_vectors_hide_rows_in_every_version(table):
    table.create(partitions="part", properties=VECTORS)
    table.sql(f"INSERT INTO $t {users(0, 300, 2)}")
    table.check_each(
        "DELETE FROM $t WHERE id % 5 = 0",
        "UPDATE $t SET name = NULL, part = 9 WHERE id % 11 = 0",
        merge(250, 350),
        "OPTIMIZE $t",
        "RESTORE TABLE $t TO VERSION AS OF 3",
    )
    assert table.logged('"deletionVector"')
    for version in (1, 2, 4):
        table.check(snapshot=version)
    table.check("--value=part")
    assert "version 99" in table.refusal("--snapshot=99")


def test_a_deletion_vector_spans_row_groups_and_must_exist(table):
    table.create("id BIGINT, score INT", properties=VECTORS)
    with setting(table.spark, "parquet.block.size", "65536"):
        table.sql("INSERT INTO $t SELECT id, id % 7 FROM range(140000)")
    (file,) = table.folder.glob("*.parquet")
    assert pyarrow.parquet.read_metadata(file).num_row_groups > 2
    # A bitmap, a run and an array: the three kinds of container.
    table.check_each(
        "DELETE FROM $t WHERE id < 65536 AND score > 0 OR id BETWEEN 66000 AND 131000 OR id = 139999"
    )
    (vector,) = table.folder.rglob("deletion_vector_*.bin")
    vector.unlink()
    assert vector.name in table.refusal()


@pytest.mark.parametrize("mode", ["name", "id"])
def test_mapped_columns_are_renamed_swapped_dropped_and_added(table, mode):
    table.create(
        "id BIGINT, a STRING, b STRING, gone INT, part INT, s STRUCT<x: INT, y: INT, z: INT>,"
        "l ARRAY<STRUCT<x: INT, y: INT>>, m MAP<STRING, STRUCT<x: INT, y: INT>>",
        partitions="part",
        properties={"delta.columnMapping.mode": mode},
    )
    table.check_each(
        """INSERT INTO $t SELECT id, 'a', 'b', 7, id % 2, if(id = 0, NULL, (1, 2, 3)),
        if(id = 1, NULL, array((4, 5), NULL)), if(id = 2, NULL, map('k', (6, 7), 'n', NULL)) FROM range(6)"""
    )
    table.sql(
        "ALTER TABLE $t RENAME COLUMN a TO c",
        "ALTER TABLE $t RENAME COLUMN b TO a",
        "ALTER TABLE $t RENAME COLUMN c TO b",
        "ALTER TABLE $t RENAME COLUMN part TO `the part, (1)`",
        "ALTER TABLE $t DROP COLUMNS (gone, s.x)",
        "ALTER TABLE $t RENAME COLUMN s.y TO x",
        "ALTER TABLE $t RENAME COLUMN l.element.x TO w",
        "ALTER TABLE $t RENAME COLUMN m.value.y TO w",
    )
    table.check_each(
        "ALTER TABLE $t ADD COLUMNS (gone INT, s.y INT FIRST, l.element.x INT, m.value.y INT)",
        "INSERT INTO $t SELECT 9, 'B', 'A', 5, (1, 2, 3), array((4, 5, 6)), map('k', (7, 8, 9)), 10",
    )
    table.check("--value=a", "--value=gone")
    table.check(snapshot=1)


def test_a_table_gains_columns_and_then_column_mapping(table):
    table.create("id BIGINT, name STRING, s STRUCT<x: INT>")
    table.sql("INSERT INTO $t SELECT id, 'old', named_struct('x', 1) FROM range(5)")
    table.check_each(
        "ALTER TABLE $t ADD COLUMNS (score DOUBLE AFTER id, s.y STRING, tags ARRAY<STRING>)",
        "INSERT INTO $t SELECT 5, 0.5, 'new', (2, 'y'), array('t')",
    )
    table.sql(
        "ALTER TABLE $t SET TBLPROPERTIES ('delta.columnMapping.mode' = 'name')",
        "ALTER TABLE $t RENAME COLUMN name TO title",
        "ALTER TABLE $t ADD COLUMN name STRING",
    )
    table.check_each("INSERT INTO $t SELECT 6, 1.5, 'title', (3, 'z'), array(), 'name'")


@pytest.mark.parametrize("column", ["s", "l.element", "m.value"])
def test_a_struct_gains_a_field_within_a_column_that_has_nulls(table, column):
    table.create("id BIGINT, s STRUCT<x: INT>, l ARRAY<STRUCT<x: INT>>, m MAP<INT, STRUCT<x: INT>>")
    one = "named_struct('x', 1)"
    table.sql(f"INSERT INTO $t VALUES (1, {one}, array({one}), map(1, {one})), (2, NULL, NULL, NULL)")
    table.check_each(f"ALTER TABLE $t ADD COLUMN {column}.y INT")


def test_a_mapped_struct_that_has_lost_all_its_first_fields_is_not_null(table):
    table.create("id BIGINT, s STRUCT<x: INT>", properties={"delta.columnMapping.mode": "name"})
    table.sql("INSERT INTO $t VALUES (1, named_struct('x', 1)), (2, NULL)")
    table.sql("ALTER TABLE $t ADD COLUMN s.y INT")
    table.check_each("ALTER TABLE $t DROP COLUMN s.x")


def test_types_are_widened(table):
    table.create(
        "id INT, b TINYINT, i INT, j INT, f FLOAT, d DECIMAL(5, 2), day DATE, s STRUCT<x: SMALLINT>,"
        "l ARRAY<INT>, m MAP<INT, FLOAT>",
        properties={"delta.enableTypeWidening": "true", "delta.feature.timestampNtz": "supported"},
    )
    row = "-128, 2147483647, -5, 0.1, -999.99, DATE'9999-12-31', named_struct('x', 3), array(1), map(1, 0.1)"
    table.sql(f"INSERT INTO $t SELECT 1, {row}")
    wider = {"id": "BIGINT", "b": "INT", "i": "DOUBLE", "j": "DECIMAL(12, 2)", "f": "DOUBLE"}
    wider |= {"d": "DECIMAL(25, 4)", "day": "TIMESTAMP_NTZ", "s.x": "BIGINT", "l.element": "BIGINT"}
    wider |= {"m.key": "BIGINT", "m.value": "DOUBLE"}
    table.sql(*(f"ALTER TABLE $t ALTER COLUMN {column} TYPE {type}" for column, type in wider.items()))
    table.check_each(f"INSERT INTO $t SELECT 5000000000, {row}")


def test_partition_values_of_every_type_are_read_from_the_log(table):
    table.create(
        "id BIGINT, v INT, s STRING, day DATE, at TIMESTAMP, local TIMESTAMP_NTZ, d DECIMAL(20, 8),"
        "ok BOOLEAN, b TINYINT, f DOUBLE, raw BINARY",
        partitions="s, day, at, local, d, ok, b, f, raw",
    )
    time = "'2024-02-29 13:05:09.123456'"
    rest = f"DATE'2024-02-29', TIMESTAMP{time}, TIMESTAMP_NTZ{time}, -1.5, true, -128, 1e-7, X'6162'"
    texts = ["a b", " a ", "100%", "%20", "a:b", "a/b", "a=b+c", "#?*[]", "null", ""]
    rows = [f"({id}, 1, '{text}', {rest})" for id, text in enumerate(texts)]
    rows.append(f"(20, 1{', NULL' * 9})")
    rows.append(
        "(21, 1, 'x', DATE'0001-01-01', TIMESTAMP'1969-12-31 23:59:59.5', TIMESTAMP_NTZ'9999-12-31 00:00:00',"
        "0.00000001, false, 0, double('NaN'), X'41')"
    )
    with setting(table.spark, "spark.sql.session.timeZone", "Asia/Kolkata"):
        table.check_each(f"INSERT INTO $t VALUES {', '.join(rows)}")
    # Older writers leave out the zone.
    with setting(table.spark, "spark.databricks.delta.write.utcTimestampPartitionValues", "false"):
        table.check_each(f"INSERT INTO $t VALUES (30, 1, 'x', {rest})")


CHECKPOINTS = {
    "classic": ({}, "*.checkpoint.parquet"),
    "parts": ({}, "*.checkpoint.0000000002.*.parquet"),
    "v2 json": ({"delta.checkpointPolicy": "v2"}, "*.checkpoint.*-*.json"),
    "v2 parquet": ({"delta.checkpointPolicy": "v2"}, "*.checkpoint.*-*.parquet"),
}


@pytest.mark.parametrize("kind", CHECKPOINTS)
def test_a_checkpoint_stands_for_the_log_before_it(table, kind):
    properties, pattern = CHECKPOINTS[kind]
    table.create(partitions="part", properties={"delta.checkpointInterval": 2, **VECTORS, **properties})
    table.sql(f"INSERT INTO $t {users(0, 60, 2)}")
    prefix = "spark.databricks.delta."
    with (
        setting(table.spark, prefix + "checkpoint.partSize", 1000 if kind == "classic" else 4),
        setting(
            table.spark, prefix + "checkpointV2.topLevelFileFormat", "json" if "json" in kind else "parquet"
        ),
    ):
        table.sql("DELETE FROM $t WHERE id % 4 = 0 OR part = 1 AND id < 30")
    assert list(table.log.glob(pattern))
    table.sql("DELETE FROM $t WHERE id % 5 = 0")
    for version in (0, 1):
        (table.log / f"{version:020}.json").unlink()
    table.check()
    table.check(snapshot=2)
    assert "version 1" in table.refusal("--snapshot=1")
    (table.log / "_last_checkpoint").unlink()
    table.same(table.export())


def test_times_keep_their_first_and_last_years(table):
    table.create("id BIGINT, at TIMESTAMP, local TIMESTAMP_NTZ, day DATE, nested ARRAY<TIMESTAMP>")
    times = ["0001-01-01 00:00:00", "1969-12-31 23:59:59.999999", "9999-12-31 23:59:59.999999"]
    rows = [
        f"({id}, TIMESTAMP'{at}', TIMESTAMP_NTZ'{at}', DATE'{at[:10]}', array(TIMESTAMP'{at}'))"
        for id, at in enumerate(times)
    ]
    with setting(table.spark, "spark.sql.parquet.outputTimestampType", "INT96"):
        table.sql(f"INSERT INTO $t VALUES {', '.join(rows)}")
    (file,) = table.folder.glob("*.parquet")
    assert pyarrow.parquet.read_metadata(file).schema.column(1).physical_type == "INT96"
    table.check_each("INSERT INTO $t SELECT id + 10, at, local, day, nested FROM $t")


def test_a_shallow_clone_reads_the_files_and_vectors_of_its_source(spark, tmp_path):
    source, clone = Delta(spark, tmp_path, "the source"), Delta(spark, tmp_path, "clone")
    source.create(partitions="part", properties=VECTORS)
    source.sql(f"INSERT INTO $t {users(0, 60)}", "DELETE FROM $t WHERE id % 5 = 0")
    clone.check_each(f"CREATE TABLE $t SHALLOW CLONE {source.name}", merge(58, 70))
    assert clone.logged('"storageType":"p"')


def test_a_variant_is_refused_only_when_it_is_used(table):
    table.create("id BIGINT, name STRING, v VARIANT")
    table.sql("""INSERT INTO $t SELECT id, 'n', parse_json('{"a": 1}') FROM range(3)""")
    assert "VARIANT" in table.refusal().upper()
    table.check("--value=name", columns="id, name")


def test_features_for_writers_do_not_matter_but_an_unknown_one_for_readers_does(table):
    features = {"delta.enableRowTracking": "true", "delta.enableChangeDataFeed": "true"}
    features |= {"delta.enableInCommitTimestamps": "true", "delta.feature.vacuumProtocolCheck": "supported"}
    table.create(properties=features)
    table.sql(f"INSERT INTO $t {users(0, 30)}")
    table.check_each("UPDATE $t SET score = -1 WHERE id < 5")
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7}
    protocol |= {"readerFeatures": ["timeMachine"], "writerFeatures": ["timeMachine"]}
    (table.log / f"{3:020}.json").write_text(json.dumps({"protocol": protocol}))
    assert "timeMachine" in table.refusal()


@pytest.mark.parametrize("vectors", ["true", "false"])
def test_a_chain_of_builds_from_changes_equals_full_builds(table, vectors):
    def follow(base, *statements):
        table.sql(*statements)
        version = table.same(table.export(), "--typed", "--base", base.folder)
        assert version.snapshot == str(table.snapshot_id())
        return version

    table.create(properties={"delta.enableDeletionVectors": vectors})
    table.sql(f"INSERT INTO $t {users(0, 1200, 12)}")
    assert len(list(table.folder.glob("*.parquet"))) == 12
    version = table.check()
    for statements in [
        ["DELETE FROM $t WHERE id IN (3, 4)"],
        ["DELETE FROM $t WHERE id = 5", "UPDATE $t SET name = 'changed' WHERE id = 6"],
        # Rows come back, those of a file that stays among them.
        ["RESTORE TABLE $t TO VERSION AS OF 2"],
        [merge(1190, 1210)],
        ["DELETE FROM $t WHERE id BETWEEN 200 AND 299", f"INSERT INTO $t {users(250, 251)}"],
        ["UPDATE $t SET id = -id WHERE id = 400"],
    ]:
        base, version = version, follow(version, *statements)
        assert f"read only what changed since snapshot {base.snapshot}" in version.log, statements

    compacted = follow(version, "OPTIMIZE $t")
    assert dump(compacted) == dump(version)
    # The file that tells which keys have gone is itself gone.
    version = follow(compacted, f"INSERT OVERWRITE $t {users(0, 600, 12)}", "VACUUM $t RETAIN 0 HOURS")
    assert "read all of the table, since" in version.log
    version = follow(version, "DELETE FROM $t WHERE id < 50", "VACUUM $t RETAIN 0 HOURS")
    assert "read all of the table, since" in version.log
    version = follow(version, "ALTER TABLE $t ADD COLUMN extra INT")
    assert "read all of the table, since" in version.log


def test_a_build_from_changes_notices_columns_that_change_without_their_files(table):
    table.create("id BIGINT, a INT, b INT", properties={"delta.columnMapping.mode": "name"})
    table.sql("INSERT INTO $t SELECT id, 1, 2 FROM range(0, 120, 1, 12)")
    version = table.check()
    # Each leaves the names, their order and their types as they were.
    for changes in [
        ["RENAME COLUMN a TO c", "RENAME COLUMN b TO a", "RENAME COLUMN c TO b", "ALTER COLUMN b AFTER a"],
        ["DROP COLUMN b", "ADD COLUMN b INT"],
    ]:
        table.sql(*(f"ALTER TABLE $t {change}" for change in changes))
        version = table.same(table.export(), "--typed", "--base", version.folder)


def test_a_base_from_another_table_is_not_taken_for_an_earlier_snapshot(spark, tmp_path):
    table, other = Delta(spark, tmp_path), Delta(spark, tmp_path, "other")
    for start, each in enumerate((table, other)):
        each.create()
        each.sql(f"INSERT INTO $t {users(start, 120, 12)}")
    table.sql(f"INSERT INTO $t {users(200, 201)}")
    version = table.same(table.export(), "--typed", "--base", other.check().folder)
    assert "read all of the table, since" in version.log
