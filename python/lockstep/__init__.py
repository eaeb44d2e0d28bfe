"""Build and read Lockstep stores."""

from lockstep._answers import Answer, Batch, CopyStatus, Description, Origin, Rows
from lockstep._build import Version, build
from lockstep._client import AsyncClient, Client
from lockstep._errors import (
    DeniedError,
    InvalidError,
    ReadError,
    UnavailableError,
    UnknownStoreError,
    UnknownVersionError,
)
from lockstep._native import BuildError
from lockstep._stores import AsyncEmbeddedStore, AsyncStore, EmbeddedStore, Store

__all__ = [
    "Answer",
    "AsyncClient",
    "AsyncEmbeddedStore",
    "AsyncStore",
    "Batch",
    "BuildError",
    "Client",
    "CopyStatus",
    "DeniedError",
    "Description",
    "EmbeddedStore",
    "InvalidError",
    "Origin",
    "ReadError",
    "Rows",
    "Store",
    "UnavailableError",
    "UnknownStoreError",
    "UnknownVersionError",
    "Version",
    "build",
]
