"""Copies in processes that fork, or that handle signals. Each test has a process of its own for that."""

import json
import os
import signal
import subprocess
import sys
import textwrap
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import lockstep
import pyarrow
import pytest
from harness import dev_cluster, free_ports, is_listening, running, serves, wait_until

KEYS = 500
STORES = ["a", "b", "c", "d"]
# The manual's pattern: embed, wait, and only then fork.
START = """
import ctypes, faulthandler, glob, mmap, os, signal, sys, threading, time
import lockstep

# Enough for the C library to free the stacks that it took over from the parent's threads.
THREADS = 6

def embed(store, **options):
    local = client.store(store).embed(os.path.join("copies", store), **options)
    local.wait_until_local(120)
    return local

# Waits until the handler of SIGBUS lies in our library again.
def until_ours():
    ctypes.pythonapi.PyOS_getsig.restype = ctypes.c_size_t
    library = os.path.realpath(lockstep._native.__file__)
    with open("/proc/self/maps") as maps:
        spans = [[int(it, 16) for it in line.split()[0].split("-")] for line in maps if library in line]
    while not any(low <= ctypes.pythonapi.PyOS_getsig(int(signal.SIGBUS)) < high for low, high in spans):
        time.sleep(0.05)

def read_in_threads(copies):
    found, together = [], threading.Barrier(THREADS)
    def read():
        together.wait()
        found.extend(local[7][:2] == local.get(7).value[:2] == b"1 " for local in copies)
    threads = [threading.Thread(target=read) for _ in range(THREADS)]
    [thread.start() for thread in threads]
    [thread.join() for thread in threads]
    return found == [True] * THREADS * len(copies)

client = lockstep.Client(os.environ["ADDRESS"])
"""


@pytest.fixture(scope="module")
def dev(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dev")
    with dev_cluster(folder) as dev:

        def push(store, number):
            table = pyarrow.table({"id": range(KEYS), "v": [f"{number} " + "." * 1000] * KEYS})
            output = tmp_path_factory.mktemp(store) / "version"
            version = lockstep.build(table, key="id", value="v", output=output)
            dev.apply(store, json.dumps(version.store_version(store, number)))
            remote = lockstep.Client(dev.address).store(store)
            wait_until(lambda: serves(dev.port, store) and remote.origin.version == number, "the swap")
            return version

        dev.push = push
        for store in STORES:
            push(store, 1)
        yield dev


@pytest.fixture
def start(dev, tmp_path):
    """Starts a program in a group of its own, which ends with the test."""
    started = []

    def start(code):
        process = subprocess.Popen(
            [sys.executable, "-u", "-W", "ignore", "-c", START + textwrap.dedent(code)],
            cwd=tmp_path,
            env={**os.environ, "ADDRESS": dev.address},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        started.append(process)
        return process

    yield start
    for process in started:
        subprocess.run(["kill", "-KILL", "--", f"-{process.pid}"], capture_output=True, check=False)
        process.stdin.close()
        process.stdout.close()
        process.wait()


def outcome(process):
    return process.communicate(timeout=240)[0].strip(), process.returncode


def test_hundreds_of_children_read_from_threads(start):
    program = start("""
        copies, codes = [embed(store) for store in "abcd"], []
        for _ in range(30):
            for _ in range(10):
                if os.fork() == 0:
                    signal.alarm(60)
                    is_right = read_in_threads(copies)
                    # So that its own threads start, and go to sleep.
                    time.sleep(0.25)
                    os._exit(0 if is_right and read_in_threads(copies) else 1)
            codes += [os.waitstatus_to_exitcode(os.wait()[1]) for _ in range(10)]
        print(len(codes), [code for code in codes if code != 0])
    """)
    assert outcome(program) == ("300 []", 0)


def test_workers_of_a_preloaded_gunicorn_live(dev, tmp_path):
    application = """
        copies = [embed(store) for store in "abcd"]

        def application(_, respond):
            is_right = read_in_threads(copies)
            time.sleep(0.1)
            respond("200 OK", [])
            return [b"%d %d" % (os.getpid(), is_right and all(local.status().is_local for local in copies))]
    """
    (tmp_path / "shop.py").write_text(START + textwrap.dedent(application))
    port = free_ports()
    flags = f"--preload --workers 4 --max-requests 3 --no-control-socket --bind 127.0.0.1:{port}"
    command = [sys.executable, "-m", "gunicorn", *flags.split(), "shop"]

    def ask(_):
        with urllib.request.urlopen(f"http://127.0.0.1:{port}", timeout=120) as answer:
            return answer.read().split()

    with running(command, tmp_path, lambda: is_listening(port), {"ADDRESS": dev.address}):
        with ThreadPoolExecutor(4) as threads:
            workers, verdicts = zip(*threads.map(ask, range(120)), strict=True)
        assert "SIGSEGV" not in (tmp_path / "log").read_text()
    assert set(verdicts) == {b"1"} and len(set(workers)) >= 40


@pytest.mark.parametrize("child_reads", [False, True])
def test_a_child_keeps_none_of_its_parents_versions(dev, start, tmp_path, child_reads):
    store = f"small-{child_reads}".lower()
    dev.push(store, 1)
    limit = int(2.5 * len(lockstep.Client(dev.address).store(store)) * 1030)
    program = start(f"""
        local = embed("{store}", max_bytes={limit})
        if os.fork() == 0:
            if {child_reads}:
                local[7]
            print(os.getpid())
            time.sleep(600)
        for line in sys.stdin:
            status = local.status()
            print(status.is_local and status.origin.version)
    """)
    child = int(program.stdout.readline())

    def version_here():
        print(file=program.stdin, flush=True)
        return program.stdout.readline().strip()

    for number in (2, 3, 4):
        dev.push(store, number)
        wait_until(lambda number=number: version_here() == str(number), f"version {number}", 30)

    def deleted_files():
        with open(f"/proc/{child}/maps") as maps:
            held = maps.read().splitlines()
        held += [os.path.realpath(entry) for entry in os.scandir(f"/proc/{child}/fd")]
        return [line for line in held if str(tmp_path) in line and "(deleted)" in line]

    wait_until(lambda: not deleted_files(), "the child to hold no deleted file", 30)


def test_a_child_that_ends_leaves_its_parents_snapshot_whole_and_may_read_it(dev, start, tmp_path):
    dev.push("pinned", 1)
    program = start("""
        local = embed("pinned")
        snapshot = local.snapshot()
        for reads in (False, True):
            if os.fork() == 0:
                is_right = not reads or snapshot[7][:2] == b"1 "
                del snapshot, local
                sys.exit(0 if is_right else 1)
            print(os.wait()[1])
        while local.origin.version < 4:
            time.sleep(0.05)
        if os.fork() == 0:
            os._exit(0 if snapshot[7][:2] == b"1 " else 1)
        print(os.wait()[1], snapshot[7][:2])
    """)
    assert [program.stdout.readline() for _ in range(2)] == ["0\n"] * 2
    for number in (2, 3, 4):
        dev.push("pinned", number)
    assert outcome(program) == ("0 b'1 '", 0)


CUT_AND_READ = """
for path in glob.glob("copies/a/files/*"):
    os.truncate(path, 0)
print(all(local[key][:2] == b"1 " for key in range(50)))
"""


@pytest.mark.parametrize(
    "steps",
    [
        "local = embed('a'); faulthandler.enable()",
        "local = embed('a'); faulthandler.enable(); until_ours()",
        "faulthandler.enable(); local = embed('a'); faulthandler.disable(); until_ours()",
        "local = embed('a'); signal.signal(signal.SIGBUS, print); until_ours()",
    ],
)
def test_a_cut_file_is_survived_beside_another_handler(start, steps):
    assert outcome(start(steps + CUT_AND_READ)) == ("True", 0)


def test_a_foreign_sigbus_reaches_its_handler_and_leaves_ours(start):
    steps = """
        signal.signal(signal.SIGBUS, lambda *_: print("theirs"))
        local = embed("a")
        os.kill(os.getpid(), signal.SIGBUS)
    """
    assert outcome(start(textwrap.dedent(steps) + CUT_AND_READ)) == ("theirs\nTrue", 0)


@pytest.mark.parametrize("other", ["pass", "faulthandler.enable(sys.stdout); until_ours()"])
@pytest.mark.parametrize("fault", ["theirs[0]", "signal.raise_signal(signal.SIGBUS)"])
def test_a_foreign_sigbus_that_nobody_handles_ends_the_process(start, other, fault):
    program = start(f"""
        local = embed("a")
        {other}
        with open("theirs", "w+b") as file:
            file.truncate(4096)
            theirs = mmap.mmap(file.fileno(), 0)
            file.truncate(0)
        {fault}
    """)
    printed, code = outcome(program)
    assert (printed.count("Bus error"), code) == (other != "pass", -signal.SIGBUS)
