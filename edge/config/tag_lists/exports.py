"""What the columns of other tools, such as Kepware, Neuron and FPWIN Pro, mean in our keys."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from fractions import Fraction

from edge.config.document import Map
from edge.config.settings import TYPE_ALIASES, fold
from edge.config.tag_lists import cells, type_names
from edge.config.tag_lists.readings import modbus_table

Note = Callable[[str], None]

_STRING_ADDRESS = re.compile(r"(.+)\.(\d+)([HL]?)", re.IGNORECASE)
_WRITES = re.compile(r"write|[書写寫]|^(r/?w|wo?)$")
_DENIES = re.compile(r"^no[nt]?[-_]?(write|writ)|protect|unwrit|notwrit|[不禁否]")
_READS = re.compile(r"read|subscribe|[読读讀]|^ro?$")


class Skipped(Exception):
    """A row that is no mistake, but cannot be polled."""


def take_access(row: Map, trust: bool) -> bool:
    """Return whether the row asks to be writable and is not. These tools mark nearly every tag so."""
    access = fold(row.pop("access", "ro"))
    writes = cells.flag(access) if cells.is_flag(access) else bool(_WRITES.search(access))
    writes, is_known = writes and not _DENIES.search(access), writes or cells.is_flag(access)
    if trust and not (is_known or _READS.search(access)):
        raise ValueError(f"access {access!r} is neither read nor write")
    if writes and trust:
        row.setdefault("writable", True)
    return writes and not trust and "writable" not in row


def take_type(row: Map, skip_unknown: bool) -> int:
    """Return the index of an array's first element."""
    if "address" in row:
        row["address"], count = cells.split_array(row["address"])
        if count is not None:
            row.setdefault("count", str(count))
    if "type" not in row:
        return 0
    if (keys := type_names.keys_of(row["type"])) is None:
        if skip_unknown or type_names.has_no_equal(row["type"]):
            raise Skipped(f"its type, {row['type']}, has no equal here")
        return 0
    del row["type"]
    for key, value in keys.items():
        row.setdefault(key, value)
    size = type_names.bytes_of(row.get("type", ""))
    if row.get("type") != "string" and row.get("length") in (str(size), str(max(1, size // 2))):
        del row["length"]  # it only repeats the size of the type
    return int(row.pop("first", 0))


def take_table(row: Map) -> None:
    """A Modbus number such as 30775 says its table by its first digit, which a manual may not mean."""
    digit = modbus_table(table := row.pop("table", ""))
    address = fold(row.get("address", ""))
    if digit and address.isdecimal() and len(address) in (5, 6) and address[0] != digit:
        prefix = {"4": "HR", "3": "IR", "1": "DI", "0": "CO"}[digit]
        raise ValueError(
            f"{address} would be read from another table than {table!r}. If the manual counts from 0, write "
            f"{prefix}{int(address)}"
        )


def take_bit(row: Map, zero_is_a_bit: bool, is_address: Callable[[str], bool]) -> None:
    """Some lists have a 0 here in every row that is no bit."""
    text = fold(row.pop("bit", ""))
    with suppress(ValueError):
        text = f"{float(text):g}"
    if text and not re.fullmatch(r"\d{1,2}|[a-f]", text):
        row.setdefault("bits", text)
    elif text and "address" in row:
        bit, kind = int(text, 10 if text.isdecimal() else 16), row.get("type")
        address = f"{row['address']}.{bit}"
        if kind in ("bool", None) and (bit or ((kind or zero_is_a_bit) and is_address(address))):
            row["address"] = address
        elif kind not in ("bool", None) and (bit or zero_is_a_bit):
            row.setdefault("bits", str(bit))


def take_divisor(row: Map) -> None:
    """On a float, decimal places only say how to show it."""
    divisor, places = row.pop("divisor", "1"), row.pop("decimals", "0")
    if row.get("type", "").startswith(("float", "bool", "string")):
        places = "0"
    if (divisor, places) == ("1", "0"):
        return
    try:
        scale, by = (Fraction(str(float(number))) for number in (row.get("scale", 1), divisor))
        if float(places) not in range(16):
            raise ValueError(places)
        row["scale"] = repr(float(scale / by / 10 ** int(float(places))))
    except (ValueError, ArithmeticError):
        raise ValueError(
            "a divisor must be a number other than 0, and decimals a whole number up to 15"
        ) from None


def take_string_length(row: Map, note: Note) -> None:
    """Kepware and Neuron write `DT100.16L` for a string of 16 bytes, and take H where neither is given."""
    match = fold(row.get("type", "")) == "string" and _STRING_ADDRESS.fullmatch(row["address"])
    if match and (match[3] or "length" not in row):
        row["address"], row["length"] = match[1], match[2]
        row.setdefault("byte_order", "little" if match[3].upper() == "L" else "big")
        note("strings marked L are read low byte first, and others high byte first; check a known one")


def take_kepware(row: Map, has_scaling_column: bool, note: Note) -> None:
    if milliseconds := row.pop("scan_ms", None):
        row.setdefault("scan", milliseconds if milliseconds[-1].isalpha() else f"{milliseconds}ms")
    ends = [row.pop(key, None) for key in ("raw_low", "raw_high", "scaled_low", "scaled_high")]
    clamps = [row.pop(key, "0") for key in ("clamp_low", "clamp_high")]
    unsaid = "linear" if any(ends) and not has_scaling_column and "scale" not in row else "none"
    negate, scaling = row.pop("negate", "0"), fold(row.pop("scaling", unsaid))
    if scaling == "none":
        return
    if scaling != "linear":
        raise ValueError(f"scaling {scaling!r} is not supported, only Linear; use scale and offset columns")
    try:
        raw_low, raw_high, low, high = (Fraction(str(float(end))) for end in ends)
        scale = (high - low) / (raw_high - raw_low)
        numbers = float(scale), float(low - raw_low * scale)
    except (TypeError, ValueError, ArithmeticError):
        raise ValueError(
            "linear scaling needs numbers for its raw and scaled ends, and raw ends that differ"
        ) from None
    sign = -1 if cells.flag(negate) else 1
    row["scale"], row["offset"] = (repr(sign * number + 0.0) for number in numbers)
    for key, end, clamp in zip(("min", "max")[::sign], (low, high), clamps, strict=True):
        if cells.flag(clamp):
            row.setdefault(key, repr(float(sign * end)))
            note("clamps became min and max, which limit writes; readings are not clamped")


def take_neuron(row: Map) -> None:
    for theirs, ours in (("decimal", "scale"), ("bias", "offset")):
        if (number := row.pop(theirs, "0")).strip("0.") != "":  # 0 means none
            row.setdefault(ours, number)


def qualify_by_group(rows: Sequence[Map]) -> None:
    """Neuron's names are unique only within a group."""
    uses = Counter(row.get("name") for row in rows)
    for row in rows:
        if (group := row.pop("group", None)) and "name" in row and uses[row["name"]] > 1:
            row["name"] = f"{group}/{row['name']}"


def parents(rows: Sequence[Map]) -> set[str]:
    """The arrays and structures whose elements have rows of their own."""
    names = (row.get("name", "") for row in rows if "address" in row)
    return {name[: mark.start()] for name in names for mark in re.finditer(r"[.\[]", name)}


def take_fpwin(row: Map, has_elements: bool) -> None:
    kind = fold(row.get("type", ""))
    if has_elements and kind not in TYPE_ALIASES:
        raise Skipped("its elements have rows of their own")
    if re.fullmatch(r"string\[\d+\]", kind):
        row["layout"] = "fpwin"
    elif kind.endswith("string") or kind.rpartition("]of")[2] not in TYPE_ALIASES:
        raise Skipped(f"its type, {row.get('type', 'none')}, has no equal here")
