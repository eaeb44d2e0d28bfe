"""What the Python suites share: processes on loopback, and `lockstep dev`. LOCKSTEP names the binary."""

import contextlib
import multiprocessing
import os
import random
import socket
import subprocess
import time
from types import SimpleNamespace

LOCKSTEP = os.environ["LOCKSTEP"]


def wait_until(condition, what, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.1)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def serves(port, store):
    """Whether all three nodes of `lockstep dev` answer for a store."""
    gets = (
        [LOCKSTEP, "get", store, "any", "--endpoint", f"127.0.0.1:{port + 10 * node}"] for node in range(3)
    )
    return all(subprocess.run(get, capture_output=True, check=False).returncode in (0, 1) for get in gets)


def in_fork(work):
    """Whether it ends well."""
    process = multiprocessing.get_context("fork").Process(target=work, daemon=True)
    process.start()
    process.join(60)
    process.kill()
    return process.exitcode == 0


def free_ports():
    """The first of 40 free ports, below the range that the system gives to outgoing connections."""
    bases = random.sample(range(10_000, 30_000, 100), 50)
    return next(base for base in bases if not any(map(is_listening, range(base, base + 40))))


@contextlib.contextmanager
def running(command, folder, is_ready, variables=None):
    """Runs a server in `folder`, where its log goes. It gets no variable but PATH and those given."""
    with open(folder / "log", "wb") as log:
        environment = {"PATH": os.environ["PATH"], **(variables or {})}
        process = subprocess.Popen(
            list(map(str, command)), cwd=folder, env=environment, stdout=log, stderr=log
        )
    try:
        wait_until(lambda: process.poll() is not None or is_ready(), command[0])
        assert process.poll() is None, (folder / "log").read_text()
        yield process
    finally:
        process.terminate()
        process.wait()


@contextlib.contextmanager
def dev_cluster(folder, *flags, variables=None, port=None):
    """Nodes that follow the StoreVersions in `folder`. `apply` puts one there, whole."""

    def apply(store, manifest):
        (folder / "draft").write_text(manifest)
        (folder / "draft").rename(folder / f"{store}.yaml")

    port = port or free_ports()
    command = [LOCKSTEP, "dev", folder, "--port", port, *flags]
    with running(command, folder, lambda: "nodes run" in (folder / "log").read_text(), variables) as process:
        yield SimpleNamespace(pid=process.pid, port=port, address=f"127.0.0.1:{port}", apply=apply)
