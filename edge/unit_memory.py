"""What is remembered about one physical unit, across reloads, restarts and kills."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol


@dataclass(frozen=True, slots=True)
class Fact:
    value: Any
    """Small, and made of what JSON holds."""
    owed: str | None = None
    """What must still be done to the unit because of it, in words, for the log if the unit is removed."""


class NotKept(Exception):
    """The disk did not take a fact. It holds for this process all the same, and is written when possible."""


class Keeper(Protocol):
    """The disk, as a unit's memory sees it."""

    def changed(self, memory: "UnitMemory") -> None:
        """Write this memory soon."""

    async def secure(self) -> None:
        """Return once all that changed is safe from a power cut. Raises NotKept."""


class UnitMemory:
    """Belongs to a link and the keys that address a unit there, never to a device's name.

    So a renamed device keeps it, and another PLC under the old name does not get it. With no keeper, it lasts
    as long as the process.
    """

    __slots__ = ("_keeper", "facts", "unit")

    def __init__(
        self, unit: str = "", facts: Mapping[str, Fact] | None = None, keeper: Keeper | None = None
    ) -> None:
        self.unit = unit
        self.facts = dict(facts or {})
        self._keeper = keeper

    @property
    def durable(self) -> bool:
        return self._keeper is not None

    def get(self, key: str) -> Any:
        """None if nothing is remembered under this key."""
        return fact.value if (fact := self.facts.get(key)) else None

    def set(self, key: str, value: Any, *, owed: str | None = None) -> None:
        """Remember a value, or with None forget it. A kill in the next moment may undo this."""
        fact = None if value is None else Fact(value, owed)
        if fact == self.facts.get(key):
            return
        if fact:
            self.facts[key] = fact
        else:
            del self.facts[key]
        if self._keeper:
            self._keeper.changed(self)

    async def keep(self, key: str, value: Any, *, owed: str | None = None) -> None:
        """Like `set`, but return only once it is on the disk, if there is one. Raises NotKept."""
        self.set(key, value, owed=owed)
        if self._keeper:
            await self._keeper.secure()
