"""One run: the real connector between simulated units and a model broker, and what a script can do to it."""

import asyncio
import math
import random
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from unittest.mock import patch

from edge.connector import Connector
from edge.protocols.modbus.unit import transaction_counter
from edge.tasks import cancel
from tests.deterministic.connection import dial
from tests.deterministic.links import ending
from tests.deterministic.links.client import Client
from tests.deterministic.links.history import History
from tests.deterministic.links.memory import configuration
from tests.deterministic.links.unit import Unit
from tests.deterministic.links.wire import Wire
from tests.deterministic.machine import FakeMachine
from tests.deterministic.run import Verdict, run_world
from tests.deterministic.timeline import Failure

_LONGEST_CHANGE = 60


def simulate(scenario, script=None):
    """A script takes the world, and stands in for the steps. The calm period and every check follow it."""
    return run_world(partial(World, scenario, script or scenario.play), scenario.seed)


@dataclass
class Process:
    machine: FakeMachine
    data_dir: object
    connector: Connector
    task: asyncio.Task


class World:
    def __init__(self, scenario, script, loop, disk, timeline):
        self.disk = disk
        self.timeline = timeline
        self.devices = {device.name: device for device in scenario.devices}
        """By their first names, whatever a reload calls them."""
        self.removed = set()
        self.read_only = False
        self.history = History(loop.time)
        self.client = Client(loop.time, timeline)
        self.units, self.wires = {}, {}
        self.process = None
        self._script = script
        self._is_checked = scenario.is_checked
        self._loop = loop
        self._dice = random.Random(scenario.seed)
        self._changing = asyncio.Lock()
        self._verdict = Verdict(loop)
        self._programs = []

    @property
    def now(self):
        return self._loop.now

    def unit(self, name):
        return self.units[self.devices[name].unit]

    def wire(self, name):
        return self.wires[self.devices[name].link]

    async def run(self):
        transaction_counter.cache_clear()
        for device in self.devices.values():
            if device.unit not in self.units:
                self.units[device.unit] = Unit(device, self._loop.time)
                wire = self.wires.setdefault(device.link, Wire(device.link, [], self.timeline))
                wire.units.append(self.units[device.unit])
        with patch("edge.links.channel.open_port", self._open_port):
            playing = asyncio.create_task(self._verdict.guarded(self._play))
            failure = await self._verdict.reached
            self.timeline.add("verdict", str(failure or "passed"))
            await cancel(playing)
            if self.process:
                await self.process.machine.kill()
            await cancel(*asyncio.all_tasks() - {asyncio.current_task()})
        return failure

    # Commands. In a seed, one that no connector would hear is left out.

    def write(self, name, *tags):
        """A setpoint gets a new value, and a push button is pressed."""
        unit = self.unit(name)
        return self._send(name, "write", {t: t[0] == "b" or unit.new_value(int(t[1:])) for t in tags})

    def stop(self, name):
        return self._send(name, "stop", {})

    def flood(self, name, count):
        tags = [f"s{10 + each % self.devices[name].setpoints}" for each in range(count)]
        return [self.write(name, tag) for tag in tags]

    # The plant and the disk.

    def produce(self, name, record, every):
        self._programs.append(asyncio.create_task(self.unit(name).produce(record, every)))

    @contextmanager
    def faulty(self, name, fault):
        """`fault` is one of `Unit.faults`, or only the word that it would always return."""
        unit, decide = self.unit(name), fault if callable(fault) else lambda _: fault
        unit.faults.append(decide)
        with self.history.during("fault", unit.key):
            yield
        unit.faults.remove(decide)

    async def fault(self, name, fate, seconds, chance=1, only=None):
        def decide(meaning):
            return fate if only in (None, meaning.kind) and self._dice.random() < chance else None

        with self.faulty(name, decide):
            await asyncio.sleep(seconds)

    async def disk_trouble(self, seconds, delay=0):
        """With no delay, it fails."""
        self.timeline.add("disk", f"is slow by {delay}" if delay else "fails")
        with self.history.during("disk"):
            self.disk.delay = delay
            self.disk.set_failing(not delay)
            await asyncio.sleep(seconds)
            self.disk.delay = 0
            self.disk.set_failing(False)
            self.timeline.add("disk", "is mended")
            await asyncio.sleep(1 + 4 * delay)  # for the work that it has begun

    # The process.

    async def start(self):
        self.timeline.add("world", "starts the connector")
        machine = FakeMachine(self._loop, random.Random(self._dice.random()), self.disk)
        data_dir = self.disk.attach()
        connector = machine.context.run(Connector, self._configuration(data_dir), dial=self._dial)
        self.process = Process(machine, data_dir, connector, machine.start(connector.run()))
        self.process.task.add_done_callback(partial(self._ended, machine))
        self.history.started(self._configured(), self.read_only)
        while not connector.live.ready:
            await asyncio.sleep(0.02)

    async def end(self, how):
        """`how` is SIGTERM or kill."""
        process = self.process
        self.timeline.add("world", how)
        self.history.ending(how)
        if how == "SIGTERM":
            process.machine.context.run(process.connector.stop)
            await self._wait_for(process.task, "the process does not stop")
        self.history.ended()
        if session := self.client.broker.session:
            await asyncio.sleep(0.01 * (how == "SIGTERM"))
            session.end(True, "the process has ended")
        self.process = None
        await process.machine.kill()

    async def restart(self, how, after=0):
        async with self._changing:
            await self.end(how)
            # A reply to the last process that comes after the opening quiet is a late reply, and is left out.
            await asyncio.sleep(after + max(link.timeout for link in self.wires) + 0.5)
            await self.start()

    async def reload(self, name=None, changes=(), read_only=None):
        """`changes` are fields of the device, or `removed`."""
        async with self._changing:
            self.timeline.add("world", "reloads", name, changes, read_only)
            if name:
                changes = dict(changes)
                if (removed := changes.pop("removed", None)) is not None:
                    self.removed = self.removed | {name} if removed else self.removed - {name}
                self.devices[name] = replace(self.devices[name], **changes)
            self.read_only = self.read_only if read_only is None else read_only
            connector = self.process.connector
            config = self._configuration(self.process.data_dir, connector.config)
            with self.history.reloading(self._configured(), self.read_only):
                await self._wait_for(self.process.machine.start(connector.reload(config)), "a reload hangs")
            self.timeline.add("world", "has reloaded")

    async def until(self, condition, within):
        """Whether it came true in time."""
        deadline = self.now + within
        while not condition() and self.now < deadline:
            await asyncio.sleep(min(within / 100, 0.5))
        return bool(condition())

    async def _play(self):
        await self._script(self)
        if self._is_checked:
            await ending.calm_down(self)
        self._verdict.end(next(ending.failures(self), None) if self._is_checked else None)

    def _send(self, name, action, values):
        if self.client.is_heard and name not in self.removed and self.history.lives[-1].ending == math.inf:
            return self.client.send(self.devices[name], action, values)
        return None

    def _configured(self):
        return {name: device for name, device in self.devices.items() if name not in self.removed}

    def _configuration(self, data_dir, running=None):
        return configuration(self._configured().values(), data_dir, self.read_only, running)

    async def _wait_for(self, task, otherwise):
        await asyncio.wait([task], timeout=_LONGEST_CHANGE)
        if not task.done():
            raise Failure(otherwise, f"at {self.now:.3f}")
        task.result()

    async def _dial(self, settings, address, login, will):
        return await dial(self.client.broker, settings, address, will)

    async def _open_port(self, link, number):
        return await next(w for k, w in self.wires.items() if k.url.startswith(f"{link}?")).open(link)

    def _ended(self, machine, task):
        """What is raised here goes to the loop's exception handler."""
        if not task.cancelled() and (error := task.exception()) and machine.alive:
            raise error
