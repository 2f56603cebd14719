"""The MEWTOCOL-COM commands: the text after `#`, and what the data after `$` means."""

import binascii
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from edge.links.errors import BadReply
from edge.protocols.memory import Block, Write
from edge.protocols.mewtocol.address import INDEX, PROGRAM, REGISTERS, RELAYS, SYSTEM, TIMERS

ABORT = b"AB"

# For each area: what follows R, W or S in the command's name, and the digits of a number.
_RANGES = {
    **{name: ("CC" + name[1], 4) for name in RELAYS},
    **{name: ("D" + name[0], 5) for name in REGISTERS},
    "SV": ("S", 4),
    "EV": ("K", 4),
    SYSTEM: ("R0", 3),
    PROGRAM: ("P", 5),
}
_MONITOR_CODES = {"DT": "D", "LD": "L", "FL": "F", "SV": "S", "EV": "K"}
_CONTACTS_PER_REGISTRATION = 20  # what a short frame holds


def decode_hex(data: bytes) -> bytes:
    """Words travel low byte first, so their hex is already that of little-endian cells."""
    try:
        return binascii.a2b_hex(data)
    except binascii.Error:
        raise BadReply("the reply's data is not hex") from None


def decode_contacts(digits: bytes) -> bytes:
    """A cell for each contact, with every bit set if it is on, so that any bit's tag can read it."""
    if digits.translate(None, b"01"):
        raise BadReply("a contact in the reply is neither 0 nor 1")
    return digits.replace(b"0", b"\0\0").replace(b"1", b"\xff\xff")


@dataclass(frozen=True, slots=True)
class Command:
    text: str
    size: int | None = 0
    """Characters of data in the reply; None if that varies."""
    decode: Callable[[bytes], bytes] = decode_hex
    changes: bool = False
    values: int = 1
    """Tags that it writes."""


STATUS = Command("RT", 16)
MONITOR = Command("MG", None, bytes)


def contact(area: str, cell: int, bit: int | None) -> str:
    return f"{area}{cell:04}" if area in TIMERS else f"{area[1]}{cell:03}{bit:X}"


def read(block: Block) -> Command:
    area, cells = block.area.name, block.cells
    if area in TIMERS:
        return read_contacts([contact(area, cell, None) for cell in cells])
    return Command("R" + _range(area, cells[0], cells[-1]), 4 * len(cells))


def read_contacts(contacts: Sequence[str]) -> Command:
    return Command("R" + _list(contacts), len(contacts), decode_contacts)


def write_words(write: Write, values: int = 1) -> Command:
    span = _range(write.area.name, write.cells[0], write.cells[-1])
    return Command("W" + span + _hex(write.data), changes=True, values=values)


def write_contacts(writes: Sequence[Write]) -> Command:
    return Command("W" + _list([item for write in writes for item in contact_states(write)]), changes=True)


def contact_states(write: Write) -> list[str]:
    """Each contact under a write's mask, followed by its new state."""
    mask, data = int.from_bytes(write.mask or b"", "little"), int.from_bytes(write.data, "little")
    return [
        f"{contact(write.area.name, write.cell + at // 16, at % 16)}{data >> at & 1}"
        for at in range(mask.bit_length())
        if mask >> at & 1
    ]


def fill(block: Block, word: bytes) -> Command:
    span = _range(block.area.name, block.cells[0], block.cells[-1])
    # SC has no third letter, as RCC and WCC have.
    return Command("S" + span.removeprefix("C") + _hex(word), changes=True)


def set_mode(*, run: bool) -> Command:
    return Command("RMR" if run else "RMP", changes=True)


def register(contacts: Sequence[str], words: Sequence[tuple[str, int]]) -> list[Command]:
    """Replace both monitor lists.

    Both are cleared before either is filled. Two clients that do this at the same time then leave a list of
    the wrong length, and never one's contacts with the other's words.
    """
    step = _CONTACTS_PER_REGISTRATION
    texts = ["MCFFFFF", "MDFFFFFF"]
    texts += ["MC" + "".join(contacts[at : at + step]) for at in range(0, len(contacts), step)]
    texts.append("MD" + "".join(_monitored_word(*word) for word in words))
    return [Command(text) for text in texts]


def split_monitored(data: bytes) -> tuple[bytes, bytes]:
    """The contacts of an MG reply, eight to a byte, and its words. A count of scans precedes them."""
    fields = decode_hex(data[1:])
    parts = []
    for _ in range(2):
        if not fields or fields[0] % 2 or fields[0] // 2 >= len(fields):
            raise BadReply("the monitor reply is not as long as its counts say")
        end = 1 + fields[0] // 2
        parts.append(fields[1:end])
        fields = fields[end:]
    if fields:
        raise BadReply("the monitor reply is longer than its counts say")
    return parts[0], parts[1]


def _monitored_word(area: str, cell: int) -> str:
    if area == INDEX:
        return ("IX0000", "IY0000")[cell]
    return f"{area}{cell:04}" if area in RELAYS else f"{_MONITOR_CODES[area]}{cell:05}"


def _range(area: str, first: int, last: int) -> str:
    if area == INDEX:
        return f"DI{'D' if first < last else 'XY'[first]}000000000"
    letters, digits = _RANGES[area]
    return f"{letters}{first:0{digits}}{last:0{digits}}"


def _list(items: Sequence[str]) -> str:
    return ("CS" if len(items) == 1 else f"CP{len(items)}") + "".join(items)


def _hex(data: bytes) -> str:
    return data.hex().upper()
