"""Journalled messages as metric values, even those from before the tags were renamed or retyped."""

from collections.abc import Iterable, Mapping
from typing import Any

import orjson

from edge.outputs.formats.sparkplug.metrics import types_of
from edge.state import DeviceState
from edge.storage.journal.entries import Entry
from edge.storage.journal.journal import Journal
from topics.messages import Values
from topics.sparkplug import names
from topics.sparkplug.schema import DataType
from topics.sparkplug.values import holds, type_of

_NOTE = "sparkplug.types"


def contents(entry: Entry, newest: Iterable[tuple[int, int, Values]]) -> tuple[Values, dict[str, str]]:
    """A message's values and errors.

    A live one is among the `newest`, with its id, and need not be parsed.
    """
    for number, _, values in newest:
        if number == entry.id and None not in values.values():
            return values, {}
    message = orjson.loads(entry.payload)
    if entry.kind == "event":
        return {names.EVENTS + message["source"]: entry.payload.decode()}, {}
    return message["values"], message.get("errors", {})


class History:
    """Remembers the type of each metric for as long as the journal may hold a value of it."""

    def __init__(self, journal: Journal) -> None:
        self.retired: dict[str, dict[str, DataType]] = {}
        """For each device, what its births must declare beyond its present metrics."""
        self._journal = journal
        self._types: dict[str, dict[str, int]] = {}

    def configure(self, states: Mapping[str, DeviceState]) -> None:
        waiting = self._journal.devices_waiting()
        self.retired = {}
        stored = orjson.loads(self._journal.notes.get(_NOTE) or "{}")
        self._types = {device: types for device, types in stored.items() if device in waiting}
        for device, state in states.items():
            self._types[device] = {**self._types.get(device, {}), **types_of(state)}
        self._journal.notes.set(_NOTE, orjson.dumps(self._types).decode())

    def fit(self, device: str, declared: Mapping[str, DataType], values: Mapping[str, Any]) -> dict[str, Any]:
        """Values under names whose types hold them. Those that are not `declared` join `retired`.

        A tag that is gone keeps its old name and type. A value that its tag's new type cannot hold goes to a
        metric of its own, such as `speed (Double)`.
        """
        fitted, retired = {}, self.retired.setdefault(device, {})
        old_types = self._types.get(device, {})
        for name, value in values.items():
            datatype = declared.get(name) or retired.get(name)
            if datatype is None:
                guess = DataType.Double if value is None else type_of(value)
                retired[name] = datatype = DataType(old_types.get(name, guess))
            if value is not None and not holds(datatype, value):
                name = f"{name} ({type_of(value).name})"
                retired[name] = type_of(value)
            fitted[name] = value
        return fitted
