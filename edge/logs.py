"""Log lines for an operator: one per event, whatever text it quotes, and no floods."""

import logging
import os
import re
import select
import sys
import threading
from collections import deque
from collections.abc import Hashable
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache

import orjson

from edge.machine import machine

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\ud800-\udfff]")
_MOST_WAITING = 2**20  # bytes of lines that nobody has read yet
_LAST_LINES = 2.0  # how long an exit waits for them


def printable(text: str) -> str:
    """Text that can neither start a line of its own nor steer a terminal."""
    return _UNPRINTABLE.sub(lambda match: repr(match[0])[1:-1], text)


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")[:-6] + "Z"
        message = printable(record.getMessage())
        trace = self.formatException(record.exc_info) if record.exc_info else None
        if not self._as_json:
            return f"{when} {record.levelname:<7} {message}" + (f"\n{trace}" if trace else "")
        entry = {"time": when, "level": record.levelname.lower(), "logger": record.name, "message": message}
        entry |= getattr(record, "fields", {})
        return orjson.dumps(entry | ({"traceback": trace} if trace else {})).decode()


class _Handler(logging.Handler):
    """Writes from a thread of its own, so that a log which nobody reads stops neither scans nor commands."""

    def __init__(self, descriptor: int) -> None:
        super().__init__()
        self.dropped = 0
        self._unreported = 0
        self._descriptor = descriptor
        self._lines: deque[bytes] = deque()
        self._size = 0
        self._news = threading.Condition()
        threading.Thread(target=self._write, name="log", daemon=True).start()

    def emit(self, record: logging.LogRecord) -> None:
        try:
            line = self._encode(record)
        except Exception as error:  # logging's own report of it would write to the stream directly
            line = f"a log line could not be made: {error!r}\n".encode()
        with self._news:
            if self._size > _MOST_WAITING or self._unreported:
                self.dropped += 1
                self._unreported += 1
            else:
                self._queue(line)

    def flush(self) -> None:
        with self._news:
            self._news.wait_for(lambda: not self._size, _LAST_LINES)

    def _encode(self, record: logging.LogRecord) -> bytes:
        return f"{self.format(record)}\n".encode(sys.stderr.encoding, "backslashreplace")

    def _queue(self, line: bytes) -> None:
        self._lines.append(line)
        self._size += len(line)
        self._news.notify_all()

    def _write(self) -> None:
        while True:
            with self._news:
                self._news.wait_for(lambda: self._lines)
                lines = b"".join(self._lines)
                self._lines.clear()
            rest = memoryview(lines)
            with suppress(OSError):  # a closed pipe or a full disk
                while rest:
                    select.select([], [self._descriptor], [])  # it may have been handed over non-blocking
                    rest = rest[os.write(self._descriptor, rest) :]
            with self._news:
                self._size -= len(lines)
                if self._unreported and self._size <= _MOST_WAITING:
                    text = f"{self._unreported} log lines were dropped, because the log was not being read"
                    self._queue(
                        self._encode(logging.LogRecord(__name__, logging.ERROR, "", 0, text, (), None))
                    )
                    self._unreported = 0
                self._news.notify_all()


@cache
def _handler() -> _Handler:
    handler = _Handler(2)
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    return handler


def dropped_lines() -> int:
    return sum(each.dropped for each in logging.root.handlers if isinstance(each, _Handler))


def configure(level: str, as_json: bool = False) -> None:
    _handler().setFormatter(_Formatter(as_json))
    logging.getLogger("edge").setLevel(level.upper())
    logging.getLogger("edge.audit").setLevel(logging.INFO)


class Throttle:
    """Lets each kind of complaint through once per interval. Kinds must come from a small set."""

    def __init__(self, logger: logging.Logger, interval: float = 300) -> None:
        self._logger = logger
        self._interval = interval
        self._seen: dict[Hashable, tuple[float, int]] = {}

    def log(
        self, kind: Hashable, message: str, level: int = logging.WARNING, trace: Exception | None = None
    ) -> bool:
        now = machine().monotonic()
        quiet_until, held = self._seen.get(kind, (now, 0))
        if now < quiet_until:
            self._seen[kind] = (quiet_until, held + 1)
            return False
        self._seen[kind] = (now + self._interval, 0)
        more = f" (and {held} like it since the last report)" if held else ""
        self._logger.log(level, "%s%s", message, more, exc_info=trace)
        return True

    def forget(self, kind: Hashable) -> None:
        """That trouble is over, so its next complaint is news."""
        self._seen.pop(kind, None)
