"""The wall clock, which on a small box begins in 1970 and is set later."""

import os
import re
from pathlib import Path

from edge.machine import machine
from edge.units import now_ms

EARLIEST_MS = 1_796_083_200_000
"""1 December 2026, before this release was made: a clock that shows less cannot be right."""

_STEP_MS = 2000  # more than any correction that NTP makes gradually


def is_plausible(ts: int) -> bool:
    return ts >= EARLIEST_MS


def offset_ms() -> int:
    """The wall clock less the monotonic one. It stays as it is until somebody sets the clock."""
    return now_ms() - int(machine().monotonic() * 1000)


def step_since(offset: int) -> int:
    """By how many milliseconds the clock has been set since it had this offset, or 0."""
    step = offset_ms() - offset
    return step if abs(step) > _STEP_MS else 0


def unknown_zone() -> str | None:
    """A sentence, if TZ names a zone that is not installed. The C library then takes UTC without a word."""
    name = os.environ.get("TZ", "").removeprefix(":")
    is_a_rule = re.match(r"(<.+>|[A-Za-z]{3,})[-+]?\d", name) or name in ("", "UTC", "GMT")
    if is_a_rule or Path(os.environ.get("TZDIR", "/usr/share/zoneinfo"), name).is_file():
        return None
    return (
        f"the time zone {name!r} (from TZ) is not known here; use a name such as Asia/Tokyo, and "
        "install tzdata"
    )
