"""The steps in which a broker refuses: what it refuses, and how."""

import asyncio
import math
import random
from collections import deque
from dataclasses import dataclass

from tests.deterministic.progress import ADAPTS_WITHIN, FLOWS_WITHIN
from tests.deterministic.steps import Flapping, Step

_CARRY_DATA = {"birth", "data", "event"}


@dataclass(kw_only=True, eq=False)
class Refusal(Step):
    how: str = "code"
    """`code`, `close`, `disconnect` with the code, `ignore`, or `discard` after acknowledging."""
    code: int = 0x87

    refuses_some = True

    async def run(self, world):
        rules = world.brokers[self.output].rules
        rules.append(self)
        await asyncio.sleep(self.lasts)
        rules.remove(self)


@dataclass(kw_only=True, eq=False)
class Refuse(Refusal):
    """With no more said, it refuses every publish."""

    device: str | None = None
    kinds: tuple = ()
    """Those of `decoding.Content`."""
    tag: str | None = None
    """How the name of a tag begins, whose own topic is refused."""
    chance: float = 1
    """That it refuses such a message."""

    async def run(self, world):
        self._dice = random.Random(world.scenario.seed)
        await super().run(world)

    def refuses(self, packet, content, size):
        return (
            (content.kind in self.kinds if self.kinds else packet.payload is not None)
            and self.device in (None, content.device)
            and (self.tag is None or (content.tag or "").startswith(self.tag))
            and self._dice.random() < self.chance
        )

    def delay(self, reading, world):
        if self.device not in (None, reading.device):
            return FLOWS_WITHIN
        if not self.kinds or "session" in self.kinds or not _CARRY_DATA.isdisjoint(self.kinds):
            return math.inf
        return ADAPTS_WITHIN if self.device else FLOWS_WITHIN


@dataclass(kw_only=True, eq=False)
class RefuseMessages(Refusal):
    """The next few messages of one stream, whenever they are offered."""

    device: str = "a"
    kind: str = "data"
    count: int = 1
    read_before: float = math.inf

    async def run(self, world):
        self._readings, self._chosen = world.plant.readings, []
        await super().run(world)

    def refuses(self, packet, content, size):
        if (content.device, content.kind) != (self.device, self.kind) or not content.samples:
            return False
        reading = self._readings.get(content.samples[0][2])
        if reading and reading.at < self.read_before and reading not in self._chosen[: self.count]:
            self._chosen = [*self._chosen, reading][: self.count]
        return reading in self._chosen

    def delay(self, reading, world):
        if reading in self._chosen:
            return math.inf
        if reading.device != self.device:
            return FLOWS_WITHIN
        # While the path keeps failing, a bad message cannot be told from bad luck, and order comes first.
        flaps = any(isinstance(step, Flapping) and step.output == self.output for step in world.begun)
        return math.inf if flaps else ADAPTS_WITHIN


@dataclass(kw_only=True, eq=False)
class SizeLimit(Refusal):
    size: int
    announced: bool = False
    code: int = 0x95

    async def run(self, world):
        broker = world.brokers[self.output]
        if world.could_be_unborn(self.output):
            broker.consumer.may_reorder |= world.large_devices
        self._announce(broker, self.size)
        await super().run(world)
        self._announce(broker, None)

    def refuses(self, packet, content, size):
        return size > self.size

    def delay(self, reading, world):
        if reading.device not in world.large_devices:
            return FLOWS_WITHIN
        return math.inf if world.could_be_unborn(self.output) else ADAPTS_WITHIN

    def _announce(self, broker, size):
        if self.announced:
            broker.announced_size = size
            broker.cut()


@dataclass(kw_only=True, eq=False)
class RateLimit(Refusal):
    rate: float = 20
    code: int = 0x97
    device: str | None = None
    """The only one that it counts."""

    async def run(self, world):
        self._taken = deque()
        await super().run(world)

    def refuses(self, packet, content, size):
        if packet.payload is None or self.device not in (None, content.device):
            return False
        now = asyncio.get_running_loop().time()
        while self._taken and self._taken[0] <= now - 1:
            self._taken.popleft()
        if len(self._taken) >= self.rate:
            return True
        self._taken.append(now)
        return False

    def delay(self, reading, world):
        if self.device:
            return math.inf if reading.device == self.device else FLOWS_WITHIN
        return ADAPTS_WITHIN
