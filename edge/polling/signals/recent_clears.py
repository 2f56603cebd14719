"""A device that shows writes late would have a bit set again by the next read-and-write of its word."""

from collections.abc import Sequence

from edge.polling.execute import SHOWS_WITHIN
from edge.protocols.device import Device
from edge.protocols.memory import Write


class RecentClears:
    def __init__(self) -> None:
        self._clears: list[tuple[Write, float]] = []

    def note(self, batch: Sequence[Write], clears: Sequence[Write], now: float) -> None:
        self._clears = [
            (clear, until)
            for clear, until in self._clears
            if now < until and not any(_may_set(write, clear) for write in batch)
        ] + [(write, now + SHOWS_WITHIN) for write in clears]

    def kept_by(self, batch: Sequence[Write], device: Device, now: float) -> Sequence[Write]:
        """The batch, made to write those bits as cleared whatever it reads."""
        kept = list(batch)
        for index, write in enumerate(batch):
            for clear, until in self._clears:
                if now < until and device.driver.rewrites(write) and (wide := _over_cells_of(write, clear)):
                    kept[index] = wide.along_with(kept[index])
        return kept


def _over_cells_of(write: Write, clear: Write) -> Write | None:
    """The clear as a write of all of the other's cells, if its own cell is among them."""
    if clear.area.name != write.area.name or clear.cell not in write.cells:
        return None
    before, size = bytes((clear.cell - write.cell) * write.area.width), len(write.data)
    mask = before + (clear.mask or b"\xff" * len(clear.data))
    return Write(write.area, write.cell, bytes(size), mask.ljust(size, b"\0"))


def _may_set(write: Write, clear: Write) -> bool:
    """Whether it puts a 1 in the cleared bit."""
    wide, ones = _over_cells_of(write, clear), write.over(bytes(len(write.data)))
    return wide is not None and wide.over(ones) != ones
