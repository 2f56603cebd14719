"""What an edge node publishes on one connection, from its first birth on."""

import asyncio
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from edge.state import LiveState
from edge.storage.journal import Journal
from edge.storage.journal_tables import Entry
from edge.units import now_ms
from edge.uplink.connection import Connection
from edge.uplink.outbox import Outbox
from edge.uplink.settings import SparkplugSettings
from edge.uplink.sparkplug.history import History, contents
from edge.uplink.sparkplug.metrics import Aliases, DeviceMetrics
from topics.messages import Values
from topics.sparkplug import names
from topics.sparkplug.schema import DataType, Payload

_MOST_NOTICES = 10_000
_RECORDS_AT_ONCE = 8  # then the loop gets a turn, since a replay can be long


@dataclass(frozen=True, slots=True)
class Node:
    """What outlasts a connection."""

    topics: names.NodeTopics
    settings: SparkplugSettings
    controls: tuple[str, ...]
    journal: Journal
    history: History
    live: LiveState
    aliases: Aliases | None


@dataclass(slots=True)
class _Birth:
    metrics: DeviceMetrics
    covers: int
    """The last message whose values the birth already shows: up to here they are history."""
    dies_after: int | None = None


def bd_seq_payload(bd_seq: int) -> Any:
    """An NDEATH, and the beginning of an NBIRTH."""
    payload = Payload(timestamp=now_ms())
    payload.metrics.add(
        name=names.BD_SEQ, timestamp=payload.timestamp, datatype=DataType.Int64, long_value=bd_seq
    )
    return payload


class Session:
    def __init__(
        self,
        node: Node,
        connection: Connection,
        bd_seq: int,
        wake: Callable[[], None],
        refused: Callable[[str], None],
    ) -> None:
        self._node = node
        self._connection = connection
        self._bd_seq = bd_seq
        self._wake = wake
        self._refused = refused
        self._seq = 0
        self._born: dict[str, _Birth] = {}
        self._rebirth = True
        self._births_unproven = False
        self._changed: dict[str, None] = {}
        self._notices: deque[tuple[str, Values]] = deque(maxlen=_MOST_NOTICES)
        self._stalled: Entry | None = None
        self._unproven: list[tuple[Outbox, Entry]] = []
        self._sent = asyncio.Event()

    def metrics(self, device: str) -> DeviceMetrics | None:
        return birth.metrics if (birth := self._born.get(device)) else None

    def rebirth(self) -> None:
        self._rebirth = True
        self._wake()

    def state_changed(self, device: str) -> None:
        self._changed[device] = None
        self._wake()

    def notify(self, device: str, values: Values) -> None:
        """Publish metrics of our own, which are not journalled."""
        self._notices.append((device, values))
        self._wake()

    def send(self, outbox: Outbox) -> None:
        if self._rebirth:
            if self._births_unproven:  # so that a flood of requests cannot queue births without end
                return
            self._give_births()
        changed, self._changed = self._changed, {}
        for device in changed:
            self._follow_state(device)
        while self._notices:
            device, values = self._notices.popleft()
            if (metrics := self.metrics(device)) and values.keys() <= metrics.types.keys():
                self._publish("DDATA", device, metrics.data(now_ms(), values, {}))
        for _ in range(_RECORDS_AT_ONCE):
            record, self._stalled = self._stalled or outbox.take(), None
            if record is None:
                break
            if not self._send_record(outbox, record):
                self._stalled = record
                self.rebirth()
                return
        else:
            asyncio.get_running_loop().call_soon(self._wake)
        for device, birth in list(self._born.items()):
            if birth.dies_after is not None and outbox.passed(birth.dies_after):
                del self._born[device]
                self._publish("DDEATH", device, Payload())

    async def prove(self) -> None:
        """Take messages out of the journal once a later round trip shows that the broker has read them.

        A primary host may have died some time before its will says so, so then they stay a while longer.
        """
        loop, node = asyncio.get_running_loop(), self._node
        window = node.settings.host_window if node.settings.primary_host else 0
        proven: deque[tuple[float, list[int]]] = deque()
        while True:
            timer = loop.call_at(proven[0][0], self._sent.set) if proven else None
            await self._sent.wait()
            self._sent.clear()
            if timer:
                timer.cancel()
            began, births, batch, self._unproven = loop.time(), self._births_unproven, self._unproven, []
            await self._connection.round_trip(node.topics.of("NCMD", "round-trip"))
            if births:
                self._births_unproven = False
                self._wake()
            for outbox, record in batch:
                outbox.release(record)
            if batch:
                proven.append((began + window, [record.id for _, record in batch]))
            while proven and proven[0][0] <= began + 0.001:
                node.journal.settle(proven.popleft()[1])

    def _give_births(self) -> None:
        node = self._node
        self._rebirth, self._seq, self._born = False, 0, {}
        payload = bd_seq_payload(self._bd_seq)
        for name in node.controls:
            payload.metrics.add(
                name=name, timestamp=payload.timestamp, datatype=DataType.Boolean, boolean_value=False
            )
        self._publish("NBIRTH", None, payload)
        self._changed.clear()
        waiting = node.journal.devices_waiting()
        for device, state in node.live.devices.items():
            if state.online or device in waiting:
                self._give_birth(device)
        self._births_unproven = True
        self._sent.set()

    def _give_birth(self, device: str) -> _Birth:
        """A device that is offline or gone is born too if it has history, and dies again once that is out."""
        node, state = self._node, self._node.live.devices.get(device)
        retired, long_uint32 = node.history.retired.get(device, {}), node.settings.uint32_field == "long"
        metrics = DeviceMetrics(device, state, retired, node.aliases, long_uint32, node.live.read_only)
        self._born[device] = birth = _Birth(metrics, node.journal.last_id)
        if state is None or not state.online:
            birth.dies_after = birth.covers
        self._publish("DBIRTH", device, metrics.birth(now_ms()))
        return birth

    def _follow_state(self, device: str) -> None:
        state, birth = self._node.live.devices.get(device), self._born.get(device)
        if state is None or birth is None:
            if state and state.online:
                self._give_birth(device)
        elif state.online:
            birth.dies_after = None
            self._notices.append((device, {names.MODE: state.mode}))
        else:
            birth.dies_after = self._node.journal.last_id

    def _send_record(self, outbox: Outbox, record: Entry) -> bool:
        """False if it holds a metric that new births must declare first."""
        values, errors = contents(record)
        birth = self._born.get(record.device)
        if birth is None and errors and len(errors) == len(values):
            self._await_proof(outbox, record)  # a dead device that is dead in another way needs no birth
            return True
        undeclared = (
            birth is not None and record.kind == "event" and not values.keys() <= birth.metrics.types.keys()
        )
        if historical := birth is None or record.id <= birth.covers or undeclared:
            if birth is None and record.device not in self._node.live.devices:
                self._node.history.fit(record.device, {}, values)
            birth = birth or self._give_birth(record.device)
            values = self._node.history.fit(record.device, birth.metrics.types, values)
            if not values.keys() <= birth.metrics.types.keys():
                return False
        assert birth is not None
        if self._publish("DDATA", record.device, birth.metrics.data(record.ts, values, errors, historical)):
            self._await_proof(outbox, record)
        else:
            outbox.release(record)
        return True

    def _await_proof(self, outbox: Outbox, record: Entry) -> None:
        self._unproven.append((outbox, record))
        self._sent.set()

    def _publish(self, kind: str, device: str | None, payload: Any) -> bool:
        payload.timestamp, payload.seq = now_ms(), self._seq
        topic = self._node.topics.of(kind, device)
        if sent := self._connection.publish(topic, payload.SerializeToString()):
            self._seq = (self._seq + 1) % 256
        else:
            self._refused(topic)
        return sent
