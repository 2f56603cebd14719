"""One whole record for each part or batch: read in one turn, journalled, and only then acknowledged."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any

from edge.links.errors import DeviceError
from edge.links.line import Line
from edge.polling.changes import Changes
from edge.polling.scan import Scan, scan_of
from edge.protocols.device import Device, Record
from edge.protocols.driver import Event
from edge.protocols.tag import Tag
from edge.protocols.values import Value
from edge.state import DeviceState
from edge.unit_memory import NotKept, UnitMemory


class Recorder:
    def __init__(self, device: Device, record: Record, memory: UnitMemory) -> None:
        self.record = record
        self._device = device
        self._memory = memory
        self._signals = [record.trigger, *([record.ack] if record.ack else [])]
        self._scans = scan_of(device, self._signals), scan_of(device, record.tags)
        # An ack is one record's alone, so that one may be renamed. A trigger may be shared.
        self._key = (
            f"record {record.trigger.address.text} {record.ack.address.text if record.ack else record.name}"
        )
        self._seen: Value | None = None
        """Without an ack: the last value of the trigger that has been dealt with."""

    def is_due(self, values: Mapping[str, Value | None]) -> bool:
        """Called with what each scan of the trigger has read."""
        if (trigger := values.get(self.record.trigger.name)) is None:
            return False
        self._forget_unless(trigger)
        if self.record.ack is None:
            if self._seen is None or not trigger:
                self._seen = trigger
            return trigger != self._seen
        return values.get(self.record.ack.name) not in (None, trigger)

    async def take(self, line: Line, store: Callable[[Event], Awaitable[None]]) -> None:
        """Raises DeviceError, and is then called again after the next scan."""
        record, memory = self.record, self._memory
        signals = await self._read_signals(line)
        trigger = signals[record.trigger.name]
        if record.ack is None and not trigger:
            self._seen = trigger
            raise DeviceError(
                "the trigger had fallen before the record could be read; an `ack` prevents that"
            )
        if trigger == (signals[record.ack.name] if record.ack else self._seen):
            return
        self._forget_unless(trigger)
        if trigger:
            changes = await self._read(self._scans[1], record.tags, line)
            if await self._read_signals(line) != signals:
                raise DeviceError("the trigger moved while the record was read, so it is read again")
            values = {tag.name: changes.values[tag.name] for tag in record.tags}
            # With no ack the PLC does not hold the values still, so the trigger alone tells a repeat.
            cells = sorted(
                [tag.address.text, repr(values[tag.name]), repr(tag.codec.shape.bits)] for tag in record.tags
            )
            content = {"trigger": trigger, "values": cells if record.ack else None}
            if memory.get(self._key) != content:
                body = {"trigger": trigger, "values": values}
                body |= {"errors": changes.errors} if changes.errors else {}
                await store(Event(record.name, [body], {self._key: content}))
        self._seen = trigger
        if record.ack:
            try:  # whatever we remember or have forgotten must outlast a kill before the PLC moves on
                await memory.keep(self._key, memory.get(self._key))
            except NotKept as error:
                raise DeviceError(f"not acknowledged, since the journal cannot be written: {error}") from None
            await self._device.driver.write(line.afresh(), [record.ack.encode(trigger)[0]])

    def _forget_unless(self, trigger: Value) -> None:
        """Once another trigger has been seen, the same trigger and values are another part."""
        if (last := self._memory.get(self._key)) and last["trigger"] != trigger:
            self._memory.set(self._key, None)

    async def _read_signals(self, line: Line) -> dict[str, Any]:
        changes = await self._read(self._scans[0], self._signals, line)
        for name, reason in changes.errors.items():
            raise DeviceError(f"{name} has no value: {reason}")
        return changes.values

    async def _read(self, scan: Scan, tags: Sequence[Tag], line: Line) -> Changes:
        """A value that is null by its own rules is part of the record. One that was not read spoils it."""
        reading = await scan.read(line, patience=1)
        changes = Changes(DeviceState(self._device), full=True)
        scan.apply(reading, changes)
        doubted = [tag.name for tag in tags if tag.address.guard in reading.faults]
        if doubted or not reading.is_whole:
            name = next(iter(doubted or changes.errors))
            raise reading.errors[0][1] if reading.errors else DeviceError(f"{name}: {changes.errors[name]}")
        return changes
