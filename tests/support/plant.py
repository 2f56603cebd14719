"""The real connector process, a real Mosquitto and simulated devices, for end-to-end tests."""

import asyncio
import json
import os
import resource
import signal
import sys
import urllib.error
import urllib.request
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from itertools import count
from subprocess import PIPE, STDOUT

import yaml

from edge.protocols.registry import driver_class
from edge.protocols.simulator_server import SimulatorServer
from edge.state import JournalState
from edge.storage.settings import JournalSettings
from edge.storage.storage import Storage
from edge.tasks import running
from edge.units import now_ms
from tests.support.bench import free_link, make_driver, make_tag
from tests.support.broker import Broker, Listener, free_port, until
from topics import messages


class Device:
    """A simulated device, and its block of the configuration."""

    def __init__(self, driver, server, simulator, block):
        self.driver, self.server, self.simulator, self.block = driver, server, simulator, block

    def set(self, address, value, type=None, **shape):
        self.simulator.apply(make_tag(self.driver, address, type, **shape).encode(value)[0])

    def raw(self, address, cells=1):
        place = self.driver.parse_address(address)
        return self.simulator.peek(place.area, place.cell, cells)

    def record(self):
        """A list that gains each request from now on."""
        requests = []

        async def intercept(request, replies):
            requests.append(request)
            return replies

        self.server.intercept = intercept
        return requests


class Plant:
    """Use the `plant` fixture: `add` devices, `start`, then watch `mqtt`. The node is called `n`."""

    def __init__(self, directory, broker=Broker):
        self.directory = directory
        self.path = directory / "plc-edge.yaml"
        self.broker = broker(directory)
        self.config = {
            "node": "n",
            "http": {"listen": f"127.0.0.1:{free_port()}"},
            "mqtt": {"url": self.broker.url},
            "devices": [],
        }
        self.process = None
        self.command_line = [sys.executable, "-m", "edge"]
        self._stack = AsyncExitStack()
        self._ids = count()

    async def __aenter__(self):
        await self.broker.start()
        self._stack.push_async_callback(self.broker.stop)
        self.mqtt = await self._stack.enter_async_context(
            Listener(self.broker.port, version5=type(self.broker) is Broker)
        )
        return self

    async def __aexit__(self, *_):
        await self._stack.aclose()

    async def add(self, name, protocol, tags, kind="tcp", *, beside=None, **keys):
        """Simulate a device. `beside` shares another's link. On a listening kind, the test plays the PLC."""
        own = driver_class(protocol).options_model.model_fields
        driver = make_driver(protocol, kind, **{key: keys[key] for key in keys if key in own})
        simulator = driver.simulator()
        if beside:
            server, link = beside.server, beside.driver.link
            server.simulators.append(simulator)
        elif driver.link.listens:
            server, link = None, replace(free_link(kind), port=free_port())
        else:
            server = await self._stack.enter_async_context(SimulatorServer(driver.link, [simulator]))
            link = server.link
        driver.link = link
        block = {"name": name, "protocol": protocol, "link": str(link), "scan": "100ms", "tags": tags, **keys}
        self.config["devices"].append(block)
        return Device(driver, server, simulator, block)

    async def restart_broker(self, *settings):
        """With these lines added to Mosquitto's defaults."""
        self.broker.settings = "\n".join(settings)
        await self.broker.stop()
        await until(lambda: not self.mqtt.subscribed)
        await self.broker.start()
        await until(lambda: self.mqtt.subscribed)

    @asynccontextmanager
    async def journal(self):
        """The connector's journal, to prepare before it starts."""
        storage = Storage(self.directory / "data", JournalSettings(), JournalState())
        async with storage, running(storage.journal.run()):
            yield storage.journal
            await storage.journal.flush()

    async def fill_journal(self, count, device="d", tags=("a",)):
        """A backlog in which message n has the value n - 1 for each tag."""
        async with self.journal() as journal:
            for n in range(count):
                ts, values = now_ms() - count + n, dict.fromkeys(tags, n)
                journal.append(device, "data", ts, lambda e, s, t=ts, v=values: messages.data(t, e, s, v, {}))

    async def enter(self, context):
        """For as long as the plant lasts."""
        return await self._stack.enter_async_context(context)

    def reload(self):
        self.save()
        self.process.send_signal(signal.SIGHUP)

    def numbers(self, device="d", listener=None):
        """Each seq in the order that it first came. A repeat must be identical to its original."""
        seen = {}
        for data in (listener or self.mqtt).payloads(f"plc/n/{device}/data"):
            assert seen.setdefault((data["seq"], data.get("part")), data) == data
        return list(dict.fromkeys(seq for seq, _ in seen))

    async def all_arrive(self, count, device="d", listener=None):
        def missing():
            return sorted(set(range(1, count + 1)) - set(self.numbers(device, listener)))

        await until(
            lambda: len((listener or self.mqtt).messages) >= count and not missing(),
            lambda: (missing()[:9], self.log),
        )

    async def logged(self, text):
        """The first line of the log that holds the text."""
        return await until(
            lambda: next((line for line in self.log.splitlines() if text in line), None), lambda: self.log
        )

    def save(self):
        draft = self.path.with_suffix(".new")
        draft.write_text(yaml.safe_dump(self.config, allow_unicode=True, sort_keys=False), encoding="utf-8")
        draft.replace(self.path)

    async def launch(self, *command, **options):
        """Start a process that writes to `log`, and is ended with the plant."""
        with (self.directory / "log").open("ab") as log:
            process = await asyncio.create_subprocess_exec(
                *map(str, command), **{"stdout": log, "stderr": log} | options
            )
        self._stack.push_async_callback(_end, process)
        return process

    async def spawn(self, *arguments, env=None):
        return await self.launch(*self.command_line, *arguments, env=os.environ | (env or {}))

    async def start(self, *arguments, env=None, wait=True):
        """Run the connector. With `wait`, until it has said on JSON topics that it is online."""
        self.save()
        seen = len(self.mqtt.messages)
        self.process = await self.spawn("run", self.path, *arguments, env=env)
        if wait:
            await self.mqtt.wait("plc/n/status", lambda status: status["online"], after=seen)

    async def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return await self.process.wait()

    def jam_disk(self, jammed=True):
        """Make the connector's writes to files fail, beyond their first few bytes."""
        limit = 100 if jammed else resource.RLIM_INFINITY
        resource.prlimit(self.process.pid, resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))

    async def cli(self, *arguments, stdin=""):
        """Run a one-off command, and return its exit code and all that it printed."""
        self.save()
        pipes = {"stdin": PIPE, "stdout": PIPE, "stderr": STDOUT}
        process = await self.launch(*self.command_line, *arguments, cwd=self.directory, **pipes)
        output, _ = await process.communicate(stdin.encode())
        return process.returncode, output.decode()

    @property
    def log(self):
        path = self.directory / "log"
        return path.read_text(encoding="utf-8") if path.exists() else ""

    def values(self, device):
        """Each tag's value as last published."""
        merged = {}
        for message in self.mqtt.payloads(f"plc/n/{device}/data"):
            merged |= message["values"]
        return merged

    async def expect(self, device, **values):
        await until(
            lambda: values.items() <= self.values(device).items(),
            lambda: f"wanted {values}, have {self.values(device)}",
        )

    async def expect_state(self, device, **fields):
        def states():
            return self.mqtt.payloads(f"plc/n/{device}/state")

        await until(lambda: states() and fields.items() <= states()[-1].items(), states)

    async def command(self, device, action, **body):
        """Send a command and return its result."""
        body.setdefault("id", f"c{next(self._ids)}")
        seen = len(self.mqtt.messages)
        self.mqtt.publish(f"plc/n/{device}/cmd/{action}", json.dumps(body))
        return await self.mqtt.wait(f"plc/n/{device}/result", lambda r: r["id"] == body["id"], after=seen)

    async def metric(self, name, at_least=0, at_most=float("inf")):
        """Wait until a metric, named without `plc_edge_`, is within bounds, and return it."""

        async def reached():
            lines = (line.rpartition(" ") for line in (await self.get("/metrics"))[1].splitlines())
            return [
                float(v)
                for key, _, v in lines
                if key == f"plc_edge_{name}" and at_least <= float(v) <= at_most
            ]

        return (await until(reached, lambda: f"{name} never came within {at_least} to {at_most}"))[0]

    async def get(self, path):
        """The status and body of one of the connector's HTTP routes."""

        def fetch():
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            try:
                with opener.open(f"http://{self.config['http']['listen']}{path}", timeout=30) as response:
                    return response.status, response.read().decode()
            except urllib.error.HTTPError as error:
                return error.code, error.read().decode()
            except OSError as error:
                return None, str(error)

        return await asyncio.to_thread(fetch)


async def _end(process):
    if process.returncode is None:
        process.kill()
    await process.wait()
