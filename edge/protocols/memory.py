"""Device memory as the rest of the connector sees it: areas of numbered cells.

A cell is whatever one address holds: a byte, a word or 32 bits. Between a driver and the rest, cells are
always little-endian bytes, whatever the wire makes of them.
"""

import unicodedata
from array import array
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True, slots=True, eq=False)
class Area:
    """Cells that one kind of frame reads. Areas compare by identity, so a driver makes each once."""

    name: str
    width: int
    """Bytes in a cell."""
    size: int
    """One more than the highest cell."""
    max_read: int
    """Consecutive cells in one frame."""
    max_write: int = 0
    """Consecutive cells in one frame; 0 if no tag here can be writable."""
    frame_cost: int = 0
    """Bytes on the wire for a read of no cells, request and reply together."""
    cell_cost: float = 1
    """Bytes on the wire for each cell of a consecutive read."""
    max_scatter: int = 0
    """Cells that one frame can gather from anywhere in the area; 0 if there is no such frame."""
    scatter_cost: float = 0
    """Bytes on the wire for each gathered cell."""
    bridge_gaps: bool = True
    """Whether a frame may also read cells that no tag names."""


@dataclass(frozen=True, slots=True)
class Address:
    text: str
    """As the vendor writes it."""
    area: Area
    cell: int
    bit: int | None = None
    default_type: str | None = None
    """For a tag without `type`; None if it must have one. A bit is always `bool`."""
    guard: str | None = None
    """The key of `Status.faults` that says when this cell's content is not to be believed."""
    end: int | None = None
    """The first cell of what is other memory to the user, where one area holds several kinds."""
    why_untyped: str = "the device does not tell it"


@dataclass(frozen=True, slots=True)
class Block:
    """What one frame reads: a `range` of cells, or a tuple of scattered ones in rising order."""

    area: Area
    cells: range | tuple[int, ...]

    def __str__(self) -> str:
        if isinstance(self.cells, range):
            return f"{self.area.name} {self.cells[0]}..{self.cells[-1]}"
        return f"{self.area.name} {','.join(map(str, self.cells))}"


@dataclass(frozen=True, slots=True)
class Write:
    """New content for consecutive cells. With a `mask`, only the bits set in it are to change."""

    area: Area
    cell: int
    data: bytes
    mask: bytes | None = None

    @property
    def cells(self) -> range:
        return range(self.cell, self.cell + len(self.data) // self.area.width)

    def same_cells(self, other: "Write") -> bool:
        """Areas are compared by name, since the other may be that of another device on the same unit."""
        return (self.area.name, self.cells) == (other.area.name, other.cells)

    def along_with(self, other: "Write") -> "Write":
        """One write for two masked ones of the same cells. Where both name a bit, the other wins."""
        assert self.mask and other.mask
        mask = bytes(ours | theirs for ours, theirs in zip(self.mask, other.mask, strict=True))
        return Write(self.area, self.cell, other.over(self.data), mask)

    def over(self, old: bytes) -> bytes:
        """What the cells hold after this write, if they held `old` before."""
        if self.mask is None:
            return self.data
        return bytes(o & ~m | n & m for o, n, m in zip(old, self.data, self.mask, strict=True))


def joined(writes: Sequence[Write]) -> Write:
    """Writes that follow each other in memory, as one."""
    if len(writes) == 1:
        return writes[0]
    return Write(writes[0].area, writes[0].cell, b"".join(write.data for write in writes))


def tidy(address: str) -> str:
    """An address without its spaces and full-width forms. Case is left, since some notations use it."""
    return "".join(unicodedata.normalize("NFKC", address).split())


def swap_bytes(words: bytes) -> bytes:
    swapped = array("H", words)
    swapped.byteswap()
    return swapped.tobytes()
