"""Build and read Lockstep stores."""

from lockstep._build import Version, build
from lockstep._client import Answer, AsyncClient, AsyncStore, Batch, Client, Description, Origin, Store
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
    "Store",
    "UnavailableError",
    "UnknownStoreError",
    "UnknownVersionError",
    "Version",
    "build",
]
