"""Computer link frames, without I/O.

    request   header[40] 47 00 command text
    reply     header[40] 45 00 command result text

There is no length, checksum or sequence number. A reply's length follows from its request, and only the
fields that it echoes show that it is ours. Numbers are low byte first.
"""

import struct
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Generic, TypeVar

from edge.links.errors import BadReply, Refused

T_co = TypeVar("T_co", covariant=True)

DIRECT = bytes(40)
"""The header of a request for the PLC that holds the module."""
REQUEST_ID = b"\x47\x00"
REPLY_ID = b"\x45\x00"
REQUEST_TEXT = 43
REPLY_TEXT = 44

MAX_DATA = 1024
MAX_ROUTED_DATA = 256
MAX_DATAGRAM = 1024
MAX_TIMERS = 256
TAG = 0x01
"""Follows the number of a buffer or ring. The manual gives it no other value."""


class Command(IntEnum):
    READ_PROGRAM = 0x04
    WRITE_PROGRAM = 0x14
    READ_RELAY = 0x20
    READ_TIMERS = 0x23
    READ_REGISTERS = 0x24
    READ_BUFFER = 0x28
    READ_RING = 0x29
    WRITE_RELAY = 0x30
    WRITE_TIMER = 0x32
    WRITE_REGISTERS = 0x34
    FILL = 0x35
    WRITE_BUFFER = 0x38
    WRITE_RING = 0x39
    READ_SYSTEM = 0x44
    WRITE_SYSTEM = 0x54
    READ_BUFFER_INFO = 0x68
    READ_RING_INFO = 0x69
    WRITE_BUFFER_INFO = 0x78
    WRITE_RING_INFO = 0x79
    READ_DATE = 0xA2
    READ_TIME = 0xA3
    WRITE_DATE = 0xB2
    WRITE_TIME = 0xB3
    READ_RUN_STATE = 0xE8
    READ_PERMIT = 0xE9
    WRITE_RUN_STATE = 0xF8
    WRITE_PERMIT = 0xF9


class Result(IntEnum):
    OK = 0x00
    FORMAT = 0x01
    NOT_STOPPED = 0x06
    VERIFY = 0x07
    TIMEOUT = 0x0F
    PERMIT = 0x10
    STOPPED = 0x13
    RING_UNDEFINED = 0x40
    RING_INVALID = 0x41
    RING_POINTER = 0x42
    RING_FULL = 0x43
    RING_TOO_SMALL = 0x44
    BUFFER_UNDEFINED = 0x48
    BUFFER_INVALID = 0x49
    BUFFER_TOO_SMALL = 0x4A


_MEANINGS: dict[int, str] = {
    Result.FORMAT: "the request's format, address or length is wrong",
    Result.NOT_STOPPED: "the PLC is not stopped",
    Result.VERIFY: "what was written did not read back the same",
    Result.TIMEOUT: "the module timed out while accessing the PLC's memory",
    Result.PERMIT: "the write-permit mode of the module does not allow this write",
    Result.STOPPED: "a timer or counter cannot be set or reset while the PLC is stopped",
    Result.RING_UNDEFINED: "the ring is not defined in the module's parameters",
    Result.RING_INVALID: "the indirect ring's area is set wrongly",
    Result.RING_POINTER: "a pointer is outside the ring; the ladder program must initialise both pointers",
    Result.RING_FULL: "the ring has too little free space",
    Result.RING_TOO_SMALL: "the data is larger than the ring",
    Result.BUFFER_UNDEFINED: "the buffer or ring is not defined, or it must be indirect for this command",
    Result.BUFFER_INVALID: "the indirect buffer's area is set wrongly",
    Result.BUFFER_TOO_SMALL: "the access runs past the end of the buffer",
}


class ResultError(Refused):
    """A reply whose result is not 00."""

    def __init__(self, code: int) -> None:
        super().__init__(
            f"result {code:02X}h: {_MEANINGS.get(code, 'a code that the manual does not list')}",
            address=code in (Result.FORMAT, Result.BUFFER_TOO_SMALL),
            uncertain=code in (Result.VERIFY, Result.TIMEOUT) or code not in _MEANINGS,
        )
        self.code = code


class RunState(IntEnum):
    RUNNING = 0
    STOPPED_ELSEWHERE = 1
    STOPPED_HERE = 2


class Permit(IntEnum):
    NOTHING = 0
    DATA = 1
    EVERYTHING = 2


class ClockControl(IntEnum):
    RUN = 0x00
    HOLD = 0x01
    ROUND = 0x08


@dataclass(frozen=True, slots=True)
class Request(Generic[T_co]):
    """A request, and all that is known beforehand of its reply."""

    command: Command
    text: bytes
    echo: bytes
    """What the reply's text begins with."""
    rest: int | Callable[[bytes], int | None]
    """The bytes after the echo, or a function that tells from the first of them."""
    decode: Callable[[bytes], T_co]
    """Takes the bytes after the echo."""

    def frame(self, header: bytes = DIRECT) -> bytes:
        return header + REQUEST_ID + bytes([self.command]) + self.text

    def length(self, prefix: bytes) -> int | None:
        """The reply's header is not checked: a routed one comes back altered, and the manual omits how."""
        if len(prefix) < REPLY_TEXT:
            return None
        if prefix[40:42] != REPLY_ID:
            raise BadReply(f"not a computer link reply: it has {prefix[40:42].hex(' ')} in place of 45 00")
        if prefix[42] != self.command:
            raise BadReply(f"the reply is to command {prefix[42]:02X}h, not {self.command:02X}h")
        if prefix[43] != Result.OK:
            return REPLY_TEXT
        start = REPLY_TEXT + len(self.echo)
        if not self.echo.startswith(echoed := prefix[REPLY_TEXT:start]):
            raise BadReply(f"the reply echoes {echoed.hex(' ')}, not {self.echo.hex(' ')}")
        rest = self.rest if isinstance(self.rest, int) else self.rest(prefix[start:])
        return None if rest is None else start + rest

    def parse(self, frame: bytes) -> T_co:
        if self.length(frame) != len(frame):
            raise BadReply(f"{len(frame)} bytes are not a whole reply to command {self.command:02X}h")
        if frame[43] != Result.OK:
            raise ResultError(frame[43])
        return self.decode(frame[REPLY_TEXT + len(self.echo) :])


def routed_header(gateway: int, host: int, slot: int, station: int) -> bytes:
    """The header of a request that the module passes on to a satellite net station."""
    return bytes([0, 0, 0, 0, gateway, host, 0x60, slot, station, 0x40]).ljust(len(DIRECT), b"\0")


def order(command: Command, text: bytes, echoed: int) -> Request[bytes]:
    """A request whose reply only repeats the first bytes of its text."""
    return Request(command, text, text[:echoed], 0, bytes)


def read(command: Command, place: bytes, start: int, count: int, width: int = 1) -> Request[bytes]:
    """Cells of any memory. `place` is its segment or buffer, as the command spells that."""
    text = place + struct.pack("<HH", start, count)
    return Request(command, text, text, count * width, bytes)


def write(command: Command, place: bytes, start: int, data: bytes, width: int = 1) -> Request[bytes]:
    head = place + struct.pack("<HH", start, len(data) // width)
    return order(command, head + data, len(head))


def fill(file: int, start: int, count: int, value: int) -> Request[bytes]:
    return order(Command.FILL, struct.pack("<BHHB", file, start, count, value), 5)


def read_relay(file: int, byte: int, bit: int) -> Request[bool]:
    text = struct.pack("<BHB", file, byte, bit)
    return Request(Command.READ_RELAY, text, text, 1, lambda rest: bool(_choice(rest, 1, "relay state")))


def write_relay(file: int, byte: int, bit: int, on: bool) -> Request[bytes]:
    """The reply's layout is inferred. Should it echo the value too, the line drops that byte."""
    return order(Command.WRITE_RELAY, struct.pack("<BHBB", file, byte, bit, on), 4)


def read_timers(first: int, count: int) -> Request[tuple[bytes, bytes]]:
    """Gives the timers' raw words, and their type bytes."""
    text = struct.pack("<HH", first, count)
    return Request(Command.READ_TIMERS, text, text, 3 * count, lambda rest: (rest[:-count], rest[-count:]))


def write_timer(number: int, on: bool) -> Request[bytes]:
    return order(Command.WRITE_TIMER, struct.pack("<HB", number, on), 2)


def read_date() -> Request[tuple[int, ...]]:
    """Gives a two-digit year, the month, the day, and the weekday from Sunday as 0."""
    return Request(Command.READ_DATE, b"", b"", 4, _from_bcd)


def write_date(year: int, month: int, day: int, weekday: int) -> Request[bytes]:
    return order(Command.WRITE_DATE, _to_bcd(year, month, day, weekday), 0)


def read_time() -> Request[tuple[int, ...]]:
    return Request(Command.READ_TIME, b"", b"", 3, _from_bcd)


def write_time(hour: int, minute: int, second: int, control: ClockControl) -> Request[bytes]:
    return order(Command.WRITE_TIME, _to_bcd(hour, minute, second) + bytes([control]), 0)


def read_run_state() -> Request[RunState]:
    return Request(Command.READ_RUN_STATE, b"", b"", 1, lambda rest: RunState(_choice(rest, 2, "run state")))


def write_run_state(*, stop: bool) -> Request[bytes]:
    return order(Command.WRITE_RUN_STATE, bytes([stop]), 1)


def read_permit() -> Request[Permit]:
    return Request(Command.READ_PERMIT, b"", b"", 1, lambda rest: Permit(_choice(rest, 2, "permit mode")))


def write_permit(mode: Permit) -> Request[bytes]:
    return order(Command.WRITE_PERMIT, bytes([mode]), 1)


def _choice(rest: bytes, highest: int, what: str) -> int:
    if rest[0] > highest:
        raise BadReply(f"the reply holds {rest[0]:02X}h, which is not a valid {what}")
    return rest[0]


def _to_bcd(*numbers: int) -> bytes:
    return bytes(number // 10 << 4 | number % 10 for number in numbers)


def _from_bcd(rest: bytes) -> tuple[int, ...]:
    if not rest.hex().isdecimal():
        raise BadReply(f"the clock holds {rest.hex(' ')}, which is not BCD")
    return tuple(map(int, rest.hex(" ").split()))
