"""The value that tells a PLC that it can still be commanded."""

from edge.links.line import Line
from edge.polling.poller import Poller
from edge.polling.scheduler import Kind
from edge.polling.unit_access import UnitAccess
from edge.protocols.device import Watchdog
from edge.protocols.values import Value


class Beat:
    """Writes one watchdog. Its time and its count go on while reloads replace the device that names it."""

    def __init__(self, unit: UnitAccess, key: str) -> None:
        self.key = key
        self._unit = unit
        self._claim = unit.claim(Kind.WATCHDOG)
        self._poller: Poller | None = None
        self._last: Value | None = None

    def assign(self, poller: Poller | None) -> None:
        if poller is self._poller:
            return
        now, is_new, self._poller = self._unit.clock(), self._poller is None, poller
        if poller and (watchdog := poller.device.watchdog):
            self._claim.hurry(now if is_new else poller.next_on_grid(now, watchdog.every))
        else:
            self._claim.close()

    async def run(self) -> None:
        unit = self._unit
        with self._claim as claim:
            while await claim.wait() and (poller := self._poller) and (watchdog := poller.device.watchdog):
                try:
                    with poller.own_line(claim) as line:
                        await self._write(poller, watchdog, line)
                except Exception as error:
                    unit.report(poller.device, "writing the watchdog", error)
                unit.end_try(claim, poller.device)
                held_back = line.read_only and not (line.confirmed or line.unsure)
                claim.hurry(unit.clock() if held_back else poller.next_on_grid(unit.clock(), watchdog.every))

    async def _write(self, poller: Poller, watchdog: Watchdog, line: Line) -> None:
        """It goes on from what the PLC holds, so that a restart of ours shows as a change too."""
        device, state = poller.device, poller.state
        if not self._unit.presence.online or (self._last is None and state.awaits_first_scan):
            return
        if self._last is None:
            self._last = state.values.get(watchdog.tag.name)
        if not poller.reporter.outputs.can_command(device.name, watchdog.output):
            return  # which is what the PLC is to learn
        await poller.begin(self._claim)
        value = watchdog.after(self._last)
        try:
            await self._unit.write(device, line, [watchdog.tag.encode(value)[0]])
        finally:
            if line.confirmed or line.unsure:
                self._last = value
