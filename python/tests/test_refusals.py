"""What `build` and `store_version` refuse, and how they say so."""

import datetime
import json
import re
from pathlib import Path

import deltalake
import duckdb
import lockstep
import numpy
import pandas
import polars
import pyarrow as pa
import pytest

NOON = datetime.datetime(2024, 2, 29, 12)
ZONED = NOON.replace(tzinfo=datetime.timezone(datetime.timedelta(hours=2)))
EXACT = pandas.Timestamp("2024-02-29 12:00:00.000000001")
VERSION = lockstep.Version("s3://datasets/users/1", f"sha256:{'0' * 64}", 1, 1, 1)
PANDAS_COLUMNS = {
    "objects": [object(), object()],
    "a number and text": [1, "a"],
    "a huge integer": [2**70, 1],
    "complex numbers": [1j, 2j],
    "half a character": ["\ud800", "a"],
    "matrices": [numpy.ones((2, 2))] * 2,
    "a date and a timestamp": [NOON.date(), NOON],
    "a timestamp and a number": [NOON, 5],
    "timestamps with and without a zone": [NOON, ZONED],
    "times with a zone": [ZONED.timetz()] * 2,
    "text and bytes": ["a", b"\xff"],
    "a float and a Boolean": [0.5, True],
    "a timestamp with nanoseconds": [NOON, EXACT],
    "a duration with nanoseconds": [pandas.Timedelta(1), None],
    "nanoseconds in a list": [[EXACT], []],
    "a date and a timestamp in lists": [[NOON.date()], [NOON]],
    "a date and a timestamp in arrays": [numpy.array([NOON.date()]), numpy.array([NOON])],
    "a date and a timestamp deep in dicts": [{"a": [{"b": NOON.date()}]}, {"a": [{"b": NOON}]}],
}


@pytest.mark.parametrize("values", PANDAS_COLUMNS.values(), ids=PANDAS_COLUMNS)
def test_a_pandas_column_that_arrow_would_refuse_or_change_is_named(tmp_path, values):
    frame = pandas.DataFrame({"id": [1, 2], "odd": pandas.Series(values, dtype=object), "fine": 1})
    for rows in (frame, frame.set_index(pandas.Index(values, object, name="odd")).drop(columns="odd")):
        with pytest.raises(lockstep.BuildError, match='^column "odd"'):
            lockstep.build(rows, key="id", output=tmp_path)


def test_pandas_objects_of_one_kind_build_and_so_does_a_mixed_column_that_is_left_out(tmp_path, command):
    columns = {"n": [1, 0.5], "at": [ZONED, None], "odd": [NOON, 5]}
    frame = pandas.DataFrame(
        {"id": [1, 2], **{k: pandas.Series(v, dtype=object) for k, v in columns.items()}}
    )
    version = lockstep.build(frame, key="id", value=["n", "at"], output=tmp_path)
    assert json.loads(command.dump(version.url)["1"]) == {"n": 1, "at": "2024-02-29T10:00:00Z"}


def test_nested_objects_of_one_kind_build_and_so_do_nanoseconds_with_a_type(tmp_path, command):
    nested = [{"day": NOON.date(), "at": [NOON, pandas.NaT], "words": ["a", numpy.nan]}]
    frame = pandas.DataFrame({"id": [1], "nested": nested, "exact": pandas.Series([EXACT], dtype=object)})
    version = lockstep.build(frame.infer_objects(), key="id", output=tmp_path)
    assert json.loads(command.dump(version.url)["1"]) == {
        "nested": {"day": "2024-02-29", "at": ["2024-02-29T12:00:00", None], "words": ["a", None]},
        "exact": "2024-02-29T12:00:00.000000001",
    }


def test_a_column_is_chosen_by_its_position_too(tmp_path, command):
    rows = pa.table({"a": [5], "b": ["x"], "c": ["y"]})
    assert command.dump(lockstep.build(rows, key=1, value=3, output=tmp_path / "1").url) == {"5": "y"}
    version = lockstep.build(rows, key=[numpy.int64(2), "a"], value=[3], output=tmp_path / "2")
    assert command.dump(version.url) == {"x:5": "y"}


def test_a_delta_table_is_refused_with_what_to_pass(tmp_path):
    deltalake.write_deltalake(tmp_path / "t", pa.table({"id": [1]}))
    with pytest.raises(lockstep.BuildError, match="DeltaTable .* its path"):
        lockstep.build(deltalake.DeltaTable(tmp_path / "t"), key="id", output=tmp_path / "out")


def test_a_polars_object_is_refused_wherever_it_would_be_stored(tmp_path, command):
    frame = polars.DataFrame({"id": [1], "odd": polars.Series([object()], dtype=polars.Object), "v": ["a"]})
    choices = [{}, {"typed": True}, {"value": "odd"}, {"value": "2"}, {"key": "ODD", "value": "v"}]
    for choice in choices:
        for rows in (frame, frame.lazy().collect_batches()):
            with pytest.raises(lockstep.BuildError, match='^column "odd" is a Polars Object'):
                lockstep.build(rows, **{"key": "id", **choice}, output=tmp_path)
    assert command.dump(lockstep.build(frame, key="id", value="v", output=tmp_path).url) == {"1": "a"}


def test_a_polars_type_that_arrow_lacks_is_named(tmp_path):
    for odd in (
        polars.Series([5], dtype=polars.Int128),
        polars.Series([[5]], dtype=polars.List(polars.Int128)),
    ):
        with pytest.raises(lockstep.BuildError, match='column "odd"'):
            lockstep.build(polars.DataFrame({"id": [1], "odd": odd}), key="id", output=tmp_path)


def test_a_failing_query_and_a_wrong_argument_are_build_errors(tmp_path):
    with pytest.raises(lockstep.BuildError, match="out of cheese"):
        lockstep.build(duckdb.sql("select 1 id, error('out of cheese') v"), key="id", output=tmp_path)
    wrong = {"key": 5, "compress": "gzip", "nulls": "drop", "partitions": -1, "output": None, "threads": "2"}
    for name, value in wrong.items():
        with pytest.raises(lockstep.BuildError):
            lockstep.build(pa.table({"id": [1]}), **{"key": "id", "output": tmp_path, name: value})


DOUBTS = [
    ({"id": [], "v": []}, {"allow_empty": True}, {}),
    ({"id": ["1", "2"], "v": ["a", None]}, {"nulls": "skip"}, {"1": "a"}),
    ({"id": ["1", "2"], "v": ["a", None]}, {"nulls": "keep"}, {"1": "a", "2": "null"}),
    ({"id": ["5.0"], "v": ["a"]}, {"integer_keys": True}, {"5": "a"}),
    ({"id": ["5.0"], "v": ["a"]}, {"literal_keys": True}, {"5.0": "a"}),
]


@pytest.mark.parametrize(("columns", "choice", "expected"), DOUBTS)
def test_a_doubt_stops_the_build_and_names_the_keyword_that_settles_it(
    tmp_path, command, columns, choice, expected
):
    rows, [(name, value)] = pa.table(columns, pa.schema({"id": "string", "v": "string"})), choice.items()
    with pytest.raises(lockstep.BuildError, match=f"{name}={value!r}") as refusal:
        lockstep.build(rows, key="id", value="v", output=tmp_path)
    assert " --" not in str(refusal.value)
    assert command.dump(lockstep.build(rows, key="id", value="v", output=tmp_path, **choice).url) == expected


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"checks": {"maxLostKeyPercent": 5}}, "did you mean maxLostKeysPercent"),
        ({"checks": {"min_records": 5}}, "did you mean minRecords"),
        ({"checks": {"maxLostKeysPercent": 0.05}}, "whole number from 0 to 100"),
        ({"checks": {"maxShrinkPercent": 101}}, "whole number from 0 to 100"),
        ({"checks": {"probeKeys": "abc"}}, "a list"),
        ({"checks": {"allowSchemaChange": "false"}}, "True or False"),
        *(
            ({"store": name}, "no name for a store")
            for name in ["user_recs", "Recs", "", "a.", "a\n", "a" * 64]
        ),
        *(({"cluster": name}, "no name for a cluster") for name in ["1st", "a.b", "a" * 53]),
        *(({"version": number}, "version is a whole number") for number in [-1, 2**63, 1.5, "1", True]),
    ],
)
def test_store_version_refuses_what_a_cluster_would_refuse_or_drop(arguments, words):
    with pytest.raises(ValueError, match=words):
        VERSION.store_version(**{"store": "users", "version": 1, **arguments})


def test_store_version_takes_every_check_of_the_resource_up_to_its_limit():
    schema = (Path(__file__).parents[2] / "crds" / "storeversions.yaml").read_text()
    section = re.search(r"^ {14}checks:\n(.*?)^ {14}\w", schema, re.DOTALL | re.MULTILINE)[1]
    checks = {}
    for name, body in re.findall(r"^ {18}(\w+):\n((?: {20}.*\n)+)", section, re.MULTILINE):
        most = re.search(r"maximum: (\d+)", body)
        checks[name] = True if "type: boolean" in body else ["a"] if "type: array" in body else 2**63 - 1
        if most:
            checks[name] = int(most[1])
    spec = json.loads(json.dumps(VERSION.store_version("a.b-1", numpy.int64(7), checks=checks)))["spec"]
    assert len(checks) >= 7 and (spec["checks"], spec["version"]) == (checks, 7)
