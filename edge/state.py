"""What the connector knows right now. The loop writes it; publishers, metrics and the page read it."""

from bisect import bisect_left
from collections import Counter, deque
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from edge.machine import machine
from edge.protocols.device import Device
from edge.protocols.driver import Mode
from edge.protocols.values import Value
from edge.unit_memory import UnitMemory

MAIN = "main"
"""The output that `mqtt` describes."""

BUCKETS = (0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 10)


class Histogram:
    """Plain counts, since prometheus-client's own takes two locks for each observation."""

    __slots__ = ("counts", "last", "total")

    def __init__(self) -> None:
        self.counts = [0] * (len(BUCKETS) + 1)
        self.total = 0.0
        self.last: float | None = None

    def observe(self, seconds: float) -> None:
        self.counts[bisect_left(BUCKETS, seconds)] += 1
        self.total += seconds
        self.last = seconds


class Presence(Enum):
    """Whether a unit, and so each of its devices, is there. `edge.polling.presence` has the transitions."""

    UNKNOWN = auto()
    """It has neither answered nor missed two tries yet."""
    ONLINE = auto()
    DOUBTED = auto()
    """One try went unanswered, but it is still called online."""
    OFFLINE = auto()


@dataclass(slots=True, eq=False)
class DeviceState:
    device: Device
    memory: UnitMemory = field(default_factory=UnitMemory)
    presence: Presence = Presence.UNKNOWN
    mode: Mode | None = None
    details: Mapping[str, Any] = field(default_factory=dict)
    values: dict[str, Value | None] = field(default_factory=dict)
    """As last published."""
    errors: dict[str, str] = field(default_factory=dict)
    read_at: dict[float | str, int] = field(default_factory=dict)
    """When the tags of each scan rate were last read; on a listening link, when each tag last came."""
    last_error: tuple[int, str] | None = None
    requests: Histogram = field(default_factory=Histogram)
    scans: Histogram = field(default_factory=Histogram)
    overruns: int = 0
    failures: Counter[str] = field(default_factory=Counter)
    commands: Counter[str] = field(default_factory=Counter)
    derived: dict[Hashable, Any] = field(default_factory=dict)
    """What publishers work out from all of its tags. A reload does that beforehand, off the loop."""

    @property
    def online(self) -> bool:
        return self.presence in (Presence.ONLINE, Presence.DOUBTED)

    @property
    def awaits_first_scan(self) -> bool:
        """At the start, and after a reload has changed a device that is online."""
        return not self.values if self.device.tags else self.presence is Presence.UNKNOWN

    def time_of(self, name: str) -> int | None:
        return self.read_at.get(name) or self.read_at.get(self.device.rate_of(self.device.tags[name]))


@dataclass(slots=True)
class JournalState:
    messages: int = 0
    bytes: int = 0
    oldest: int | None = None
    lasts: float | None = None
    """Seconds until it would be full, if nothing were delivered and data went on coming as it does now."""
    dropped: int = 0
    set_aside: int = 0
    """Corrupt files."""
    error: str | None = None
    """Why it cannot be written, while that is so."""


@dataclass(slots=True)
class OutputState:
    up: bool = False
    url: str = ""
    error: str | None = None
    commands: bool = False
    """Whether a command could reach us through it now."""
    connections: int = 0
    refused: int = 0
    delivered: int = 0
    waiting: int = 0
    dropped: int = 0
    held: Mapping[str, tuple[int, str]] = field(default_factory=dict)
    """For each thing that is set aside, in words: how many messages, and why."""
    stalled_since: float | None = None
    """On the monotonic clock: since when it has had data to deliver, and has delivered none."""
    max_rate: float | None = None
    max_packet: int | None = None
    """The limit that we have learnt, if any."""

    @property
    def held_count(self) -> int:
        return sum(count for count, _ in self.held.values())

    @property
    def stalled_for(self) -> float:
        return machine().monotonic() - since if (since := self.stalled_since) else 0


@dataclass(slots=True)
class LiveState:
    node: str
    read_only: bool = False
    devices: Mapping[str, DeviceState] = field(default_factory=dict)
    """Replaced whole on a reload, so that another thread can walk it."""
    elsewhere: frozenset[str] = frozenset()
    """Devices of the configuration that other shards own."""
    outputs: Mapping[str, OutputState] = field(default_factory=dict)
    """Replaced whole on a reload, too."""
    journal: JournalState = field(default_factory=JournalState)
    commands: deque[dict[str, Any]] = field(default_factory=lambda: deque(maxlen=50))
    stray_commands: Counter[str] = field(default_factory=Counter)
    """Commands that named no device of ours."""
    config_error: str | None = None
    ready: bool = False
    loop_seen: float = field(default_factory=lambda: machine().monotonic())
    """When the loop last showed that it runs."""
    stuck: str | None = None
