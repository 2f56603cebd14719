"""Running coroutines side by side, and waiting."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Coroutine
from contextlib import asynccontextmanager
from typing import Any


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


class Wakeup:
    """Tells one task that there may be work, now or at a time. What comes while it works is not lost."""

    def __init__(self) -> None:
        self._event = asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None
        self.now = self._event.set

    def at(self, when: float) -> None:
        """Only the earliest time is kept, so the task asks again for a later one each time that it wakes."""
        if self._timer is None or when < self._timer.when():
            self._cancel()
            self._timer = asyncio.get_running_loop().call_at(when, self.now)

    def within(self, seconds: float) -> None:
        self.at(asyncio.get_running_loop().time() + seconds)

    async def wait(self) -> None:
        try:
            await self._event.wait()
        finally:
            self.clear()

    def clear(self) -> None:
        self._event.clear()
        self._cancel()

    def _cancel(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None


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


@asynccontextmanager
async def running(work: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    """In the background, for as long as the block lasts."""
    task = asyncio.create_task(work)
    try:
        yield
    finally:
        await cancel(task)
