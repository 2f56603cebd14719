"""A message as the journal holds it."""

from operator import attrgetter
from typing import NamedTuple

by_id = attrgetter("id")

Stream = tuple[str, str]
"""A device and a kind of message. Each has a `seq` of its own."""


class Entry(NamedTuple):
    id: int
    device: str
    kind: str
    """`data` or `event`: the last level of its JSON topic."""
    ts: int
    payload: bytes
    """The JSON message, whatever the format in which it will be published."""

    @property
    def stream(self) -> Stream:
        return self.device, self.kind
