"""Tables and types as their own libraries write them."""

import json
import subprocess

import duckdb
import lockstep
import pandas
import pytest
from harness import LOCKSTEP


def refusal(source, output):
    command = [LOCKSTEP, "build", source, "--key=id", "--output", output]
    ended = subprocess.run(command, capture_output=True, check=False)
    assert ended.returncode == 2
    return ended.stderr.decode()


def test_ids_that_became_floats_are_integers_again_unless_asked(tmp_path, command):
    frame = pandas.DataFrame({"id": [1, None, 3], "v": list("abc")}).dropna()
    with pytest.warns(UserWarning, match="2 of 2 keys .* literal_keys=True"):
        version = lockstep.build(frame, key="id", value="v", output=tmp_path / "1")
    assert command.dump(version.url) == {"1": "a", "3": "c"}
    version = lockstep.build(frame, key="id", value="v", output=tmp_path / "2", literal_keys=True)
    assert command.dump(version.url) == {"1.0": "a", "3.0": "c"}
    checks = {"maxLostKeysPercent": 5}
    assert version.store_version("s", 2, checks=checks)["spec"]["checks"] == checks


def test_a_range_index_is_the_same_key_from_a_frame_and_from_its_file(tmp_path, command):
    frame = pandas.DataFrame({"v": list("abc")}, index=pandas.RangeIndex(1, 4, name="id"))
    frame.to_parquet(tmp_path / "in.parquet")
    version = lockstep.build(frame, key="id", value="v", output=tmp_path / "frame")
    assert command.dump(version.url) == {"1": "a", "2": "b", "3": "c"}
    assert version.digest == command.digest(
        tmp_path / "in.parquet", tmp_path / "file", "--key=id", "--value=v"
    )


def test_periods_are_refused_from_a_frame_and_from_its_file(tmp_path):
    frame = pandas.DataFrame({"id": [1], "month": pandas.PeriodIndex(["2024-02"], freq="M")})
    frame.to_parquet(tmp_path / "in.parquet")
    assert "astype(str)" in refusal(tmp_path / "in.parquet", tmp_path / "out")
    with pytest.raises(lockstep.BuildError, match="periods"):
        lockstep.build(frame, key="id", output=tmp_path / "out")


def test_duckdbs_intervals_are_the_same_from_a_relation_and_from_its_file(tmp_path, command):
    rows = duckdb.sql("select 1 id, interval '14 months 3 days 1000 hours' tenure")
    rows.write_parquet(str(tmp_path / "in.parquet"))
    version = lockstep.build(rows, key="id", output=tmp_path / "relation")
    assert json.loads(command.dump(version.url)["1"]) == {"tenure": "P14M3DT3600000S"}
    assert version.digest == command.digest(tmp_path / "in.parquet", tmp_path / "file", "--key=id")


def test_duckdbs_variants_are_refused_from_a_relation_and_from_its_file(tmp_path):
    rows = duckdb.sql("select 1 id, {'a': 1}::variant v")
    rows.write_parquet(str(tmp_path / "in.parquet"))
    assert "VARIANT" in refusal(tmp_path / "in.parquet", tmp_path / "out")
    with pytest.raises(lockstep.BuildError, match='"v".*VARIANT'):
        lockstep.build(rows, key="id", output=tmp_path / "out")
