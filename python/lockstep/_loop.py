"""Waits for native calls in an event loop, with no thread."""

import asyncio
import itertools
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

from lockstep import _native

_numbers = itertools.count()


class _Waiting:
    """One loop's calls."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.bell = _native.Bell()
        self.futures: dict[int, asyncio.Future[None]] = {}
        loop.add_reader(self.bell.fileno(), self._wake)

    def _wake(self) -> None:
        for number in self.bell.take():
            if (future := self.futures.get(number)) is not None and not future.done():
                future.set_result(None)


_by_loop: WeakKeyDictionary[asyncio.AbstractEventLoop, _Waiting] = WeakKeyDictionary()


async def finish(start: Callable[[tuple[_native.Bell, int]], _native.Call]) -> Any:
    loop, number = asyncio.get_running_loop(), next(_numbers)
    if (waiting := _by_loop.get(loop)) is None:
        waiting = _by_loop[loop] = _Waiting(loop)
    call = start((waiting.bell, number))
    waiting.futures[number] = loop.create_future()
    try:
        await waiting.futures[number]
        return call.wait()
    finally:
        del waiting.futures[number]
        call.cancel()
