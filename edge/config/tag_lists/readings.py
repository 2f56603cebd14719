"""What the cells of a column say about its meaning, where the heading leaves more than one."""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise

from edge.config.settings import fold
from edge.config.tag_lists import cells, type_names
from edge.config.tag_lists.headings import MORE_THAN_ONE_READING, may_multiply_or_divide, parts_of

MAY_MISLEAD = ("scale", "offset", "count")
_NUMERIC = ("scale", "divisor", "decimals", "offset", "min", "max", "deadband")
_WIDTHS = {1, 8, 16, 32, 64}
_POSITION = re.compile(r"\d+(\.[0-7])?")
_NUMBERED = re.compile(r"(.*?)(\d{1,9})")
_TABLES = {
    digit: re.compile(f"{names}|(fc|0x)?0?{function}h?([/,;&]+(0x)?\\w\\w?h?)*")
    for digit, function, names in (
        ("4", 3, "holding.*|hr|保持.*"),
        ("3", 4, "inputreg.*|ir|入力レジスタ|输入寄存器"),
        ("1", 2, "discrete.*|inputstatus"),
        ("0", 1, "coils?|コイル|线圈"),
    )
}
_A_NUMBER = r"(?=.*[1-9])[-+−]?[\d.,'’]+(e[-+]?\d+)?"
_SOME_BITS = r"[(\[]?(bits?|b)?\d+(\W+\d+)*[)\]]?|\d+\W[a-z]{3}|[a-z]{3}\W\d+|\d+月\d+日"  # or made a date
# For each key, what a cell looks like that is meant as its value, and a value that is well written.
_ATTEMPTS = {
    "pulse": (rf"{_A_NUMBER}((m|milli)?s(ec\w*|ek\w*)?|min\w*|(ミリ|毫|m)?秒)?\.?", "1s"),
    "layout": (r"fp.?win.*", "fpwin"),
    "bit": (_SOME_BITS, "1"),
    "bits": (_SOME_BITS, "1"),
    **dict.fromkeys(
        ("scale", "divisor", "decimals", "offset", "max", "raw_high", "scaled_high"), (_A_NUMBER, "2")
    ),
    **dict.fromkeys(("min", "raw_low", "scaled_low"), (_A_NUMBER, "0")),
}
_IN_WORDS = {
    "table": "the Modbus table, to check the addresses against",
    "scale": "a factor that multiplies the raw value",
    "divisor": "a number that divides the raw value",
    "decimals": "the decimal places of a whole number, so that 1 makes 21.5 of 215",
    "offset": "a number that is added to the value",
    "count": "a number of consecutive tags",
    "bit": "the number of a bit within the address",
    "access": "access rights, which count only with `trust_access: true`",
}


def in_words(key: str) -> str:
    return "a linear scaling" if key.startswith(("raw_", "scaled_")) else _IN_WORDS.get(key, f"the {key}")


def numbers(texts: Sequence[str]) -> list[float]:
    """Nothing, unless most of the cells are numbers."""
    found = []
    for text in texts:
        with suppress(ValueError):
            found.append(float(cells.factor(text, None)))
    return found if 2 * len(found) > len(texts) else []


def stand_in(key: str, text: str) -> str:
    """For a cell that is meant as a value, such as a pulse with no unit, one that can be read."""
    pattern, value = _ATTEMPTS.get(key, ("", text))
    return value if re.fullmatch(pattern, fold(text)) else text


def changes_nothing(heading: str, texts: Sequence[str]) -> bool:
    """One is neutral as a factor or a size, but not as decimal places or a switch."""
    neutral = {"1"} if set(parts_of(heading)) & {"scale", "factor", "divisor", "size"} else {"0"}
    return set(map(fold, texts)) in (neutral, {"0"}, set())


def borne_out(key: str | None, texts: Sequence[str]) -> str | None:
    """The key that a heading suggests, if the cells agree."""
    found = set(numbers(texts))
    whole = all(number.is_integer() for number in found)
    if key in _NUMERIC and not found:
        return MORE_THAN_ONE_READING if key in _NUMERIC[:4] else None
    if key == "table":
        return key if all(map(modbus_table, texts[:100])) else None
    doubtful = {
        "scale": whole and min(found, default=1) <= 0,  # powers of ten, as SunSpec has them
        "divisor": min(found, default=1) < 1,
        "decimals": not whole or not 0 <= min(found, default=0) <= max(found, default=0) <= 9,
        "bit": bool(found - {1, 8}) and found <= _WIDTHS,
        "bits": bool(found) and found <= _WIDTHS,
    }
    return MORE_THAN_ONE_READING if doubtful.get(key or "") else key


def choices(key: str, heading: str, texts: Sequence[str]) -> list[str]:
    """What `tags_columns` might call a column whose meaning is in doubt."""
    if key != MORE_THAN_ONE_READING:
        return [key, "ignore"]
    if not (found := numbers(texts)):
        return ["word_order", "ignore"] if {"big", "little"} >= set(map(fold, texts)) else ["ignore"]
    if min(found) < 0 or not all(number.is_integer() for number in found):
        return ["scale", "ignore"] if min(found) > 0 else ["ignore"]
    if (parts := set(parts_of(heading))) & {"bit", "bits", "order"}:
        return ["ignore"]
    if "size" in parts:
        return ["count", "length", "ignore"]
    return ["decimals", "ignore"] if max(found) <= 9 else ["scale", "divisor", "ignore"]


def other_reading(
    key: str, heading: str, texts: Sequence[str], types: Sequence[str], addresses: Sequence[str]
) -> tuple[str, str] | None:
    """What else a column that we use could do, and the key for that. The three sequences go row by row."""
    if key == "scale" and may_multiply_or_divide(heading):
        found = numbers(texts)
        if any(number > 1 for number in found) and not any(0 < number < 1 for number in found):
            return "divide it", "divisor"
    are_positions = key == "offset" and all(map(_POSITION.fullmatch, texts))
    if are_positions and any(numbers(texts)) and 2 * len(set(texts)) > len(texts):
        return "give positions in memory", "ignore"
    if key == "count" and _gives_sizes(heading, texts, types, addresses):
        return "give each value's size, which its type already does", "ignore"
    return None


def _gives_sizes(heading: str, texts: Sequence[str], types: Sequence[str], addresses: Sequence[str]) -> bool:
    rows = [
        (int(text), type_names.bytes_of(kind), _NUMBERED.fullmatch(address))
        for text, kind, address in zip(texts, types, addresses, strict=True)
        if text.isdecimal() and len(text) < 9
    ]
    runs_into_the_next = any(
        count > 1
        and size > 2
        and here
        and there
        and (there[1], int(there[2])) == (here[1], int(here[2]) + count)
        for (count, size, here), (_, _, there) in pairwise(rows)
    )
    several = [(count, size) for count, size, _ in rows if count > 1]
    are_sizes = several and any(all(count * cell == size for count, size in several) for cell in (1, 2))
    return runs_into_the_next or bool(are_sizes and fold(heading) != "count")


def modbus_table(text: str) -> str | None:
    """The first digit of its numbers, for a table's name or the function code that reads it."""
    return next((digit for digit, names in _TABLES.items() if names.fullmatch(fold(text))), None)
