"""What an outcome is called, given what happened on the line."""

import logging

from edge.links.errors import (
    BadReply,
    DeviceError,
    Expired,
    Interrupted,
    LinkDown,
    NoReply,
    ReadOnly,
    Refused,
    Unconfirmed,
)
from edge.links.line import Line
from edge.protocols.values import Value
from topics.commands import Code, Outcome

log = logging.getLogger(__name__)

_CODES: tuple[tuple[type[DeviceError], Code], ...] = (
    (LinkDown, "offline"),
    (NoReply, "timeout"),
    (BadReply, "bad_reply"),
    (Refused, "refused"),
    (Interrupted, "interrupted"),
    (Expired, "expired"),
    (ReadOnly, "read_only"),
)


def describe(error: Exception) -> tuple[Code, str]:
    for kind, code in _CODES:
        if isinstance(error, kind):
            return code, str(error)
    log.error("a command failed unexpectedly; please report this", exc_info=error)
    return "internal", f"internal error: {error!r}"


def failure(error: Exception, line: Line, written: dict[str, Value]) -> Outcome:
    code, message = describe(error)
    if line.unsure or isinstance(error, Unconfirmed):
        return Outcome("unknown", code, f"{message}; it may have happened", written or None)
    if line.confirmed:
        return Outcome("partial", code, message, written)
    return Outcome("rejected" if isinstance(error, Expired | ReadOnly) else "failed", code, message)
