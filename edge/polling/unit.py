"""One physical unit on a link. It outlasts reloads, which replace only its devices."""

import math
from collections.abc import Callable, Coroutine, Sequence
from typing import Any

from edge.links.errors import CalledOff
from edge.links.line import Line
from edge.polling.poller import Poller
from edge.polling.presence import SHORTEST_PAUSE, PresenceTracker
from edge.polling.scheduler import Kind, Work
from edge.polling.signals.pulse import Pulse, left_set
from edge.polling.signals.recent_clears import RecentClears
from edge.polling.signals.records import Recorder, hand_over_records
from edge.polling.signals.watchdog import Beat
from edge.polling.turns import Claim, Turns
from edge.protocols.device import Device
from edge.protocols.memory import Write
from edge.protocols.written import key_of
from edge.state import Presence
from edge.unit_memory import UnitMemory

Start = Callable[[Coroutine[Any, Any, None]], object]

_FIRST_PAUSE = 0.5  # at most; a unit with faster scans is asked again sooner


class Unit:
    """Owns its presence and back-off, the clears that it is owed, its watchdogs' beats and its records."""

    def __init__(self, memory: UnitMemory, turns: Turns, start: Start) -> None:
        self.memory = memory
        self.presence = PresenceTracker()
        self.clock = turns.clock
        self.pollers: Sequence[Poller] = ()
        self.pulses: dict[str, Pulse] = {}
        """By the absolute address of their bit."""
        self._turns = turns
        self._start = start
        self._beats: list[Beat] = []
        self._recorders: list[Recorder] = []
        self._recent_clears = RecentClears()
        self._silence: Exception | None = None
        self._ends_by = math.inf

    def assign(self, pollers: Sequence[Poller]) -> None:
        """Serve these devices from now on."""
        old, self.pollers = self.pollers, pollers
        if old == pollers:
            return
        devices = [poller.device for poller in pollers]
        for device in devices:
            device.driver.share_unit([each.driver for each in devices])
        self._assign_pulses([device for device in devices if not device.unchangeable])
        self._assign_watchdogs()
        self._assign_records()
        for poller in old:
            if poller not in pollers:
                poller.retire()
        for poller in pollers:
            if poller not in old:
                self._take_on(poller, old)
        fastest = min((poller.rates[0].period for poller in pollers), default=_FIRST_PAUSE)
        self.presence.first_pause = min(max(fastest, SHORTEST_PAUSE), _FIRST_PAUSE)

    def claim(self, kind: Kind, period: float = 0) -> Claim:
        return Claim(self._turns, Work(kind, self.presence, period))

    def line(self, device: Device, claim: Claim, *, read_only: bool = True) -> Line:
        poller = self._poller_of(device)
        on_reply = poller.state.requests.observe if poller else None
        channel = self._turns.channel
        return Line(channel, device.timing, self.memory, read_only=read_only, on_reply=on_reply, turn=claim)

    async def write(
        self, device: Device, line: Line, batch: Sequence[Write], clears: Sequence[Write] = ()
    ) -> None:
        """One write with the frames that it needs, in one turn. `clears` are its parts that end pulses."""
        confirmed, unsure = line.confirmed, line.unsure
        try:
            with line.turn.unbroken():
                await line.turn.take()
                await device.driver.write(line, self._recent_clears.kept_by(batch, device, self.clock()))
        finally:
            if line.confirmed > confirmed or line.unsure > unsure:  # an unsure clear is repeated anyway
                self._recent_clears.note(batch, clears if line.confirmed > confirmed else (), self.clock())

    def changed(self, writes: Sequence[Write] | None) -> None:
        """A command or a clear may have changed these cells or, with None, who knows which."""
        for poller in self.pollers:
            poller.follow_change(writes)

    def report(self, device: Device, what: str, error: Exception) -> None:
        if (poller := self._poller_of(device)) and not isinstance(error, CalledOff):
            poller.reporter.error(what, error)

    def end_try(self, claim: Claim, reported_by: Device | None, *, failed: bool = False) -> float:
        """Return when to try again, if it went wrong. `reported_by` has logged the try's errors already."""
        self.presence.is_owed_a_clear = bool(self.pulses)
        again = claim.end(failed=failed)
        # A write that ends in silence may leave something for the driver to settle, which a scan does.
        if claim.error and not (claim.heard and claim.work.period):
            self._follow_silence(claim.error, reported_by)
        return again

    def add_pulse(self, pulse: Pulse) -> None:
        self.pulses[pulse.address] = pulse
        pulse.on_forgotten = lambda: self.pulses.pop(pulse.address)
        pulse.end_by(self._ends_by)
        self._start(pulse.run())

    def end_pulses_by(self, latest: float) -> None:
        """They are cut short, and each clear gets one more try at least, whatever the back-off."""
        self.presence.end_back_off_by(latest)
        self._ends_by = latest
        for pulse in self.pulses.values():
            pulse.end_by(latest)
        self._turns.review()

    @property
    def may_be_left(self) -> bool:
        """After `end_pulses_by`: whether all has been tried. A clear that still fails stays owed."""
        given_up = [pulse.has_had_its_tries for pulse in self.pulses.values()]
        return all(given_up) or (any(given_up) and self.presence.state is Presence.OFFLINE)

    def _poller_of(self, device: Device) -> Poller | None:
        return next((poller for poller in self.pollers if poller.device is device), None)

    def _follow_silence(self, error: Exception, reported_by: Device | None) -> None:
        self._silence = error.with_traceback(None)  # whose frames would keep a replaced plan alive
        for pulse in self.pulses.values() if self.presence.misses else ():
            pulse.put_off(error)
        self.presence.end_back_off_by(self._ends_by)
        if self.presence.state is not Presence.OFFLINE:
            for poller in self.pollers:
                poller.scan_soon()
            return
        if self.presence.misses < len(self.pollers):  # it may still answer a device that has had no try
            self.presence.end_back_off_by(self.clock() + self.presence.first_pause)
        for claim in self._turns.claims.values():
            if claim.work.unit is self.presence and claim.work.kind is not Kind.CLEAR:
                claim.call_off(f"the device has gone offline ({error})")
        for poller in self.pollers:
            poller.go_offline(error, reported=poller.device is reported_by)

    def _take_on(self, poller: Poller, old: Sequence[Poller]) -> None:
        device, presence = poller.device, self.presence
        for work in poller.start(self):
            self._start(work)
        if presence.state is Presence.OFFLINE and self._silence:
            poller.go_offline(self._silence, reported=False)
        elif before := next((each for each in old if each.device.name == device.name), None):
            poller.reporter.carry_on_from(before.state)
        if all(_way_to_ask(each.device) != _way_to_ask(device) for each in old):
            presence.end_back_off_by(self.clock())  # the reload may have mended it

    def _assign_pulses(self, devices: Sequence[Device]) -> None:
        for pulse in self.pulses.values():
            pulse.go_through(devices)
        for pulse in left_set(self, devices, self.pulses.keys()):
            self.add_pulse(pulse)

    def _assign_watchdogs(self) -> None:
        spare, self._beats = self._beats, []
        for poller in self.pollers:
            if (watchdog := poller.device.watchdog) and not poller.read_only:
                key = key_of(poller.device.driver, watchdog.tag)
                if beat := next((each for each in spare if each.key == key), None):
                    spare.remove(beat)
                else:
                    self._start((beat := Beat(self, key)).run())
                beat.assign(poller)
                self._beats.append(beat)
        for beat in spare:
            beat.assign(None)

    def _assign_records(self) -> None:
        before = self._recorders
        self._recorders = hand_over_records(self, before, self.pollers)
        for recorder in self._recorders:
            if recorder not in before:
                self._start(recorder.run())


def _way_to_ask(device: Device) -> object:
    return device.link, device.timing, device.driver.options
