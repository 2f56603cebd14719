"""Polling one device: its rates, heartbeat, run mode and events."""

import math
from collections.abc import Callable, Collection, Coroutine, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from edge.links.errors import CalledOff, DeviceError, is_silence
from edge.links.line import Line
from edge.polling.changes import Changes
from edge.polling.plan import plan_device
from edge.polling.reporter import Reporter
from edge.polling.scan import Reading, Scan, reason_for
from edge.polling.scheduler import Kind
from edge.polling.turns import Claim
from edge.polling.unit_access import UnitAccess
from edge.protocols.driver import Event, Status
from edge.protocols.memory import Write
from edge.state import Presence
from edge.storage.errors import StorageError
from edge.units import now_ms

_STATUS_PAUSE = 60.0
_MOST_COLLECTS = 64
_REREAD_AFTER = 0.25  # some devices take a cycle of their own to show what was written
_JUST_BEFORE = 1e-4


@dataclass(slots=True, eq=False)
class Rate:
    period: float
    scan: Scan
    due: float = -math.inf
    reread_at: float = math.inf
    """When to read the frames that a write has changed, if that is before the next scan."""
    reread: list[str] = field(default_factory=list)
    """The tags that have been published by that since the last scan."""
    full: bool = True
    """Its next scan is to publish every value."""
    first: bool = True
    """It has not been scanned since the start, or since the device was lost."""
    claim: Claim = field(init=False)
    line: Line = field(init=False)
    """It cannot change the device."""


class Poller:
    """The plan of one device, and what its scans make of it. A reload replaces it.

    A value is published only if it was read since the device was last lost, and by a poller that is not
    replaced. Making one touches nothing that is running, so a reload does that on another thread.
    """

    def __init__(self, reporter: Reporter, origin: float, read_only: bool) -> None:
        self.reporter = reporter
        self.state = reporter.state
        self.device = device = self.state.device
        self.read_only = read_only or device.unchangeable is not None
        self.on_scan: dict[str, list[Callable[[float], None]]] = {}
        """By the name of a tag: who is told when a scan has read it, and when that scan began."""
        self._origin = origin
        self._collects = bool(device.driver.event_sources()) and not self.read_only
        frames = plan_device(device)
        if self._collects or not frames:
            frames = dict(sorted(({device.scan: []} | frames).items()))
        self.rates = [Rate(period, Scan(device, each)) for period, each in frames.items()]
        self._begun: int | None = None
        """The opening of the link on which the driver last began: a new one may follow a power cut."""
        self._own_lines: list[Line] = []
        self._retired = False
        self._status_due = -math.inf
        self._owed = set(self.rates)
        """Rates that have yet to be read for the next snapshot."""

    def start(self, unit: UnitAccess) -> Iterator[Coroutine[Any, Any, None]]:
        """A task for each rate."""
        self._unit, self._clock = unit, unit.clock
        self._heartbeat_due = self._clock() + self.device.heartbeat
        for rate in self.rates:
            rate.due, rate.claim = self._clock(), unit.claim(Kind.SCAN, rate.period)
            rate.line = unit.line(self.device, rate.claim)
            yield self._run(rate)

    def retire(self) -> None:
        self._retired, self.on_scan = True, {}
        for line in self._own_lines:
            line.read_only = True
        for rate in self.rates:
            rate.claim.close()

    def next_on_grid(self, after: float, period: float) -> float:
        """All devices share the grid. Scans do not drift, and those that are due together wake together."""
        return self._origin + (math.floor((after - self._origin) / period + 1e-6) + 1) * period

    def refresh(self, tags: Collection[str]) -> None:
        device = self.device
        periods = {device.rate_of(device.tags[name]) for name in tags if name in device.tags}
        for rate in self.rates if self.state.online else ():
            if rate.period in periods:
                rate.full = True
                self._hurry(rate)

    def scan_soon(self) -> None:
        """To learn whether it is there, and in which mode. A rate that fails by itself would not tell."""
        self._status_due = -math.inf
        self._hurry(min(self.rates, key=lambda rate: rate.claim.failures))

    def follow_change(self, writes: Sequence[Write] | None) -> None:
        """What was read before a write is not published after it, and what was written is read soon."""
        soon = self._clock() + _REREAD_AFTER
        for rate in self.rates:
            rate.scan.outdate(writes)
            if writes and rate.due > soon and rate.scan.note_written(writes):
                rate.reread_at = min(rate.reread_at, soon)
                rate.claim.hurry(soon)

    def go_offline(self, error: Exception, *, reported: bool) -> None:
        if not reported and self.state.presence is not Presence.OFFLINE:
            self.reporter.error("asking the unit", error)
        self._lose(error)
        self.reporter.offline()

    @contextmanager
    def own_line(self, claim: Claim) -> Iterator[Line]:
        """For changes that the configuration asks for. They stop at the moment that a reload replaces it."""
        line = self._unit.line(self.device, claim, read_only=self.read_only or self._retired)
        self._own_lines.append(line)
        try:
            yield line
        finally:
            self._own_lines.remove(line)

    async def begin(self, claim: Claim) -> None:
        """Let the driver prepare the device, unless it has done so on this opening of the link."""
        channel = self.rates[0].line.channel
        if self._begun != channel.openings or not channel.is_open:
            openings = channel.openings + (not channel.is_open)
            with self.own_line(claim) as line, claim.unbroken():
                await self.device.driver.begin(line)
            self._begun = max(openings, channel.openings)

    async def store(self, event: Event) -> None:
        try:
            await self.reporter.outputs.event(self.state, event)
        except StorageError as error:
            raise DeviceError(f"left in the device, since the journal cannot take them: {error}") from None

    async def _run(self, rate: Rate) -> None:
        with rate.claim as claim:
            while True:
                claim.schedule(min(rate.due, rate.reread_at))
                if not await claim.wait():
                    return
                began, rate.reread_at = self._clock(), math.inf
                await (self._scan(rate, began) if began >= rate.due - _JUST_BEFORE else self._reread(rate))

    async def _scan(self, rate: Rate, began: float) -> None:
        due, rate.due = rate.due, self.next_on_grid(began, rate.period)
        if began >= self._heartbeat_due - _JUST_BEFORE:
            self._heartbeat_due = self.next_on_grid(began, self.device.heartbeat)
            self._owe_everything()
        full, rate.full = rate.full, False
        reading = await self._read(rate)
        ts = now_ms()
        if reading.answered:
            await self._read_status(rate, reading)
        if not self._is_to_publish(rate, reading):
            return
        while rate.reread:
            self.state.read_at.pop(rate.reread.pop(), None)
        self.state.read_at[rate.period] = ts
        self._publish(rate, reading, ts, full or self.device.publish_always)
        now = self._clock()
        self.state.scans.observe(now - began)
        if rate.first:  # connecting and preparing must not make the second scan late
            rate.first = False
            if not (rate.full or reading.errors or reading.outdated):
                rate.due = max(rate.due, self.next_on_grid(now, rate.period))
        else:
            self.state.overruns += now > self.next_on_grid(due, rate.period)
        if reading.outdated:
            rate.full |= full
        elif full and rate in self._owed:
            self._owed.remove(rate)
            if not self._owed:
                self.reporter.outputs.snapshot(self.state, ts)
        if self.device.heartbeat < rate.period:
            rate.due = min(rate.due, self._heartbeat_due)
        for name, listeners in self.on_scan.items():
            if self.device.rate_of(self.device.tags[name]) == rate.period and not reading.withholds(name):
                for tell in listeners:
                    tell(began)

    async def _reread(self, rate: Rate) -> None:
        reading = await rate.scan.read(rate.line, only_written=True)
        if self._is_to_publish(rate, reading):
            changed = self._publish(rate, reading, ts := now_ms(), full=False)
            rate.reread = list({*rate.reread, *changed})
            self.state.read_at |= dict.fromkeys(changed, ts)

    def _is_to_publish(self, rate: Rate, reading: Reading) -> bool:
        """Ends the try."""
        claim, unit = rate.claim, self._unit
        if isinstance(claim.objection, CalledOff):
            self._status_due = -math.inf
            unit.end_try(claim, None)
            return False
        for what, error in reading.errors:
            self.reporter.error(what, error)
        if reading.answered and not claim.heard:  # by the driver's judgement, which goes beyond the line's
            claim.answered(0)
        again = unit.end_try(claim, self.device)
        if again < rate.due and (reading.gave_up or not (claim.heard and reading.is_whole)):
            rate.due = again
        if claim.missed:
            self._lose(reading.errors[-1][1])
        return not claim.missed

    def _publish(self, rate: Rate, reading: Reading, ts: int, full: bool) -> Collection[str]:
        changes = Changes(self.state, full)
        rate.scan.apply(reading, changes)
        self.reporter.publish(changes, ts)
        self.reporter.online(reading.status)
        if reading.outdated:
            self._hurry(rate)
        return changes.values

    def _lose(self, error: Exception) -> None:
        self._begun, self._status_due = None, -math.inf
        changes = Changes(self.state, full=False)
        for rate in self.rates:
            rate.claim.call_off("the device was lost")
            rate.scan.lose(reason_for(error), changes)
            rate.first = True
            self._hurry(rate)
        self.reporter.publish(changes, now_ms())
        self._owe_everything()

    def _hurry(self, rate: Rate) -> None:
        rate.due = min(rate.due, self._clock())
        rate.claim.hurry(rate.due)

    def _owe_everything(self) -> None:
        self._owed = set(self.rates)
        for rate in self.rates:
            rate.full = True

    async def _read(self, rate: Rate) -> Reading:
        prelude, unit = Reading(), self._unit
        try:
            await self.begin(rate.claim)
            if unit.memory.facts:
                with self.own_line(rate.claim) as line, rate.claim.unbroken():
                    await self.device.driver.settle(line)
        except Exception as error:
            prelude.note("preparing the device", error)
            if is_silence(error):
                prelude.gave_up = reason_for(error)
        patience = 1 if unit.presence.misses else 2
        reading = await rate.scan.read(rate.line, patience, gave_up=prelude.gave_up)
        reading.errors[:0] = prelude.errors
        if self._collects and rate.period == self.device.scan and (reading.answered or not reading.errors):
            await self._collect(rate, reading)
        if not (reading.answered or reading.errors):  # nothing to read, so the status shows who is there
            self._status_due = -math.inf
            await self._read_status(rate, reading)
        return reading

    async def _collect(self, rate: Rate, reading: Reading) -> None:
        try:
            for _ in range(_MOST_COLLECTS):
                with self.own_line(rate.claim) as line, rate.claim.unbroken():
                    more = await self.device.driver.collect(line, self.store)
                reading.answered = True
                if not more:
                    return
        except Exception as error:
            reading.note("collecting events", error)

    async def _read_status(self, rate: Rate, reading: Reading) -> None:
        now, interval = self._clock(), self.device.status_scan
        if reading.status or reading.gave_up or now < self._status_due - _JUST_BEFORE:
            return
        if not interval and reading.answered:
            return
        self._status_due = self.next_on_grid(now, interval or 1)  # a command may set it back meanwhile
        try:
            reading.status = await self.device.driver.status(rate.line)
            reading.answered = True
        except Exception as error:
            reading.note("reading the run mode", error)
            reading.status = Status()
            # One that told a moment ago, or has not been asked before, gets another chance soon.
            if self.state.mode or (rate.first and is_silence(error)):
                self._status_due = now + interval
                rate.due = min(rate.due, max(self._status_due, self._clock()))
            else:
                self._status_due = now + max(interval, _STATUS_PAUSE)
