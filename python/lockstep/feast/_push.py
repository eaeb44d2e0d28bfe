"""Finds the version that a run builds on, and puts the next in its place.

A run builds only once the StoreVersion has a verdict, and replaces only that StoreVersion. So of two runs at once,
the second either builds on the first or is refused.
"""

import re
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from lockstep import Cluster, PushError, Version, VersionStatus, _spec

AFRESH = "LOCKSTEP_AFRESH"
AFRESH_ADVICE = f"set {AFRESH}=1 for one run, which drops all earlier rows"
_POLL_SECONDS = 0.2


@dataclass(frozen=True)
class Source:
    url: str
    digest: str | None


@dataclass(frozen=True)
class Base:
    mark: Any
    """What the push must still find."""
    serving: Source | None


def afresh(cluster: Cluster, store: str) -> Base:
    return Base(cluster._ask({"base": store}, PushError)["mark"], None)


def find_base(cluster: Cluster, store: str, timeout: float, *, has_served: bool) -> Base:
    """`has_served` is what the registry says."""
    for _ in _polls(timeout):
        found = cluster._ask({"base": store}, PushError)
        applied = VersionStatus._of(found["applied"]) if found["applied"] else None
        serving = Source(found["serving"]["url"], found["serving"]["digest"]) if found["serving"] else None
        if applied is None:
            if serving is None:
                return Base(found["mark"], None)
            # It was just deleted, and its rows must not come back.
            cause = "it serves, and has no StoreVersion of that name"
        elif found["isRollingBack"]:
            cause = f"a rollback is under way; if it cannot end, {AFRESH_ADVICE}"
        elif not (applied.ready or applied.stalled or applied.phase == "Serving"):
            cause = f"version {applied.version} waits: {applied.reason}: {applied.message}"
        elif serving or not has_served:
            return Base(found["mark"], serving)
        else:
            raise PushError(
                f"no version of {store} serves, so the rows of earlier runs cannot be kept "
                f"({applied.reason}: {_reworded(applied.message)}); mend that, or {AFRESH_ADVICE}"
            )
    raise PushError(f"cannot build on {store} after {timeout:g} seconds: {_reworded(cause)}")


def push(
    cluster: Cluster, store: str, built: Version, base: Base, checks: dict[str, Any] | None, timeout: float
) -> None:
    # The engine's checks are all that the view has.
    fields = {"checks": {**dict.fromkeys(_spec.CHECKS), **(checks or {})}, "deletionPolicy": "Delete"}
    try:
        cluster._push(store, built, fields, timeout, progress=False, mark=base.mark)
    except PushError as error:
        raise PushError(_reworded(str(error)), error.reason) from None


def _polls(timeout: float) -> Iterator[None]:
    deadline = time.monotonic() + timeout
    yield
    while time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
        yield


def _reworded(cause: str) -> str:
    """The engine writes the StoreVersion, so its user sets checks elsewhere."""
    cause = re.sub(r"\bchecks\.(?=[a-z])", "batch_engine.checks.", cause)
    return cause.replace(" in its StoreVersion", " in feature_store.yaml")
