"""Iceberg tables as Spark and Iceberg's Java library write them."""

import uuid

import pyarrow.parquet
import pytest
from tables import Iceberg, dump, merge, setting, users

ON_READ = {f"write.{change}.mode": "merge-on-read" for change in ("delete", "update", "merge")}


@pytest.fixture
def table(spark, tmp_path):
    return Iceberg(spark, tmp_path)


def delete_equal(table, columns, rows, partition=None, with_files=()):
    """Commits equality deletes as Flink does, which Spark's SQL cannot."""
    java, iceberg = table.java(), table.spark._jvm.org.apache.iceberg

    def record(schema, values):
        result = iceberg.data.GenericRecord.create(schema)
        for name, value in values.items():
            is_struct = isinstance(value, dict)
            result.setField(name, record(schema.findType(name), value) if is_struct else value)
        return result

    schema = java.schema().select(columns)
    ids = table.spark.sparkContext._gateway.new_array(table.spark._jvm.int, len(columns))
    for index, column in enumerate(columns):
        ids[index] = schema.findField(column).fieldId()
    spec = java.spec() if partition else java.specs()[0]
    builder = iceberg.data.GenericFileWriterFactory.Builder(java)
    factory = builder.equalityFieldIds(ids).equalityDeleteRowSchema(schema).build()
    file = java.io().newOutputFile(f"{table.folder}/data/{uuid.uuid4()}.parquet")
    writer = factory.newEqualityDeleteWriter(
        iceberg.encryption.EncryptedFiles.plainAsEncryptedOutput(file),
        spec,
        record(spec.partitionType(), partition) if partition else None,
    )
    for row in rows:
        writer.write(record(schema, dict(zip((name.split(".")[0] for name in columns), row, strict=True))))
    writer.close()
    change = java.newRowDelta().addDeletes(writer.toDeleteFile())
    for data in with_files:
        change.addRows(data)
    change.commit()


def count(table):
    return len(dump(table.check()))


@pytest.mark.parametrize(
    ("properties", "deletes"),
    [
        ({"format-version": 1}, set()),
        ({"format-version": 2, "write.metadata.compression-codec": "gzip"}, set()),
        ({"format-version": 2, "write.delete.granularity": "partition", **ON_READ}, {"PARQUET"}),
        ({"format-version": 3, **ON_READ}, {"PUFFIN"}),
    ],
    ids=["v1", "v2 copy on write", "v2 position deletes", "v3 deletion vectors"],
)
def test_rows_are_deleted_updated_merged_and_compacted(table, properties, deletes):
    table.create(partitions="part", properties=properties)
    table.sql(f"INSERT INTO $t {users(0, 150)}", f"INSERT INTO $t {users(150, 300)}")
    table.check_each(
        "DELETE FROM $t WHERE id % 5 = 0",
        "UPDATE $t SET name = NULL, part = 9 WHERE id % 11 = 0",
        merge(250, 350),
    )
    assert {row[0] for row in table.sql("SELECT file_format FROM $t.delete_files")} == deletes
    table.check("--value=part")
    table.check_each(
        "CALL ice.system.rewrite_manifests('$t')",
        "CALL ice.system.rewrite_data_files('$t', options => map('rewrite-all', 'true'))",
    )


@pytest.mark.parametrize("first", [1, 2])
def test_a_table_is_upgraded_to_format_version_3(table, first):
    table.create(properties={"format-version": first, "write.parquet.row-group-size-bytes": 4096})
    table.sql(f"INSERT INTO $t {users(0, 6000, 2)}")
    files = table.paths("SELECT file_path FROM $t.files")
    assert pyarrow.parquet.read_metadata(files[0]).num_row_groups > 2
    table.check_each(
        "ALTER TABLE $t SET TBLPROPERTIES ('format-version' = 2, 'write.delete.mode' = 'merge-on-read')",
        "DELETE FROM $t WHERE id % 5 = 0",
        "ALTER TABLE $t SET TBLPROPERTIES ('format-version' = 3)",
        "DELETE FROM $t WHERE id % 7 = 0 AND id < 3000",
    )
    assert {row[0] for row in table.sql("SELECT file_format FROM $t.delete_files")} == {"PARQUET", "PUFFIN"}


def test_every_type_is_read_also_as_a_partition_value(table):
    table.create(
        "id BIGINT, ok BOOLEAN, f FLOAT, d DECIMAL(9, 2), wide DECIMAL(38, 10), day DATE, at TIMESTAMP,"
        "local TIMESTAMP_NTZ, s STRING, raw BINARY",
        partitions="ok, f, d, wide, day, at, local, s, raw",
    )
    rows = [
        f"({id}, true, 0.1, -1.5, -1e20, DATE'{at[:10]}', TIMESTAMP'{at}', TIMESTAMP_NTZ'{at}', 'a b/%:é', X'00ff')"
        for id, at in enumerate(["0001-01-01 00:00:00", "9999-12-31 23:59:59.999999"])
    ]
    table.check_each(f"INSERT INTO $t VALUES {', '.join(rows)}, (2{', NULL' * 9})")


def test_a_default_fills_only_the_rows_from_before_its_column(table):
    table.create("id BIGINT, s STRUCT<x: INT>", properties={"format-version": 3})
    table.sql("INSERT INTO $t VALUES (1, named_struct('x', 1)), (2, NULL)")
    iceberg = table.spark._jvm.org.apache.iceberg
    change = table.java().updateSchema()
    for parent, name, kind, value in [
        (None, "n", "long", 7),
        (None, "text", "string", "none"),
        (None, "ok", "boolean", True),
        (None, "d", "decimal(5, 2)", "1.50"),
        (None, "day", "date", "2024-02-29"),
        (None, "at", "timestamptz", "2024-02-29T13:05:09.25+00:00"),
        ("s", "y", "double", 0.5),
    ]:
        type = iceberg.types.Types.fromPrimitiveString(kind)
        change.addColumn(parent, name, type, None, iceberg.expressions.Expressions.lit(value).to(type))
    change.commit()
    table.check_each(f"INSERT INTO $t VALUES (3{', NULL' * 7})")
    table.java().updateSchema().updateColumnDefault("n", iceberg.expressions.Expressions.lit(8)).commit()
    assert '"n":7' in dump(table.check())[0].replace("\\", "")


def test_equality_deletes_remove_only_earlier_rows(table):
    table.create()
    table.sql(f"INSERT INTO $t {users(0, 21)}", "INSERT INTO $t VALUES (30, NULL, 1, 0), (31, NULL, NULL, 0)")
    delete_equal(table, ["name"], [["user 1"], ["user 2"], ["nobody"]])
    assert count(table) == 21
    delete_equal(table, ["name", "score"], [["user 3", 3], ["user 4", 5], [None, None]])
    assert count(table) == 19
    delete_equal(table, ["score"], [[6]])
    table.sql(f"INSERT INTO $t {users(1, 4)}", f"INSERT INTO $t {users(6, 7)}")
    assert count(table) == 20
    table.check("--value=part")
    table.sql("ALTER TABLE $t RENAME COLUMN name TO title", "ALTER TABLE $t ALTER COLUMN score TYPE BIGINT")
    assert count(table) == 20


def test_equality_deletes_outlive_their_column(table):
    table.create()
    table.sql(f"INSERT INTO $t {users(0, 21)}")
    delete_equal(table, ["score"], [[6]])
    # Spark's reading from before the drop, with the new column's nulls.
    export = table.export(columns="id, name, part, CAST(NULL AS INT) AS score")
    table.sql("ALTER TABLE $t DROP COLUMN score", "ALTER TABLE $t ADD COLUMN score INT")
    assert len(dump(table.same(export, "--typed"))) == 18


def test_an_upsert_keeps_the_rows_of_its_own_commit(table):
    table.create("id INT, name STRING")
    table.sql("INSERT INTO $t SELECT id, 'old' FROM range(5)", "ALTER TABLE $t CREATE BRANCH staged")
    table.sql("INSERT INTO $t.branch_staged VALUES (1, 'new')")
    java = table.java()
    file = java.snapshot("staged").addedDataFiles(java.io()).iterator().next()
    delete_equal(table, ["id"], [[1], [2]], with_files=[file])
    assert count(table) == 4


def test_equality_deletes_keep_to_their_partition_unless_they_have_none(table):
    table.create()
    table.sql(f"INSERT INTO $t {users(0, 21)}", "ALTER TABLE $t ADD PARTITION FIELD part")
    table.sql(f"INSERT INTO $t {users(21, 42)}")
    delete_equal(table, ["score"], [[0]], partition={"part": 1})
    assert count(table) == 41
    delete_equal(table, ["score"], [[1]])
    assert count(table) == 35


def test_deletes_follow_a_partition_whose_column_was_widened(table):
    table.create()
    table.sql("ALTER TABLE $t ADD PARTITION FIELD part", f"INSERT INTO $t {users(0, 21)}")
    delete_equal(table, ["name"], [["user 1"], ["user 2"]], partition={"part": 1})
    table.sql(
        "ALTER TABLE $t SET TBLPROPERTIES ('write.delete.mode' = 'merge-on-read')",
        "ALTER TABLE $t ALTER COLUMN part TYPE BIGINT",
        "DELETE FROM $t WHERE id = 4",
    )
    assert count(table) == 19


@pytest.mark.parametrize("name", ["my-part", "größe"])
def test_a_partition_column_may_have_any_name(table, name):
    table.create(f"id BIGINT, k INT, `{name}` STRING")
    table.sql(
        f"ALTER TABLE $t ADD PARTITION FIELD `{name}`", "INSERT INTO $t VALUES (1, 7, 'a'), (2, 7, 'b')"
    )
    delete_equal(table, ["k"], [[7]], partition={name: "a"})
    assert count(table) == 1


def test_equality_deletes_on_a_nested_field_are_refused(table):
    table.create("id BIGINT, s STRUCT<x: INT>")
    table.sql("INSERT INTO $t SELECT id, named_struct('x', int(id)) FROM range(3)")
    delete_equal(table, ["s.x"], [[{"x": 1}]])
    message = table.refusal()
    assert "equality" in message and "nested" in message


@pytest.mark.parametrize("parent", ["", "s.", "l.element.", "m.value."])
def test_fields_are_followed_by_id(table, parent):
    fields = "a STRING, b STRING, gone INT, i INT, f FLOAT, d DECIMAL(5, 2)"
    struct = f"STRUCT<{fields}>"
    table.create(f"id BIGINT, {fields}, s {struct}, l ARRAY<{struct}>, m MAP<STRING, {struct}>")
    values = "'a', 'b', 7, -1, 0.1, -999.99"
    table.sql(
        f"""INSERT INTO $t SELECT id, {values}, if(id = 0, NULL, ({values})),
        if(id = 1, NULL, array(({values}), NULL)), if(id = 2, NULL, map('k', ({values}), 'n', NULL))
        FROM range(4)"""
    )
    first = table.snapshot_id()
    changes = [
        "RENAME COLUMN @a TO c",
        "RENAME COLUMN @b TO a",
        "RENAME COLUMN @c TO b",
        "ALTER COLUMN @d FIRST",
        "DROP COLUMN @gone",
        "ADD COLUMNS (@gone INT, @added ARRAY<STRUCT<x: INT>>)",
        "ALTER COLUMN @i TYPE BIGINT",
        "ALTER COLUMN @f TYPE DOUBLE",
        "ALTER COLUMN @d TYPE DECIMAL(25, 2)",
    ]
    table.sql(*(f"ALTER TABLE $t {change.replace('@', parent)}" for change in changes))
    # No snapshot has the new schema yet. The table has it, but the same snapshot by its id has not.
    table.check()
    table.check(snapshot=first)
    table.check_each("INSERT INTO $t BY NAME SELECT id + 10 AS id, * EXCEPT (id) FROM $t")


def test_a_struct_that_has_lost_all_its_first_fields_is_not_null(table):
    table.create("id BIGINT, s STRUCT<x: INT>, l ARRAY<INT>, m MAP<STRING, FLOAT>")
    table.sql(
        "INSERT INTO $t VALUES (1, named_struct('x', 1), array(1), map('k', 0.1)), (2, NULL, NULL, NULL)",
        "ALTER TABLE $t ALTER COLUMN l.element TYPE BIGINT",
        "ALTER TABLE $t ALTER COLUMN m.value TYPE DOUBLE",
        "ALTER TABLE $t ADD COLUMN s.y INT",
    )
    table.check_each("ALTER TABLE $t DROP COLUMN s.x")


@pytest.mark.parametrize("version", [1, 2])
def test_partitions_evolve(table, version):
    table.create("id BIGINT, name STRING, at TIMESTAMP", "days(at)", {"format-version": version})
    changes = ["ADD PARTITION FIELD bucket(2, id)", "DROP PARTITION FIELD days(at)"]
    changes += ["ADD PARTITION FIELD name", "ADD PARTITION FIELD truncate(10, id)", "RENAME COLUMN name TO n"]
    if version == 2:
        changes.append("SET TBLPROPERTIES ('write.delete.mode' = 'merge-on-read')")
    for step, change in enumerate(changes):
        rows = f"id, string(id % 2), timestamp_seconds(id * 40000) FROM range({step * 8}, {step * 8 + 8})"
        table.sql(f"INSERT INTO $t SELECT {rows}", f"ALTER TABLE $t {change}")
    table.check_each("DELETE FROM $t WHERE id % 5 = 0")


def import_files(table):
    """Adds Hive-partitioned files that have no field ids, and gives their rows."""
    hive = table.scratch / "hive"
    rows = table.spark.sql(
        """SELECT id, concat('user ', id) AS name, array(id, NULL) AS l, named_struct('x', id, 'y', 'y') AS s,
        array(named_struct('x', id, 'y', 'y')) AS items, map('k', named_struct('x', id)) AS m,
        if(id = 0, NULL, concat('p ', id % 2)) AS part, date_add(DATE'2024-02-28', int(id % 2)) AS day
        FROM range(8)"""
    )
    rows.write.partitionBy("part", "day").parquet(str(hive))
    table.create(rows.schema.toDDL().replace(" NOT NULL", ""), "part, day", ON_READ)
    table.sql(f"CALL ice.system.add_files('$t', '`parquet`.`{hive}`')")
    assert all(hive in path.parents for path in table.paths("SELECT file_path FROM $t.files"))
    return rows


def test_imported_files_may_have_the_legacy_layout_of_lists(table):
    with setting(table.spark, "spark.sql.parquet.writeLegacyFormat", "true"):
        rows = import_files(table)
    # Iceberg's reader for Spark fails on these files.
    export = table.new_folder()
    rows.write.parquet(str(export))
    table.same(export)


def test_imported_files_are_read_by_the_name_mapping(table):
    import_files(table)
    table.check()
    table.sql(
        "ALTER TABLE $t RENAME COLUMN name TO title",
        "ALTER TABLE $t RENAME COLUMN s.x TO z",
        "ALTER TABLE $t RENAME COLUMN items.element.y TO z",
        "ALTER TABLE $t RENAME COLUMN part TO region",
    )
    table.check_each("UPDATE $t SET title = 'changed' WHERE id = 3")


def test_a_snapshot_of_a_hive_table_is_read_in_place(spark, tmp_path):
    # The procedure wants Iceberg's session catalog in place of Delta's.
    session = spark.newSession()
    session.conf.set("spark.sql.catalog.spark_catalog", "org.apache.iceberg.spark.SparkSessionCatalog")
    session.conf.set("spark.sql.catalog.spark_catalog.type", "hadoop")
    session.conf.set("spark.sql.catalog.spark_catalog.warehouse", str(tmp_path / "unused"))
    session.conf.set("spark.sql.parquet.outputTimestampType", "INT96")
    rows = f"SELECT *, timestamp_seconds(id) AS at, tinyint(id) AS small FROM ({users(0, 9)})"
    session.sql(f"CREATE TABLE hive USING parquet PARTITIONED BY (part) LOCATION '{tmp_path}/hive' AS {rows}")
    table = Iceberg(spark, tmp_path)
    session.sql(f"CALL ice.system.snapshot('spark_catalog.default.hive', '{table.name}')")
    assert count(table) == 9


def test_tags_branches_and_rollbacks_choose_the_snapshot(table):
    table.create(properties=ON_READ)
    table.sql(f"INSERT INTO $t {users(0, 10)}", "ALTER TABLE $t CREATE TAG first")
    first = table.snapshot_id()
    table.sql(
        "ALTER TABLE $t CREATE BRANCH audit",
        "DELETE FROM $t.branch_audit WHERE id = 1",
        f"INSERT INTO $t {users(10, 20)}",
        "ALTER TABLE $t RENAME COLUMN name TO title",
    )
    # A tag has the schema of its snapshot, and a branch that of the table.
    for snapshot in (None, first, "first", "audit", "main"):
        table.check(snapshot=snapshot)
    assert "nowhere" in table.refusal("--snapshot=nowhere")
    table.check_each(f"CALL ice.system.rollback_to_snapshot('$t', {first})")
    table.source = [table.java().operations().current().metadataFileLocation()]
    assert count(table) == 10


def test_a_table_without_a_snapshot_is_empty(table):
    table.create()
    assert "--allow-empty" in table.refusal()
    assert dump(table.build(table.folder, "--allow-empty")) == []


@pytest.mark.parametrize("format", ["orc", "avro"])
def test_data_files_of_other_formats_are_refused(table, format):
    table.create()
    table.sql(
        f"INSERT INTO $t {users(0, 5)}",
        f"ALTER TABLE $t SET TBLPROPERTIES ('write.format.default' = '{format}')",
        f"INSERT INTO $t {users(5, 10)}",
    )
    assert format in table.refusal().lower().replace(f".{format}", "")


def test_an_iceberg_variant_is_refused_only_when_it_is_used(table):
    table.create("id BIGINT, name STRING, v VARIANT", properties={"format-version": 3})
    table.sql("""INSERT INTO $t SELECT id, 'n', parse_json('{"a": 1}') FROM range(3)""")
    assert "VARIANT" in table.refusal().upper()
    table.check("--value=name", columns="id, name")


@pytest.mark.parametrize("version", [2, 3])
def test_a_missing_file_fails_the_build(table, version):
    table.create(properties={"format-version": version, **ON_READ})
    table.sql(f"INSERT INTO $t {users(0, 10)}", "DELETE FROM $t WHERE id = 1")
    delete_equal(table, ["score"], [[2]])
    assert count(table) == 7
    paths = table.paths("SELECT file_path FROM $t.files UNION SELECT path FROM $t.manifests")
    assert len(paths) == 6
    for path in paths:
        hidden = path.rename(table.scratch / "hidden")
        assert path.name in table.refusal()
        hidden.rename(path)
