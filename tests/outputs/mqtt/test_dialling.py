import asyncio
from contextlib import suppress

import pytest

from edge.outputs.mqtt.connection import ConnectionLost
from edge.outputs.mqtt.dialling import Dialler, Will
from edge.outputs.mqtt.packet import Packet
from tests.support.broker import Broker, Nats, Relay, until
from tests.support.dialling import connected
from tests.support.mqtt_server import CONNECT, MqttServer

LIMIT = 0.2
REFUSALS = {
    "unacceptable version": b"\x20\x02\x00\x01",
    "identifier rejected": b"\x20\x02\x00\x02",
    "unsupported version": b"\x20\x03\x00\x84\x00",
    "close": b"",
    "silence": None,
}


class Moody(MqttServer):
    """Gives one of REFUSALS to each CONNECT for which `refusal` names one, and is `delay` late for all."""

    delay = 0

    def refusal(self, version5):
        return None

    async def _serve(self, reader, client):
        try:
            await asyncio.sleep(self.delay)
            await super()._serve(reader, client)
        finally:
            client.writer.close()

    def _handle(self, client, arrived, far):
        if arrived.kind != CONNECT or not (how := self.refusal(arrived.body[6] == 5)):
            return super()._handle(client, arrived, far)
        client.writer.write(REFUSALS[how] or b"")
        return how == "silence"


async def version(url, dialler, **keys):
    """Dial again after a failure, as an output does."""
    for _ in range(5):
        with suppress(ConnectionLost):
            async with connected(url, dialler, **keys) as connection:
                return "5" if connection.version5 else "3.1.1"
    return None


async def test_mosquitto_is_replaced_by_nats_and_comes_back(tmp_path):
    dialler = Dialler()
    async with Broker(tmp_path) as new, Nats(tmp_path) as old, Relay(new.port) as address:
        for broker, wanted in [(new, "5"), (old, "3.1.1"), (new, "5")]:
            address.target = broker.port
            assert await version(address.url, dialler) == wanted


@pytest.mark.parametrize("how", REFUSALS)
async def test_a_broker_is_replaced_by_one_that_has_only_3_1_1(how):
    dialler = Dialler(LIMIT)
    async with Moody() as server:
        assert await version(server.url, dialler) == "5"
        server.refusal = lambda version5: version5 and how
        assert await version(server.url, dialler) == "3.1.1"


@pytest.mark.parametrize(("how", "times"), [*(("close", n) for n in (1, 2, 3, 7)), ("silence", 1)])
async def test_a_hiccup_does_not_downgrade_a_broker_or_set_off_the_will(how, times):
    dialler, hiccups = Dialler(LIMIT), iter([how] * times)
    async with Moody() as server:
        assert await version(server.url, dialler) == "5"
        assert await version(server.url, dialler, version="3.1.1") == "3.1.1"  # another output
        server.refusal = lambda _: next(hiccups, None)
        assert await version(server.url, dialler, will=Will(Packet("will", b"dead"))) == "5"
        await until(lambda: all(client.closed for client in server.clients))
        assert not server.taken


async def test_a_new_broker_that_wakes_up_between_two_tries_gets_mqtt_5():
    hiccups = iter(["silence"])
    async with Moody() as server:
        server.refusal = lambda _: next(hiccups, None)
        assert await version(server.url, Dialler(LIMIT)) == "5"


@pytest.mark.parametrize("wanted", ["5", "3.1.1"])
async def test_a_late_connack_is_waited_for_in_the_end(wanted):
    async with Moody() as server:
        server.delay = 1.4 * LIMIT
        server.refusal = lambda version5: version5 and wanted != "5" and "unacceptable version"
        assert await version(server.url, Dialler(LIMIT)) == wanted


async def test_a_silent_broker_is_given_up_after_one_try_of_each_version():
    tries = []
    async with Moody() as server:
        server.refusal = lambda version5: tries.append(version5) or "silence"
        with pytest.raises(ConnectionLost, match="does not answer in MQTT"):
            async with connected(server.url, Dialler(LIMIT)):
                pass
        await until(lambda: tries == [True, False])


async def test_version_5_never_falls_back():
    async with Moody() as server:
        server.refusal = lambda version5: version5 and "close"
        assert await version(server.url, Dialler(), version="5") is None
        assert not server.clients
