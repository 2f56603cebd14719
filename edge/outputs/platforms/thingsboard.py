"""ThingsBoard's gateway API: each device is a device there, with telemetry, attributes and RPC."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import orjson

from edge.outputs.delivery.held import Offer
from edge.outputs.delivery.message import Message, Outcome, Room
from edge.outputs.delivery.outbox import Outbox
from edge.outputs.formats.descriptions import widest_values
from edge.outputs.formats.publisher import Context, Publisher
from edge.outputs.mqtt.connection import Connection, Incoming
from edge.outputs.mqtt.packet import Packet
from edge.outputs.output import Output
from edge.outputs.platforms.platform import Objection, Platform
from edge.outputs.platforms.thingsboard_rpc import RPC, Requests
from edge.outputs.settings import MqttSettings
from edge.protocols.device import Device
from edge.state import DeviceState, Presence
from edge.storage.journal.entries import Stream
from edge.tasks import first_of
from topics import parts

_PACKET, _HEADERS = 65_536, 64
_ERROR = "{} (error)"


def as_number(value: Any) -> Any:
    """The platform stores a number as text if it has over 16 decimals, or is whole and beyond 64 bits."""
    if isinstance(value, float) and abs(value) < 1:
        return round(value, 16)
    if isinstance(value, int | float) and not -(2**63) <= value < 2**63:
        return orjson.Fragment(f"{int(value)}.0")
    return value


class GatewayPublisher(Publisher):
    needs_every_value = True
    spaces_records = True

    def __init__(self, output: Output, context: Context) -> None:
        super().__init__(output, context)
        self._notices: Outbox[Stream] = Outbox(context.retries, context.wakeup, lambda stream: stream)
        self._connected: set[str] = set()
        """The devices that the platform takes to be there, on this connection."""
        self._leaving: dict[str, int] = {}
        """Each with the message after which it is disconnected, since any data connects it again."""
        self._requests = Requests(output, context, self._submit)
        self._note = f"thingsboard.bad/{output.name}"
        self._bad: dict[str, set[str]] = {
            device: set(tags) for device, tags in (self._journal.notes.get_json(self._note) or {}).items()
        }
        """The tags whose error shows on the platform, or may soon."""
        self._last_bad: dict[str, int] = {}

    @classmethod
    def largest(cls, output: Output, device: Device) -> Iterable[tuple[str, int, bool]]:
        yield (
            "telemetry",
            len(
                orjson.dumps(
                    {f"{output.node}-{device.name}": [{"ts": 10**12, "values": widest_values(device)}]}
                )
            ),
            True,
        )

    def will(self) -> None:
        return None

    def farewell(self) -> tuple[None, bool]:
        return None, False

    def begin(self, connection: Connection, *, resumed: bool) -> None:
        self._context.results.clear()  # their numbers may mean other requests by now
        super().begin(connection, resumed=resumed)
        self._connected, self._leaving = set(), {}
        self._notices.clear()
        for state in self.devices.values():
            self.state_changed(state)

    async def serve(self) -> None:
        await first_of(super().serve(), self._requests.run())

    def end(self) -> None:
        super().end()
        self._requests.disconnected()

    @property
    def drained(self) -> bool:
        return super().drained and not self._notices.busy

    @property
    def held(self) -> dict[str, tuple[int, str]]:
        return super().held | self._notices.held

    def state_changed(self, state: DeviceState) -> None:
        if state.presence is not Presence.UNKNOWN:
            self._connect(state.device.name)
            self._notices.add((state.device.name, "attributes"))

    def next(self) -> Message | None:
        for device, number in list(self._leaving.items()):
            if self.backlog.passed(number, device):
                del self._leaving[device]
                self._connected.discard(device)
                self._notices.add((device, "disconnect"))
        if taken := self._notices.take():
            return self._notice(*taken[0], held=taken[1])
        if (offer := self.backlog.take()) is None:
            return None
        if offer.entry.device not in self._connected:
            self._connect(offer.entry.device)
            self.backlog.put_back(offer)
            return self.next()
        return self._telemetry(offer)

    def _name(self, device: str) -> str:
        return f"{self._output.node}-{device}"

    def _connect(self, device: str) -> None:
        if device not in self._connected:
            self._connected.add(device)
            self._notices.discard((device, "disconnect"))
            self._notices.add((device, "connect"))
        if device in self.devices and self.devices[device].presence is not Presence.OFFLINE:
            self._leaving.pop(device, None)
        else:
            self._leaving[device] = self._journal.last_id

    def _notice(self, device: str, kind: str, *, held: bool) -> Message:
        state, body = self.devices.get(device), dict[str, Any](device=self._name(device))
        if kind == "connect":
            self._requests.connecting(device)
            body["type"] = "plc-edge"
        elif kind == "attributes":
            reason = state.last_error[1] if state and state.last_error and not state.online else ""
            details = {key: as_number(value) for key, value in state.details.items()} if state else {}
            known = {
                "online": bool(state and state.online),
                "mode": (state and state.mode) or "unknown",
                "reason": reason,
            }
            body = {
                self._name(device): known
                | {"details": details}
                | ({"protocol": state.device.protocol} if state else {})
            }

        def done(outcome: Outcome) -> None:
            self._notices.done((device, kind), outcome)
            if kind == "connect" and outcome is not Outcome.RETURNED:
                self._requests.connected(device)

        packet = Packet(f"v1/gateway/{kind}", orjson.dumps(body))
        return Message((device, kind), f"{packet.topic} for {device}", lambda _: [packet], done, held=held)

    def _telemetry(self, offer: Offer) -> Message:
        """The platform skips nulls, so a bad tag has a key of its own, emptied when it is good again."""
        entry, message = offer.entry, orjson.loads(offer.entry.payload)
        bad, errors, mended = self._bad.setdefault(entry.device, set()), message.get("errors", {}), set[str]()
        if entry.kind == "event":
            # It keeps one value for a key and a time, so records that came together are a millisecond apart.
            key = f"{message['source']} (event)"
            samples = [(entry.ts + index, {key: record}) for index, record in enumerate(message["records"])]
        else:
            values = {tag: as_number(value) for tag, value in message["values"].items() if value is not None}
            mended = bad & values.keys()
            values |= {_ERROR.format(tag): errors.get(tag, "") for tag in (*sorted(mended), *errors)}
            samples = [(entry.ts, values)]
        if errors:
            self._last_bad[entry.device] = max(entry.id, self._last_bad.get(entry.device, 0))
            self._remember(bad, bad | errors.keys())

        def done(outcome: Outcome) -> None:
            if mended and outcome is Outcome.DELIVERED and entry.id >= self._last_bad.get(entry.device, 0):
                self._remember(bad, bad - mended)
            self.backlog.done(offer, outcome)

        pack = partial(self._pack, self._name(entry.device), samples)
        return self.backlog.message(offer, f"v1/gateway/telemetry for {entry.device}", pack, done)

    def _remember(self, bad: set[str], now_bad: set[str]) -> None:
        if now_bad != bad:
            bad.symmetric_difference_update(bad ^ now_bad)
            self._journal.notes.set_json(
                self._note, {device: sorted(tags) for device, tags in self._bad.items() if tags}
            )

    def _pack(self, name: str, samples: Sequence[tuple[int, Mapping[str, Any]]], room: Room) -> list[Packet]:
        def packet(group: Sequence[Mapping[str, Any]]) -> Packet:
            return Packet("v1/gateway/telemetry", orjson.dumps({name: group}))

        whole = [{"ts": ts, "values": values} for ts, values in samples]
        packets, size = [packet(whole)], room(packet([]))
        if len(packets[0].payload or b"") > size:
            size -= len(packet([]).payload or b"")
            pieces = (orjson.loads(piece) for each in whole for piece in parts.divided(each, size))
            packets = [
                packet([{"ts": each["ts"], "values": {k: as_number(v) for k, v in each["values"].items()}}])
                for each in pieces
            ]
        return packets

    def _devices_changed(self, before: Mapping[str, DeviceState]) -> None:
        for device in sorted((before.keys() - self.devices.keys()) & self._connected):
            self._leaving[device] = self._journal.last_id
            self._wake()

    def _topics_to_hear(self, connection: Connection) -> Iterator[Packet]:
        if self._output.mqtt.commands:
            yield Packet(RPC)

    def _receive(self, message: Incoming) -> None:
        if message.topic == RPC and not self._requests.receive(message.payload):
            self._throttle.log("rpc", f"ignored a message on {RPC} that is not a request")


class ThingsBoard(Platform):
    title = "ThingsBoard"
    starter = """\
platform: thingsboard
url: mqtts://mqtt.thingsboard.cloud   # or your own server
username_file: thingsboard-token      # the access token of a device that is marked "Is gateway"
"""

    def defaults(self, mqtt: MqttSettings, node: str) -> Mapping[str, Any]:
        return {"max_message": _PACKET - _HEADERS - 256 * (mqtt.format == "sparkplug")}

    def objections(self, output: Output, devices: Sequence[Device]) -> Iterator[Objection]:
        mqtt = output.mqtt
        yield from super().objections(output, devices)
        yield from self._unencrypted(output, fatal=False)
        if mqtt.format == "tags":
            yield Objection(
                "format", f"{self.title} is no broker and has its own topics, so use json or sparkplug"
            )
        for key in ("prefix", "data_prefix"):
            if getattr(mqtt, key):
                yield Objection(key, f"{self.title} has its own topics, so {key} cannot be set")
        if not (mqtt.username or mqtt.username_file or mqtt.url[0].username or mqtt.tls.cert_file):
            yield Objection(
                "username", f"{self.title} needs the gateway's access token as the username", False
            )
        if mqtt.version == "3.1.1":
            yield Objection(
                "version",
                f"over MQTT 3.1.1, {self.title} drops data above its rate limits without saying so",
                False,
            )

    def publisher(self, output: Output) -> type[Publisher]:
        return GatewayPublisher if output.mqtt.format == "json" else super().publisher(output)

    def command_topics(self, output: Output) -> object:
        return RPC, output.mqtt.username, output.mqtt.username_file

    def topics_to_watch(self, output: Output) -> list[str]:
        return []


PLATFORM = ThingsBoard()
