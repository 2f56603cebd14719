"""The worker of a link that we poll: its units, its commands, and the turns that they share."""

import asyncio
from collections.abc import Collection, Mapping

from edge.commands.gate import Job
from edge.links.channel import Channel, Trace
from edge.links.link import Link
from edge.links.port import MAX_FRAME
from edge.polling.command_queue import CommandQueue
from edge.polling.poller import Poller
from edge.polling.reporter import Outputs, Reporter
from edge.polling.turns import Turns
from edge.polling.unit import Unit
from edge.polling.worker import Worker
from edge.state import DeviceState
from edge.tasks import Tasks
from edge.unit_memory import UnitMemory

_LAST_PULSES = 1.0  # how long a pulse may still last when its link is to close


class PollingWorker(Worker[Poller]):
    """It lasts as long as its link is configured, whatever happens to the devices and the link's settings."""

    def __init__(self, link: Link, outputs: Outputs, origin: float, trace: Trace | None = None) -> None:
        super().__init__(link, outputs, origin, trace)
        self._channel = Channel(link, trace)
        self._turns = Turns(self._channel, self._note_idle)
        self._commands = CommandQueue(self._turns)
        self._units: dict[UnitMemory, Unit] = {}
        self._tasks = Tasks()
        self._longest_wait = 0.0

    def assign(self, handlers: Mapping[DeviceState, Poller], read_only: bool = False) -> None:
        self._handlers = handlers
        members: dict[UnitMemory, list[Poller]] = {memory: [] for memory in self._units}
        for state, poller in handlers.items():
            members.setdefault(state.memory, []).append(poller)
            self.link, timing = state.device.link, state.device.timing
            self._longest_wait = max(self._longest_wait, timing.timeout + timing.quiet + timing.gap)
        self._channel.change_settings(self.link)
        for memory, pollers in members.items():
            unit = self._units.pop(memory, None) or Unit(memory, self._turns, self._tasks.start)
            unit.assign(pollers)
            if pollers or unit.pulses:
                self._units[memory] = unit
        self._commands.assign(
            {each.device.name: (self._units[each.state.memory], each) for each in handlers.values()},
            read_only,
        )
        self._turns.review()

    async def run(self) -> None:
        try:
            self._tasks.start(self._commands.run())
            self._turns.open()
            await self._tasks.failure()
        finally:
            self._turns.close()
            await self._tasks.cancel()
            self._commands.assign({}, read_only=True)
            await self._channel.close()

    def submit(self, job: Job) -> None:
        self._commands.submit(job)

    def refresh(self, device: str, tags: Collection[str]) -> None:
        for poller in self._handlers.values():
            if poller.device.name == device:
                poller.refresh(tags)

    async def finish(self) -> None:
        """A write that is under way gets its answer. Pulses are cut short rather than left set."""
        self.assign({})
        for unit in self._units.values():
            unit.end_pulses_by(self._loop.time() + _LAST_PULSES)
        while self._turns.is_writing or not all(unit.may_be_left for unit in self._units.values()):
            await asyncio.sleep(0.01)

    @property
    def stuck(self) -> bool:
        """Every wait on a link has a limit, so nothing that a device does can make this true."""
        patience = 60 + 10 * self._longest_wait + 2 * MAX_FRAME * self.link.byte_time
        since = max(self._turns.held_since, self._channel.asked_at)
        return self._turns.holder is not None and self._loop.time() - since > patience

    def _handler_for(self, state: DeviceState, read_only: bool) -> Poller:
        return Poller(Reporter(state, self._outputs), self._origin, read_only)

    def _note_idle(self) -> None:
        if not self.link.keep_open and self._channel.is_open:
            self._tasks.start(self._close_if_idle())

    async def _close_if_idle(self) -> None:
        """But not while a clear is owed: a programming tool could take the device's only connection."""
        in_use = self._turns.holder or any(claim.under_way for claim in self._turns.claims.values())
        if not (in_use or any(unit.pulses for unit in self._units.values())):
            await self._channel.close()
