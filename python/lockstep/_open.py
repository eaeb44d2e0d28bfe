"""Reads from a built folder, with no cluster."""

import os
from collections.abc import Mapping, Sequence

from lockstep import _native
from lockstep._build import Url, Version
from lockstep._recipes import InFolder, Reading, part_of
from lockstep._stores import AsyncStore, Store


def open(
    source: Url | Version,
    *,
    fields: Sequence[str] = (),
    items: slice | None = None,
    byte_range: slice | None = None,
    storage_options: Mapping[str, str] | None = None,
) -> Store:
    """The version in a folder, as a store. It stays on the data that is there now.

    `source` is a path, a URL, or what `build` returned, whose digest the folder must still have.
    `fields`, `items` and `byte_range` give part of each value, as in `Client.store`.
    `storage_options` holds variables such as `AWS_ACCESS_KEY_ID`, which override the environment's.
    Raises `UnknownStoreError` if the folder has no finished version.
    """
    recipe = _recipe(source, fields, items, byte_range, storage_options)
    return Store(recipe.open(), recipe).snapshot()


async def open_async(
    source: Url | Version,
    *,
    fields: Sequence[str] = (),
    items: slice | None = None,
    byte_range: slice | None = None,
    storage_options: Mapping[str, str] | None = None,
) -> AsyncStore:
    """`open` for asyncio."""
    recipe = _recipe(source, fields, items, byte_range, storage_options)
    return await AsyncStore(recipe.open(), recipe).snapshot()


def _recipe(
    source: Url | Version,
    fields: Sequence[str],
    items: slice | None,
    byte_range: slice | None,
    storage_options: Mapping[str, str] | None,
) -> InFolder:
    url, digest = (source.url, source.digest) if isinstance(source, Version) else (source, None)
    reading = Reading(*part_of(fields, items, byte_range))
    options = tuple((storage_options or {}).items())
    return InFolder(_native.absolute_url(os.path.expanduser(url)), options, reading, digest)
