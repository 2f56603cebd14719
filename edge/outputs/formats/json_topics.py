"""The JSON topics."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import orjson

from edge import clock
from edge.outputs.delivery.held import Offer
from edge.outputs.delivery.message import HeadStart, Message, Room
from edge.outputs.formats.descriptions import meta, widest_values
from edge.outputs.formats.publisher import Context, Publisher, takes_changes
from edge.outputs.formats.response_topics import is_plain, may_answer_on
from edge.outputs.formats.results import in_one_piece
from edge.outputs.formats.retained import Retained
from edge.outputs.mqtt.connection import Connection, Incoming
from edge.outputs.mqtt.dialling import Will
from edge.outputs.mqtt.packet import Packet
from edge.outputs.output import Output
from edge.protocols.device import Device
from edge.state import MAIN, DeviceState, Presence
from edge.units import now_ms
from topics import messages, parts
from topics.commands import Rejection, parse_command
from topics.names import MAX_NAME

_RETAINED_AHEAD = 200
_EARLY_REMINDERS, _REMIND_EVERY = 4, 60.0


class JsonPublisher(Publisher):
    """Sends results first, then retained messages, then the journal."""

    retained_kinds: ClassVar[tuple[str, ...]] = ("meta", "state", "latest")
    broker_keeps_retained: ClassVar[bool] = True

    def __init__(self, output: Output, context: Context) -> None:
        super().__init__(output, context)
        self._topics = output.topics
        self._retained = Retained(context, output.name, self._fit, self.broker_keeps_retained)
        self._uncommitted: dict[str, tuple[int, str, bytes]] = {}
        """Snapshots that wait for the message whose `seq` they show, which a crash could yet undo."""
        self._durable = True
        self._reminders: Iterator[float] = iter(())
        self._remind_at = math.inf
        self._retained_first = HeadStart(_RETAINED_AHEAD)
        if not self._retained.use_prefix(self._topics.prefix) and output.name == MAIN:
            for device in sorted(self._journal.devices_known()):  # the journal is older than these notes
                self._retained.own(
                    device, (self._topic(device, kind) for kind in JsonPublisher.retained_kinds)
                )

    @classmethod
    def prepare(cls, output: Output, state: DeviceState, read_only: bool) -> None:
        cls._meta(output, state, read_only)

    @classmethod
    def largest(cls, output: Output, device: Device) -> Iterable[tuple[str, int, bool]]:
        yield "meta", len(meta(device, output.mqtt.commands, output.mqtt.commands)), True
        if "latest" in cls.retained_kinds:
            yield "data", len(messages.data(now_ms(), "0" * 8, 10**9, widest_values(device), {})), True

    def will(self) -> Will:
        return Will(self.farewell()[0])

    def farewell(self) -> tuple[Packet, bool]:
        return Packet(self._status_topic, messages.status(False), retain=self.broker_keeps_retained), False

    def begin(self, connection: Connection, *, resumed: bool) -> None:
        super().begin(connection, resumed=resumed)
        self._retained.retains = connection.retain and self.broker_keeps_retained
        first = self._context.state.connections <= 1
        self._retained_first = HeadStart(_RETAINED_AHEAD)
        if self.broker_keeps_retained:
            self._retained.repeat(but_for=self._status_topic, at_leisure=resumed)
        self._say_online()
        # Another broker of a cluster or a bridge may publish our old will after this, whenever it notices.
        if len(self._output.mqtt.url) > 1 or (self.broker_keeps_retained and not first):
            self._reminders = self._reminder_pauses(connection.keepalive)
            self._remind_at = self._now() + next(self._reminders)

    def end(self) -> None:
        super().end()
        self._retained.store()

    def tick(self) -> None:
        super().tick()
        self._retained.store()
        if self._connection and self._now() >= self._remind_at:
            self._remind_at = self._now() + next(self._reminders, math.inf)
            self._say_online()

    def next(self) -> Message | None:
        if self._durable == self._journal.suspended:
            self._say_online()
        if self._uncommitted:
            self._release_snapshots()
        if message := self._retained_first.choose(self._retained.next, self._next_data):
            return message
        if self._retained.repeat_one():
            self._wake()
        return None

    @property
    def drained(self) -> bool:
        return super().drained and not self._retained.busy

    @property
    def held(self) -> dict[str, tuple[int, str]]:
        return super().held | self._retained.held

    def state_changed(self, state: DeviceState) -> None:
        reason = state.last_error[1] if state.last_error and not state.online else None
        payload = messages.state(
            now_ms(), state.online, state.mode, self._topics.status, state.details, reason
        )
        self._retain(state.device.name, "state", payload)

    def snapshot(self, state: DeviceState, ts: int) -> None:
        if "latest" in self.retained_kinds:
            name, journal = state.device.name, self._journal
            payload = messages.latest(
                ts, journal.epoch, journal.seq(name, "data"), state.values, state.errors
            )
            self._uncommitted[name] = (journal.last_id, journal.epoch, payload)
            self._wake()

    def clock_set(self) -> None:
        for state in self.devices.values():
            self.state_changed(state)
            self._snapshot_again(state)

    @property
    def _status_topic(self) -> str:
        return self._topics.status

    def _topic(self, device: str, kind: str) -> str:
        return self._topics.of(device, kind)

    def _owned_topics(self, state: DeviceState) -> Iterable[str]:
        return (self._topic(state.device.name, kind) for kind in self.retained_kinds)

    def _next_data(self) -> Message | None:
        return self._message(offer) if (offer := self.backlog.take()) else None

    def _message(self, offer: Offer) -> Message:
        packet = Packet(self._topic(*offer.entry.stream), offer.entry.payload)
        return self.backlog.message(offer, packet.topic, partial(self._fitted, packet))

    def _fitted(self, packet: Packet, room: Room) -> list[Packet]:
        assert packet.payload is not None
        if len(packet.payload) <= (size := room(packet)):
            return [packet]
        return [packet._replace(payload=part) for part in self._fit(packet.topic, packet.payload, size)]

    def _fit(self, topic: str, payload: bytes, room: int) -> list[bytes]:
        divided = parts.divided(orjson.loads(payload), room)
        self._throttle.log(
            "divided",
            f"{self._output.label}a message of {len(payload):,} bytes on {topic} is above the limit, "
            f"so it is published in {len(divided)} parts, as others like it will be. "
            "Consumers must not take the later parts for repeats",
        )
        return divided

    @staticmethod
    def _meta(output: Output, state: DeviceState, read_only: bool) -> bytes:
        key = ("meta", output.mqtt.commands, takes_changes(output, state.device, read_only))
        if key not in state.derived:
            state.derived[key] = meta(state.device, *key[1:])
        payload: bytes = state.derived[key]
        return payload

    def _retain(self, device: str, kind: str, payload: bytes) -> None:
        self._retained.set(device, self._topic(device, kind), payload)

    def _say_online(self) -> None:
        """It goes after the other retained messages, since it vouches for them."""
        self._durable = not self._journal.suspended
        self._retained.set("", self._status_topic, messages.status(True, self._durable), last=True)

    def _reminder_pauses(self, keepalive: float) -> Iterator[float]:
        yield from [keepalive] * _EARLY_REMINDERS
        while len(self._output.mqtt.url) > 1:
            keepalive = min(2 * keepalive, max(keepalive, _REMIND_EVERY))
            yield keepalive

    def _release_snapshots(self) -> None:
        for name, (number, epoch, payload) in list(self._uncommitted.items()):
            if epoch != self._journal.epoch:
                del self._uncommitted[name]
                self._snapshot_again(self.devices[name])
                self._wake()
            elif number <= self._journal.readable_id:
                del self._uncommitted[name]
                self._retain(name, "latest", payload)

    def _snapshot_again(self, state: DeviceState) -> None:
        if state.presence is not Presence.UNKNOWN and len(state.values) == len(state.device.tags):
            read_at = max(state.read_at.values(), default=0) if state.online else 0
            self.snapshot(state, read_at if clock.is_plausible(read_at) else now_ms())

    def _devices_changed(self, before: Mapping[str, DeviceState]) -> None:
        for name in sorted({*before, *self._retained.devices()} - self.devices.keys()):
            self._uncommitted.pop(name, None)
            if name in self._live.elsewhere:
                self._retained.abandon(name)
            else:
                self._retained.own(name, ())
        for name, state in self.devices.items():
            if before.get(name) is not state:
                self._retained.own(name, self._owned_topics(state))
                self._retain(name, "meta", self._meta(self._output, state, self._live.read_only))
            if name not in before:
                self.state_changed(state)
                self._snapshot_again(state)

    def _topics_to_hear(self, connection: Connection) -> Iterator[Packet]:
        if not self._output.mqtt.commands:
            return
        if connection.wildcards and self._output.mqtt.devices is None:
            yield Packet(self._topics.commands)
            return
        for name, state in self.devices.items():
            commands = self._topics.of(name, "cmd")
            if connection.wildcards:
                yield Packet(f"{commands}/#")
                continue
            tags = (
                tag.name for tag in state.device.tags.values() if tag.writable and is_plain(f"/{tag.name}")
            )
            for action in ("write", "read", *state.device.allowed, *(f"write/{tag}" for tag in tags)):
                yield Packet(f"{commands}/{action}")

    def _device_commanded_on(self, subscription: str) -> str | None:
        name = subscription.removeprefix(f"{self._topics.prefix}/").partition("/")[0]
        return name if name != "+" and subscription.startswith(self._topics.of(name, "cmd")) else None

    def _receive(self, message: Incoming) -> None:
        target = self._topics.command(message.topic)
        if target is None or not message.payload or not self._answers_for(target.device):
            return
        if not self._is_live(message) or len(target.device) > MAX_NAME:
            return  # no device has so long a name, and its result's topic could be too long to publish
        command = parse_command(target.device, target.action[:MAX_NAME], target.tag, message.payload)
        command = replace(command, lifetime=message.lifetime)
        if message.retained:
            command = replace(command, rejection=Rejection.retained())
        self._submit(
            command, partial(self._reply, target.device, message.response_topic, message.correlation)
        )

    def _answers_for(self, device: str) -> bool:
        """A command is answered by its device's shard, or by the first if there is no such device."""
        return device in self._live.devices or (device not in self._live.elsewhere and not self._output.shard)

    def _reply(
        self, device: str, response_topic: str | None, correlation: bytes | None, result: Mapping[str, Any]
    ) -> None:
        owners = {self._topics.of(device, "result"): device if device in self._live.devices else None}
        if response_topic and may_answer_on(response_topic, self._output, self._context.outputs()):
            owners[response_topic] = None
        for topic, owner in owners.items():
            packet = Packet(topic, orjson.dumps(result), correlation=correlation)
            self._context.results.add(topic, owner, partial(self._result_packets, packet, result))

    def _result_packets(self, packet: Packet, result: Mapping[str, Any], room: Room) -> list[Packet]:
        try:
            return self._fitted(packet, room)
        except parts.TooLarge:
            return in_one_piece(result, lambda short: packet._replace(payload=orjson.dumps(short)), room)
