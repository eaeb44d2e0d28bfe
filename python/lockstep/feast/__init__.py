"""Lockstep as Feast's online store: an engine that pushes a version for each feature view, and a reader."""

from lockstep import PushError
from lockstep.feast._engine import LockstepEngine, LockstepEngineConfig
from lockstep.feast._online import LockstepOnlineStore, LockstepOnlineStoreConfig

__all__ = [
    "LockstepEngine",
    "LockstepEngineConfig",
    "LockstepOnlineStore",
    "LockstepOnlineStoreConfig",
    "PushError",
]
