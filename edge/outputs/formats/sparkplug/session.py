"""What an edge node publishes on one connection, from its first birth on."""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from edge.outputs.delivery.backlog import Backlog
from edge.outputs.delivery.message import HeadStart, Message, Outcome
from edge.outputs.delivery.retry_queue import LOOK_EVERY
from edge.outputs.delivery.sender import MOST_AHEAD
from edge.outputs.formats.publisher import Context
from edge.outputs.formats.sparkplug import packets
from edge.outputs.formats.sparkplug.history import History, contents
from edge.outputs.formats.sparkplug.host import HostWindow
from edge.outputs.formats.sparkplug.metrics import DeviceMetrics
from edge.outputs.formats.sparkplug.notices import Notices
from edge.state import DeviceState
from edge.units import now_ms
from topics.messages import Values
from topics.sparkplug import names
from topics.sparkplug.schema import DataType, Payload

_FIRST_SCANS = 2.0
_REBIRTH_EVERY, _REBIRTHS_AT_ONCE = 1.0, 3
_NODE = ""

Newest = Mapping[float, tuple[int, int, Values]]
"""For each scan rate of a device: the id, time and values of its last data message."""


@dataclass(frozen=True, slots=True)
class Node:
    """What outlasts a connection."""

    topics: names.NodeTopics
    controls: tuple[str, ...]
    context: Context
    backlog: Backlog
    window: HostWindow
    notices: Notices
    history: History
    devices: Callable[[], Mapping[str, DeviceState]]
    metrics_of: Callable[[str], DeviceMetrics]
    newest: Mapping[str, Newest]
    aliases: bool


@dataclass(slots=True, eq=False)
class _Birth:
    metrics: DeviceMetrics
    steps: Iterator[Any]
    covers: int
    """The last message whose values the birth already shows: up to here they are history."""
    shows: set[int] = field(default_factory=set)
    """The messages that it holds whole, with their own times. They are not sent again."""


def bd_seq_payload(bd_seq: int) -> Any:
    """An NDEATH without its timestamp, and the beginning of an NBIRTH."""
    payload = Payload()
    payload.metrics.add(name=names.BD_SEQ, timestamp=now_ms(), datatype=DataType.Int64, long_value=bd_seq)
    return payload


class Session:
    """Owns the order of a node's messages on one connection, and which devices are born.

    No DDATA goes out unless the present NBIRTH has been followed by a DBIRTH that declares its metrics, and
    no alias is declared twice under one NBIRTH. The data of a device whose birth is paused is held.
    """

    def __init__(self, node: Node, bd_seq: int) -> None:
        self.unborn: dict[str, str] = {}
        """Whose birth is paused in the retry queue, and why. The node's own is under the empty name."""
        self._node = node
        self._journal, self._retries = node.context.journal, node.context.retries
        self._wakeup = node.context.wakeup
        self._bd_seq = bd_seq
        self._clock = asyncio.get_running_loop().time
        self._numbering = packets.Numbering()
        self._born: dict[str, _Birth] = {}
        self._declared: set[str] = set()
        self._due_births: deque[tuple[str, _Birth]] = deque()
        self._births_unproven = 0
        self._rebirth = True
        self._asked = False
        self._asked_at: float | None = None
        self._may_be_asked_at = -math.inf
        self._outdated_at = math.inf
        self._changed: dict[str, None] = {}
        self._dying: dict[str, int] = {}
        """Each with the last message that must go before its death."""
        self._notices_first = HeadStart(MOST_AHEAD)

    def metrics(self, device: str) -> DeviceMetrics | None:
        return birth.metrics if (birth := self._born.get(device)) else None

    def rebirth(self) -> None:
        self._rebirth = True
        self._wakeup.now()

    def rebirth_asked(self) -> None:
        self._asked = True
        self._wakeup.now()

    def reloaded(self) -> None:
        """New births follow once the new devices have answered. Until then the others' data flows on."""
        self._outdated_at = min(self._outdated_at, self._clock() + _FIRST_SCANS)
        self._wakeup.now()

    def state_changed(self, device: str) -> None:
        self._changed[device] = None
        self._wakeup.now()

    def next(self) -> Message | None:
        if self.unborn:
            self._try_births_again()
        if self._outdated_at < math.inf:
            known = not any(state.awaits_first_scan for state in self._node.devices().values())
            self._rebirth |= known or self._clock() >= self._outdated_at
            self._wakeup.at(self._outdated_at)
        if _NODE in self.unborn:
            return None
        while self._changed and not self._rebirth and self._outdated_at == math.inf:
            self._follow_state(next(iter(self._changed)))
        if self._due_births:
            return self._device_birth()
        if self._asked and not self._births_unproven:
            self._consider_request()
        if self._rebirth:
            return None if self._births_unproven else self._node_birth()
        return self._notices_first.choose(self._notice, self._in_order)

    def _in_order(self) -> Message | None:
        return self._node.window.confirmation() or self._death() or self._data()

    def _message(self, kind: str, device: str, payload: Any, done: Callable[[Outcome], None]) -> Message:
        topic, stream = self._node.topics.of(kind, device or None), (device, kind)
        pack = partial(packets.whole, topic, payload.SerializeToString())
        seal = self._numbering.next if device else self._numbering.first
        return Message(stream, topic, pack, done, held=self._retries.has_failed(stream), seal=seal)

    def _consider_request(self) -> None:
        """A flood of requests must leave time for data."""
        if (now := self._clock()) < self._may_be_asked_at:
            self._wakeup.at(self._may_be_asked_at)
        else:
            self._rebirth, self._asked_at = True, now
            self._may_be_asked_at = max(self._may_be_asked_at, now - _REBIRTHS_AT_ONCE) + _REBIRTH_EVERY

    def _is_paused(self, device: str) -> bool:
        if reason := self._retries.why_paused((device, "DBIRTH" if device else "NBIRTH"), False):
            self.unborn[device] = reason
            self._wakeup.within(LOOK_EVERY)
        else:
            self.unborn.pop(device, None)
        return bool(reason)

    def _node_birth(self) -> Message | None:
        if self._is_paused(_NODE):
            return None
        node = self._node
        self._born, self._dying, self._declared, self._changed = {}, {}, set(), {}
        self._rebirth, self._asked, self._outdated_at = False, False, math.inf
        payload = bd_seq_payload(self._bd_seq)
        for name in node.controls:
            payload.metrics.add(name=name, timestamp=now_ms(), datatype=DataType.Boolean, boolean_value=False)
        waiting = node.backlog.devices_waiting()
        for device, state in node.devices().items():
            if _is_up(state) or device in waiting:
                self._give_birth(device)
        return self._birth_message(_NODE, None, payload)

    def _give_birth(self, device: str) -> None:
        """A device that is offline or gone is born too if it has history, and dies again once that is out."""
        node, state = self._node, self._node.devices().get(device)
        if self._is_paused(device):
            return
        if node.aliases and device in self._declared:  # some hosts drop a DBIRTH whose aliases they know
            self.rebirth()
            return
        stamps, shows = dict[float | str, int](), set()
        for number, ts, values in node.newest.get(device, {}).values() if state else ():
            if state and values.items() <= state.values.items():
                stamps |= dict.fromkeys(values, self._journal.corrections.true_time(number, ts))
                shows.add(number)
        metrics = node.metrics_of(device)
        birth = self._born[device] = _Birth(
            metrics, metrics.birth(now_ms(), stamps), self._journal.last_id, shows
        )
        if state is None or not _is_up(state):
            self._dying[device] = birth.covers
        self._declared.add(device)
        self._due_births.append((device, birth))

    def _device_birth(self) -> Message | None:
        device, birth = self._due_births[0]
        if (payload := next(birth.steps)) is None:
            self._wakeup.now()
            return None
        self._due_births.popleft()
        return self._birth_message(device, birth, payload)

    def _birth_message(self, device: str, birth: _Birth | None, payload: Any) -> Message:
        self._births_unproven += 1
        done = partial(self._birth_done, device, birth)
        return self._message("DBIRTH" if device else "NBIRTH", device, payload, done)

    def _birth_done(self, device: str, birth: _Birth | None, outcome: Outcome) -> None:
        self._births_unproven -= 1
        if self._asked_at is not None and not (self._births_unproven or self._due_births):
            self._may_be_asked_at += 2 * (self._clock() - self._asked_at)  # data gets as long as these took
            self._asked_at = None
        if outcome is not Outcome.DELIVERED and self._born.get(device) is birth:
            self.unborn[device] = self._retries.reason((device, "DBIRTH" if device else "NBIRTH"))
            self._born.pop(device, None)
            self._dying.pop(device, None)
            self._declared.discard(device)
            if device == _NODE:
                self._due_births.clear()

    def _try_births_again(self) -> None:
        for device in list(self.unborn):
            if self._is_paused(device):
                continue
            if device == _NODE:
                self._rebirth = True
            else:
                self._changed[device] = None

    def _follow_state(self, device: str) -> None:
        del self._changed[device]
        state = self._node.devices().get(device)
        if state is None or device not in self._born:
            if state and _is_up(state):
                self._give_birth(device)
        elif _is_up(state):
            self._dying.pop(device, None)
            self._node.notices.add_mode(device)
        else:
            self._dying[device] = self._journal.last_id

    def _notice(self) -> Message | None:
        if message := self._node.notices.next(self.metrics):
            message.seal = self._numbering.next
        return message

    def _death(self) -> Message | None:
        for device, last in self._dying.items():
            if self._retries.why_paused((device, "DDEATH"), False):
                self._wakeup.within(LOOK_EVERY)
            elif self._node.backlog.passed(last, device):
                done = partial(self._death_done, device, self._born.pop(device), self._dying.pop(device))
                return self._message("DDEATH", device, Payload(), done)
        return None

    def _death_done(self, device: str, birth: _Birth, last: int, outcome: Outcome) -> None:
        if outcome is Outcome.HELD:  # it was not sent, so the host still takes the device for alive
            self._born[device], self._dying[device] = birth, last

    def _data(self) -> Message | None:
        node, backlog = self._node, self._node.backlog
        if (offer := backlog.take()) is None:
            return None
        entry = offer.entry
        values, errors = contents(entry, node.newest.get(entry.device, {}).values())
        birth = self._born.get(entry.device)
        # The birth has these values, or a dead device is dead in another way.
        says_nothing_new = entry.id in birth.shows if birth else 0 < len(errors) == len(values)
        if self._outdated_at < math.inf and not (
            birth and birth.metrics.state is node.devices().get(entry.device)
        ):
            self._rebirth = True
        elif says_nothing_new:
            return backlog.message(offer, "", lambda _: (), node.window.done_for(offer))
        elif birth is None:
            if entry.device not in node.devices():
                node.history.fit(entry.device, {}, values)
            self._give_birth(entry.device)
        else:
            declared, historical = birth.metrics.types, entry.id <= birth.covers or offer.held
            if historical or (entry.kind == "event" and not values.keys() <= declared.keys()):
                values, historical = node.history.fit(entry.device, declared, values), True
                self._rebirth |= not values.keys() <= declared.keys()
            if not self._rebirth:
                topic, payload = (
                    node.topics.of("DDATA", entry.device),
                    birth.metrics.data(entry.ts, values, errors, historical),
                )
                pack = partial(packets.divided, topic, payload.SerializeToString())
                message = backlog.message(offer, topic, pack, node.window.done_for(offer))
                message.seal = self._numbering.next
                return message
        if reason := self.unborn.get(entry.device):
            backlog.done(offer, Outcome.HELD, reason)
        else:
            backlog.put_back(offer)
        self._wakeup.now()
        return None


def _is_up(state: DeviceState) -> bool:
    """A birth needs values, which a device that a reload has changed does not have at once."""
    return state.online and not state.awaits_first_scan
