"""The safety oracle: one output's consumer, which knows what was read and so what has to arrive."""

import asyncio
import math
from collections import defaultdict

from tests.deterministic.scenario import prefix_of
from tests.deterministic.timeline import Failure

_QUEUE, _DRAIN_RATE = 1000, 400  # Mosquitto's default, and an ordinary consumer's messages a second
_OUR_PREFIXES = ("plc/", "site/", "spBv1.0/")


class Consumer:
    def __init__(self, name, plant, numbers):
        """`numbers` is shared by all consumers, and holds what each epoch and seq has meant."""
        self.name = name
        self.prefix = prefix_of(name)
        self.options = None
        """None while the output is not configured."""
        self.owed = defaultdict(dict)
        """For each device: the readings of the values that have yet to arrive, by value, oldest first."""
        self.last_payload = {}
        self.live = {}
        """For each Sparkplug device that is born: its live values."""
        self.host_is_up = self.host_follows = False
        self.data_at = self.divided_at = -math.inf
        self.may_reorder = set()
        """Devices."""
        self.was_refused = self.was_live_first = self.was_unlimited = self.may_keep_old_topics = False
        self._plant = plant
        self._numbers = numbers
        self._clock = asyncio.get_running_loop().time
        self._newest = defaultdict(int)
        self._newest_live = defaultdict(int)
        self._held = set()
        """The streams that were refused and have not caught up since. They may be out of order."""
        self._unheard = set()
        self._queue_empty_at = 0.0

    def configure(self, options):
        before, self.options = self.options, options
        self.forgive(lambda reading: options is None or not options.takes(reading.device))
        if options is None or not options.host_window:
            self.forgive(self._unheard.__contains__)
        if before and (options is None or options.format != before.format):
            self.may_keep_old_topics = True
        if options:
            self.was_live_first |= options.live_first
            self.was_unlimited |= not options.replay_rate

    def expect(self, reading):
        if self.options and self.options.takes(reading.device):
            self.owed[reading.device].update(dict.fromkeys(reading.tags, reading))

    def forgive(self, may_be_lost):
        for owed in self.owed.values():
            for value in [value for value, reading in owed.items() if may_be_lost(reading)]:
                del owed[value]

    def missing(self):
        return list(dict.fromkeys(reading for owed in self.owed.values() for reading in owed.values()))

    def is_overtaken(self, reading):
        return next(iter(reading.tags)) < self._newest[reading.device, reading.kind]

    def refused(self, packet, content):
        self.was_refused = True
        kinds = ("data", "event")
        if self.options and self.options.format == "tags":  # a held value never keeps a newer one waiting
            self._held.add((content.device, "data"))
        if content.kind in (*kinds, "birth"):
            share_a_topic = not packet.topic.startswith(self.prefix)
            self._held.update(
                (content.device, kind) for kind in kinds if share_a_topic or kind == content.kind
            )

    def receive(self, packet, content):
        topic = packet.topic
        self.last_payload[topic] = packet.payload
        if content.kind == "answer":
            self._check_answer(topic)
        self._check_truth(content)
        if topic.startswith("spBv1.0/"):
            self._follow_sparkplug(topic, content)
        if content.kind in ("data", "event") and content.samples:
            self.data_at = self._clock()
            self._check_number(content)
            self._enqueue()
        if content.kind in ("data", "event", "birth"):
            if self.host_follows or not topic.startswith("spBv1.0/hosted"):
                self._arrive(content)
            else:
                self._unheard.update(self._plant.readings[value] for *_, value in content.samples if value)
                self.configure(self.options)

    def _arrive(self, content):
        owed, stream = self.owed[content.device], (content.device, content.kind)
        is_present = content.kind == "birth" or content.tag  # it may show a value again, with a later time
        for _, ts, value in content.samples:
            if (reading := owed.get(value)) is None or (is_present and ts != reading.ts):
                continue
            del owed[value]
            self.data_at = self._clock()
            if content.kind == "birth":
                continue
            if content.tag is None and len(content.samples) < len(reading.tags):
                self.divided_at = self._clock()
            first = next(iter(reading.tags))
            excused = self.was_live_first or content.device in self.may_reorder or stream in self._held
            if first < self._newest[stream] and not excused:
                raise Failure("reordered", f"{self.name}: {reading}, came after {self._newest[stream]}")
            self._newest[stream] = max(self._newest[stream], first)
            if stream in self._held and not any(each.kind == content.kind for each in owed.values()):
                self._held.remove(stream)

    def _check_truth(self, content):
        is_sample = content.kind == "data"  # births and `latest` carry the time of a later scan
        for tag, ts, value in content.samples:
            if value is None:
                true = not is_sample or (content.device, ts) in self._plant.lost_at
            else:
                reading = self._plant.readings.get(value)
                true = reading and (reading.device, reading.tags[value]) == (content.device, tag)
                true = true and (
                    not is_sample or ts == reading.ts or (content.tag and self._plant.read_again(value, ts))
                )
            if not true:
                raise Failure("false value", f"{self.name}: {tag} of {content.device} is {value} at {ts}")

    def _check_number(self, content):
        if body := content.body:
            number = (content.device, content.kind, body["epoch"], body["seq"])
            meaning = (body["ts"], self._plant.readings.get(content.samples[0][2]))
            if self._numbers.setdefault(number, meaning) != meaning:
                raise Failure("seq reused", f"{self.name}: {number}")

    def _check_answer(self, topic):
        is_ours = topic.startswith(_OUR_PREFIXES) and not topic.startswith(f"{self.prefix}/reply/")
        if is_ours or "cmd" in topic.split("/"):
            raise Failure("result on our own topic", f"{self.name}: {topic}")

    def _follow_sparkplug(self, topic, content):
        if content.kind == "session":
            self.live = {}
            self.host_follows = self.host_is_up and "/NBIRTH/" in topic
        elif content.kind == "state":
            del self.live[content.device]
        elif content.kind == "birth":
            self.live[content.device] = {}
        for tag, ts, value in content.live:
            self.live[content.device][tag] = value
            key = (content.device, tag)
            if content.kind == "data" and (value or math.inf) < self._newest_live[key]:
                raise Failure("sparkplug: old value as live data", f"{self.name}: {key} is {value} at {ts}")
            self._newest_live[key] = max(self._newest_live[key], value or 0)

    def _enqueue(self):
        self._queue_empty_at = max(self._queue_empty_at, self._clock()) + 1 / _DRAIN_RATE
        if (self._queue_empty_at - self._clock()) * _DRAIN_RATE > _QUEUE and not self.was_unlimited:
            raise Failure("consumer overrun", f"{self.name}: over {_QUEUE} messages wait for the consumer")
