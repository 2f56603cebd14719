"""The edge node's life on a connection: its will, the primary host, commands and its death."""

import asyncio
import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import orjson

from edge.state import DeviceState, LiveState
from edge.storage.database import StorageError
from edge.storage.journal import Journal
from edge.tasks import first_of
from edge.uplink.connection import Connection, Message, Will
from edge.uplink.publisher import Commands, NextBroker, Publisher, UplinkSettings
from edge.uplink.settings import Broker
from edge.uplink.sparkplug.commands import assignments, device_command
from edge.uplink.sparkplug.history import History
from edge.uplink.sparkplug.host import PrimaryHost
from edge.uplink.sparkplug.metrics import Aliases, DeviceMetrics
from edge.uplink.sparkplug.session import Node, Session, bd_seq_payload
from topics.commands import Command, Rejection
from topics.sparkplug import names

log = logging.getLogger(__name__)

_BD_SEQ = "sparkplug.bd_seq"
_STATE_WAIT = 3.0  # STATE is retained, so a broker that has one sends it at once


class SparkplugPublisher(Publisher):
    def __init__(
        self, settings: UplinkSettings, journal: Journal, live: LiveState, commands: Commands
    ) -> None:
        super().__init__(settings, journal, live, commands)
        assert settings.sparkplug is not None
        self._several_brokers = len(settings.mqtt.url) > 1
        self._node = Node(
            names.NodeTopics(settings.sparkplug.group, settings.identity.numbered(settings.identity.node)),
            settings.sparkplug,
            (names.REBIRTH, names.NEXT_SERVER) if self._several_brokers else (names.REBIRTH,),
            journal,
            History(journal),
            live,
            Aliases() if settings.sparkplug.aliases else None,
        )
        self._bd_seq = 0
        self._hosts: dict[Broker, PrimaryHost] = {}
        self._session: Session | None = None
        self._move_on = asyncio.Event()

    def will(self) -> Will:
        self._bd_seq = bd_seq = (int(self._journal.note(_BD_SEQ) or -1) + 1) % 256

        async def registering() -> None:
            self._journal.set_note(_BD_SEQ, str(bd_seq))
            with suppress(StorageError):
                await self._journal.flush()

        death = bd_seq_payload(bd_seq).SerializeToString()
        return Will(self._node.topics.of("NDEATH"), death, retain=False, registering=registering)

    async def serve(self, connection: Connection) -> None:
        topics, host_id = self._node.topics, self._node.settings.primary_host
        host = self._hosts.setdefault(connection.broker, PrimaryHost())
        host.reconnected()
        self._move_on.clear()
        connection.on_message = partial(self._receive, connection, host)
        await self._subscribe(connection, topics.of("NCMD"))
        await self._subscribe(connection, topics.of("DCMD", "+"))
        await self._until_journal(writable=True)
        if host_id:
            await self._subscribe(connection, names.state_topic(host_id), commands=False)
            await self._await_host(host, host_id)
        too_large = partial(self._refused, "message on", reason="it is larger than the broker takes")
        self._session = session = Session(self._node, connection, self._bd_seq, self._wake.set, too_large)
        ends = (self._follow_host(host), self._move_on.wait(), self._until_journal(writable=False))
        try:
            await first_of(self._pump(session.send), session.prove(), *ends)
        finally:
            self._session = None
        if host.left:
            raise NextBroker(f"{host_id} went offline")
        # With no data flowing, a node that stayed alive would leave its last values standing as good.
        raise NextBroker(
            "a host asked for the next server" if self._move_on.is_set() else "the journal failed"
        )

    async def goodbye(self, connection: Connection) -> None:
        said = asyncio.Event()
        death = bd_seq_payload(self._bd_seq).SerializeToString()
        connection.publish(self._node.topics.of("NDEATH"), death, lambda _: said.set())
        await said.wait()
        connection.close(with_will=connection.version5)  # as the specification asks of each version

    def devices_changed(self, before: Mapping[str, DeviceState]) -> None:
        self._node.history.configure(self._live.devices)
        if self._session:
            self._session.rebirth()

    def state_changed(self, state: DeviceState) -> None:
        if self._session:
            self._session.state_changed(state.device.name)

    async def _until_journal(self, *, writable: bool) -> None:
        while (self._live.journal.error is None) != writable:
            await asyncio.sleep(0.5)

    async def _await_host(self, host: PrimaryHost, host_id: str) -> None:
        self._live.broker.error = waiting = f"waiting for the primary host {host_id}"
        self._throttle.log("waiting", waiting, logging.INFO)
        if self._several_brokers:
            with suppress(TimeoutError):
                await asyncio.wait_for(host.news(), _STATE_WAIT)
            if not host.online:
                raise NextBroker(f"{host_id} is not online there")
        while not host.online:
            await host.news()
        host.left = False
        self._live.broker.error = None

    @staticmethod
    async def _follow_host(host: PrimaryHost) -> None:
        while not host.left:
            await host.news()

    def _receive(self, connection: Connection, host: PrimaryHost, message: Message) -> None:
        _, *levels = message.topic.split("/")
        if not message.payload:
            return
        if message.topic == names.state_topic(self._node.settings.primary_host or ""):
            if not host.hear(message.payload):
                self._throttle.log("state", f"ignored {message.topic}, which is not a STATE of Sparkplug 3.0")
        elif self._is_live(connection, message):
            device = levels[3] if len(levels) > 3 else ""
            named: list[str] = []
            try:
                if message.retained:
                    raise Rejection.retained()
                if not device:
                    self._control_node(message)
                    return
                command = self._device_command(device, message, named)
            except Rejection as rejection:
                command = Command(device, "write", rejection=rejection)
            if command:
                command = replace(command, lifetime=message.lifetime, source="sparkplug")
                self._commands.submit(command, partial(self._answered, device, named))

    def _control_node(self, message: Message) -> None:
        values = assignments(message.payload, {}, lambda _: None, [])
        if unknown := values.keys() - set(self._node.controls):
            raise Rejection("unknown_tag", f"the node has no control {min(unknown)!r}")
        if values.get(names.REBIRTH) is True and self._session:
            self._throttle.log("rebirth", "a host asked for a rebirth", logging.INFO)
            self._session.rebirth()
        if values.get(names.NEXT_SERVER) is True:
            log.info("a host asked for the next server")
            self._move_on.set()

    def _device_command(self, device: str, message: Message, named: list[str]) -> Command | None:
        state, node = self._live.devices.get(device), self._node
        if state is None:
            return Command(device, "write")  # the gate knows what to say of that
        metrics = self._session and self._session.metrics(device)
        if not metrics or metrics.state is not state:
            metrics = DeviceMetrics(device, state, {}, node.aliases, False, self._live.read_only)
        name_of = partial(node.aliases.name, device) if node.aliases else lambda _: None
        return device_command(device, assignments(message.payload, metrics.types, name_of, named), metrics)

    def _answered(self, device: str, named: list[str], result: Mapping[str, Any]) -> None:
        """Whatever the result, the host is shown what is true, so that it does not keep what it asked for."""
        self._commands.refresh(device, named)
        if self._session and (metrics := self._session.metrics(device)):
            controls = {name: metrics.at_rest(name) for name in named if name in metrics.actions}
            self._session.notify(device, {**controls, names.LAST_COMMAND: orjson.dumps(result).decode()})
