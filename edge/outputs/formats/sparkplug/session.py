"""What an edge node publishes on one connection, from its first birth on."""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from edge.outputs.delivery.backlog import Offer, Outbox
from edge.outputs.delivery.message import Parcel, Refusal, Room
from edge.outputs.formats.sparkplug import packets
from edge.outputs.formats.sparkplug.history import History, contents
from edge.outputs.formats.sparkplug.metrics import DeviceMetrics
from edge.outputs.mqtt.packet import Packet
from edge.state import DeviceState, Presence
from edge.storage.journal.journal import Journal
from edge.tasks import Wakeup
from edge.units import now_ms
from topics.messages import Values
from topics.sparkplug import names
from topics.sparkplug.schema import DataType, Payload

_MOST_NOTICES = 10_000
_LOOK_EVERY = 0.25
_FIRST_SCANS = 2.0

Newest = Mapping[float, tuple[int, int, Values]]
"""For each scan rate of a device: the id, time and values of its last data message."""


@dataclass(frozen=True, slots=True)
class Node:
    """What outlasts a connection."""

    topics: names.NodeTopics
    controls: tuple[str, ...]
    journal: Journal
    history: History
    devices: Callable[[], Mapping[str, DeviceState]]
    metrics_of: Callable[[str], DeviceMetrics]
    newest: Mapping[str, Newest]
    aliases: bool
    host_window: float


@dataclass(slots=True, eq=False)
class _Birth:
    metrics: DeviceMetrics
    steps: Iterator[Any]
    covers: int
    """The last message whose values the birth already shows: up to here they are history."""
    shows: set[int] = field(default_factory=set)
    """The messages that it holds whole, with their own times. They are not sent again."""
    again: bool = False
    dies_after: int | None = None


def bd_seq_payload(bd_seq: int) -> Any:
    """An NDEATH without its timestamp, and the beginning of an NBIRTH."""
    payload = Payload()
    payload.metrics.add(name=names.BD_SEQ, timestamp=now_ms(), datatype=DataType.Int64, long_value=bd_seq)
    return payload


class Session:
    """Owns the order of a node's messages on one connection, and which devices are born.

    No DDATA goes out unless the present NBIRTH has been followed by a DBIRTH that declares its metrics, and
    no alias is declared twice under one NBIRTH. The data of a device whose birth is refused is set aside.
    """

    def __init__(self, node: Node, outbox: Outbox, bd_seq: int, wakeup: Wakeup) -> None:
        self.unborn: dict[str, Refusal] = {}
        """Whose birth the broker will not take. The node's own is under the empty name."""
        self._node = node
        self._outbox = outbox
        self._bd_seq = bd_seq
        self._wakeup = wakeup
        self._clock = asyncio.get_running_loop().time
        self._numbering = packets.Numbering()
        self._born: dict[str, _Birth] = {}
        self._declared: set[str] = set()
        self._due_births: deque[tuple[str, _Birth]] = deque()
        self._rebirth = True
        self._outdated_at = math.inf
        self._births_unproven = 0
        self._changed: dict[str, None] = {}
        self._notices: deque[tuple[str, Values]] = deque(maxlen=_MOST_NOTICES)
        self._stalled: Offer | None = None
        self._lingering: deque[tuple[float, Callable[[Refusal | None], None]]] = deque()
        self._dying: dict[str, _Birth] = {}

    @property
    def lingering(self) -> int:
        return len(self._lingering)

    def metrics(self, device: str) -> DeviceMetrics | None:
        return birth.metrics if (birth := self._born.get(device)) else None

    def rebirth(self) -> None:
        self._rebirth = True
        self._wakeup.now()

    def reloaded(self) -> None:
        """New births follow once the new devices have answered. Until then the others' data flows on."""
        self._outdated_at = min(self._outdated_at, self._clock() + _FIRST_SCANS)
        self._wakeup.now()

    def state_changed(self, device: str) -> None:
        self._changed[device] = None
        self._wakeup.now()

    def notify(self, device: str, values: Values) -> None:
        """Publish metrics of our own, which are not journalled."""
        self._notices.append((device, values))
        self._wakeup.now()

    def next(self) -> Parcel | None:
        if self.unborn:
            self._try_births_again()
        if self._outdated_at < math.inf:
            known = all(state.presence is not Presence.UNKNOWN for state in self._node.devices().values())
            self._rebirth |= known or self._clock() >= self._outdated_at
            self._wakeup.at(self._outdated_at)
        if "" in self.unborn and not self._rebirth:
            return None
        while self._changed and not self._rebirth and self._outdated_at == math.inf:
            self._follow_state(next(iter(self._changed)))
        if self._due_births:
            return self._device_birth()
        if (
            self._rebirth
        ):  # not before the last births are proven, or a flood of requests would queue without end
            return None if self._births_unproven else self._node_birth()
        return self._notice() or self._proof() or self._death() or self._data()

    def _parcel(
        self,
        kind: str,
        device: str | None,
        payload: Any,
        done: Callable[[Refusal | None], None] = lambda _: None,
        key: int | None = None,
        again: bool = False,
    ) -> Parcel:
        topic, fit = self._node.topics.of(kind, device), packets.divided if kind == "DDATA" else packets.whole
        seal = self._numbering.first if kind == "NBIRTH" else self._numbering.next
        pack = partial(self._charged, partial(fit, topic, payload.SerializeToString()))
        return Parcel(pack, done, topic, device or "", key, again, seal)

    def _charged(self, pack: Callable[[Room], list[Packet]], room: Room) -> list[Packet]:
        self._outbox.charge(len(packed := pack(room)))
        return packed

    def _node_birth(self) -> Parcel:
        node = self._node
        self._rebirth, self._born, self._dying, self._declared = False, {}, {}, set()
        self._changed.clear()
        self._outdated_at = math.inf
        payload = bd_seq_payload(self._bd_seq)
        for name in node.controls:
            payload.metrics.add(name=name, timestamp=now_ms(), datatype=DataType.Boolean, boolean_value=False)
        waiting = self._outbox.devices_waiting()
        for device, state in node.devices().items():
            if state.online or device in waiting:
                self._give_birth(device)
        self._births_unproven += 1
        again = self.unborn.pop("", None) is not None
        return self._parcel("NBIRTH", None, payload, partial(self._birth_done, "", None), again=again)

    def _give_birth(self, device: str) -> None:
        """A device that is offline or gone is born too if it has history, and dies again once that is out."""
        node, state = self._node, self._node.devices().get(device)
        if node.aliases and device in self._declared:  # some hosts drop a DBIRTH whose aliases they know
            self.rebirth()
            return
        stamps, shows = dict[float | str, int](), set()
        for number, ts, values in node.newest.get(device, {}).values() if state else ():
            if state and values.items() <= state.values.items():
                stamps |= dict.fromkeys(values, node.journal.corrections.true_time(number, ts))
                shows.add(number)
        metrics, again = node.metrics_of(device), self.unborn.pop(device, None) is not None
        birth = self._born[device] = _Birth(
            metrics, metrics.birth(now_ms(), stamps), node.journal.last_id, shows, again
        )
        if state is None or not state.online:
            birth.dies_after, self._dying[device] = birth.covers, birth
        self._declared.add(device)
        self._due_births.append((device, birth))

    def _device_birth(self) -> Parcel | None:
        device, birth = self._due_births[0]
        if "" in self.unborn:
            self._due_births.clear()
        elif (payload := next(birth.steps)) is not None:
            self._due_births.popleft()
            self._births_unproven += 1
            done = partial(self._birth_done, device, birth)
            return self._parcel("DBIRTH", device, payload, done, again=birth.again)
        self._wakeup.now()
        return None

    def _birth_done(self, device: str, birth: _Birth | None, refusal: Refusal | None) -> None:
        self._births_unproven -= 1
        if refusal and self._born.get(device) is birth:
            self.unborn[device] = refusal
            self._born.pop(device, None)
            self._dying.pop(device, None)
            self._declared.discard(device)

    def _try_births_again(self) -> None:
        self._wakeup.within(_LOOK_EVERY)
        for device in [device for device, refusal in self.unborn.items() if refusal.is_due()]:
            if not device:
                self._rebirth = True
            elif device not in self._node.devices():
                del self.unborn[device]
            elif not self._rebirth:
                self._give_birth(device)

    def _follow_state(self, device: str) -> None:
        del self._changed[device]
        state, birth = self._node.devices().get(device), self._born.get(device)
        if state is None or birth is None:
            if state and state.online and device not in self.unborn:
                self._give_birth(device)
        elif state.online:
            self._dying.pop(device, None)
            self._notices.append((device, {names.MODE: state.mode}))
        else:
            birth.dies_after, self._dying[device] = self._node.journal.last_id, birth

    def _notice(self) -> Parcel | None:
        while self._notices:
            device, values = self._notices.popleft()
            if (metrics := self.metrics(device)) and values.keys() <= metrics.types.keys():
                return self._parcel("DDATA", device, metrics.data(now_ms(), values, {}))
        return None

    def _death(self) -> Parcel | None:
        for device, birth in self._dying.items() if self._stalled is None else ():
            if self._outbox.passed(birth.dies_after or 0) and not self._outbox.is_walking(device):
                del self._born[device], self._dying[device]
                return self._parcel("DDEATH", device, Payload())
        return None

    def _data(self) -> Parcel | None:
        offer, self._stalled = self._stalled or self._outbox.take(), None
        if offer is None:
            return None
        entry, done = offer.entry, partial(self._delivered, offer.done)
        values, errors = contents(entry, self._node.newest.get(entry.device, {}).values())
        birth = self._born.get(entry.device)
        if self._outdated_at < math.inf and not (
            birth and birth.metrics.state is self._node.devices().get(entry.device)
        ):
            self._stalled = offer
            self.rebirth()
            return None
        if refusal := self.unborn.get(entry.device):
            return Parcel(lambda _: (), lambda _: done(refusal), "")
        # A dead device that is dead in another way needs no birth.
        if entry.id in birth.shows if birth else errors and len(errors) == len(values):
            return Parcel(lambda _: (), done, "")
        declared = birth.metrics.types if birth else {}
        historical = birth is None or entry.id <= birth.covers or offer.again
        if birth is None:
            if entry.device not in self._node.devices():
                self._node.history.fit(entry.device, {}, values)
            self._give_birth(entry.device)
        elif historical or (entry.kind == "event" and not values.keys() <= declared.keys()):
            values, historical = self._node.history.fit(entry.device, declared, values), True
            self._rebirth |= not values.keys() <= declared.keys()
        if birth is None or self._rebirth:
            self._stalled = offer
            self._wakeup.now()
            return None
        payload = birth.metrics.data(entry.ts, values, errors, historical)
        return self._parcel("DDATA", entry.device, payload, done, entry.id, offer.again)

    def _delivered(self, done: Callable[[Refusal | None], None], refusal: Refusal | None) -> None:
        """A primary host may have died some time before its will says so, so then a message stays a while."""
        if refusal or not self._node.host_window:
            done(refusal)
        else:
            self._lingering.append((self._clock() + self._node.host_window, done))

    def _proof(self) -> Parcel | None:
        """They leave once the broker has answered after that while, and so would have told us of a death."""
        if not self._lingering:
            return None
        if (now := self._clock()) < self._lingering[0][0] + _LOOK_EVERY:
            self._wakeup.at(self._lingering[0][0] + _LOOK_EVERY)
            return None
        due = []
        while self._lingering and self._lingering[0][0] <= now:
            due.append(self._lingering.popleft()[1])

        def proven(_: Refusal | None) -> None:
            for done in due:
                done(None)

        return Parcel(lambda _: (), proven, "")
