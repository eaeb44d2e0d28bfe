"""Tables that Spark writes, and how a build of one is compared with Spark's own reading."""

import contextlib
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

import yaml
from harness import LOCKSTEP


def lockstep(*arguments, variables=None):
    """It gets no variable but those given, and so no catalog's token by accident."""
    command = [LOCKSTEP, *map(str, arguments)]
    return subprocess.run(
        command, env=variables or {}, capture_output=True, text=True, check=False, timeout=120
    )


def dump(version):
    result = lockstep("dump", version.folder)
    assert result.returncode == 0, result.stderr
    return sorted(result.stdout.splitlines())


def users(start, stop, files=1):
    columns = "id, concat('user ', id) AS name, int(id % 7) AS score, int(id % 3) AS part"
    return f"SELECT {columns} FROM range({start}, {stop}, 1, {files})"


def merge(start, stop):
    """Deletes, updates and inserts rows."""
    return f"""MERGE INTO $t t USING ({users(start, stop)}) s ON t.id = s.id
        WHEN MATCHED AND s.score = 0 THEN DELETE
        WHEN MATCHED THEN UPDATE SET name = 'merged'
        WHEN NOT MATCHED THEN INSERT *"""


@contextlib.contextmanager
def setting(spark, name, value):
    before = spark.conf.get(name, None)
    spark.conf.set(name, value)
    try:
        yield
    finally:
        spark.conf.unset(name) if before is None else spark.conf.set(name, before)


class Table:
    """`name` is what Spark calls it, and `source` is the arguments that name it to Lockstep."""

    def __init__(self, spark, scratch, name, folder):
        self.spark, self.scratch, self.name, self.folder = spark, scratch, name, folder
        self.source, self.variables = [folder], {}

    def sql(self, *statements):
        """Runs them with `$t` for the table, and gives the last one's rows."""
        return [self.spark.sql(text.replace("$t", self.name)).collect() for text in statements][-1]

    def create(self, columns="id BIGINT, name STRING, score INT, part INT", partitions="", properties=None):
        pairs = ", ".join(f"'{name}' = '{value}'" for name, value in (properties or {}).items())
        clauses = [
            f"({columns})",
            f"USING {self.format}",
            f"PARTITIONED BY ({partitions})" if partitions else "",
            f"TBLPROPERTIES ({pairs})" if pairs else "",
        ]
        self.sql(f"CREATE TABLE $t {' '.join(clauses)}")

    def new_folder(self):
        return Path(tempfile.mkdtemp(dir=self.scratch)) / "1"

    def run(self, *arguments):
        folder = self.new_folder()
        flags = ["--key=id", "--store=lake", "--output", folder]
        return folder, lockstep("build", *arguments, *flags, variables=self.variables)

    def build(self, *arguments):
        folder, result = self.run(*arguments)
        assert result.returncode == 0, f"{result.args}\n{result.stderr}"
        source = yaml.safe_load(result.stdout)["spec"]["source"]
        return SimpleNamespace(folder=folder, log=result.stderr, **source)

    def refusal(self, *flags):
        """The message, without the folders' names, which repeat the test's."""
        _, result = self.run(*self.source, *flags)
        assert result.returncode in (1, 2) and not result.stdout, result.stderr
        return result.stderr.replace(self.scratch.name, "")

    def export(self, snapshot=None, columns="*"):
        when = "" if snapshot is None else f"VERSION AS OF {snapshot!r}"
        folder = self.new_folder()
        self.spark.sql(f"SELECT {columns} FROM {self.name} {when}").write.parquet(str(folder))
        return folder

    def same(self, export, *flags, snapshot=None):
        choice = [] if snapshot is None else [f"--snapshot={snapshot}"]
        ours, theirs = self.build(*self.source, *choice, *flags), self.build(export, *flags)
        if ours.digest != theirs.digest:
            assert dump(ours) == dump(theirs)
            descriptions = [lockstep("inspect", version.folder).stdout for version in (ours, theirs)]
            raise AssertionError("the same rows have another digest:\n" + "\n".join(descriptions))
        return ours

    def check(self, *flags, snapshot=None, columns="*"):
        """Both as JSON and typed, a build has the digest of a build of Spark's reading."""
        export = self.export(snapshot, columns)
        self.same(export, *flags, snapshot=snapshot)
        version = self.same(export, "--typed", *flags, snapshot=snapshot)
        assert version.snapshot == str(self.snapshot_id(snapshot))
        return version

    def check_each(self, *statements):
        for statement in statements:
            print(statement)
            self.sql(statement)
            self.check()


class Delta(Table):
    format = "delta"

    def __init__(self, spark, scratch, name="table"):
        super().__init__(spark, scratch, f"delta.`{scratch / name}`", scratch / name)
        self.log = self.folder / "_delta_log"

    def snapshot_id(self, snapshot=None):
        return max(int(path.name[:20]) for path in self.log.glob("0*")) if snapshot is None else snapshot

    def logged(self, text):
        return any(text in path.read_text() for path in self.log.glob("*.json"))


class Iceberg(Table):
    format = "iceberg"

    def __init__(self, spark, scratch):
        super().__init__(spark, scratch, f"ice.{scratch.name}.t", scratch / "t")

    def java(self):
        return self.spark._jvm.org.apache.iceberg.spark.Spark3Util.loadIcebergTable(
            self.spark._jsparkSession, self.name
        )

    def snapshot_id(self, snapshot=None):
        return (
            snapshot if isinstance(snapshot, int) else self.java().snapshot(snapshot or "main").snapshotId()
        )

    def paths(self, query):
        return [Path(row[0].removeprefix("file:")) for row in self.sql(query)]
