"""Build and read Lockstep stores."""

from lockstep._answers import Answer, Batch, Description, Origin, Rows
from lockstep._build import Version, build
from lockstep._client import AsyncClient, AsyncStore, Client, Store
from lockstep._errors import (
    DeniedError,
    InvalidError,
    ReadError,
    UnavailableError,
    UnknownStoreError,
    UnknownVersionError,
)
from lockstep._native import BuildError

__all__ = [
    "Answer",
    "AsyncClient",
    "AsyncStore",
    "Batch",
    "BuildError",
    "Client",
    "DeniedError",
    "Description",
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
