"""Small facts that the journal keeps beside its messages, and commits with them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import orjson

from edge.unit_memory import Fact, Keeper, UnitMemory

_UNIT = "unit/"


class Notes:
    def __init__(self, on_change: Callable[[], None]) -> None:
        self._on_change = on_change
        self._texts: dict[str, str] = {}
        self._changed: set[str] = set()

    @property
    def changed(self) -> bool:
        return bool(self._changed)

    def load(self, texts: Mapping[str, str]) -> None:
        self._texts = dict(texts)

    def get(self, key: str) -> str | None:
        return self._texts.get(key)

    def set(self, key: str, text: str | None, *, soon: bool = True) -> None:
        """From the next commit on, which without `soon` is left to others. None removes the note."""
        if self._texts.get(key) != text:
            if text is None:
                del self._texts[key]
            else:
                self._texts[key] = text
            self._changed.add(key)
            if soon:
                self._on_change()

    def get_json(self, key: str) -> Any:
        return orjson.loads(self._texts.get(key, "null"))

    def set_json(self, key: str, value: object, *, soon: bool = True) -> None:
        self.set(key, orjson.dumps(value).decode() if value else None, soon=soon)

    def under(self, prefix: str) -> list[str]:
        """The rest of each key that begins so."""
        return [key.removeprefix(prefix) for key in self._texts if key.startswith(prefix)]

    def take_changes(self, *, of_units: bool) -> dict[str, str | None]:
        changed = {key for key in self._changed if of_units or not key.startswith(_UNIT)}
        self._changed -= changed
        return {key: self._texts.get(key) for key in sorted(changed)}

    def write_again(self, keys: Iterable[str] | None = None) -> None:
        """These were not written after all. By default, all of them."""
        self._changed.update(self._texts if keys is None else keys)


class Units:
    """The memory of each physical unit, kept as one note for each."""

    def __init__(self, notes: Notes, keeper: Keeper | None) -> None:
        self._notes = notes
        self._keeper = keeper
        self._memories: dict[str, UnitMemory] = {}

    def memory(self, unit: str) -> UnitMemory:
        if unit not in self._memories:
            stored = self._notes.get_json(_UNIT + unit) or {}
            facts = {key: Fact(*fact) for key, fact in stored.items()}
            self._memories[unit] = UnitMemory(unit, facts, self._keeper)
        return self._memories[unit]

    def store(self, memory: UnitMemory) -> None:
        facts = {key: (fact.value, fact.owed) for key, fact in memory.facts.items()}
        self._notes.set_json(_UNIT + memory.unit, facts)

    def note_of(self, memory: UnitMemory) -> dict[str, str | None]:
        return {_UNIT + memory.unit: self._notes.get(_UNIT + memory.unit)}

    def debts(self) -> Iterator[tuple[str, str]]:
        """Each unit to which something is owed, and what that is."""
        for unit in dict.fromkeys([*self._notes.under(_UNIT), *self._memories]):
            yield from ((unit, fact.owed) for fact in self.memory(unit).facts.values() if fact.owed)
