"""Finding the header among the first rows of a tag list."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial

import yaml

from edge.config.settings import ListSettings, fold
from edge.config.tag_lists import cells
from edge.config.tag_lists.headings import guess, key_of, letter

HEADER_WITHIN = 100
_FPWIN = ("class", "name", "unused", "address", "type", "unused", "description")

Row = tuple[int, Sequence[str]]
IsAddress = Callable[[str], bool]


class Evidence(IntEnum):
    """A stronger kind wins, so that learning new words never moves the header of a list that loads."""

    ADDRESSES_FIRST = 1
    PARTS = 2
    WHOLE_NAMES = 3
    TAGS_COLUMNS = 4


@dataclass(frozen=True, slots=True)
class Header:
    line: int
    headings: Sequence[str]
    rank: tuple[Evidence, int]
    implied: Sequence[str] | None = None
    """For a list that begins at `line` with no header: the keys of its first columns."""

    @property
    def is_written(self) -> bool:
        return self.implied is None

    def with_headings(self, headings: Sequence[str]) -> "Header":
        return replace(self, headings=[" ".join(heading.split()) for heading in headings])


def find_headers(
    tops: Mapping[str, Sequence[Row]], keys: ListSettings, is_address: IsAddress
) -> dict[str, Header]:
    """The headers with the strongest evidence, among all sheets or all ways to split a text."""
    given = {fold(heading): key for heading, key in keys.tags_columns.items()}
    ways: list[Callable[[Sequence[Row], IsAddress], Header | None]] = [
        _by_whole_names,
        _by_parts,
        _by_addresses,
    ]
    if given:
        ways.insert(0, partial(_by_tags_columns, given))
    for way in ways:
        found = {name: way(rows, is_address) for name, rows in tops.items() if rows}
        if headers := {name: each for name, each in found.items() if each and each.line <= HEADER_WITHIN}:
            return {name: each.with_headings(each.headings) for name, each in headers.items()}
    return {}


def filled(rows: Iterable[Row]) -> list[Row]:
    return [(number, texts[:200]) for number, texts in rows if any(map(str.strip, texts))]


def _by_tags_columns(given: Mapping[str, str], rows: Sequence[Row], is_address: IsAddress) -> Header | None:
    for number, texts in rows:
        meant = (given.get(fold(text)) or key_of(text) or guess(text) for text in texts)
        if given.keys() <= set(map(fold, texts)) and {"address", "place"} & set(meant):
            return Header(number, texts, (Evidence.TAGS_COLUMNS, 0))
    letters = _letters(rows)
    for index in (at for at, each in enumerate(letters) if given.get(each.lower()) == "address"):
        for row in rows:
            if holds_addresses(_below([row], index), is_address):
                return Header(row[0], letters, (Evidence.TAGS_COLUMNS, len(letters)), ())
    return None


def _by_whole_names(rows: Sequence[Row], is_address: IsAddress) -> Header | None:
    for at, (number, texts) in enumerate(rows):
        if len(texts) > 1 and {"name", "address"} <= {key_of(text) for text in texts if len(text) < 60}:
            return Header(number, texts, (Evidence.WHOLE_NAMES, 0))
        if len(texts) >= 5 and texts[0].strip().upper().startswith("VAR_GLOBAL"):  # FPWIN Pro writes none
            if not any(map(is_address, _below(rows[at:], 3))) and _by_parts(rows, is_address):
                return None
            return Header(number, [*map(letter, range(len(_FPWIN)))], (Evidence.WHOLE_NAMES, 0), _FPWIN)
    return None


def _by_parts(rows: Sequence[Row], is_address: IsAddress) -> Header | None:
    """A title may speak of addresses too, so the row with the most known headings is taken."""
    found = []
    for at, (number, texts) in enumerate(rows):
        meant = [key_of(text) or guess(text) for text in texts]
        places = [index for index, key in enumerate(meant) if key in ("address", "place", "name")]
        is_data = any(holds_addresses([text], is_address) for text in texts if not text.isdecimal())
        if not is_data and any(holds_addresses(_below(rows[at + 1 :], each), is_address) for each in places):
            found.append(Header(number, texts, (Evidence.PARTS, sum(map(bool, meant)))))
    return max(found, key=lambda header: header.rank, default=None)


def _by_addresses(rows: Sequence[Row], is_address: IsAddress) -> Header | None:
    """As FPWIN GR7 exports comments. Bare numbers might only count the rows."""
    number, texts = rows[0]
    if texts[0].strip().isdecimal() or not all(
        holds_addresses(_below(some, 0), is_address) for some in (rows[:1], rows)
    ):
        return None
    letters = _letters(rows)
    return Header(number, letters, (Evidence.ADDRESSES_FIRST, len(letters)), ("address", "description"))


def _letters(rows: Sequence[Row]) -> list[str]:
    return [letter(index) for index in range(max(len(texts) for _, texts in rows))]


def why_none(rows: Sequence[Row], is_address: IsAddress) -> tuple[int | None, str]:
    """The line that is most like a header, and what it lacks."""
    number, texts = max(rows, key=lambda row: _likeness(row[1]), default=(None, ()))
    if not any(text.strip() for text in texts):
        return None, "is empty"
    below = [row for row in rows if row[0] > (number or 0) and len(row[1]) == len(texts)]
    has_header = not any(holds_addresses([text], is_address) for text in texts if not text.isdecimal())
    headings = texts if has_header else [letter(index) for index in range(len(texts))]
    likely = [at for at in range(len(texts)) if holds_addresses(_below(below, at), is_address)]
    at = likely[0] if likely else len(texts) - 1
    example = {headings[at].strip(): "address"}
    if not has_header and len(texts) > 1:
        example = dict(sorted((example | {headings[not at]: "name"}).items()))
    seen = ", ".join(text.strip()[:30] for text in texts[:20] if text.strip())
    return number, (
        f"no header with an address column was found in the first {HEADER_WITHIN} rows. "
        + (f"The headings seem to be: {seen}" if has_header else "So the columns are called A, B and so on")
        + (". " if likely else ". No column holds addresses of this protocol. ")
        + f"To name the address column, give the device a line such as {columns_line(example)}"
    )


def holds_addresses(texts: Iterable[str], is_address: IsAddress) -> bool:
    """Judged by the first cells, of which some may be section titles or mistakes."""
    sample = [text for text, _ in zip(texts, range(30), strict=False)]
    return bool(sample) and 2 * sum(is_address(cells.bare_address(text)) for text in sample) >= len(sample)


def columns_line(columns: Mapping[str, str]) -> str:
    text = yaml.safe_dump(
        dict(columns), allow_unicode=True, default_flow_style=True, sort_keys=False, width=10**6
    )
    return f"`tags_columns: {text.strip()}`"


def _below(rows: Sequence[Row], index: int) -> Iterable[str]:
    return (texts[index] for _, texts in rows if index < len(texts) and texts[index].strip())


def _likeness(texts: Sequence[str]) -> int:
    return sum(bool(text.strip()) for text in texts[:200])
