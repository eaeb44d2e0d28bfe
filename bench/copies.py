"""Times an embedded store against the lmdb package. The suite `copies` starts the node, and reads the JSON."""

import json
import random
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import lmdb
import lockstep

RECORDS, BATCH, ROUNDS, BATCHES_PER_ROUND = 1_000_000, 1_000, 11, 100
Read = Callable[[list[bytes]], list[Any]]


def own_mebibytes() -> float:
    return int(re.findall(r"RssAnon:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def random_keys() -> list[bytes]:
    return [b"%012d" % random.randrange(RECORDS) for _ in range(BATCH)]


def peak_while_copying(store: lockstep.Store, folder: Path) -> float:
    """Of the whole process, the interpreter included."""
    local, peak, reads_left = store.embed(folder), 0.0, 1_000
    while reads_left:
        if local.status().is_local:
            local.batch_get(random_keys())
            reads_left -= 1
        else:
            time.sleep(0.005)
        peak = max(peak, own_mebibytes())
    return peak


def nanoseconds_per_key(read: Read) -> float:
    total = 0
    for _ in range(BATCHES_PER_ROUND):
        keys = random_keys()
        started = time.perf_counter_ns()
        values = read(keys)
        total += time.perf_counter_ns() - started
        if [value[:12] for value in values] != keys:
            raise ValueError("a wrong answer")
    return total / BATCH / BATCHES_PER_ROUND


def main(address: str, folder: str, lmdb_folder: str) -> None:
    client = lockstep.Client(address)
    peak = peak_while_copying(client.store("large"), Path(folder, "large"))
    local = client.store("bench").embed(Path(folder, "small"))
    local.wait_until_local(60)
    transaction = lmdb.open(lmdb_folder, readonly=True, lock=False).begin()
    get, cursor = transaction.get, transaction.cursor()
    if sum(len(value) for _, value in cursor) != sum(len(value) for _, value in local.scan()):
        raise ValueError("the stores differ")
    contenders: list[Read] = [
        lambda keys: [local[key] for key in keys],
        lambda keys: [get(key) for key in keys],
        lambda keys: local.batch_get(keys).values,
        lambda keys: [value for _, value in cursor.getmulti(keys)],
    ]
    rounds = [[nanoseconds_per_key(read) for read in contenders] for _ in range(ROUNDS)]
    print(json.dumps([list(zip(*rounds, strict=True)), peak]))


if __name__ == "__main__":
    main(*sys.argv[1:])
