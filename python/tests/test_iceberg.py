"""Iceberg tables that PyIceberg wrote, against its own reading. Delete files need Spark: see `e2e/lake`."""

import datetime
import decimal
import json
import os
import re
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs

import lockstep
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.io.pyarrow import PyArrowFileIO
from pyiceberg.types import DoubleType, LongType, StringType

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")
OLD = pa.table({"id": [1, 2, 3], "v": ["old"] * 3})
NEW = pa.table({"id": [4], "v": ["new"]})


def create(folder, /, schema, **settings):
    catalog = SqlCatalog(
        "lake", **{"uri": f"sqlite:///{folder}/c.db", "warehouse": f"file://{folder}", **settings}
    )
    catalog.create_namespace("db")
    return catalog.create_table("db.t", schema)


@pytest.fixture
def build(tmp_path):
    """Builds a table, and checks that PyIceberg's rows give the same digest."""
    outputs = (tmp_path / str(number) for number in range(100))

    def build(table, snapshot=None, snapshot_id=None, **options):
        options = {"key": "id", "typed": True, **options}
        built = lockstep.build(table.metadata_location, snapshot=snapshot, output=next(outputs), **options)
        own = table.scan(snapshot_id=snapshot_id).to_arrow()
        assert built.digest == lockstep.build(own, output=next(outputs), **options).digest
        return built

    return build


def test_the_latest_snapshot_one_by_its_id_and_a_tag(tmp_path, build):
    table = create(tmp_path, OLD.schema)
    assert build(table, allow_empty=True).records == 0
    table.append(OLD)
    first = table.current_snapshot().snapshot_id
    table.manage_snapshots().create_tag(first, "tried").commit()
    table.overwrite(NEW)
    table.update_schema().rename_column("v", "w").commit()
    assert (build(table).records, build(table).snapshot) == (1, str(table.current_snapshot().snapshot_id))
    for name in (first, "tried"):
        assert build(table, name, first).snapshot == str(first)
    for source, options, words in [
        (table.metadata_location, {"snapshot": "tired"}, 'no snapshot, branch or tag "tired"'),
        (tmp_path / "db/t", {}, "Name the present .metadata.json"),
        (tmp_path / "db/t/data", {}, "Name the present .metadata.json"),
    ]:
        with pytest.raises(lockstep.BuildError, match=words):
            lockstep.build(source, key="id", output=tmp_path / "out", **options)


def test_every_type(tmp_path, build):
    time = datetime.datetime(9999, 12, 31, 1, 2, 3, 4, datetime.timezone.utc)
    values = [
        True,
        0.5,
        decimal.Decimal("1.50"),
        time,
        time.replace(tzinfo=None),
        time.date(),
        time.time(),
        "é",
        b"\0",
    ]
    columns = {f"c{place}": [value, None] for place, value in enumerate(values)}
    rows = pa.table(
        {
            "id": [1, 2],
            **columns,
            "uuid": pa.array([uuid.UUID(int=7).bytes, None], pa.uuid()),
            "fixed": pa.array([b"ab", None], pa.binary(2)),
            "list": [[{"x": 1}, None], None],
            "map": pa.array([[("k", [1.0])], None], pa.map_(pa.string(), pa.list_(pa.float32()))),
        }
    )
    table = create(tmp_path, rows.schema)
    table.append(rows)
    assert build(table, typed=False).records == 2
    build(table, value=[*columns, "list"])


def test_fields_are_matched_by_id_at_every_level(tmp_path, build, command):
    inner = pa.struct({"a": pa.int32(), "b": pa.int32()})
    columns = {
        "id": [1],
        "x": ["x"],
        "y": ["y"],
        "again": ["dropped"],
        "s": pa.array([{"a": 1, "b": 2}], inner),
    }
    rows = pa.table({**columns, "l": pa.array([[{"a": 3, "b": 4}]], pa.list_(inner))})
    table = create(tmp_path, rows.schema)
    table.append(rows)
    for old, new in [("x", "z"), ("y", "x"), ("z", "y"), ("s.a", "c"), ("s.b", "a")]:
        table.update_schema().rename_column(old, new).commit()
    table.update_schema().delete_column("again").update_column("s.c", LongType()).move_first("s.a").commit()
    table.update_schema().add_column("again", StringType()).add_column(
        ("l", "element", "n"), DoubleType()
    ).commit()
    assert json.loads(command.dump(build(table).url)["1"]) == {
        "y": "x",
        "x": "y",
        "s": {"a": 2, "c": 1},
        "l": [{"a": 3, "b": 4, "n": None}],
        "again": None,
    }


def test_files_that_were_added_without_ids_are_read_by_name(tmp_path, build, command):
    rows = pa.table({"id": [1], "vector": [[0.5]], "s": [{"a": 1}]})
    pq.write_table(rows, tmp_path / "plain.parquet")
    table = create(tmp_path, rows.schema)
    table.add_files([str(tmp_path / "plain.parquet")])
    table.update_schema().rename_column("s.a", "b").commit()
    assert command.dump(build(table).url) == {"1": '{"vector":[0.5],"s":{"b":1}}'}


@pytest.mark.parametrize("pattern", ["*-m0.avro", "snap-*.avro"])
def test_a_manifest_that_was_cut_after_its_header_stops_the_build(tmp_path, pattern):
    table = create(tmp_path, OLD.schema)
    table.append(OLD)
    (file,) = tmp_path.glob(f"db/t/metadata/{pattern}")
    whole = file.read_bytes()
    file.write_bytes(whole[: whole.index(whole[-16:]) + 16])
    with pytest.raises(lockstep.BuildError, match="cut short"):
        lockstep.build(table.metadata_location, key="id", allow_empty=True, output=tmp_path / "out")


@pytest.mark.parametrize("name", ["my-part", "1st part", "größe"])
def test_a_partition_value_stands_for_a_column_of_any_name(tmp_path, command, name):
    rows = pa.table({"id": [1], name: ["a"]})
    table = create(tmp_path, rows.schema)
    table.update_spec().add_identity(name).commit()
    table.append(rows)
    (file,) = tmp_path.glob("db/t/data/*/*.parquet")
    pq.write_table(pq.ParquetFile(file).read(["id"]), file)
    built = lockstep.build(table.metadata_location, key="id", value=name, output=tmp_path / "out")
    assert command.dump(built.url) == {"1": "a"}


def test_a_former_partition_column_may_be_dropped_in_format_1(tmp_path):
    catalog = create(tmp_path, OLD.schema).catalog
    table = catalog.create_table("db.first", OLD.schema, properties={"format-version": "1"})
    table.update_spec().add_identity("v").commit()
    table.append(OLD)
    table.update_spec().remove_field("v").commit()
    table.update_schema().delete_column("v").add_column("w", LongType()).commit()
    assert lockstep.build(table.metadata_location, key="id", output=tmp_path / "out").records == 3


def test_a_folder_names_its_table_only_if_the_metadata_is_numbered_without_a_catalog(tmp_path):
    table = create(tmp_path, OLD.schema)
    table.append(OLD)
    table.append(NEW)
    for number, file in enumerate(sorted(tmp_path.glob("db/t/metadata/*.json")), 8):
        file.rename(file.with_name(f"v{number}.metadata.json"))
    assert lockstep.build(tmp_path / "db/t", key="id", output=tmp_path / "out").records == 4


class BucketIO(PyArrowFileIO):
    """Writes `s3://lake/…` to a folder."""

    def new_input(self, location):
        return self.at(location)

    def new_output(self, location):
        return self.at(location)

    def at(self, location):
        file = super().new_input(location.replace("s3://lake", self.properties["folder"]))
        Path(file.location).parent.mkdir(parents=True, exist_ok=True)
        file._location = location
        return file


class Lake(BaseHTTPRequestHandler):
    """A REST catalog, and a bucket that takes each key that the catalog hands out for three requests."""

    def do_GET(self):
        server, authorization = self.server, self.headers["Authorization"] or ""
        if self.path.startswith("/lake/"):
            if f"Credential=key-{server.keys}/" not in authorization or next(server.uses, None) is None:
                return self.answer(400, b"<Error><Code>ExpiredToken</Code></Error>")
            whole = (server.folder / self.path.removeprefix("/lake/")).read_bytes()
            if not self.headers["Range"]:
                return self.answer(200, whole)
            first, last = map(int, re.findall(r"\d+", self.headers["Range"]))
            server.sent += last + 1 - first
            return self.answer(206, whole[first : last + 1], f"bytes {first}-{last}/{len(whole)}")
        if next(server.outage, None):
            return self.answer(503, b"")
        if authorization != "Bearer the-token":
            return self.answer(
                401, json.dumps({"error": {"message": authorization, "type": "", "code": 401}}).encode()
            )
        if self.path == "/v1/config?warehouse=w":
            return self.answer(200, b'{"defaults": {}, "overrides": {}}')
        if self.path != "/v1/namespaces/db/tables/t":
            return self.answer(404, b"")
        server.keys, server.uses = server.keys + 1, iter(range(server.lifetime))
        key = f"key-{server.keys}"
        keys = {
            "s3": "too-wide",
            "s3://lake/db/t/data": key,
            "s3://lake/db/t/metadata": key,
            "s3://lake/db/u": "other",
        }
        loaded = {
            "metadata-location": server.table.metadata_location,
            "metadata": {**json.loads(server.table.metadata.model_dump_json()), **server.claims},
            "config": {"s3.endpoint": server.url, "s3.secret-access-key": "secret"},
            "storage-credentials": [{"prefix": at, "config": {"s3.access-key-id": keys[at]}} for at in keys],
        }
        return self.answer(200, json.dumps(loaded | server.answers).encode())

    def do_POST(self):
        secret = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())["client_secret"]
        token = "the-token" if secret == ["a&b c"] else "a-wrong-token"
        self.answer(200, json.dumps({"access_token": token}).encode())

    def answer(self, status, body, part=None):
        self.send_response_only(status)
        self.send_header("Content-Length", str(len(body)))
        if part:
            self.send_header("Content-Range", part)
        self.end_headers()
        self.wfile.write(body)


@pytest.fixture
def lake(tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), Lake) as server:
        server.folder, server.url = tmp_path, f"http://127.0.0.1:{server.server_port}"
        server.keys, server.sent, server.outage, server.claims = 0, 0, iter([]), {}
        server.answers, server.lifetime = {}, 3
        rows = OLD.append_column("blob", [[os.urandom(1 << 20) for _ in range(3)]])
        settings = {"warehouse": "s3://lake", "py-io-impl": f"{__name__}.BucketIO", "folder": str(tmp_path)}
        server.table = create(tmp_path, rows.schema, **settings)
        server.table.append(rows)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def from_catalog(lake, name="db.t", token="the-token", client="", **options):
    # Should the catalog's credentials be passed over, these keep the client from looking for others.
    own = {"AWS_ENDPOINT_URL": lake.url, "AWS_ACCESS_KEY_ID": "own", "AWS_SECRET_ACCESS_KEY": "own"}
    options = {"catalog": lake.url, "warehouse": "w", "key": "id", "output": lake.folder / "out", **options}
    login = {"LOCKSTEP_CATALOG_TOKEN": token, "LOCKSTEP_CATALOG_CREDENTIAL": client}
    return lockstep.build(name, storage_options={**login, **own}, **options)


def test_a_catalogs_credentials_are_renewed_and_only_the_needed_columns_are_fetched(lake, command):
    assert command.dump(from_catalog(lake, value="v").url) == dict.fromkeys("123", "old")
    assert lake.keys == 2
    assert 0 < lake.sent < 1 << 20


@pytest.mark.parametrize("key", [{}, {"s3.access-key-id": " "}])
def test_a_catalogs_endpoint_does_not_count_without_its_keys(lake, key):
    lake.answers = {"storage-credentials": [], "config": {"s3.endpoint": f"{lake.url}/elsewhere", **key}}
    with pytest.raises(lockstep.BuildError, match="ExpiredToken"):
        from_catalog(lake)


def test_a_credential_may_be_for_a_scheme(lake):
    keys = [
        {"prefix": at, "config": {"s3.access-key-id": key}} for at, key in [("s3", "key-1"), ("gs", "other")]
    ]
    lake.answers, lake.lifetime = {"storage-credentials": keys}, 100
    assert from_catalog(lake, value="v").records == 3


def test_a_client_logs_in_and_outlasts_a_short_outage(lake):
    lake.outage = iter([True])
    assert from_catalog(lake, token="", client="id:a&b c", value="v").records == 3


def test_a_catalog_says_what_is_wrong_and_shows_no_token(lake):
    for options, words in [
        ({"token": "a-wrong-token"}, "401.*LOCKSTEP_CATALOG_TOKEN"),
        ({"client": "id:wrong"}, "401.*LOCKSTEP_CATALOG_CREDENTIAL"),
        ({"name": "db.other"}, "no such table"),
        ({"name": "t"}, "with its namespace"),
        ({"warehouse": "other"}, "404.*warehouse"),
    ]:
        with pytest.raises(lockstep.BuildError, match=words) as refused:
            from_catalog(lake, **options)
        assert "a-wrong-token" not in str(refused.value)


def test_a_table_in_a_bucket_cannot_name_a_local_file(lake):
    pq.write_table(NEW, lake.folder / "private.parquet")
    lake.table.add_files([str(lake.folder / "private.parquet")])
    lake.claims = {"location": str(lake.folder)}
    with pytest.raises(
        lockstep.BuildError, match="private.parquet, which is neither beside it nor in a bucket"
    ):
        from_catalog(lake)
