"""Keeping one output connected to one of its brokers."""

import asyncio
import logging
from contextlib import suppress
from dataclasses import replace

from edge.logs import Throttle
from edge.outputs.delivery.failures import Failures
from edge.outputs.delivery.sender import Sender
from edge.outputs.formats.publisher import Context, NextBroker
from edge.outputs.mqtt.connection import Connection, ConnectionLost
from edge.outputs.mqtt.dialling import Dial, Login, off_the_loop
from edge.outputs.output import Output
from edge.outputs.platforms.registry import platform_named
from edge.outputs.reconnection import Ending, Phase, Reconnection
from edge.outputs.settings import Broker
from edge.storage.errors import StorageError
from edge.tasks import first_of
from edge.units import now_ms

log = logging.getLogger(__name__)

_FIRST_SCANS = 2.0
_DRAIN, _GOODBYE = 5.0, 2.0
_BROKER_WAS_THERE = (Ending.INTERRUPTED, Ending.REFUSED, Ending.RENEWED)
_RIVAL = "; if this repeats, another instance is using client id {!r}"


class Uplink:
    """Owns one output under one set of settings: its publisher, its connection, and its brokers' limits.

    It has at most one connection at a time. Nothing that a broker does ends it; only `leave` does, and then
    it says goodbye if it can. A change of the settings is a new uplink, which starts when this one has ended.
    """

    def __init__(self, output: Output, context: Context, dial: Dial) -> None:
        self.output = output
        self._platform = platform = platform_named(output.mqtt.platform)
        self.publisher = platform.publisher(output)(
            output, replace(context, retained_gap=platform.retained_gap)
        )
        self._context = context
        self._dial = dial
        self._clock = asyncio.get_running_loop().time
        self._reconnection = Reconnection(len(output.mqtt.url), platform.least_pause)
        self._leaving = asyncio.Event()
        self._lost_because = ""
        self._ended_at = self._clock()
        self._failures = {
            broker: Failures(
                output, context.state, context.retries, self.publisher.backlog.devices_waiting, self._clock
            )
            for broker in output.mqtt.url
        }
        self._throttle = Throttle(log)
        context.state.url = str(self._broker)
        context.retries.clear()
        self.publisher.follow_devices()

    @property
    def failures(self) -> Failures:
        return self._failures[self._broker]

    @property
    def _broker(self) -> Broker:
        return self.output.mqtt.url[self._reconnection.broker]

    def leave(self) -> None:
        """Have `run` drain for a few seconds, say goodbye and return."""
        self._reconnection.leave()
        self._leaving.set()

    async def run(self) -> None:
        await first_of(self._first_scans(), self._leaving.wait())
        reconnection, was_there = self._reconnection, None
        while reconnection.attempt():
            broker, began = self._broker, self._clock()
            ending, reason, worked = await self._use(broker, resumed=broker is was_there)
            was_there = broker if ending in _BROKER_WAS_THERE else None
            pause = reconnection.ended(ending, self._clock() - began, worked=worked)
            if reason:
                self._report(broker, reason)
            self._context.state.up = False
            await first_of(asyncio.sleep(pause), self._leaving.wait())

    async def _first_scans(self) -> None:
        devices = self.publisher.devices.values()
        quiet = max((state.device.timing.quiet for state in devices), default=0)
        with suppress(TimeoutError):
            async with asyncio.timeout(_FIRST_SCANS + min(quiet, _FIRST_SCANS)):
                while any(state.awaits_first_scan for state in devices):
                    await asyncio.sleep(0.02)

    async def _use(self, broker: Broker, resumed: bool) -> tuple[Ending, str | None, bool]:
        """Return how it ended, what to log of that, and whether the broker took a message."""
        state = self._context.state
        state.url = str(broker)
        opening = asyncio.ensure_future(self._open(broker))
        try:
            await first_of(opening, self._leaving.wait())
        except ConnectionLost as failure:
            self.failures.unreachable()
            return Ending.FAILED, str(failure), False
        if opening.cancelled():
            return Ending.FAILED, None, False
        connection, login = opening.result()
        if not self._reconnection.connected():
            connection.close(with_will=False)
            return Ending.FAILED, None, False
        state.up, state.connections = True, state.connections + 1
        if (
            not resumed or state.error == self._lost_because
        ):  # a refusal outlasts the connections that it costs
            state.error = None
        version = "5" if connection.version5 else "3.1.1"
        log.info("%sconnected to %s with MQTT %s", self.output.label, broker, version)
        self._context.retries.postpone(self._clock() - self._ended_at)
        self.publisher.begin(connection, resumed=resumed)
        wakeup, most = self._context.wakeup, self.output.mqtt.max_message
        sender = Sender(connection, self.publisher, self.failures, wakeup, state, most)
        try:
            await first_of(
                self.publisher.serve(), sender.run(), connection.watch(), self._drained(login, sender)
            )
            if self._reconnection.phase is Phase.CONNECTED:
                connection.close(with_will=False)
                if not sender.is_clogged:
                    return Ending.RENEWED, None, False
                log.info("%swe connect again to get rid of unanswered messages", self.output.label)
                return Ending.REFUSED, None, sender.published > 0
            await self._goodbye(connection, sender)
            return Ending.MOVED_ON, None, False
        except NextBroker as reason:
            await self._goodbye(connection, sender)
            return Ending.MOVED_ON, str(reason), False
        except ConnectionLost as lost:
            unexplained = Ending.CLOSED if sender.idle else Ending.INTERRUPTED
            if sender.close(lost):
                return Ending.REFUSED, None if state.error else str(lost), sender.published > 0
            return unexplained if lost.closed else Ending.FAILED, str(lost), sender.published > 0
        finally:
            sender.close()
            self.publisher.end()
            connection.close()
            self._ended_at = self._clock()

    async def _open(self, broker: Broker) -> tuple[Connection, Login]:
        login = await off_the_loop(lambda: self._platform.login(self.output, broker))
        return await self._dial(self.output.mqtt, broker, login, self.publisher.will), login

    async def _drained(self, login: Login, sender: Sender) -> None:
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
                while not (self.publisher.drained and sender.idle):
                    await asyncio.sleep(0.01)

    async def _goodbye(self, connection: Connection, sender: Sender) -> None:
        packet, with_will = self.publisher.farewell()
        with suppress(TimeoutError, ConnectionLost):
            async with asyncio.timeout(_GOODBYE):
                if packet:
                    await first_of(sender.say_last(packet), connection.watch())
                connection.close(with_will=with_will)

    def _report(self, broker: Broker, reason: str) -> None:
        if self._reconnection.has_a_rival:
            reason += _RIVAL.format(self.output.client_id)
        self._context.state.error = self._lost_because = reason
        message = f"{self.output.label}broker {broker}: {reason}. Data is kept in the journal meanwhile"
        if self._context.state.up:
            log.warning("%s", message)
        else:
            self._throttle.log((broker, reason), message)
