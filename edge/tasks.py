"""Running coroutines side by side, and waiting."""

import asyncio
from collections.abc import Awaitable


class Sleeper:
    """A sleep that can be cut short, for one task. It costs less than an Event with a timeout."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._waiter: asyncio.Future[None] | None = None

    async def sleep_until(self, when: float) -> None:
        self._waiter = self._loop.create_future()
        timer = self._loop.call_at(when, self.wake)
        try:
            await self._waiter
        finally:
            timer.cancel()

    def wake(self) -> None:
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)


async def first_of(*work: Awaitable[object]) -> None:
    """Run until any of them ends, cancel the others, and raise what the first one raised."""
    tasks = [asyncio.ensure_future(each) for each in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        await cancel(*tasks)
    for task in done:
        task.result()


async def cancel(*tasks: asyncio.Future[object] | asyncio.Future[None]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
