"""Reaching a broker and being let in, in the newest version of MQTT and with the will that it allows."""

import asyncio
import ssl
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field
from typing import Any, TypeVar

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from edge.links.network import describe
from edge.outputs.mqtt.client import Client
from edge.outputs.mqtt.connection import Connection, ConnectionLost, MaybeOlderBroker, NoAnswer
from edge.outputs.mqtt.packet import Packet
from edge.outputs.settings import Broker, MqttSettings

T = TypeVar("T")

_CONNECT_TIMEOUT, _LONGEST_LIMIT = 5.0, 40.0
_NO_RETAIN, _NO_QOS = 0x9A, 0x9B


@dataclass(frozen=True, slots=True)
class Login:
    client_id: str
    username: str | None = field(default=None, repr=False)
    password: str | None = field(default=None, repr=False)
    renew_at: int | None = None
    """When the password is about to expire, by the wall clock in milliseconds."""


@dataclass(frozen=True, slots=True)
class Will:
    packet: Packet
    registering: Callable[[], Awaitable[None]] | None = None
    """Awaited when a broker has been reached, before the CONNECT packet goes out."""


Dial = Callable[[MqttSettings, Broker, Login, Callable[[], Will | None]], Awaitable[Connection]]
"""How an output reaches a broker. It is `Dialler.dial`, except in a simulation."""


class Dialler:
    """Remembers which version each broker speaks, and how long its CONNACK may take."""

    def __init__(self, first_limit: float = _CONNECT_TIMEOUT) -> None:
        self._first_limit = first_limit
        self._limits: dict[Broker, float] = {}
        self._spoke_5: dict[Broker, bool] = {}

    async def dial(
        self, settings: MqttSettings, broker: Broker, login: Login, will: Callable[[], Will | None]
    ) -> Connection:
        """`will` is asked once for each CONNECT packet. Raises ConnectionLost."""
        version5, retain, qos = settings.version != "3.1.1", settings.retain, 1
        limit, clock = self._limits.get(broker, self._first_limit), asyncio.get_running_loop().time
        maybe_hiccup = retried = False
        while True:
            began = clock()
            try:
                connection = await _attempt(settings, broker, login, version5, will(), retain, qos, limit)
            except MaybeOlderBroker as failure:
                if silent := isinstance(failure, NoAnswer):
                    self._limits[broker] = min(2 * limit, _LONGEST_LIMIT)
                if not version5 or settings.version == "5":
                    raise
                version5, maybe_hiccup = False, not retried and self._spoke_5.get(broker, silent)
            except ConnectionLost as refusal:  # a will is judged before the broker can say what it supports
                if refusal.code == _NO_RETAIN and retain:
                    retain = False
                elif refusal.code == _NO_QOS and qos:
                    qos = 0
                else:
                    raise
            else:
                if version5 or not maybe_hiccup:
                    break
                connection.close(with_will=False)  # the broker is up now, so MQTT 5 gets one more try
                version5 = retried = True
        if settings.version != "3.1.1":
            self._spoke_5[broker] = version5
        for each in settings.url:  # the next failover must not wait long for one that is still silent
            self._limits.pop(each, None)
        self._limits[broker] = max(self._first_limit, min(2 * (clock() - began), _LONGEST_LIMIT))
        return connection


class _DaemonThreads(Executor):
    """The loop's own executor is waited for at exit, and a name lookup can block for a long time."""

    def submit(self, work: Callable[..., T], /, *arguments: Any, **keywords: Any) -> Future[T]:
        outcome: Future[T] = Future()

        def run() -> None:
            if outcome.set_running_or_notify_cancel():
                try:
                    outcome.set_result(work(*arguments, **keywords))
                except Exception as error:
                    outcome.set_exception(error)

        threading.Thread(target=run, name="mqtt", daemon=True).start()
        return outcome


async def off_the_loop(work: Callable[[], T]) -> T:
    """Raises ConnectionLost."""
    try:
        return await asyncio.get_running_loop().run_in_executor(_DaemonThreads(), work)
    except Exception as error:  # paho raises several unrelated kinds
        raise ConnectionLost(_explain(error)) from None


async def _attempt(
    settings: MqttSettings,
    broker: Broker,
    login: Login,
    version5: bool,
    will: Will | None,
    retain: bool,
    qos: int,
    limit: float,
) -> Connection:
    client = Client(broker, login.client_id, version5, settings.proxy)
    client.connect_timeout = _CONNECT_TIMEOUT
    if will:
        client.will_set(will.packet.topic, will.packet.payload, qos, will.packet.retain and retain)
    await off_the_loop(lambda: _reach(client, settings, broker, login, version5))
    connection = Connection(client, broker, version5, settings.keepalive, retain, qos)
    try:
        if will and will.registering:
            await will.registering()
        await connection.start(limit, retains_will=bool(will and will.packet.retain and retain))
    except BaseException:
        connection.abort()
        raise
    return connection


def _reach(client: Client, settings: MqttSettings, broker: Broker, login: Login, version5: bool) -> None:
    client.username_pw_set(login.username, login.password)
    if broker.tls:
        client.tls_set_context(settings.tls.context())
    if broker.websocket:
        client.ws_set_options(broker.path or "/mqtt")
    properties = None
    if version5:
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.SessionExpiryInterval = 0  # the default, but ThingsBoard's Sparkplug wants to see it
    client.on_socket_register_write = lambda *_: None  # CONNECT waits for the loop to send it
    client.connect(broker.host, broker.port, round(settings.keepalive), properties=properties)


def _explain(error: Exception) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message}); see tls.ca_file"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({(error.reason or str(error)).replace('_', ' ').lower()})"
    if isinstance(error, OSError):
        return f"{error.filename}: {describe(error)}" if error.filename else describe(error)
    return str(error)
