"""The edge node's life on a connection: its will, the primary host, commands and its death."""

import asyncio
import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import orjson

from edge.outputs.delivery.message import Message
from edge.outputs.formats.descriptions import widest_values
from edge.outputs.formats.publisher import Context, NextBroker, Publisher, takes_changes
from edge.outputs.formats.sparkplug.commands import assignments, device_command
from edge.outputs.formats.sparkplug.history import History
from edge.outputs.formats.sparkplug.host import HostWindow, PrimaryHost
from edge.outputs.formats.sparkplug.metrics import Aliases, DeviceMetrics, types_of
from edge.outputs.formats.sparkplug.notices import Notices
from edge.outputs.formats.sparkplug.packets import Numbering
from edge.outputs.formats.sparkplug.session import Node, Session, bd_seq_payload
from edge.outputs.mqtt.connection import Connection, Incoming
from edge.outputs.mqtt.dialling import Will
from edge.outputs.mqtt.packet import Packet
from edge.outputs.output import Output
from edge.protocols.device import Device
from edge.state import MAIN, DeviceState
from edge.storage.errors import StorageError
from edge.storage.journal.entries import Stream
from edge.tasks import first_of
from edge.units import now_ms
from topics.commands import Command, Rejection
from topics.messages import Values
from topics.sparkplug import names

log = logging.getLogger(__name__)

_STATE_WAIT = 3.0  # STATE is retained, so a broker that has one sends it at once
_DISK_WAIT = 2.0


class SparkplugPublisher(Publisher):
    def __init__(self, output: Output, context: Context) -> None:
        super().__init__(output, context)
        assert output.sparkplug is not None
        self._settings = settings = output.sparkplug
        self._several_brokers = len(output.mqtt.url) > 1
        self._aliases = Aliases() if settings.aliases else None
        self._newest: dict[str, dict[float, tuple[int, int, Values]]] = {}
        self._node = Node(
            output.node_topics,
            (names.REBIRTH, names.NEXT_SERVER) if self._several_brokers else (names.REBIRTH,),
            context,
            self.backlog,
            HostWindow(self.backlog, settings.host_window if settings.primary_host else 0, context.wakeup),
            Notices(output.node_topics, context),
            History(self._journal),
            lambda: self.devices,
            self._metrics_of,
            self._newest,
            settings.aliases,
        )
        self._bd_seq_note = "sparkplug.bd_seq" + ("" if output.name == MAIN else f"/{output.name}")
        self._bd_seq = 0
        self._hosts = {broker: PrimaryHost(self._send_again) for broker in output.mqtt.url}
        self._host = self._hosts[output.mqtt.url[0]]
        self._session: Session | None = None
        self._move_on = asyncio.Event()
        self._farewell_with_will = False

    @classmethod
    def prepare(cls, output: Output, state: DeviceState, read_only: bool) -> None:
        types_of(state)

    @classmethod
    def largest(cls, output: Output, device: Device) -> Iterable[tuple[str, int, bool]]:
        assert output.sparkplug is not None
        aliases, offers = Aliases() if output.sparkplug.aliases else None, (output.mqtt.commands,) * 2
        state = DeviceState(device, values=dict(widest_values(device)))
        *_, birth = DeviceMetrics(device.name, state, {}, aliases, False, offers).birth(now_ms(), {})
        yield "DBIRTH", len(Numbering().next(birth.SerializeToString())), False

    def will(self) -> Will:
        notes = self._journal.notes
        self._bd_seq = bd_seq = (int(notes.get(self._bd_seq_note) or -1) + 1) % 256

        async def registering() -> None:
            notes.set(self._bd_seq_note, str(bd_seq))
            with suppress(StorageError):
                await self._journal.flush(within=_DISK_WAIT)

        return Will(self.farewell()[0], registering)

    def farewell(self) -> tuple[Packet, bool]:
        death = bd_seq_payload(self._bd_seq)
        death.timestamp = now_ms()
        return Packet(self._node.topics.of("NDEATH"), death.SerializeToString()), self._farewell_with_will

    def begin(self, connection: Connection, *, resumed: bool) -> None:
        super().begin(connection, resumed=resumed)
        self._farewell_with_will = connection.version5  # as the specification asks of each version
        if self._host is not self._hosts[connection.broker]:
            self._host = self._hosts[connection.broker]
            self._send_again()
        self._host.reconnected()
        self._move_on.clear()

    async def serve(self) -> None:
        host, host_id = self._host, self._settings.primary_host
        if host_id:
            await self._await_host(host, host_id)
        self.backlog.restart()
        self.backlog.cursor.lingers = self._node.window.seconds
        self._node.window.session_began()
        self._session = Session(self._node, self._bd_seq)
        await first_of(super().serve(), self._follow_host(host), self._move_on.wait())
        raise NextBroker(f"{host_id} went offline" if host.left else "a host asked for the next server")

    def end(self) -> None:
        super().end()
        if self._session:
            self._node.window.session_ended()
        self._session, self.backlog.cursor.lingers = None, 0

    def next(self) -> Message | None:
        return self._session.next() if self._session and not self._host.left else None

    @property
    def drained(self) -> bool:
        return self._session is None or super().drained

    def why_paused(self, stream: Stream, held: bool) -> str | None:
        """A device's data waits for its birth."""
        return (self._session and self._session.unborn.get(stream[0])) or super().why_paused(stream, held)

    def old_sent(self, stream: Stream, late: bool) -> None:
        """They went as history, which changes no live value."""
        super().old_sent(stream, late=True)

    def hears_commands(self, device: str | None = None) -> bool:
        return super().hears_commands(device) and self._session is not None

    @property
    def held(self) -> dict[str, tuple[int, str]]:
        unborn = self._session.unborn if self._session else {}
        of = self._node.topics.of
        return {of("DBIRTH", name) if name else of("NBIRTH"): (1, reason) for name, reason in unborn.items()}

    def state_changed(self, state: DeviceState) -> None:
        if self._session:
            self._session.state_changed(state.device.name)

    def journalled(self, state: DeviceState, ts: int, values: Values) -> None:
        device = state.device
        rate = device.rate_of(device.tags[next(iter(values))])
        self._newest.setdefault(device.name, {})[rate] = (self._journal.last_id, ts, values)

    def _devices_changed(self, before: Mapping[str, DeviceState]) -> None:
        if before != self.devices:
            self._node.history.configure(self._live.devices)
            for name in [name for name in self._newest if before.get(name) is not self.devices.get(name)]:
                del self._newest[name]
            if self._session:
                self._session.reloaded()

    def _topics_to_hear(self, connection: Connection) -> Iterator[Packet]:
        topics = self._node.topics
        yield Packet(topics.of("NCMD"))
        if self._output.mqtt.commands:
            every = connection.wildcards and self._output.mqtt.devices is None
            yield from (Packet(topics.of("DCMD", device)) for device in (["+"] if every else self.devices))
        if self._settings.primary_host:
            yield Packet(names.state_topic(self._settings.primary_host), retain=True)

    def _device_commanded_on(self, subscription: str) -> str | None:
        name = subscription.rpartition("/")[2]
        return name if name != "+" and subscription == self._node.topics.of("DCMD", name) else None

    def _metrics_of(self, device: str) -> DeviceMetrics:
        state, output = self.devices.get(device), self._output
        offers = (
            output.mqtt.commands,
            state is not None and takes_changes(output, state.device, self._live.read_only),
        )
        retired, long_uint32 = (
            self._node.history.retired.get(device, {}),
            self._settings.uint32_field == "long",
        )
        return DeviceMetrics(device, state, retired, self._aliases, long_uint32, offers)

    async def _await_host(self, host: PrimaryHost, host_id: str) -> None:
        self._context.state.error = waiting = f"waiting for the primary host {host_id}"
        self._throttle.log("waiting", waiting, logging.INFO)
        if self._several_brokers:
            with suppress(TimeoutError):
                await asyncio.wait_for(host.news(), _STATE_WAIT)
            if not host.online:
                raise NextBroker(f"{host_id} is not online there")
        while not host.online:
            await host.news()
        host.left = False
        self._context.state.error = None

    def _send_again(self) -> None:
        """The host may have missed what it has not confirmed, and the births too."""
        self._node.window.send_again()
        if self._session:
            self._session.rebirth()
            self.backlog.restart()

    @staticmethod
    async def _follow_host(host: PrimaryHost) -> None:
        while not host.left:
            await host.news()

    def _receive(self, message: Incoming) -> None:
        _, *levels = message.topic.split("/")
        if not message.payload:
            return
        if message.topic == names.state_topic(self._settings.primary_host or ""):
            if why := self._host.hear(message.payload, message.retained):
                self._throttle.log(("state", self._host.online), f"ignored {message.topic}: {why}")
                if not self._host.online:
                    self._context.state.error = f"waiting for the primary host; its STATE is ignored: {why}"
        elif self._is_live(message):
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
                self._submit(command, partial(self._answered, device, named))

    def _control_node(self, message: Incoming) -> None:
        values = assignments(message.payload, {}, lambda _: None, [])
        if unknown := values.keys() - set(self._node.controls):
            raise Rejection("unknown_tag", f"the node has no control {min(unknown)!r}")
        if values.get(names.REBIRTH) is True and self._session:
            self._throttle.log("rebirth", "a host asked for a rebirth", logging.INFO)
            self._session.rebirth_asked()
        if values.get(names.NEXT_SERVER) is True:
            log.info("a host asked for the next server")
            self._move_on.set()

    def _device_command(self, device: str, message: Incoming, named: list[str]) -> Command | None:
        if (state := self.devices.get(device)) is None:
            return Command(device, "write")  # which is rejected as it is
        metrics = self._session and self._session.metrics(device)
        if not metrics or metrics.state is not state:
            metrics = self._metrics_of(device)
        name_of = partial(self._aliases.name, device) if self._aliases else lambda _: None
        return device_command(device, assignments(message.payload, metrics.types, name_of, named), metrics)

    def _answered(self, device: str, named: list[str], result: Mapping[str, Any]) -> None:
        """Whatever the result, the host is shown what is true, so that it does not keep what it asked for."""
        self._context.commands.refresh(device, named if device in self.devices else ())
        if self._session and (metrics := self._session.metrics(device)):
            controls = {name: metrics.at_rest(name) for name in named if name in metrics.actions}
            self._node.notices.add_answer(
                device, {**controls, names.LAST_COMMAND: orjson.dumps(result).decode()}
            )
