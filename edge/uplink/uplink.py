"""The way up: journals what workers report, and keeps a broker connected to publish it."""

import asyncio
import logging
import random
from collections.abc import Mapping
from contextlib import suppress

from edge.logs import Throttle
from edge.protocols.driver import Event
from edge.state import DeviceState, LiveState
from edge.storage.database import StorageError
from edge.storage.journal import Journal
from edge.tasks import first_of
from edge.units import now_ms
from edge.uplink.connection import Connection, ConnectionLost
from edge.uplink.json_publisher import JsonPublisher
from edge.uplink.publisher import Commands, NextBroker, Publisher, UplinkSettings
from edge.uplink.settings import Broker
from topics import messages

log = logging.getLogger(__name__)

_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 10.0
_STABLE_AFTER = 30.0
_FIRST_SCANS = 2.0
_RIVAL = "; if this repeats, another instance is using client id {!r}, or its ACL denies what we publish"
_DRAIN, _GOODBYE = 5.0, 2.0


def pause_before(attempt: int) -> float:
    """With jitter, so that a plant's connectors do not all come back at a broker together."""
    return min(_LONGEST_PAUSE, _FIRST_PAUSE * 2.0 ** min(attempt, 16)) * random.uniform(0.5, 1)


class Uplink:
    def __init__(
        self, settings: UplinkSettings, journal: Journal, live: LiveState, commands: Commands
    ) -> None:
        self._journal = journal
        self._live = live
        self._commands = commands
        self._leaving = asyncio.Event()
        self._throttle = Throttle(log)
        self._next: UplinkSettings | None = None
        self._speaks_5: set[Broker] = set()
        self._adopt(settings)

    def configure(self, settings: UplinkSettings, before: Mapping[str, DeviceState]) -> None:
        """The live has new devices. If the settings are new too, say goodbye under the old ones first."""
        self._publisher.devices_changed(before)
        if settings != (self._next or self._settings):
            self._next = settings
            self._leaving.set()

    def _adopt(self, settings: UplinkSettings) -> None:
        self._settings, self._mqtt = settings, settings.mqtt
        self._client_id = settings.identity.numbered(
            self._mqtt.client_id or f"plc-edge-{settings.identity.node}"
        )
        kind: type[Publisher] = JsonPublisher
        if settings.mqtt.format == "sparkplug":
            from edge.uplink.sparkplug.publisher import SparkplugPublisher

            kind = SparkplugPublisher
        self._publisher = kind(settings, self._journal, self._live, self._commands)

    def data(self, state: DeviceState, ts: int, values: messages.Values, errors: Mapping[str, str]) -> None:
        self._journal.append(
            state.device.name, "data", ts, lambda epoch, seq: messages.data(ts, epoch, seq, values, errors)
        )

    def event(self, state: DeviceState, event: Event) -> None:
        if self._journal.nearly_full:
            raise StorageError("it is nearly full")
        ts = now_ms()
        self._journal.append(
            state.device.name,
            "event",
            ts,
            lambda epoch, seq: messages.event(ts, epoch, seq, event.source, event.records),
        )

    async def secure(self) -> None:
        await self._journal.secure()

    def state_changed(self, state: DeviceState) -> None:
        self._publisher.state_changed(state)

    def snapshot(self, state: DeviceState, ts: int) -> None:
        self._publisher.snapshot(state, ts)

    def leave(self) -> None:
        """Have `run` drain for a few seconds, say goodbye and return."""
        self._next = None
        self._leaving.set()

    async def run(self) -> None:
        await first_of(self._first_scans(), self._leaving.wait())
        await self._stay_connected()
        while self._next:
            previous = self._publisher
            self._adopt(self._next)
            self._publisher.succeed(previous)
            self._next = None
            self._leaving.clear()
            self._publisher.devices_changed({})
            await self._stay_connected()

    async def _stay_connected(self) -> None:
        loop, brokers = asyncio.get_running_loop(), self._mqtt.url
        index = failures = 0
        while not self._leaving.is_set():
            broker, began = brokers[index % len(brokers)], loop.time()
            index += 1
            try:
                await self._use(broker)
            except NextBroker as reason:
                self._report(broker, str(reason))
            except ConnectionLost as reason:
                was_up, brief = self._live.broker.up, loop.time() - began < _STABLE_AFTER
                rival = was_up and brief and "closed" in str(reason)
                hint = _RIVAL.format(self._client_id) if rival else ""
                self._report(broker, f"{reason}{hint}")
                if was_up and not brief:
                    index = 0
            self._live.broker.up = False
            failures = 0 if loop.time() - began > _STABLE_AFTER else failures + 1
            await first_of(asyncio.sleep(pause_before(failures // len(brokers))), self._leaving.wait())

    async def _first_scans(self) -> None:
        """Give devices a moment to answer, so that a restart does not announce them all as offline."""
        with suppress(TimeoutError):
            quiet = max((state.device.timing.quiet for state in self._live.devices.values()), default=0)
            async with asyncio.timeout(_FIRST_SCANS + min(quiet, _FIRST_SCANS)):
                while any(state.online is None for state in self._live.devices.values()):
                    await asyncio.sleep(0.02)

    async def _use(self, broker: Broker) -> None:
        status = self._live.broker
        status.url = str(broker)
        mqtt = self._mqtt
        if mqtt.version == "auto" and broker in self._speaks_5:  # a hiccup must not downgrade us
            mqtt = mqtt.model_copy(update={"version": "5"})
        opening = asyncio.ensure_future(Connection.open(mqtt, broker, self._client_id, self._publisher.will))
        await first_of(opening, self._leaving.wait())
        if opening.cancelled():
            return
        connection = opening.result()
        if connection.version5:
            self._speaks_5.add(broker)
        status.up, status.error = True, None
        status.connections += 1
        log.info("connected to %s with MQTT %s", broker, "5" if connection.version5 else "3.1.1")
        try:
            try:
                await first_of(self._publisher.serve(connection), connection.watch(), self._drained())
            except NextBroker:
                await self._goodbye(connection)
                raise
            await self._goodbye(connection)
        finally:
            connection.close()

    async def _drained(self) -> None:
        await self._leaving.wait()
        with suppress(TimeoutError, StorageError):
            async with asyncio.timeout(_DRAIN):
                await self._journal.flush()
                while not self._publisher.drained:
                    await asyncio.sleep(0.01)

    async def _goodbye(self, connection: Connection) -> None:
        with suppress(TimeoutError, ConnectionLost):
            async with asyncio.timeout(_GOODBYE):
                await first_of(self._publisher.goodbye(connection), connection.watch())

    def _report(self, broker: Broker, reason: str) -> None:
        self._live.broker.error = reason
        message = f"broker {broker}: {reason}. Data is kept in the journal meanwhile"
        if self._live.broker.up:
            log.warning("%s", message)
        else:
            self._throttle.log((broker, reason), message)
