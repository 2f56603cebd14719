"""Addresses: Fuji's `%M` notation, µGPCsx names, raw memory types, and the words of a message."""

import re
from dataclasses import replace

from edge.protocols.memory import Address, Area, tidy
from edge.protocols.micrex_sx.frames import MAX_WORDS

IO, STANDARD, RETAIN, SYSTEM, LINK = 0x00, 0x02, 0x04, 0x08, 0xFF
OTHER_IO = 0x01
"""I/O memory according to another implementation; the manual says 00."""

MAYBE_A_RELAY = (
    "a name in capitals may be a µGPCsx relay, and the manual does not say which bit that is. For a word, "
    "use lower case or give a numeric type. For a bit, use the form g00001.5"
)

_NAMES = {IO: "I/O", STANDARD: "standard", RETAIN: "retain", SYSTEM: "system", LINK: "link"}
_WRITABLE = (IO, OTHER_IO, STANDARD, RETAIN, LINK)
_WORDS = 1 << 24
_Z_WORDS = 0x800
_FUJI_TYPES = {"1": STANDARD, "3": RETAIN, "10": SYSTEM}
_FUJI_NUMBERS = {memory: number for number, memory in _FUJI_TYPES.items()}
_PREFIXES = {"z": STANDARD, "g": STANDARD, "gr": STANDARD, "ri": RETAIN, "rr": RETAIN, "fi": LINK}
_REALS = ("gr", "rr")

_FLAGS = re.ASCII | re.IGNORECASE
_BIT = r"(?:\.(\d{1,2}|[a-f]))?"
_FUJI = re.compile(r"%?M([XWD])(\d{1,2})\.(\d{1,9})" + _BIT, _FLAGS)
_NAMED = re.compile(r"(z|gr|g|ri|rr|fi)([0-9a-f]{1,6})" + _BIT, _FLAGS)
_RAW = re.compile(r"raw([0-9a-f]{2})\.(?:0x([0-9a-f]{1,6})|(\d{1,9}))" + _BIT, _FLAGS)
_INPUT_OUTPUT = re.compile(r"%?[IQ][XWD][\d.]+|[io][0-9a-f.]+", _FLAGS)
_MESSAGE = re.compile(r"W(\d{1,9})" + _BIT, _FLAGS)


class Memory:
    """The memory of one CPU or link module, with an area for each memory type in use."""

    def __init__(self, *, link_module: bool, g_base: int | None, frame_cost: int) -> None:
        self._link_module = link_module
        self._g_base = g_base
        self._frame_cost = frame_cost
        self._areas: dict[int, Area] = {}
        self.types: dict[Area, int] = {}

    def area(self, memory: int) -> Area:
        if memory not in self._areas:
            area = self._areas[memory] = Area(
                _NAMES.get(memory, f"type {memory:02X}"),
                width=2,
                size=_WORDS,
                max_read=MAX_WORDS,
                max_write=MAX_WORDS if memory in _WRITABLE else 0,
                frame_cost=self._frame_cost,
                cell_cost=2,
                bridge_gaps=memory in (STANDARD, RETAIN, SYSTEM, LINK),  # nothing is known of gaps elsewhere
            )
            self.types[area] = memory
        return self._areas[memory]

    def parse(self, text: str) -> Address:
        text = tidy(text)
        if match := _FUJI.fullmatch(text):
            return self._fuji(*match.groups())
        if match := _NAMED.fullmatch(text):
            return self._named(*match.groups())
        if match := _RAW.fullmatch(text):
            memory, word = int(match[1], 16), int(match[2], 16) if match[2] else int(match[3])
            return self._address(f"raw{memory:02X}.{word}", memory, word, match[4])
        if _INPUT_OUTPUT.fullmatch(text):
            raise ValueError(
                f"the position of {text} in I/O memory depends on the rack: let the PLC program copy it to "
                "standard memory, or give its word as in raw00.16"
            )
        raise ValueError(
            f"{text!r} is not a MICREX-SX address such as %MW1.1000, %MD3.20, %MX1.1000.5, g003E8, ri0000 "
            "or raw02.1000"
        )

    def format(self, area: Area, word: int, bit: int | None) -> str:
        if not 0 <= word < area.size:
            raise ValueError(f"{area.name} memory has no word {word}")
        if self.types[area] == STANDARD and self._g_base is not None and word >= self._g_base:
            return _with_bit(f"g{word - self._g_base:05X}", bit)
        return self.absolute(area, word, bit)

    def absolute(self, area: Area, word: int, bit: int | None) -> str:
        """Never a g name, which moves with `g_base`."""
        memory = self.types[area]
        if memory == LINK:
            return _with_bit(f"fi{word:04X}", bit)
        if memory in _FUJI_NUMBERS:
            return _with_bit(f"%M{'W' if bit is None else 'X'}{_FUJI_NUMBERS[memory]}.{word}", bit)
        return _with_bit(f"raw{memory:02X}.{word}", bit)

    def _fuji(self, size: str, number: str, digits: str, bit: str | None) -> Address:
        size, word = size.upper(), int(digits)
        if number not in _FUJI_TYPES:
            raise ValueError(f"%M{size}{number} is not a memory: 1 is standard, 3 retain and 10 system")
        if (size == "X") != (bit is not None):
            raise ValueError(f"a word is written %MW{number}.{word}, and its bit 5 is %MX{number}.{word}.5")
        type = "uint32" if size == "D" else "uint16"
        return self._address(f"%M{size}{number}.{word}", _FUJI_TYPES[number], word, bit, type)

    def _named(self, prefix: str, digits: str, bit: str | None) -> Address:
        name, word = prefix.lower(), int(digits, 16)
        text = f"{name}{word:0{5 if name in ('z', 'g') else 4}X}"
        if name == "z" and word >= _Z_WORDS:
            raise ValueError(f"{text} lies beyond z007FF, where the g names begin")
        if name in ("g", "gr"):
            if self._g_base is None:
                raise ValueError(
                    f"{text} needs the device key g_base: 0x800 by the manual's address table, or 0 by its "
                    "example. Compare one known value with the programming tool before you write"
                )
            word += self._g_base
        address = self._address(text, _PREFIXES[name], word, bit, "float32" if name in _REALS else "uint16")
        if name == "z":
            address = replace(address, end=_Z_WORDS)
        if prefix != name and name not in _REALS and bit is None:
            return replace(address, default_type=None, why_untyped=MAYBE_A_RELAY)
        return address

    def _address(self, text: str, memory: int, word: int, bit: str | None, type: str = "uint16") -> Address:
        if word >= _WORDS:
            raise ValueError(f"{text} lies beyond word {_WORDS - 1}, the last that a command can name")
        if memory == LINK and not self._link_module:
            raise ValueError(f"{text} is in a link module: give its SX-bus station as the device key station")
        if memory != LINK and self._link_module:
            raise ValueError(f"{text} is in a CPU, and a link module has only addresses such as fi1E00")
        number = _bit_number(bit)
        return Address(_with_bit(text, number), self.area(memory), word, number, type)


class Message:
    """The words of what a PLC sends, counted from 0."""

    def __init__(self, words: int) -> None:
        self.area = Area("message", width=2, size=words, max_read=words, cell_cost=2)

    def parse(self, text: str) -> Address:
        match = _MESSAGE.fullmatch(tidy(text))
        if not match:
            raise ValueError(
                f"on a listening link an address is a word of the message, as in W0 or W3.5, not {text!r}"
            )
        word, bit = int(match[1]), _bit_number(match[2])
        return Address(self.format(self.area, word, bit), self.area, word, bit, "uint16")

    def format(self, area: Area, word: int, bit: int | None) -> str:
        if not 0 <= word < area.size:
            raise ValueError(f"W{word} lies beyond the message, whose last word is W{area.size - 1}")
        return _with_bit(f"W{word}", bit)


def _bit_number(text: str | None) -> int | None:
    if text is None:
        return None
    bit = int(text, 10 if text.isdecimal() else 16)
    if bit > 15:
        raise ValueError(f"a word has bits 0 to 15, not {bit}")
    return bit


def _with_bit(text: str, bit: int | None) -> str:
    return text if bit is None else f"{text}.{bit}"
