"""What every run has: a loop, a disk, a timeline, and a verdict."""

import contextvars
import random
import tempfile
import traceback
from dataclasses import dataclass
from pathlib import Path

from edge.machine import MACHINE, machine
from tests.deterministic.disk import Disk
from tests.deterministic.loop import BusyLoop, SimulationLoop
from tests.deterministic.machine import FakeMachine
from tests.deterministic.timeline import Failure, Timeline

_IN_MEMORY = Path("/dev/shm")


@dataclass
class Result:
    failure: Failure | None
    timeline: Timeline


def run_world(make_world, seed, *, may_lose_power=False):
    """`make_world` takes the loop, the disk and the timeline. Its `run` returns the failure, if any."""
    with tempfile.TemporaryDirectory(dir=_IN_MEMORY if _IN_MEMORY.is_dir() else None) as home:
        return contextvars.Context().run(_run, make_world, seed, Path(home), may_lose_power)


def _run(make_world, seed, home, may_lose_power):
    random.seed(seed)
    loop = SimulationLoop(machine)
    timeline = Timeline(loop.time, home)
    disk = Disk(home, loop.time, may_lose_power=may_lose_power)
    MACHINE.set(FakeMachine(loop, random.Random(0), disk))  # for all that is outside the process
    try:
        with timeline.capturing():
            return Result(loop.run_until_complete(make_world(loop, disk, timeline).run()), timeline)
    finally:
        loop.close()


class Verdict:
    """The first failure, whether a check raised it or something crashed."""

    def __init__(self, loop):
        self.reached = loop.create_future()
        loop.set_exception_handler(self._crashed)

    async def guarded(self, work):
        try:
            await work()
        except Exception as error:
            self._fail(error)

    def _crashed(self, loop, context):
        """A future whose exception nobody took is left out: it is reported whenever the collector runs."""
        if "future" not in context and "task" not in context:
            handle = context.get("handle")
            self._fail(context.get("exception") or RuntimeError(f"{context['message']} {handle}"))

    def _fail(self, error):
        if isinstance(error, BusyLoop):
            error = Failure("busy loop", str(error))
        elif not isinstance(error, Failure):
            place = traceback.extract_tb(error.__traceback__)[-1]
            kind = f"crash: {type(error).__name__} in {Path(place.filename).name}, {place.name}"
            cause, error = error, Failure(kind, str(error)[:200])
            error.__cause__ = cause
        self.end(error)

    def end(self, failure):
        if not self.reached.done():
            self.reached.set_result(failure)
