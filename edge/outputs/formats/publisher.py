"""What every format has in common: it makes messages for the sender, and commands of what it hears."""

import asyncio
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

from edge.logs import Throttle
from edge.outputs.delivery.backlog import Backlog
from edge.outputs.delivery.message import Message
from edge.outputs.delivery.retry_queue import RetryQueue
from edge.outputs.formats.results import Results, shortened
from edge.outputs.formats.subscriptions import Subscriptions
from edge.outputs.mqtt.connection import Connection, Incoming
from edge.outputs.mqtt.dialling import Will
from edge.outputs.mqtt.packet import Packet
from edge.outputs.output import Output
from edge.protocols.device import Device
from edge.state import DeviceState, LiveState, OutputState
from edge.storage.journal.entries import Stream
from edge.storage.journal.journal import Journal
from edge.suggestions import suggestion
from edge.tasks import Wakeup
from topics.commands import Command, Rejection, Reply
from topics.messages import Values

log = logging.getLogger(__name__)

_REFRESH_EVERY = 60.0  # a full journal may drop messages all the time


class Commands(Protocol):
    """The gate, as a publisher sees it."""

    def submit(self, command: Command, reply: Reply) -> None: ...

    def refresh(self, device: str, tags: Collection[str]) -> None:
        """Read these tags soon, and publish them even if they have not changed."""


@dataclass(frozen=True, slots=True)
class Context:
    """What a publisher works with. It outlasts a change of the output's settings."""

    journal: Journal
    live: LiveState
    commands: Commands
    outputs: Callable[[], Iterable[Output]]
    """All that are configured now."""
    state: OutputState
    wakeup: Wakeup
    retries: RetryQueue
    results: Results
    retained_gap: float = 0
    """The seconds that the platform wants between two retained messages on a topic."""


class NextBroker(Exception):
    """The publisher wants to leave this broker, for the reason given."""


class Publisher(ABC):
    needs_every_value: ClassVar[bool] = False
    """Whether only data messages show values, so that a new output must have all of them read again."""
    spaces_records: ClassVar[bool] = False
    """Whether each record of an event takes a millisecond of its own, which the next event must not have."""

    def __init__(self, output: Output, context: Context) -> None:
        self.devices: Mapping[str, DeviceState] = {}
        """Those that this output sees."""
        self.backlog = Backlog(context.journal, output, context.retries, context.wakeup, self)
        self._output = output
        self._context = context
        self._journal = context.journal
        self._live = context.live
        self._retries = context.retries
        self._wake = context.wakeup.now
        self._subscriptions = Subscriptions(context.retries, context.wakeup)
        self._connection: Connection | None = None
        self._dropped = self.backlog.cursor.dropped
        self._in_doubt_to: int | None = None
        """Once the backlog has passed this id, consumers may be left with old values."""
        self._next_refresh = 0.0
        self._throttle = Throttle(log)

    @classmethod
    def prepare(cls, output: Output, state: DeviceState, read_only: bool) -> None:
        """Work out what takes long for many tags, and keep it in `state.derived`. Called off the loop."""

    @classmethod
    @abstractmethod
    def largest(cls, output: Output, device: Device) -> Iterable[tuple[str, int, bool]]:
        """For `check`: each large kind of message, its most bytes, and whether it can be divided."""

    @abstractmethod
    def will(self) -> Will | None: ...

    @abstractmethod
    def farewell(self) -> tuple[Packet | None, bool]:
        """What announces that we leave, and whether the broker is to publish the will as well."""

    @abstractmethod
    def next(self) -> Message | None: ...

    def urgent(self) -> Message | None:
        return self._subscriptions.next() or self._context.results.next()

    @abstractmethod
    def state_changed(self, state: DeviceState) -> None: ...

    def journalled(self, state: DeviceState, ts: int, values: Values) -> None:
        """A data message has just been appended."""

    def snapshot(self, state: DeviceState, ts: int) -> None:
        """All of a device's values are fresh, or all are lost."""

    def tick(self) -> None:
        """Called each second."""
        if self.backlog.cursor.dropped > self._dropped:
            self._dropped = self.backlog.cursor.dropped
            self._doubt_the_present()
        if self._in_doubt_to is None or not self._connection or self._now() < self._next_refresh:
            return
        if self.backlog.passed(self._in_doubt_to, ""):
            self._show_the_present(self._in_doubt_to)
            self._in_doubt_to = None

    def clock_set(self) -> None:
        """What was made with the old time, and is not journalled, is to be made again."""

    def follow_devices(self) -> None:
        """The connector has its first devices, or new ones."""
        before = self.devices
        self.devices = {name: state for name, state in self._live.devices.items() if self._output.takes(name)}
        self._devices_changed(before)
        if self._connection:
            self._subscriptions.want(self._topics_to_hear(self._connection))

    def begin(self, connection: Connection, *, resumed: bool) -> None:
        """It is `resumed` if the same broker has just closed while we sent, so it was hardly away."""
        connection.on_message = self._receive
        self._connection = connection
        self.backlog.restart()
        self._subscriptions.restart(self._topics_to_hear(connection))

    async def serve(self) -> None:
        """Between `begin` and `end`, until cancelled. May raise NextBroker."""
        await self.backlog.run()

    def end(self) -> None:
        """Every message that was sent has had its outcome."""
        self._connection = None

    @property
    def drained(self) -> bool:
        """Whether waiting longer before the goodbye would deliver nothing more."""
        return self.backlog.is_drained and not self._context.results.busy

    def hears_commands(self, device: str | None = None) -> bool:
        """For one device, or for all."""
        owners = map(self._device_commanded_on, self._subscriptions.missing)
        granted = all(device and owner not in (None, device) for owner in owners)
        return self._output.mqtt.commands and self._connection is not None and granted

    @property
    def held(self) -> dict[str, tuple[int, str]]:
        """What is held outside the journal."""
        return self._context.results.held

    def why_paused(self, stream: Stream, held: bool) -> str | None:
        return self._retries.why_paused(stream, held)

    def keeps_order(self, stream: Stream) -> bool:
        return True

    def old_sent(self, stream: Stream, late: bool) -> None:
        """A consumer that shows the last message must not keep showing an old one."""
        if late and stream[1] == "data" and (state := self.devices.get(stream[0])):
            self._context.commands.refresh(stream[0], state.device.tags)

    def held_passed(self, stream: Stream) -> None:
        pass

    @abstractmethod
    def _devices_changed(self, before: Mapping[str, DeviceState]) -> None: ...

    @abstractmethod
    def _topics_to_hear(self, connection: Connection) -> Iterable[Packet]: ...

    @abstractmethod
    def _receive(self, message: Incoming) -> None: ...

    def _doubt_the_present(self) -> None:
        """A tag's last change may never reach the consumers."""
        self._in_doubt_to = self._journal.last_id

    def _show_the_present(self, passed: int) -> None:
        """Every message from before the doubt has been handed out, up to the id `passed`."""
        self._next_refresh = self._now() + _REFRESH_EVERY
        for name, state in self.devices.items():
            self._context.commands.refresh(name, state.device.tags)

    def _device_commanded_on(self, subscription: str) -> str | None:
        """If it serves one device alone."""
        return None

    def _submit(self, command: Command, reply: Reply) -> None:
        if not self._output.mqtt.commands:
            rejection = Rejection("not_allowed", "this output takes no commands")
        elif command.device not in self.devices:
            hint = suggestion(command.device, self.devices)
            rejection = Rejection("unknown_device", f"there is no device {command.device!r}{hint}")
        else:
            rejection = None
        command = replace(command, output=self._output.name, rejection=command.rejection or rejection)
        self._context.commands.submit(command, lambda result: reply(shortened(result)))

    def _is_live(self, message: Incoming) -> bool:
        """False for a retained command that the broker replays, as only MQTT 3.1.1 does for us."""
        if replayed := message.retained and not (self._connection and self._connection.version5):
            self._throttle.log("retained", f"ignored a retained command on {message.topic}; please clear it")
        return not replayed

    @staticmethod
    def _now() -> float:
        return asyncio.get_running_loop().time()


def takes_changes(output: Output, device: Device, read_only: bool) -> bool:
    """Whether a command through this output could change the device, so that it may be offered."""
    return output.mqtt.commands and not read_only and not device.unchangeable
