"""The worker of a link that we poll: one request in flight, and who has the next turn."""

import asyncio
import math
from collections import deque
from collections.abc import Awaitable, Collection, Mapping
from functools import partial
from operator import attrgetter

from edge.commands.gate import Job
from edge.commands.orders import ActionOrder, Order, WriteOrder
from edge.commands.outcomes import describe
from edge.links.channel import Channel, Trace
from edge.links.line import Line
from edge.links.link import Link
from edge.links.port import MAX_FRAME
from edge.polling.poller import Poller, Rate
from edge.polling.pulses import Clear, Pulses, Result
from edge.polling.reporter import Outputs, Reporter
from edge.polling.scan import is_silence
from edge.polling.share import Share
from edge.polling.worker import Worker
from edge.protocols.memory import Write
from edge.state import DeviceState
from edge.tasks import Sleeper
from edge.unit_memory import UnitMemory
from topics.commands import Outcome, Rejection

MOST_QUEUED = 1024
_LAST_PULSES = 1.0  # how long a pulse may still last when its worker is to end
_LAST_TRIES = 4
_RARELY = 300.0

_by_due = attrgetter("due")


class PollingWorker(Worker[Poller]):
    """Decides who has the link next.

    Between any two frames of a scan come, in this order: clears and watchdogs that are due, waiting
    commands as far as their share of the time allows, and one scan of a faster rate.
    """

    def __init__(
        self, link: Link, outputs: Outputs, origin: float, read_only: bool, trace: Trace | None = None
    ) -> None:
        super().__init__(link, outputs, origin, read_only, trace)
        self._channel = Channel(link, trace)
        self._rates: list[Rate] = []
        self._beating: list[Poller] = []
        self._under_way: list[Rate] = []
        self._fastest = math.inf
        self._jobs: deque[Job] = deque()
        self._commanding = False
        self._share = Share(self._loop.time())
        self._pulses = Pulses(self._loop.time)
        self._sleeper = Sleeper()
        self._busy_since: float | None = None

    def assign(self, handlers: Mapping[DeviceState, Poller]) -> None:
        for state in self._handlers.keys() - handlers.keys():
            self._handlers[state].retire()
        for state in handlers.keys() - self._handlers.keys():
            self._pulses.adopt(state.device, state.memory)
        self._handlers = handlers
        self._rates = [rate for poller in handlers.values() for rate in poller.rates]
        self._beating = [poller for poller in handlers.values() if poller.beat]
        self._fastest = min((rate.period for rate in self._rates), default=math.inf)
        self._sleeper.wake()

    async def run(self) -> None:
        try:
            while True:
                if self._jobs or self._pulses.owed or self._beating:
                    await self._serve_others()
                rate = min(self._rates, key=_by_due)
                if rate.due <= self._loop.time():
                    await self._scan(rate)
                    rate = min(self._rates, key=_by_due)
                    if self._jobs or rate.due <= self._loop.time():
                        await asyncio.sleep(0)  # a scan that fails at once must not keep the loop
                        continue
                if not self._jobs:
                    await self._rest(rate.due)
                self._share.nothing_due(self._loop.time())
        finally:
            self._pulses.give_up_waiting(self._pulses.owed.values())
            self.assign({})
            await self._channel.close()

    def submit(self, job: Job) -> None:
        if obstacle := self._obstacle(job):
            job.finish(obstacle)
        elif len(self._jobs) >= MOST_QUEUED:
            job.finish(Outcome("rejected", "busy", f"{MOST_QUEUED} commands are waiting for this link"))
        else:
            self._jobs.append(job)
            self._sleeper.wake()

    def refresh(self, device: str, tags: Collection[str]) -> None:
        for state, poller in self._handlers.items():
            if state.device.name == device:
                poller.refresh(tags)
        self._sleeper.wake()

    async def finish(self) -> None:
        """A pulse is cut short rather than left set. One whose clear keeps failing stays owed."""
        await super().finish()
        while self._jobs:
            self.submit(self._jobs.popleft())
        latest = self._loop.time() + _LAST_PULSES
        while self._commanding or any(clear.failures < _LAST_TRIES for clear in self._pulses.owed.values()):
            for clear in self._pulses.owed.values():
                clear.due = min(clear.due, latest) if clear.failures < _LAST_TRIES else clear.due
            self._sleeper.wake()
            await asyncio.sleep(0.01)

    @property
    def stuck(self) -> bool:
        """Every wait on a link has a limit, so nothing that a device does can make this true."""
        if self._busy_since is None or not self._handlers:
            return False
        timings = [state.device.timing for state in self._handlers]
        waits = max(timing.timeout + timing.quiet + timing.gap for timing in timings)
        patience = 60 + 10 * waits + 2 * MAX_FRAME * self.link.byte_time
        return self._loop.time() - max(self._busy_since, self._channel.asked_at) > patience

    def _handler_for(self, state: DeviceState) -> Poller:
        return Poller(Reporter(state, self._outputs), self._channel, self._origin, self._read_only)

    async def _rest(self, until: float) -> None:
        self._busy_since = None
        if not self.link.keep_open:
            await self._channel.close()
        if self._pulses.owed or self._beating:
            beats = (poller.beat.due for poller in self._beating if poller.beat)
            until = min(until, *beats, *(clear.due for clear in self._pulses.owed.values()))
        await self._sleeper.sleep_until(until)

    async def _scan(self, rate: Rate) -> None:
        state = rate.poller.state
        self._busy_since, was_online = self._loop.time(), state.online
        shared = len(self._handlers) > 1 and any(
            other.online for other in self._handlers if other is not state
        )
        self._under_way.append(rate)
        try:
            await rate.poller.scan(rate, partial(self._between_frames, rate), shared)
        finally:
            self._under_way.pop()
        for clear in self._pulses.owed.values() if state.online and not was_online else ():
            if clear.memory is state.memory and clear.failures:
                clear.due = -math.inf

    def _between_frames(self, current: Rate) -> Awaitable[None] | None:
        is_wanted = self._jobs or self._pulses.owed or self._beating or current.period > self._fastest
        return self._let_others_in(current) if is_wanted else None

    async def _let_others_in(self, current: Rate) -> None:
        """One faster scan may cut in, so a flood of those still lets `current` advance."""
        if self._jobs or self._pulses.owed or self._beating:
            await self._serve_others()
        if current.period > self._fastest:
            await self._scan_if_due(current.period)

    async def _between_reads(self) -> None:
        """Within a command. Later commands keep their order, but nothing else waits for a long read."""
        self._share.commanded(self._loop.time())
        await self._do_chores()
        if not self._share.has_credit:
            await self._scan_if_due(math.inf)
        self._share.polled(self._loop.time(), self._channel.asked_at)

    async def _scan_if_due(self, faster_than: float) -> None:
        free = (rate for rate in self._rates if rate.period < faster_than and rate not in self._under_way)
        if (rate := min(free, key=_by_due, default=None)) and rate.due <= self._loop.time():
            await self._scan(rate)

    async def _serve_others(self) -> None:
        await self._do_chores()
        if self._commanding:
            return
        self._share.polled(self._loop.time(), self._channel.asked_at)
        while self._jobs and self._share.has_credit:
            await self._serve(self._jobs.popleft())
            await self._do_chores()
            self._share.commanded(self._loop.time())

    async def _do_chores(self) -> None:
        now = self._loop.time()
        for clear in [clear for clear in self._pulses.owed.values() if clear.due <= now]:
            await self._clear(clear)
        for poller in self._beating:
            if poller.beat and poller.beat.due <= now:
                await poller.write_watchdog(self._line(poller.state))

    async def _clear(self, clear: Clear) -> None:
        """The one write that is made under `read_only` too: a bit that we set must not stay set."""
        self._busy_since = self._loop.time()
        line = Line(self._channel, clear.device.timing, clear.memory, read_only=False)
        error = await self._pulses.run(clear, line)
        self._outdate(clear.memory, [clear.assignment.write])
        poller = next((each for state, each in self._handlers.items() if state.memory is clear.memory), None)
        if error and poller:
            poller.reporter.error(f"clearing {clear.address} after a pulse", error)
            if not poller.state.online:  # then it costs the line no more than the device's own scans do
                clear.due = max(clear.due, min(rate.due for rate in poller.rates))
        elif error:  # its device is no longer configured, and may be gone for good
            clear.due = max(clear.due, self._loop.time() + min(2 ** min(clear.failures, 20) / 10, _RARELY))

    async def _serve(self, job: Job) -> None:
        if obstacle := self._obstacle(job):
            job.finish(obstacle)
            return
        state, poller, line = job.state, self._handlers[job.state], self._line(job.state, job.deadline)
        self._busy_since, self._commanding = self._loop.time(), True
        outcome = Outcome("unknown", "interrupted", "the connector stopped during this command")
        result = Result(job.finish, isinstance(job.order, WriteOrder) and job.order.verify)
        incurred = False
        try:
            await self._pulses.incur(job.order, state.device, state.memory)
            incurred = True
            outcome = await self._carry_out(job.order, poller, line, result)
        except Rejection as rejection:
            outcome = rejection.outcome
        finally:
            self._commanding = False
            if incurred:
                self._pulses.conclude(job.order, state.device, state.memory, result, outcome)
            else:
                job.finish(outcome)

    async def _carry_out(self, order: Order, poller: Poller, line: Line, result: Result) -> Outcome:
        try:
            if not (isinstance(order, ActionOrder) and order.halts):
                await (
                    poller.begin()
                )  # a link that has closed may mean a power cut, which a write must not hide
        except Exception as error:
            poller.reporter.error("preparing the device", error)
            if is_silence(error):
                poller.check_status_soon()
                return Outcome("failed", *describe(error))
        outcome = await self._pulses.carry_out(order, poller.state.device, line, result, self._between_reads)
        if line.confirmed or line.unsure:
            self._outdate(
                line.memory,
                [each.write for each in order.assignments] if isinstance(order, WriteOrder) else None,
            )
        if isinstance(order, ActionOrder) or outcome.code in ("timeout", "offline"):
            poller.check_status_soon()
        return outcome

    def _outdate(self, memory: UnitMemory, writes: list[Write] | None) -> None:
        """What a scan has read before a write must not be published after it."""
        for rate in self._under_way:
            if rate.poller.state.memory is memory:
                rate.scan.outdate(writes)

    def _line(self, state: DeviceState, deadline: float = math.inf) -> Line:
        return Line(
            self._channel,
            state.device.timing,
            state.memory,
            read_only=self._read_only,
            deadline=deadline,
            on_reply=state.requests.observe,
        )
