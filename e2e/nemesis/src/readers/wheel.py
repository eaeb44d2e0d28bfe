"""Concurrent reads through one client of the wheel. wheel.rs describes what it takes and gives."""

import asyncio
import json
import signal
import sys
import time

import lockstep

# If the client hangs, the round does not.
MOST_SECONDS = 120


async def main() -> None:
    signal.alarm(MOST_SECONDS)
    addresses, deadline, *stores = sys.argv[1:]
    client = lockstep.AsyncClient(addresses, timeout=float(deadline))
    warming = (client.batch_get(store, range(60)) for store in stores)
    await asyncio.gather(*warming, return_exceptions=True)
    print("ready", flush=True)
    reads = json.load(sys.stdin)
    begun = time.monotonic()

    async def read(delay: float, store: str, keys: list[str]) -> list[object]:
        await asyncio.sleep(delay)
        started = time.monotonic() - begun
        outcome: dict[str, object]
        try:
            batch = await client.batch_get(store, keys)
            values = [None if value is None else value.decode(errors="replace") for value in batch.values]
            outcome = {"Ok": [batch.origin.version, values]}
        except lockstep.ReadError as error:
            outcome = {"Err": str(error)}
        return [started, time.monotonic() - begun, outcome]

    print(json.dumps(await asyncio.gather(*(read(*one) for one in reads))))


if __name__ == "__main__":
    asyncio.run(main())
