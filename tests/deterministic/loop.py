"""An event loop on a fake clock, with no threads."""

import asyncio
import selectors
from weakref import WeakKeyDictionary

_MOST_TURNS = 50_000  # in one second


class BusyLoop(Exception):
    pass


class Loop(asyncio.SelectorEventLoop):
    """Where it would wait, it moves its clock instead. Sockets can be registered, and are never ready."""

    def __init__(self):
        self.now = 0.0
        selector = selectors.SelectSelector()
        selector.select = self._skip
        super().__init__(selector)

    def time(self):
        return self.now

    def _skip(self, timeout):
        assert timeout is not None, "everything waits, and nothing is due"
        self.now += timeout + 1e-7
        return []


class SimulationLoop(Loop):
    """Also reports a busy loop to the exception handler, and does the work of threads itself.

    `machine` returns the running code's machine, which says how long such work takes and owns its tasks.
    """

    def __init__(self, machine):
        super().__init__()
        self._machine = machine
        self._free_at = WeakKeyDictionary()
        self._turns, self._counted_from = 0, 0.0

    def create_task(self, coro, **options):
        task = super().create_task(coro, **options)
        self._machine().own(task)
        return task

    def run_in_executor(self, executor, work, *arguments):
        """An executor does its work in order. The work is done at one moment, and is reported a bit later."""
        machine, future = self._machine(), self.create_future()
        start = max(self.now, self._free_at.get(executor or self, 0)) + machine.thread_time()
        self._free_at[executor or self] = end = start + machine.thread_time()

        def run():
            try:
                report, outcome = future.set_result, machine.in_thread(work, *arguments)
            except Exception as error:
                report, outcome = future.set_exception, error
            self.call_at(end, lambda: future.done() or report(outcome))

        self.call_at(start, run)
        return future

    def _skip(self, timeout):
        self._turns += 1
        if self.now > self._counted_from + 1:
            self._turns, self._counted_from = 0, self.now
        elif self._turns > _MOST_TURNS:
            self.call_exception_handler({"exception": BusyLoop(f"{_MOST_TURNS} turns within a second")})
            self.now += 1
        return super()._skip(timeout)
