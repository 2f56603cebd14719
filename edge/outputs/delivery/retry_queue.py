"""Which streams have failed, and when each may be tried again. There is no I/O here.

Nothing here depends on why a broker refuses. Any failed try counts, and a wrong guess costs only a pause:

1. A message that fails for no stated reason is a suspect, and is sent again. If the connection ended, it
   goes with fewer others each time, and at last alone.
2. If it fails again, or the broker says no, its stream is paused. The pause doubles with each failure.
3. Retries that can cost the connection, or stall it, take turns, with a growing pause between them all.
4. If several streams of one device fail like that, its untested streams are paused too, except for its `data`
   and `event`. If several devices do, one failure is enough for that, and their pauses grow until all their
   tries leave time for data. Until such a device delivers something, each of its tries counts as a retry.
5. If close after close hits one device, though each of its messages passes at a later try, its messages
   step aside for a moment, so that others can pass.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from enum import Enum, auto
from operator import attrgetter

from edge.outputs.delivery.message import Identity, Message
from edge.storage.journal.entries import Stream

LOOK_EVERY = 0.25
"""How often whatever holds messages asks whether their pause is over."""

_FIRST_PAUSE, _USUAL_PAUSE, _LONGEST_PAUSE = 1.0, 20.0, 900.0
_AFTER_AN_OUTAGE_WITHIN = 10.0
_TURN, _MOST_TURNS = 0.5, 20
_FIRST_RETRY_WITHIN = 3.0
_FINDING_FOR = 2.5
_LEAST_DEVICE_PAUSE, _MANY_DEVICES = 2.0, 3
_CLOSES_IN_A_ROW, _CLOSES_WITHIN, _ASIDE_FOR = 3, 20.0, 5.0
_FOR_EACH_DEVICE, _FEW_ROUNDS = 10.0, 3
_NARROWING = 8
_FORGET_AFTER = 120.0
_MOST_ENTRIES = 200_000


class Cost(Enum):
    """What a failed try costs the other streams."""

    NOTHING = auto()
    TIME = auto()
    """The broker does not answer, so the message takes up room until we give up waiting."""
    CONNECTION = auto()


@dataclass(slots=True)
class Backoff:
    pause: float = 0
    since: float = 0

    def grow(self, now: float, cost: Cost) -> float:
        """A lost connection disturbs consumers, so that pause goes on to a quarter of the fault's age."""
        self.since = self.since if self.pause else now
        longest = min((now - self.since) / 4, _LONGEST_PAUSE) if cost is Cost.CONNECTION else 0
        self.pause = min(max(2 * self.pause, _FIRST_PAUSE), max(longest, _USUAL_PAUSE))
        return self.pause


@dataclass(slots=True)
class Retry:
    """A stream that has failed. One bad message must not hold up new ones, so each kind has a back-off.

    The kinds that it `blocks` are paused until both `due` and `turn`. A failure sets `due`, and nothing else
    makes it later. The failures of other streams move only `turn`.
    """

    reason: str = ""
    cost: Cost = Cost.NOTHING
    failures: int = 0
    """In a row."""
    singled_out: bool = False
    """The broker took other messages between its last two failures, so this is no outage."""
    blocks_new: bool = False
    blocks_held: bool = False
    new: Backoff = field(default_factory=Backoff)
    held: Backoff = field(default_factory=Backoff)
    failed_at: float = -math.inf
    pause: float = 0
    due: float = 0
    turn: float = 0
    """When the costly retries of other streams leave room for it."""
    wanted_at: float = -math.inf
    """When a message last asked to go."""
    soon: bool = False
    """Its next try will differ from the last, and does not wait for a turn."""
    other_first: bool = False
    """Its next try is to be another message than the oldest."""

    def blocks(self, held: bool) -> bool:
        return self.blocks_held if held else self.blocks_new


@dataclass(slots=True)
class _Device:
    """A device with a stream that has failed at a cost."""

    due: float
    pause: float = 0
    working: set[Stream] = field(default_factory=set)
    cost: Cost | None = None
    """That of its last failure, until it delivers something."""
    rounds: int = 0
    """How often in a row it has failed when its pause was over."""


@dataclass(slots=True)
class _Closes:
    """Closes in a row that have all hit one device."""

    device: str | None = None
    alone: int = 0
    """How many of them hit no other."""
    last_at: float = -math.inf


class RetryQueue:
    """There is one for each output. It outlasts connections, and serves every kind of message."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._streams: dict[Stream, Retry] = {}
        self._devices: dict[str, _Device] = {}
        self._suspects: dict[Identity, float] = {}
        """Messages that were unanswered when a connection ended, each with its window."""
        self._failed_alone: Stream | None = None
        """Whose message was the only one when the last connection ended, until another is delivered."""
        self._put_off: dict[Identity, float] = {}
        self._resting: dict[str, float] = {}
        """Until when each device waits that has a rate limit of its own."""
        self._closes = _Closes()
        self._aside: dict[str, float] = {}
        self._between = Backoff()
        self._failed_at = self._closed_on_at = self._delivered_at = self._hurried_at = -math.inf

    def why_paused(self, stream: Stream, held: bool) -> str | None:
        """For the stream's new messages, or for those that are held. None if they may be sent."""
        return self.why_barred(stream, held) or self.why_aside(stream[0])

    def why_barred(self, stream: Stream, held: bool) -> str | None:
        """The pauses that also stop a message that has already left its queue. It notes who is waiting."""
        if self._resting and self._clock() < self._resting.get(stream[0], 0):
            return "the broker seems to take only so many messages a second of this device"
        if (retry := self._streams.get(stream)) and retry.blocks(held):
            retry.wanted_at = self._clock()
            return retry.reason if retry.wanted_at < max(retry.due, retry.turn) else None
        if (device := self._devices.get(stream[0])) and self._clock() < device.due:
            is_spared = stream in device.working or stream[1] in ("data", "event")
            return None if is_spared else "the broker does not take others like it"
        return None

    def why_aside(self, device: str) -> str | None:
        """Whether its messages are to stay in their queues for now, so that others can pass."""
        if self._aside and self._clock() < self._aside.get(device, 0):
            return "the connection keeps ending while we send this device's data"
        return None

    def reason(self, stream: Stream) -> str:
        retry = self._streams.get(stream)
        return self.why_paused(stream, True) or (retry.reason if retry else "it has not been tried again yet")

    def has_failed(self, stream: Stream) -> bool:
        """Whether it has failed, and delivered nothing since."""
        return stream in self._streams and self._streams[stream].blocks_new

    def is_retry(self, message: Message) -> bool:
        """Whether its stream has failed, and nothing like it has been delivered since."""
        return (retry := self._streams.get(message.stream)) is not None and retry.blocks(message.held)

    def window(self, message: Message) -> float:
        """How many messages may be unanswered while this one is."""
        if self._last_cost(message) is Cost.CONNECTION:
            return 1
        return self._suspects.get(message.identity, math.inf) if self._suspects else math.inf

    def delivered(self, message: Message, subscribes: bool = False) -> None:
        if not subscribes:  # a broker may grant subscriptions and take no message at all
            self._delivered_at = self._clock()
        if self._suspects or self._put_off or self._failed_alone:
            self._acquit(message)
        if device := self._devices.get(message.stream[0]):
            device.cost, device.rounds = None, 0
            if message.stream not in device.working:
                device.working.add(message.stream)
                device.pause = min(device.pause, _USUAL_PAUSE) / 2
        if retry := self._streams.get(message.stream):
            recovered, retry.blocks_new = retry.blocks_new, False
            retry.blocks_held &= not message.held
            if retry.cost is not Cost.CONNECTION:
                (retry.held if message.held else retry.new).pause = 0
            # One change at the broker may have mended them all.
            if recovered and message.held and self._clock() > self._hurried_at + _FIRST_PAUSE:
                self._between.pause, self._hurried_at = 0, self._clock()
                self.hurry(0, retry.cost)

    def put_off(self, message: Message) -> bool:
        """The broker said "not now", or nothing. Return whether it is the first time, which is forgiven."""
        if self._last_cost(message) or message.identity in self._put_off:
            return False
        self._put_off[message.identity] = self._failed_at = self._clock()
        _trim(self._put_off)
        return True

    def interrupted(self, messages: Collection[Message]) -> bool:
        """These were unanswered when the connection ended. Return whether it was one that is to be paused.

        An outage often hits a suspect that goes alone, but seldom one stream twice with nothing of it
        delivered in between. Just after another has been paused, once is enough.
        """
        now, lone = self._clock(), next(iter(messages)) if len(messages) == 1 else None
        failed_alone, self._failed_alone = self._failed_alone, lone.stream if lone else None
        is_finding = now < self._closed_on_at + _FINDING_FOR
        if (
            lone
            and self.window(lone) == 1
            and (self._last_cost(lone) or failed_alone == lone.stream or is_finding)
        ):
            self._closed_on_at = now
            return True
        for message in messages:
            self._suspects[message.identity] = max(1, len(messages) // _NARROWING)
            _trim(self._suspects)
        self._failed_at = now
        return False

    def pause(self, message: Message, sent_at: float, reason: str, cost: Cost) -> Retry | None:
        """Put its stream behind the others. None if it was sent before the stream's last failure."""
        now = self._failed_at = self._clock()
        self._acquit(message)
        retry = self._streams.setdefault(message.stream, Retry())
        if (again := retry.blocks(message.held)) and sent_at < retry.failed_at:
            return None
        retry.reason, retry.cost, retry.failures = reason, cost, retry.failures + 1 if again else 1
        retry.singled_out = again and self._delivered_at > retry.failed_at
        retry.blocks_new, retry.blocks_held = retry.blocks_new or not message.held, True
        retry.failed_at, retry.turn, retry.soon, retry.other_first = now, 0, False, False
        retry.pause = (retry.held if message.held else retry.new).grow(now, cost)
        retry.due = now + retry.pause
        if cost is not Cost.NOTHING:
            self._give_turns(self._between.grow(now, Cost.TIME))
        _trim(self._streams)
        return retry

    def pause_device(self, stream: Stream, cost: Cost) -> None:
        """One more of its streams has failed. It may have thousands, and each try holds up the others."""
        now, is_first = self._clock(), stream[0] not in self._devices
        device = self._devices.setdefault(stream[0], _Device(now))
        if stream in device.working:  # the broker's rules have changed
            device.working.clear()
        if cost is not Cost.NOTHING:
            device.cost, device.rounds = cost, device.rounds + (now >= device.due)
        if cost is not Cost.NOTHING and len(self._devices) >= _MANY_DEVICES:
            longest = _FOR_EACH_DEVICE * len(self._devices) if device.rounds > _FEW_ROUNDS else 0
            device.pause = max(min(2 * device.pause, longest), _USUAL_PAUSE)
        elif not is_first and now >= device.due:
            device.pause = min(max(2 * device.pause, _LEAST_DEVICE_PAUSE), _USUAL_PAUSE)
        else:
            return
        device.due = now + device.pause

    def let_others_pass(self, messages: Collection[Message], devices_waiting: set[str]) -> None:
        """The broker closed on these. It may as well be the path, so nothing is held against the device."""
        now, hit = self._clock(), {each.stream[0] for each in messages}
        if self._closes.device not in hit or now > self._closes.last_at + _CLOSES_WITHIN:
            self._closes = _Closes(min(hit))
        self._closes.last_at = now
        if len(hit) == 1:
            self._closes.alone += 1
            if self._closes.alone >= _CLOSES_IN_A_ROW and devices_waiting - hit:
                self._aside[min(hit)] = now + _ASIDE_FOR

    def rest_device(self, device: str, until: float) -> None:
        self._resting[device] = until

    def postpone(self, seconds: float) -> None:
        """There was no connection for so long. A device's pause is for others to use, so it is extended."""
        for device in self._devices.values():
            if device.due > self._clock() - seconds:
                device.due += seconds

    def retry_soon(self, stream: Stream, *, other_first: bool = False) -> None:
        """The next try will be another message or a smaller one, so the last failure says little about it."""
        retry = self._streams[stream]
        retry.due, retry.soon, retry.other_first = self._clock(), True, other_first
        retry.turn = retry.due + (0 if retry.cost is Cost.NOTHING else _FIRST_PAUSE / 2)

    def has_untried(self, stream: Stream) -> None:
        """It has a held message that has not failed yet, and that may well pass."""
        if retry := self._streams.get(stream):
            soon = (now := self._clock()) + retry.new.grow(now, retry.cost)
            retry.due, retry.turn = min(retry.due, soon), min(retry.turn, soon)

    def take_other_first(self, stream: Stream) -> bool:
        if (retry := self._streams.get(stream)) is None:
            return False
        other_first, retry.other_first = retry.other_first, False
        return other_first

    def hurry(self, within: float = _AFTER_AN_OUTAGE_WITHIN, cost: Cost | None = None) -> None:
        """The broker may have other rules by now."""
        now = self._clock()
        for retry in self._streams.values():
            if cost in (None, retry.cost):
                retry.due, retry.turn = min(retry.due, now), min(retry.turn, now + within)
        for device in self._devices.values():
            device.due = min(device.due, now + within)

    def clear(self) -> None:
        for entries in (
            self._streams,
            self._devices,
            self._suspects,
            self._put_off,
            self._resting,
            self._aside,
        ):
            entries.clear()
        self._between.pause, self._closes = 0, _Closes()

    def forget_old(self) -> None:
        """Drop what has not failed again for a while, though it could have been tried."""
        old = self._clock() - _FORGET_AFTER
        self._streams = {key: each for key, each in self._streams.items() if max(each.due, each.turn) > old}
        self._devices = {name: each for name, each in self._devices.items() if each.due > old}
        self._resting = {name: until for name, until in self._resting.items() if until > old}
        self._aside = {name: until for name, until in self._aside.items() if until > old}
        if self._failed_at < old and not self._streams:
            self._suspects, self._put_off, self._between.pause = {}, {}, 0

    def _last_cost(self, message: Message) -> Cost | None:
        """If it is a retry, or an untested stream's and its device has delivered nothing since failing."""
        if self.is_retry(message):
            return self._streams[message.stream].cost
        device = self._devices.get(message.stream[0])
        return device.cost if device and message.stream not in device.working else None

    def _acquit(self, message: Message) -> None:
        self._suspects.pop(message.identity, None)
        self._put_off.pop(message.identity, None)
        if self._failed_alone == message.stream:
            self._failed_alone = None

    def _give_turns(self, gap: float) -> None:
        """The youngest fault is the likeliest to be over, so its stream goes first.

        But the stream that has waited longest keeps its turn, or ever new failures would put it off for good.
        It keeps it only if the broker has taken something since it failed.
        """
        now, retries = self._clock(), self._streams.values()
        costly = [
            each for each in retries if each.blocks_held and each.cost is not Cost.NOTHING and not each.soon
        ]
        overdue = (
            each
            for each in costly
            if each.due < now - _USUAL_PAUSE < each.wanted_at and each.failed_at < self._delivered_at
        )
        longest = min(overdue, key=attrgetter("due"), default=None)
        for place, retry in enumerate(sorted(costly, key=attrgetter("pause", "failed_at"))):
            wait = gap if retry.failures > 1 else min(gap, _FIRST_RETRY_WITHIN)
            if retry is not longest:
                retry.turn = now + wait + _TURN * min(place, _MOST_TURNS)


def _trim(entries: dict[Stream, Retry] | dict[Identity, float]) -> None:
    if len(entries) > _MOST_ENTRIES:
        entries.pop(next(iter(entries)))  # type: ignore[arg-type]
