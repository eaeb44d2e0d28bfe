"""Where a view's StoreVersion goes: to Kubernetes, or into the folder that `lockstep dev` follows."""

import fcntl
import json
import os
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import lockstep

Manifest = dict[str, Any]


class PushError(Exception):
    """A version was refused, or did not serve in time. The one before it serves on."""


@dataclass(frozen=True)
class Applied:
    """A store's StoreVersion, and the verdict on it."""

    spec: dict[str, Any]
    phase: str = ""
    is_ready: bool = False
    is_stalled: bool = False
    cause: str = "nothing has looked at it; does the operator or `lockstep dev` run?"
    rollback: str | None = None
    """What the latest `lockstep rollback` left, which edits no spec."""

    def bars(self, digest: str | None) -> bool:
        barred = json.loads(self.rollback or "{}").get("barred", [])
        return digest is not None and any(it["digest"] == digest for it in barred)


def number_of(applied: Applied | None) -> int | None:
    return applied.spec["version"] if applied else None


class Target(Protocol):
    def applied(self, store: str) -> Applied | None: ...

    def serving(self, store: str) -> tuple[int, str] | None:
        """The number and the digest."""

    def replace(self, store: str, manifest: Manifest, expected: int | None) -> bool:
        """In one step, and only if the StoreVersion has the `expected` number, or `None` does not exist."""

    def delete(self, store: str) -> None: ...


@dataclass(frozen=True)
class Kubernetes:
    cluster: str
    namespace: str | None
    context: str | None

    def applied(self, store: str) -> Applied | None:
        if not (found := self._get("storeversions.lockstep.dev", store)):
            return None
        status = found.get("status", {})
        rollback = _rollback_of(found)
        if status.get("observedGeneration") != found["metadata"]["generation"]:
            return Applied(found["spec"], rollback=rollback)
        true = {it["type"]: it for it in status.get("conditions", []) if it["status"] == "True"}
        why = true.get("Stalled") or true.get("Reconciling")
        cause = f"{why['reason']}: {why['message']}" if why else ""
        phase = status.get("phase", "")
        return Applied(found["spec"], phase, "Ready" in true, "Stalled" in true, cause, rollback)

    def serving(self, store: str) -> tuple[int, str] | None:
        status = self._get("stores.lockstep.dev", f"{self.cluster}.{store}").get("status", {})
        return (status["version"], status["digest"]) if status.get("digest") else None

    def replace(self, store: str, manifest: Manifest, expected: int | None) -> bool:
        try:
            if expected is None:
                self._kubectl("create", "--filename", "-", stdin=json.dumps(manifest))
            else:
                # Fields that a user has set, such as `replicas`, stay.
                spec = {"checks": {}, **manifest["spec"]}
                patch = [{"op": "test", "path": "/spec/version", "value": expected}]
                patch += [{"op": "add", "path": f"/spec/{name}", "value": it} for name, it in spec.items()]
                self._kubectl(
                    "patch", "storeversions.lockstep.dev", store, "--type=json", "--patch", json.dumps(patch)
                )
        except PushError:
            if number_of(self.applied(store)) == expected:
                raise
            return False
        return True

    def delete(self, store: str) -> None:
        self._kubectl("delete", "storeversions.lockstep.dev", store, "--ignore-not-found", "--wait=false")

    def _get(self, kind: str, name: str) -> Any:
        return json.loads(self._kubectl("get", kind, name, "--ignore-not-found", "--output", "json") or "{}")

    def _kubectl(self, *arguments: str, stdin: str = "") -> str:
        flags = [f"--{name}={value}" for name in ("namespace", "context") if (value := getattr(self, name))]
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
    online_store: Any

    def applied(self, store: str) -> Applied | None:
        if not self.path.is_dir():
            raise PushError(f"{self.path} is not a folder; dev_folder is the one that `lockstep dev` follows")
        (self.path / ".verdicts").mkdir(exist_ok=True)
        if not (manifest := _read(self.path / f"{store}.json")):
            return None
        spec, rollback = manifest["spec"], _rollback_of(manifest)
        if not (found := _read(self.path / ".verdicts" / f"{store}.json").get(str(spec["version"]))):
            return Applied(spec, rollback=rollback)
        return Applied(spec, found["phase"], found["ready"], found["stalled"], found["cause"], rollback)

    def serving(self, store: str) -> tuple[int, str] | None:
        try:
            origin = self.online_store.connect().store(store).origin
        except lockstep.UnknownStoreError:
            return None
        except lockstep.ReadError as error:
            raise PushError(f"cannot ask `lockstep dev` which version of {store} serves: {error}") from error
        return origin.version, origin.digest

    def replace(self, store: str, manifest: Manifest, expected: int | None) -> bool:
        with (self.path / ".verdicts" / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if number_of(self.applied(store)) != expected:
                return False
            draft = self.path / f".{store}.{os.getpid()}"
            draft.write_text(json.dumps(manifest))
            draft.replace(self.path / f"{store}.json")
        return True

    def delete(self, store: str) -> None:
        (self.path / f"{store}.json").unlink(missing_ok=True)


def _rollback_of(manifest: Manifest) -> str | None:
    rollback: str | None = manifest["metadata"].get("annotations", {}).get("lockstep.dev/rollback")
    return rollback


def _read(path: Path) -> Any:
    try:
        return json.loads(path.read_text())
    except FileNotFoundError:
        return {}
