"""paho's client, with what its public interface lacks or gets wrong.

Only this file and `websocket.py` touch its insides.
"""

import base64
import http.client
import io
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Literal

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode, MQTTProtocolVersion

from edge.links.network import describe
from edge.outputs.mqtt.websocket import WebSocket
from edge.outputs.settings import Broker

_EXPIRY, _RESPONSE_TOPIC, _CORRELATION = 2, 8, 9


class Client(mqtt.Client):
    def __init__(self, broker: Broker, client_id: str, version5: bool, proxy: Broker | None) -> None:
        super().__init__(
            CallbackAPIVersion.VERSION2,
            client_id,
            protocol=MQTTProtocolVersion.MQTTv5 if version5 else MQTTProtocolVersion.MQTTv311,
            transport="websockets" if broker.websocket else "tcp",
            reconnect_on_failure=False,
        )
        self.max_inflight_messages = 0
        self.on_puback: Callable[[int, int], None] = lambda mid, code: None
        self.on_incoming: Callable[..., object] = lambda *fields: None
        self.on_pong: Callable[[], None] = lambda: None
        self._tunnel = proxy

    def ping(self) -> None:
        self._send_pingreq()

    def close_socket(self) -> None:
        self._sock_close()

    def _handle_pingresp(self) -> MQTTErrorCode:
        self.on_pong()
        return MQTTErrorCode.MQTT_ERR_SUCCESS

    def _handle_pubackcomp(self, cmd: Literal["PUBACK", "PUBCOMP"]) -> MQTTErrorCode:
        """paho closes on a reason code that a PUBACK may not have, such as Mosquitto's "too large"."""
        packet = self._in_packet["packet"]
        if len(packet) < 2:
            return MQTTErrorCode.MQTT_ERR_PROTOCOL
        if self._out_messages.pop(mid := int.from_bytes(packet[:2]), None):
            self.on_puback(mid, packet[2] if len(packet) > 2 else 0)
        return MQTTErrorCode.MQTT_ERR_SUCCESS

    def _handle_publish(self) -> MQTTErrorCode:
        """paho closes on properties that brokers pass on, and takes quadratic time over many of them."""
        flags, body = self._in_packet["command"], io.BytesIO(self._in_packet["packet"])
        topic, qos = _field(body), flags >> 1 & 3
        if qos:
            (self._send_puback if qos == 1 else self._send_pubrec)(int.from_bytes(body.read(2)))
        with suppress(ValueError, LookupError):  # an unreadable message is skipped
            extras = _properties(body) if self._protocol == MQTTProtocolVersion.MQTTv5 else ()
            self.on_incoming(topic.decode(), body.read(), bool(flags & 1), *extras)
        return MQTTErrorCode.MQTT_ERR_SUCCESS

    def _sock_send(self, buf: bytes | bytearray) -> int:
        """paho drops a packet when a WebSocket takes part of it, and closes unread when a write fails."""
        try:
            while not (sent := super()._sock_send(buf)):
                pass  # until the frame is out, or the socket is full
        except OSError:
            raise BlockingIOError from None  # reading finds a closed socket too, after the last answers
        return sent

    def _create_socket(self) -> "mqtt.SocketLike":
        if isinstance(sock := super()._create_socket(), mqtt._WebsocketWrapper):
            sock.__class__ = WebSocket  # paho has no other way to choose it
        return sock

    def _create_socket_connection(self) -> socket.socket:
        """paho's own proxy support needs PySocks, which is no longer kept up."""
        if (proxy := self._tunnel) is None:
            return super()._create_socket_connection()
        headers = {}
        if proxy.username:
            login = base64.b64encode(f"{proxy.username}:{proxy.password or ''}".encode()).decode()
            headers["Proxy-Authorization"] = f"Basic {login}"
        tunnel = http.client.HTTPConnection(proxy.host, proxy.port, timeout=self.connect_timeout)
        host = f"[{self.host}]" if ":" in self.host else self.host.encode("idna").decode()
        tunnel.set_tunnel(host, self.port, {"Host": f"{host}:{self.port}"} | headers)
        try:
            tunnel.connect()
        except (OSError, http.client.HTTPException) as error:
            tunnel.close()
            cause = describe(error) if isinstance(error, OSError) else "it does not answer in HTTP"
            raise OSError(f"the proxy {proxy} did not let us through ({cause})") from None
        sock: socket.socket = tunnel.sock
        return sock


def _field(body: io.BytesIO) -> bytes:
    return body.read(int.from_bytes(body.read(2)))


def _varint(body: io.BytesIO) -> int:
    value = shift = 0
    while (byte := body.read(1)[0]) & 0x80 and shift < 21:
        value, shift = value | (byte & 0x7F) << shift, shift + 7
    return value | byte << shift


def _properties(body: io.BytesIO) -> tuple[int | None, str | None, bytes | None]:
    """The expiry, response topic and correlation data of a PUBLISH."""
    expiry = response_topic = correlation = None
    end = _varint(body) + body.tell()
    while body.tell() < end:
        if (name := body.read(1)[0]) == _EXPIRY:
            expiry = int.from_bytes(body.read(4))
        elif name == _RESPONSE_TOPIC:
            response_topic = _field(body).decode()
        elif name == _CORRELATION:
            correlation = _field(body)
        else:
            for skip in _UNUSED_PROPERTIES[name]:
                skip(body)
    if body.tell() > end:
        raise ValueError("a property is longer than the list that holds it")
    return expiry, response_topic, correlation


# How to read past the payload format, content type, subscription id and user properties.
_UNUSED_PROPERTIES: dict[int, list[Callable[[io.BytesIO], object]]] = {
    1: [lambda body: body.read(1)], 3: [_field], 11: [_varint], 38: [_field, _field],
}  # fmt: skip
