"""Keeping one output connected to one of its brokers."""

import asyncio
import logging
from contextlib import suppress

from edge.logs import Throttle
from edge.outputs.delivery.sender import Delivery
from edge.outputs.delivery.verdicts import Verdicts
from edge.outputs.formats.publisher import Context, NextBroker
from edge.outputs.mqtt.connection import Connection, ConnectionLost
from edge.outputs.mqtt.dialling import Dial, Login, off_the_loop
from edge.outputs.output import Output
from edge.outputs.platforms.registry import platform_named
from edge.outputs.reconnection import Ending, Life, Phase
from edge.outputs.settings import Broker
from edge.state import Presence
from edge.storage.errors import StorageError
from edge.tasks import first_of
from edge.units import now_ms

log = logging.getLogger(__name__)

_FIRST_SCANS = 2.0
_DRAIN, _GOODBYE = 5.0, 2.0
_RIVAL = "; if this repeats, another instance is using client id {!r}"


class Uplink:
    """Owns one output under one set of settings: its publisher, its connection, and what its brokers refuse.

    It has at most one connection at a time. Nothing that a broker does ends it; only `leave` does, and then
    it says goodbye if it can. A change of the settings is a new uplink, which starts when this one has ended.
    """

    def __init__(self, output: Output, context: Context, dial: Dial) -> None:
        self._dial = dial
        self.output = output
        self._platform = platform_named(output.mqtt.platform)
        self.publisher = self._platform.publisher(output)(output, context)
        self._context = context
        self._state = context.state
        self._clock = asyncio.get_running_loop().time
        self._life = Life(len(output.mqtt.url), self._platform.least_pause)
        self._leaving = asyncio.Event()
        self._verdicts = {broker: Verdicts(output, self._state, self._clock) for broker in output.mqtt.url}
        self._throttle = Throttle(log)
        self._state.url = str(output.mqtt.url[0])
        self.publisher.follow_devices()

    @property
    def verdicts(self) -> Verdicts:
        return self._verdicts[self.output.mqtt.url[self._life.broker]]

    def leave(self) -> None:
        """Have `run` drain for a few seconds, say goodbye and return."""
        self._life.leave()
        self._leaving.set()

    async def run(self) -> None:
        await first_of(self._first_scans(), self._leaving.wait())
        while self._life.attempt():
            broker, began = self.output.mqtt.url[self._life.broker], self._clock()
            ending, reason = await self._use(broker)
            was_up, self._state.up = self._state.up, False
            pause = self._life.ended(ending, self._clock() - began)
            if reason:
                self._report(
                    broker, reason + _RIVAL.format(self.output.client_id) * self._life.has_a_rival, was_up
                )
            await first_of(asyncio.sleep(pause), self._leaving.wait())

    async def _first_scans(self) -> None:
        devices = self.publisher.devices.values()
        quiet = max((state.device.timing.quiet for state in devices), default=0)
        with suppress(TimeoutError):
            async with asyncio.timeout(_FIRST_SCANS + min(quiet, _FIRST_SCANS)):
                while any(state.presence is Presence.UNKNOWN for state in devices):
                    await asyncio.sleep(0.02)

    async def _use(self, broker: Broker) -> tuple[Ending, str | None]:
        state, verdicts = self._state, self._verdicts[broker]
        state.url = str(broker)
        opening = asyncio.ensure_future(self._open(broker))
        try:
            await first_of(opening, self._leaving.wait())
        except ConnectionLost as failure:
            verdicts.refusals.outage()
            return Ending.FAILED, str(failure)
        if opening.cancelled():
            return Ending.FAILED, None
        connection, login = opening.result()
        if not self._life.connected():
            connection.close(with_will=False)
            return Ending.FAILED, None
        state.up, state.error, state.connections = True, None, state.connections + 1
        log.info(
            "%sconnected to %s with MQTT %s",
            self.output.label,
            broker,
            "5" if connection.version5 else "3.1.1",
        )
        self.publisher.begin(connection)
        wakeup, most = self._context.wakeup, self.output.mqtt.max_message
        delivery = Delivery(connection, self.publisher, verdicts, wakeup, state, most)
        try:
            await first_of(
                self.publisher.serve(), delivery.run(), connection.watch(), self._drained(login, delivery)
            )
            if self._life.phase is Phase.CONNECTED:
                connection.close(with_will=False)
                return Ending.COME_BACK, None
            await self._goodbye(connection, delivery)
            return Ending.MOVED_ON, None
        except NextBroker as reason:
            await self._goodbye(connection, delivery)
            return Ending.MOVED_ON, str(reason)
        except ConnectionLost as lost:
            if delivery.ended(lost):
                return Ending.COME_BACK, None if state.error else str(lost)
            return Ending.CLOSED if lost.closed else Ending.FAILED, str(lost)
        finally:
            self.publisher.end()
            connection.close()

    async def _open(self, broker: Broker) -> tuple[Connection, Login]:
        login = await off_the_loop(lambda: self._platform.login(self.output, broker))
        return await self._dial(self.output.mqtt, broker, login, self.publisher.will), login

    async def _drained(self, login: Login, delivery: Delivery) -> None:
        """Return once it is time to leave or to renew the login, and what can be sent by then has gone."""
        while login.renew_at is not None and not self._leaving.is_set():
            await first_of(asyncio.sleep(1), self._leaving.wait())
            if now_ms() >= login.renew_at:
                break
        else:
            await self._leaving.wait()
        with suppress(TimeoutError):
            async with asyncio.timeout(_DRAIN):
                with suppress(StorageError):
                    await self._context.journal.flush()
                while not (self.publisher.drained and delivery.idle):
                    await asyncio.sleep(0.01)

    async def _goodbye(self, connection: Connection, delivery: Delivery) -> None:
        packet, with_will = self.publisher.farewell()
        with suppress(TimeoutError, ConnectionLost):
            async with asyncio.timeout(_GOODBYE):
                if packet:
                    await first_of(delivery.say_last(packet), connection.watch())
                connection.close(with_will=with_will)

    def _report(self, broker: Broker, reason: str, was_up: bool) -> None:
        self._state.error = reason
        message = f"{self.output.label}broker {broker}: {reason}. Data is kept in the journal meanwhile"
        if was_up:
            log.warning("%s", message)
        else:
            self._throttle.log((broker, reason), message)
