"""Build and read Lockstep stores."""

from lockstep._answers import Answer, Batch, CopyStatus, Description, KeptVersion, Origin, Rows
from lockstep._build import Version, build
from lockstep._client import AsyncClient, Client
from lockstep._cluster import Cluster, ClusterError, Epoch, PushError, Serving, Status, VersionStatus
from lockstep._dev import DevCluster
from lockstep._errors import (
    DeniedError,
    InvalidError,
    ReadError,
    UnavailableError,
    UnknownStoreError,
    UnknownVersionError,
)
from lockstep._native import BuildError
from lockstep._open import open as open  # Not in __all__, where it would hide the builtin.
from lockstep._open import open_async
from lockstep._scans import RowScan
from lockstep._stores import AsyncEmbeddedStore, AsyncStore, EmbeddedStore, Store
from lockstep._top import Top

__all__ = [
    "Answer",
    "AsyncClient",
    "AsyncEmbeddedStore",
    "AsyncStore",
    "Batch",
    "BuildError",
    "Client",
    "Cluster",
    "ClusterError",
    "CopyStatus",
    "DeniedError",
    "Description",
    "DevCluster",
    "EmbeddedStore",
    "Epoch",
    "InvalidError",
    "KeptVersion",
    "Origin",
    "PushError",
    "ReadError",
    "RowScan",
    "Rows",
    "Serving",
    "Status",
    "Store",
    "Top",
    "UnavailableError",
    "UnknownStoreError",
    "UnknownVersionError",
    "Version",
    "VersionStatus",
    "build",
    "open_async",
]
