"""paho's client, with what its public interface lacks or gets wrong. Nothing else touches its insides."""

import base64
import http.client
import socket
from collections.abc import Callable
from typing import Literal

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode, MQTTProtocolVersion

from edge.links.network import describe
from edge.outputs.settings import Broker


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
        self.on_pong: Callable[[], None] = lambda: None
        self._tunnel = proxy

    def ping(self) -> None:
        self._send_pingreq()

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

    def _sock_send(self, buf: bytes | bytearray) -> int:
        """paho drops a packet when a WebSocket takes part of it, and closes unread when a write fails."""
        try:
            while not (sent := super()._sock_send(buf)):
                pass  # until the frame is out, or the socket is full
        except OSError:
            raise BlockingIOError from None  # reading finds a closed socket too, after the last answers
        return sent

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
