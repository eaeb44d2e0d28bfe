"""A process that embeds stores and keeps forking children, which read from several threads.

usage: forking.py ADDRESSES FOLDER STORES

It judges nothing. embedded.rs describes STORES and the lines that it prints. Only the parent prints.
"""

import ctypes
import json
import multiprocessing
import random
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection

import lockstep

CHILDREN = 3
MOST_THREADS = 8
READING_SECONDS = 0.05
# Thirty times a read's deadline. A child that hangs then dies of SIGALRM.
CHILD_SECONDS = 60
KEYS = [*map(str, range(60)), *["large"] * 20]
PR_SET_PDEATHSIG = 1
PASSING_ERRORS = (lockstep.UnavailableError, lockstep.UnknownStoreError, lockstep.UnknownVersionError)
FORK = multiprocessing.get_context("fork")

# By a store's number: its handle, and the names of its tables.
Copies = dict[int, tuple[lockstep.EmbeddedStore, list[str]]]
# A store's number, the version if the read names it, a key, and each table's name and value.
Sight = tuple[int, int | None, str, tuple[tuple[str, bytes | None], ...]]


def say(subject: str, what: object) -> None:
    """In one write, so that a kill or a child's traceback does not break the line."""
    sys.stdout.write(f"{subject}: {json.dumps(what)}\n")


def text_of(value: bytes | None) -> str | None:
    return None if value is None else value.decode(errors="replace")


def table_of(copy: lockstep.EmbeddedStore, name: str) -> lockstep.EmbeddedStore:
    return copy.table(name) if name else copy


def read_once(copies: Copies) -> list[Sight]:
    number, (copy, tables) = random.choice(list(copies.items()))
    keys = random.choices(KEYS, k=random.randint(1, 8))
    if len(tables) > 1 and random.random() < 0.5:
        snapshot = copy.snapshot()
        return [
            (number, None, key, tuple((name, snapshot.table(name).get(key).value) for name in tables))
            for key in keys
        ]
    name = random.choice(tables)
    table = table_of(copy, name)
    if len(keys) > 4:
        batch = table.batch_get(keys)
        pairs = zip(keys, batch.values, strict=True)
        return [(number, batch.origin.version, key, ((name, value),)) for key, value in pairs]
    try:
        return [(number, None, keys[0], ((name, table[keys[0]]),))]
    except KeyError:
        return [(number, None, keys[0], ((name, None),))]


def read_for_a_while(copies: Copies) -> set[Sight]:
    sights: set[Sight] = set()
    end = time.monotonic() + READING_SECONDS
    while True:
        try:
            sights.update(read_once(copies))
        except PASSING_ERRORS:
            pass
        if time.monotonic() > end:
            return sights
        time.sleep(0.001)


def end_with_parent() -> None:
    """The round kills the parent, and knows nothing of its children."""
    ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    parent = multiprocessing.parent_process()
    if parent is None or not parent.is_alive():
        sys.exit()


def be_reading_child(copies: Copies, known: set[Sight], parent: Connection) -> None:
    end_with_parent()
    signal.alarm(CHILD_SECONDS)
    sights: set[Sight] = set()
    # The pause lets the library's own threads start and go to sleep.
    for pause in (random.uniform(0, 0.4), 0):
        count = random.randint(2, MOST_THREADS)
        with ThreadPoolExecutor(count) as threads:
            sights.update(*threads.map(read_for_a_while, [copies] * count))
        time.sleep(pause)
    # A frozen parent may keep the child waiting from here on.
    signal.alarm(0)
    parent.send(sights - known)


def be_idle_child() -> None:
    """What it has inherited must not keep a version in the folder."""
    end_with_parent()
    signal.pause()


def fork_readers(copies: Copies, known: set[Sight]) -> None:
    children = []
    for _ in range(CHILDREN):
        receiver, sender = FORK.Pipe(duplex=False)
        child = FORK.Process(target=be_reading_child, args=(copies, known, sender), daemon=True)
        child.start()
        sender.close()
        children.append((child, receiver))
    for child, receiver in children:
        try:
            sights = receiver.recv()
        except (EOFError, OSError):
            sights = set()
        for *place, values in sights - known:
            say("saw", [*place, {name: text_of(value) for name, value in values}])
        known |= sights
        child.join()
        say("child", child.exitcode)


def state_of(copy: lockstep.EmbeddedStore, tables: list[str]) -> list[object]:
    read: dict[str, object]
    try:
        origin = table_of(copy, tables[0]).get("large").origin
        read = {"Ok": [origin.version, origin.epoch]}
    except lockstep.UnknownStoreError:
        read = {"Err": "unknown store"}
    except PASSING_ERRORS as error:
        read = {"Err": str(error)}
    status = copy.status()
    return [read, status.is_local, status.trouble]


def main() -> None:
    addresses, folder, stores = sys.argv[1:]
    client = lockstep.Client(addresses, timeout=2)
    copies: Copies = {}
    known: set[Sight] = set()
    idle_child = FORK.Process(target=be_idle_child, daemon=True)
    while True:
        for number, channel, tables in json.loads(stores):
            name = f"s{number:02}"
            try:
                if number not in copies:
                    copies[number] = (
                        client.store(name, channel=channel or None).embed(f"{folder}/{name}"),
                        tables,
                    )
            except lockstep.InvalidError as error:
                # A folder that is full or unwritable may be refused, but not for good.
                say("state", [number, {"Err": str(error)}, False, None])
            else:
                say("state", [number, *state_of(*copies[number])])
        if idle_child.pid is None and any(copy.status().is_local for copy, _ in copies.values()):
            idle_child.start()
        if copies:
            fork_readers(copies, known)
        time.sleep(random.random())


if __name__ == "__main__":
    main()
