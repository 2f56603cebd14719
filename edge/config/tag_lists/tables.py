"""A delimited text file or a workbook, as rows of text under a header."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

from edge.config.problems import ConfigError, Problem
from edge.config.settings import ListSettings
from edge.config.tag_lists.header import HEADER_WITHIN, Header, Row, filled, find_headers, why_none
from edge.config.text import decode

MAX_ROWS = 250_000
_SEPARATORS = ",;\t|"
_SEPARATOR_HINT = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)
_LOOK_AT = HEADER_WITHIN + 30


@dataclass(frozen=True, slots=True)
class Table:
    path: Path
    header: Header
    rows: Sequence[Row]
    separator: str | None
    """None for a workbook."""


def read_table(path: Path, data: bytes, keys: ListSettings, is_address: Callable[[str], bool]) -> Table:
    """Raises ConfigError."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ConfigError(
            Problem(path, None, "is an old or encrypted workbook; save it as plain xlsx or CSV")
        )
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(path, data, keys, is_address)
    text = decode(path, data, keys.tags_encoding, "tags_encoding")
    hint = _SEPARATOR_HINT.match(text)
    # Line by line, so that a stray quote in a title cannot hide the header.
    lines = list(enumerate(islice(io.StringIO(text), _LOOK_AT), 1))[bool(hint) :]
    top = "".join(line for _, line in lines)
    separators = hint[1] if hint else [each for each in _SEPARATORS if each in top] or ","
    tops = {each: filled((number, _split(line, each)) for number, line in lines) for each in separators}
    found = find_headers(tops, keys, is_address)
    if not found:
        raise ConfigError(
            Problem(path, *why_none([row for rows in tops.values() for row in rows], is_address))
        )
    separator = max(found, key=lambda key: found[key].rank)
    header = found[separator]
    rows = _records(path, islice(io.StringIO(text), header.line - 1, None), separator, header.line)
    if header.is_written:  # again, since a quoted heading may run over several lines
        header = header.with_headings(next(rows)[1])
    return Table(path, header, _limited(path, rows), separator)


def _from_workbook(path: Path, data: bytes, keys: ListSettings, is_address: Callable[[str], bool]) -> Table:
    from edge.config.tag_lists.workbook import sheets_of

    sheets = {
        name: (list(islice(rows, _LOOK_AT)), rows) for name, rows in sheets_of(path, data, keys.tags_sheet)
    }
    found = find_headers({name: filled(top) for name, (top, _) in sheets.items()}, keys, is_address)
    if not found:
        raise ConfigError(
            Problem(path, *why_none([row for top, _ in sheets.values() for row in top], is_address))
        )
    if len(found) > 1:
        raise ConfigError(Problem(path, None, f"sheets {', '.join(found)} all hold tags; set tags_sheet"))
    ((name, header),) = found.items()
    below = chain(sheets[name][0][header.line - (not header.is_written) :], sheets[name][1])
    return Table(path, header, _limited(path, below), None)


def _split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.rstrip("\r\n").split(separator)
    return next(csv.reader([line[:20_000]], delimiter=separator, skipinitialspace=True), [])


def _records(path: Path, lines: Iterable[str], separator: str, first: int) -> Iterator[Row]:
    # Padding after a closing quote is harmless; any other text there means that a quote is astray.
    padding = re.compile(f'(?<=[^"{re.escape(separator)} ]") +(?={re.escape(separator)}|$)')
    trimmed = (padding.sub("", line) if '" ' in line else line for line in lines)
    reader = csv.reader(trimmed, delimiter=separator, skipinitialspace=True, strict=True)
    number = first
    try:
        for cells in reader:
            yield number, cells
            number = first + reader.line_num
    except csv.Error as error:
        raise ConfigError(
            Problem(path, number, f"a quote in this row is not closed properly ({error})")
        ) from None


def _limited(path: Path, rows: Iterable[Row]) -> list[Row]:
    """All at once, so that a list past the limit is refused before any work on it."""
    filled = list(islice((row for row in rows if any(row[1])), MAX_ROWS + 1))
    if len(filled) > MAX_ROWS:
        raise ConfigError(Problem(path, filled[-1][0], f"has more than the limit of {MAX_ROWS:,} rows"))
    return filled
