"""What was done to the connector, and when. The checks ask it which promises held at a time."""

import math
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass(eq=False)
class Life:
    """One process."""

    began: float
    ending: float = math.inf
    ended: float = math.inf
    how: str | None = None


@dataclass(eq=False)
class Setup:
    """One configuration. During a reload, both the old and the new one may be in force."""

    devices: dict
    read_only: bool
    began: float
    ended: float = math.inf
    applied: float = math.inf


class History:
    def __init__(self, clock):
        self.lives = []
        self.setups = []
        self._clock = clock
        self._troubles = []

    def started(self, devices, read_only):
        self.lives.append(Life(self._clock()))
        self.setups.append(Setup(devices, read_only, self._clock(), applied=self._clock()))

    def ending(self, how):
        self.lives[-1].ending, self.lives[-1].how = self._clock(), how

    def ended(self):
        self.lives[-1].ended = self.setups[-1].ended = self._clock()

    @contextmanager
    def reloading(self, devices, read_only):
        old, new = self.setups[-1], Setup(devices, read_only, self._clock())
        self.setups.append(new)
        yield
        old.ended = new.applied = self._clock()

    @contextmanager
    def during(self, kind, unit=None):
        self._troubles.append(trouble := [kind, unit, self._clock(), math.inf])
        yield
        trouble[3] = self._clock()

    def troubled(self, kind, start, end, units=(None,)):
        """`kind` is disk, or fault with the keys of some units."""
        return any(k == kind and u in units and a <= end and start <= b for k, u, a, b in self._troubles)

    def life_at(self, at):
        return next(life for life in reversed(self.lives) if life.began <= at)

    def setups_in(self, start, end):
        return [each for each in self.setups if each.began <= end and start <= each.ended]

    def devices_of(self, unit, at):
        return [each for each in self.setups_in(at, at)[-1].devices.values() if each.unit == unit.key]

    def until(self, start, holds):
        """When the process that ran at `start` began to end, or to take a setup for which this is false."""
        times = (each.began for each in self.setups_in(start, math.inf) if not holds(each))
        return min(self._clock(), self.life_at(start).ending, next(times, math.inf))

    def kept_until(self, device, start, *, writing=False):
        """How long the device went on under this name."""

        def holds(setup):
            is_there = any(each.name == device.name for each in setup.devices.values())
            return is_there and not (writing and setup.read_only)

        return self.until(start, holds)

    def names(self):
        """For each name that a device has had: its first name, and the device with most of its tags."""
        return {each.name: (first, each) for setup in self.setups for first, each in setup.devices.items()}
