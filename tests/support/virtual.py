"""A worker on a fake clock and in-memory links, so that hours of timeouts and back-off take no time."""

import asyncio
import functools
from collections import defaultdict
from contextlib import asynccontextmanager
from pathlib import Path
from unittest import mock

import yaml

from edge.commands.gate import Job
from edge.commands.orders import check
from edge.config.devices import DeviceBuilder
from edge.config.document import parse_document
from edge.config.problems import Findings
from edge.links.port import Port
from edge.polling.polling_worker import PollingWorker
from edge.state import DeviceState
from edge.storage.errors import StorageError
from edge.tasks import cancel
from edge.unit_memory import UnitMemory
from tests.deterministic.loop import Loop
from tests.support.bench import make_tag
from topics.commands import Command


def virtual_time(test):
    def run(*args, **kwargs):
        with asyncio.Runner(loop_factory=Loop) as runner:
            runner.run(test(*args, **kwargs))

    return functools.wraps(test)(run)


def device_of(tags, name="d", protocol="mewtocol", link="tcp://127.0.0.1:1", **keys):
    text = yaml.safe_dump({"name": name, "protocol": protocol, "link": link, "tags": tags, **keys})
    findings, path = Findings(), Path("test.yaml")
    device = DeviceBuilder(path, findings).build(parse_document(path, text, findings))
    assert not findings.errors
    return device


class _Port(Port):
    def __init__(self, rig):
        super().__init__()
        self._rig = rig

    def write(self, data):
        rig = self._rig
        rig.requests.append(data)
        if rig.swallow(data):
            return
        name = next(name for name, simulator in rig.simulators.items() if simulator.accepts(data))
        if name not in rig.silent:
            for reply in rig.simulators[name].answer(data):
                for delay, chunk in rig.tamper(data, reply) or [(rig.latency, reply)]:
                    # On a serial line a reply outlives the connection that asked for it.
                    self._loop.call_later(
                        delay, lambda c=chunk: (rig.port if rig.link.serial else self).received(c)
                    )

    async def close(self):
        self.lose("closed")


class Rig:
    """The devices of one link, their simulators, and all that the worker reported."""

    def __init__(self, devices):
        self.link = devices[0].link
        self.memories = defaultdict(UnitMemory)
        self.states = {device.name: DeviceState(device, self.memories[device.unit]) for device in devices}
        self.simulators = {device.name: device.driver.simulator() for device in devices}
        self.requests, self.messages, self.snapshots, self.changes = [], [], [], []
        self.events, self.disk_error, self.commandable = [], None, True
        self.silent, self.unplugged, self.opened, self.latency = set(), False, 0, 0.001
        self.tamper = lambda request, reply: None
        """May return the reply as (delay, bytes) pieces."""
        self.swallow = lambda request: False
        """Whether a request is lost on its way."""

    async def open_port(self, link, number):
        if self.unplugged:
            raise OSError(113, "no route")
        self.opened, self.link = self.opened + 1, link
        self.port = _Port(self)
        return self.port

    def reload(self, *devices, read_only=False):
        """A device that is the very same object is left as it is."""
        kept = {state.device: state for state in self.states.values()}
        states = [kept.get(device) or DeviceState(device, self.memories[device.unit]) for device in devices]
        self.states = {state.device.name: state for state in states}
        self.worker.assign(self.worker.prepare(states, read_only), read_only)

    def set(self, address, value, type=None, device="d"):
        self.simulators[device].apply(
            make_tag(self.states[device].device.driver, address, type).encode(value)[0]
        )

    def get(self, address, type=None, device="d"):
        tag = make_tag(self.states[device].device.driver, address, type)
        return tag.codec.decode(
            self.simulators[device].peek(tag.address.area, tag.address.cell, tag.codec.cells)
        )

    def poke(self, address, data, device="d"):
        place = self.states[device].device.driver.parse_address(address)
        self.simulators[device].poke(place.area, place.cell, data)

    def history(self, tag, device="d"):
        return [
            m["errors"].get(tag, m["values"][tag])
            for m in self.messages
            if m["device"] == device and tag in m["values"]
        ]

    def command(self, action, body=None, device="d", within=10):
        state, done = self.states[device], asyncio.get_running_loop().create_future()
        command = Command(device, action, body or {})
        order = check(command, state.device, read_only=False)
        self.worker.submit(Job(command, state, order, done.get_loop().time() + within, done.set_result))
        return done

    def data(self, state, ts, values, errors):
        at = asyncio.get_running_loop().time()
        self.messages.append(
            {"device": state.device.name, "at": at, "ts": ts, "values": values, "errors": errors}
        )

    async def event(self, state, event):
        if self.disk_error:
            raise StorageError(self.disk_error)
        self.events += event.records
        for key, value in event.remember.items():
            state.memory.set(key, value)

    def can_command(self, device, output):
        return self.commandable

    def state_changed(self, state):
        self.changes.append((state.device.name, state.online, state.mode))

    def snapshot(self, state, ts):
        self.snapshots.append(dict(state.values))


@asynccontextmanager
async def polling(*devices, read_only=False, after=None):
    """The worker starts at the test's first await. `after` is a rig whose PLCs and disk are taken over."""
    rig = Rig(devices)
    if after:
        rig.simulators, rig.events = after.simulators, after.events
        for name, state in rig.states.items():
            state.memory.facts.update(after.states[name].memory.facts)
    with mock.patch("edge.links.channel.open_port", rig.open_port):
        rig.worker = PollingWorker(rig.link, rig, asyncio.get_running_loop().time())
        rig.reload(*devices, read_only=read_only)
        task = asyncio.create_task(rig.worker.run())
        try:
            yield rig
            assert not task.done(), task.exception()
        finally:
            await cancel(task)
