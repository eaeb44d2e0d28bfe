"""A build on Spark, which shuffles and sorts. Executors write the partitions, and the driver the manifest."""

import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Literal

import pyarrow as pa
from py4j.protocol import Py4JJavaError
from pyspark import StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame
from pyspark.sql import functions as sql

from lockstep import _native
from lockstep._build import Columns, Settings, Url, Version, as_build_errors

__all__ = ["build"]

_ROWS = pa.schema([("hash", pa.int64()), ("key", pa.large_binary()), ("value", pa.large_binary())])
# The first row of each batch carries its counts of odd keys.
_ENCODED = "hash long, key binary, value binary, kind byte, respelled long, signs long"
_MOST_INPUTS_CHECKED = 100
# Each can hold the values of those before it.
_CONTENT_TYPES = ["application/json", "text/plain; charset=utf-8", "application/octet-stream"]


def build(
    df: DataFrame,
    *,
    key: Columns,
    output: Url,
    value: Columns = (),
    partitions: int | None = None,
    compress: Literal["zstd"] | None = None,
    base: Url | None = None,
    content_type: str | None = None,
    storage_options: Mapping[str, str] | None = None,
    literal_keys: bool = False,
    integer_keys: bool = False,
    nulls: Literal["skip", "keep"] | None = None,
    allow_empty: bool = False,
    ignore_table_log: bool = False,
    typed: bool = False,
    types: Mapping[str, str] | None = None,
) -> Version:
    """Build a version in the new folder `output`, with the digest that `lockstep.build` gives the same rows.

    The executors need this package, and credentials in their environment or in `storage_options`.
    A duplicate or null key raises `BuildError`, as any failure of the job does. Retried and speculative tasks are harmless.
    Files of a Delta, Iceberg or Hudi table that `df` reads without its log are refused, unless `ignore_table_log`.
    """
    with as_build_errors(), _job_errors():
        settings = Settings.of(locals())
        for url in [] if ignore_table_log else _plain_inputs(df):
            _native.refuse_table_files(url, settings)
        return _build(df, settings)


@contextmanager
def _job_errors() -> Iterator[None]:
    """An executor's error arrives as text, within pages of stack traces."""
    try:
        yield
    except (PySparkException, Py4JJavaError) as error:
        own = re.search(r"^lockstep\.BuildError: (.*)", str(error), re.MULTILINE)
        raise _native.BuildError(own[1] if own else f"the Spark job failed: {error}") from error


def _build(df: DataFrame, settings: Settings) -> Version:
    target = _native.Target(settings)
    output_url, base_url = target.urls()
    settings = replace(settings, output=output_url, base=base_url)
    description = _description_of(df, settings)

    rows = df.mapInArrow(partial(_encode, settings), _ENCODED)
    rows.persist(StorageLevel.DISK_ONLY)
    try:
        size = sql.length("key") + sql.length("value")
        totals = (
            sql.count("*"),
            sql.max("kind"),
            sql.sum(size),
            sql.sum("respelled"),
            sql.expr("bit_or(signs)"),
        )
        records, kind, total_bytes, respelled, signs = rows.agg(*totals).collect()[0]
        if note := _native.judge_oddities(records, respelled or 0, signs or 0):
            warnings.warn(note, stacklevel=2)
        count, dictionary = target.plan(records, total_bytes or 0)
        if settings.compress or dictionary is not None:
            dictionary = _train_on_an_executor(rows, dictionary)
        written = _write_on_executors(rows, settings, count, dictionary)
    finally:
        rows.unpersist()
    return Version(*target.finish(written, records, (_CONTENT_TYPES[kind or 0], description), dictionary))


def _plain_inputs(df: DataFrame) -> list[str]:
    """The paths that Spark lists by itself, with no table's log. Spark Connect does not show its plan."""
    if type(df).__module__.startswith("pyspark.sql.connect"):
        return []
    leaves, urls = df._jdf.queryExecution().analyzed().collectLeaves(), []
    for leaf in map(leaves.apply, range(leaves.size())):
        relation = leaf.relation() if leaf.getClass().getSimpleName() == "LogicalRelation" else leaf
        index = relation.location() if relation.getClass().getSimpleName() == "HadoopFsRelation" else relation
        if index.getClass().getSimpleName() == "InMemoryFileIndex":
            paths = index.rootPaths()
            for path in map(paths.apply, range(min(paths.size(), _MOST_INPUTS_CHECKED))):
                urls.append(path.toString().removeprefix("file:"))
    return urls


def _description_of(df: DataFrame, settings: Settings) -> str:
    """Asks an executor about a row of nulls, which also finds a wrong column before the long job starts."""
    nulls = [sql.lit(None).cast(field.dataType).alias(field.name) for field in df.schema]
    probe = df.sparkSession.range(1, numPartitions=1).select(*nulls)
    answer = probe.mapInArrow(partial(_describe, settings), "schema string, error string").collect()[0]
    if answer.error:
        raise _native.BuildError(answer.error)
    return str(answer.schema)


def _train_on_an_executor(rows: DataFrame, inherited: bytes | None) -> bytes:
    starts = rows.select("hash", "key", sql.substring("value", 1, _native.MAX_SAMPLE_BYTES).alias("value"))
    first = starts.orderBy("hash", "key").limit(_native.MAX_SAMPLES)
    in_order = first.repartition(1).sortWithinPartitions("hash", "key")
    trained = in_order.mapInArrow(partial(_train, inherited), "dictionary binary")
    return b"".join(row.dictionary for row in trained.collect())


def _write_on_executors(
    rows: DataFrame, settings: Settings, count: int, dictionary: bytes | None
) -> list[str | None]:
    # The partition is the unsigned hash times the count, over 2^64; decimals keep that exact.
    partition = sql.expr(f"((cast(hash as decimal(20, 0)) + {2**63}BD) * {count}) div {2**64}BD")
    shuffled = rows.select(*_ROWS.names).repartition(count, partition).sortWithinPartitions("hash", "key")
    entries = shuffled.mapInArrow(partial(_write, settings, count, dictionary), "number long, entry string")
    by_number = {row.number: row.entry for row in entries.collect()}
    return [by_number.get(number) for number in range(count)]


def _describe(settings: Settings, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        try:
            answer = {"schema": [_native.encode(batch.slice(0, 0), settings)[-1]], "error": [""]}
        except _native.BuildError as error:
            answer = {"schema": [""], "error": [str(error)]}
        yield pa.record_batch(answer)


def _encode(settings: Settings, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        hashes, keys, values, oddities, content_type, _ = _native.encode(batch, settings)
        # Fewer than the batch has, if nulls are skipped.
        rows = len(hashes) // _ROWS.field("hash").type.byte_width
        columns = [
            pa.Array.from_buffers(field.type, rows, [None, *map(pa.py_buffer, buffers)])
            for field, buffers in zip(_ROWS, ([hashes], keys, values), strict=True)
        ]
        kinds = pa.repeat(pa.scalar(_CONTENT_TYPES.index(content_type), pa.int8()), rows)
        zeros = pa.repeat(pa.scalar(0, pa.int64()), rows)
        counts = [pa.concat_arrays([pa.array([count], pa.int64()), zeros])[:-1] for count in oddities]
        narrow = [columns[0], columns[1].cast(pa.binary()), columns[2].cast(pa.binary()), kinds, *counts]
        yield pa.record_batch(narrow, names=[*_ROWS.names, "kind", "respelled", "signs"])


def _reader(batches: Iterable[pa.RecordBatch]) -> pa.RecordBatchReader:
    return pa.RecordBatchReader.from_batches(_ROWS, (batch.cast(_ROWS) for batch in batches))


def _train(inherited: bytes | None, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    remaining = iter(batches)
    dictionary = _native.train(_reader(remaining), inherited)
    # Spark expects a function to use up its input.
    for _ in remaining:
        pass
    yield pa.record_batch([pa.array([dictionary], pa.binary())], names=["dictionary"])


def _write(
    settings: Settings, count: int, dictionary: bytes | None, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for number, entry in _native.Target(settings).write(_reader(batches), count, dictionary):
        yield pa.record_batch({"number": [number], "entry": [entry]})
