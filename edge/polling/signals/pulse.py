"""Momentary bits. The clear is owed from before a bit is set, and until the device has confirmed it."""

import asyncio
import logging
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from edge.commands.orders import Assignment
from edge.commands.outcomes import describe
from edge.polling.execute import read_back, unverified
from edge.polling.presence import LONGEST_PAUSE
from edge.polling.scheduler import Kind
from edge.polling.unit_access import UnitAccess
from edge.protocols.device import Device
from edge.protocols.tag import Tag
from edge.protocols.values import Shape, codec_for
from edge.protocols.written import key_of
from edge.state import Presence
from edge.unit_memory import NotKept
from topics.commands import Outcome

log = logging.getLogger(__name__)

NOTE = "pulse "
_LAST_TRIES = 4
_RESULT_WITHIN = 5.0  # of a clear's first failure; after that the result is `unknown`, and we go on trying


@dataclass(frozen=True, slots=True)
class Press:
    """What ties a pulse to the command that asks for it."""

    tag: Tag
    verify: bool
    noted: asyncio.Future[NotKept | None]
    sent: asyncio.Future[float]
    """Gets the time at which the frame that may have set the bit ended."""
    ended: Callable[[Outcome | None], None]
    """Called once, with what went wrong if anything did."""


class Pulse:
    def __init__(self, unit: UnitAccess, device: Device, address: str, press: Press | None = None) -> None:
        """Without a `press`, it is one that an earlier process may have left set."""
        self.device = device
        self.address = address
        self.has_had_its_tries = False
        """Since `end_by`: its link may close, though the clear is still owed."""
        self.on_forgotten: Callable[[], object] | None = None
        self._clearing = _clearing(device, address)
        self._unit = unit
        self._press = press
        self._claim = unit.claim(Kind.CLEAR)
        self._due: float | None = None if press else unit.clock()
        self._ends_by = math.inf
        self._failures = 0
        self._error: Exception | None = None
        self._overdue: asyncio.TimerHandle | None = None

    async def run(self) -> None:
        """Note it, let the command set it, wait, clear it until that is confirmed, and forget it."""
        with self._claim as claim:
            try:
                if press := self._press:
                    press.noted.set_result(await self._note(press.tag))
                    await asyncio.wait([press.sent])
                    if press.sent.cancelled():
                        return
                    self._due = press.sent.result() + (press.tag.pulse or 0)
                claim.hurry(min(self._due or 0, self._ends_by))
                while await claim.wait():
                    if await self._clear():
                        self.forget(await self._verify())
            finally:
                self._give_up_waiting(stopping=True)

    def go_through(self, devices: Sequence[Device]) -> None:
        """After a reload, the clear uses its device's new settings, or those of another that has the bit."""
        for device in sorted(devices, key=lambda device: device.name != self.device.name):
            with suppress(ValueError):
                self._clearing, self.device = _clearing(device, self.address), device
                return

    def end_by(self, latest: float) -> None:
        self._ends_by = latest
        if self._due is not None:
            self._claim.start_afresh(min(latest, self._claim.due))

    def put_off(self, error: Exception) -> None:
        """The clear has failed, or its unit is silent. Its command's result does not wait long for that."""
        self._error = error
        if self._press and self._due is not None and not self._overdue:
            at = max(self._due, self._unit.clock()) + _RESULT_WITHIN
            self._overdue = asyncio.get_running_loop().call_at(at, self._give_up_waiting)

    def forget(self, trouble: Outcome | None = None) -> None:
        """The bit is clear, or was never set."""
        if on_forgotten := self.on_forgotten:
            self.on_forgotten = None
            on_forgotten()
            self._unit.memory.set(NOTE + self.address, None)
            self._claim.close()
            self._tell_command(trouble)

    async def _note(self, tag: Tag) -> NotKept | None:
        memory = self._unit.memory
        if not memory.durable:
            log.warning(
                "%s: there is no data_dir to note this pulse in, so a crash or a kill would leave "
                "the bit set",
                self.device.name,
            )
        try:
            await memory.keep(NOTE + self.address, self.address, owed=_owed(tag.address.text))
        except NotKept as error:
            return error
        return None

    async def _clear(self) -> bool:
        """The one write that is made under `read_only` too: a bit that we set must not stay set."""
        unit, device, claim = self._unit, self.device, self._claim
        line, writes = unit.line(device, claim, read_only=False), [self._clearing.write]
        line.is_clearing, is_ending = True, self._ends_by < math.inf
        try:
            await unit.write(device, line, writes, clears=writes)
        except Exception as error:
            unit.report(device, f"clearing {self.address} after a pulse", error)
            self.put_off(error)
            claim.hurry(min(unit.end_try(claim, device, failed=True), unit.clock() + LONGEST_PAUSE))
            self._failures += 1
            is_hopeless = self._failures >= _LAST_TRIES or unit.presence.state is Presence.OFFLINE
            self.has_had_its_tries = is_ending and is_hopeless
            return False
        finally:
            if line.confirmed or line.unsure:
                unit.changed(writes)
        return True

    async def _verify(self) -> Outcome | None:
        unit, device, claim, doubt = self._unit, self.device, self._claim, None
        if self._press and self._press.verify:
            self._due = None
            self._stop_timer()
            claim.work.kind = Kind.SCAN  # it is no longer urgent
            doubt = await read_back([self._clearing], device, unit.line(device, claim))
        unit.end_try(claim, None)
        return unverified(doubt, None) if doubt else None

    def _give_up_waiting(self, *, stopping: bool = False) -> None:
        """The clear is still owed."""
        error = None if stopping else self._error
        code, cause = describe(error) if error else ("interrupted", "the connector is stopping")
        message = f"{self.address} may still be set, because its clear has not been confirmed: {cause}"
        self._tell_command(Outcome("unknown", code, f"{message}. The clear will be tried again"))

    def _tell_command(self, trouble: Outcome | None) -> None:
        self._stop_timer()
        if press := self._press:
            self._press = None
            press.ended(trouble)

    def _stop_timer(self) -> None:
        if self._overdue:
            self._overdue.cancel()


def left_set(unit: UnitAccess, devices: Sequence[Device], running: Collection[str]) -> Iterator[Pulse]:
    """What an earlier process or configuration still owes."""
    memory = unit.memory
    notes = [key for key in memory.facts if key.startswith(NOTE) and memory.get(key) not in running]
    for key in notes if devices else ():
        noted = memory.get(key)
        try:
            bits = _bits_meant(noted, devices)
        except ValueError as error:
            name = devices[0].name
            log.error("%s: %s may be left set by a pulse, and cannot be cleared: %s", name, noted, error)
            continue
        memory.set(key, None)
        for address, device in bits.items():
            memory.set(NOTE + address, address, owed=_owed(address))
            if address not in running:
                log.warning("%s: %s may be left set by a pulse, so it is cleared now", device.name, noted)
                yield Pulse(unit, device, address)


def _bits_meant(noted: str, devices: Sequence[Device]) -> dict[str, Device]:
    """By absolute address. Release 0.1 noted names whose place depends on a device's `g_base`."""
    pulsed: dict[str, Device] = {}
    others: dict[str, Device] = {}
    problem = "the devices of this unit disagree on which bit that is"
    for device in devices:
        try:
            address = device.driver.absolute_address(device.driver.parse_address(noted))
            _clearing(device, address)
        except ValueError as error:
            problem = str(error)
            continue
        is_pulsed = any(tag.pulse and key_of(device.driver, tag) == address for tag in device.tags.values())
        (pulsed if is_pulsed else others).setdefault(address, device)
    if not pulsed and len(others) != 1:
        raise ValueError(problem)
    return pulsed or others


def _owed(address: str) -> str:
    return f"clear {address}, the bit of a pulse"


def _clearing(device: Device, address: str) -> Assignment:
    """From the address alone, since the tag may be gone by now."""
    place = device.driver.parse_address(address)
    tag = Tag(address, place, codec_for(Shape("bool", place.area.width, place.bit)), writable=True)
    return Assignment(tag, *tag.encode(False))
