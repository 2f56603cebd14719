"""From the rows of a table to the keys of tags."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from edge.config.document import Map
from edge.config.problems import Findings
from edge.config.settings import TYPE_ALIASES, ListSettings, TagSettings, fold
from edge.config.tag_lists import cells, exports, readings
from edge.config.tag_lists.columns import ENDS, Column, Columns
from edge.config.tag_lists.exports import Skipped
from edge.config.tag_lists.header import IsAddress
from edge.config.tag_lists.headings import letter
from edge.config.tag_lists.tables import Table
from edge.config.tags import Doubt, TagEntry

Builds = Callable[[TagEntry], bool]
"""Whether an entry makes a tag."""

_NUMBERS = {
    "offset", "deadband", "min", "max", "count", "length", "divisor", "decimals",
    "decimal", "bias", "raw_low", "raw_high", "scaled_low", "scaled_high",
}  # fmt: skip
_OURS = TagSettings.model_fields.keys() - {"length"}
_NOT_TEXT = {spelt for name in TYPE_ALIASES for spelt in (name, name.upper())} - {"string", "STRING"}
_KEYWORDS = frozenset(("word_order", "byte_order", "layout"))
_VERBATIM = frozenset(("name", "group", "writable"))
_SPARE = {
    "spare",
    "reserved",
    "reserve",
    "unused",
    "notused",
    "予備",
    "空き",
    "未使用",
    "备用",
    "保留",
    "预留",
}


class Entries:
    def __init__(
        self, table: Table, keys: ListSettings, is_address: IsAddress, builds: Builds, findings: Findings
    ) -> None:
        self._table, self._findings, self._is_address = table, findings, is_address
        self._builds = builds
        self._trust_access = keys.trust_access
        self._columns = Columns(table, keys.tags_columns, is_address, findings)
        self._confirmed = [column for column in self._columns.used if column.confirmed]
        self._unconfirmed = [column for column in self._columns.used if not column.confirmed]
        known = self._columns.index.keys()
        self._is_export = "class" in known or (
            "access" in known and bool(known & {"scan_ms", "scaling", "group"})
        )
        self._note = partial(findings.warn, table.path, None)
        self._may_be_fpwin = self._columns.may_be_fpwin
        self._parents: set[str] = set()
        self._words_of_bits: set[str] = set()
        self._has_rows_without_a_bit = False

    def read(self) -> list[TagEntry]:
        path, findings, mistakes = self._table.path, self._findings, len(self._findings.errors)
        rows: list[tuple[Map, Sequence[str]]] = []
        for number, texts in self._table.rows:
            try:
                if self._is_a_tag(number, texts):
                    rows.append((self._cells(Map(number), self._confirmed, texts), texts))
            except ValueError as error:
                findings.error(path, number, str(error))
        exports.qualify_by_group([row for row, _ in rows])
        self._parents = exports.parents([row for row, _ in rows]) if "class" in self._columns.index else set()
        if (at := self._columns.index.get("bit")) is not None:
            with_bits = (row for row, texts in rows if "".join(texts[at : at + 1]).strip(" 0-.,"))
            self._words_of_bits = {row.get("address", "") for row in with_bits}
            self._has_rows_without_a_bit = not all(self._text(texts, "bit").strip("-") for _, texts in rows)
        self._columns.drop(remarks := self._remarks(rows))
        self._unconfirmed = [column for column in self._unconfirmed if column not in remarks]
        self._columns.report()
        uses, entries = Counter(row.get("name") for row, _ in rows), []
        for row, texts in rows:
            name = row.get("name")
            label = f"tag {name}" if name else f"the row for {row.get('address', 'no address')}"
            try:
                if uses[name] > 1 and name and (fold(name) in _SPARE or cells.is_placeholder(name)):
                    raise Skipped(f"{row.get('address', 'it')} is spare")
                entries.append(self._entry(row, texts))
            except Skipped as reason:
                findings.warn(path, row.line, f"{label} is skipped: {reason}")
            except ValueError as error:
                findings.error(path, row.line, f"{label}: {error}")
        if not entries and len(findings.errors) == mistakes:
            findings.error(path, self._table.header.line, "no tags follow the header")
        return entries

    def _remarks(self, rows: Sequence[tuple[Map, Sequence[str]]]) -> list[Column]:
        """The unconfirmed columns that have no cell with which its row makes a tag, even if better written.

        A cell may need another, as a layout needs a type. A column of types is known by its cells already.
        """
        meant = [each for each in self._unconfirmed if each.key == "type"]
        ends = [each for each in self._unconfirmed if each.key in ENDS]
        left = [[each] for each in self._unconfirmed if each not in meant + ends] + ([ends] if ends else [])
        while group := next((each for each in left if self._makes_a_tag(rows, each, meant)), None):
            left.remove(group)
            meant += group
        return [column for group in left for column in group]

    def _makes_a_tag(
        self, rows: Sequence[tuple[Map, Sequence[str]]], group: list[Column], beside: list[Column]
    ) -> bool:
        for row, texts in rows:
            filled = (self._text(texts, column.key) for column in group)
            if any(text and not cells.is_placeholder(text) for text in filled):
                mended = list(texts)
                for column in (each for each in group if each.index < len(texts)):
                    mended[column.index] = readings.stand_in(str(column.key), texts[column.index])
                tries = [texts] if mended == list(texts) else [texts, mended]
                if any(self._is_built(row, beside + group, each) for each in tries):
                    return True
        return False

    def _is_built(self, row: Map, columns: Sequence[Column], texts: Sequence[str]) -> bool:
        trial = Map(row.line)
        trial.update(row)
        with suppress(ValueError, Skipped):
            entry = self._converted(self._cells(trial, columns, texts))
            entry.keys.pop("count", None)  # ranges are not built until they have been counted
            return self._builds(entry)
        return False

    def _entry(self, row: Map, texts: Sequence[str]) -> TagEntry:
        if "address" not in row and (self._is_export or self._text(texts, "address")):
            raise Skipped(f"it has no {'FP ' if 'class' in row else ''}address")
        if "name" not in row and "name" in self._columns.index:
            raise Skipped("it has no name")
        filled = [each for each in self._unconfirmed if self._text(texts, each.key)]
        if not filled:
            return self._converted(row)
        whole = Map(row.line)
        whole.update(row)
        named = " and ".join(repr(column.heading) for column in filled)
        why = f"column {named} of {self._table.path.name} is not confirmed"
        line = self._columns.line(*((column, str(column.key)) for column in self._unconfirmed))
        doubt = partial(Doubt, f"{why}; confirm it with {line}")
        try:
            entry = self._converted(self._cells(whole, filled, texts))
        except (ValueError, Skipped) as error:
            return self._converted(row)._replace(doubt=doubt(fault=str(error)))
        try:
            return entry._replace(doubt=doubt(self._converted(row)))
        except (ValueError, Skipped):
            return entry._replace(doubt=doubt())

    def _converted(self, row: Map) -> TagEntry:
        """Other tools' keys become ours. Raises Skipped or ValueError."""
        if (
            row.keys() <= _OURS
            and "name" in row
            and row.get("type", "bool") in _NOT_TEXT
            and "[" not in row.get("address", "")
        ):
            return TagEntry(self._table.path, row)
        from_fpwin = row.pop("class", "").upper().startswith("VAR_") and self._may_be_fpwin
        if from_fpwin:
            exports.take_fpwin(row, row.get("name") in self._parents)
        first = exports.take_type(row, skip_unknown=self._is_export)
        if "address" in row:
            exports.take_string_length(row, self._note)
        exports.take_table(row)
        zero_is_a_bit = row.get("address") in self._words_of_bits or (
            "type" not in row and bool(self._words_of_bits)
        )
        exports.take_bit(row, zero_is_a_bit or self._has_rows_without_a_bit, self._is_address)
        if "address" in row:
            row.setdefault("name", fold(row["address"]).upper())
        exports.take_kepware(row, "scaling" in self._columns.index, self._note)
        exports.take_neuron(row)
        exports.take_divisor(row)
        if exports.take_access(row, self._trust_access):
            self._note("its access column makes no tag writable unless the device has trust_access: true")
        return TagEntry(self._table.path, row, first, optional=from_fpwin and "layout" in row)

    def _is_a_tag(self, number: int, texts: Sequence[str]) -> bool:
        table, header, index = self._table, self._table.header, self._columns.index
        filled, address = list(filter(str.strip, texts)), self._text(texts, "address")
        is_header = header.is_written and address == header.headings[index["address"]]
        if not filled or (is_header and self._text(texts, "name") in ("", *header.headings)):
            return False
        alone = len(filled) == 1 and "class" not in index
        if alone and not (address and self._is_address(cells.bare_address(address))):
            self._findings.warn(table.path, number, f"skipped as a heading or a note: {filled[0][:60]!r}")
            return False
        if texts[0].lstrip().startswith(("# ", "//")):
            self._findings.warn(table.path, number, "skipped as a comment")
            return False
        if (
            table.separator
            and header.is_written
            and any(text.strip() for text in texts[len(header.headings) :])
        ):
            raise ValueError(
                f"this row has more cells than the header; quote text that holds {table.separator!r}"
            )
        return True

    def _text(self, texts: Sequence[str], key: str | None) -> str:
        at = self._columns.index.get(key)
        return cells.trimmed(texts[at]) if at is not None and at < len(texts) else ""

    def _cells(self, row: Map, columns: Sequence[Column], texts: Sequence[str]) -> Map:
        for column in columns:
            if column.index >= len(texts) or not (text := texts[column.index]):
                continue
            key, text = str(column.key), cells.trimmed(text)
            if text and (key in _VERBATIM or not cells.is_placeholder(text)):
                try:
                    row.setdefault(key, self._cell(key, text, row.line))
                except ValueError as error:
                    raise ValueError(f"cell {letter(column.index)}{row.line} ({key}): {error}") from None
        return row

    def _cell(self, key: str, text: str, line: int) -> str | bool:
        separator = self._table.separator
        if isinstance(text, cells.Damaged):
            raise ValueError(f"it holds {text}")
        if key == "address":
            return str(cells.address(text))
        if key == "scale" or key in _NUMBERS:
            number = str((cells.factor if key == "scale" else cells.number)(text, separator))
            if cells.may_be_thousands(text, separator):
                message = f"{key} {text} is read as {float(number):g}. If the dot groups thousands, remove it"
                self._findings.warn(self._table.path, line, f"{message}; if not, write {text}0")
            return number
        if key == "writable":
            return cells.flag(text)
        return fold(text) if key in _KEYWORDS else str(text)
