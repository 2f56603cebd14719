"""A failed try: its place in the retry queue, what it suggests about the limits, and its log line."""

import logging
import math
from collections.abc import Callable, Sequence

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode

from edge.logs import Throttle
from edge.outputs.delivery.broker_limits import Patience, RateLimit, SizeLimit
from edge.outputs.delivery.message import LONGEST_TOPIC_SHOWN, Attempt, Outcome
from edge.outputs.delivery.retry_queue import Cost, Retry, RetryQueue
from edge.outputs.mqtt.connection import ConnectionLost
from edge.outputs.output import Output
from edge.state import OutputState
from edge.storage.journal.entries import Stream

log = logging.getLogger(__name__)

_TOO_LARGE = 0x95
_TOO_FAST = (0x89, 0x96, 0x97)  # server busy, message rate too high, quota exceeded
# Not authorized, a bad filter, topic or payload, too large, and features that the broker lacks.
_ABOUT_A_MESSAGE = (0x87, 0x8F, 0x90, 0x99, _TOO_LARGE, 0x9A, 0x9B, 0x9E, 0xA2)
# A normal end, a shutdown, a timeout, a takeover, an administrator, another server, and a connection's age.
_ABOUT_THE_CONNECTION = (0x00, 0x8B, 0x8D, 0x8E, 0x98, 0x9C, 0x9D, 0xA0)
_SAME_AGE, _BRIEF = 0.3, 10.0  # seconds
_VARY_AFTER = 5  # failures in a row, if there are no other messages to show that the broker works
_GOES_ON = "It is set aside and will be offered again; all else goes on"


class Failures:
    """For one broker of one output. It outlasts connections."""

    def __init__(
        self,
        output: Output,
        state: OutputState,
        retries: RetryQueue,
        devices_waiting: Callable[[], set[str]],
        clock: Callable[[], float],
    ) -> None:
        self.retries = retries
        self.size = SizeLimit(clock)
        self.rate = RateLimit(output.mqtt.max_rate, retries, clock)
        self.patience = Patience(clock)
        self._output = output
        self._state = state
        self._devices_waiting = devices_waiting
        self._reported_limit = 0
        self._reported: Stream | None = None
        self._last_age = math.inf
        self._throttle = Throttle(log)

    def delivered(self, attempt: Attempt) -> None:
        self.retries.delivered(attempt.message, attempt.subscribes)
        self.size.delivered(attempt)
        if attempt.message.held and attempt.message.stream == self._reported:
            self._reported = self._state.error = None
        key, limit = self._output.key, self.size.limit
        if attempt.divided and limit and limit == attempt.limit != self._reported_limit:
            self._reported_limit = limit
            self._log(
                ("size", limit),
                f"the broker does not take large messages, such as on {attempt.message.topic}, so they "
                f"go in parts of at most {limit:,} bytes. Set {key}.max_message to its limit to spare this",
            )
        if why := self.rate.delivered(attempt):
            learnt = self.rate.of(attempt.message.stream[0]).learnt
            pace = f"at {learnt:.0f} publishes a second" if learnt else "after a pause"
            advice = f"Set {key}.max_rate to the broker's limit to spare this"
            self._log("rate", f"{why}. We have sent it again and go on {pace}. {advice}")

    def unreachable(self) -> None:
        """A broker that is away may come back with other rules."""
        self.retries.hurry()
        self.size.wear_off()

    def unsendable(self, attempt: Attempt, room: int) -> Outcome:
        self._state.refused += 1
        reason = f"it cannot be divided to fit the limit of {room:,} bytes"
        self._report(attempt, "unsendable", f"{_named(attempt)} is set aside, because {reason}")
        return self._denied(attempt, reason)

    def refused(self, attempt: Attempt, code: int | None) -> Outcome:
        """The broker said no with this code, or has read the message and says nothing."""
        self._state.refused += 1
        if code == _TOO_LARGE and not attempt.subscribes and self.size.said_too_large(attempt):
            return Outcome.RETURNED
        if code is None or (code in _TOO_FAST and not attempt.subscribes):
            return self._put_off(attempt, code)
        advice = f". Its {attempt.size:,} bytes are set aside and will be offered again"
        text = f"the broker denied {_named(attempt, with_size=False)}: {_words(code)}"
        self._report(attempt, "denied", text, f"{advice}. Check the broker's ACL and limits")
        return self._denied(attempt, _words(code))

    def lost(self, lost: ConnectionLost, unanswered: Sequence[Attempt], age: float) -> bool:
        """Give each attempt its outcome. Return whether one of them may have been the cause."""
        retries, messages = self.retries, [each.message for each in unanswered]
        may_be_ours = lost.closed and lost.code not in _ABOUT_THE_CONNECTION and bool(unanswered)
        # A path that fails at the same age of each connection hits the same message each time.
        is_regular = age < _BRIEF and abs(age - self._last_age) < _SAME_AGE
        self._last_age = age
        suspected = any(retries.window(each) < math.inf for each in messages)
        if may_be_ours and len(unanswered) == 1 and self.size.explains(unanswered[0]):
            unanswered[0].outcome = Outcome.RETURNED
            return True
        if may_be_ours and lost.code not in _ABOUT_A_MESSAGE:
            self.rate.closed(unanswered[0], _words(lost.code) if lost.code in _TOO_FAST else None)
        if may_be_ours and not is_regular:
            retries.let_others_pass(messages, self._devices_waiting())
        if not suspected:
            self.size.doubt()
            retries.hurry()
        stated = lost.code in _ABOUT_A_MESSAGE and len(unanswered) == 1
        if retries.interrupted(messages) or stated:
            self._closed_on(unanswered[0], may_be_ours, lost.code if stated else None, is_regular)
        else:
            for attempt in unanswered:
                attempt.outcome = Outcome.RETURNED
        return may_be_ours and (suspected or lost.code in _ABOUT_A_MESSAGE)

    def _put_off(self, attempt: Attempt, code: int | None) -> Outcome:
        message = attempt.message
        what = f"put off {_named(attempt)} ({_words(code)})" if code else f"did not answer {_named(attempt)}"
        if code is None:
            if self.size.explains(attempt):
                return Outcome.RETURNED
            self.size.ignored(attempt)
        if not attempt.subscribes and self.retries.put_off(message):
            self.size.doubt()
            if not message.expendable:
                self.rate.put_off(attempt, f"the broker {what}, probably because of a rate limit or a quota")
            return Outcome.RETURNED
        self.rate.failed_again(attempt)
        reason = f"the broker puts it off ({_words(code)})" if code else "the broker does not answer"
        retry = self._pause(attempt, reason, Cost.NOTHING if code else Cost.TIME)
        if retry and not self._vary(attempt, retry):
            text = f"the broker {what}" if attempt.subscribes else f"the broker {what} again"
            self._report(attempt, "put off", text, f". {_GOES_ON}")
        return Outcome.HELD

    def _closed_on(self, attempt: Attempt, closed: bool, code: int | None, is_regular: bool) -> None:
        """A `code` is the broker's word that the message is at fault."""
        attempt.outcome, reason = Outcome.HELD, "the connection ends when we send it"
        retry = self._pause(attempt, reason, Cost.CONNECTION)
        message = attempt.message
        if retry is None or (
            is_regular and not (code or message.expendable or self.size.is_guessing(message.stream))
        ):
            return
        is_smaller = self._vary(attempt, retry, stated=bool(code))
        if closed and not is_smaller and (code or retry.singled_out or message.expendable):
            self._state.refused += 1
            cause = _words(code) if code else "probably its ACL, its limits or its rules for topics forbid it"
            text = f"the broker closes the connection on {_named(attempt)}: {cause}"
            self._report(attempt, "closes", text, f". {_GOES_ON}")

    def _denied(self, attempt: Attempt, reason: str) -> Outcome:
        if retry := self.retries.pause(attempt.message, attempt.sent_at, reason, Cost.NOTHING):
            self._vary(attempt, retry, stated=True)
        return Outcome.HELD

    def _pause(self, attempt: Attempt, reason: str, cost: Cost) -> Retry | None:
        """For a failure that may be its whole device's, or that of all large messages."""
        retry = self.retries.pause(attempt.message, attempt.sent_at, reason, cost)
        if retry and retry.failures == 1:
            self.retries.pause_device(attempt.message.stream, cost)
            if cost is not Cost.NOTHING:
                self.size.stream_failed(attempt)
        return retry

    def _vary(self, attempt: Attempt, retry: Retry, *, stated: bool = False) -> bool:
        """If the broker evidently works, soon try a smaller message or another. Return whether smaller."""
        if not (stated or retry.singled_out or retry.failures >= _VARY_AFTER):
            return False
        is_smaller = (
            retry.cost is not Cost.NOTHING and not attempt.subscribes and self.size.guess_lower(attempt)
        )
        if is_smaller or attempt.message.blocks_others:
            self.retries.retry_soon(attempt.message.stream, other_first=not is_smaller)
        return is_smaller

    def _report(self, attempt: Attempt, kind: str, text: str, advice: str = "") -> None:
        if attempt.subscribes:
            advice = ". Data is published, but no commands arrive until it is allowed"
        elif attempt.message.expendable:
            advice = ". That answer is given up"
        self._reported = attempt.message.stream
        self._log((kind, attempt.message.stream[0]), text + advice)

    def _log(self, kind: object, text: str) -> None:
        self._state.error = text
        self._throttle.log(kind, self._output.label + text, logging.ERROR)


def _named(attempt: Attempt, *, with_size: bool = True) -> str:
    topic = attempt.message.topic[:LONGEST_TOPIC_SHOWN]
    if attempt.subscribes:
        return f"our subscription to {topic}"
    return f"our message on {topic}" + (f" ({attempt.size:,} bytes)" if with_size else "")


def _words(code: int | None) -> str:
    for kind in (PacketTypes.PUBACK, PacketTypes.SUBACK, PacketTypes.DISCONNECT):
        try:
            return str(ReasonCode(kind, identifier=code or 0)).lower()
        except (KeyError, ValueError):
            continue
    return f"reason code {code:#x}"
