"""A ranking: what it takes, and what it gives."""

import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, SupportsFloat

from lockstep import _native
from lockstep._answers import Origin, origin_of
from lockstep._keys import Key, encode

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
    def __init__(
        self, keys: Iterable[Key], vector: Vector, field: str | None, k: int, metric: Metric
    ) -> None:
        if not isinstance(field, str | None):
            raise TypeError(f"field is the name of one column, not {field!r}; give k by its name")
        if not hasattr(k, "__index__") or k < 0:
            raise ValueError(f"k is how many keys to give, not {k!r}")
        self._keys = _indexable(keys)
        self._settings = (_listed(vector), field or "", min(k, sys.maxsize), str(metric))

    def start(self, store: _native.Store, wake: Any) -> _native.Call:
        return store.top(encode(self._keys), self._settings, wake)

    def answer(self, found: Any) -> Top:
        positions, scores, origin = found
        by_position = getattr(self._keys, "iloc", self._keys)
        return Top(positions, [_plain(by_position[it]) for it in positions], scores, origin_of(*origin))


def _indexable(keys: Any) -> Any:
    """A list is copied, since its owner may change it during an awaited read."""
    if isinstance(keys, str | bytes) or not hasattr(keys, "__iter__"):
        raise TypeError(f"keys is a list of the candidates, not one {type(keys).__name__}")
    is_column = hasattr(keys, "__getitem__") and not isinstance(keys, list | Mapping)
    return keys if is_column else tuple(keys)


def _listed(vector: Any) -> list[float]:
    if isinstance(vector, str | bytes | Mapping | set | frozenset) or not isinstance(vector, Iterable):
        raise TypeError(f"vector is a list or an array of numbers, not {type(vector).__name__}")
    whole = getattr(vector, "tolist", None) or getattr(vector, "to_list", None)
    numbers = list(whole() if whole else vector)
    # As `rows([key]).to_numpy()` gives it.
    if len(numbers) == 1 and isinstance(numbers[0], Iterable):
        return _listed(numbers[0])
    try:
        return list(map(float, numbers))
    except (TypeError, ValueError) as error:
        raise TypeError(f"vector is one list of numbers, with no null: {error}") from None


def _plain(value: Any) -> Any:
    """Of a scalar of NumPy or PyArrow."""
    unwrap = getattr(value, "as_py", None) or getattr(value, "item", None)
    return unwrap() if unwrap else value
