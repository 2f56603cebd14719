"""All outputs together: what workers report is journalled once, and each output's uplink is told."""

import asyncio
from collections.abc import Callable, Collection, Coroutine, Iterator, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any

from edge.machine import machine
from edge.outputs.formats import retained
from edge.outputs.formats.publisher import Commands, Context, Publisher
from edge.outputs.formats.results import Results
from edge.outputs.mqtt.dialling import Dial
from edge.outputs.output import Output
from edge.outputs.platforms.registry import platform_named
from edge.outputs.simulator_watch import SimulatorWatch
from edge.outputs.uplink import Uplink
from edge.protocols.driver import Event
from edge.state import DeviceState, LiveState, OutputState
from edge.storage.errors import StorageError
from edge.storage.journal.cursor import Cursor
from edge.storage.journal.journal import Journal
from edge.tasks import Wakeup
from edge.units import now_ms
from topics import messages

_MOST_AHEAD = 60_000  # milliseconds; more than this means that the clock was set back
_FAR_BEHIND = 0.8  # of the journal's room

Start = Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]]


class Outputs:
    def __init__(
        self, journal: Journal, live: LiveState, commands: Commands, start: Start, dial: Dial
    ) -> None:
        self._dial = dial
        self._journal = journal
        self._live = live
        self._commands = commands
        self._start = start
        self._wanted: Mapping[str, Output] = {}
        self._uplinks: dict[str, Uplink] = {}
        self._contexts: dict[str, Context] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._delivered: dict[str, int] = {}
        self._free_from: dict[str, int] = {}
        self._stopping = False
        self._simulators = SimulatorWatch(journal)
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
        """The connector has its devices.

        An output whose settings are new says goodbye under the old first.
        """
        self._wanted = {output.name: output for output in outputs}
        self._simulators.configure([state.device for state in self._live.devices.values()], outputs)
        self._arrange()
        for name, uplink in self._uplinks.items():
            uplink.publisher.follow_devices()
            if uplink.output != self._wanted.get(name):
                uplink.leave()
        for name in self._wanted:
            if name not in self._uplinks:
                wakeup = Wakeup()
                self._contexts[name] = Context(
                    self._journal, self._live, self._commands, OutputState(), wakeup, Results(wakeup)
                )
                self._replace(name)
                self._tasks[name] = self._start(self._keep(name))
        self._show()

    async def stop(self) -> None:
        self._stopping = True
        for uplink in self._uplinks.values():
            uplink.leave()
        if self._tasks:
            await asyncio.wait(self._tasks.values())
        self._simulators.close()

    def data(self, state: DeviceState, ts: int, values: messages.Values, errors: Mapping[str, str]) -> None:
        self._append(
            state.device.name, "data", ts, lambda epoch, seq: messages.data(ts, epoch, seq, values, errors)
        )
        for publisher in self._seeing(state):
            publisher.journalled(state, ts, values)

    async def event(self, state: DeviceState, event: Event) -> None:
        name, ts = state.device.name, now_ms()
        takers = [place for place in self._journal.cursors.values() if place.takes(name)]
        if all(self._is_far_behind(place, name) for place in takers):
            raise StorageError("it is nearly full" if takers else "no output takes this device")
        if any(publisher.spaces_records for publisher in self._seeing(state)):
            free = self._free_from.get(name, 0)
            ts = free if 0 < free - ts < _MOST_AHEAD else ts
            self._free_from[name] = ts + len(event.records)
        async with self._journal.handover(state.memory, holds_a_link=True):
            self._append(
                name,
                "event",
                ts,
                lambda epoch, seq: messages.event(ts, epoch, seq, event.source, event.records),
            )
            for key, value in event.remember.items():
                state.memory.set(key, value)

    def handover(self, state: DeviceState) -> AbstractAsyncContextManager[None]:
        return self._journal.handover(state.memory)

    def state_changed(self, state: DeviceState) -> None:
        for publisher in self._seeing(state):
            publisher.state_changed(state)

    def snapshot(self, state: DeviceState, ts: int) -> None:
        for publisher in self._seeing(state):
            publisher.snapshot(state, ts)
        self._wake()

    def can_command(self, device: str, output: str | None) -> bool:
        """Whether a command could reach the device now, through any output or the one that is named."""
        return any(
            output in (None, name)
            and device in uplink.publisher.devices
            and uplink.publisher.hears_commands(device)
            for name, uplink in self._uplinks.items()
        )

    def clock_set(self) -> None:
        for uplink in self._uplinks.values():
            uplink.publisher.clock_set()

    def tick(self) -> None:
        """Each second: bring the live state up to date."""
        self._simulators.tick()
        for name, uplink in self._uplinks.items():
            uplink.publisher.tick()
            state, place = self._contexts[name].state, self._journal.cursors[name]
            journalled = {
                f"{kind} of {device}": (held.count, held.reason)
                for (device, kind), held in place.held.items()
            }
            state.held = journalled | uplink.publisher.held
            state.waiting, state.dropped = place.waiting, place.dropped
            state.commands = uplink.publisher.hears_commands()
            state.max_rate, state.max_packet = uplink.verdicts.rate.now_at, uplink.verdicts.refusals.limit
            stalled = state.up and state.delivered == self._delivered.get(name) and uplink.publisher.has_work
            state.stalled_since = (state.stalled_since or machine().monotonic()) if stalled else None
            self._delivered[name] = state.delivered

    def _append(self, device: str, kind: str, ts: int, encode: Callable[[str, int], bytes]) -> None:
        if device in self._simulators.places:
            self._simulators.before_message(device)
        self._journal.append(device, kind, ts, encode)

    async def _keep(self, name: str) -> None:
        while True:
            await self._uplinks[name].run()
            if self._stopping:
                return
            if name not in self._wanted:
                break
            self._replace(name)
        del self._uplinks[name], self._contexts[name], self._tasks[name]
        self._arrange()
        self._show()

    def _replace(self, name: str) -> None:
        self._uplinks[name] = uplink = Uplink(self._wanted[name], self._contexts[name], self._dial)
        for device, state in uplink.publisher.devices.items() if uplink.publisher.needs_every_value else ():
            self._commands.refresh(device, state.device.tags)

    def _arrange(self) -> None:
        """An output that is removed keeps its place until it has said goodbye."""
        journal, outputs = (
            self._journal,
            {name: each.output for name, each in self._uplinks.items()} | dict(self._wanted),
        )
        filters = {name: output.mqtt.devices for name, output in outputs.items()}
        configured = self._live.elsewhere | self._live.devices.keys()
        if journal.cursors.arrange(filters, configured, journal.devices_waiting(), journal.last_id):
            self._start(journal.recount())
        for key in journal.notes.under(retained.NOTE):
            if key.partition("/")[0] not in outputs:
                journal.notes.set(retained.NOTE + key, None)

    def _show(self) -> None:
        self._live.outputs = {name: context.state for name, context in self._contexts.items()}

    def _seeing(self, state: DeviceState) -> Iterator[Publisher]:
        name = state.device.name
        return (
            each.publisher for each in self._uplinks.values() if each.publisher.devices.get(name) is state
        )

    def _wake(self) -> None:
        for context in self._contexts.values():
            context.wakeup.now()

    def _is_far_behind(self, place: Cursor, device: str) -> bool:
        """What it has set aside counts only where the device's own events are being refused."""
        state, behind = self._journal.state, place.waiting
        if (device, "event") in place.held:
            behind += sum(held.count for (_, kind), held in place.held.items() if kind == "event")
        return state.bytes * min(1, behind / max(state.messages, 1)) > self._journal.room * _FAR_BEHIND
