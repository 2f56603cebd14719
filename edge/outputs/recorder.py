"""The side of the outputs that workers write to. It journals each message once, and tells the publishers."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractAsyncContextManager

from edge.outputs.formats.publisher import Publisher
from edge.outputs.simulator_watch import SimulatorWatch
from edge.protocols.driver import Event
from edge.state import DeviceState
from edge.storage.errors import StorageError
from edge.storage.journal.cursor import Cursor
from edge.storage.journal.journal import Journal
from edge.units import now_ms
from topics import messages

_MOST_AHEAD = 60_000  # milliseconds; more than this means that the clock was set back
_FAR_BEHIND = 0.8  # of the journal's room


class Recorder:
    def __init__(self, journal: Journal) -> None:
        self.publishers: Mapping[str, Publisher] = {}
        """By the name of their output."""
        self.simulators = SimulatorWatch(journal)
        self._journal = journal
        self._free_from: dict[str, int] = {}

    def data(self, state: DeviceState, ts: int, values: messages.Values, errors: Mapping[str, str]) -> None:
        self._append(
            state.device.name, "data", ts, lambda epoch, seq: messages.data(ts, epoch, seq, values, errors)
        )
        for publisher in self._seeing(state):
            publisher.journalled(state, ts, values)

    async def event(self, state: DeviceState, event: Event) -> None:
        name, ts = state.device.name, now_ms()
        takers = [cursor for cursor in self._journal.cursors.values() if cursor.takes(name)]
        if all(self._is_far_behind(cursor, name) for cursor in takers):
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

    def can_command(self, device: str, output: str | None) -> bool:
        """Whether a command could reach the device now, through any output or the one that is named."""
        return any(
            output in (None, name) and device in publisher.devices and publisher.hears_commands(device)
            for name, publisher in self.publishers.items()
        )

    def _append(self, device: str, kind: str, ts: int, encode: Callable[[str, int], bytes]) -> None:
        if device in self.simulators.places:
            self.simulators.before_message(device)
        self._journal.append(device, kind, ts, encode)

    def _seeing(self, state: DeviceState) -> Iterator[Publisher]:
        name = state.device.name
        return (each for each in self.publishers.values() if each.devices.get(name) is state)

    def _is_far_behind(self, cursor: Cursor, device: str) -> bool:
        """What an output holds counts only where the device's own events are being refused."""
        state, behind = self._journal.state, cursor.waiting
        if (device, "event") in cursor.held:
            behind += sum(held.count for (_, kind), held in cursor.held.items() if kind == "event")
        return state.bytes * min(1, behind / max(state.messages, 1)) > self._journal.room * _FAR_BEHIND
