"""What reads give."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from lockstep import _native

if TYPE_CHECKING:
    import numpy
    import pandas
    from numpy.typing import DTypeLike, NDArray


@dataclass(frozen=True)
class Origin:
    """The version that answered. `epoch` is 0 when a pinned version is not the one that serves.

    A built folder has only a digest, so its `version` and `epoch` are 0.
    """

    version: int
    digest: str
    epoch: int
    unconfirmed: bool


@dataclass(frozen=True)
class Answer:
    """`value` is None if the key is absent."""

    value: bytes | None
    origin: Origin


@dataclass(frozen=True)
class Batch:
    """One value for each key, in order, all from one version."""

    values: list[bytes | None]
    origin: Origin


@dataclass(frozen=True)
class KeptVersion:
    """A version that a read may pin."""

    version: int
    state: str
    """`serving`, `channel`, `refused`, `coming` (it is being pushed), `held` or `retained`: the first that applies."""
    channels: list[str]


@dataclass(frozen=True)
class Description:
    """Of a store that is named without one of its tables, `records` and `bytes` are the tables' sums."""

    origin: Origin
    records: int
    bytes: int
    partitions: int
    replicas: int
    content_type: str
    schema: dict[str, str]
    versions: list[int]
    columns: list[str] = field(default_factory=list)
    """`NAME: TYPE` for each column of a typed version."""
    tables: list[str] = field(default_factory=list)
    """The names of the version's tables, if it has any."""
    kept: list[KeptVersion] = field(default_factory=list)
    """What each of `versions` is kept for."""


@dataclass(frozen=True)
class CopyStatus:
    """How current an embedded store is."""

    origin: Origin | None
    """The version that is here."""
    is_local: bool
    """Whether reads are answered from it now."""
    serving_version: int | None
    """What the cluster served when it last answered."""
    staleness: float | None
    """Seconds since the version that is here was last seen to serve."""
    trouble: str | None
    """What keeps the copy from catching up, or from getting the next version."""


class Rows:
    """A typed row for each key, in order, all from one version.

    Polars, pandas, DuckDB and PyArrow take it as a table. Its last column is `_found`, and an absent key is a
    row of nulls. A batch of a scan has the keys as its first column instead.
    """

    def __init__(self, native: _native.Rows, origin: Origin) -> None:
        self._native = native
        self.origin = origin

    def __len__(self) -> int:
        return len(self._native)

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object:
        return self._native.__arrow_c_stream__()

    def __getstate__(self) -> tuple[Any, Origin]:
        return self._native.parts(), self.origin

    def __setstate__(self, state: tuple[Any, Origin]) -> None:
        parts, self.origin = state
        self._native = _native.Rows(*parts)

    @property
    def found(self) -> "NDArray[numpy.bool_]":
        """For each key, whether the version has it."""
        import numpy

        return numpy.frombuffer(self._native.found(), bool)

    def to_numpy(self, *, fill: float | None = None, dtype: "DTypeLike | None" = None) -> "NDArray[Any]":
        """A matrix of keys by fields, with fixed-size lists spread out.

        It has the type that the fields share, or else a wider one, unless `dtype` names another.
        What is absent or null is `fill`, by default NaN, for which integers become float64.
        Raises `ValueError` where the type would change a value, as float64 does the id 2**53 + 1.
        Only a float is ever rounded, and only to a narrower float that `dtype` names.
        """
        import numpy

        return numpy.asarray(self._native.matrix(None if dtype is None else numpy.dtype(dtype).name, fill))

    def to_pandas(self) -> "pandas.DataFrame":
        """A DataFrame whose columns have Arrow's types, such as `int64[pyarrow]`. It needs PyArrow.

        NumPy's have no null, so they would make floats of integers, also inside lists, and mix up null and NaN.
        """
        from lockstep._pandas import frame_of

        return frame_of([self])


# From the tuples that the native module gives.

origin_of = lru_cache(maxsize=64)(Origin)


def status_of(answer: Any) -> CopyStatus:
    origin, *rest = answer
    return CopyStatus(origin and Origin(*origin), *rest)


def batch_of(answer: Any) -> Batch:
    values, origin = answer
    return Batch(values, origin_of(*origin))


def rows_of(answer: Any) -> Rows:
    native, origin = answer
    return Rows(native, origin_of(*origin))


def description_of(answer: Any) -> Description:
    origin, sizes, *rest, kept = answer
    arguments: tuple[Any, ...] = (*sizes, *rest, [KeptVersion(*it) for it in kept])
    return Description(origin_of(*origin), *arguments)
