"""One command on its unit, with the pulses that it begins or ends."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace

from edge.commands.orders import ActionOrder, Assignment, Order, WriteOrder
from edge.links.line import Line
from edge.polling.execute import execute, writes_of
from edge.polling.signals.pulse import NOTE, Press, Pulse
from edge.polling.unit import Unit
from edge.protocols.device import Device
from edge.protocols.written import key_of
from topics.commands import Outcome, Rejection


class RunningCommand:
    """`finish` is called once: when the command's frames have ended, and so have its pulses."""

    def __init__(
        self, order: Order, device: Device, unit: Unit, line: Line, finish: Callable[[Outcome], None]
    ) -> None:
        self._order = order
        self._device = device
        self._unit = unit
        self._line = line
        self._finish = finish
        self._unsent: dict[str, tuple[Pulse, Press]] = {}
        self._outcome = Outcome("unknown", "interrupted", "the connector stopped during this command")
        self._trouble: Outcome | None = None
        self._open = 1
        """The command itself, and each of its pulses."""

    async def run(self, prepare: Callable[[], Awaitable[Outcome | None]] | None = None) -> Outcome:
        """Return when its own frames have ended. An outcome from `prepare` ends it before they begin."""
        order, line = self._order, self._line
        try:
            await self._note_pulses()
            trouble = prepare and await prepare()
            self._outcome = trouble or await execute(order, self._device, line, self._write)
            if isinstance(order, ActionOrder) and (line.confirmed or line.unsure):
                self._unit.changed(None)
        except Rejection as rejection:
            self._outcome = rejection.outcome
        finally:
            for pulse, press in self._unsent.values():
                press.sent.cancel()
                pulse.forget()
            self._one_ended(None)
        return self._outcome

    async def _note_pulses(self) -> None:
        """Before any frame, so that a rejected command has sent nothing."""
        order, unit, loop = self._order, self._unit, asyncio.get_running_loop()
        if not isinstance(order, WriteOrder):
            return
        tags = {self._address(each): each.tag for each in order.assignments if each.starts_a_pulse}
        for address, tag in tags.items():
            if address in unit.pulses or unit.memory.get(NOTE + address):
                raise Rejection("busy", f"the last pulse of {tag.name} has not been cleared yet")
        for address, tag in tags.items():
            press = Press(tag, order.verify, loop.create_future(), loop.create_future(), self._one_ended)
            self._unsent[address] = (pulse := Pulse(unit, self._device, address, press), press)
            self._open += 1
            unit.add_pulse(pulse)
        if tags:
            with self._line.waiting_for_the_disk():
                done, _ = await asyncio.wait([press.noted for _, press in self._unsent.values()])
            if error := next(filter(None, (each.result() for each in done)), None):
                raise Rejection(
                    "unavailable",
                    "the pulse was not started, because the disk cannot record that the bit must be "
                    f"cleared: {error}",
                )

    async def _write(self, batch: Sequence[Assignment]) -> None:
        unit, line, writes = self._unit, self._line, writes_of(batch, self._device)
        releases = [each for each in batch if each.tag.pulse and not each.starts_a_pulse]
        before = line.confirmed + line.unsure
        try:
            await unit.write(
                self._device,
                line,
                writes,
                clears=[each.write for each in releases if self._address(each) in unit.pulses],
            )
        finally:
            if line.confirmed + line.unsure > before:  # a write that was held back or refused set no bit
                unit.changed(writes)
                for each in batch:
                    if each.starts_a_pulse:
                        self._unsent.pop(self._address(each))[1].sent.set_result(unit.clock())
        for address in map(self._address, releases):
            if pulse := unit.pulses.get(address):
                pulse.forget()
            unit.memory.set(NOTE + address, None)

    def _address(self, assignment: Assignment) -> str:
        return key_of(self._device.driver, assignment.tag)

    def _one_ended(self, trouble: Outcome | None) -> None:
        self._trouble = self._trouble or trouble
        self._open -= 1
        if not self._open:
            outcome = self._outcome
            worse = self._trouble if outcome.status != "unknown" else None
            self._finish(replace(worse, values=outcome.values) if worse else outcome)
