"""Value types: how the bytes of some cells become a value, and a value becomes bytes."""

import codecs
import math
import re
import struct
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from operator import itemgetter
from typing import Any, Literal, NamedTuple

from edge.protocols.memory import swap_bytes

Value = bool | int | float | str
Order = Literal["little", "big"]

_FORMATS = {
    "int8": "b", "uint8": "B", "int16": "h", "uint16": "H", "int32": "i", "uint32": "I",
    "int64": "q", "uint64": "Q", "float32": "f", "float64": "d", "bcd16": "H", "bcd32": "I",
}  # fmt: skip
_UNSIGNED = {1: "B", 2: "H", 4: "I", 8: "Q"}
_FLOAT32 = struct.Struct("<f")
_FPWIN_HEAD = struct.Struct("<HH")  # a string's capacity, and its length
_UNDEFINED_BYTES = re.compile("[\uf8f0-\uf8f3]")  # what cp932 makes of A0, FD, FE and FF

TYPES = ("bool", *_FORMATS, "string")


class BadValue(ValueError):
    """The cells hold something that is no value of the tag's type."""


class NoReading(BadValue):
    """The cells hold one of the tag's `null_values`."""


class Shape(NamedTuple):
    """All that decides how a tag is decoded, apart from where it lies."""

    type: str
    width: int = 2
    """Bytes in a cell of the tag's area."""
    bit: int | None = None
    length: int = 0
    """A string's bytes."""
    encoding: str = "ascii"
    word_order: Order = "little"
    byte_order: Order = "little"
    scale: float = 1
    offset: float = 0
    wire_order: Order = "little"
    """The byte order that the driver has undone already, to hand over little-endian cells."""
    layout: Literal["fpwin"] | None = None
    bits: tuple[int, int] | None = None
    """The lowest and the highest bit of an unsigned field."""
    null_values: tuple[int | float, ...] = ()


class Codec:
    """Decoding has two steps, so that a scan can unpack a whole block at once and convert only what changed.

    `format` is the struct code of the raw value, `skip` bytes into the tag's cells. `convert` turns that
    into the value or raises BadValue, and is None where the raw value is the value.
    """

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self.type = shape.type
        self.scaled = shape.scale != 1 or shape.offset != 0
        self._scale, self._offset = Fraction(str(shape.scale)), Fraction(str(shape.offset))
        if shape.type == "bool":
            self._size = shape.width
        elif shape.type == "string":
            self._size = shape.length + _FPWIN_HEAD.size * (shape.layout == "fpwin")
        else:
            self._size = struct.calcsize("<" + _FORMATS[shape.type])
        self.cells = -(-self._size // shape.width)
        self._span = self.cells * shape.width
        # A number's cells are in order if the wire had them so. Text runs through the bytes, so it is not.
        self._swaps = shape.byte_order != ("little" if shape.type == "string" else shape.wire_order)
        self.skip = int(self._size == 1 and shape.width == 2 and self._swaps)
        self.format, self.convert = self._decoder()

    @property
    def whole(self) -> bool:
        """Whether every value is an integer."""
        integers = self._scale.denominator == self._offset.denominator == 1
        return integers and self.type.startswith(("int", "uint", "bcd"))

    def decode(self, cells: bytes) -> Value:
        (raw,) = struct.unpack_from("<" + self.format, cells, self.skip)
        value: Value = self.convert(raw) if self.convert else raw
        return value

    @property
    def mask(self) -> bytes | None:
        """The bits of its cells that a write changes, unless that is all of them."""
        shape = self.shape
        if shape.layout:  # the capacity is the program's
            return bytes(2).ljust(self._span, b"\xff")
        if shape.bit is not None:
            return (1 << shape.bit).to_bytes(self._span, "little")
        ones = self.raw_range[1] << shape.bits[0] if shape.bits else (1 << 8 * self._size) - 1
        return None if ones + 1 == 1 << 8 * self._span else self._reorder(ones.to_bytes(self._span, "little"))

    def encode(self, value: object) -> tuple[bytes, bytes | None]:
        """The cells' new bytes, and the mask. Raises ValueError."""
        if self.type == "bool":
            return self._encode_bool(value), self.mask
        data = self._encode_string(value) if self.type == "string" else self._encode_number(value)
        head = _FPWIN_HEAD.pack(self.shape.length, len(data)) if self.shape.layout else b""
        return head + self._reorder(data.ljust(self._span - len(head), b"\0")), self.mask

    def _reorder(self, data: bytes) -> bytes:
        """Between the device's order and little-endian, either way."""
        if self._swaps and len(data) % 2 == 0:
            data = swap_bytes(data)
        if self.shape.word_order == "big" and self.type != "string":
            data = b"".join(data[at : at + 2] for at in reversed(range(0, len(data), 2)))
        return data

    def _decoder(self) -> tuple[str, Callable[[Any], Value] | None]:
        shape = self.shape
        if shape.type == "bool":
            bit = -1 if shape.bit is None else 1 << shape.bit
            return _UNSIGNED[shape.width], lambda raw: raw & bit != 0
        if shape.type == "string":
            self.skip = 0
            return f"{self._span}s", self._decode_string
        finish = self._finisher()
        if shape.null_values:
            finish = _unless_among(self._null_raws(), finish or int)
        if shape.bits:
            finish = _of_field(shape.bits[0], self.raw_range[1], finish or int)
        order = self._reorder(bytes(range(self._size)))
        swapped = self._size > 1 and order != bytes(range(self._size))
        if not (swapped or shape.type.startswith("float")):
            return _FORMATS[shape.type], finish
        # Floats are compared as bytes, since a NaN never equals itself and would count as a change.
        unpack, pick = struct.Struct("<" + _FORMATS[shape.type]).unpack, itemgetter(*order)
        if finish is None:
            return f"{self._size}s", lambda raw: unpack(bytes(pick(raw)))[0]
        return f"{self._size}s", lambda raw: finish(unpack(bytes(pick(raw)) if swapped else raw)[0])

    def _null_raws(self) -> frozenset[int | float]:
        """As the cells hold them. Raises ValueError for one that they cannot."""
        return frozenset(map(self._null_raw, self.shape.null_values))

    def _null_raw(self, value: int | float) -> int | float:
        if self.type.startswith("float"):
            code = "<" + _FORMATS[self.type]
            return float(struct.unpack(code, struct.pack(code, value))[0]) if abs(value) < 3.5e38 else value
        (low, high), patterns = self.raw_range, 1 << 8 * self._size
        if isinstance(value, int) and low <= value <= high:
            return int(str(value), 16) if self.type.startswith("bcd") else value
        # Manuals often give the bit pattern, such as 8000 in hex, whatever the type.
        if isinstance(value, int) and high < value < patterns and not self.shape.bits:
            return value - patterns if low < 0 else value
        raise ValueError(
            f"null_values has {value}, which this {self.type} never holds; they are raw, unscaled values"
        )

    def _finisher(self) -> Callable[[Any], Value] | None:
        if self.type.startswith("float"):
            shorten = shortest_float32 if self.type == "float32" else _finite
            if not self.scaled:
                return shorten
            scale, offset = Decimal(str(self.shape.scale)), Decimal(str(self.shape.offset))
            return lambda raw: _finite(float(Decimal(repr(shorten(raw))) * scale + offset))
        if not self.scaled:
            return _from_bcd if self.type.startswith("bcd") else None
        # Integers until one correctly rounded division: 231 * 0.1 is 23.1, not 23.100000000000001.
        divisor = math.lcm(self._scale.denominator, self._offset.denominator)
        factor, addend = int(self._scale * divisor), int(self._offset * divisor)
        scaled: Callable[[int], Value] = (
            (lambda raw: _within_64_bits(raw * factor + addend))
            if divisor == 1
            else (lambda raw: (raw * factor + addend) / divisor)
        )
        return (lambda raw: scaled(_from_bcd(raw))) if self.type.startswith("bcd") else scaled

    def _decode_string(self, raw: bytes) -> str:
        shape = self.shape
        text = self._fpwin_text(raw) if shape.layout else self._reorder(raw)[: self._size]
        text = text.partition(b"\0")[0]
        try:
            # Erased memory holds FF. It is padding unless it is a letter, as in the Western code pages.
            value = (text if _has_letter_ff(shape.encoding) else text.rstrip(b"\xff")).decode(shape.encoding)
        except UnicodeDecodeError:
            raise BadValue(f"not {shape.encoding} text") from None
        if not value.isascii() and _UNDEFINED_BYTES.search(value):
            raise BadValue(f"not {shape.encoding} text")
        return value

    def _fpwin_text(self, raw: bytes) -> bytes:
        capacity, length = _FPWIN_HEAD.unpack_from(raw)
        if capacity not in (0, self.shape.length):
            raise BadValue(f"its first word gives a capacity of {capacity}, not {self.shape.length}")
        if length > self.shape.length:
            raise BadValue(f"its second word gives a length of {length}, which is above its capacity")
        return self._reorder(raw[_FPWIN_HEAD.size :])[:length]

    def _encode_bool(self, value: object) -> bytes:
        if not isinstance(value, bool):
            raise ValueError(f"expected true or false, not {_show(value)}")
        return (value << (self.shape.bit or 0)).to_bytes(self._span, "little")

    def _encode_string(self, value: object) -> bytes:
        if not isinstance(value, str):
            raise ValueError(f"expected text, not {_show(value)}")
        try:
            data = value.encode(self.shape.encoding)
        except UnicodeEncodeError as error:
            raise ValueError(f"{self.shape.encoding} has no {value[error.start]!r}") from None
        if b"\0" in data:
            raise ValueError("text cannot hold a NUL, which ends it")
        if len(data) > self.shape.length:
            raise ValueError(f"the text takes {len(data)} bytes, and the tag holds {self.shape.length}")
        return data

    def _encode_number(self, value: object) -> bytes:
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise ValueError(f"expected a number, not {_show(value)}")
        if isinstance(value, float) and not math.isfinite(value):
            raise ValueError("expected a finite number")
        exact = (Fraction(str(value)) - self._offset) / self._scale
        if self.type.startswith("float"):
            try:
                return struct.pack("<" + _FORMATS[self.type], float(exact))
            except OverflowError:
                raise ValueError(f"{value} is too large for {self.type}") from None
        if not self.scaled and exact.denominator != 1:
            raise ValueError(f"{value} is not a whole number, as {self.type} needs")
        raw = math.floor(abs(exact) + Fraction(1, 2)) * (-1 if exact < 0 else 1)
        low, high = self.raw_range
        if not low <= raw <= high:
            ends = sorted(end * self._scale + self._offset for end in (low, high))
            shown = " to ".join(str(int(end) if end.denominator == 1 else float(end)) for end in ends)
            raise ValueError(f"{value} is outside the range of this {self.type}, {shown}")
        if isinstance(value, float) and abs(raw) > 2**53:
            raise ValueError(f"{value} has lost digits on its way; send it as a whole number")
        raw <<= self.shape.bits[0] if self.shape.bits else 0
        return struct.pack(
            "<" + _FORMATS[self.type], int(str(raw), 16) if self.type.startswith("bcd") else raw
        )

    @property
    def raw_range(self) -> tuple[int, int]:
        """Of an integer or BCD type."""
        bits = self.shape.bits[1] - self.shape.bits[0] + 1 if self.shape.bits else self._size * 8
        if self.type.startswith("bcd"):
            return 0, 10 ** (bits // 4) - 1
        return (0, 2**bits - 1) if self.type.startswith("u") else (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)


@lru_cache(maxsize=4096)
def codec_for(shape: Shape) -> Codec:
    """Tags of one shape share a codec. Raises ValueError for a shape that makes no sense."""
    if shape.type not in TYPES:
        raise ValueError(f"unknown type {shape.type!r}; the types are {', '.join(TYPES)}")
    if shape.bit is not None and shape.type != "bool":
        raise ValueError(f"a bit is a bool, not {shape.type}")
    if shape.type in ("bool", "string") and (shape.scale != 1 or shape.offset != 0):
        raise ValueError(f"a {shape.type} cannot have a scale or an offset")
    if shape.scale == 0:
        raise ValueError("scale cannot be 0")
    if (shape.type == "string") != (shape.length > 0):
        raise ValueError("a string needs a length in bytes, and no other type has one")
    try:
        if b"\0" in "A".encode(codecs.lookup(shape.encoding).name):
            raise ValueError(f"{shape.encoding} cannot be used, since a NUL byte ends a string")
    except LookupError:
        raise ValueError(f"unknown encoding {shape.encoding!r}") from None
    if shape.type == "string" and shape.byte_order == "big" and shape.width == 1 and shape.length % 2:
        raise ValueError("a string with swapped bytes needs an even length here")
    if shape.layout and (shape.type, shape.width) != ("string", 2):
        raise ValueError(f"layout {shape.layout} is for a string in word memory")
    if shape.null_values and shape.type in ("bool", "string"):
        raise ValueError(f"a {shape.type} cannot have null_values")
    if shape.bits and not shape.type.startswith("uint"):
        raise ValueError(f"bits makes an unsigned field of a whole cell, so it cannot go with {shape.type}")
    if shape.bits and shape.bits[1] >= (width := int(shape.type.removeprefix("uint"))):
        raise ValueError(f"a {shape.type} has only the bits 0 to {width - 1}")
    return Codec(shape)


@lru_cache
def _has_letter_ff(encoding: str) -> bool:
    return b"\xff".decode(encoding, "ignore").isalpha()


def _unless_among(nulls: frozenset[int | float], then: Callable[[Any], Value]) -> Callable[[Any], Value]:
    def convert(raw: int | float) -> Value:
        if raw in nulls:
            raise NoReading("no reading")
        return then(raw)

    return convert


def _of_field(lowest: int, mask: int, then: Callable[[Any], Value]) -> Callable[[Any], Value]:
    return lambda raw: then(raw >> lowest & mask)


def _finite(number: float) -> float:
    if not math.isfinite(number):
        raise BadValue("not a number" if math.isnan(number) else "infinite")
    return number


def shortest_float32(number: float) -> float:
    """The shortest decimal that means this float32: 23.1, not 23.100000381469727."""
    if not -3.4e38 < number < 3.4e38:  # beyond, rounding up would overflow
        return float(f"{_finite(number):.9g}")
    exact = _FLOAT32.pack(number)
    for spec in ("%.6g", "%.7g", "%.8g"):
        if _FLOAT32.pack(short := float(spec % number)) == exact:
            return short
    return float(f"{number:.9g}")


def _from_bcd(raw: int) -> int:
    digits = f"{raw:X}"
    if not digits.isdecimal():
        raise BadValue("not BCD")
    return int(digits)


def _within_64_bits(number: int) -> int | float:
    return number if -(2**63) <= number < 2**64 else float(number)


def _show(value: object) -> str:
    if isinstance(value, bool) or value is None:
        return {True: "true", False: "false", None: "null"}[value]
    if isinstance(value, str):
        return f"the text {value[:40]!r}"
    return str(value) if isinstance(value, int | float) else "a list or an object"
