"""The outputs that are running: starting, replacing and ending them, and showing how each is doing."""

import asyncio
import logging
from collections.abc import Callable, Collection, Coroutine, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from edge.logs import Throttle
from edge.machine import machine
from edge.outputs.delivery.retry_queue import RetryQueue
from edge.outputs.formats import notes
from edge.outputs.formats.publisher import Commands, Context
from edge.outputs.formats.results import Results
from edge.outputs.mqtt.dialling import Dial
from edge.outputs.output import Output
from edge.outputs.platforms.registry import platform_named
from edge.outputs.recorder import Recorder
from edge.outputs.uplink import Uplink
from edge.state import DeviceState, LiveState, OutputState
from edge.storage.journal.journal import Journal
from edge.tasks import Wakeup

log = logging.getLogger(__name__)

_STALLED_AFTER = 60.0

Start = Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]]


@dataclass(slots=True)
class _Running:
    context: Context
    uplink: Uplink
    task: asyncio.Task[None] = field(init=False)
    delivered: int = 0
    """The backlog's count at the last tick."""


class Outputs:
    def __init__(
        self, journal: Journal, live: LiveState, commands: Commands, start: Start, dial: Dial
    ) -> None:
        self.recorder = Recorder(journal)
        self._journal = journal
        self._live = live
        self._commands = commands
        self._start = start
        self._dial = dial
        self._wanted: Mapping[str, Output] = {}
        self._running: dict[str, _Running] = {}
        self._stopping = False
        self._throttle = Throttle(log)
        journal.on_news = self._wake

    @staticmethod
    def prepare(outputs: Sequence[Output], states: Collection[DeviceState], read_only: bool) -> None:
        """The slow part of `configure`, for any thread."""
        for output in outputs:
            kind = platform_named(output.mqtt.platform).publisher(output)
            for state in states:
                if output.takes(state.device.name):
                    kind.prepare(output, state, read_only)

    def configure(self, outputs: Sequence[Output]) -> None:
        """The connector has its devices. An output with new settings says goodbye under the old first."""
        self._wanted = {output.name: output for output in outputs}
        self.recorder.simulators.configure([state.device for state in self._live.devices.values()], outputs)
        self._arrange()
        for name, running in self._running.items():
            uplink, wanted = running.uplink, self._wanted.get(name)
            uplink.publisher.follow_devices()
            if wanted != uplink.output:
                uplink.leave()
            if wanted and wanted.mqtt.devices != uplink.output.mqtt.devices:
                uplink.publisher.backlog.abandon()
        for name in self._wanted:
            if name not in self._running:
                context = self._new_context()
                self._running[name] = running = _Running(context, self._new_uplink(name, context))
                running.task = self._start(self._keep(name, running))
        self._show()

    async def stop(self) -> None:
        self._stopping = True
        for running in self._running.values():
            running.uplink.leave()
        if self._running:
            await asyncio.wait([running.task for running in self._running.values()])
        self.recorder.simulators.close()

    def clock_set(self) -> None:
        for publisher in self.recorder.publishers.values():
            publisher.clock_set()

    def tick(self) -> None:
        """Each second: let time pass for what waits, and bring the live state up to date."""
        self.recorder.simulators.tick()
        for running in self._running.values():
            context, publisher, failures = running.context, running.uplink.publisher, running.uplink.failures
            publisher.tick()
            publisher.backlog.tick()
            context.results.give_up_old()
            context.retries.forget_old()
            state, cursor = context.state, publisher.backlog.cursor
            held = {
                f"{kind} of {device}": (each.count, each.reason)
                for (device, kind), each in cursor.held.items()
            }
            state.held, state.waiting, state.dropped = held | publisher.held, cursor.waiting, cursor.dropped
            state.commands = publisher.hears_commands()
            state.max_rate, state.max_packet = failures.rate.shared.now_at, failures.size.limit
            self._watch_progress(running)

    def _watch_progress(self, running: _Running) -> None:
        """Only data counts, since a connection that fails again and again still delivers its status."""
        state, backlog = running.context.state, running.uplink.publisher.backlog
        goes_on = state.stalled_since and backlog.cursor.held  # a stream is not paused during its next try
        stalled = backlog.delivered == running.delivered and (backlog.has_work or goes_on)
        state.stalled_since = (state.stalled_since or machine().monotonic()) if stalled else None
        running.delivered = backlog.delivered
        output = running.uplink.output
        if not stalled:
            self._throttle.forget(output.name)
        elif state.stalled_for >= _STALLED_AFTER:
            self._throttle.log(
                output.name,
                f"{output.label}delivery is stalled: no data has been delivered for {state.stalled_for:.0f} "
                f"seconds; {state.waiting:,} messages wait and {state.held_count:,} are held"
                + (f". The last trouble was: {state.error}" if state.error else ""),
                logging.ERROR,
            )

    async def _keep(self, name: str, running: _Running) -> None:
        # A removed output may have the same topics, and its goodbye must not follow this one's greeting.
        while name in self._wanted and self._running.keys() - self._wanted.keys():
            await asyncio.sleep(0.05)
        while True:
            await running.uplink.run()
            if self._stopping:
                return
            # The old uplink may not be collected for many reloads, so it must let go of its tags.
            running.uplink.publisher.devices = {}
            if name not in self._wanted:
                break
            running.uplink, running.delivered = self._new_uplink(name, running.context), 0
            self._show()
        del self._running[name]
        self._arrange()
        self._show()

    def _new_context(self) -> Context:
        wakeup, retries = Wakeup(), RetryQueue(asyncio.get_running_loop().time)
        shared = (self._journal, self._live, self._commands, lambda: self._wanted.values())
        return Context(*shared, OutputState(), wakeup, retries, Results(retries, wakeup))

    def _new_uplink(self, name: str, context: Context) -> Uplink:
        uplink = Uplink(self._wanted[name], context, self._dial)
        if uplink.output.mqtt.format != "tags":
            self._journal.notes.set(notes.HELD_TOPICS + name, None)
        for device, state in uplink.publisher.devices.items() if uplink.publisher.needs_every_value else ():
            self._commands.refresh(device, state.device.tags)
        return uplink

    def _arrange(self) -> None:
        """An output that is removed keeps its cursor until it has said goodbye."""
        journal = self._journal
        outputs = {name: each.uplink.output for name, each in self._running.items()} | dict(self._wanted)
        filters = {name: output.mqtt.devices for name, output in outputs.items()}
        configured = self._live.elsewhere | self._live.devices.keys()
        if journal.cursors.arrange(filters, configured, journal.devices_waiting(), journal.last_id):
            self._start(journal.recount())
        notes.forget_all_but(journal.notes, outputs)

    def _show(self) -> None:
        self._live.outputs = {name: each.context.state for name, each in self._running.items()}
        self.recorder.publishers = {name: each.uplink.publisher for name, each in self._running.items()}

    def _wake(self) -> None:
        for running in self._running.values():
            running.context.wakeup.now()
