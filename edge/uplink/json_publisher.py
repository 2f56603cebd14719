"""The JSON topics."""

import asyncio
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import orjson

from edge.protocols.device import Device
from edge.protocols.tag import Tag
from edge.state import DeviceState, LiveState
from edge.storage.journal import Journal
from edge.storage.journal_tables import Entry
from edge.tasks import first_of
from edge.units import now_ms
from edge.uplink.connection import Connection, Message, Will
from edge.uplink.outbox import Outbox
from edge.uplink.publisher import Commands, Publisher, UplinkSettings
from topics import messages
from topics.commands import Rejection, parse_command
from topics.names import MAX_NAME, Topics

_MOST_RESULTS = 10_000
_RETRY_REFUSED = 60.0


@dataclass(frozen=True, slots=True, eq=False)
class _Result:
    topic: str
    payload: bytes
    correlation: bytes | None


class JsonPublisher(Publisher):
    """Sends results first, then retained messages, then the journal."""

    def __init__(
        self, settings: UplinkSettings, journal: Journal, live: LiveState, commands: Commands
    ) -> None:
        super().__init__(settings, journal, live, commands)
        identity = settings.identity
        self._topics = Topics(settings.mqtt.prefix_for(identity.node), identity.shard)
        self._retained: dict[str, bytes] = {}
        self._unsent: dict[str, None] = {}
        self._uncommitted: dict[str, tuple[int, bytes]] = {}
        """Snapshots that wait for the message whose `seq` they show, which a crash could yet undo."""
        self._results: deque[_Result] = deque(maxlen=_MOST_RESULTS)
        self._results_in_flight: dict[_Result, None] = {}
        self._connection: Connection | None = None
        self._data_refused = asyncio.Event()

    def will(self) -> Will:
        return Will(self._topics.status, messages.status(False), retain=True)

    async def serve(self, connection: Connection) -> None:
        connection.on_message = partial(self._receive, connection)
        await self._subscribe(connection, self._topics.commands)
        # The broker may have lost its retained messages. Status goes last, since it vouches for each state.
        self._retained.pop(self._topics.status, None)
        self._retained[self._topics.status] = messages.status(True)
        self._unsent = dict.fromkeys(self._retained)
        self._connection = connection
        try:
            while True:
                await first_of(self._pump(partial(self._send, connection)), self._time_to_retry())
        finally:
            self._connection = None
            self._results.extendleft(reversed(self._results_in_flight))
            self._results_in_flight = {}

    async def goodbye(self, connection: Connection) -> None:
        said = asyncio.Event()
        connection.publish(self._topics.status, messages.status(False), lambda _: said.set(), retain=True)
        await said.wait()
        connection.close(with_will=False)

    @property
    def drained(self) -> bool:
        connection = self._connection
        return connection is None or (
            super().drained and connection.idle and not (self._results or self._unsent)
        )

    def succeed(self, previous: Publisher) -> None:
        super().succeed(previous)
        if isinstance(previous, JsonPublisher):
            self._results = previous._results
            for name in self._live.devices:
                if latest := previous._retained.get(previous._topics.of(name, "latest")):
                    self._retain(self._topics.of(name, "latest"), latest)
                if waiting := previous._uncommitted.get(previous._topics.of(name, "latest")):
                    self._uncommitted[self._topics.of(name, "latest")] = waiting

    def devices_changed(self, before: Mapping[str, DeviceState]) -> None:
        for name in before.keys() - self._live.devices.keys():
            for kind in ("meta", "state", "latest"):
                topic = self._topics.of(name, kind)
                self._uncommitted.pop(topic, None)
                if name in self._live.elsewhere:  # its topics are another shard's now
                    self._retained.pop(topic, None)
                    self._unsent.pop(topic, None)
                else:
                    self._retain(topic, b"")
        for name, state in self._live.devices.items():
            if before.get(name) is not state:
                self._retain(self._topics.of(name, "meta"), _meta(state.device, self._live.read_only))
                if name not in before:
                    self.state_changed(state)

    def state_changed(self, state: DeviceState) -> None:
        reason = state.last_error[1] if state.last_error and not state.online else None
        payload = messages.state(
            now_ms(), bool(state.online), state.mode, self._topics.status, state.details, reason
        )
        self._retain(self._topics.of(state.device.name, "state"), payload)

    def snapshot(self, state: DeviceState, ts: int) -> None:
        name, journal = state.device.name, self._journal
        payload = messages.latest(ts, journal.epoch, journal.seq(name, "data"), state.values, state.errors)
        self._uncommitted[self._topics.of(name, "latest")] = (journal.last_id, payload)
        self._wake.set()

    def _retain(self, topic: str, payload: bytes) -> None:
        self._retained[topic] = payload
        self._unsent[topic] = None
        self._wake.set()

    def _send(self, connection: Connection, outbox: Outbox) -> None:
        for topic, (record_id, payload) in list(self._uncommitted.items()):
            if record_id <= self._journal.committed_id:
                del self._uncommitted[topic]
                self._retain(topic, payload)
        while connection.has_room:
            if self._results:
                result = self._results.popleft()
                self._results_in_flight[result] = None
                done = partial(self._result_sent, result)
                connection.publish(result.topic, result.payload, done, correlation=result.correlation)
            elif self._unsent:
                del self._unsent[topic := next(iter(self._unsent))]
                connection.publish(topic, self._retained[topic], partial(self._sent, topic), retain=True)
            elif record := outbox.take():
                topic = self._topics.of(record.device, record.kind)
                connection.publish(topic, record.payload, partial(self._record_sent, outbox, record, topic))
            else:
                return

    def _sent(self, topic: str, refusal: str | None) -> None:
        if refusal:
            self._refused("message on", topic, refusal)
        self._wake.set()

    def _result_sent(self, result: _Result, refusal: str | None) -> None:
        self._results_in_flight.pop(result, None)
        self._sent(result.topic, refusal)

    def _record_sent(self, outbox: Outbox, record: Entry, topic: str, refusal: str | None) -> None:
        outbox.release(record)
        if refusal:
            self._refused("message on", topic, refusal)
            self._data_refused.set()
        else:
            self._journal.settle((record.id,))

    async def _time_to_retry(self) -> None:
        """Refused data stays in the journal, and is offered again in case the broker's ACL was mended."""
        await self._data_refused.wait()
        await asyncio.sleep(_RETRY_REFUSED)
        while self._outbox and not self._outbox.passed(self._journal.committed_id):
            await asyncio.sleep(0.05)
        self._data_refused.clear()

    def _receive(self, connection: Connection, message: Message) -> None:
        target = self._topics.command(message.topic)
        if target is None or not message.payload or not self._owns(target.device):
            return
        if not self._is_live(connection, message):
            return
        if len(target.device) > MAX_NAME:
            return  # no device is called so, and its result's topic could be too long to publish
        command = parse_command(target.device, target.action[:MAX_NAME], target.tag, message.payload)
        command = replace(command, lifetime=message.lifetime)
        if message.retained:
            command = replace(command, rejection=Rejection.retained())
        self._commands.submit(
            command, partial(self._reply, target.device, message.response_topic, message.correlation)
        )

    def _reply(
        self, device: str, response_topic: str | None, correlation: bytes | None, result: Mapping[str, Any]
    ) -> None:
        topics = [self._topics.of(device, "result")]
        if response_topic and self._may_answer_on(response_topic):
            topics.append(response_topic)
        if len(self._results) == _MOST_RESULTS:
            self._throttle.log(
                "results", "results come faster than the broker takes them; the oldest are dropped"
            )
        self._results += (_Result(topic, orjson.dumps(result), correlation) for topic in topics)
        self._wake.set()

    def _may_answer_on(self, topic: str) -> bool:
        """A sender must not have us publish, with our rights, what passes for data or for a command."""
        levels = topic.split("/")
        if topic.startswith(self._topics.prefix + "/"):
            own = levels[self._topics.prefix.count("/") + 1 :]
            return len(own) > 1 and own[0] == "reply" and own[1] not in _OWN_LEVELS and _is_plain(topic)
        return "cmd" not in levels and levels[0] != "spBv1.0" and _is_plain(topic)


_OWN_LEVELS = ("cmd", "data", "event", "latest", "meta", "result", "state")


def _is_plain(topic: str) -> bool:
    return topic.isprintable() and not topic.startswith("$") and not any(sign in topic for sign in "+#")


def _describe(tag: Tag, read_only: bool) -> dict[str, Any]:
    shape = tag.codec.shape
    always = {"address": tag.address.text, "type": shape.type, "writable": tag.writable and not read_only}
    given = {"unit": tag.unit, "min": tag.min, "max": tag.max, "description": tag.description}
    scaling = {"scale": shape.scale, "offset": shape.offset} if tag.codec.scaled else {}
    return always | {key: value for key, value in given.items() if value is not None} | scaling


def _meta(device: Device, read_only: bool) -> bytes:
    tags = {name: _describe(tag, read_only) for name, tag in device.tags.items()}
    actions = {
        name: {"summary": action.summary, "arguments": action.arguments.model_json_schema()}
        for name, action in device.allowed.items()
        if not (read_only and action.changes)
    }
    return messages.meta(device.protocol, tags, actions)
