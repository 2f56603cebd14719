"""What the connector knows right now. The loop writes it; publishers, metrics and the page read it."""

import time
from bisect import bisect_left
from collections import Counter, deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from edge.protocols.device import Device
from edge.protocols.driver import Mode
from edge.protocols.values import Value
from edge.unit_memory import UnitMemory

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


@dataclass(slots=True, eq=False)
class DeviceState:
    device: Device
    memory: UnitMemory = field(default_factory=UnitMemory)
    online: bool | None = None
    """None until the first scan ends."""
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

    def time_of(self, name: str) -> int | None:
        return self.read_at.get(name) or self.read_at.get(self.device.rate_of(self.device.tags[name]))


@dataclass(slots=True)
class JournalState:
    messages: int = 0
    bytes: int = 0
    oldest: int | None = None
    dropped: int = 0
    set_aside: int = 0
    error: str | None = None


@dataclass(slots=True)
class BrokerState:
    up: bool = False
    url: str = ""
    error: str | None = None
    connections: int = 0
    refused: int = 0


@dataclass(slots=True)
class LiveState:
    node: str
    read_only: bool = False
    devices: Mapping[str, DeviceState] = field(default_factory=dict)
    """Replaced whole on a reload, so that another thread can walk it."""
    elsewhere: frozenset[str] = frozenset()
    """Devices of the configuration that other shards own."""
    broker: BrokerState = field(default_factory=BrokerState)
    journal: JournalState = field(default_factory=JournalState)
    commands: deque[dict[str, Any]] = field(default_factory=lambda: deque(maxlen=50))
    stray_commands: Counter[str] = field(default_factory=Counter)
    """Commands that named no device of ours."""
    config_error: str | None = None
    ready: bool = False
    loop_seen: float = field(default_factory=time.monotonic)
    """When the loop last showed that it runs."""
    stuck: str | None = None
