"""The worker of a link that we poll: one request in flight, scans on schedule, and commands first."""

import asyncio
import math
from collections import deque
from collections.abc import Collection, Mapping
from functools import partial
from operator import attrgetter

from edge.commands.execute import describe, execute
from edge.commands.gate import Job
from edge.commands.orders import ActionOrder, Order, ReadOrder
from edge.links.channel import Channel, Trace
from edge.links.line import Line
from edge.links.link import Link
from edge.links.port import MAX_FRAME
from edge.polling.poller import Poller, Rate
from edge.polling.reporter import Outputs, Reporter
from edge.polling.scan import is_silence, read_once
from edge.polling.worker import Worker
from edge.protocols.device import Device
from edge.state import DeviceState
from edge.tasks import Sleeper
from topics.commands import Outcome

MOST_QUEUED = 1024

_by_due = attrgetter("due")


class PollingWorker(Worker[Poller]):
    def __init__(
        self, link: Link, outputs: Outputs, origin: float, read_only: bool, trace: Trace | None = None
    ) -> None:
        super().__init__(link, outputs, origin, read_only, trace)
        self._channel = Channel(link, trace)
        self._rates: list[Rate] = []
        self._fastest = math.inf
        self._jobs: deque[Job] = deque()
        self._no_command = asyncio.Event()
        self._no_command.set()
        self._sleeper = Sleeper()
        self._busy_since: float | None = None

    def assign(self, handlers: Mapping[DeviceState, Poller]) -> None:
        for state in self._handlers.keys() - handlers.keys():
            self._handlers[state].retire()
        self._handlers = handlers
        self._rates = [rate for poller in handlers.values() for rate in poller.rates]
        self._fastest = min((rate.period for rate in self._rates), default=math.inf)
        self._sleeper.wake()

    async def run(self) -> None:
        try:
            while True:
                await self._serve_a_command()
                rate = min(self._rates, key=_by_due)
                if rate.due <= self._loop.time():
                    await self._scan(rate)
                    await asyncio.sleep(0)  # a scan that fails at once must not keep the loop
                elif not self._jobs:
                    self._busy_since = None
                    if not self.link.keep_open:
                        await self._channel.close()
                    await self._sleeper.sleep_until(rate.due)
        finally:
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
        await super().finish()
        while self._jobs:
            self.submit(self._jobs.popleft())
        await self._no_command.wait()

    @property
    def stuck(self) -> bool:
        """Every wait on a link has a limit, so nothing that a device does can make this true."""
        if self._busy_since is None or not self._handlers:
            return False
        waits = max(state.device.timing.timeout + state.device.timing.quiet for state in self._handlers)
        patience = 60 + 10 * waits + 2 * MAX_FRAME * self.link.byte_time
        return self._loop.time() - max(self._busy_since, self._channel.asked_at) > patience

    def _handler_for(self, state: DeviceState) -> Poller:
        return Poller(Reporter(state, self._outputs), self._channel, self._origin, self._read_only)

    async def _scan(self, rate: Rate) -> None:
        self._busy_since = self._loop.time()
        shared = any(state.online for state in self._handlers if state is not rate.poller.state)
        await rate.poller.scan(rate, partial(self._between_frames, rate), shared)

    async def _between_frames(self, current: Rate) -> None:
        """One command and one faster scan may cut in, so a flood of either still lets `current` advance."""
        if self._jobs:
            await self._serve_a_command()
        if current.period > self._fastest:
            rate = min((rate for rate in self._rates if rate.period < current.period), key=_by_due)
            if rate.due <= self._loop.time():
                await self._scan(rate)

    async def _serve_a_command(self) -> None:
        while self._jobs:
            job = self._jobs.popleft()
            if obstacle := self._obstacle(job):
                job.finish(obstacle)
                continue
            self._busy_since = self._loop.time()
            self._no_command.clear()
            outcome = Outcome("unknown", "interrupted", "the connector stopped during this command")
            try:
                outcome = await self._carry_out(job)
            finally:
                self._no_command.set()
                job.finish(outcome)
            return

    async def _carry_out(self, job: Job) -> Outcome:
        state, poller = job.state, self._handlers[job.state]
        line = Line(
            self._channel,
            state.device.timing,
            state.memory,
            read_only=self._read_only,
            deadline=job.deadline,
            on_reply=state.requests.observe,
        )
        try:
            await poller.begin()  # a link that has closed may mean a power cut, which a write must not hide
        except Exception as error:
            poller.reporter.error("preparing the device", error)
            if is_silence(error):
                poller.check_status_soon()
                return Outcome("failed", *describe(error))
        outcome = await carry_out(job.order, state.device, line)
        if isinstance(job.order, ActionOrder) or outcome.code in ("timeout", "offline"):
            poller.check_status_soon()
        return outcome


async def carry_out(order: Order, device: Device, line: Line) -> Outcome:
    if not isinstance(order, ReadOrder):
        return await execute(order, device, line)
    changes, reading = await read_once(device, order.tags, line)
    if reading.errors and len(changes.errors) == len(order.tags):
        return Outcome("failed", *describe(reading.errors[0][1]), changes.values, changes.errors)
    return Outcome("ok", values=changes.values, errors=changes.errors)
