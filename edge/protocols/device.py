"""A configured device: all that is settled about it at load."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

from edge.links.line import Timing
from edge.links.link import Link
from edge.protocols.driver import Action, Driver
from edge.protocols.tag import Tag
from edge.protocols.values import Order, Value


@dataclass(frozen=True, slots=True)
class Watchdog:
    tag: Tag
    every: float
    output: str | None
    counts: range
    """The numbers that it goes through. A bool toggles instead."""

    def after(self, value: Value | None) -> bool | int:
        """What to write next if the PLC holds `value`. The tag and the driver accept it."""
        if self.tag.codec.type == "bool":
            return not value
        first, stop = self.counts.start, self.counts.stop
        start = int(value) + 1 if isinstance(value, int | float) and first <= value < stop else first
        # Within `counts` the tag refuses only its null_values, so this search is short.
        return next(filter(self.tag.accepts, chain(range(start, stop), self.counts)))


@dataclass(frozen=True, slots=True, eq=False)
class Record:
    name: str
    trigger: Tag
    tags: Sequence[Tag]
    ack: Tag | None


@dataclass(frozen=True, slots=True, eq=False)
class Device:
    name: str
    protocol: str
    driver: Driver[Any]
    tags: Mapping[str, Tag]
    timing: Timing = field(default_factory=Timing)
    scan: float = 1
    status_scan: float = 2
    heartbeat: float = 60
    publish_always: bool = False
    verify: bool = False
    max_read: int | None = None
    word_order: Order | None = None
    byte_order: Order | None = None
    allowed: Mapping[str, Action] = field(default_factory=dict)
    peers: frozenset[str] = frozenset()
    unconfirmed: Mapping[str, str] = field(default_factory=dict)
    """Tags that are marked writable and refuse writes all the same, each with the reason."""
    watchdog: Watchdog | None = None
    records: Sequence[Record] = ()
    unchangeable: str | None = None
    """Why every command that would change it is rejected, if so."""
    shard: int | None = None
    """Its pin, until loading ends and gives every device its owner."""
    fingerprint: bytes = b""
    """Equal for two loads of an unchanged device, so that a reload can leave it alone."""

    @property
    def link(self) -> Link:
        return self.driver.link

    @property
    def unit(self) -> str:
        """Names the physical unit, whatever the device is called. It is stored, so its form is fixed."""
        keys = self.driver.options.model_dump(mode="json", include=set(self.driver.unit_keys))
        address = [f"{key}={keys[key]}" for key in sorted(keys) if keys[key] is not None]
        return " ".join([self.protocol, str(self.link), *address, *sorted(self.peers)])

    @property
    def event_sources(self) -> Sequence[str]:
        return [*self.driver.event_sources(), *(record.name for record in self.records)]

    def rate_of(self, tag: Tag) -> float:
        return tag.scan or self.scan
