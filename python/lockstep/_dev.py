"""`lockstep dev` as a part of a test."""

import os
import shutil
import subprocess
import tempfile
import time
import weakref
from pathlib import Path
from typing import Any

from lockstep._cluster import Cluster, ClusterError

_POLL_SECONDS = 0.02


class DevCluster(Cluster):
    """Real nodes on free ports of 127.0.0.1. They stop with `close`, a `with` block, or this process."""

    def __init__(self, *, nodes: int = 3) -> None:
        # At the top, `python -m lockstep` would find its module imported already.
        from lockstep.__main__ import program

        self.folder = Path(tempfile.mkdtemp(prefix="lockstep-cluster-"))
        """The one that it follows, for `--dev-folder`. It is deleted with the cluster."""
        super().__init__(dev_folder=self.folder)
        data, log = self.folder / ".data", self.folder / ".log"
        flags = ["--port=0", f"--nodes={nodes}", f"--data={data}", "--exit-with-stdin"]
        with log.open("wb") as output:
            # In a session of its own, so that interrupting a notebook's cell does not stop it.
            process = subprocess.Popen(
                [*program(), "dev", self.folder, *flags],
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        self._stop = weakref.finalize(self, _stop, process, self.folder, os.getpid())
        try:
            port = self._wait_for_port(process, log)
        except BaseException:
            self.close()
            raise
        self.address, self.http_address, self.redis_address = (f"127.0.0.1:{port + it}" for it in range(3))

    def _wait_for_port(self, process: "subprocess.Popen[bytes]", log: Path) -> int:
        """The command itself gives up on nodes that do not start."""
        while process.poll() is None:
            try:
                port: int = self._ask({"port": {}})
            except ClusterError:
                time.sleep(_POLL_SECONDS)
            else:
                return port
        raise ClusterError(f"the cluster did not start: {log.read_text().strip()}")

    def close(self) -> None:
        self._stop()

    def __enter__(self) -> "DevCluster":  # noqa: PYI034
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        """A copy reaches the same nodes, and does not stop them."""
        return {**self.__dict__, "_stop": _leave}


def _leave() -> None:
    pass


def _stop(process: "subprocess.Popen[bytes]", folder: Path, owner: int) -> None:
    # A forked child has a copy of the handle.
    if os.getpid() == owner:
        process.terminate()
        process.communicate()
        shutil.rmtree(folder, ignore_errors=True)
