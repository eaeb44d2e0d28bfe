"""What all handles on a store share: their tables, and how they are shown, copied and pickled."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

from lockstep import _native
from lockstep._recipes import Copy, InCluster, Recipe, names, part_of

if TYPE_CHECKING:
    from typing_extensions import Self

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

    def table(
        self,
        name: str,
        *,
        fields: Sequence[str] | None = None,
        items: slice | None = None,
        byte_range: slice | None = None,
    ) -> "Self":
        """A table of the same store, with this handle's version, channel, snapshot or copy.

        `fields`, `items` and `byte_range` give part of each value. Without any of them, this handle's count.
        """
        if not isinstance(self._recipe, InCluster):
            raise TypeError("a built folder is one table; open each table's folder")
        recipe = self._recipe.table(name, part_of(fields, items, byte_range))
        return type(self)(self._native.table(name, recipe.reading), recipe)

    def _made(self) -> _native.Store:
        """For passing to the native module, which takes no stand-in."""
        native: _native.Store | _Received = self._native
        return native.made() if isinstance(native, _Received) else native

    def _embedded(
        self, folder: Folder, max_staleness: float | None, max_bytes: int | None, tables: Sequence[str] | None
    ) -> tuple[_native.Store, Recipe]:
        if not isinstance(self._recipe, InCluster):
            raise TypeError("a built folder has no cluster to follow; embed a client's store")
        path, chosen = os.path.realpath(os.path.expanduser(folder)), None if tables is None else names(tables)
        copy = Copy(path, max_staleness, max_bytes, chosen, self._recipe.name)
        return copy.of(self._native), self._recipe.copied(copy)


class _Received:
    """Makes the native handle at its first use. A pool's worker dies of an error in unpickling, and its task hangs."""

    def __init__(self, recipe: Recipe, seen: Seen) -> None:
        self._recipe, self._seen = recipe, seen
        self._made: _native.Store | None = None

    def seen(self) -> Seen:
        return self._seen if self._made is None else self._made.seen()

    def made(self) -> _native.Store:
        if self._made is None:
            made = self._recipe.make()
            if self._seen:
                made.note(*self._seen)
            self._made = made
        return self._made

    def __getattr__(self, name: str) -> Any:
        method = getattr(self.made(), name)
        # So that later calls cost nothing more.
        setattr(self, name, method)
        return method
