"""One connection to a broker: paho's protocol code, driven by our loop.

A connection is never reused, because paho would resend old messages and reconnect with the old will.
"""

import asyncio
import re
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import paho.mqtt.client as mqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from edge.outputs.mqtt.client import Client
from edge.outputs.mqtt.packet import Packet
from edge.outputs.mqtt.pump import Pump
from edge.outputs.settings import Broker

_LARGEST_PACKET = 268_435_455
_SLOWEST_UPLINK = 4000  # bytes a second; a ping's deadline allows for the bytes ahead of it at this rate
# A broker may close the connection for a control character or a non-character in a topic.
_PLANE_ENDS = "".join(chr(plane << 16 | last) for plane in range(17) for last in (0xFFFE, 0xFFFF))
_FORBIDDEN = re.compile(f"[\0-\x1f\x7f-\x9f\ufdd0-\ufdef{_PLANE_ENDS}]")

UNSENDABLE = 0x90
"""Our own answer to a packet that MQTT cannot carry. It is the code for "topic name invalid"."""

Answered = Callable[[int], None]
"""Takes the broker's reason code, which from 0x80 on is a refusal."""


class ConnectionLost(Exception):
    """The connection could not be made, or has ended. The message names the cause for an operator."""

    def __init__(self, message: str, *, closed: bool = False, code: int | None = None) -> None:
        super().__init__(message)
        self.closed = closed
        """The other side ended it, as opposed to falling silent."""
        self.code = code
        """The reason that an MQTT 5 broker gave."""


class MaybeOlderBroker(ConnectionLost):
    """The CONNECT failed in one of the ways in which a broker without MQTT 5 refuses it."""


class NoAnswer(MaybeOlderBroker):
    pass


@dataclass(frozen=True, slots=True)
class Incoming:
    topic: str
    payload: bytes
    retained: bool
    lifetime: float | None = None
    response_topic: str | None = None
    correlation: bytes | None = None


class Connection:
    def __init__(
        self, client: Client, broker: Broker, version5: bool, keepalive: float, retain: bool, qos: int
    ) -> None:
        self.broker = broker
        self.version5 = version5
        self.on_message: Callable[[Incoming], None] = lambda _: None
        # What the broker allows, as far as its CONNACK says.
        self.retain = retain
        self.qos = qos
        self.wildcards = True
        self.most_in_flight = 65_535
        self.most_bytes = _LARGEST_PACKET
        self.keepalive = keepalive
        self._client = client
        self._pump = Pump(client, self.abort)
        self._loop = asyncio.get_running_loop()
        self._accepted = False
        self._retains_will = False
        self._answered = asyncio.Event()
        self._closed = asyncio.Event()
        self._error = ConnectionLost("closed")
        self._unanswered: dict[int, Answered] = {}
        self._pings: deque[tuple[float, int, Callable[[], None] | None]] = deque()
        """Unanswered pings: when each was sent, the bytes just ahead of it, and its callback."""
        self._unconfirmed = 0
        self._last_sent = self._loop.time()
        self._timer: asyncio.TimerHandle | None = None

    @property
    def is_open(self) -> bool:
        return not self._closed.is_set()

    @property
    def in_flight(self) -> int:
        return len(self._unanswered)

    async def start(self, timeout: float, retains_will: bool) -> None:
        """Send the CONNECT packet that waits in the client, and await the answer. Raises ConnectionLost."""
        self._retains_will = retains_will
        client = self._client
        client.on_connect = self._on_connect
        client.on_disconnect = self._on_disconnect
        client.on_incoming = lambda *fields: self._loop.call_soon(self.on_message, Incoming(*fields))
        client.on_puback = self._on_answer
        client.on_subscribe = lambda _client, _data, mid, codes, _: self._on_answer(mid, codes[0].value)
        client.on_pong = self._on_pong
        self._pump.start()
        try:
            await asyncio.wait_for(self._answered.wait(), timeout)
        except TimeoutError:
            self._end(NoAnswer("it took the connection but does not answer in MQTT"))
        if self._closed.is_set():
            raise self._error
        self._keep_alive()

    def overhead(self, packet: Packet) -> int:
        """The bytes that a PUBLISH has beside its payload, if its length takes two."""
        properties = 0
        if self.version5:
            properties = 1 if packet.correlation is None else len(packet.correlation) + 6
        return 5 + len(packet.topic.encode()) + 2 * min(packet.qos, self.qos) + properties

    def send(self, packet: Packet, answered: Answered | None = None) -> bool:
        """Publish or subscribe. Return whether an answer is to come; QoS 0 has none unless UNSENDABLE."""
        try:
            if not packet.topic or (not packet.topic.isprintable() and _FORBIDDEN.search(packet.topic)):
                raise ValueError("invalid topic")
            mid = self._subscribe(packet) if packet.payload is None else self._publish(packet, packet.payload)
        except ValueError:  # paho's, for wildcards and lengths
            self._loop.call_soon(lambda: answered(UNSENDABLE) if answered and self.is_open else None)
            return True
        if packet.payload is not None:
            self._unconfirmed = len(packet.payload) + (0 if mid else self._unconfirmed)
        self._last_sent = self._loop.time()
        if mid and answered:
            self._unanswered[mid] = answered
        return bool(mid)

    def ping(self, answered: Callable[[], None] | None = None) -> None:
        """The answer shows that the broker has read all that was sent before, which QoS 0 never tells."""
        self._last_sent = self._loop.time()
        self._pings.append((self._last_sent, self._unconfirmed, answered))
        self._unconfirmed = 0
        self._client.ping()

    async def watch(self) -> None:
        """Raise ConnectionLost when the connection ends."""
        await self._closed.wait()
        raise self._error

    def close(self, *, with_will: bool = True, reason: str = "closed") -> None:
        """Pass `with_will=False` only if the will's message is published, or we reconnect at once."""
        if self.is_open and (self.version5 or not with_will):
            name = "Disconnect with will message" if with_will else "Normal disconnection"
            self._client.on_disconnect = None
            self._client.disconnect(ReasonCode(PacketTypes.DISCONNECT, name) if self.version5 else None)
            self._client.loop_write()
        self.abort(reason)

    def abort(self, reason: str = "closed") -> None:
        self._end(ConnectionLost(reason))

    def _publish(self, packet: Packet, payload: bytes) -> int | None:
        properties, qos = None, min(packet.qos, self.qos)
        if packet.correlation is not None and self.version5:
            if len(packet.correlation) > 65_535:
                raise ValueError("correlation data too long")
            properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
            properties.CorrelationData = packet.correlation
        for _ in range(65_535):  # skip packet ids that the broker never answered
            sent = self._client.publish(packet.topic, payload, qos, packet.retain and self.retain, properties)
            if sent.rc != mqtt.MQTT_ERR_QUEUE_SIZE:
                break
        if sent.rc:
            self.abort(f"publishing failed: {mqtt.error_string(sent.rc)}")
        return sent.mid if qos else None

    def _subscribe(self, packet: Packet) -> int | None:
        if packet.retain or not self.version5:
            return self._client.subscribe(packet.topic, qos=1)[1]
        # MQTT 5 can hold back what is retained, and mark a live message that asks to be.
        options = SubscribeOptions(
            1, retainAsPublished=True, retainHandling=SubscribeOptions.RETAIN_DO_NOT_SEND
        )
        return self._client.subscribe(packet.topic, options=options)[1]

    def _keep_alive(self) -> None:
        """paho's own keep-alive takes a slow uplink for a dead one."""
        now, heard, step = self._loop.time(), self._pump.last_read, min(1, self.keepalive / 4)
        self._timer = self._loop.call_later(step, self._keep_alive)
        if self._pings:
            sent, ahead, _ = self._pings[0]
            if now > max(sent, heard) + self.keepalive + ahead / _SLOWEST_UPLINK:
                self.abort("it stopped answering (keep-alive timeout)")
                return
        if now + step > min(self._last_sent, now if self._pings else heard) + self.keepalive:
            self.ping()

    def _end(self, error: ConnectionLost) -> None:
        if self._closed.is_set():
            return
        self._error = error
        self._closed.set()
        self._answered.set()
        self._pump.close()
        if self._timer:
            self._timer.cancel()

    def _on_connect(self, _client: Any, _data: Any, _flags: Any, code: ReasonCode, properties: Any) -> None:
        if not code.is_failure:
            self._accepted = True
            self.retain &= bool(getattr(properties, "RetainAvailable", True))
            self.qos = min(self.qos, getattr(properties, "MaximumQoS", 1))
            self.wildcards = bool(getattr(properties, "WildcardSubscriptionAvailable", True))
            self.most_in_flight = getattr(properties, "ReceiveMaximum", self.most_in_flight)
            self.most_bytes = getattr(properties, "MaximumPacketSize", self.most_bytes)
            # With 0 the broker needs no pings, but we still need them to notice a dead path.
            self.keepalive = min(self.keepalive, getattr(properties, "ServerKeepAlive", 0) or self.keepalive)
            self._answered.set()
        elif code == "Unsupported protocol version":
            self._end(MaybeOlderBroker("it does not speak this MQTT version; see the setting `version`"))
        elif str(code) in ("Bad user name or password", "Not authorized"):
            self.abort(f"it refused our username, password or certificate ({str(code).lower()})")
        else:
            self._end(ConnectionLost(f"it refused the connection ({str(code).lower()})", code=code.value))

    def _on_disconnect(
        self, _client: Any, _data: Any, flags: Any, code: ReasonCode, _properties: Any
    ) -> None:
        if not self._accepted:
            need = "a client certificate that it trusts" if self.broker.tls else "TLS (mqtts://)"
            other = ", or `retain: false` because it keeps no retained messages" * self._retains_will
            self._end(MaybeOlderBroker(f"it closed the connection unanswered; does it need {need}{other}?"))
        elif flags.is_disconnect_packet_from_server:
            message = f"it closed the connection ({str(code).lower()})"
            self._end(ConnectionLost(message, closed=True, code=code.value))
        else:
            self._end(ConnectionLost("it closed the connection", closed=True))

    def _on_answer(self, mid: int, code: int) -> None:
        if answered := self._unanswered.pop(mid, None):
            answered(code)

    def _on_pong(self) -> None:
        if self._pings and (answered := self._pings.popleft()[2]):
            answered()
