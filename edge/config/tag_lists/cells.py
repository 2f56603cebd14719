"""Single cells, as people and spreadsheets write them. Where two readings exist, neither is taken."""

import math
import re
import unicodedata
from contextlib import suppress
from fractions import Fraction

from edge.config.settings import fold


class Numeric(str):
    """A workbook's number, whose dot can only be a decimal point."""

    __slots__ = ()


class Damaged(str):
    """A workbook's cell that has no usable value. The text says why."""

    __slots__ = ()


_YES = {
    "true", "yes", "y", "on", "1", "○", "◯", "〇", "✓", "✔", "はい", "可", "是", "真",
    "wahr", "ja", "vrai", "oui", "verdadero", "vero",
}  # fmt: skip
_NO = {
    "false", "no", "n", "off", "0", "-", "×", "✕", "いいえ", "不可", "否", "假",
    "falsch", "nein", "faux", "non", "falso",
}  # fmt: skip
_SCIENTIFIC = re.compile(r"\d([.,]\d+)?e[+-]\d+")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<mark>[.,'’])\d{3}(?:(?P=mark)\d{3})*(?P<fraction>[.,]\d+)?")
_RATIO = re.compile(r"(?:[x×*]|(\d+(?:\.\d+)?)?([/÷]))(\d+(?:\.\d+)?)")
_ARRAY = re.compile(r"(.+?)\s*((?:\[\d{1,6}\]\s*){1,2})")
_PLACEHOLDER = re.compile(r"[-‐–—―−－ー/／]+|n/a|<no ?value>", re.IGNORECASE)
_INVISIBLE = "\u200b\u200c\u200d\u2060"


def trimmed(cell: str) -> str:
    return cell if type(cell) is not str else cell.strip().strip(_INVISIBLE).strip()


def is_placeholder(cell: str) -> bool:
    return bool(_PLACEHOLDER.fullmatch(cell))


def is_flag(cell: str) -> bool:
    return fold(cell) in _YES or fold(cell) in _NO


def flag(cell: str) -> bool:
    if not is_flag(cell):
        raise ValueError(f"{cell!r} is neither true nor false")
    return fold(cell) in _YES


def address(cell: str) -> str:
    if cell[:1].isdigit() and _SCIENTIFIC.fullmatch(fold(cell)):
        raise ValueError(
            f"a spreadsheet has made the number {cell} of it; format the column as text and type it again"
        )
    # The two ways in which people keep a spreadsheet from taking it for a number.
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")


def split_array(cell: str) -> tuple[str, int | None]:
    """`DT20 [3]` is three values from DT20, and `DT20 [2][3]` is six."""
    if not (cell.endswith("]") and (array := _ARRAY.fullmatch(cell))):
        return cell, None
    return array[1], math.prod(map(int, re.findall(r"\d+", array[2])))


def bare_address(cell: str) -> str:
    """To tell whether a cell is an address at all."""
    with suppress(ValueError):
        return split_array(address(trimmed(cell)))[0]
    return ""


def factor(cell: str, separator: str | None) -> str:
    """Like `number`, and also `1/10`, `/10` and `x0.1`."""
    if not (ratio := _RATIO.fullmatch(fold(cell))):
        return number(cell, separator)
    if ratio[2] and not float(ratio[3]):
        raise ValueError(f"{cell!r} divides by zero")
    return repr(float(Fraction(ratio[1] or 1) / Fraction(ratio[3]))) if ratio[2] else ratio[3]


def may_be_thousands(cell: str, separator: str | None) -> bool:
    """`1.000`, which we read as one, where nothing shows that the author's decimal mark is a dot."""
    grouped = separator != "," and not isinstance(cell, Numeric) and _GROUPED.fullmatch(fold(cell))
    return bool(grouped and not grouped["fraction"] and fold(cell).count(".") == 1)


def number(cell: str, separator: str | None) -> str:
    """With a decimal point and no grouping."""
    if isinstance(cell, Numeric):
        return cell
    text = "".join(unicodedata.normalize("NFKC", cell).replace("−", "-").removeprefix("'").split())
    if grouped := _GROUPED.fullmatch(text):
        mark = grouped["mark"]
        if grouped["fraction"] or text.count(mark) > 1 or mark in "'’":
            if (grouped["fraction"] or "").startswith(mark):
                raise ValueError(f"{cell!r} is not a number")
            return text.replace(mark, "").replace(",", ".")
        # Semicolons come from countries that group with a dot.
        if mark == "," or separator == ";":
            whole, fraction = text.replace(mark, ""), text.replace(mark, ".")
            raise ValueError(f"{cell} could be {whole} or a fraction; write {whole} or {fraction}0")
    return text.replace(",", ".")
