"""The `lockstep` command."""

import signal
import sys

from lockstep import _native


def program() -> list[str]:
    """By its file, since `-m` would first look for the package in the current folder."""
    return [sys.executable, __file__]


def main() -> int:
    # Python's own handler would wait until the command has ended.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    return _native.command(program(), ["lockstep", *sys.argv[1:]])


if __name__ == "__main__":
    sys.exit(main())
