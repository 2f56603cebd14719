"""Program and system memory, for backup and restore."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

from edge.links.errors import Refused
from edge.links.line import Line
from edge.protocols.driver import ProgramMemory
from edge.protocols.memory import Area, Block, Write
from edge.protocols.sharp_jw import frames
from edge.protocols.sharp_jw.address import MemoryMap, Segment
from edge.protocols.sharp_jw.frames import Command, RunState
from edge.protocols.sharp_jw.station import Station

PROGRAM_SEGMENTS = (8, 9)
SEGMENT_STEPS = 0x7E00


class SharpProgram(ProgramMemory):
    def __init__(self, station: Station, memory: MemoryMap) -> None:
        self._station = station
        system = memory.system
        self._system = memory.segment(system.name, system.size, system.reader, system.writer, system.place)
        commands = Command.READ_PROGRAM, Command.WRITE_PROGRAM
        self._segments = [
            memory.segment(f"program {number}", SEGMENT_STEPS, *commands, bytes([number]), width=2)
            for number in PROGRAM_SEGMENTS
        ]

    async def extents(self, line: Line, steps: int | None) -> Sequence[tuple[Area, int]]:
        most = SEGMENT_STEPS * len(self._segments)
        if steps is None or not 1 <= steps <= most:
            raise ValueError(
                f"the module does not report the size of the program memory: give --steps, from 1 to {most} "
                f"(7680 for 7.5k words, 15872 for 15.5k, {SEGMENT_STEPS} for 31.5k, {most} for 63k)"
            )
        counts = min(steps, SEGMENT_STEPS), steps - SEGMENT_STEPS
        program = [(area, count) for area, count in zip(self._segments, counts, strict=True) if count > 0]
        return [(self._system, self._system.size), *program]

    def volatile(self, area: Area) -> bool:
        return area is self._system

    async def read(self, line: Line, block: Block) -> bytes:
        area = block.area
        assert isinstance(area, Segment)
        request = frames.read(area.reader, area.place, block.cells[0], len(block.cells), area.width)
        return await self._station.ask(line, request)

    @asynccontextmanager
    async def unlocked(self, line: Line) -> AsyncIterator[None]:
        if await self._station.ask(line, frames.read_run_state()) is RunState.RUNNING:
            raise Refused("the PLC is running; stop it first")
        async with self._station.permitting_everything(line):
            yield

    async def write(self, line: Line, write: Write) -> None:
        area = write.area
        assert isinstance(area, Segment)
        request = frames.write(area.writer, area.place, write.cell, write.data, area.width)
        await self._station.ask(line, request, changes=True)
