"""The connector's own MQTT client, driven without a process around it."""

import asyncio
from contextlib import asynccontextmanager

from edge.outputs.mqtt.dialling import Dialler, Login
from edge.outputs.settings import MqttSettings
from edge.tasks import first_of
from tests.support.broker import PATIENCE


@asynccontextmanager
async def connected(url, dialler=None, will=None, **keys):
    """The connection keeps what arrives in `received`."""
    settings = MqttSettings.model_validate({"url": url, **keys})
    login = Login(settings.client_id or "c")
    connection = await (dialler or Dialler()).dial(settings, settings.url[0], login, lambda: will)
    connection.received = asyncio.Queue()
    connection.on_message = connection.received.put_nowait
    try:
        yield connection
    finally:
        connection.close(with_will=False)


async def _while_open(connection, future):
    async with asyncio.timeout(PATIENCE):
        await first_of(future, connection.watch())
    return future.result()


async def answer(connection, packet):
    """Send a packet, and return the reason code that it gets."""
    code = asyncio.get_running_loop().create_future()
    assert connection.send(packet, code.set_result) and not code.done()
    return await _while_open(connection, code)


async def arrival(connection):
    return await _while_open(connection, asyncio.ensure_future(connection.received.get()))
