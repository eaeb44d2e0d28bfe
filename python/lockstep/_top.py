"""A ranking: what it takes, and what it gives."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, SupportsFloat

from lockstep import _native
from lockstep._answers import Origin, origin_of
from lockstep._keys import Keys, encode

Metric = Literal["dot", "cosine", "l2"]
Vector = Iterable[SupportsFloat]


@dataclass(frozen=True)
class Top:
    """The best first, and of two that tie the earlier."""

    positions: list[int]
    """Among the keys that were given, from 0."""
    keys: list[Any]
    """As they were given."""
    scores: list[float]
    origin: Origin


class Ranking:
    def __init__(self, keys: Keys, vector: Vector, field: str | None, k: int, metric: Metric) -> None:
        if k < 0:
            raise ValueError(f"k is how many keys to give, not {k}")
        if (dimensions := getattr(vector, "ndim", 1)) != 1:
            raise TypeError(f"the vector has one dimension, not {dimensions}")
        self._keys = _indexable(keys)
        self._settings = (_listed(vector), field or "", k, metric)

    def start(self, store: _native.Store, wake: Any) -> _native.Call:
        return store.top(encode(self._keys), self._settings, wake)

    def answer(self, found: Any) -> Top:
        positions, scores, origin = found
        by_position = getattr(self._keys, "iloc", self._keys)
        return Top(positions, [_plain(by_position[it]) for it in positions], scores, origin_of(*origin))


def _indexable(keys: Any) -> Any:
    """A list is copied, since its owner may change it during an awaited read."""
    is_column = hasattr(keys, "__getitem__") and not isinstance(keys, list | Mapping)
    return keys if is_column else tuple(keys)


def _listed(vector: Any) -> list[float]:
    whole = getattr(vector, "tolist", None)
    return list(whole() if whole else map(_plain, vector))


def _plain(value: Any) -> Any:
    """Of a scalar of NumPy or PyArrow."""
    unwrap = getattr(value, "as_py", None) or getattr(value, "item", None)
    return unwrap() if unwrap else value
