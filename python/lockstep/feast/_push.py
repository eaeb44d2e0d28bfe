"""Finds the version that a run builds on, and puts the next in its place.

A run builds only once the StoreVersion has a verdict, and replaces only that StoreVersion. So of two runs at once,
the second either builds on the first or is refused.
"""

import re
import time
from collections.abc import Iterator
from dataclasses import dataclass

from lockstep.feast._targets import Manifest, PushError, Target, number_of

AFRESH = "LOCKSTEP_AFRESH"
AFRESH_ADVICE = f"set {AFRESH}=1 for one run, which drops all earlier rows"
_POLL_SECONDS = 0.2


@dataclass(frozen=True)
class Source:
    url: str
    digest: str | None


@dataclass(frozen=True)
class Base:
    applied: int | None
    """The StoreVersion's number."""
    serving: Source | None
    rollback: str | None = None


def find_base(target: Target, store: str, folder: str, timeout: float, *, has_served: bool) -> Base:
    """`folder` holds the store's versions. `has_served` is what the registry says."""
    for _ in _polls(timeout):
        applied = target.applied(store)
        if applied is None:
            if target.serving(store) is None:
                return Base(None, None)
            # It was just deleted, and its rows must not come back.
            cause = "it serves, and has no StoreVersion of that name"
        elif applied.rollback and applied.bars((target.serving(store) or (0, None))[1]):
            cause = f"a rollback is under way; if it cannot end, {AFRESH_ADVICE}"
        elif applied.phase == "Serving":
            source = applied.spec["source"]
            return Base(number_of(applied), Source(source["url"], source.get("digest")), applied.rollback)
        elif not (applied.is_ready or applied.is_stalled):
            cause = f"version {number_of(applied)} waits: {applied.cause}"
        elif serving := target.serving(store):
            return Base(number_of(applied), Source(f"{folder}/{serving[0]}", serving[1]), applied.rollback)
        elif has_served:
            raise PushError(
                f"no version of {store} serves, so the rows of earlier runs cannot be kept "
                f"({_reworded(applied.cause or applied.phase)}); mend that, or {AFRESH_ADVICE}"
            )
        else:
            return Base(number_of(applied), None, applied.rollback)
    raise PushError(f"cannot build on {store} after {timeout:g} seconds: {_reworded(cause)}")


def push(target: Target, manifest: Manifest, base: Base, timeout: float) -> None:
    store, version = manifest["spec"]["store"], manifest["spec"]["version"]
    is_rolled_back = (found := target.applied(store)) is not None and found.rollback != base.rollback
    if is_rolled_back or not target.replace(store, manifest, base.applied):
        raise PushError(f"another run or a rollback changed {store} during this run; run it again")
    for _ in _polls(timeout):
        applied = target.applied(store)
        if applied is None or number_of(applied) != version:
            raise PushError(
                f"version {version} of {store} was replaced before it was seen to serve; run again"
            )
        if applied.is_stalled:
            raise PushError(f"version {version} of {store} is refused: {_reworded(applied.cause)}")
        if applied.is_ready and applied.phase != "Serving":
            raise PushError(f"version {version} of {store} is {applied.phase}, and another one serves")
        if applied.is_ready:
            return
        cause = _reworded(applied.cause)
    raise PushError(f"version {version} of {store} does not serve after {timeout:g} seconds: {cause}")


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
