"""One run: the parts put together, the scenario played, and the verdict."""

import asyncio
import math
import random
from functools import partial

from edge.storage.settings import JournalSettings
from edge.tasks import cancel, running
from tests.deterministic import ending
from tests.deterministic.broker import Broker
from tests.deterministic.connection import dial
from tests.deterministic.consumer import Consumer
from tests.deterministic.disk import WRITE_BACK
from tests.deterministic.host import Host
from tests.deterministic.machine import FakeMachine
from tests.deterministic.plant import Plant
from tests.deterministic.process import Process
from tests.deterministic.progress import Progress
from tests.deterministic.run import Verdict, run_world
from tests.deterministic.scenario import LARGE
from tests.deterministic.timeline import Failure

_UNCOMMITTED = 0.15  # `journal.commit`, and the threads' time for that commit and the work ahead of it
_SMALL_JOURNAL = 2**20


def simulate(scenario):
    """It ends at the first failure."""
    may_lose_power = any(step.cuts_power for step in scenario.steps)
    return run_world(partial(World, scenario), scenario.seed, may_lose_power=may_lose_power)


class World:
    def __init__(self, scenario, loop, disk, timeline):
        self.disk = disk
        self.timeline = timeline
        self.outputs = dict(scenario.outputs)
        self.devices = dict(scenario.devices)
        self.consumers, self.brokers, self.hosts, self.progress = {}, {}, {}, {}
        self.plant = Plant(self.consumers, timeline)
        self.process = None
        self.changing = asyncio.Lock()
        self.begun = []
        self.disk_trouble = (math.inf, -math.inf)
        self.dropped, self.dropped_at, self.reloaded_at = 0, -math.inf, 0
        reloads = [step for step in scenario.steps if hasattr(step, "outputs")]
        self._all_outputs = [each for part in (scenario, *reloads) for each in part.outputs.items()]
        sizes = [each for part in (scenario, *reloads) for each in part.devices.items()]
        self.large_devices = {name for name, size in sizes if (size or 0) >= LARGE}
        self.scenario = scenario
        self._loop = loop
        self._dice = random.Random(scenario.seed)
        self._settings = JournalSettings(max_size=scenario.max_size)
        self._counted = 0
        self._verdict = Verdict(loop)

    @property
    def now(self):
        return self._loop.now

    def could_be_unborn(self, output):
        """A Sparkplug birth cannot be divided."""
        return any(name == output and each and each.format == "sparkplug" for name, each in self._all_outputs)

    async def run(self):
        numbers = {}
        for name in dict(self._all_outputs):
            self.consumers[name] = consumer = Consumer(name, self.plant, numbers)
            self.brokers[name] = broker = Broker(name, self.scenario.network, consumer, self.timeline)
            self.hosts[name], self.progress[name] = Host(broker), Progress(self, broker)
        playing = asyncio.create_task(self._verdict.guarded(self._play))
        failure = await self._verdict.reached
        self.timeline.add("verdict", str(failure or "passed"))
        await cancel(playing)
        if self.process:
            await self.process.machine.kill()
        await cancel(*asyncio.all_tasks() - {asyncio.current_task()})
        return failure

    async def start_process(self):
        computer = FakeMachine(self._loop, random.Random(self._dice.random()), self.disk)
        self.process = Process(
            computer, self.disk.attach(), self._settings, self.plant, self._dial, self.configure
        )
        await self.process.opened.wait()

    def configure(self, process):
        self.reloaded_at = self.now
        for name, consumer in self.consumers.items():
            consumer.configure(self.outputs.get(name))
        process.configure(self.devices, self.outputs)

    async def end_process(self, how):
        process, began = self.process, self.now
        if how == "stop":
            await process.stop()
        self._count_drops()
        at_risk = self.now - {"stop": 0, "kill": _UNCOMMITTED, "power cut": WRITE_BACK + _UNCOMMITTED}[how]
        if began < self.disk_trouble[1] or (how == "power cut" and at_risk < self.disk_trouble[1]):
            at_risk = min(at_risk, self.disk_trouble[0] - _UNCOMMITTED)
        for broker in self.brokers.values():
            broker.consumer.forgive(lambda reading: reading.at > at_risk and not reading.flushed)
            broker.consumer.may_keep_old_topics |= at_risk < self.now
            if broker.session and how == "power cut":
                broker.session.swallow()
            elif broker.session and how == "kill":
                broker.session.end(True, "the process died")
        if how != "stop" and self._settings.max_size < _SMALL_JOURNAL:  # its last drops are not counted
            self.dropped, self.dropped_at = math.inf, self.now
        self.process, self._counted = None, 0
        await process.machine.kill(power_cut=how == "power cut")

    def on_worker(self, device, action):
        if self.process and (worker := self.process.workers.get(device)):
            self.process.call(action, worker)

    async def _dial(self, settings, address, login, will):
        return await dial(self.brokers[login.client_id], settings, address, will)

    async def _play(self):
        async with self.changing:
            await self.start_process()
        async with running(self._verdict.guarded(self._watch)):
            async with running(self._verdict.guarded(self._scan)):
                await asyncio.gather(*map(self._take, self.scenario.steps))
            self.timeline.add("world", "all is mended, and the devices are still")
            await ending.settle(self)
        await ending.regain_limits(self)
        self._verdict.end(None)

    async def _take(self, step):
        await asyncio.sleep(step.at - self.now)
        self.timeline.add("begins", repr(step))
        step.began, step.ended = self.now, None
        self.begun.append(step)
        await step.run(self)
        step.ended = self.now
        self.timeline.add("ends", repr(step))

    async def _scan(self):
        """Scans fall just before whole multiples of the period, so that a step can meet their commit."""
        period = self.scenario.scan
        while True:
            await asyncio.sleep(period - (self.now + 0.001) % period + 1e-4)
            for name in self.devices:
                self.on_worker(name, self._change)

    def _change(self, worker):
        dice = self._dice
        if dice.random() < 0.04:
            worker.heartbeat()
        else:
            worker.scan(dice.sample(list(worker.state.device.tags), dice.choice((1, 1, 2))))
        if dice.random() < self.scenario.events:
            worker.collect(dice.choice((1, 1, 3)))

    async def _watch(self):
        while True:
            await asyncio.sleep(2)
            self._count_drops()
            for name in self.outputs:
                if self.consumers[name].options:
                    self.progress[name].check(self.now)

    def _count_drops(self):
        if self.process and (more := self.process.live.journal.dropped - self._counted):
            if self._settings.max_size >= _SMALL_JOURNAL:
                raise Failure("dropped with room to spare", str(self.process.live.journal))
            self._counted += more
            self.dropped, self.dropped_at = self.dropped + more, self.now
