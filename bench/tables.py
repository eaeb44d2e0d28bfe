"""Writes one input of the build suites: `tables.py KIND PATH [CSV]`. A kind that starts with `delta` is a commit."""

import sys

import deltalake
import numpy
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

FEATURE_ROWS, FEATURES = 2_000_000, 100
VECTORS, DIMENSIONS = 200_000, 384
MERGED_ROWS, MERGED_FEATURES, CHANGED_EVERY = 10_000_000, 20, 100


def table_of(kind: str, *csv: str) -> pa.Table:
    if kind == "copy":
        types = pyarrow.csv.ConvertOptions(column_types={"k": pa.string()})
        return pyarrow.csv.read_csv(*csv, convert_options=types)
    if kind == "features":
        data = numpy.random.default_rng(0).standard_normal((FEATURES, FEATURE_ROWS), numpy.float32)
        return pa.table({"k": numpy.arange(FEATURE_ROWS), **{f"f{at}": it for at, it in enumerate(data)}})
    if kind == "embeddings":
        items = numpy.random.default_rng(0).standard_normal(VECTORS * DIMENSIONS)
        ends = numpy.arange(VECTORS + 1, dtype=numpy.int32) * DIMENSIONS
        return pa.table({"k": numpy.arange(VECTORS), "v": pa.ListArray.from_arrays(ends, items)})
    if kind in ("before", "changes", "after"):
        data = numpy.random.default_rng(0).standard_normal((MERGED_FEATURES, MERGED_ROWS), numpy.float32)
        data[:, ::CHANGED_EVERY] += kind != "before"
        rows = pa.table({"k": numpy.arange(MERGED_ROWS), **{f"f{at}": it for at, it in enumerate(data)}})
        return rows.take(numpy.arange(0, MERGED_ROWS, CHANGED_EVERY)) if kind == "changes" else rows
    shared = pa.DictionaryArray.from_arrays(numpy.zeros(1_000, numpy.int32), ["x" * (1 << 20)])
    return pa.table({"k": numpy.arange(1_000), "v": shared})


def commit(kind: str, folder: str) -> None:
    if kind == "delta":
        deltalake.write_deltalake(folder, table_of("before"))
    elif kind == "delta-more":
        keys = numpy.arange(MERGED_ROWS // CHANGED_EVERY) + MERGED_ROWS
        deltalake.write_deltalake(folder, table_of("changes").set_column(0, "k", [keys]), mode="append")
    elif kind == "delta-million":
        deltalake.write_deltalake(folder, table_of("before").slice(0, 1_000_000))
    else:
        deltalake.DeltaTable(folder).update({"f0": "f0 + 1"}, predicate=f"k % {CHANGED_EVERY} = 0")


if __name__ == "__main__" and sys.argv[1].startswith("delta"):
    commit(*sys.argv[1:])
elif __name__ == "__main__":
    # Without Arrow's schema, a reader sees plain strings, as in a file that Spark wrote.
    pyarrow.parquet.write_table(table_of(sys.argv[1], *sys.argv[3:]), sys.argv[2], store_schema=False)
