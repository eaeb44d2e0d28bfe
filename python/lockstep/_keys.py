"""Keys, from whatever holds them."""

from collections.abc import Iterable
from typing import Any, Protocol, SupportsIndex

from lockstep import _native

Key = str | bytes | SupportsIndex
"""Text is read as UTF-8, and a whole number as its decimal text."""


class ArrowColumn(Protocol):
    def __arrow_c_array__(self, requested_schema: Any = None) -> tuple[object, object]: ...


Keys = Iterable[Key] | ArrowColumn
"""A list, or a column of NumPy, pandas, Polars or PyArrow."""


def encode(keys: Any) -> _native.Keys:
    if isinstance(keys, list | tuple):
        return _native.Keys.of_objects(tuple(keys))
    if isinstance(keys, str | bytes | int):
        raise TypeError("give a list of keys, or use get for one")
    if getattr(keys, "ndim", 1) != 1:
        raise TypeError(f"keys must have one dimension, not {keys.ndim}")
    dtype = getattr(keys, "dtype", None)
    if hasattr(dtype, "isnative") and (kind := getattr(dtype, "kind", None)) in ("i", "u"):
        return _native.Keys.of_integers(
            keys.__array__().astype(f"={kind}8", copy=False).tobytes(), kind == "i"
        )
    # Before Arrow, which pandas speaks only if PyArrow is installed.
    if hasattr(dtype, "kind"):
        return _native.Keys.of_objects(tuple(keys.tolist()))
    if hasattr(keys, "__arrow_c_array__") or hasattr(keys, "__arrow_c_stream__"):
        return _native.Keys.of_arrow(keys)
    return _native.Keys.of_objects(tuple(keys))
