"""A bounded log of frames, one JSON object to a line, and playing it back."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from itertools import cycle
from logging.handlers import RotatingFileHandler
from pathlib import Path

import orjson

from edge.links.channel import Direction, Trace
from edge.links.link import Link
from edge.units import now_ms

HALF = 8 * 2**20


@contextmanager
def recording(path: Path, half: int = HALF) -> Iterator[Trace]:
    with closing(RotatingFileHandler(path, maxBytes=half, backupCount=1, encoding="utf-8")) as handler:
        handler.handleError = lambda record: None  # type: ignore[method-assign]  # a full disk must not stop polling

        def trace(link: Link, direction: Direction, frame: bytes) -> None:
            line = orjson.dumps({"ts": now_ms(), "link": str(link), direction: frame.hex()}).decode()
            handler.emit(logging.makeLogRecord({"msg": line}))

        yield trace


@dataclass(slots=True)
class Replay:
    """What one link carried."""

    exchanges: dict[bytes, list[list[bytes]]] = field(default_factory=dict)
    """For each request, what came back each time that it was sent: whole, damaged or nothing."""
    received: list[bytes] = field(default_factory=list)
    _turns: dict[bytes, Iterator[list[bytes]]] = field(default_factory=dict)

    async def answer(self, request: bytes, simulated: Sequence[bytes]) -> Sequence[bytes]:
        """A simulator's intercept. A request that was never recorded gets silence, not a made-up reply."""
        number = _transaction_id(request)
        request = _renumbered(request, -number)
        if request not in self.exchanges:
            return ()
        replies = next(self._turns.setdefault(request, cycle(self.exchanges[request])))
        return [_renumbered(reply, number) for reply in replies]


def _transaction_id(request: bytes) -> int:
    """The first two bytes, if a protocol id of 0 and the length follow as in Modbus TCP. Otherwise 0."""
    numbered = len(request) > 6 and int.from_bytes(request[2:6]) == len(request) - 6
    return int.from_bytes(request[:2]) if numbered else 0


def _renumbered(frame: bytes, by: int) -> bytes:
    """Transaction ids are kept relative to that of the request, so a late reply is still late when played."""
    if len(frame) < 2:
        return frame
    return ((int.from_bytes(frame[:2]) + by) % 0x10000).to_bytes(2) + frame[2:]


def read_recording(path: Path) -> dict[str, Replay]:
    """Raises OSError, or ValueError naming the line."""
    replays: dict[str, Replay] = {}
    current: dict[str, list[bytes]] = {}
    numbers: dict[str, int] = {}
    older = Path(f"{path}.1")
    for file in [older, path] if older.exists() else [path]:
        for number, line in enumerate(file.read_bytes().splitlines(keepends=True), 1):
            try:
                entry = orjson.loads(line) if line.strip() else None
                if entry:
                    link, replay = entry["link"], replays.setdefault(entry["link"], Replay())
                    if "sent" in entry:
                        request = bytes.fromhex(entry["sent"])
                        current[link], numbers[link] = [], _transaction_id(request)
                        replay.exchanges.setdefault(_renumbered(request, -numbers[link]), []).append(
                            current[link]
                        )
                    else:
                        frame = bytes.fromhex(entry.get("received") or entry["dropped"])
                        current.get(link, []).append(_renumbered(frame, -numbers.get(link, 0)))
                        replay.received.append(frame)
            except (ValueError, KeyError, TypeError):
                if line.endswith(b"\n"):  # else it is the last, cut short as the connector died
                    raise ValueError(f"{file}:{number}: not a line of a recording") from None
    return replays
