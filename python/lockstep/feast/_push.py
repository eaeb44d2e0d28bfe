"""Applies a StoreVersion, and waits until it serves."""

import json
import os
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

_POLL_SECONDS = 0.2


class PushError(Exception):
    """A version was refused, or did not serve in time. The one before it serves on."""


@dataclass(frozen=True)
class Verdict:
    phase: str
    is_ready: bool
    is_stalled: bool
    cause: str


class Cluster(Protocol):
    def apply(self, store: str, manifest: dict[str, Any]) -> None: ...
    def verdict(self, store: str, version: int) -> Verdict | None: ...
    def delete(self, store: str) -> None: ...


@dataclass(frozen=True)
class Kubernetes:
    namespace: str | None
    context: str | None

    def apply(self, store: str, manifest: dict[str, Any]) -> None:
        self._kubectl("apply", "--filename", "-", stdin=json.dumps(manifest))

    def verdict(self, store: str, version: int) -> Verdict | None:
        found = json.loads(self._kubectl("get", "storeversions.lockstep.dev", store, "--output", "json"))
        if found["spec"]["version"] != version:
            raise PushError(
                f"version {found['spec']['version']} of {store} was applied over version {version}"
            )
        status = found.get("status", {})
        if status.get("observedGeneration") != found["metadata"]["generation"]:
            return None
        true = {it["type"]: it for it in status.get("conditions", []) if it["status"] == "True"}
        why = true.get("Stalled") or true.get("Reconciling")
        cause = f"{why['reason']}: {why['message']}" if why else ""
        return Verdict(status.get("phase", ""), "Ready" in true, "Stalled" in true, cause)

    def delete(self, store: str) -> None:
        self._kubectl("delete", "storeversions.lockstep.dev", store, "--ignore-not-found", "--wait=false")

    def _kubectl(self, *arguments: str, stdin: str = "") -> str:
        flags = [f"--{name}={value}" for name, value in vars(self).items() if value]
        try:
            done = subprocess.run(
                ["kubectl", *flags, *arguments], input=stdin, capture_output=True, text=True, check=False
            )
        except FileNotFoundError:
            raise PushError(
                "kubectl is not on the PATH; install it, or set dev_folder for `lockstep dev`"
            ) from None
        if done.returncode != 0:
            raise PushError(f"kubectl {arguments[0]} failed: {done.stderr.strip()}")
        return done.stdout


@dataclass(frozen=True)
class DevFolder:
    """`lockstep dev` writes its verdicts to `.verdicts`, where there is such a folder."""

    path: Path

    def apply(self, store: str, manifest: dict[str, Any]) -> None:
        if not self.path.is_dir():
            raise PushError(f"{self.path} is not a folder; dev_folder is the one that `lockstep dev` follows")
        (self.path / ".verdicts").mkdir(exist_ok=True)
        draft = self.path / f".{store}.{os.getpid()}"
        draft.write_text(json.dumps(manifest))
        draft.replace(self.path / f"{store}.json")

    def verdict(self, store: str, version: int) -> Verdict | None:
        path = self.path / ".verdicts" / f"{store}.json"
        found = json.loads(path.read_text()).get(str(version)) if path.exists() else None
        return Verdict(found["phase"], found["ready"], found["stalled"], found["cause"]) if found else None

    def delete(self, store: str) -> None:
        (self.path / f"{store}.json").unlink(missing_ok=True)


def push(cluster: Cluster, manifest: dict[str, Any], timeout: float) -> None:
    store, version = manifest["spec"]["store"], manifest["spec"]["version"]
    cluster.apply(store, manifest)
    deadline = time.monotonic() + timeout
    while not ((verdict := cluster.verdict(store, version)) and verdict.is_ready):
        if verdict and verdict.is_stalled:
            raise PushError(f"version {version} of {store} is refused: {verdict.cause}")
        if time.monotonic() > deadline:
            cause = (
                verdict.cause
                if verdict
                else "nothing has looked at it; does the operator or `lockstep dev` run?"
            )
            raise PushError(f"version {version} of {store} does not serve after {timeout:g} seconds: {cause}")
        time.sleep(_POLL_SECONDS)
    if verdict.phase != "Serving":
        raise PushError(f"version {version} of {store} is {verdict.phase}, and another one serves")
