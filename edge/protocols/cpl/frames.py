"""CPL frames: STX, station, sub-address, X, the text, ETX, a checksum, CR LF. All is ASCII."""

import re
import struct
from abc import ABC, abstractmethod
from array import array
from binascii import a2b_hex, b2a_hex
from collections.abc import Sequence
from dataclasses import dataclass

from edge.links.errors import BadReply, Refused, StillWorking
from edge.protocols.memory import Write, joined

MAX_ITEMS = 50
MAX_SCATTERED_WRITES = 25

_LONGEST = 1024  # the longest legal frame has 423 bytes
_ENVELOPES = 24  # of a request and its reply, with the end code
# A transceiver may put a stray byte or two on the line as it turns on.
_REPLY = re.compile(rb"(?s).{0,2}?(\x02([0-9A-F]{4})[Xx]([ -~]*)\x03)([0-9A-F]{2})\r\n")
_HEX = re.compile(rb"[0-9A-F]*")
_DECIMALS = re.compile(rb"(?:,-?[0-9]{1,10})*,?")

# A reply does not tell the model, and some codes mean different things on different models.
_MEANINGS = {
    10: "a number in the request has a wrong format",
    13: "there is no such CTRL module (check `sub`), or it is too busy with its program to answer",
    21: "the address does not exist, holds a STRING, or is a variable of a stopped program "
    "(on a CMQ-V: an external input controls this setting)",
    22: "the value is out of range or of the wrong type",
    23: "the parameter is write-protected, or locked for now (on a CMQ-V: the address is out of range)",
    40: "there are too many values in one frame, so lower the device's `items` "
    "(on a CMQ-V: the address has a wrong format)",
    41: "the address is out of range (on a CMQ-V: the command is not RS or WS)",
    42: "the value is out of range",
    43: "this address cannot be written (on a CMQ-V: the request has a wrong format)",
    46: "the address is wrong",
    47: "the number of words to read is wrong, so lower the device's `items`",
    48: "the value to write is wrong",
    99: "the device does not know this command; the smaller controllers take only addresses such as 1001W",
}
_ITEM_REFUSED = frozenset({10, 21, 22, 23, 40, 41, 42, 43, 46, 48})
"""Codes under which every model leaves the item at fault as it was."""


def checksum(body: bytes) -> bytes:
    """Of all from STX to ETX."""
    return b"%02X" % (-sum(body) & 0xFF)


def frame_length(prefix: bytes) -> int | None:
    end = prefix.find(b"\r\n", 0, _LONGEST)
    if end >= 0:
        return end + 2
    if len(prefix) >= _LONGEST:
        raise BadReply("the reply does not end with CR LF; check the baud rate and parity")
    return None


@dataclass(frozen=True, slots=True)
class Station:
    """The module that frames are for."""

    number: int
    sub: int = 0

    @property
    def header(self) -> bytes:
        return b"%02X%02X" % (self.number, self.sub)

    def frame(self, text: bytes) -> bytes:
        body = b"\x02%sX%s\x03" % (self.header, text)
        return body + checksum(body) + b"\r\n"

    def read_reply(self, frame: bytes) -> bytes:
        """The data of a read that wholly succeeded. Under any other end code it may be zeros or clamped."""
        code, data = self._open(frame)
        if code:
            raise _refusal(code, uncertain=False)
        return data

    def write_reply(self, frame: bytes, items: int) -> None:
        code, data = self._open(frame)
        if data not in (b"", b","):
            raise BadReply("the reply to a write carries data, so it answers another request")
        if code:
            # The device skips a bad item and writes the rest, without saying which.
            untouched = code == 99 or (items == 1 and code in _ITEM_REFUSED)
            raise _refusal(code, uncertain=not untouched)

    def _open(self, frame: bytes) -> tuple[int, bytes]:
        match = _REPLY.fullmatch(frame)
        if not match:
            raise BadReply("the reply is not a CPL frame with a checksum")
        body, header, text, stated = match.groups()
        if stated != checksum(body):
            raise BadReply(f"the reply's checksum is {stated.decode()}, not {checksum(body).decode()}")
        if header != self.header:
            number, sub = a2b_hex(header)
            raise BadReply(f"station {number} sub {sub} answered for station {self.number} sub {self.sub}")
        if text[:1] in (b"R", b"W"):
            raise BadReply("our own request came back; if the adapter echoes, add echo=true to the link")
        if len(text) < 2 or not text[:2].isdigit():
            raise BadReply("the reply has no end code")
        if text[:2] == b"80":
            raise StillWorking
        return int(text[:2]), text[2:]


def _refusal(code: int, *, uncertain: bool) -> Refused:
    meaning = _MEANINGS.get(code, "see this controller's manual for the meaning of this code")
    message = f"CPL end code {code:02}: {meaning}"
    if code == 99:
        return Refused(message)
    if code == 13:
        return Refused(message, busy=True, absent=True, uncertain=uncertain)
    # Other models have codes of their own for a bad address, so any of them is worth a smaller request.
    return Refused(message, address=True, uncertain=uncertain)


class CommandSet(ABC):
    """The texts that read and write cells of one width, and what they cost on the wire."""

    width: int
    addresses: int
    max_write: int
    scatters: bool
    frame_cost: int
    cell_cost: float

    @abstractmethod
    def read(self, cells: range | tuple[int, ...]) -> bytes: ...

    @abstractmethod
    def write(self, batch: Sequence[Write]) -> bytes: ...

    @abstractmethod
    def cells(self, data: bytes, count: int) -> bytes:
        """A reply's data as little-endian cells."""


def consecutive(batch: Sequence[Write]) -> bool:
    cells = [cell for write in batch for cell in write.cells]
    return cells == list(range(cells[0], cells[0] + len(cells)))


def _expect(items: float, count: int) -> None:
    # A reply names neither command nor address, so its size is the only sign that it answers another request.
    if items != count:
        raise BadReply(f"the reply holds {items:g} values, not the {count} asked for")


class HexCommands(CommandSet):
    """Fields of fixed width. `verbs` are those to read and write a run, then any for scattered cells."""

    def __init__(self, width: int, max_write: int, *verbs: bytes) -> None:
        self.width, self.max_write = width, max_write
        self._read_run, self._write_run, *self._scattered = verbs
        self._code = "I" if width == 4 else "H"
        self.addresses = 1 << 8 * width
        self.scatters = bool(self._scattered)
        self.cell_cost = 2 * width
        self.frame_cost = _ENVELOPES + len(self.read(range(1, 2)))

    def read(self, cells: range | tuple[int, ...]) -> bytes:
        if isinstance(cells, range):
            return b"%s%s%04X" % (self._read_run, self._addresses(cells[0]), len(cells))
        return self._scattered[0] + self._addresses(*cells)

    def write(self, batch: Sequence[Write]) -> bytes:
        if consecutive(batch):
            return self._write_run + self._item(joined(batch))
        return self._scattered[1] + b"".join(map(self._item, batch))

    def cells(self, data: bytes, count: int) -> bytes:
        if not _HEX.fullmatch(data):
            raise BadReply("the reply's data is not hexadecimal")
        _expect(len(data) / self.cell_cost, count)
        return self._reversed(a2b_hex(data))

    def _addresses(self, *cells: int) -> bytes:
        return b2a_hex(struct.pack(f">{len(cells)}{self._code}", *cells)).upper()

    def _item(self, write: Write) -> bytes:
        return self._addresses(write.cell) + b2a_hex(self._reversed(write.data)).upper()

    def _reversed(self, data: bytes) -> bytes:
        cells = array(self._code, data)
        cells.byteswap()
        return cells.tobytes()


class DecimalCommands(CommandSet):
    """RS and WS, which every CPL device has."""

    width = 2
    addresses = 1 << 32
    max_write = MAX_ITEMS
    scatters = False
    frame_cost = _ENVELOPES + len("RS,1001W,10")
    cell_cost = len(",1234")

    def read(self, cells: range | tuple[int, ...]) -> bytes:
        return b"RS,%dW,%d" % (cells[0], len(cells))

    def write(self, batch: Sequence[Write]) -> bytes:
        run = joined(batch)
        values = struct.unpack(f"<{len(run.cells)}h", run.data)
        return b"WS,%dW" % run.cell + b",%d" * len(values) % values

    def cells(self, data: bytes, count: int) -> bytes:
        if not _DECIMALS.fullmatch(data):
            raise BadReply("the reply's data is not a list of decimal numbers")
        values = data.removesuffix(b",").split(b",")[1:]
        _expect(len(values), count)
        try:
            return struct.pack(f"<{count}h", *map(int, values))
        except struct.error:
            raise Refused("a value lies outside -32768 to 32767", address=True) from None


LONG_COMMANDS = HexCommands(4, MAX_ITEMS, b"RGLL", b"WGLL", b"RN00LL", b"WN00LL")
# The manual gives both 50 and 25 as the limit of WD.
WORD_COMMANDS: dict[str, CommandSet] = {
    "RS": DecimalCommands(),
    "RD": HexCommands(2, 25, b"RD", b"WD"),
    "RU": HexCommands(2, 25, b"RD", b"WD", b"RU00", b"WU00"),
}
