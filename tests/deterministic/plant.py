"""The devices, all that was ever read from them, and a worker that reports it as the real ones do."""

import asyncio
from dataclasses import dataclass
from functools import cache

from edge.protocols.driver import Event
from edge.state import Presence
from edge.storage.errors import StorageError
from edge.units import now_ms
from tests.support.virtual import device_of
from topics.commands import Outcome


@cache
def device(name, size):
    """Long names make large messages of few values. The link is never opened."""
    tags = [
        {"name": f"t{n}_temperature_of_the_main_bearing", "address": f"DT{2 * n}", "type": "uint32"}
        for n in range(size)
    ]
    records = [{"name": "part", "trigger": tags[0]["name"], "tags": [tags[1]["name"]]}]
    return device_of(tags, name, link=f"tcp://{name}.invalid:1", records=records)


@dataclass(slots=True, eq=False)
class Reading:
    """One data message or event."""

    device: str
    kind: str
    at: float
    ts: int
    tags: dict
    """The tag of each value. No value occurs twice in a run, and a later one is greater."""
    flushed: bool = False

    def __str__(self):
        return f"{self.kind} {min(self.tags)} of {self.device}, read at {self.at:.3f}"


class Plant:
    def __init__(self, consumers, timeline):
        self.readings = {}
        """By value."""
        self.offline = set()
        self.lost_at = set()
        """Each device and time at which its tags became null."""
        self.snapshot_ts = {}
        self._consumers = consumers
        self._timeline = timeline

    def read(self, name, kind, tags):
        values = dict(enumerate(tags, len(self.readings) + 1))
        reading = Reading(name, kind, asyncio.get_running_loop().time(), now_ms(), values)
        self.readings.update(dict.fromkeys(values, reading))
        self._timeline.add("plant", kind, name, list(values))
        for consumer in self._consumers.values():
            consumer.expect(reading)
        return reading

    def read_again(self, value, ts):
        """Whether a later scan, at that time, found that the value's tag had not changed."""
        first = self.readings[value]
        since = {each for later, each in self.readings.items() if later > value and each.ts <= ts}
        scans = [each for each in since - {first} if (each.device, each.kind) == (first.device, "data")]
        changed = any(first.tags[value] in each.tags.values() for each in scans)
        return not changed and any(each.ts == ts for each in scans)

    def withdraw(self, reading):
        self._timeline.add("plant", "left in the PLC:", str(reading))
        for consumer in self._consumers.values():
            consumer.forgive(lambda each: each is reading)


class Worker:
    """Serves one device. Its methods are called in the process's context."""

    def __init__(self, state, plant, process):
        self.state = state
        self._plant = plant
        self._process = process
        self._name = state.device.name
        self._loop = asyncio.get_running_loop()
        self._refreshing = False
        self._loop.call_later(0.03, self.scan)

    def scan(self, tags=None):
        """These tags have changed; by default all."""
        state, recorder, ts = self.state, self._process.recorder, now_ms()
        if not self._is_at_work:
            return
        if self._name in self._plant.offline:
            self._lose(ts)
            return
        returns = not state.online
        reading = self._plant.read(self._name, "data", state.device.tags if returns or not tags else tags)
        values = {tag: value for value, tag in reading.tags.items()}
        state.values.update(values)
        state.errors.clear()
        state.read_at[state.device.scan] = ts
        recorder.data(state, ts, values, {})
        if returns:
            state.presence = Presence.ONLINE
            recorder.state_changed(state)
            self._snapshot(ts)

    def heartbeat(self):
        self.scan()
        if self._is_at_work and self.state.online:
            self._snapshot(now_ms())

    def collect(self, records=1):
        self._process.start(self._hand_over(records))

    def refresh(self, device, tags):
        if self.state.online and not self._refreshing and any(tag in self.state.device.tags for tag in tags):
            self._refreshing = True
            self._loop.call_later(0.03, self._refresh)

    def submit(self, job):
        outcome = Outcome("ok", values=dict(self.state.values))
        self._loop.call_later(
            0.01, job.finish, outcome if self.state.online else Outcome("failed", "offline")
        )

    @property
    def _is_at_work(self):
        return self._process.machine.alive and self._process.workers.get(self._name) is self

    def _refresh(self):
        self._refreshing = False
        self.scan()

    def _snapshot(self, ts):
        self._plant.snapshot_ts[self._name] = ts
        self._process.recorder.snapshot(self.state, ts)

    def _lose(self, ts):
        state, recorder = self.state, self._process.recorder
        if state.presence is not Presence.OFFLINE:
            self._plant.lost_at.add((self._name, ts))
            state.values.update(dict.fromkeys(state.device.tags))
            state.errors.update(dict.fromkeys(state.device.tags, "timeout"))
            recorder.data(state, ts, dict(state.values), dict(state.errors))
            state.presence, state.last_error = Presence.OFFLINE, (ts, "no reply")
            recorder.state_changed(state)
            self._snapshot(ts)

    async def _hand_over(self, count):
        if not (self._is_at_work and self.state.online):
            return
        reading = self._plant.read(self._name, "event", ["record"] * count)
        event = Event("part", [{"values": {"serial": value}} for value in reading.tags])
        try:
            await self._process.recorder.event(self.state, event)
            reading.flushed = True
        except StorageError:
            pass
        finally:
            if not reading.flushed:
                self._plant.withdraw(reading)
