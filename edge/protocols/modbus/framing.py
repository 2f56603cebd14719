"""The two envelopes of a PDU: the header of Modbus TCP, and the unit and CRC of RTU."""

import struct
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar

from edge.links.errors import BadReply, NotForMe
from edge.protocols.modbus import frames

TCP_HEADER = struct.Struct(">HHHB")
"""The transaction id, the protocol id, the count of the bytes that follow it, and the unit."""

_MAX_PDU = 253
_RTU_CONFIRMATIONS = {
    frames.WRITE_COIL: 8,
    frames.WRITE_REGISTER: 8,
    frames.WRITE_COILS: 8,
    frames.WRITE_REGISTERS: 8,
    frames.MASK_WRITE: 10,
}


class Framing(ABC):
    """How one unit's frames are addressed, delimited and matched with their requests."""

    overhead: ClassVar[int]
    """Bytes, or the time of as many, that it adds to each PDU."""
    numbered = False
    """Whether a reply shows which request it answers."""

    def __init__(self, unit: int) -> None:
        self.unit = unit

    @abstractmethod
    def wrap(self, pdu: bytes) -> bytes: ...

    @abstractmethod
    def reply_length(self, prefix: bytes) -> int | None:
        """A FrameLength."""

    @abstractmethod
    def unwrap(self, request: bytes, reply: bytes) -> bytes:
        """The PDU of a reply from this unit to this function. Raises NotForMe or BadReply."""

    def _check_sender(self, unit: int, function: int, asked: int) -> None:
        if unit != self.unit:
            raise NotForMe(f"a frame from unit {unit} instead of {self.unit}; check `unit`")
        if function & ~frames.EXCEPTION != asked:
            raise NotForMe(f"a frame with function {function & ~frames.EXCEPTION} instead of {asked}")


class TcpFraming(Framing):
    overhead = TCP_HEADER.size

    def __init__(self, unit: int, counter: Iterator[int] | None) -> None:
        """With no counter, every transaction id is 0 and that of the reply is ignored."""
        super().__init__(unit)
        self.numbered = counter is not None
        self._counter = counter

    def wrap(self, pdu: bytes) -> bytes:
        # A counted id is never 0, which is the likeliest id of a frame that answers no request.
        number = 0 if self._counter is None else next(self._counter) % 0xFFFF + 1
        return TCP_HEADER.pack(number, 0, len(pdu) + 1, self.unit) + pdu

    def reply_length(self, prefix: bytes) -> int | None:
        return tcp_length(prefix)

    def unwrap(self, request: bytes, reply: bytes) -> bytes:
        if reply[6:8] != request[6:8]:
            self._check_sender(reply[6], reply[7], request[7])
        if reply[:2] != request[:2] and self.numbered:
            raise NotForMe(
                f"a frame with transaction id {int.from_bytes(reply[:2])} instead of "
                f"{int.from_bytes(request[:2])}; if the device never returns the right id, "
                "set `check_transaction_id: false`"
            )
        return reply[TCP_HEADER.size :]


class RtuFraming(Framing):
    """A frame's length comes from its content, since adapters and networks do not preserve silences."""

    overhead = 7  # the unit, the CRC, and the silence of 3.5 characters

    def wrap(self, pdu: bytes) -> bytes:
        body = bytes((self.unit,)) + pdu
        return body + crc(body).to_bytes(2, "little")

    def reply_length(self, prefix: bytes) -> int | None:
        if len(prefix) < 3:
            return None
        function = prefix[1]
        if function & frames.EXCEPTION:
            return 5
        if function in frames.READS:
            return 5 + prefix[2]
        if function in _RTU_CONFIRMATIONS:
            return _RTU_CONFIRMATIONS[function]
        raise BadReply(f"the bytes {prefix[:3].hex(' ')} do not begin a Modbus RTU reply")

    def unwrap(self, request: bytes, reply: bytes) -> bytes:
        if crc(reply):
            if request.startswith(reply[: len(request)]):
                raise BadReply(
                    "the request itself came back; if the adapter echoes, add `echo=true` to the link"
                )
            raise BadReply("the CRC of the reply is wrong")
        self._check_sender(reply[0], reply[1], request[1])
        return reply[1:-2]


def tcp_length(prefix: bytes) -> int | None:
    """A FrameLength for requests and replies alike."""
    if len(prefix) < TCP_HEADER.size:
        return None
    _, protocol, following, _ = TCP_HEADER.unpack_from(prefix)
    if protocol or not 2 <= following <= 1 + _MAX_PDU:
        raise BadReply(f"the bytes {prefix[:7].hex(' ')} are not a Modbus TCP header; check `framing`")
    return int(6 + following)


def _crc_of_byte(value: int) -> int:
    for _ in range(8):
        value = value >> 1 ^ (0xA001 if value & 1 else 0)
    return value


_CRC_TABLE = [_crc_of_byte(byte) for byte in range(256)]


def crc(data: bytes) -> int:
    """It is 0 for a frame that ends in its own CRC."""
    value = 0xFFFF
    for byte in data:
        value = value >> 8 ^ _CRC_TABLE[(value ^ byte) & 0xFF]
    return value
