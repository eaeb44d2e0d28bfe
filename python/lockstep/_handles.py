"""What all handles on a store share: how they are shown, copied and pickled."""

import os
from typing import Any, cast

from lockstep import _native
from lockstep._recipes import Copy, InCluster, Recipe

Folder = str | os.PathLike[str]
Seen = tuple[int, int] | None
"""A cluster, and the latest epoch that was read from it."""


class Handle:
    def __init__(self, native: _native.Store, recipe: Recipe) -> None:
        self._native = native
        self._recipe = recipe

    def __repr__(self) -> str:
        return f"<lockstep.{type(self).__name__} {self._recipe}>"

    def __copy__(self) -> "Handle":
        return self

    def __deepcopy__(self, memo: object) -> "Handle":
        return self

    def __getstate__(self) -> tuple[Recipe, Seen]:
        return self._recipe, self._native.seen()

    def __setstate__(self, state: tuple[Recipe, Seen]) -> None:
        self._recipe = state[0]
        self._native = cast(_native.Store, _Received(*state))

    def _embedded(
        self, folder: Folder, max_staleness: float | None, max_bytes: int | None
    ) -> tuple[_native.Store, Recipe]:
        if not isinstance(self._recipe, InCluster):
            raise TypeError("a built folder has no cluster to follow; embed a client's store")
        copy = Copy(os.path.realpath(os.path.expanduser(folder)), max_staleness, max_bytes)
        return self._native.embed(*copy), self._recipe._replace(copy=copy)


class _Received:
    """Makes the native handle at its first use. A pool's worker dies of an error in unpickling, and its task hangs."""

    def __init__(self, recipe: Recipe, seen: Seen) -> None:
        self._recipe, self._seen = recipe, seen
        self._made: _native.Store | None = None

    def seen(self) -> Seen:
        return self._seen if self._made is None else self._made.seen()

    def __getattr__(self, name: str) -> Any:
        if self._made is None:
            made = self._recipe.make()
            if self._seen:
                made.note(*self._seen)
            self._made = made
        method = getattr(self._made, name)
        # So that later calls cost nothing more.
        setattr(self, name, method)
        return method
