"""Actions on numbered buffers and rings."""

from collections.abc import Sequence
from typing import Any

from pydantic import Field

from edge.links.errors import Refused
from edge.links.line import Line
from edge.protocols.driver import Action, Arguments, Operation
from edge.protocols.memory import tidy
from edge.protocols.sharp_jw import buffer_frames, ring_mark
from edge.protocols.sharp_jw.actions import changing, file_byte
from edge.protocols.sharp_jw.address import MemoryMap, buffer_number
from edge.protocols.sharp_jw.buffer_frames import (
    RING_ALIGNMENT,
    RING_READ_HEAD,
    RING_SIZES,
    Descriptor,
    Function,
    Kind,
    RingDescriptor,
)
from edge.protocols.sharp_jw.frames import Request
from edge.protocols.sharp_jw.options import Ring
from edge.protocols.sharp_jw.records import Layout
from edge.protocols.sharp_jw.rings import check_usable
from edge.protocols.sharp_jw.station import Station


class OneBuffer(Arguments):
    buffer: str
    """BUF00 to BUF1F."""

    def number(self) -> int:
        return buffer_number(tidy(self.buffer).upper().removeprefix("BUF"))


class MoveBuffer(OneBuffer):
    address: str
    """The buffer's new first byte, such as F2:000000."""
    size: int = Field(ge=1, le=0x10000)
    """Its new size in bytes."""


class OneRing(Arguments):
    ring: str
    """The name of one of the device's `rings`."""


class WriteRing(OneRing):
    records: list[str | dict[str, Any]] = Field(min_length=1)
    """Each an object with all the ring's fields or, if it has none, its bytes as hexadecimal text."""


class ResetRing(OneRing):
    write_pointer: int = Field(0, ge=0, le=0xFFFF)
    """Bytes from the ring's start."""
    read_pointer: int = Field(0, ge=0, le=0xFFFF)
    """Bytes from the ring's start."""
    address: str | None = None
    """With `size`, moves an indirect ring. It must lie on a 1 KiB boundary."""
    size: int | None = None
    """A power of two from 256 to 65536."""


class BufferActions:
    def __init__(self, station: Station, memory: MemoryMap, rings: Sequence[Ring]) -> None:
        self._station = station
        self._memory = memory
        self._rings = {ring.name: ring for ring in rings}

    def offered(self) -> list[Action]:
        actions = [
            Action(
                "describe_buffer", "Say where a buffer lies", self._describe_buffer, OneBuffer, changes=False
            ),
            Action("move_buffer", "Give an indirect buffer another place", self._move_buffer, MoveBuffer),
        ]
        if self._rings:
            actions += [
                Action(
                    "describe_ring", "Read a ring's pointers", self._describe_ring, OneRing, changes=False
                ),
                Action(
                    "reset_ring", "Set a ring's pointers, dropping its records", self._reset_ring, ResetRing
                ),
            ]
        if any(ring.direction == "write" for ring in self._rings.values()):
            actions.append(Action("write_ring", "Put records in a ring", self._write_ring, WriteRing))
        return actions

    def _describe_buffer(self, arguments: OneBuffer) -> Operation:
        return self._describing(buffer_frames.read_buffer_info(arguments.number()))

    def _describe_ring(self, arguments: OneRing) -> Operation:
        return self._describing(buffer_frames.read_ring_info(self._ring(arguments).number))

    def _describing(self, request: Request[Descriptor]) -> Operation:
        async def run(line: Line) -> dict[str, Any]:
            found = await self._station.ask(line, request)
            values: dict[str, Any] = {"kind": found.kind.name.lower()}
            if found.kind is not Kind.UNDEFINED:
                values |= {"address": f"F{found.file}:{found.start:06o}", "size": found.size}
                if isinstance(found, RingDescriptor):
                    values["direction"] = found.direction
                    values |= {"write_pointer": found.write_pointer, "read_pointer": found.read_pointer}
            return values

        return run

    def _move_buffer(self, arguments: MoveBuffer) -> Operation:
        file, start = self._place(arguments.address, arguments.size)
        request = buffer_frames.write_buffer_info(arguments.number(), file, start, arguments.size)
        return changing(self._station, request)

    def _write_ring(self, arguments: WriteRing) -> Operation:
        ring = self._ring(arguments)
        if ring.direction != "write":
            raise ValueError(f"ring {ring.name} is read from the PLC, and cannot be written")
        most = self._memory.room(RING_READ_HEAD) // ring.record_length
        if len(arguments.records) > most:
            raise ValueError(f"one command takes at most {most} records of this ring")
        layout, data = Layout(ring), b""
        for position, record in enumerate(arguments.records, 1):
            try:
                data += layout.encode(record)
            except ValueError as error:
                raise ValueError(f"record {position}: {error}") from None
        # One frame that takes effect at once. An acknowledgement's own loss would leave the same doubt.
        request = buffer_frames.write_ring(ring.number, Function.UNACKNOWLEDGED, data)

        async def run(line: Line) -> dict[str, Any]:
            check_usable(ring, await self._station.ask(line, buffer_frames.read_ring_info(ring.number)))
            free = await self._station.change(line, request)
            return {"records": len(arguments.records), "free_bytes": free}

        return run

    def _reset_ring(self, arguments: ResetRing) -> Operation:
        ring, place = self._ring(arguments), self._ring_place(arguments)
        pointers = arguments.write_pointer, arguments.read_pointer

        async def send(line: Line) -> None:
            found = await self._station.ask(line, buffer_frames.read_ring_info(ring.number))
            kind = Kind(found.kind & 0x7F)  # bit 7 marks wrong settings, which this may mend
            if kind is Kind.UNDEFINED:
                raise Refused("the ring is not defined in the module's parameters")
            if place and kind is Kind.DIRECT:  # the module would confirm it, and ignore the place
                raise Refused(
                    "a direct ring cannot be moved, since the module's parameters alone set its place"
                )
            file, start, size = place or (found.file, found.start, found.size)
            if max(pointers) >= size:
                raise Refused(f"a pointer lies outside the ring's {size} bytes")
            wanted = RingDescriptor(kind, file, start, size, *pointers, ring.direction)
            await ring_mark.forget(line.memory, ring)
            await self._station.ask(line, buffer_frames.write_ring_info(ring.number, wanted), changes=True)

        return lambda line: self._station.with_permit(line, lambda: send(line))

    def _ring_place(self, arguments: ResetRing) -> tuple[int, int, int] | None:
        if arguments.address is None and arguments.size is None:
            return None
        if arguments.address is None or arguments.size is None:
            raise ValueError("address and size go together: give both or neither")
        if arguments.size not in RING_SIZES:
            raise ValueError(f"a ring's size is one of {', '.join(map(str, RING_SIZES))}")
        file, start = self._place(arguments.address, arguments.size)
        if start % RING_ALIGNMENT:
            raise ValueError(
                "a ring begins on a 1 KiB boundary: a file address that is a multiple of octal 2000"
            )
        return file, start, arguments.size

    def _place(self, text: str, size: int) -> tuple[int, int]:
        file, address = file_byte(self._memory, text)
        self._memory.check_span(address, size, writing=True)
        return file, address.cell

    def _ring(self, arguments: OneRing) -> Ring:
        if arguments.ring not in self._rings:
            raise ValueError(f"there is no ring {arguments.ring!r}; the rings are {', '.join(self._rings)}")
        return self._rings[arguments.ring]
