"""A simulated device, without I/O. `edge.protocols.simulator_server` puts it on a link."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence

from edge.links.port import FrameLength
from edge.protocols.memory import Area, Block, Write


class Simulator(ABC):
    def __init__(self) -> None:
        self.running = True
        """Whether the device's program runs, and so whether simulated values move."""
        self._memory: defaultdict[str, bytearray] = defaultdict(bytearray)

    @abstractmethod
    def request_length(self, prefix: bytes) -> int | None:
        """A FrameLength for requests. BadReply makes the device drop what it has received."""

    def accepts(self, request: bytes) -> bool:
        """Whether this is the device that a request on a shared link is for."""
        return True

    def overhear(self, request: bytes) -> None:
        """Called on every device of a link for a request that none accepts, such as a broadcast."""

    @abstractmethod
    def answer(self, request: bytes) -> Sequence[bytes]:
        """The frames that the device sends back; none if it stays silent."""

    def answer_stray(self, request: bytes) -> Sequence[bytes]:
        """What comes back when no device on the link accepts a request."""
        return ()

    def messages(self, blocks: Sequence[Block]) -> Sequence[tuple[bytes, FrameLength | None]]:
        """For a listening link: frames that send these cells, each with its answer's length, if any."""
        return ()

    def commission(self) -> None:
        """Called once by `simulate` and `demo`: do what somebody in the plant would have done already."""

    def tick(self) -> None:
        """Called a few times a second by `simulate` and `demo`, for what the device does by itself."""

    def peek(self, area: Area, cell: int, count: int = 1) -> bytes:
        """Cells as a driver's `read` would give them, bypassing the wire."""
        start, size = cell * area.width, count * area.width
        return bytes(self._memory[area.name][start : start + size]).ljust(size, b"\0")

    def poke(self, area: Area, cell: int, data: bytes) -> None:
        """Set cells as the device's own program would. Sparse or aliased areas override this and `peek`."""
        memory, start = self._memory[area.name], cell * area.width
        memory.extend(bytes(max(0, start + len(data) - len(memory))))
        memory[start : start + len(data)] = data

    def apply(self, write: Write) -> None:
        self.poke(write.area, write.cell, write.over(self.peek(write.area, write.cell, len(write.cells))))
