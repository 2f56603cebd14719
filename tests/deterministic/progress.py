"""The progress oracle: by when each value has to arrive, and what an output says while it cannot."""

import logging
import math
import re

from tests.deterministic.scenario import output_of
from tests.deterministic.timeline import Failure

FLOWS_WITHIN = 30.0
"""For the data that a fault does not concern."""
RECOVERS_WITHIN = 60.0
"""After a fault, or a quarter of how long it lasted if that is more."""
ADAPTS_WITHIN = 90.0
"""For the data that a fault concerns and does not bar, such as a message that has to be divided."""
_SETTLED_AFTER, _MOST_CONNECTIONS = 60.0, 30  # then so many in a minute
_STALLED_AFTER = 70.0  # a minute, and time for a late answer and a tick
_STALL_WORDS = re.compile(r"stall|delivered no|no data|nothing (has been |was )?delivered", re.IGNORECASE)


def recovery(step):
    return max(RECOVERS_WITHIN, (step.ended - step.began) / 4)


class Progress:
    """For one output."""

    def __init__(self, world, broker):
        self.extra_packets = 0
        """Results, which go ahead of the data."""
        self._world = world
        self._broker = broker
        self._consumer = broker.consumer
        self._name = broker.name
        self._largest_backlog = 0

    @property
    def steps(self):
        return [step for step in self._world.begun if step.output in (None, self._name)]

    @property
    def full_rate(self):
        mqtt = output_of(self._name, self._consumer.options).mqtt
        window = self._broker.receive_maximum / self._broker.round_trip
        return min(mqtt.replay_rate or math.inf, mqtt.max_rate or math.inf, window)

    @property
    def replay_time(self):
        """Twice what the largest backlog takes at the lowest rate, if each value is a packet."""
        rate = min([self.full_rate, *(step.rate for step in self.steps)])
        return 2 * (self._largest_backlog + self.extra_packets) / rate

    def check(self, now):
        self._largest_backlog = max(self._largest_backlog, sum(map(len, self._consumer.owed.values())))
        steps = self.steps
        self._check_flow(now, steps)
        self._check_connections(now, steps)
        if (process := self._world.process) and (state := process.live.outputs.get(self._name)):
            if self._world.scenario.checks_stalls:
                self._check_stall(now, process, state)
            if state.refused and not (self._consumer.was_refused or any(step.refuses_some for step in steps)):
                raise Failure("outage called a refusal", f"{self._name}: refused is {state.refused}")

    def _check_flow(self, now, steps):
        for owed in self._consumer.owed.values():
            for reading in dict.fromkeys(owed.values()):
                if now < reading.at + FLOWS_WITHIN:
                    break
                if reading.at <= self._world.dropped_at:
                    continue
                due = max([reading.at + FLOWS_WITHIN, *(self._due(step, reading) for step in steps)])
                if now > due + self.replay_time:
                    lasting = any(step.ended is None or step.ended > due for step in steps)
                    kind = "no progress during a fault" if lasting else "not delivered after a fault"
                    raise Failure(kind, f"{self._name}: {reading}, was due by {due:.0f}")

    def _due(self, step, reading):
        delay = step.delay(reading, self._world)
        if step.ended is None:
            return max(step.began, reading.at) + delay
        if delay <= FLOWS_WITHIN:
            return min(max(step.began, reading.at), step.ended) + delay
        return step.ended + recovery(step)

    def _check_connections(self, now, steps):
        times = self._broker.connected_at
        most = _MOST_CONNECTIONS + int(60 / (self._broker.longest_connection or math.inf))
        if any(getattr(step, "chance", 1) < 1 for step in steps):  # each success ends the back-off
            most *= 2
        if len(times) > most and times[-most - 1] > now - 60:
            changed = max((step.ended or step.began for step in steps), default=0)
            if now - 60 > changed + _SETTLED_AFTER:
                count = sum(at > now - 60 for at in times)
                raise Failure("too many connections", f"{self._name}: {count} in the last minute")

    def _check_stall(self, now, process, state):
        if (
            now
            < (since := max(self._consumer.data_at, process.began, self._world.reloaded_at)) + _STALLED_AFTER
        ):
            return
        missing = [each for each in self._consumer.missing() if each.at > self._world.dropped_at]
        if state.held_count and not state.waiting:  # one bad message in a quiet plant is held, and no stall
            missing = [each for each in missing if not self._consumer.is_overtaken(each)]
        waiting = [each.at for each in missing]
        if now < (since := max(since, min(waiting, default=now))) + _STALLED_AFTER:
            return
        if not state.stalled_for:
            raise Failure("stall not shown", f"{self._name}: stalled_for is 0")
        # The connector's minute begins later if at first only overtaken or unconfirmed messages were missing.
        began = max(process.began, now - state.stalled_for)
        if (state.stalled_for > _STALLED_AFTER or now > since + 2 * _STALLED_AFTER) and not any(
            at > began and level >= logging.WARNING and _STALL_WORDS.search(text)
            for at, level, text in self._world.timeline.logged
        ):
            raise Failure("stall not logged", f"{self._name}: no warning has {_STALL_WORDS.pattern!r}")
