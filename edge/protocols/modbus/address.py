"""The four tables of a device, and the two ways to name a place in them.

`HR100` counts from 0, as the wire does. `40101` counts from 1, as most manuals do. They are one register.
"""

import re
import sys

from edge.protocols.memory import Address, Area, tidy
from edge.protocols.modbus import frames
from edge.protocols.modbus.options import ModbusOptions

READ_FUNCTIONS = {
    "CO": frames.READ_COILS,
    "DI": frames.READ_DISCRETE_INPUTS,
    "HR": frames.READ_HOLDING_REGISTERS,
    "IR": frames.READ_INPUT_REGISTERS,
}
_WRITE_FUNCTIONS = {"CO": frames.WRITE_COILS, "HR": frames.WRITE_REGISTERS}
_TABLE_DIGITS = {"0": "CO", "1": "DI", "3": "IR", "4": "HR"}

_BIT = r"(?:\.([0-9]{1,2}))?"
_FROM_ZERO = re.compile(rf"(CO|DI|HR|IR)(?:([0-9]{{1,9}})|0X([0-9A-F]{{1,8}})){_BIT}")
_FROM_ONE = re.compile(rf"([0134])([0-9]{{4,5}}){_BIT}")
_BARE = re.compile(rf"([0-9]{{1,9}}){_BIT}")
_READ_WITHOUT_DATA = 7  # the bytes of both PDUs


class Tables:
    """One device's areas, whose limits depend on its keys. In CO and DI, each bit is a cell of one byte."""

    def __init__(self, options: ModbusOptions, overhead: int) -> None:
        self.areas = {name: _area(name, options, overhead) for name in READ_FUNCTIONS}

    def parse(self, text: str) -> Address:
        tidied = tidy(text).upper()
        if match := _FROM_ZERO.fullmatch(tidied):
            table, decimal, hexadecimal, bit = match.groups()
            cell = int(decimal) if decimal else int(hexadecimal, 16)
        elif match := _FROM_ONE.fullmatch(tidied):
            table, cell, bit = _TABLE_DIGITS[match[1]], int(match[2]) - 1, match[3]
            _check_reference(tidied, table, cell, bit)
        else:
            raise ValueError(_why_not(text, tidied))
        area, number = self.areas[table], None if bit is None else int(bit)
        default_type = "bool" if area.width == 1 else "uint16"
        return Address(sys.intern(format_address(area, cell, number)), area, cell, number, default_type)


def format_address(area: Area, cell: int, bit: int | None) -> str:
    text = f"{area.name}{cell}"
    if cell >= area.size:
        raise ValueError(f"there is no {text}: the last address is {area.name}{area.size - 1}")
    if bit is None:
        return text
    if area.width == 1:
        raise ValueError(f"{text} is a single bit already, so it has no bit {bit}")
    if bit > 15:
        raise ValueError(f"{text} has bits 0 to 15")
    return f"{text}.{bit}"


def whole_pairs(cells: range, first: int) -> range:
    """The fewest registers that hold these and divide no pair. Pairs begin at `first`, which is 0 or 1."""
    start, stop = cells.start - (cells.start - first) % 2, cells.stop + (cells.stop - first) % 2
    return range(max(start, 0), min(stop, frames.ADDRESSES))


def _area(name: str, options: ModbusOptions, overhead: int) -> Area:
    bits = READ_FUNCTIONS[name] in frames.READS_OF_BITS
    room_for_pairs = 2 if options.read_pairs and not bits else 0
    max_write = frames.MAX_CELLS[_WRITE_FUNCTIONS[name]] if name in _WRITE_FUNCTIONS else 0
    return Area(
        name,
        width=1 if bits else 2,
        size=frames.ADDRESSES,
        max_read=frames.MAX_CELLS[READ_FUNCTIONS[name]] - room_for_pairs,
        max_write=min(max_write, 1) if options.write_functions == "single" else max_write,
        frame_cost=_READ_WITHOUT_DATA + 2 * overhead,
        cell_cost=1 / 8 if bits else 2,
        bridge_gaps=options.read_unused,
    )


def _check_reference(text: str, table: str, cell: int, bit: str | None) -> None:
    if cell < 0:
        raise ValueError(
            f"there is no {text}, because numbers of this form count from 1. If the manual counts from 0, "
            f"write each address with its table, such as {table}0 or HR{int(text.partition('.')[0])}"
        )
    if bit == "1" and table in ("HR", "IR"):
        raise ValueError(
            f"{text} could be bit 1 or bit 10, because a spreadsheet drops a zero at the end: "
            f"write {table}{cell}.1 or {table}{cell}.10"
        )


def _why_not(text: str, tidied: str) -> str:
    if not (match := _BARE.fullmatch(tidied)):
        return (
            f"{text!r} is not a Modbus address: write HR100, IR100, CO5, DI5 or HR100.3, which count from 0, "
            "or 40101, 30101, 00006 or 10006, which count from 1"
        )
    number, bit = int(match[1]), f".{match[2]}" if match[2] else ""
    advice = f"{tidied} does not say which table it is in, or whether it counts from 0 or from 1. "
    if not 0 < number <= frames.ADDRESSES:
        return advice + "Write the table before the address on the wire, such as HR0"
    advice += (
        f"For a holding register, write HR{number}{bit} if the manual counts from 0, "
        f"or HR{number - 1}{bit} if it counts from 1"
    )
    if bit:
        return advice
    return f"{advice}. If a spreadsheet has dropped the zeros of the coil 0{number:04}, write CO{number - 1}"
