"""What the JSON and Sparkplug formats have in common."""

import asyncio
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Protocol

from edge.logs import Throttle
from edge.state import DeviceState, LiveState
from edge.storage.journal import Journal
from edge.storage.settings import JournalSettings
from edge.tasks import first_of
from edge.uplink.connection import Connection, Message, Will
from edge.uplink.outbox import Outbox
from edge.uplink.settings import MqttSettings, SparkplugSettings
from topics.commands import Command, Reply

log = logging.getLogger(__name__)


class Commands(Protocol):
    """The gate, as a publisher sees it."""

    def submit(self, command: Command, reply: Reply) -> None: ...

    def refresh(self, device: str, tags: Collection[str]) -> None:
        """Read these tags soon, and publish them even if they have not changed."""


@dataclass(frozen=True, slots=True)
class Identity:
    node: str
    shard: int | None = None

    def numbered(self, name: str) -> str:
        return name if self.shard is None else f"{name}-{self.shard}"


@dataclass(frozen=True, slots=True)
class UplinkSettings:
    identity: Identity
    mqtt: MqttSettings
    journal: JournalSettings
    sparkplug: SparkplugSettings | None


class NextBroker(Exception):
    """The publisher wants to leave this broker, for the reason given."""


class Publisher(ABC):
    def __init__(
        self, settings: UplinkSettings, journal: Journal, live: LiveState, commands: Commands
    ) -> None:
        self._settings = settings
        self._journal = journal
        self._live = live
        self._commands = commands
        self._wake = asyncio.Event()
        self._outbox: Outbox | None = None
        self._throttle = Throttle(log)

    @abstractmethod
    def will(self) -> Will: ...

    @abstractmethod
    async def serve(self, connection: Connection) -> None:
        """Publish and take commands until cancelled. May raise ConnectionLost or NextBroker."""

    @abstractmethod
    async def goodbye(self, connection: Connection) -> None:
        """After `serve` has ended: announce that we leave, and close."""

    @abstractmethod
    def devices_changed(self, before: Mapping[str, DeviceState]) -> None:
        """The live has its first devices, or new ones."""

    @abstractmethod
    def state_changed(self, state: DeviceState) -> None: ...

    def succeed(self, previous: "Publisher") -> None:
        """Take over what a publisher with older settings has yet to say, or to be told."""
        self._wake = previous._wake

    def snapshot(self, state: DeviceState, ts: int) -> None:
        """All of a device's values are fresh, or all are lost."""

    @property
    def drained(self) -> bool:
        """Whether waiting longer before the goodbye would deliver nothing more."""
        return self._outbox is None or self._outbox.drained

    async def _subscribe(self, connection: Connection, topic: str, *, commands: bool = True) -> None:
        if reason := await connection.subscribe(topic, commands=commands):
            self._refused("subscription to", topic, reason)

    def _refused(self, what: str, topic: str, reason: str) -> None:
        self._live.broker.refused += 1
        self._live.broker.error = message = f"the broker denied our {what} {topic}: {reason}"
        self._throttle.log(what, f"{message}; check its ACL and limits", logging.ERROR)

    def _owns(self, device: str) -> bool:
        """A command is answered by its device's shard, or by the first if there is no such device."""
        if device in self._live.devices:
            return True
        return device not in self._live.elsewhere and not self._settings.identity.shard

    def _is_live(self, connection: Connection, message: Message) -> bool:
        """False for a retained command that the broker replays, as only MQTT 3.1.1 does for us."""
        if replayed := message.retained and not connection.version5:
            self._throttle.log("retained", f"ignored a retained command on {message.topic}; please clear it")
        return not replayed

    async def _pump(self, send: Callable[[Outbox], None]) -> None:
        """Call `send` whenever there may be something to send."""
        self._outbox = outbox = Outbox(self._journal, self._settings.journal.live_first, self._wake.set)

        async def sending() -> None:
            while True:
                self._wake.clear()
                send(outbox)
                await self._wake.wait()

        try:
            await first_of(outbox.run(), sending())
        finally:
            self._outbox = None
