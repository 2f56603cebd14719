"""The value that tells a PLC that it can still be commanded."""

import math

from edge.links.line import Line
from edge.protocols.device import Device, Watchdog
from edge.protocols.values import Value

_FLOAT_WRAPS_AT = 32_767


class Beat:
    def __init__(self, device: Device, watchdog: Watchdog, now: float) -> None:
        self.watchdog = watchdog
        self.due = now
        self._device = device
        self._last: Value | None = None

    async def write(self, line: Line, as_read: Value | None) -> None:
        """It goes on from what the PLC holds, so that a restart of ours shows as a change too."""
        tag = self.watchdog.tag
        value = self._after(as_read if self._last is None else self._last)
        while tag.codec.type != "bool" and value in tag.codec.shape.null_values:
            value = self._after(value)
        try:
            await self._device.driver.write(line, [tag.encode(value)[0]])
        finally:
            if line.confirmed or line.unsure:
                self._last = value

    def _after(self, value: Value | None) -> bool | int:
        tag = self.watchdog.tag
        if tag.codec.type == "bool":
            return not value
        most = tag.codec.raw_range[1] if tag.codec.whole else _FLOAT_WRAPS_AT
        low, high = max(0, math.ceil(tag.min or 0)), int(min(most, most if tag.max is None else tag.max))
        return int(value) + 1 if isinstance(value, int | float) and low <= value < high else low
