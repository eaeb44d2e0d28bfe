"""A typed version, whole, as Arrow batches."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Literal

from lockstep import _native
from lockstep._answers import Rows
from lockstep._handles import Handle

if TYPE_CHECKING:
    import pandas

KeyType = Literal["binary", "string", "int64", "uint64"]


class RowScan:
    """Every row of one version, in no useful order. Made by `Store.scan_rows`.

    PyArrow, Polars and DuckDB take it as a stream, and iterating gives `Rows` of a few MiB each.
    The first column has the keys. Each use starts over, in the same version.
    """

    def __init__(self, snapshot: Handle, no_rows: Rows, key: str, key_type: KeyType) -> None:
        self._snapshot, self._no_rows, self._key = snapshot, no_rows, (key, key_type)
        self.origin = no_rows.origin
        # A bad argument is raised here, and not inside another library.
        self._start()

    def _start(self) -> _native.RowScan:
        return self._snapshot._native.scan_rows(self._no_rows._native, *self._key)

    def __iter__(self) -> Iterator[Rows]:
        scan = self._start()
        while (rows := scan.next_rows(None).wait()) is not None:
            yield Rows(rows, self.origin)

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object:
        return self._start().stream()

    def to_pandas(self) -> "pandas.DataFrame":
        """All rows in memory, with the types of `Rows.to_pandas`."""
        from lockstep._pandas import frame_of

        return frame_of(self)
