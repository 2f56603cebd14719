"""Loader commands: a 16-byte header and its data, inside one of two framings."""

import struct
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

from edge.links.errors import BadReply, Refused
from edge.links.port import FrameLength

READ, WRITE, CONTROL = 0x00, 0x01, 0x04
REQUEST = 0xFF
"""The status byte of every request."""

MAX_DATA = 492
SPAN_SIZE = 6
MAX_WORDS = (MAX_DATA - SPAN_SIZE) // 2
_LONGEST_DATA = 1024  # a real module has been seen to pass the manual's limit

# Status, route, station, 11 and five zeros, command, mode, 00 01, data length.
# The manual's examples print six zeros; real modules and Fuji's other manuals have five.
_HEADER = struct.Struct("<BBH6sBB2sH")
_FILLERS = (b"\x11\0\0\0\0\0", b"\0\x01")
_TO_CPU0, _TO_STATION = 0x7A, 0x7B
CPU_STATIONS = range(0xFE, 0xF6, -1)
"""The SX-bus stations of CPU 0 to 7."""

_STATUSES = {
    0x10: "the CPU has a fault",
    0x11: "the CPU is running",
    0x12: "the CPU's key switch or state forbids this command",
    0x20: "the CPU does not know this command",
    0x22: "the command's header is wrong",
    0x23: "another device has locked communication with the CPU",
    0x28: "the CPU is busy with another command",
    0x2B: "the CPU is busy with a programming tool",
    0x2F: "the system is still initialising",
    0x40: "there is no such memory type",
    0x41: "there is no such data",
    0x44: "the address is outside the memory",
    0x45: "the words run past the end of the memory",
    0xA0: "there is no module at that SX-bus station",
    0xA2: "the module at that SX-bus station did not answer",
    0xA4: "the SX bus has a fault",
    0xA5: "the SX bus did not accept the command (NAK)",
}


class Control(IntEnum):
    """The modes of the control command."""

    START_ALL = 0
    INITIAL_START_ALL = 1
    STOP_ALL = 2
    RESET_ALL = 3
    START = 4
    INITIAL_START = 5
    STOP = 6
    RESET = 7

    @property
    def for_all(self) -> bool:
        return self < Control.START


@dataclass(frozen=True, slots=True)
class Command:
    """A request, or with another `status` its response."""

    station: int | None
    """None is CPU 0, which has a route of its own."""
    code: int
    mode: int = 0
    data: bytes = b""
    status: int = REQUEST

    def pack(self) -> bytes:
        route = _TO_CPU0 if self.station is None else _TO_STATION
        first, second = _FILLERS
        fields = (self.status, route, self.station or 0, first, self.code, self.mode, second, len(self.data))
        return _HEADER.pack(*fields) + self.data


def unpack(body: bytes) -> Command:
    if len(body) < _HEADER.size:
        raise BadReply(f"{len(body)} bytes are too few for a loader command")
    status, route, station, first, code, mode, second, size = _HEADER.unpack_from(body)
    if (first, second) != _FILLERS or not (route == _TO_STATION or (route, station) == (_TO_CPU0, 0)):
        raise BadReply(f"{body[: _HEADER.size].hex(' ')} is not the header of a loader command")
    if size != len(body) - _HEADER.size:
        raise BadReply(f"the header announces {size} bytes of data, and {len(body) - _HEADER.size} came")
    return Command(station if route == _TO_STATION else None, code, mode, body[_HEADER.size :], status)


def answer_to(request: bytes, status: int, data: bytes = b"") -> bytes:
    """A module's response, which repeats the request's header even if that is wrong."""
    return bytes([status]) + request[1 : _HEADER.size - 2] + len(data).to_bytes(2, "little") + data


@dataclass(frozen=True, slots=True)
class Framing:
    """What goes around a command on one kind of link."""

    length: FrameLength
    request: Callable[[bytes], bytes]
    response: Callable[[bytes], bytes]
    unwrap: Callable[[bytes], bytes]

    @property
    def read_cost(self) -> int:
        """Bytes of a read of no words, request and response together."""
        return 2 * len(self.request(bytes(_HEADER.size + SPAN_SIZE)))


def _ethernet_length(prefix: bytes) -> int | None:
    if len(prefix) > 8 and prefix[8] != 0x11:
        raise BadReply(f"{prefix[:9].hex(' ')} does not begin a loader command in ethernet framing")
    if len(prefix) < 20:
        return None
    size = prefix[18] | prefix[19] << 8
    if size > _LONGEST_DATA:
        raise BadReply(f"no loader command has {size} bytes of data")
    return 20 + size


# The prefix is destination port, source port, transaction and transmission status. A real module answered
# 82 FB C0 00 and other servers repeat the request's, so a response's prefix is not checked.
ETHERNET = Framing(
    length=_ethernet_length,
    request=lambda body: b"\xfb\x80\x80\x00" + body,
    response=lambda body: b"\x82\xfb\xc0\x00" + body,
    unwrap=lambda frame: frame[4:],
)


def _serial_length(prefix: bytes) -> int | None:
    if prefix and prefix[0] != 0x5A:
        raise BadReply(f"a frame begins with 5A, not {prefix[0]:02X}")
    if len(prefix) < 3:
        return None
    counter = prefix[1] | prefix[2] << 8
    if not _HEADER.size < counter <= _HEADER.size + _LONGEST_DATA + 1:
        raise BadReply(f"no loader command is {counter} bytes long")
    return 3 + counter


def _serial_wrap(body: bytes) -> bytes:
    summed = (len(body) + 1).to_bytes(2, "little") + body
    return b"\x5a" + summed + bytes([-sum(summed) & 0xFF])


def _serial_unwrap(frame: bytes) -> bytes:
    if _serial_length(frame) != len(frame):
        raise BadReply("the frame's length differs from its counter")
    if sum(frame[1:]) & 0xFF:
        raise BadReply("the frame's checksum (BCC) is wrong")
    return frame[3:-1]


SERIAL = Framing(length=_serial_length, request=_serial_wrap, response=_serial_wrap, unwrap=_serial_unwrap)


def pack_span(memory: int, word: int, count: int) -> bytes:
    return struct.pack("<IH", memory | word << 8, count)


def unpack_span(data: bytes) -> tuple[int, int, int]:
    """The memory type, first word and count that begin the data of a read or a write."""
    place, count = struct.unpack_from("<IH", data)
    return place & 0xFF, place >> 8, count


def read(station: int | None, memory: int, word: int, count: int) -> Command:
    return Command(station, READ, data=pack_span(memory, word, count))


def write(station: int | None, memory: int, word: int, words: bytes) -> Command:
    return Command(station, WRITE, data=pack_span(memory, word, len(words) // 2) + words)


def control(station: int | None, mode: Control) -> Command:
    """As in the manual, a command for all CPUs goes to CPU 0."""
    return Command(None if mode.for_all else station, CONTROL, mode)


def parse_response(request: Command, body: bytes) -> bytes:
    """Check that this answers the request, and return the words that it read, if any."""
    response = unpack(body)
    if response.status == REQUEST:
        raise BadReply(
            "a request came back instead of a response; if the adapter echoes, add echo=true to the link"
        )
    if (response.station, response.code, response.mode) != (request.station, request.code, request.mode):
        raise BadReply("the response is for another station or command")
    if response.status:
        raise refusal(response.status)
    if request.code == READ:
        return _words(request.data, response.data)
    if response.data != request.data[:SPAN_SIZE]:
        raise BadReply("the response confirms something other than what was sent")
    return b""


def _words(span: bytes, data: bytes) -> bytes:
    if len(data) < SPAN_SIZE or data[:4] != span[:4]:
        raise BadReply("the response is for another address")
    asked, echoed = unpack_span(span)[2], unpack_span(data)[2]
    came, odd = divmod(len(data) - SPAN_SIZE, 2)
    # A read stops at the end of the memory, and the manual does not say which count is then echoed.
    if odd or came > asked or echoed not in (asked, came):
        raise BadReply(f"the response does not hold the {asked} words asked for")
    if came < asked:
        raise Refused(f"the memory ends after {came} of the {asked} words asked for", address=True)
    return data[SPAN_SIZE:]


def refusal(status: int) -> Refused:
    return Refused(
        f"status {status:02X}h: {_STATUSES.get(status, 'a code that the manual does not list')}",
        address=status in (0x40, 0x41, 0x44, 0x45),
        busy=status in (0x23, 0x28, 0x2B, 0x2F),
        absent=status in (0xA0, 0xA2, 0xA4, 0xA5),
        # After A2 or A4 the command may have arrived, and only its response been lost.
        uncertain=status in (0xA2, 0xA4) or status not in _STATUSES,
    )
