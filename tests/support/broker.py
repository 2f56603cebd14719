"""A real Mosquitto on loopback, a client that listens to it, and a path to it that can fail."""

import asyncio
import getpass
import inspect
import json
import os
import random
import shutil
import socket
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import paho.mqtt.client as mqtt

from edge.tasks import cancel

PATIENCE = 40  # only ever waited out by a test that fails

_ports = random.SystemRandom()
_given = set()


def free_port():
    """A port below the ephemeral range, where no outgoing connection can take it meanwhile."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 8
    while True:
        port = 12000 + worker * 2500 + _ports.randrange(2500)
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            if port not in _given:
                _given.add(port)
                return port


async def until(condition, explain=lambda: "the condition never held"):
    """Wait for a function, plain or async, to return something true, and return that."""
    deadline = asyncio.get_running_loop().time() + PATIENCE
    while True:
        found = condition()
        if found := await found if inspect.isawaitable(found) else found:
            return found
        assert asyncio.get_running_loop().time() < deadline, explain()
        await asyncio.sleep(0.02)


async def accepts(port):
    try:
        _, writer = await asyncio.open_connection("127.0.0.1", port)
    except OSError:
        return False
    writer.close()
    return True


class Broker:
    def __init__(self, directory, settings=""):
        """`settings` are further lines of mosquitto.conf, after those of an open listener on `port`."""
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.settings = settings
        self._path = directory / f"mosquitto-{self.port}.conf"
        self.process = None

    async def start(self):
        program = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin:/usr/local/sbin")
        assert program, "Mosquitto is not installed; `make test` does that"
        self._path.write_text(
            f"user {getpass.getuser()}\nper_listener_settings true\n"
            f"set_tcp_nodelay true\nlog_dest none\nlistener {self.port} 127.0.0.1\nallow_anonymous true\n"
            f"{self.settings}\n"
        )
        await self._launch(program)

    async def _launch(self, program):
        self.process = await asyncio.create_subprocess_exec(
            program, "-c", self._path, stderr=asyncio.subprocess.DEVNULL
        )
        await until(lambda: accepts(self.port), lambda: f"{program} did not start")

    async def stop(self):
        if self.process.returncode is None:
            self.process.kill()
        await self.process.wait()

    async def __aenter__(self):
        await self.start()
        return self

    async def __aexit__(self, *_):
        await self.stop()


class Nats(Broker):
    """A second real broker. It speaks MQTT 3.1.1 only, and closes on a topic with a space or a dot."""

    async def start(self):
        tools = Path(__file__).parents[2] / ".tools/bin"
        program = shutil.which("nats-server", path=f"{tools}:{os.environ['PATH']}:/usr/sbin")
        assert program, "nats-server is not installed; `make test` does that"
        self._path.write_text(
            f'server_name: test\nlisten: "127.0.0.1:{free_port()}"\njetstream '
            f'{{store_dir: "{self._path}.d"}}\n'
            f'mqtt {{listen: "127.0.0.1:{self.port}"}}\n{self.settings}\n'
        )
        await self._launch(program)


class Listener:
    """A client that keeps every message in `messages`, in order. With a `lasting` id, so does its session."""

    def __init__(self, port, topic="#", *, version5=True, lasting=None):
        self.messages = []
        self.subscribed = False
        self._port = port
        if version5 and not lasting:
            self.client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, protocol=mqtt.MQTTv5)
        else:
            name = lasting or f"listener-{_ports.randrange(10**9)}"
            self.client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, name, clean_session=not lasting)
        self.client.reconnect_delay_set(0.05, 0.05)
        self.client.on_connect = lambda client, *_: client.subscribe(topic, qos=1)
        self.client.on_subscribe = lambda *_: setattr(self, "subscribed", True)
        self.client.on_disconnect = lambda *_: setattr(self, "subscribed", False)
        self.client.on_message = lambda _client, _data, message: self.messages.append(message)

    async def __aenter__(self):
        self.client.connect("127.0.0.1", self._port)
        self.client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.client.loop_start()
        await until(lambda: self.subscribed)
        return self

    async def __aexit__(self, *_):
        self.client.disconnect()
        await asyncio.to_thread(self.client.loop_stop)

    def publish(self, topic, payload, qos=1, **options):
        return self.client.publish(topic, payload, qos, **options)

    def payloads(self, topic, after=0):
        """The JSON messages on a topic, from position `after` of all messages on."""
        return [json.loads(m.payload) for m in self.messages[after:] if m.topic == topic and m.payload]

    async def wait(self, topic, condition=lambda _: True, after=0):
        return await until(
            lambda: next(filter(condition, self.payloads(topic, after)), None),
            lambda: f"nothing fitting on {topic}; the last were {self.payloads(topic, after)[-5:]}",
        )


@asynccontextmanager
async def tcp_server(serve):
    """Gives a port on loopback where `serve` gets each connection. Leaving ends those that are still open.

    Use this instead of `async with` on an asyncio server, which waits for them from Python 3.12 on.
    """
    tasks, writers = [], []

    def accept(reader, writer):
        writers.append(writer)
        tasks.append(asyncio.create_task(serve(reader, writer)))

    server = await asyncio.start_server(accept, "127.0.0.1", 0)
    try:
        yield server.sockets[0].getsockname()[1]
    finally:
        server.close()
        for writer in writers:
            writer.transport.abort()
        await cancel(*tasks)


class Relay:
    """A TCP path to a port. While `swallowing`, it takes all traffic and passes none, closing nothing."""

    def __init__(self, target):
        self.target = target
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.swallowing = False
        self.swallowed = 0
        self.sent, self.answered = [], []
        """For each connection, the bytes that reached the target, and those that it sent back."""
        self._tasks = set()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", self.port)
        return self

    async def __aexit__(self, *_):
        self._server.close()
        await self.cut()

    async def cut(self):
        tasks = list(self._tasks)
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def _accept(self, reader, writer):
        task = asyncio.create_task(self._relay(reader, writer))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _relay(self, reader, writer):
        broken = False  # a stream with a hole in it stays dead, as it does in TCP

        async def pump(source, sink, passed):
            nonlocal broken
            with suppress(OSError):
                while data := await source.read(65536):
                    if broken := broken or self.swallowing:
                        self.swallowed += len(data)
                    else:
                        passed += data
                        sink.write(data)
                        await sink.drain()
            if not self.swallowing:
                sink.close()

        writers = [writer]
        try:
            with suppress(OSError):
                far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.target)
                writers.append(far_writer)
                self.sent.append(sent := bytearray())
                self.answered.append(answered := bytearray())
                await asyncio.gather(pump(reader, far_writer, sent), pump(far_reader, writer, answered))
        finally:
            for each in writers:
                each.close()
