"""Builds from changes, compared with what DuckDB makes of the same rows."""

import json
import random
from datetime import datetime, timedelta, timezone

import duckdb
import lockstep
import numpy
import pandas
import polars
import pyarrow as pa
import pytest


def contents(version):
    return {key.decode(): json.loads(value) for key, value in lockstep.open(version).scan()}


@pytest.fixture
def base(tmp_path):
    rows = pa.table({"id": range(5), "n": range(5)})
    return lockstep.build(rows, key="id", output=tmp_path / "1", typed=True, partitions=2)


@pytest.mark.parametrize(
    "deletes",
    [
        [1, "2"],
        {1, 2},
        numpy.array([1, 2]),
        pandas.Series([1, 2]),
        polars.Series([1, 2]),
        pa.chunked_array([[1], [2]]),
        pandas.DataFrame({"id": [1, 2, 2]}),
        polars.DataFrame({"why": ["a", "b"], "id": [1, 2]}),
        pa.table({"id": [1.0, 2.0]}),
    ],
    ids=lambda it: type(it).__name__,
)
@pytest.mark.filterwarnings("ignore:.*whole floats")
def test_deletes_are_keys_or_a_table(base, tmp_path, deletes):
    changes = pa.table({"id": [0, 9], "n": [70, 79]})
    options = {"key": "id", "typed": True, "base": base}
    merged = lockstep.build(changes, output=tmp_path / "2", merge=True, deletes=deletes, **options)
    assert (merged.added, merged.replaced, merged.removed) == (1, 1, 2)
    whole = pa.table({"id": [0, 3, 4, 9], "n": [70, 3, 4, 79]})
    assert merged.digest == lockstep.build(whole, output=tmp_path / "whole", **options).digest


def test_a_merge_that_only_deletes_needs_no_rows(base, tmp_path):
    merged = lockstep.build(
        None, key="id", output=tmp_path / "2", base=base.url, merge=True, deletes=[0, 1, 7]
    )
    assert sorted(contents(merged)) == ["2", "3", "4"]
    with pytest.warns(UserWarning, match="none of the keys to delete"):
        lockstep.build(None, key="id", output=tmp_path / "3", base=base, merge=True, deletes=["user:1"])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"base": None}, "give base"),
        ({"merge": False, "deletes": [1]}, "give base and merge=True"),
        ({"merge": pa.table({"id": [1]})}, "first argument"),
        ({"deletes": "gone.csv"}, "list of keys"),
        ({"deletes": [0]}, "key 1 of the deletes and row 1: it is both changed and deleted"),
        ({"deletes": pa.table({"user": [1]})}, 'the deletes: there is no column "id"'),
        ({"typed": False}, "the base has typed rows"),
        ({"types": {"n": "float32"}}, "n: float32 where the base has n: int64"),
    ],
)
def test_a_slip_names_its_cause(base, tmp_path, arguments, words):
    arguments = {"key": "id", "typed": True, "base": base, "merge": True, **arguments}
    with pytest.raises(lockstep.BuildError, match=words):
        lockstep.build(pa.table({"id": [0], "n": [7]}), output=tmp_path / "2", **arguments)


@pytest.mark.parametrize("typed", [False, True])
def test_events_in_any_order_end_as_the_newest_of_each_key(tmp_path, typed):
    draw, start = random.Random(7), datetime(2026, 3, 29, tzinfo=timezone.utc)
    times = [start + timedelta(milliseconds=250 * it) for it in draw.sample(range(100_000), 3_000)]
    events = pa.table({"id": [draw.randrange(400) for _ in times], "at": times, "n": range(len(times))})
    expected = duckdb.from_arrow(events).aggregate('id::text, arg_max(n, epoch_us("at"))').fetchall()

    options, version = {"key": "id", "latest_by": "at", "typed": typed, "partitions": 2}, None
    whole = lockstep.build(events, output=tmp_path / "whole", **options)
    for at in (0, 1_000, 2_000, 0):
        output, part = tmp_path / str(draw.random()), events.slice(at, 1_000)
        version = lockstep.build(part, output=output, base=version, merge=version is not None, **options)
    assert {key: row["n"] for key, row in contents(whole).items()} == dict(expected)
    assert contents(version) == contents(whole)
