"""Changes a Delta table with delta-rs: `delta_table.py FOLDER overwrite|append|merge|delete|compact <CSV`."""

import sys

import deltalake
import pyarrow.csv


def change(folder: str, how: str) -> None:
    if how == "compact":
        deltalake.DeltaTable(folder).optimize.compact()
        return
    rows = pyarrow.csv.read_csv(sys.stdin.buffer)
    if how in ("merge", "delete"):
        merger = deltalake.DeltaTable(folder).merge(rows, "t.key = s.key", source_alias="s", target_alias="t")
        (merger.when_matched_update_all() if how == "merge" else merger.when_matched_delete()).execute()
    else:
        deltalake.write_deltalake(folder, rows, mode="append" if how == "append" else "overwrite")


if __name__ == "__main__":
    change(*sys.argv[1:])
