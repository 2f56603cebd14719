"""Polling one device: its rates, heartbeat, run mode and events, and whether it is there at all."""

import math
from collections.abc import Collection
from dataclasses import dataclass

from edge.links.channel import Channel
from edge.links.errors import DeviceError
from edge.links.line import Line
from edge.polling.changes import Changes
from edge.polling.plan import plan_device
from edge.polling.presence import PresenceTracker, Verdict
from edge.polling.records import Recorder
from edge.polling.reporter import Reporter
from edge.polling.scan import Between, Reading, Scan, is_silence, reason_for
from edge.polling.watchdog import Beat
from edge.protocols.driver import Event, Status
from edge.state import Presence
from edge.storage.errors import StorageError
from edge.units import now_ms

_LONGEST_PAUSE = 5.0
_LINE_SHARE = 16  # a silent device gets at most one part in this many of a link that others are using
_STATUS_PAUSE = 60.0
_MOST_COLLECTS = 64


@dataclass(slots=True, eq=False)
class Rate:
    poller: "Poller"
    period: float
    scan: Scan
    due: float
    full: bool = True
    """Its next scan is to publish every value."""
    tried: float = -math.inf


class Poller:
    """Owns one device's schedule and its presence, and makes what its scans read into messages.

    A value is published only if it was read since the device was last lost, and by a poller that no reload
    has replaced. Scans use a line that cannot change the device. Making a poller does no I/O and touches
    nothing that is running, so a reload does that on another thread.
    """

    def __init__(self, reporter: Reporter, channel: Channel, origin: float, read_only: bool) -> None:
        self.state = reporter.state
        self.reporter = reporter
        self._device = device = self.state.device
        read_only = read_only or device.unchangeable is not None
        self._origin = origin
        self._clock = channel.clock
        self._line = Line(channel, device.timing, self.state.memory, on_reply=self.state.requests.observe)
        self._own_line = Line(
            channel,
            device.timing,
            self.state.memory,
            read_only=read_only,
            on_reply=self.state.requests.observe,
        )
        self._collects = bool(device.driver.event_sources()) and not read_only
        frames = plan_device(device)
        if self._collects or not frames:
            frames = dict(sorted(({device.scan: []} | frames).items()))
        self.rates = [
            Rate(self, period, Scan(device, each), self._clock()) for period, each in frames.items()
        ]
        self._recorders = [
            Recorder(device, record, self.state.memory)
            for record in device.records
            if not (record.ack and read_only)
        ]
        self.beat = (
            Beat(device, device.watchdog, self._clock()) if device.watchdog and not read_only else None
        )
        self._channel = channel
        self._begun: int | None = None
        """The opening of the link on which the driver last began: a new one may follow a power cut."""
        self._tracker = PresenceTracker()
        self._status_due = -math.inf
        self._heartbeat_due = self._clock() + device.heartbeat
        self._owed = set(self.rates)
        """Rates that have yet to be read for the next snapshot."""

    def refresh(self, tags: Collection[str]) -> None:
        if self.state.online:
            device = self._device
            periods = {device.rate_of(device.tags[name]) for name in tags if name in device.tags}
            for rate in self.rates:
                if rate.period in periods:
                    rate.due, rate.full = min(rate.due, self._clock()), True

    def retire(self) -> None:
        """A reload has replaced the device, so a scan that is under way must publish nothing."""
        self._tracker.retire()
        self.rates, self._owed = [], set()  # they point back here, and the collector skips what a reload made

    def check_status_soon(self) -> None:
        self._status_due = -math.inf
        for rate in self.rates[:1]:
            rate.due = min(rate.due, self._clock())

    async def begin(self) -> None:
        """Let the driver prepare the device, unless it has done so on this opening of the link."""
        if self._begun != self._channel.openings or not self._channel.is_open:
            openings = self._channel.openings + (not self._channel.is_open)
            await self._device.driver.begin(self._own_line)
            self._begun = max(openings, self._channel.openings)

    async def write_watchdog(self, line: Line) -> None:
        """Unless nobody could command the device now, which is what the PLC is to learn."""
        assert self.beat is not None
        watchdog, present = self.beat.watchdog, self.state.online
        try:
            if present and self.reporter.outputs.can_command(self._device.name, watchdog.output):
                await self.begin()
                await self.beat.write(line, self.state.values.get(watchdog.tag.name))
        except Exception as error:
            self.reporter.error("writing the watchdog", error)
        self.beat.due = self._next(self._clock(), watchdog.every)

    async def scan(self, rate: Rate, between: Between, shared: bool) -> None:
        """`shared` says that other devices on the link are online, and would suffer from our timeouts."""
        began, due = self._clock(), rate.due
        first, rate.tried, rate.due = rate.tried == -math.inf, began, self._next(began, rate.period)
        self._keep_heartbeat(began)
        full, rate.full = rate.full, False
        self._tracker.begin(rate.period)
        reading = await self._read(rate, between)
        ts = now_ms()
        if reading.answered:
            await self._read_status(reading)
        verdict = self._tracker.end(rate.period, reading.answered)
        if verdict is Verdict.STALE:
            return
        for what, error in reading.errors:
            self.reporter.error(what, error)
        if verdict is Verdict.MISS:
            self._miss(reading, ts, self._clock() - began if shared else 0)
            return
        if first and not rate.full:  # connecting and preparing must not make the second scan late
            rate.due = max(rate.due, self._next(self._clock(), rate.period))
        self._publish(rate, reading, ts, full)
        self.state.scans.observe(self._clock() - began)
        self.state.overruns += not first and self._clock() > self._next(due, rate.period)
        for other in self.rates if verdict is Verdict.BACK else ():
            if other is not rate:
                other.due = self._clock()
        if self._device.heartbeat < rate.period:
            rate.due = min(rate.due, self._heartbeat_due)
        for recorder in self._recorders:
            if self._device.rate_of(recorder.record.trigger) == rate.period:
                await self._record(recorder)

    async def _record(self, recorder: Recorder) -> None:
        try:
            if self.rates and recorder.is_due(self.state.values):
                await recorder.take(self._own_line, self._store)
        except Exception as error:
            self.reporter.error(f"record {recorder.record.name}", error)

    def _next(self, after: float, period: float) -> float:
        """The next point of a grid that all devices share: no drift, and scans due together wake together."""
        return self._origin + (math.floor((after - self._origin) / period + 1e-6) + 1) * period

    def _keep_heartbeat(self, now: float) -> None:
        if now >= self._heartbeat_due - 1e-4:
            self._heartbeat_due = self._next(now, self._device.heartbeat)
            self._owe_everything()

    def _owe_everything(self) -> None:
        self._owed = set(self.rates)
        for rate in self.rates:
            rate.full = True

    async def _read(self, rate: Rate, between: Between) -> Reading:
        prelude = Reading()
        try:
            await self.begin()
            await self._device.driver.settle(self._own_line)
        except Exception as error:
            prelude.note("preparing the device", error)
            if is_silence(error):
                return prelude
        reading = await rate.scan.read(self._line, between, patience=1 if self._tracker.misses else 2)
        if self._collects and rate.period == self._device.scan and (reading.answered or not reading.errors):
            await self._collect(reading, between)
        if not (reading.answered or reading.errors):  # nothing to read, so the status shows who is there
            self._status_due = -math.inf
            await self._read_status(reading)
        reading.errors[:0] = prelude.errors
        return reading

    async def _collect(self, reading: Reading, between: Between) -> None:
        try:
            for _ in range(_MOST_COLLECTS):
                more = await self._device.driver.collect(self._own_line, self._store)
                reading.answered = True
                if not more:
                    return
                if others := between():
                    await others
        except Exception as error:
            reading.note("collecting events", error)

    async def _store(self, event: Event) -> None:
        try:
            await self.reporter.outputs.event(self.state, event)
        except StorageError as error:
            raise DeviceError(f"left in the device, since the journal cannot take them: {error}") from None

    async def _read_status(self, reading: Reading) -> None:
        now, interval = self._clock(), self._device.status_scan
        if reading.status or reading.gave_up or now < self._status_due - 1e-4:
            return
        if not interval and reading.answered:
            return
        try:
            reading.status = await self._device.driver.status(self._line)
            reading.answered = True
            self._status_due = self._next(now, interval or 1)
        except Exception as error:
            reading.note("reading the run mode", error)
            reading.status = Status()
            # A device that cannot tell is asked seldom; one that told a moment ago gets another chance.
            self._status_due = now + (interval if self.state.mode else max(interval, _STATUS_PAUSE))

    def _publish(self, rate: Rate, reading: Reading, ts: int, full: bool) -> None:
        changes = Changes(self.state, full or self._device.publish_always)
        rate.scan.apply(reading, changes)
        self.state.read_at[rate.period] = ts
        self.reporter.publish(changes, ts)
        self.reporter.online(reading.status)
        if reading.outdated:
            rate.due, rate.full = self._clock(), rate.full or full
        elif full and rate in self._owed:
            self._owed.remove(rate)
            if not self._owed:
                self.reporter.outputs.snapshot(self.state, ts)

    def _miss(self, reading: Reading, ts: int, cost: float) -> None:
        self._begun, self._status_due = None, -math.inf
        changes = Changes(self.state, full=False)
        for rate in self.rates:
            rate.scan.lose(reason_for(reading.errors[-1][1]), changes)
        self.reporter.publish(changes, ts)
        self._owe_everything()
        if self._tracker.presence is Presence.DOUBTED:
            self.state.presence = Presence.DOUBTED
            return
        self.reporter.offline()
        doubling = 2.0 ** min(self._tracker.misses - 1, 16)
        pause = max(
            min(self.rates[0].period * doubling / 2, _LONGEST_PAUSE),
            # The wait for silence after a timeout is paid by whoever sends next, so it is added here.
            cost and (cost + self._device.timing.quiet) * min(2 * doubling, _LINE_SHARE),
        )
        # The rates take turns, since it may be only the frames of one that go unanswered.
        for turn, rate in enumerate(sorted(self.rates, key=lambda rate: rate.tried)):
            rate.due = self._clock() + pause + turn * 1e-3
