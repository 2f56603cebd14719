"""The commands of one link, one after another in the order of their arrival."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import replace

from edge.commands.gate import UNAVAILABLE, Job
from edge.commands.orders import ActionOrder, Order, check
from edge.commands.outcomes import describe
from edge.links.errors import is_silence
from edge.links.line import Line
from edge.polling.command import RunningCommand
from edge.polling.poller import Poller
from edge.polling.presence import PresenceTracker
from edge.polling.scheduler import Kind, Work
from edge.polling.turns import Claim, Turns
from edge.polling.unit import Unit
from edge.state import Presence
from topics.commands import Outcome, Rejection

MOST_QUEUED = 1024

Devices = Mapping[str, tuple[Unit, Poller]]


class CommandQueue:
    def __init__(self, turns: Turns) -> None:
        self._claim = Claim(turns, Work(Kind.COMMAND, PresenceTracker()))
        self._clock = turns.clock
        self._devices: Devices = {}
        self._read_only = False
        self._jobs: deque[Job] = deque()
        self._running: tuple[Job, Line] | None = None

    def assign(self, devices: Devices, read_only: bool) -> None:
        """A command that has changed something goes on as it began, unless `read_only` is set."""
        self._devices, self._read_only = devices, read_only
        if self._running:
            job, line = self._running
            _, poller = devices.get(job.command.device, (None, None))
            is_replaced = poller is None or poller.state is not job.state
            line.read_only |= read_only or (is_replaced and not (line.confirmed or line.unsure))
        else:
            self._ask_for_a_turn()

    def submit(self, job: Job) -> None:
        if isinstance(checked := self._check(job), Outcome):
            job.finish(checked)
        elif len(self._jobs) >= MOST_QUEUED:
            job.finish(Outcome("rejected", "busy", f"{MOST_QUEUED} commands are waiting for this link"))
        else:
            self._jobs.append(job)
            if self._running:
                self._claim.gives_up |= (
                    _is_stop(job.order) and job.state.memory is not self._running[1].memory
                )
            else:
                self._ask_for_a_turn()

    async def run(self) -> None:
        with self._claim as claim:
            while await claim.wait():
                if self._jobs and isinstance(job := self._check(self._jobs[0]), Job):
                    self._jobs.popleft()
                    await self._serve(job, *self._devices[job.command.device])
                else:
                    claim.end()
                self._ask_for_a_turn()

    def _ask_for_a_turn(self) -> None:
        """For the first command that can be sent. Those before it get their answers."""
        while self._jobs and isinstance(outcome := self._check(self._jobs[0]), Outcome):
            self._jobs.popleft().finish(outcome)
        if self._jobs:
            job, work = self._jobs[0], self._claim.work
            work.unit, work.is_stop = self._devices[job.command.device][0].presence, _is_stop(job.order)
        self._claim.start_afresh(self._clock() if self._jobs else math.inf)

    def _check(self, job: Job) -> Job | Outcome:
        """The job as the present configuration has it, or the reason why it cannot be sent."""
        unit, poller = self._devices.get(job.command.device, (None, None))
        if unit is None or poller is None or unit.memory is not job.state.memory:
            return UNAVAILABLE
        if poller.state is not job.state:
            try:
                order = check(job.command, poller.device, self._read_only)
            except Rejection as rejection:
                return rejection.outcome
            job = replace(job, state=poller.state, order=order)
        return job.obstacle(self._clock(), offline=unit.presence.state is Presence.OFFLINE) or job

    async def _serve(self, job: Job, unit: Unit, poller: Poller) -> None:
        claim, order = self._claim, job.order
        line = unit.line(poller.device, claim, read_only=poller.read_only)
        line.deadline, self._running = job.deadline, (job, line)
        # A unit that has gone silent must not use up the time of another unit's stop.
        claim.gives_up = any(
            _is_stop(each.order) and each.state.memory is not unit.memory for each in self._jobs
        )

        def finish(outcome: Outcome) -> None:
            if outcome.status == "rejected" and line.read_only and not poller.read_only:
                self._jobs.appendleft(job)  # a reload held it back, so it is checked again
            else:
                job.finish(outcome)

        async def prepare() -> Outcome | None:
            if _is_stop(order):
                return None
            if claim.gives_up and unit.presence.misses:
                return Outcome("failed", "offline", f"{poller.device.name} is silent, and a stop is waiting")
            return await _begin(unit, claim)

        try:
            outcome = await RunningCommand(order, poller.device, unit, line, finish).run(prepare)
        finally:
            self._running = None
        unit.end_try(claim, None)
        if isinstance(order, ActionOrder) or outcome.code in ("timeout", "offline"):
            for each in unit.pollers:
                each.scan_soon()


async def _begin(unit: Unit, claim: Claim) -> Outcome | None:
    """A link that has closed may mean a power cut, which a write must not hide."""
    for poller in unit.pollers:
        try:
            await poller.begin(claim)
        except Exception as error:
            unit.report(poller.device, "preparing the device", error)
            if is_silence(error):
                return Outcome("failed", *describe(error))
    return None


def _is_stop(order: Order) -> bool:
    return isinstance(order, ActionOrder) and order.halts
