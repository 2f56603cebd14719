"""What a broker's answers, silences and closes mean for an output, and the log lines that say so."""

import logging
from collections.abc import Callable, Sequence
from functools import partial

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode

from edge.logs import Throttle
from edge.outputs.delivery.message import Refusal
from edge.outputs.delivery.pace import Rate
from edge.outputs.delivery.refusals import Finding, Refusals, Sent
from edge.outputs.mqtt.connection import ConnectionLost
from edge.outputs.output import Output
from edge.state import OutputState

log = logging.getLogger(__name__)

TOO_LARGE = 0x95
TOO_FAST = (0x89, 0x96, 0x97)
_ABOUT_A_MESSAGE = (0x87, 0x8F, 0x90, TOO_LARGE, 0x99, 0x9A, 0x9B, 0x9E, 0xA2)
_ABOUT_THE_CONNECTION = (0x00, 0x8B, 0x8D, 0x8E, 0x98, 0x9C, 0x9D, 0xA0)
_FIRST_PATIENCE, _MOST_PATIENCE = 2.0, 60.0
_RETRY_UNSENT = 20.0


class Verdicts:
    """For one broker of one output. It outlasts connections, since some lessons cost several."""

    def __init__(self, output: Output, state: OutputState, clock: Callable[[], float]) -> None:
        self.rate = Rate(output.mqtt.max_rate)
        self.refusals = Refusals(clock)
        self.patience = _FIRST_PATIENCE
        """How long an answer may take once the broker has shown that it has read the message."""
        self._output = output
        self._state = state
        self._clock = clock
        self._throttle = Throttle(log)

    def refusal(self, sent: Sent, reason: str) -> Refusal:
        return Refusal(reason, partial(self.refusals.is_due, sent.topic))

    def denied(self, sent: Sent, code: int, subscription: bool) -> Refusal | None:
        """The broker said no. None if the message is to be packed again, smaller."""
        self._state.refused += 1
        reason = _words(code)
        if code == TOO_LARGE and not subscription and self.refusals.too_large(sent) is Finding.TOO_LARGE:
            self._report("size", f"the broker says that {_named(sent)} is too large{self._smaller(sent)}")
            return None
        self.refusals.refused(sent, reason)
        if subscription:
            self._deaf(f"the broker denied our subscription to {sent.topic}: {reason}")
        else:
            self._report(
                ("denied", sent.device),
                f"the broker denied our message on {sent.topic}: {reason}. Its {sent.size:,} bytes are set "
                "aside and will be offered again. Check the broker's ACL and limits",
            )
        return self.refusal(sent, reason)

    def unsendable(self, sent: Sent, room: int) -> Refusal:
        """It cannot be divided so that it fits."""
        self._state.refused += 1
        if reason := self.refusals.indivisible(sent):
            self._report(("closes", sent.device), f"{_named(sent)} is set aside: {reason}")
            return self.refusal(sent, reason)
        reason = f"it cannot be divided to fit the limit of {room:,} bytes"
        self._report(("unsendable", sent.device), f"{_named(sent)} is set aside, because {reason}")
        due = self._clock() + _RETRY_UNSENT
        return Refusal(reason, lambda: self._clock() >= due)

    def put_off(self, sent: Sent, sent_at: float, code: int | None, overtaken: bool) -> Refusal | Finding:
        """The broker said "not now" with this code, or said nothing.

        Unless it is refused, it is sent again.
        """
        self._state.refused += 1
        what = f"put off {_named(sent)} ({_words(code)})" if code else f"did not answer {_named(sent)}"
        finding = self.refusals.passed_over(sent, answered=bool(code)) if overtaken else Finding.UNSURE
        if finding is Finding.UNSURE:
            if self.rate.overrun(sent_at, self._clock()):
                self._slowed(f"the broker {what}")
            return finding
        self.rate.forget()
        if finding is Finding.TOO_LARGE:
            self._report("size", f"the broker {what}, which may be too large{self._smaller(sent)}")
            return finding
        self._report(
            ("closes", sent.device),
            f"the broker {what} several times while it took others, so it is set aside",
        )
        return self.refusal(sent, "the broker takes others, but not this")

    def unanswered_subscription(self, sent: Sent) -> Refusal:
        self.refusals.refused(sent, reason := "the broker does not answer", costly=True)
        self._deaf(f"the broker does not answer our subscription to {sent.topic}")
        return self.refusal(sent, reason)

    def answered_late(self) -> None:
        """What we took for ignored was only slow."""
        self.patience = min(2 * self.patience, _MOST_PATIENCE)
        self.rate.forget()

    def lost(
        self,
        lost: ConnectionLost,
        unanswered: Sequence[tuple[Sent, float]],
        witnessed: bool,
        age: float,
        subscription: bool,
    ) -> bool:
        """The connection ended, with these sent at these times.

        Return whether we are tracking down a message.
        """
        if not lost.closed or not unanswered or lost.code in _ABOUT_THE_CONNECTION:
            self.refusals.outage()
            return False
        sent, sent_at = unanswered[0]
        if lost.code in TOO_FAST:
            if self.rate.overrun(sent_at, self._clock()):
                self._slowed(f"the broker closed the connection on {_named(sent)} ({_words(lost.code)})")
            return False
        suspects = [each for each, _ in unanswered]
        finding = self.refusals.closed(suspects, witnessed, age, lost.code in _ABOUT_A_MESSAGE)
        self._state.refused += finding in (Finding.TOO_LARGE, Finding.SET_ASIDE)
        if finding is Finding.TOO_LARGE:
            closes = f"the broker closes the connection on {_named(sent)}, probably because of its size"
            self._report(("size", sent.topic), closes + self._smaller(sent))
        elif finding is Finding.SET_ASIDE and subscription:
            self._deaf(f"the broker closes the connection when we subscribe to {sent.topic}")
        elif finding is Finding.SET_ASIDE:
            self._report(
                ("closes", sent.device),
                f"the broker closes the connection on {_named(sent)}, probably because its ACL or its rules "
                "for topics do not allow it. It is set aside and will be offered again; all else goes on",
            )
        return finding is not None

    def _smaller(self, sent: Sent) -> str:
        return (
            f". We try parts of at most {self.refusals.limit_for(sent.topic):,} bytes. "
            f"Set {self._output.key}.max_message to the broker's limit to spare this"
        )

    def _slowed(self, what: str) -> None:
        pace = f"at {self.rate.learnt:.0f} publishes a second" if self.rate.learnt else "after a pause"
        self._report(
            "rate",
            f"{what}, probably because of a rate limit or a quota. We send it again and go on {pace}. "
            f"Set {self._output.key}.max_rate to the broker's limit to spare this",
        )

    def _deaf(self, what: str) -> None:
        self._report("subscription", f"{what}. Data is published, but no commands arrive until it is allowed")

    def _report(self, kind: object, message: str) -> None:
        self._state.error = message
        self._throttle.log(kind, self._output.label + message, logging.ERROR)


def _named(sent: Sent) -> str:
    return f"our message on {sent.topic} ({sent.size:,} bytes)"


def _words(code: int | None) -> str:
    for kind in (PacketTypes.PUBACK, PacketTypes.SUBACK, PacketTypes.DISCONNECT):
        try:
            return str(ReasonCode(kind, identifier=code or 0)).lower()
        except (KeyError, ValueError):
            continue
    return f"reason code {code:#x}"
