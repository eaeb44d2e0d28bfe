"""A build's progress, on one line of stderr."""

import sys
from typing import Any

_BAR_WIDTH = 30


def is_watched() -> bool:
    """In a terminal or a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class Bar:
    def __init__(self, data: Any) -> None:
        # Only where it costs nothing: DuckDB would run its query to count.
        self._rows = len(data) if any(hasattr(type(data), it) for it in ("num_rows", "height", "iloc")) else 0
        self._shown = ""

    def __call__(self, is_writing: bool, done: int, total: int) -> None:
        verb, unit = ("writing", "partitions") if is_writing else ("reading", "bytes" if total else "rows")
        total = total or self._rows
        bar = "#" * (_BAR_WIDTH * done // max(total, 1))
        self._show(
            f"{verb} [{bar:{_BAR_WIDTH}}] {done:,} of {total:,} {unit}"
            if total
            else f"{verb} {done:,} {unit}"
        )

    def close(self, last_line: str | None) -> None:
        self._show(last_line or "")
        sys.stderr.write("\n" if last_line else "\r")

    def _show(self, line: str) -> None:
        if line != self._shown:
            sys.stderr.write(f"\r{line:{len(self._shown)}}")
            sys.stderr.flush()
            self._shown = line
