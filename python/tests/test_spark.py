import os
import sys

import lockstep.spark
import pyspark
import pytest
from pyspark.sql import SparkSession


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    os.environ.update(
        SPARK_LOCAL_IP="127.0.0.1",
        SPARK_HOME=os.path.dirname(pyspark.__file__),
        SPARK_SCALA_VERSION="2.13",
        PYSPARK_PYTHON=sys.executable,
    )
    # Two executors, each a process of its own.
    builder = SparkSession.builder.master("local-cluster[2,1,1024]")
    settings = {
        "spark.ui.enabled": "false",
        "spark.scheduler.minRegisteredResourcesRatio": "1",
        "spark.scheduler.maxRegisteredResourcesWaitingTime": "300s",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
    }
    session = builder.config(map=settings).getOrCreate()
    yield session
    session.stop()


def users(spark, changed="false"):
    return spark.range(20_000, numPartitions=4).selectExpr(
        "id",
        f"concat('user ', id, if({changed}, '!', '')) as name",
        "cast(id / 7 as decimal(12, 3)) as balance",
        "timestamp_micros(id * 1000000007) as seen",
        "array(named_struct('item', id % 9, 'score', id / 3), null) as items",
        "map('level', if(id % 5 = 0, null, id % 3)) as counts",
        "unhex(md5(string(id))) as token",
    )


def test_spark_gives_the_digest_of_one_machine_though_a_task_fails(spark, tmp_path, command, monkeypatch):
    write = lockstep.spark._write
    attempts = tmp_path / "attempts"
    attempts.mkdir()

    def write_and_fail_once(*arguments):
        task = pyspark.TaskContext.get()
        entries = list(write(*arguments))
        (attempts / f"{os.path.basename(os.getcwd())} {task.attemptNumber()}").touch()
        if entries and entries[0]["number"][0].as_py() == 0 and task.attemptNumber() == 0:
            raise OSError("lost after its files were written")
        yield from entries

    monkeypatch.setattr(lockstep.spark, "_write", write_and_fail_once)
    users(spark).write.parquet(str(tmp_path / "parquet"))
    version = lockstep.spark.build(users(spark), key="id", output=tmp_path / "spark", compress="zstd")

    executors, numbers = zip(*(path.name.split() for path in attempts.iterdir()), strict=True)
    assert len(set(executors)) == 2 and set(numbers) == {"0", "1"}
    assert version.records == 20_000
    assert version.digest == command.digest(
        tmp_path / "parquet", tmp_path / "one", "--key=id", "--compress=zstd"
    )
    command.run("verify", version.url)


def test_spark_writes_the_same_patches_for_any_partition_count(spark, tmp_path, command):
    base = lockstep.build(
        users(spark).toArrow(), key="id", value="name", output=tmp_path / "base", partitions=7
    )
    changed = users(spark, "id % 20 = 0")
    changed.select("id", "name").write.csv(str(tmp_path / "csv"), header=True)
    version = lockstep.spark.build(changed, key="id", value="name", output=tmp_path / "spark", base=base.url)
    flags = ["--key=id", "--value=name", "--base", base.url]
    assert version.digest == command.digest(tmp_path / "csv", tmp_path / "one", *flags)


def test_an_empty_frame_builds_and_a_duplicate_key_does_not(spark, tmp_path, command):
    empty = lockstep.spark.build(users(spark).limit(0), key="id", output=tmp_path / "empty", compress="zstd")
    assert command.dump(empty.url) == {}
    with pytest.raises(Exception, match='duplicate key "0"'):
        lockstep.spark.build(spark.range(2).selectExpr("0 as id"), key="id", output=tmp_path / "twice")
    assert not (tmp_path / "twice" / "manifest.json").exists()
