"""The life of a command's id, and what a command that repeats it gets. There is no I/O here."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, Generic, TypeVar

import orjson

from edge.storage.ledger import Claim, Key, key_of
from topics.commands import Command

T = TypeVar("T")


class IdState(Enum):
    NEW = auto()
    """Not seen before, or seen only for a read, which is done afresh. The command is to run."""
    RUNNING = auto()
    """A repeat waits for the result."""
    ANSWERED = auto()
    """A repeat gets the result, which the ledger does not have yet."""
    RECORDED = auto()
    """A repeat gets the result from the ledger."""
    INTERRUPTED = auto()
    """Claimed, and then we stopped: it may have happened."""
    REUSED = auto()
    """It belongs to another command."""


@dataclass(slots=True)
class _Open(Generic[T]):
    state: IdState = IdState.RUNNING
    repeats: list[T] = field(default_factory=list)
    result: Mapping[str, Any] | None = None


class Ids(Generic[T]):
    """NEW → RUNNING → ANSWERED → RECORDED. Only the two in the middle are in memory."""

    def __init__(self) -> None:
        self._open: dict[Key, _Open[T]] = {}

    def __bool__(self) -> bool:
        return bool(self._open)

    def arrive(
        self, command: Command, claim: Claim | None, arrival: T
    ) -> tuple[IdState, Mapping[str, Any] | None]:
        """The state in which a command finds its id, and the result if there is one.

        `claim` is what the ledger had before this command. If the id is RUNNING, `answer` gives `arrival`
        back.
        """
        if claim is not None and claim.fingerprint != command.fingerprint:
            return IdState.REUSED, None
        if command.action == "read":
            return IdState.NEW, None
        if known := self._open.get(key_of(command)):
            if known.state is IdState.RUNNING:
                known.repeats.append(arrival)
            return known.state, known.result
        if claim is None:
            self._open[key_of(command)] = _Open()
            return IdState.NEW, None
        return (IdState.RECORDED, orjson.loads(claim.result)) if claim.result else (IdState.INTERRUPTED, None)

    def answer(self, command: Command, result: Mapping[str, Any]) -> list[T] | None:
        """The repeats that waited for this result, or None if the result is not to be recorded."""
        if (known := self._open.get(key_of(command))) is None or command.action == "read":
            return None
        self._open[key_of(command)] = _Open(IdState.ANSWERED, result=result)
        return known.repeats

    def recorded(self, command: Command) -> None:
        del self._open[key_of(command)]
