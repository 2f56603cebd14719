"""What surrounds a command: the MEWTOCOL-COM frame, and the ET-LAN header before it."""

import re
import struct
from dataclasses import dataclass

from edge.links.errors import BadReply
from edge.protocols.mewtocol.codes import ErrorReply

LONG, SHORT = b"<", b"%"
FRAME_SIZE = {LONG: 2048, SHORT: 118}
READ_WORDS = {LONG: 486, SHORT: 27}
"""A long frame has room for 509, but an FP3 splits its reply after 486."""
WRITE_WORDS = {LONG: 507, SHORT: 24}
ANY_STATION = b"EE"
TRY_BARE = "; if this is an FP0H, FP7, FP-XH or another PLC with no ET-LAN unit, set `framing: bare`"
TRY_SHORT = "; if this unit has no long ('<') frames, set `frames: short`"

HEADER_SIZE = 12
_HEADER = struct.Struct("<2sH6sBB")
_MARK = b"\x10\x00"
_MAX_PAYLOAD = 2048
# What an RS-485 driver leaves as it takes the line, or a port set to end its frames with CR LF.
_NOISE = b"\x00\xff\n"
_ERROR = re.compile(rb"![0-9A-F]{2}")


@dataclass(frozen=True, slots=True)
class Header:
    route: bytes
    """Bytes 4 to 9, on which the vendor's manuals disagree."""
    destination: int
    source: int

    def wrap(self, payload: bytes) -> bytes:
        return _HEADER.pack(_MARK, len(payload), self.route, self.destination, self.source) + payload

    def answering(self) -> "Header":
        return Header(self.route, self.source, self.destination)


def lan_length(prefix: bytes) -> int | None:
    if not _MARK.startswith(prefix[:2]):
        hint = TRY_BARE if prefix[:1] in FRAME_SIZE else ""
        raise BadReply(f"the frame begins with {prefix[:2].hex(' ')}, not with an ET-LAN header{hint}")
    if len(prefix) < 4:
        return None
    size = prefix[2] | prefix[3] << 8
    if not 0 < size <= _MAX_PAYLOAD:
        raise BadReply(f"the ET-LAN header announces {size} bytes, not 1 to {_MAX_PAYLOAD}")
    return HEADER_SIZE + size


def unwrap(frame: bytes) -> tuple[Header, bytes]:
    if lan_length(frame) != len(frame):
        raise BadReply("the frame is not as long as its ET-LAN header says")
    return Header(*_HEADER.unpack_from(frame)[2:]), frame[HEADER_SIZE:]


def bare_length(prefix: bytes) -> int | None:
    text = prefix.lstrip(_NOISE)
    if text and text[:1] not in FRAME_SIZE:
        hint = "; for a unit with the ET-LAN header, set `framing: et-lan`" if text[:1] == _MARK[:1] else ""
        raise BadReply(f"the frame begins with {text[:1].hex()}, not with '%' or '<'{hint}")
    end = prefix.find(b"\r")
    if end < 0 and len(prefix) > FRAME_SIZE[LONG]:
        raise BadReply(f"the frame has no end within {FRAME_SIZE[LONG]} characters")
    return end + 1 or None


def bcc(text: bytes) -> bytes:
    """The XOR of all characters, by folding them as one number."""
    folded, shift = int.from_bytes(text, "little"), 4 << (len(text) - 1).bit_length()
    while shift >= 8:
        folded ^= folded >> shift
        shift >>= 1
    return b"%02X" % (folded & 0xFF)


def seal(text: bytes, *, more: bool = False) -> bytes:
    return text + bcc(text) + (b"&\r" if more else b"\r")


def unseal(frame: bytes) -> tuple[bytes, bytes, bool]:
    """A frame's text, its unverified check code, and whether another frame follows."""
    frame = frame.lstrip(_NOISE)
    more = frame.endswith(b"&\r")
    end = len(frame) - 1 - more
    if end < 5 or frame[:1] not in FRAME_SIZE or not frame.endswith(b"\r"):
        raise BadReply(f"{frame[:20]!r} is not a MEWTOCOL-COM frame")
    return frame[: end - 2], frame[end - 2 : end], more


@dataclass(frozen=True, slots=True)
class Framing:
    """How frames to and from one station look."""

    start: bytes
    station: bytes
    header: Header | None = None

    def request(self, command: bytes) -> bytes:
        return self._wrap(seal(self.start + self.station + b"#" + command))

    def request_more(self) -> bytes:
        """Asks for the next frame of a reply. Only the form with no check code is attested."""
        return self._wrap(self.start + self.station + b"**&\r")

    def length(self, prefix: bytes) -> int | None:
        return lan_length(prefix) if self.header else bare_length(prefix)

    def reply(self, frame: bytes, letters: bytes | None) -> tuple[bytes, bool]:
        """A frame's data, and whether more follows. Only a reply's first frame has the command's letters."""
        text, check, more = unseal(self._unwrap(frame))
        if check != bcc(text):
            raise BadReply("the reply has a wrong check code")
        start, station, body = text[:1], text[1:3], text[3:]
        if station != self.station and not (self.station == ANY_STATION and station.isdigit()):
            raise BadReply(f"station {_show(station)} answered, not {_show(self.station)}")
        if _ERROR.fullmatch(body) and not more:  # a unit that lacks '<' can only say so after a '%'
            raise ErrorReply(int(body[1:], 16))
        if start != self.start:
            hint = TRY_SHORT if self.start == LONG else ""
            raise BadReply(f"the reply begins with '{_show(start)}', unlike the request{hint}")
        if letters is None:
            return body, more
        if body[:1] == b"#":
            raise BadReply("our own request came back; if the adapter echoes, add echo=true to the link")
        if body[:3] != b"$" + letters:
            raise BadReply(f"the reply is '{_show(body[:3])}', not '${_show(letters)}'")
        return body[3:], more

    def _wrap(self, text: bytes) -> bytes:
        return self.header.wrap(text) if self.header else text

    def _unwrap(self, frame: bytes) -> bytes:
        if self.header is None:
            return frame
        header, text = unwrap(frame)
        if (header.source, header.destination) != (self.header.destination, self.header.source):
            raise BadReply(
                f"the reply is from station {header.source} to {header.destination}, but `station` is "
                f"{self.header.destination} and `host_station` is {self.header.source}"
            )
        return text


def _show(text: bytes) -> str:
    return repr(text)[2:-1]
