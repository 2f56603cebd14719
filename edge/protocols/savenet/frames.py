"""SAVENET frames: $, command, length, payload, checksum, @.

The manual's figures give one request. Every payload but that one is inferred from its lists of fields.
"""

import re
import struct
from binascii import a2b_hex, b2a_hex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from edge.links.errors import BadReply, Refused
from edge.protocols.memory import swap_bytes
from edge.protocols.savenet.layout import KINDS, TERMINALS

RESET, SET_MAP, SCAN, READ, WRITE, READ_BLOCKS, WRITE_BLOCKS = b"00 01 02 10 11 12 13".split()
MAX_WORDS = 128
MAX_BLOCKS, MAX_BLOCK_WORDS = 16, 8
BUSY, UNKNOWN_COMMAND, BAD_CHECKSUM, BAD_FORMAT = 3, 4, 5, 6

CodingName = Literal["binary", "hex-error", "hex"]

BLOCK = struct.Struct(">HB")
"""A first address and a count of words."""

_HEADER = re.compile(rb"\$[0-9]{2}[0-9A-F]{3}")
_HEX = re.compile(rb"[0-9A-F]*")
_MEANINGS = {
    1: "the gateway has a hardware fault",
    2: "the gateway failed to initialise",
    BUSY: "the gateway is busy",
    UNKNOWN_COMMAND: "the gateway does not know this command",
    BAD_CHECKSUM: "the request's check code is wrong",
    BAD_FORMAT: "the request's format is wrong; run `plc-edge probe` to find the right `coding`",
    7: "the gateway failed to receive from its socket",
    0xFFFF: "the gateway failed for an unknown reason",
}
_CHECK_CODING = "check the device's `coding` with `plc-edge probe`"


class BadFormat(Refused):
    """Error 0006."""


@dataclass(frozen=True, slots=True)
class Request:
    command: bytes
    fields: bytes = b""
    echo: bytes = b""
    """What a good reply repeats after its error code."""
    words: int = 0
    """How many follow that in a reply to command 10."""

    @property
    def changes(self) -> bool:
        return self.command not in (READ, READ_BLOCKS)


def reset() -> Request:
    return Request(RESET)


def set_map(terminals: Mapping[int, str]) -> Request:
    return Request(SET_MAP, bytes(KINDS.index(terminals.get(each, "none")) for each in TERMINALS))


def scan(run: bool) -> Request:
    return Request(SCAN, bytes([run]))


def read(words: range) -> Request:
    block = BLOCK.pack(words.start, len(words))
    return Request(READ, block, block, len(words))


def write(word: int, cells: bytes) -> Request:
    block = BLOCK.pack(word, len(cells) // 2)
    return Request(WRITE, block + swap_bytes(cells), block)


def read_blocks(blocks: Sequence[range]) -> Request:
    count = bytes([len(blocks)])
    return Request(READ_BLOCKS, count + b"".join(read(block).fields for block in blocks), count)


def write_blocks(blocks: Sequence[tuple[int, bytes]]) -> Request:
    count, parts = bytes([len(blocks)]), [write(word, cells) for word, cells in blocks]
    fields, echo = b"".join(part.fields for part in parts), b"".join(part.echo for part in parts)
    return Request(WRITE_BLOCKS, count + fields, count + echo)


def checksum(body: bytes) -> bytes:
    """The inverted sum with its carries added back in, and FF in place of 00."""
    return b"%02X" % (255 - sum(body) % 255)


def _checksum_with_one_carry(body: bytes) -> bytes:
    """The manual's example carries only once, and does not say what becomes of a second carry."""
    total = sum(body)
    return b"%02X" % (~(total + (total >> 8)) & 0xFF or 0xFF)


def frame(command: bytes, payload: bytes) -> bytes:
    body = b"$%s%03X%s" % (command, len(payload) + 3, payload)
    return body + checksum(body) + b"@"


def frame_length(prefix: bytes) -> int | None:
    """Only the length field can tell, since a payload may hold $ and @."""
    if not _HEADER.match(prefix[:6] + b"$00000"[len(prefix) :]):
        raise BadReply("the bytes that came do not begin a SAVENET frame")
    return 6 + int(prefix[3:6], 16) if len(prefix) >= 6 else None


@dataclass(frozen=True, slots=True)
class Coding:
    """One of the readings of the manual, which calls payloads binary and prints them like text."""

    hex_error: bool
    hex_fields: bool

    def request(self, request: Request) -> bytes:
        # The one frame that the manual prints has command 02's flag as a binary byte.
        plain = request.command == SCAN
        return frame(request.command, request.fields if plain else _encode(request.fields, self.hex_fields))

    def reply(self, command: bytes, error: int, fields: bytes = b"") -> bytes:
        return frame(command, _encode(error.to_bytes(2), self.hex_error) + _encode(fields, self.hex_fields))

    def request_fields(self, command: bytes, payload: bytes) -> bytes:
        return payload if command == SCAN else _decode(payload, self.hex_fields)

    def parse(self, request: Request, reply: bytes) -> bytes:
        """The cells that were read, if any."""
        payload, width = _payload(request.command, reply), 4 if self.hex_error else 2
        if len(payload) < width or (not self.hex_error and payload[:2].isdigit()):
            raise BadReply(f"the reply has no error code where one is expected; {_CHECK_CODING}")
        if error := int.from_bytes(_decode(payload[:width], self.hex_error)):
            raise _refusal(request.command, error)
        fields = _decode(payload[width:], self.hex_fields)
        if not fields.startswith(request.echo):
            raise BadReply("the reply does not repeat the request's address and count")
        data = fields[len(request.echo) :]
        if request.command == READ_BLOCKS:
            return swap_bytes(_gathered(request.fields[1:], data))
        if len(data) != 2 * request.words:
            raise BadReply(f"the reply has {len(data)} bytes of data, not {2 * request.words}")
        return swap_bytes(data)


CODINGS: Mapping[CodingName, Coding] = {
    "binary": Coding(hex_error=False, hex_fields=False),
    "hex-error": Coding(hex_error=True, hex_fields=False),
    "hex": Coding(hex_error=True, hex_fields=True),
}


def _payload(command: bytes, reply: bytes) -> bytes:
    if len(reply) < 9 or frame_length(reply) != len(reply) or not reply.endswith(b"@"):
        raise BadReply("the reply does not end where its length says")
    body, stated = reply[:-3], reply[-3:-1]
    if stated != checksum(body) and stated != _checksum_with_one_carry(body):
        raise BadReply("the reply's check code is wrong")
    if reply[1:3] != command:
        raise BadReply(f"the reply is to command {reply[1:3].decode()}, not {command.decode()}")
    return body[6:]


def _gathered(blocks: bytes, data: bytes) -> bytes:
    """The manual shows no reply to command 12. This takes each block's address and count, then its words."""
    words = b""
    for word, count in BLOCK.iter_unpack(blocks):
        end = BLOCK.size + 2 * count
        if len(data) < end or BLOCK.unpack_from(data) != (word, count):
            raise BadReply(
                "the reply to command 12 is not laid out as assumed; use tags instead of read_blocks"
            )
        words, data = words + data[BLOCK.size : end], data[end:]
    if data:
        raise BadReply("the reply to command 12 is longer than assumed")
    return words


def _refusal(command: bytes, error: int) -> Refused:
    # After any error at all, the manual does not promise that a write of memory was left undone.
    not_run = error in (BUSY, UNKNOWN_COMMAND, BAD_CHECKSUM, BAD_FORMAT)
    uncertain = command in (WRITE, WRITE_BLOCKS) or (command in (RESET, SET_MAP, SCAN) and not not_run)
    message = f"SAVENET error {error:04X}: {_MEANINGS.get(error, 'a code that the manual does not list')}"
    return (BadFormat if error == BAD_FORMAT else Refused)(message, busy=error == BUSY, uncertain=uncertain)


def _encode(fields: bytes, as_hex: bool) -> bytes:
    return b2a_hex(fields).upper() if as_hex else fields


def _decode(fields: bytes, as_hex: bool) -> bytes:
    if not as_hex:
        return fields
    if len(fields) % 2 or not _HEX.fullmatch(fields):
        raise BadReply(f"the reply's fields are not hexadecimal text; {_CHECK_CODING}")
    return a2b_hex(fields)
