"""A failed try: its place in the retry queue, what it suggests about the limits, and its log line."""

import logging
import math
from collections.abc import Callable, Sequence

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode

from edge.logs import Throttle
from edge.outputs.delivery.broker_limits import RateLimit, SizeLimit
from edge.outputs.delivery.message import Attempt, Outcome
from edge.outputs.delivery.retry_queue import Cost, Retry, RetryQueue
from edge.outputs.mqtt.connection import ConnectionLost
from edge.outputs.output import Output
from edge.state import OutputState

log = logging.getLogger(__name__)

_TOO_LARGE = 0x95
_TOO_FAST = (0x89, 0x96, 0x97)
_ABOUT_A_MESSAGE = (0x87, 0x8F, 0x90, _TOO_LARGE, 0x99, 0x9A, 0x9B, 0x9E, 0xA2)
_ABOUT_THE_CONNECTION = (0x00, 0x8B, 0x8D, 0x8E, 0x98, 0x9C, 0x9D, 0xA0)
_FIRST_PATIENCE, _MOST_PATIENCE = 2.0, 60.0
_VARY_AFTER = 5  # failures in a row, if there are no other messages to show that the broker works
_GOES_ON = "It is set aside and will be offered again; all else goes on"


class Failures:
    """For one broker of one output. It outlasts connections."""

    def __init__(
        self, output: Output, state: OutputState, retries: RetryQueue, clock: Callable[[], float]
    ) -> None:
        self.retries = retries
        self.size = SizeLimit(clock)
        self.rate = RateLimit(output.mqtt.max_rate, retries, clock)
        self.patience = _FIRST_PATIENCE
        """How long an answer may take once the broker has shown that it has read the message."""
        self._output = output
        self._state = state
        self._throttle = Throttle(log)

    def delivered(self, attempt: Attempt) -> None:
        self.retries.delivered(attempt.message, attempt.subscribes)
        self.size.delivered(attempt)
        self.rate.delivered(attempt)

    def unreachable(self) -> None:
        """A broker that is away may come back with other rules."""
        self.retries.hurry()
        self.size.wear_off()

    def answered_late(self) -> None:
        """What we took for ignored was only slow."""
        self.patience = min(2 * self.patience, _MOST_PATIENCE)
        self.rate.current.forget()

    def unsendable(self, attempt: Attempt, room: int) -> Outcome:
        self._state.refused += 1
        reason = f"it cannot be divided to fit the limit of {room:,} bytes"
        self._report(attempt, "unsendable", f"{_named(attempt)} is set aside, because {reason}")
        self._pause(attempt, reason, Cost.NOTHING, stated=True)
        return Outcome.HELD

    def refused(self, attempt: Attempt, code: int | None) -> Outcome:
        """The broker said no with this code, or has read the message and says nothing."""
        self._state.refused += 1
        if code == _TOO_LARGE and not attempt.subscribes and self.size.said_too_large(attempt):
            self._report_size(attempt, f"the broker says that {_named(attempt)} is too large")
            return Outcome.RETURNED
        if code is None or (code in _TOO_FAST and not attempt.subscribes):
            return self._put_off(attempt, code)
        self._pause(attempt, _words(code), Cost.NOTHING, stated=True)
        advice = (
            f". Its {attempt.size:,} bytes are set aside and will be offered again. Check the broker's ACL"
        )
        what = "our subscription to" if attempt.subscribes else "our message on"
        text = f"the broker denied {what} {attempt.message.topic}: {_words(code)}"
        self._report(attempt, "denied", text, f"{advice} and limits")
        return Outcome.HELD

    def lost(self, lost: ConnectionLost, unanswered: Sequence[Attempt]) -> bool:
        """Give each attempt its outcome. Return whether one of them may have been the cause."""
        retries, messages = self.retries, [each.message for each in unanswered]
        may_be_ours = lost.closed and lost.code not in _ABOUT_THE_CONNECTION and bool(unanswered)
        suspected = any(retries.window(each) < math.inf for each in messages)
        if may_be_ours and len(unanswered) == 1 and self.size.explains(unanswered[0]):
            unanswered[0].outcome = Outcome.RETURNED
            return True
        if may_be_ours:
            self._guess_rate(unanswered[0], lost.code)
        if not suspected:
            self.size.doubt()
            retries.hurry()
        stated = lost.code in _ABOUT_A_MESSAGE and len(unanswered) == 1
        if retries.interrupted(messages) or stated:
            self._closed_on(unanswered[0], may_be_ours, stated)
        else:
            for attempt in unanswered:
                attempt.outcome = Outcome.RETURNED
        return may_be_ours and (suspected or lost.code in _ABOUT_A_MESSAGE)

    def _put_off(self, attempt: Attempt, code: int | None) -> Outcome:
        message = attempt.message
        what = f"put off {_named(attempt)} ({_words(code)})" if code else f"did not answer {_named(attempt)}"
        if code is None and self.size.explains(attempt):
            return Outcome.RETURNED
        if not attempt.subscribes and self.retries.put_off(message):
            self.size.doubt()
            if not message.expendable:
                self.rate.put_off(attempt)
                self._report_rate(f"the broker {what}, probably because of a rate limit or a quota")
            return Outcome.RETURNED
        self.rate.failed_again(attempt)
        reason = f"the broker puts it off ({_words(code)})" if code else "the broker does not answer"
        if self._pause(attempt, reason, Cost.NOTHING if code else Cost.TIME):
            text = f"the broker {what}" + " again" * (not attempt.subscribes)
            self._report(attempt, "put off", text, f". {_GOES_ON}")
        return Outcome.HELD

    def _closed_on(self, attempt: Attempt, closed: bool, stated: bool) -> None:
        attempt.outcome, text = Outcome.HELD, f"the broker closes the connection on {_named(attempt)}"
        reason = "the connection ends when we send it"
        retry = self._pause(attempt, reason, Cost.CONNECTION, stated=stated)
        if retry and closed and (stated or retry.singled_out or (attempt.subscribes and retry.failures > 1)):
            self._state.refused += 1
            cause = ", probably because its ACL, its limits or its rules for topics do not allow it"
            self._report(attempt, "closes", text, f"{cause}. {_GOES_ON}")
        elif attempt.message.expendable:
            self._report(attempt, "closes", f"the connection ended twice on {_named(attempt)}")

    def _pause(self, attempt: Attempt, reason: str, cost: Cost, *, stated: bool = False) -> Retry | None:
        """If the broker evidently works, the next try is a smaller message or another one, and comes soon."""
        message, retries = attempt.message, self.retries
        if (retry := retries.pause(message, attempt.sent_at, reason, cost)) is None:
            return None
        if retry.failures == 1 and not (stated and cost is Cost.NOTHING):
            retries.pause_device(message.stream)
            if cost is not Cost.NOTHING and self.size.is_common_cause(attempt):
                self._report_size(attempt, f"large messages keep failing, such as {_named(attempt)}")
        if stated or retry.singled_out or retry.failures >= _VARY_AFTER:
            if cost is not Cost.NOTHING and not attempt.subscribes and self.size.guess_lower(attempt):
                retries.retry_soon(message.stream)
                self._report_size(
                    attempt, f"the broker does not take {_named(attempt)}, which may be too large"
                )
            elif message.blocks_others:
                retries.retry_soon(message.stream, other_first=True)
        return retry

    def _guess_rate(self, oldest: Attempt, code: int | None) -> None:
        said = code in _TOO_FAST
        if self.rate.closed(oldest, said=said):
            why = _words(code) if said else "it may be a rate limit"
            self._report_rate(f"the connection keeps being closed while we send ({why})")

    def _report_size(self, attempt: Attempt, text: str) -> None:
        self._log(
            ("size", attempt.message.stream[0]),
            f"{text}. We try parts of at most {self.size.limit_for(attempt.message.stream):,} bytes. "
            f"Set {self._output.key}.max_message to the broker's limit to spare this",
        )

    def _report_rate(self, text: str) -> None:
        learnt = self.rate.current.learnt
        pace = f"at {learnt:.0f} publishes a second" if learnt else "after a pause"
        self._log(
            "rate",
            f"{text}. We send it again and go on {pace}. "
            f"Set {self._output.key}.max_rate to the broker's limit to spare this",
        )

    def _report(self, attempt: Attempt, kind: str, text: str, advice: str = "") -> None:
        if attempt.subscribes:
            advice = ". Data is published, but no commands arrive until it is allowed"
        elif attempt.message.expendable:
            advice = ". That answer is given up"
        self._log((kind, attempt.message.stream[0]), text + advice)

    def _log(self, kind: object, text: str) -> None:
        self._state.error = text
        self._throttle.log(kind, self._output.label + text, logging.ERROR)


def _named(attempt: Attempt) -> str:
    topic = attempt.message.topic[:300]
    return (
        f"our subscription to {topic}"
        if attempt.subscribes
        else f"our message on {topic} ({attempt.size:,} bytes)"
    )


def _words(code: int | None) -> str:
    for kind in (PacketTypes.PUBACK, PacketTypes.SUBACK, PacketTypes.DISCONNECT):
        try:
            return str(ReasonCode(kind, identifier=code or 0)).lower()
        except (KeyError, ValueError):
            continue
    return f"reason code {code:#x}"
