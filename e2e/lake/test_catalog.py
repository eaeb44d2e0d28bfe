"""Tables that Spark commits through Iceberg's own REST catalog server."""

import os
from pathlib import Path

import pytest
from harness import free_ports, is_listening, running
from tables import Iceberg, users

# What the server gives the client `reader` for its credential.
TOKEN = "client-credentials-token:sub=reader"


@pytest.fixture(scope="module")
def catalog(spark, tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("catalog"), free_ports()
    program = Path(__file__).with_name("RestCatalog.java")
    command = ["java", "-cp", f"{os.environ['LAKE_TOOLS']}/catalog/*", program, folder, port, TOKEN]
    with running(command, folder, lambda: is_listening(port)):
        url = f"http://127.0.0.1:{port}"
        spark.conf.set("spark.sql.catalog.rest", "org.apache.iceberg.spark.SparkCatalog")
        settings = {"type": "rest", "uri": url, "token": TOKEN, "cache-enabled": "false"}
        settings["io-impl"] = "org.apache.iceberg.hadoop.HadoopFileIO"
        for name, value in settings.items():
            spark.conf.set(f"spark.sql.catalog.rest.{name}", value)
        yield url


@pytest.fixture
def table(spark, tmp_path, catalog):
    """In a namespace of two levels."""
    table = Iceberg(spark, tmp_path)
    table.name = f"rest.db.{tmp_path.name}.users"
    table.source = ["--catalog", catalog, f"db.{tmp_path.name}.users"]
    table.variables = {"LOCKSTEP_CATALOG_TOKEN": TOKEN}
    table.sql(f"CREATE NAMESPACE rest.db.{tmp_path.name}")
    table.create(partitions="part", properties={"write.delete.mode": "merge-on-read"})
    table.sql(f"INSERT INTO $t {users(0, 30)}")
    return table


def test_the_catalog_names_the_current_snapshot_and_earlier_ones(table):
    first = table.snapshot_id()
    table.check_each(
        "DELETE FROM $t WHERE id % 5 = 0",
        "ALTER TABLE $t CREATE TAG second",
        f"INSERT INTO $t {users(30, 40)}",
    )
    table.check(snapshot=first)
    table.check(snapshot="second")
    table.source += ["--warehouse", "any"]
    table.check()


@pytest.mark.parametrize("name", ["users#1", "users?1", "100%", "é"])
def test_a_name_is_escaped_in_the_url(table, name):
    export = table.export()
    table.sql(f"ALTER TABLE $t RENAME TO db.{table.scratch.name}.`{name}`")
    table.source[-1] = f"db.{table.scratch.name}.{name}"
    table.same(export)


def test_metadata_and_data_may_be_kept_outside_the_table(table):
    paths = f"'write.metadata.path' = '{table.scratch}/m', 'write.data.path' = '{table.scratch}/d'"
    table.sql(f"ALTER TABLE $t SET TBLPROPERTIES ({paths})")
    table.check_each(f"INSERT INTO $t {users(30, 40)}")
    table.source = [max((table.scratch / "m").glob("0*.metadata.json"))]
    table.check()


def test_a_credential_is_exchanged_for_a_token(table, catalog):
    table.variables = {"LOCKSTEP_CATALOG_CREDENTIAL": "reader:secret"}
    table.check()
    table.variables["LOCKSTEP_CATALOG_SCOPE"] = "PRINCIPAL_ROLE:ALL"
    table.variables["LOCKSTEP_CATALOG_OAUTH2_SERVER_URI"] = f"{catalog}/v1/oauth/tokens"
    table.check()


def test_a_missing_table_and_a_wrong_token_are_named(table):
    table.source[-1] = "db.absent"
    assert "db.absent" in table.refusal()
    table.variables = {"LOCKSTEP_CATALOG_TOKEN": "not-to-be-shown"}
    message = table.refusal()
    assert "LOCKSTEP_CATALOG_TOKEN" in message and "not-to-be-shown" not in message
