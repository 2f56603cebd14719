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
        for clear, until in self._clears:
            if now < until and not any(write.touches(clear) for write in batch):
                batch = [
                    write.along_with(clear)
                    if write.same_cells(clear) and device.driver.rewrites(write)
                    else write
                    for write in batch
                ]
        return batch


def _may_set(write: Write, clear: Write) -> bool:
    """Whether it puts a 1 in the cleared bit. A clear is of one cell, and the write may be of several."""
    if not write.touches(clear):
        return False
    start = (clear.cell - write.cell) * write.area.width
    ones = write.over(bytes(len(write.data)))[start : start + len(clear.data)]
    return clear.over(ones) != ones
