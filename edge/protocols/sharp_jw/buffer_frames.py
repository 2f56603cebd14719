"""The frames of rings, and of the descriptors that say where a ring or numbered buffer lies."""

import struct
from dataclasses import dataclass
from enum import IntEnum

from edge.links.errors import BadReply, Refused
from edge.protocols.sharp_jw.frames import MAX_DATA, TAG, Command, Request, order

RING_SIZES = tuple(256 << doubling for doubling in range(9))
RING_ALIGNMENT = 1024
RING_READ_HEAD = 7
"""Bytes of a ring read's reply text before its data."""

FROM_PLC = 0x80
TO_PLC = 0x81
# The module's parameters spell FROM_PLC as 01, and a descriptor may hand that on.
_DIRECTIONS = {0x01: "read", FROM_PLC: "read", TO_PLC: "write"}


class Kind(IntEnum):
    """Where a buffer's place is set: in the module's parameters, or indirectly, in the PLC's memory."""

    UNDEFINED = 0x00
    DIRECT = 0x01
    INDIRECT = 0x02
    DIRECT_INVALID = 0x81
    INDIRECT_INVALID = 0x82


class Function(IntEnum):
    UNACKNOWLEDGED = 0x01
    ACKNOWLEDGED = 0x81
    ACKNOWLEDGE = 0x82
    ACKNOWLEDGE_AND_NEXT = 0x83


@dataclass(frozen=True, slots=True)
class Descriptor:
    kind: Kind
    file: int
    start: int
    size: int


@dataclass(frozen=True, slots=True)
class RingDescriptor(Descriptor):
    write_pointer: int
    read_pointer: int
    direction: str | None
    """`read` or `write`, as the host sees it."""

    @property
    def waiting(self) -> int:
        return (self.write_pointer - self.read_pointer) % self.size


@dataclass(frozen=True, slots=True)
class Chunk:
    """Bytes from a ring, and where in it they began."""

    pointer: int
    data: bytes


def read_buffer_info(number: int) -> Request[Descriptor]:
    def decode(rest: bytes) -> Descriptor:
        kind, file, start, size = struct.unpack("<B3xBHH", rest)
        return Descriptor(_kind(kind), file, start, size or 0x10000)

    return Request(Command.READ_BUFFER_INFO, bytes([number]), bytes([number, TAG]), 9, decode)


def write_buffer_info(number: int, file: int, start: int, size: int) -> Request[bytes]:
    text = struct.pack("<BBBBHH", number, TAG, Kind.INDIRECT, file, start, size & 0xFFFF)
    return order(Command.WRITE_BUFFER_INFO, text, 1)


def read_ring_info(number: int) -> Request[RingDescriptor]:
    def decode(rest: bytes) -> RingDescriptor:
        kind, file, start, written, read, direction, size = struct.unpack("<B3xBHHHBH", rest)
        return RingDescriptor(
            _kind(kind), file, start, size or 0x10000, written, read, _DIRECTIONS.get(direction)
        )

    return Request(Command.READ_RING_INFO, bytes([number]), bytes([number, TAG]), 14, decode)


def write_ring_info(number: int, ring: RingDescriptor) -> Request[bytes]:
    direction = TO_PLC if ring.direction == "write" else FROM_PLC
    text = struct.pack("<BBBBH", number, TAG, ring.kind, ring.file, ring.start)
    text += struct.pack("<HHBH", ring.write_pointer, ring.read_pointer, direction, ring.size & 0xFFFF)
    return order(Command.WRITE_RING_INFO, text, 1)


def read_ring(number: int, function: Function, wanted: int) -> Request[Chunk]:
    def rest_length(rest: bytes) -> int | None:
        if len(rest) < 5:
            return None
        count, more = struct.unpack_from("<2xHB", rest)
        if count > (wanted or MAX_DATA):
            raise BadReply(f"the ring gave {count} bytes, which is more than was asked")
        if more > 1:
            raise BadReply(f"the reply holds {more:02X}h, which is not a valid flag for further data")
        return int(5 + count)

    def decode(rest: bytes) -> Chunk:
        return Chunk(int.from_bytes(rest[:2], "little"), rest[5:])

    text = struct.pack("<BBBH", number, function, TAG, wanted)
    return Request(Command.READ_RING, text, bytes([number, TAG]), rest_length, decode)


def write_ring(number: int, function: Function, data: bytes) -> Request[int]:
    """Gives the bytes that are still free."""

    def decode(rest: bytes) -> int:
        taken, free = struct.unpack("<2xHH", rest)
        if taken != len(data):
            raise Refused(f"the ring took {taken} bytes of {len(data)}", uncertain=True)
        return int(free)

    text = struct.pack("<BBBH", number, function, TAG, len(data)) + data
    return Request(Command.WRITE_RING, text, bytes([number, TAG]), 6, decode)


def _kind(code: int) -> Kind:
    try:
        return Kind(code)
    except ValueError:
        raise BadReply(f"the reply holds {code:02X}h, which is not a valid kind of buffer") from None
