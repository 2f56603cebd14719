"""CPL addresses, and the types that are safe at each.

`0C100101` and `202375425W` are the same place. The notation chooses the command set: 32-bit or 16-bit.
"""

import re

from edge.protocols.cpl.frames import CommandSet
from edge.protocols.cpl.parameters import FIRST_PARAMETER, parameters_at
from edge.protocols.memory import Address, Area, tidy
from edge.protocols.tag import Tag
from edge.protocols.values import codec_for

_ADDRESS = re.compile(r"(?:(?:0X)?([0-9A-F]{8})H?|([0-9]{1,10})W)(?:\.([0-9]{1,2}))?")
_NUMBER = re.compile(r"[0-9][0-9.,]*(E[+-]?[0-9]+)?")
_FORMS = "eight hex digits such as 0C100101, or a decimal number and W such as 1001W"
_AS_TEXT = "A spreadsheet drops leading zeros and reads E as an exponent: format the column as text"
_RESERVED = range(0xA000, FIRST_PARAMETER)


class AddressSpace:
    """One device's two areas, whose limits depend on its settings."""

    def __init__(self, long: CommandSet, word: CommandSet, items: int) -> None:
        # A program's variables lie where its author put them, and each address between is an error.
        self.longs = _area("32-bit", long, items, bridge_gaps=False)
        self.words = _area("16-bit", word, items, bridge_gaps=True)
        self._real_tags: dict[int, str] = {}
        self._word_tags: dict[int, str] = {}

    def parse(self, text: str) -> Address:
        tidied = tidy(text).upper()
        match = _ADDRESS.fullmatch(tidied)
        if not match:
            # 10 may once have been 00000010 or 000001E1, or be 10W without its letter: never guess.
            hint = f". {_AS_TEXT}" if _NUMBER.fullmatch(tidied) else ""
            raise ValueError(f"{text!r} is not a CPL address: write {_FORMS}{hint}")
        area, cell = (self.longs, int(match[1], 16)) if match[1] else (self.words, int(match[2]))
        bit = int(match[3]) if match[3] else None
        return Address(self.format(area, cell, bit), area, cell, bit)

    def format(self, area: Area, cell: int, bit: int | None) -> str:
        text = f"{cell:08X}" if area is self.longs else f"{cell}W"
        if not 0 < cell < area.size:
            reach = "; RD and RU reach no further" if area.size == FIRST_PARAMETER <= cell else ""
            ends = "00000001 to FFFFFFFF" if area is self.longs else f"1W to {area.size - 1}W"
            raise ValueError(f"there is no {text}: addresses run from {ends}{reach}")
        if area is self.longs and cell >= FIRST_PARAMETER and not cell & 0xFF:
            # Whatever a spreadsheet expands to eight digits ends like this: 201001E2 becomes 20100100.
            raise ValueError(f"there is no {text}: a parameter's items count from 01. {_AS_TEXT}")
        if bit is not None and bit >= area.width * 8:
            raise ValueError(f"{text} has bits 0 to {area.width * 8 - 1}")
        return text if bit is None else f"{text}.{bit}"

    def check(self, tag: Tag) -> None:
        shape, cell = tag.codec.shape, tag.address.cell
        if "big" in (shape.word_order, shape.byte_order):
            raise ValueError(
                "CPL sends each value whole, so word_order and byte_order would garble it; remove them"
            )
        if tag.address.area is self.words:
            _check_word(tag)
        elif shape.type not in ("bool", "int32", "uint32", "float32"):
            raise ValueError(
                f"{tag.address.text} holds one 32-bit value, which {shape.type} would misread: "
                "use bool (BOOL), int32 (DINT), uint32 (DWORD, TIME) or float32 (REAL)"
            )
        if tag.writable and cell in _RESERVED:
            raise ValueError("variables from 0000A000 up belong to the SLP-D50 loader and cannot be writable")
        if tag.writable and (block := parameters_at(cell)) and block.writable == "never":
            raise ValueError(f"{tag.address.text} is in the {block.name}, which is read-only")
        if cell < FIRST_PARAMETER:
            self._check_against_others(tag)

    def _check_against_others(self, tag: Tag) -> None:
        """The wire has no types, so only another tag can show that a word is really a REAL."""
        cell = tag.address.cell
        if tag.codec.type == "float32":
            self._real_tags[cell] = tag.name
        elif tag.address.area is self.words:
            self._word_tags[cell] = tag.name
        else:
            return
        if cell in self._real_tags and cell in self._word_tags:
            raise ValueError(
                f"{self._word_tags[cell]} ({cell}W) is the REAL variable {self._real_tags[cell]} "
                f"({cell:08X}), and 16-bit commands read and write a REAL as garbage"
            )


def _area(name: str, commands: CommandSet, items: int, *, bridge_gaps: bool) -> Area:
    return Area(
        name,
        width=commands.width,
        size=commands.addresses,
        max_read=items,
        max_write=min(items, commands.max_write),
        frame_cost=commands.frame_cost,
        cell_cost=commands.cell_cost,
        max_scatter=items if commands.scatters else 0,
        scatter_cost=commands.cell_cost * 2,  # an address is as long as a value
        bridge_gaps=bridge_gaps,
    )


def _check_word(tag: Tag) -> None:
    kind, address = tag.codec.type, tag.address
    if kind.startswith("float"):
        effect = (
            "read and write a REAL variable as garbage"
            if address.cell < FIRST_PARAMETER
            else "carry a REAL parameter as tenths (int16 with scale 0.1)"
        )
        raise ValueError(f"16-bit commands {effect}; on a DMC50 use the address {address.cell:08X}")
    if kind not in ("bool", "int16", "uint16"):
        raise ValueError(f"{address.text} holds one 16-bit value: use int16, uint16 or bool, not {kind}")
    if tag.writable and address.bit == 15:
        raise ValueError(f"{address.text} is the sign, and writing it would change the cell's upper half too")
    if tag.writable and _can_set_sign(tag):
        raise ValueError(
            f"{address.text} is signed, so a raw value above 32767 would arrive negative: "
            "use int16, or set min and max so that this cannot happen"
        )


def _can_set_sign(tag: Tag) -> bool:
    shape = tag.codec.shape
    if shape.type != "uint16" or shape.bits:  # a field is a pattern of bits, like a bool
        return False
    highest = float(codec_for(shape._replace(null_values=())).decode(b"\xff\x7f"))
    if shape.scale < 0:
        return tag.min is None or tag.min < highest
    return tag.max is None or tag.max > highest
