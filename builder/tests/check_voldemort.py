"""Usage: check_voldemort.py LOCKSTEP FOLDER

Checks the import against stores that Voldemort itself built. FOLDER has a folder for each, with its `node-N`
folders, `stores.xml`, `case.json` (its `format`), `input.jsonl` (the records that went in, with bytes in hex
and dates in milliseconds) and `expected.tsv` (the stored keys and values in hex, as Voldemort scanned them).
"""

import base64
import datetime
import json
import math
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path


def build(store, *flags):
    """The imported records, or the refusal."""
    with tempfile.TemporaryDirectory() as output:
        command = [sys.argv[1], "build", "--format=voldemort", store, "--output", output, *flags]
        ended = subprocess.run(command, capture_output=True, text=True, check=False)
        if ended.returncode:
            return ended.stderr
        lines = map(json.loads, subprocess.check_output([sys.argv[1], "dump", output]).splitlines())
        return {bytes_of(line, "key"): bytes_of(line, "value") for line in lines}


def bytes_of(line, name):
    return line[name].encode() if name in line else base64.b64decode(line[f"{name}_base64"])


def is_same(expected, found):
    match expected, found:
        case dict(), dict():
            return expected.keys() == found.keys() and all(is_same(expected[n], found[n]) for n in expected)
        case list(), list():
            return len(expected) == len(found) and all(map(is_same, expected, found))
        case float(), float():
            return math.isclose(expected, found, rel_tol=1e-7)
        case int(), str():
            return datetime.datetime.fromisoformat(found).timestamp() * 1000 == expected
        case str(), str() if expected != found:
            return bytes.fromhex(expected) == base64.b64decode(found)
    return expected == found


def check(store):
    raw = build(store)
    if json.loads((store / "case.json").read_text())["format"] != "ro2":
        assert "no keys" in raw, raw
        return "refused, as it holds no keys"
    rows = [json.loads(line) for line in (store / "input.jsonl").read_bytes().splitlines()]
    scanned = dict(
        map(bytes.fromhex, line.split("\t")) for line in (store / "expected.tsv").read_text().splitlines()
    )
    # Voldemort's own scan misses the chunks after a gap.
    assert len(raw) == len(rows) and scanned.items() <= raw.items(), raw

    decoded = build(store, "--stores-xml", store / "stores.xml")
    assert len(decoded) == len(rows), decoded
    for row in rows:
        found = decoded[str(row["key"]).encode()].decode()
        assert (
            found == row["value"]
            if isinstance(row["value"], str)
            else is_same(row["value"], json.loads(found))
        ), row

    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copytree(store, Path(scratch) / "store", copy_function=shutil.copyfile)
        file = max(copy.glob("*/*.data"), key=lambda file: file.stat().st_size)
        damaged = bytearray(file.read_bytes())
        # Without checksums only a key can be checked.
        damaged[-1 if (store / "full-store.metadata").exists() else 10] ^= 1
        file.write_bytes(damaged)
        assert "damaged" in build(copy)
    return f"{len(rows)} records, raw and decoded; a flipped byte is refused"


if __name__ == "__main__":
    stores = sorted(case.parent for case in Path(sys.argv[2]).glob("*/case.json"))
    assert stores, "the folder holds no store"
    for store in stores:
        print(f"{store.name}: {check(store)}")
