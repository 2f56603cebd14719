"""Requests and replies without their framing: a function code and its data, which Modbus calls a PDU."""

import struct
from functools import lru_cache
from typing import NamedTuple

from edge.links.errors import BadReply
from edge.protocols.memory import Write, swap_bytes

READ_COILS, READ_DISCRETE_INPUTS, READ_HOLDING_REGISTERS, READ_INPUT_REGISTERS = 1, 2, 3, 4
WRITE_COIL, WRITE_REGISTER, WRITE_COILS, WRITE_REGISTERS, MASK_WRITE = 5, 6, 15, 16, 22
READS_OF_BITS = (READ_COILS, READ_DISCRETE_INPUTS)
READS_OF_REGISTERS = (READ_HOLDING_REGISTERS, READ_INPUT_REGISTERS)
READS = READS_OF_BITS + READS_OF_REGISTERS
EXCEPTION = 0x80
"""Set in the function code of a refusal."""

MAX_CELLS = {
    READ_COILS: 2000,
    READ_DISCRETE_INPUTS: 2000,
    READ_HOLDING_REGISTERS: 125,
    READ_INPUT_REGISTERS: 125,
    WRITE_COILS: 1968,
    WRITE_REGISTERS: 123,
}
ADDRESSES = 0x10000
COIL_ON, COIL_OFF = 0xFF00, 0x0000

HEAD = struct.Struct(">BHH")
"""How every request begins: the function, an address, and a count, a value or a mask."""

_BITS_OF = [bytes(byte >> bit & 1 for bit in range(8)) for byte in range(256)]


class Request(NamedTuple):
    """A request, and all that is known of its reply beforehand."""

    pdu: bytes
    echo: bytes
    """How the reply must begin."""
    data_size: int = 0
    """The bytes that must follow."""

    def data_of(self, reply: bytes) -> bytes:
        data = reply[len(self.echo) :]
        if len(data) == self.data_size and reply.startswith(self.echo):
            return data
        if not self.data_size:
            raise BadReply(f"the device confirmed {reply.hex(' ')} instead of {self.echo.hex(' ')}")
        if len(data) != self.data_size:
            raise BadReply(f"the reply has {len(data)} bytes of data instead of {self.data_size}")
        raise BadReply(f"the reply has a byte count of {reply[1]} instead of {self.data_size}")


@lru_cache(1024)
def read(function: int, cells: range | tuple[int, ...]) -> Request:
    count = len(cells)
    size = (count + 7) // 8 if function in READS_OF_BITS else count * 2
    return Request(HEAD.pack(function, cells[0], count), bytes((function, size)), size)


def write_single(write: Write) -> Request:
    value = int.from_bytes(write.data, "little")
    if write.area.width == 1:
        pdu = HEAD.pack(WRITE_COIL, write.cell, COIL_ON if value else COIL_OFF)
    else:
        pdu = HEAD.pack(WRITE_REGISTER, write.cell, value)
    return Request(pdu, pdu)


def write_multiple(write: Write) -> Request:
    coils = write.area.width == 1
    data = pack_bits(write.data) if coils else swap_bytes(write.data)
    head = HEAD.pack(WRITE_COILS if coils else WRITE_REGISTERS, write.cell, len(write.cells))
    return Request(head + bytes((len(data),)) + data, head)


def mask_write(cell: int, data: bytes, mask: bytes) -> Request:
    """The device keeps the bits of the first mask, and takes the others from the second."""
    value, changed = int.from_bytes(data, "little"), int.from_bytes(mask, "little")
    pdu = HEAD.pack(MASK_WRITE, cell, changed ^ 0xFFFF) + (value & changed).to_bytes(2, "big")
    return Request(pdu, pdu)


def pack_bits(cells: bytes) -> bytes:
    """From a byte for each coil to the wire, where the first coil is the lowest bit of the first byte."""
    return sum(bool(cell) << at for at, cell in enumerate(cells)).to_bytes((len(cells) + 7) // 8, "little")


def unpack_bits(data: bytes, count: int) -> bytes:
    return b"".join([_BITS_OF[byte] for byte in data])[:count]
