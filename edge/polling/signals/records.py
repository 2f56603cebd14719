"""One whole record for each part or batch: read in one turn, journalled, and only then acknowledged."""

import math
from collections.abc import Sequence
from typing import Any

from edge.links.errors import DeviceError
from edge.links.line import Line
from edge.polling.changes import Changes
from edge.polling.poller import Poller
from edge.polling.scan import Reading, Scan, scan_of
from edge.polling.scheduler import Kind
from edge.polling.signals.last_record import Identity, LastRecord, match_up, stored_identities
from edge.polling.unit_access import UnitAccess
from edge.protocols.device import Record
from edge.protocols.driver import Event
from edge.protocols.tag import Tag
from edge.protocols.values import Value
from edge.state import DeviceState
from edge.unit_memory import NotKept


class _Plan:
    """A record as one configuration has it."""

    def __init__(self, poller: Poller, record: Record) -> None:
        self.poller = poller
        self.record = record
        self.identity = Identity.of(poller.device, record)
        self.trigger_shape = record.trigger.codec.shape._replace(null_values=())
        """Values of the trigger can be compared only while this stays the same."""
        self.signals = [record.trigger, *([record.ack] if record.ack else [])]
        self.scans: tuple[Scan, Scan] | None = None

    async def read_signals(self, line: Line) -> dict[str, Any]:
        changes, _ = await self._read(0, self.signals, line)
        for name, reason in changes.errors.items():
            raise DeviceError(f"{name} has no value: {reason}")
        return changes.values

    async def read_tags(self, line: Line) -> tuple[Changes, Reading]:
        return await self._read(1, self.record.tags, line)

    async def _read(self, which: int, tags: Sequence[Tag], line: Line) -> tuple[Changes, Reading]:
        """A value that is null by its own rules is part of the record. One that was not read spoils it."""
        device = self.poller.device
        self.scans = self.scans or (scan_of(device, self.signals), scan_of(device, self.record.tags))
        reading = await self.scans[which].read(line, patience=1)
        changes = Changes(DeviceState(device), full=True)
        self.scans[which].apply(reading, changes)
        doubted = [tag.name for tag in tags if tag.address.guard in reading.faults]
        if doubted or not reading.is_whole:
            name = next(iter(doubted or changes.errors))
            raise reading.errors[0][1] if reading.errors else DeviceError(f"{name}: {changes.errors[name]}")
        return changes, reading


class Recorder:
    """Takes one record whenever a scan shows that it is due. Its progress outlasts reloads."""

    def __init__(self, unit: UnitAccess, key: str, plan: _Plan) -> None:
        self.last = LastRecord(unit.memory, key)
        self.plan = plan
        self._unit = unit
        self._claim = unit.claim(Kind.SCAN)
        self._seen: Value | None = None
        """Without an ack: the last value of the trigger that has been dealt with."""
        self._announced = False
        """Whether a scan has seen the trigger that the next try is for."""
        self._is_removed = False
        self._looked_at = -math.inf

    def assign(self, plan: _Plan | None) -> None:
        if plan is None:
            self._is_removed = True
            self._claim.close()
            return
        if plan.trigger_shape != self.plan.trigger_shape:
            self._seen = None
        if plan is not self.plan and plan.record.ack is None and self._seen is not None:
            self._claim.hurry(self._unit.clock())  # the scan that the reload cut short may have had a part
        self.plan = plan
        if not (plan.record.ack and plan.poller.read_only):
            plan.poller.on_scan.setdefault(plan.record.trigger.name, []).append(self._follow_scan)

    async def run(self) -> None:
        unit = self._unit
        with self._claim as claim:
            while await claim.wait():
                plan, device = self.plan, self.plan.poller.device
                try:
                    if not (plan.record.ack and plan.poller.read_only):
                        with plan.poller.own_line(claim) as line:
                            await self._take(plan, line)
                except Exception as error:
                    unit.report(device, f"record {plan.record.name}", error)
                self._looked_at = unit.clock()
                again = unit.end_try(claim, device)
                claim.hurry(again if plan is self.plan else unit.clock())

    def _follow_scan(self, began: float) -> None:
        record, values = self.plan.record, self.plan.poller.state.values
        if (trigger := values.get(record.trigger.name)) is None:
            return
        # A scan that overlaps our own reads may have the older value, which must not undo their progress.
        is_fresh = began >= self._looked_at and not self._claim.under_way
        if is_fresh:
            self.last.forget_unless(trigger)
            if self._seen is None or not trigger:
                self._seen = trigger
        if (values.get(record.ack.name) if record.ack else self._seen) not in (None, trigger):
            self._announced |= is_fresh
            self._claim.hurry(self._unit.clock())

    async def _take(self, plan: _Plan, line: Line) -> None:
        """Raises DeviceError, and is then called again."""
        record, device = plan.record, plan.poller.device
        announced, self._announced = self._announced, False
        with line.turn.unbroken():
            signals = await plan.read_signals(line)
            trigger = signals[record.trigger.name]
            self.last.forget_unless(trigger)
            if record.ack is None and not trigger:
                self._seen = trigger
                if announced:
                    raise DeviceError(
                        "the trigger had fallen before the record could be read; an `ack` prevents that"
                    )
            if trigger == (signals[record.ack.name] if record.ack else self._seen):
                return
            if trigger:
                changes, reading = await plan.read_tags(line)
                if await plan.read_signals(line) != signals:
                    raise DeviceError("the trigger moved while the record was read, so it is read again")
        line.turn.release()  # for as long as the disk takes
        if self._is_removed:
            return
        is_new = trigger and not self.last.is_same(device, record, trigger, changes.values, reading)
        if is_new:
            body = {"trigger": trigger, "values": {tag.name: changes.values[tag.name] for tag in record.tags}}
            body |= {"errors": changes.errors} if changes.errors else {}
            now = self.plan  # a reload may have renamed the record or its device meanwhile
            note = self.last.of(device, record, trigger, reading)
            await now.poller.store(Event(now.record.name, [body], note))
        if record.ack or (trigger and not is_new):
            try:  # whatever we remember or have forgotten must outlast a kill before we or the PLC move on
                await self.last.secure()
            except NotKept as error:
                raise DeviceError(f"it waits, since the journal cannot be written: {error}") from None
        if plan.trigger_shape == self.plan.trigger_shape:
            self._seen = trigger
        if record.ack:
            await self._unit.write(device, line, [record.ack.encode(trigger)[0]])


def hand_over_records(
    unit: UnitAccess, running: Sequence[Recorder], pollers: Sequence[Poller]
) -> list[Recorder]:
    """A recorder for each record of these devices, with the progress of the record that it was before."""
    kept = {each.plan.record: each.plan for each in running}
    plans = [
        plan if (plan := kept.get(record)) and plan.poller is poller else _Plan(poller, record)
        for poller in pollers
        for record in poller.device.records
    ]
    spare = {each.last.key: each for each in running}
    identities = {key: each.plan.identity for key, each in spare.items()}
    keys = match_up([plan.identity for plan in plans], identities, stored_identities(unit.memory))
    for poller in pollers:
        poller.on_scan.clear()
    recorders = []
    for plan, key in zip(plans, keys, strict=True):
        recorders.append(spare.pop(key) if key in spare else Recorder(unit, key, plan))
        recorders[-1].assign(plan)
    for recorder in spare.values():
        recorder.assign(None)
    return recorders
