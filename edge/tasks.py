"""Running coroutines side by side, and waiting."""

import asyncio
import math
from collections.abc import AsyncIterator, Awaitable, Coroutine
from contextlib import asynccontextmanager
from time import monotonic
from typing import Any, NoReturn


class Sleeper:
    """A sleep that can be cut short, for one task. It costs less than an Event with a timeout.

    Most sleeps are cut short by a reply, so their timer is left to run, and serves the later ones too.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._waiter: asyncio.Future[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._until = self._rings_at = math.inf

    def sleep_until(self, when: float) -> Awaitable[None]:
        self._until, self._waiter = when, self._loop.create_future()
        if when < self._rings_at:
            self._set_timer()
        return self._waiter

    def wake(self) -> None:
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)

    def _set_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._rings_at, self._timer = self._until, self._loop.call_at(self._until, self._ring)

    def _ring(self) -> None:
        rang_for, self._rings_at, self._timer = self._rings_at, math.inf, None
        if self._until <= rang_for:
            self.wake()
        elif self._waiter is not None and not self._waiter.done():
            self._set_timer()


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


class Tasks:
    """Tasks that end together. Unlike a TaskGroup, it takes them before anybody waits for it."""

    def __init__(self) -> None:
        self._running: dict[asyncio.Task[None], None] = {}
        self._failed: asyncio.Future[BaseException] = asyncio.get_running_loop().create_future()

    def start(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._running[task] = None
        task.add_done_callback(self._ended)

    async def failure(self) -> NoReturn:
        """Raise what the first one to fail raised."""
        raise await self._failed

    async def cancel(self) -> None:
        await cancel(*self._running)

    def _ended(self, task: asyncio.Task[None]) -> None:
        del self._running[task]
        if not task.cancelled() and (error := task.exception()) and not self._failed.done():
            self._failed.set_result(error)


async def first_of(*work: Awaitable[object]) -> None:
    """Run until any of them ends, cancel the others, and raise what the first one raised."""
    tasks = [asyncio.ensure_future(each) for each in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        await cancel(*tasks)
    for task in tasks:
        if task in done:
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


class Loop(asyncio.SelectorEventLoop):
    """The usual loop, with one call less each time that its clock is read."""

    time = staticmethod(monotonic)
