"""What can happen in a run, apart from a broker's refusals."""

import asyncio
import math
from dataclasses import dataclass, field

import orjson

from tests.deterministic.progress import ADAPTS_WITHIN, FLOWS_WITHIN
from tests.deterministic.scenario import NODE
from tests.deterministic.timeline import Failure
from topics.sparkplug.schema import DataType, Payload


@dataclass(kw_only=True, eq=False)
class Step:
    at: float = 5
    lasts: float = 0
    output: str | None = "main"
    """None if it concerns all."""

    began = ended = None
    rate = math.inf
    """The most messages a second that it lets through."""
    refuses_some = False
    cuts_power = False

    async def run(self, world):
        await asyncio.sleep(self.lasts)

    def delay(self, reading, world):
        """How long it may hold this reading up while it lasts."""
        return math.inf


@dataclass(kw_only=True, eq=False)
class Wait(Step):
    """The scans go on until the last step has ended. This one holds nothing up."""

    output: str | None = None

    def delay(self, reading, world):
        return FLOWS_WITHIN


@dataclass(kw_only=True, eq=False)
class Outage(Step):
    how: str = "refused"
    """Or `swallowed`, or `restart`, which also loses the retained messages. With no length it is a cut."""

    async def run(self, world):
        broker, host = world.brokers[self.output], world.hosts[self.output]
        if self.how == "swallowed" and broker.session:
            broker.session.swallow()
        else:
            broker.cut()
        if self.how == "restart":
            broker.retained.clear()
        broker.outages.append(self.how)
        await asyncio.sleep(self.lasts)
        broker.outages.remove(self.how)
        if self.how == "restart" and broker.consumer.host_is_up:
            host.connect()


@dataclass(kw_only=True, eq=False)
class Flapping(Step):
    every: float = 5

    async def run(self, world):
        broker = world.brokers[self.output]
        broker.longest_connection = self.every
        broker.cut()
        await asyncio.sleep(self.lasts)
        broker.longest_connection = None

    def delay(self, reading, world):
        if self.every < 10 * world.brokers[self.output].round_trip:  # hardly enough to begin a session
            return math.inf
        return ADAPTS_WITHIN


@dataclass(kw_only=True, eq=False)
class SlowAnswers(Step):
    """The broker takes each message and answers pings at once, but acknowledges late."""

    by: float = 4

    refuses_some = True  # a connector cannot tell at first

    async def run(self, world):
        world.brokers[self.output].answers_after = self.by
        await asyncio.sleep(self.lasts)
        world.brokers[self.output].answers_after = 0

    def delay(self, reading, world):
        return ADAPTS_WITHIN


@dataclass(kw_only=True, eq=False)
class HostAway(Step):
    unnoticed: float = 0
    """How long it is dead before its will says so."""
    clock_error: float = 0
    """It returns with its clock so many seconds ahead."""

    async def run(self, world):
        host = world.hosts[self.output]
        host.die()
        await asyncio.sleep(self.unnoticed)
        host.publish_will()
        await asyncio.sleep(max(2, self.lasts - self.unnoticed))
        host.clock_error_ms = int(self.clock_error * 1000)
        host.connect()


@dataclass(kw_only=True, eq=False)
class Restart(Step):
    output: str | None = None
    how: str = "stop"
    """Or `kill`, or `power cut`."""

    @property
    def cuts_power(self):
        return self.how == "power cut"

    async def run(self, world):
        async with world.changing:
            await world.end_process(self.how)
            await asyncio.sleep(self.lasts)
            await world.start_process()


@dataclass(kw_only=True, eq=False)
class BadDisk(Step):
    output: str | None = None
    slow: float = 0
    """Seconds that each access takes. With 0 it fails instead."""

    async def run(self, world):
        world.disk_trouble = (world.now, math.inf)
        world.disk.delay = self.slow / 2
        world.disk.set_failing(not self.slow)
        await asyncio.sleep(self.lasts)
        world.disk.delay = 0
        world.disk.set_failing(False)
        world.disk_trouble = (world.disk_trouble[0], world.now + 3 + 2 * self.slow)

    def delay(self, reading, world):
        return ADAPTS_WITHIN if self.slow else FLOWS_WITHIN


@dataclass(kw_only=True, eq=False)
class Reload(Wait):
    outputs: dict = field(default_factory=dict)
    devices: dict = field(default_factory=dict)
    """Both hold only what changes. None removes."""

    async def run(self, world):
        async with world.changing:
            for name, changes in (("outputs", self.outputs), ("devices", self.devices)):
                merged = getattr(world, name) | changes
                setattr(world, name, {key: value for key, value in merged.items() if value})
            world.process.call(world.configure, world.process)


@dataclass(kw_only=True, eq=False)
class Offline(Wait):
    device: str = "a"
    returns: bool = True

    async def run(self, world):
        world.plant.offline.add(self.device)
        world.on_worker(self.device, lambda worker: worker.scan())
        await asyncio.sleep(self.lasts)
        if self.returns:
            world.plant.offline.discard(self.device)
            world.on_worker(self.device, lambda worker: worker.scan())


@dataclass(kw_only=True, eq=False)
class Burst(Wait):
    """Many messages of one device, in ten lots."""

    lasts: float = 1
    device: str = "a"
    count: int = 100
    tags: int = 1
    """0 makes them events."""

    async def run(self, world):
        def make(worker):
            if self.tags:
                worker.scan(list(worker.state.device.tags)[: self.tags])
            else:
                worker.collect()

        for lot in range(10):
            for _ in range(lot, self.count, 10):
                world.on_worker(self.device, make)
            await asyncio.sleep(self.lasts / 10)


@dataclass(kw_only=True, eq=False)
class Commands(Wait):
    """Reads, or writes if there is a `name_length`. Sparkplug gets requests for a rebirth for reads."""

    output: str | None = "main"
    device: str = "a"
    count: int = 1
    name_length: int = 0
    """Of a tag that does not exist."""
    answer_on: str | None = field(default=None, repr=False)
    """`{}` stands for the number of the command."""
    with_ids: bool = False

    refuses_some = True

    async def run(self, world):
        for number in range(self.count):
            if options := world.outputs.get(self.output):
                world.progress[self.output].extra_packets += 2
                topic, payload = self._command(world, options, number)
                world.brokers[self.output].publish(
                    topic, payload, response_topic=self.answer_on and self.answer_on.format(number)
                )
            if number % 10 == 9:
                await asyncio.sleep(10 * self.lasts / self.count)

    def _command(self, world, options, number):
        tag = "x" * self.name_length
        if options.format == "sparkplug":
            payload, group = Payload(), f"spBv1.0/{options.group(self.output)}"
            payload.metrics.add(
                name=tag or "Node Control/Rebirth", datatype=DataType.Boolean, boolean_value=True
            )
            topic = f"{group}/DCMD/{NODE}/{self.device}" if tag else f"{group}/NCMD/{NODE}"
            return topic, payload.SerializeToString()
        action, body = ("write", {"values": {tag: 1}}) if tag else ("read", {})
        if options.format == "thingsboard":
            data = {"id": number, "method": action, "params": body}
            return "v1/gateway/rpc", orjson.dumps({"device": f"{NODE}-{self.device}", "data": data})
        body |= {"id": f"{self.at}-{number}"} if self.with_ids else {}
        return f"{world.consumers[self.output].prefix}/{self.device}/cmd/{action}", orjson.dumps(body)


@dataclass(kw_only=True, eq=False)
class Expect(Wait):
    """A named scenario's own assertion."""

    that: str
    holds: object = field(repr=False)
    """Takes the world."""

    async def run(self, world):
        if not self.holds(world):
            raise Failure("not as expected", self.that)
