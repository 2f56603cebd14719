"""The computer as one process sees it, and that process's death."""

import asyncio
import contextvars
import sqlite3

from edge.machine import MACHINE, Machine

_WALL_MS = 1_800_000_000_000


class FakeMachine(Machine):
    def __init__(self, loop, dice, disk):
        self.alive = True
        self.context = contextvars.copy_context()
        """Code that runs in it belongs to this process."""
        self.context.run(MACHINE.set, self)
        self._loop = loop
        self._dice = dice
        self._disk = disk
        self._tasks = {}

    def monotonic(self):
        return self._loop.now

    def wall_ms(self):
        return _WALL_MS + int(self._loop.now * 1000)

    def token(self, size):
        return self._dice.randbytes(size).hex()

    def boot_id(self):
        return f"boot-{self._disk.power_cuts}"

    def open_database(self, address, *, uri=False):
        if not self.alive:
            raise sqlite3.OperationalError("the process is dead")
        return self._disk.open_database(address, uri)

    def free_bytes(self, directory):
        return self._disk.free_bytes

    def thread_time(self):
        return self._dice.choice((0.0003, 0.001, 0.008)) + self._disk.delay * self.alive

    def in_thread(self, work, *arguments):
        result = work(*arguments)
        if self.alive:
            self._disk.note_flushes()
        return result

    def start(self, work):
        return self.context.run(self._loop.create_task, work)

    def own(self, task):
        self._tasks[task] = None
        task.add_done_callback(self._tasks.pop)

    async def kill(self, *, power_cut=False):
        """Nothing reaches the disk from this moment. The tasks then unwind, only to release their locks."""
        self.alive = False
        self._disk.detach(power_cut)
        for _ in range(20):
            if not self._tasks:
                return
            for task in list(self._tasks):
                task.cancel()
            await asyncio.wait(list(self._tasks), timeout=10)
        raise RuntimeError(f"tasks do not end when they are cancelled: {list(self._tasks)}")
