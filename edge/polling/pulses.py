"""Momentary bits. The clear is owed from before a bit is set, and until the device has confirmed it."""

import logging
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

from edge.commands.orders import Assignment, Order, WriteOrder
from edge.commands.outcomes import describe
from edge.links.line import Line
from edge.polling.execute import execute, read_back, unverified
from edge.polling.scan import Between
from edge.protocols.device import Device
from edge.protocols.tag import Tag
from edge.protocols.values import Shape, codec_for
from edge.unit_memory import NotKept, UnitMemory
from topics.commands import Outcome, Rejection

log = logging.getLogger(__name__)

_KEY = "pulse "
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 5.0
_RESULT_WITHIN = 5.0  # of a clear's first failure; after that the result is `unknown`, and we go on trying


@dataclass(slots=True, eq=False)
class Result:
    """That of a command, held back until its pulses have ended."""

    finish: Callable[[Outcome], None]
    verify: bool
    outcome: Outcome | None = None
    trouble: Outcome | None = None
    open: int = 1
    """The command itself, and each of its pulses."""

    def one_ended(self, trouble: Outcome | None) -> None:
        self.trouble = self.trouble or trouble
        self.open -= 1
        if (outcome := self.outcome) and not self.open:
            worse = self.trouble if outcome.status != "unknown" else None
            self.finish(replace(worse, values=outcome.values) if worse else outcome)


@dataclass(slots=True, eq=False)
class Clear:
    device: Device
    memory: UnitMemory
    address: str
    due: float
    result: Result | None = None
    failures: int = 0
    overdue_at: float = math.inf
    assignment: Assignment = field(init=False)

    def __post_init__(self) -> None:
        """From the address alone, since the tag may be gone by now. Raises ValueError."""
        place = self.device.driver.parse_address(self.address)
        tag = Tag(self.address, place, codec_for(Shape("bool", place.area.width, place.bit)), writable=True)
        self.assignment = Assignment(tag, *tag.encode(False))


class Pulses:
    """The clears that are owed on one link. Whoever has the link runs each when it is due."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self.owed: dict[tuple[UnitMemory, str], Clear] = {}
        self._clock = clock

    def adopt(self, device: Device, memory: UnitMemory) -> None:
        """Take on what an earlier process or configuration still owes this device's unit."""
        for key in [key for key in memory.facts if key.startswith(_KEY)] if not device.unchangeable else ():
            old = self.owed.get((memory, key))
            try:
                clear = Clear(device, memory, memory.get(key), -math.inf)
            except ValueError as error:
                log.error(
                    "%s: %s may be left set by a pulse, and cannot be cleared: %s",
                    device.name,
                    memory.get(key),
                    error,
                )
                continue
            if old:
                old.device, old.assignment = device, clear.assignment
            else:
                log.warning(
                    "%s: %s may be left set by a pulse, so it is cleared now", device.name, clear.address
                )
                self.owed[memory, key] = clear

    async def incur(self, order: Order, device: Device, memory: UnitMemory) -> None:
        """Before an order is carried out: put its debts on the disk. Raises Rejection."""
        starting = {_key(device, each.tag): each.tag for each in _assignments(order) if each.starts_a_pulse}
        for key, tag in starting.items():
            if memory.get(key):
                raise Rejection("busy", f"the last pulse of {tag.name} has not been cleared yet")
        try:
            for key, tag in starting.items():
                await memory.keep(
                    key, key.removeprefix(_KEY), owed=f"clear {tag.address.text}, the bit of a pulse"
                )
        except NotKept as error:
            for key in starting:
                memory.set(key, None)
            raise Rejection(
                "unavailable",
                "the pulse was not started, because the disk cannot record that the bit must be "
                f"cleared: {error}",
            ) from None
        if starting and not memory.durable:
            log.warning(
                "%s: there is no data_dir to note this pulse in, so a crash or a kill would leave "
                "the bit set",
                device.name,
            )

    async def carry_out(
        self, order: Order, device: Device, line: Line, result: Result, between: Between | None = None
    ) -> Outcome:
        """After `incur`, and before `conclude`. A pulse counts from the frame that sets its bit."""
        frames = 0

        def sent(batch: Sequence[Assignment]) -> None:
            nonlocal frames
            before, frames = frames, line.confirmed + line.unsure
            for each in batch if frames > before else ():  # a batch that was held back or refused set no bit
                if each.starts_a_pulse:
                    key, due = _key(device, each.tag), self._clock() + (each.tag.pulse or 0)
                    self.owed[line.memory, key] = Clear(
                        device, line.memory, key.removeprefix(_KEY), due, result
                    )
                    result.open += 1

        return await execute(order, device, line, between, sent)

    def conclude(
        self, order: Order, device: Device, memory: UnitMemory, result: Result, outcome: Outcome
    ) -> None:
        for each in (each for each in _assignments(order) if each.tag.pulse):
            key = _key(device, each.tag)
            if (
                each.starts_a_pulse and (memory, key) not in self.owed
            ):  # it was never set, or is cleared already
                memory.set(key, None)
            elif not each.starts_a_pulse and each.tag.name in (outcome.values or ()):  # `false` has ended it
                self._paid(memory, key, outcome if outcome.code == "unverified" else None)
        result.outcome = outcome
        result.one_ended(None)

    async def run(self, clear: Clear, line: Line) -> Exception | None:
        """One try. Return what went wrong, if it is to be tried again."""
        try:
            await clear.device.driver.write(line, [clear.assignment.write])
        except Exception as error:
            clear.due = self._clock() + min(_FIRST_PAUSE * 2 ** min(clear.failures, 10), _LONGEST_PAUSE)
            clear.failures += 1
            clear.overdue_at = min(clear.overdue_at, self._clock() + _RESULT_WITHIN)
            if self._clock() > clear.overdue_at:
                self.give_up_waiting([clear], error)
            return error
        doubt = (
            await read_back([clear.assignment], clear.device, line)
            if clear.result and clear.result.verify
            else None
        )
        self._paid(clear.memory, _KEY + clear.address, unverified(doubt, None) if doubt else None)
        return None

    def give_up_waiting(self, clears: Iterable[Clear], error: Exception | None = None) -> None:
        """Answer their commands now. The clears are still owed."""
        code, cause = describe(error) if error else ("interrupted", "the connector is stopping")
        for clear in clears:
            if result := clear.result:
                clear.result = None
                message = (
                    f"{clear.address} may still be set, because its clear has not been confirmed: {cause}"
                )
                result.one_ended(Outcome("unknown", code, f"{message}. The clear will be tried again"))

    def _paid(self, memory: UnitMemory, key: str, trouble: Outcome | None) -> None:
        memory.set(key, None)
        if (clear := self.owed.pop((memory, key), None)) and clear.result:
            clear.result.one_ended(trouble)


def _assignments(order: Order) -> Sequence[Assignment]:
    return order.assignments if isinstance(order, WriteOrder) else ()


def _key(device: Device, tag: Tag) -> str:
    """In the one spelling that a bit has, whatever tags and notations lead to it."""
    address = tag.address
    try:
        return _KEY + device.driver.format_address(address.area, address.cell, address.bit)
    except ValueError:
        return _KEY + address.text
