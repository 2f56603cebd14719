"""The messages of which only the newest matters, and clearing the retained topics that are no longer ours."""

import asyncio
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial

from edge.outputs.delivery.message import Message, Outcome, Room
from edge.outputs.delivery.outbox import Outbox
from edge.outputs.formats.notes import RETAINED_TOPICS
from edge.outputs.formats.publisher import Context
from edge.outputs.mqtt.packet import Packet
from edge.storage.journal.entries import Stream

_PART_SUFFIX = 8  # bytes that /2, /3 and so on can add to a topic

Fit = Callable[[str, bytes, int], list[bytes]]


class Retained:
    """Which topics we have used, and with how many parts, is kept in the journal, so that it outlasts us."""

    def __init__(self, context: Context, output: str, fit: Fit, part_topics: bool) -> None:
        self._notes = context.journal.notes
        self._key = f"{RETAINED_TOPICS}{output}/"
        self._wakeup = context.wakeup
        self._fit = fit
        self._part_topics = part_topics
        self._least_gap = context.retained_gap
        self._outbox: Outbox[Stream] = Outbox(context.retries, context.wakeup, lambda stream: stream)
        self._messages: dict[str, tuple[str, bytes]] = {}
        """By topic: the device and the payload, which is empty until a clearing is delivered."""
        self._parts: dict[str, dict[str, int]] = {}
        """By device and topic. Only those with several parts, or about to have fewer."""
        self._uncounted: set[str] = set()
        self._sent_at: dict[str, float] = {}
        self._early: dict[str, None] = {}
        self._leisurely: deque[str] = deque()
        self.retains = True

    @property
    def busy(self) -> bool:
        return self._outbox.busy or bool(self._early)

    @property
    def held(self) -> dict[str, tuple[int, str]]:
        return self._outbox.held

    def devices(self) -> list[str]:
        """Those that have topics of ours at the broker."""
        return [device for device in self._notes.under(self._key) if device]

    def use_prefix(self, prefix: str) -> bool:
        """Topics under another prefix are left alone. Return whether this output has ever had one."""
        before = self._notes.get(self._key)
        if before != prefix:
            for device in self.devices():
                self._notes.set(self._key + device, None)
            self._notes.set(self._key, prefix)
        return before is not None

    def own(self, device: str, topics: Iterable[str]) -> None:
        """These are the device's topics from now on. Any other that it had is cleared."""
        self.store()
        stored: dict[str, int] = self._notes.get_json(self._key + device) or {}
        wanted = dict.fromkeys(topics, 1)
        for topic in sorted(stored.keys() - wanted.keys()):
            self.set(device, topic, b"")
        for topic in wanted.keys() & self._messages.keys():
            if not self._messages[topic][1]:
                self._drop(topic)
        self._parts[device] = {topic: parts for topic, parts in stored.items() if parts > 1}
        if not wanted.keys() <= stored.keys():
            self._notes.set_json(self._key + device, wanted | stored)

    def abandon(self, device: str) -> None:
        """Its topics are another shard's now, even those that we were about to clear."""
        for topic in [topic for topic, (owner, _) in self._messages.items() if owner == device]:
            self._drop(topic)
        self._notes.set(self._key + device, None)

    def set(self, device: str, topic: str, payload: bytes, *, last: bool = False) -> None:
        """It keeps its place if it is waiting already, unless it is to be the `last`."""
        self._messages[topic] = (device, payload)
        if last:
            self._outbox.discard((device, topic))
        self._outbox.add((device, topic))

    def is_early(self, topic: str) -> bool:
        """Whether the broker wants more time before a retained message. If not, one counts as sent now."""
        if self._least_gap:
            if (now := asyncio.get_running_loop().time()) < self._sent_at.get(topic, -1e9) + self._least_gap:
                return True
            self._sent_at[topic] = now
        return False

    def repeat(self, but_for: str, *, at_leisure: bool) -> None:
        """The broker may have lost them all."""
        self._leisurely = deque(topic for topic in self._messages if topic != but_for)
        while not at_leisure and self.repeat_one():
            pass

    def repeat_one(self) -> bool:
        """Queue the next of those that are repeated at leisure. Return whether there was one."""
        if not self._leisurely:
            return False
        if (topic := self._leisurely.popleft()) in self._messages:
            self._outbox.add((self._messages[topic][0], topic))
        return True

    def next(self) -> Message | None:
        if self._early:
            now = asyncio.get_running_loop().time()
            for topic in list(self._early):
                if now >= (when := self._sent_at[topic] + self._least_gap):
                    del self._early[topic]
                    self._outbox.add((self._messages[topic][0], topic))
                else:
                    self._wakeup.at(when)
        while taken := self._outbox.take():
            stream, held = taken
            device, topic = stream
            if self.is_early(topic):
                self._outbox.done(stream, Outcome.DELIVERED)
                self._early[topic] = None
                self._wakeup.now()
                continue
            self._early.pop(topic, None)
            counted: list[int] = []
            pack = partial(self._pack, device, topic, self._messages[topic][1], counted)
            return Message(stream, topic, pack, partial(self._done, device, topic, counted), held=held)
        return None

    def _pack(self, device: str, topic: str, payload: bytes, counted: list[int], room: Room) -> list[Packet]:
        packet = Packet(topic, payload, retain=self.retains)
        size = room(packet)
        parts = [payload] if len(payload) <= max(size, 0) else self._fit(topic, payload, size - _PART_SUFFIX)
        counted[:] = [len(parts)]
        if not self.retains:  # then there is nothing to clear
            return [Packet(self._topic_of_part(topic, n), part) for n, part in enumerate(parts, 1) if part]
        before = self._parts.get(device, {}).get(topic, 1)
        if len(parts) > before:
            self._count(device, topic, len(parts))
            self.store()
        parts += [b""] * (before - len(parts))
        return [Packet(self._topic_of_part(topic, n), part, True) for n, part in enumerate(parts, 1)]

    def _topic_of_part(self, topic: str, number: int) -> str:
        return topic if number == 1 or not self._part_topics else f"{topic}/{number}"

    def _done(self, device: str, topic: str, counted: list[int], outcome: Outcome) -> None:
        if self._outbox.done((device, topic), outcome) and device and topic in self._messages:
            if not self._messages[topic][1]:
                del self._messages[topic]
                self._count(device, topic, 0)
            elif self.retains and counted[0] < self._parts.get(device, {}).get(topic, 1):
                self._count(device, topic, counted[0])

    def _count(self, device: str, topic: str, parts: int) -> None:
        self._parts.setdefault(device, {})[topic] = parts
        self._uncounted.add(device)

    def store(self) -> None:
        """Bring the notes up to date. A device with many tags has a long one, so not for each message."""
        while self._uncounted:
            device = self._uncounted.pop()
            if (stored := self._notes.get_json(self._key + device)) is not None:
                counts = stored | self._parts[device]
                self._notes.set_json(self._key + device, {topic: n for topic, n in counts.items() if n})
            self._parts[device] = {topic: parts for topic, parts in self._parts[device].items() if parts > 1}

    def _drop(self, topic: str) -> None:
        self._outbox.discard((self._messages.pop(topic)[0], topic))
        self._early.pop(topic, None)
