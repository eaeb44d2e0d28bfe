"""Writes rows of megabytes for the suite `large-build`, in the format that the file's name says."""

import json
import sys
from pathlib import Path

import fastavro
import pyarrow as pa
import pyarrow.parquet

CELL = "x" * (20 << 20)


def write(path: Path, count: int) -> None:
    keys = range(1, count + 1)
    rows = [{"k": key, "v": CELL} for key in keys]
    if path.name == "shared.parquet":
        shared = pa.DictionaryArray.from_arrays([0] * count, [CELL[: 1 << 20]])
        pyarrow.parquet.write_table(pa.table({"k": keys, "v": shared}), path, store_schema=False)
    elif path.suffix == ".parquet":
        pyarrow.parquet.write_table(
            pa.Table.from_pylist(rows), path, write_batch_size=1, use_dictionary=False
        )
    elif path.suffix == ".arrow":
        table = pa.Table.from_pylist(rows)
        with pa.ipc.new_file(path, table.schema) as writer:
            writer.write_table(table, max_chunksize=1)
    elif path.suffix == ".avro":
        fields = [{"name": "k", "type": "long"}, {"name": "v", "type": "string"}]
        with path.open("wb") as file:
            fastavro.writer(file, {"type": "record", "name": "row", "fields": fields}, rows, codec="deflate")
    else:
        lines = (
            map(json.dumps, rows) if path.suffix == ".jsonl" else ["k,v", *(f"{key},{CELL}" for key in keys)]
        )
        with path.open("w") as text:
            text.writelines(f"{line}\n" for line in lines)


if __name__ == "__main__":
    write(Path(sys.argv[1]), int(sys.argv[2]))
