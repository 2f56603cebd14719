"""What each column of a tag list means, from `tags_columns`, its heading and its cells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from edge.config.problems import ConfigError, Findings, Problem
from edge.config.settings import fold
from edge.config.tag_lists import cells, readings, type_names
from edge.config.tag_lists.header import Evidence, IsAddress, columns_line, holds_addresses
from edge.config.tag_lists.headings import MORE_THAN_ONE_READING, guess, key_of, misspelt
from edge.config.tag_lists.tables import Table
from edge.suggestions import suggestion

ENDS = ("raw_low", "raw_high", "scaled_low", "scaled_high")
_SCALING = {"scale", "divisor", "decimals"}
_HARMLESS = ("name", "address", "unit", "description")


@dataclass(slots=True, eq=False)
class Column:
    index: int
    heading: str
    key: str | None = None
    confirmed: bool = True
    """If not, a tag that it changes refuses writes, and a cell of it that makes no sense is left out."""
    given: bool = False
    """By `tags_columns`, or by the tool that wrote the list."""
    texts: list[str] | None = None


class Columns:
    """Raises ConfigError."""

    def __init__(
        self, table: Table, given: Mapping[str, str], is_address: IsAddress, findings: Findings
    ) -> None:
        self._table, self._given, self._is_address, self._findings = table, given, is_address, findings
        self._all = [Column(*each) for each in enumerate(table.header.headings)]
        self._warned: set[Column] = set()
        self._is_old = table.header.rank[0] is not Evidence.PARTS
        """Whether the list may have loaded before its headings were read by their parts."""
        self._take_given()
        self._take_whole_names()
        self._take_guesses()
        self.used = [column for column in self._all if column.key]
        self.index = {column.key: column.index for column in self.used}
        if "address" not in self.index:
            self._refuse(
                "the address column is missing. Name it with a line such as "
                f"{self.line((self._all[0], 'address'))}"
            )

    @property
    def may_be_fpwin(self) -> bool:
        """Other IEC tools have a class column too."""
        headings = self._table.header.headings
        named = all(
            key in self.index and key_of(headings[self.index[key]]) == key for key in ("name", "address")
        )
        return named or not self._table.header.is_written

    def line(self, *changes: tuple[Column, str]) -> str:
        return columns_line({**self._given, **{column.heading: key for column, key in changes}})

    def _take_given(self) -> None:
        for column, key in zip(self._all, self._table.header.implied or (), strict=False):
            column.key, column.given = None if key == "unused" else key, True
        for heading, key in self._given.items():
            if not (matches := [column for column in self._all if fold(column.heading) == fold(heading)]):
                hint = suggestion(heading, [column.heading for column in self._all])
                self._refuse(f"tags_columns names {heading!r}, which is not a heading here{hint}")
            for column in matches:
                column.key, column.given = None if key == "ignore" else key, True

    def _take_whole_names(self) -> None:
        taken = {column.key for column in self._all} - {"description"}
        free = [column for column in self._all if not column.given and self._table.header.is_written]
        for column in free:
            column.key = None if (key := key_of(column.heading)) in taken else key
        keys = {column.key for column in self._all}
        from_neuron = {"access", "group", "decimal"} <= keys
        for column in free:
            if column.key == "unused" and (from_neuron or not self._says_something(column, "precision")):
                column.key, column.given = None, True
            elif column.key in ("decimal", "bias", "group", "unused") and not from_neuron:
                column.key = None
            elif column.key in ENDS and "scaling" not in keys:
                column.confirmed = False
            elif column.key == "scaling" and readings.numbers(self._cells(column)):
                column.key = None
        for key in dict.fromkeys(
            column.key for column in self._all if column.key not in (None, "description")
        ):
            twins = [column for column in self._all if column.key == key]
            if len(twins) > 1 and len(able := [each for each in twins if self._can_be(each, key)]) != 1:
                self._refuse_twins(twins, key)
            for column in twins if len(twins) > 1 else ():
                column.key = key if column in able else None

    def _take_guesses(self) -> None:
        free = [each for each in self._all if not (each.key or each.given) and self._cells(each)]
        guesses = {each: self._guess(each) for each in free}
        for key in ("address", "type", *dict.fromkeys(guesses.values())):
            candidates = [each for each in free if not each.key and guesses[each] == key]
            present = {column.key for column in self._all}
            rivals = present & (_SCALING | {"scaling"} if key in _SCALING else {key})
            if key is None or not candidates or (rivals and key not in _SCALING):
                continue
            if key == "station":
                self._warn_of_stations(candidates[0])
                continue
            if key == "address" and len(candidates) > 1:
                self._refuse_twins(candidates, key)
            if key == MORE_THAN_ONE_READING or rivals or (len(candidates) > 1 and key not in _HARMLESS):
                for column in candidates:
                    self._doubt(column, key)
            else:  # of several names, one that tells the rows apart
                column = max(candidates, key=lambda each: len(set(self._cells(each))))
                column.key, column.confirmed = key, key in _HARMLESS or (key == "table" and not self._is_old)
        ends = [column for column in self._all if column.key in ENDS and not column.confirmed]
        for column in ends if len(ends) < len(ENDS) else ():
            column.key = None

    def _guess(self, column: Column) -> str | None:
        key = guess(column.heading) if self._table.header.is_written else None
        if key in ("address", "place", "name") and self._can_be(column, "address"):
            has_better = any(
                guess(each.heading) == "address" and self._can_be(each, "address") for each in self._all
            )
            if key == "address" or not has_better:
                return "address"
        if key not in _HARMLESS and self._can_be(column, "type"):
            return "type"
        texts = self._cells(column)
        if key in (None, "type", "place") and not readings.numbers(texts):
            return readings.borne_out("table", texts)
        if key in ("address", "place", "type"):
            return None
        return readings.borne_out(key, self._cells(column))

    def _can_be(self, column: Column, key: str | None) -> bool:
        texts = self._cells(column)[:100]
        if key == "address":
            return holds_addresses(texts, self._is_address)
        return key != "type" or 2 * sum(type_names.keys_of(text) is not None for text in texts) > len(texts)

    def drop(self, remarks: Sequence[Column]) -> None:
        """Their headings suggested a key, but their cells turn out to be remarks."""
        for column in remarks:
            self._warned.add(column)
            self._warn(
                f"column {column.heading!r} is ignored, because none of its cells can be read as "
                f"{readings.in_words(str(column.key))}. If it holds remarks, give the device "
                f"{self.line((column, 'ignore'))}"
            )
            self.used.remove(column)
            del self.index[column.key]
            column.key = None

    def report(self) -> None:
        """Say how each column is read. Raises ConfigError."""
        for column in self.used:
            if not column.given:
                self._report_used(column)
        ignored = [each for each in self._all if not (each.key or each.given or each in self._warned)]
        ignored = [
            each for each in ignored if each.heading and (self._table.header.is_written or self._cells(each))
        ]
        for column in ignored:
            meant, texts = misspelt(column.heading, self.index), self._cells(column)
            if meant and (
                all(map(cells.is_flag, texts))
                if meant == "writable"
                else meant == "type" or readings.numbers(texts)
            ):
                self._refuse(
                    f"column {column.heading!r} looks like the {meant}. Say what it is, with "
                    f"{self.line((column, meant))} or {self.line((column, 'ignore'))}"
                )
        if ignored:
            nameless = "" if "name" in self.index else " No column gives names, so tags are named by address."
            self._warn(
                f"ignored columns: {', '.join(each.heading for each in ignored)}.{nameless} To use one, give "
                f"it a tag's key instead of `ignore` in {self.line(*((each, 'ignore') for each in ignored))}"
            )

    def _report_used(self, column: Column) -> None:
        assert column.key
        other = None
        if column.key in readings.MAY_MISLEAD and fold(column.heading) != "scale" and self._cells(column):
            types, addresses = (self._beside(column, key) for key in ("type", "address"))
            other = readings.other_reading(column.key, column.heading, self._cells(column), types, addresses)
        is_news = self._table.header.rank[0] is Evidence.WHOLE_NAMES and not key_of(column.heading)
        if column.confirmed and not (other or is_news):
            return
        group = [each for each in self.used if each.key in ENDS] if column.key in ENDS else [column]
        confirm = self.line(*((each, str(each.key)) for each in group))
        parts = [
            f"column {', '.join(repr(each.heading) for each in group)} is read as "
            f"{readings.in_words(column.key)}."
        ]
        if other:
            parts.append(
                f"But it could also {other[0]}: then give the device {self.line((column, other[1]))}."
            )
        if not column.confirmed:
            parts.append("A tag that it changes refuses writes until you confirm it.")
        self._warn(" ".join([*parts, f"To confirm how it is read now, give the device {confirm}"]))

    def _warn_of_stations(self, column: Column) -> None:
        if len(stations := sorted(set(self._cells(column)))) > 1:
            self._warned.add(column)
            self._warn(
                f"column {column.heading!r} names several stations ({', '.join(stations[:5])}), but "
                "every row is "
                "read from this one device. Make a list for each, or give the device "
                f"{self.line((column, 'ignore'))}"
            )

    def _doubt(self, column: Column, key: str) -> None:
        if readings.changes_nothing(column.heading, texts := self._cells(column)):
            return
        choices = readings.choices(key, column.heading, texts)
        self._warned.add(column)
        self._warn(
            f"column {column.heading!r} could change the values, but its meaning is not certain, so it is "
            f"ignored. Say what it is, with {' or '.join(self.line((column, each)) for each in choices)}"
        )

    def _says_something(self, column: Column, heading: str) -> bool:
        return fold(column.heading) == heading and not readings.changes_nothing(heading, self._cells(column))

    def _cells(self, column: Column) -> list[str]:
        return [text for text in self._texts(column) if text]

    def _beside(self, column: Column, key: str) -> Sequence[str]:
        """The cells of the column for `key`, in the rows where `column` is filled."""
        other = next((each for each in self.used if each.key == key), Column(10**6, ""))
        return [theirs for ours, theirs in zip(self._texts(column), self._texts(other), strict=True) if ours]

    def _texts(self, column: Column) -> list[str]:
        if column.texts is None:
            at = column.index
            texts = (cells.trimmed(row[at]) if at < len(row) else "" for _, row in self._table.rows)
            column.texts = [
                "" if cells.is_placeholder(text) or text == column.heading else text for text in texts
            ]
        return column.texts

    def _refuse_twins(self, twins: Sequence[Column], key: str | None) -> None:
        line = self.line((twins[0], str(key)), *((each, "ignore") for each in twins[1:]))
        self._refuse(
            f"columns {' and '.join(each.heading for each in twins)} both give the {key}. "
            f"Rename one, or choose with a line such as {line}"
        )

    def _refuse(self, message: str) -> None:
        seen = ", ".join(column.heading for column in self._all if column.heading)
        raise ConfigError(
            Problem(self._table.path, self._table.header.line, f"{message}. The headings are: {seen}")
        )

    def _warn(self, message: str) -> None:
        self._findings.warn(self._table.path, self._table.header.line, message)
