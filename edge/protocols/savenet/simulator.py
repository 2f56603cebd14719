"""A gateway and the bus behind it. It powers up with the scan stopped, as the real one does."""

import struct
from collections.abc import Iterable, Mapping, Sequence

from edge.links.errors import BadReply
from edge.protocols.memory import Area, swap_bytes
from edge.protocols.savenet import frames, layout
from edge.protocols.savenet.address import word_at
from edge.protocols.savenet.frames import BLOCK, Coding
from edge.protocols.savenet.layout import CONTROL, LATCHES, MAP, POINTS, TERMINALS, WATCHES, Point, Sign
from edge.protocols.simulator import Simulator

_WRITABLE = frozenset().union(
    *layout.OUTPUTS,
    range(CONTROL + 1, CONTROL + TERMINALS.stop),
    range(WATCHES.start, layout.RETRIES + 1),
    range(0x800, layout.SIZE),
)
_SECOND_COUNTER = 0x007


class _Malformed(Exception):
    """The request's fields do not make up its command."""


def implied_map(words: Iterable[int]) -> dict[int, str]:
    """A map in which these words exist, as far as one can be."""
    fitting: dict[int, Sequence[str]] = {}
    for point in (POINTS[word] for word in sorted(words) if word in POINTS):
        before = fitting.get(point.terminal, point.kinds)
        fitting[point.terminal] = [kind for kind in before if kind in point.kinds] or before
    return {terminal: kinds[0] for terminal, kinds in fitting.items()}


class SavenetSimulator(Simulator):
    """The bus makes one round for each request and each tick."""

    def __init__(self, coding: Coding, sign: Sign, stored_map: Mapping[int, str], autostart: bool) -> None:
        super().__init__()
        self.unplugged: set[int] = set()
        """Terminals that do not respond."""
        self.stalled = False
        self.hardware_error = False
        self._coding = coding
        self._sign = sign
        self._autostart = autostart
        self._stored_map = layout.pack_map(stored_map)
        self.power_up()

    def power_up(self) -> None:
        self.running = False
        self._words = [0] * layout.SIZE
        self._words[layout.VERSION], self._words[layout.RETRIES] = 0x0110, 0x3000
        self._words[MAP.start : MAP.stop] = self._stored_map
        self._scanned: Mapping[int, str] = {}
        self._opening: dict[int, int] = {}

    def commission(self) -> None:
        """Whoever stored a map with the configurator has started the scan too."""
        if any(self._stored_map) and not self._autostart:
            self._set(layout.SCAN_FLAG, 1)

    def request_length(self, prefix: bytes) -> int | None:
        return frames.frame_length(prefix)

    def answer(self, request: bytes) -> Sequence[bytes]:
        self.tick()
        command, body = request[1:3], request[:-3]
        if len(request) < 9 or not request.endswith(b"@"):
            return [self._coding.reply(command, frames.BAD_FORMAT)]
        if request[-3:-1] != frames.checksum(body):
            return [self._coding.reply(command, frames.BAD_CHECKSUM)]
        try:
            reply = self._execute(command, self._coding.request_fields(command, body[6:]))
        except (_Malformed, BadReply):
            return [self._coding.reply(command, frames.BAD_FORMAT)]
        return [self._coding.reply(command, frames.UNKNOWN_COMMAND if reply is None else 0, reply or b"")]

    def tick(self) -> None:
        words = self._words
        if self.running and not self.stalled:
            words[layout.SCAN_COUNTER] = words[_SECOND_COUNTER] = words[layout.SCAN_COUNTER] + 1 & 0xFFFF
            for terminal, kind in self._scanned.items():
                self._visit(terminal, kind)
        line_error = any(words[CONTROL + terminal] & layout.NO_RESPONSE for terminal in self._scanned)
        words[layout.ERROR_FLAGS] = line_error | self.hardware_error << 1

    def peek(self, area: Area, cell: int, count: int = 1) -> bytes:
        cells = layout.to_cells([self._load(word_at(area, each)) for each in range(cell, cell + count)])
        return layout.from_analogue(cells, self._sign) if area.name == "AI" else cells

    def poke(self, area: Area, cell: int, data: bytes) -> None:
        for each, (value,) in enumerate(struct.iter_unpack("<h", data), cell):
            raw = layout.to_analogue(value, self._sign) if area.name == "AI" else value & 0xFFFF
            word = word_at(area, each)
            # A gateway that has just powered up holds no outputs, and autostart would leave one that did.
            # So the values that a simulation opens with wait for the first start.
            if self._autostart and not self._scanned and any(word in span for span in layout.OUTPUTS):
                self._opening[word] = raw
            else:
                self._set(word, raw)

    def _visit(self, terminal: int, kind: str) -> None:
        control = self._words[CONTROL + terminal]
        command = control & layout.COMMAND
        if terminal in self.unplugged:
            failures = min(7, (control >> 12 & 7) + 1)
            command |= failures << 12 | (layout.NO_RESPONSE if failures >= 3 else 0x0400)
        elif kind == "pulse" and command - layout.CLEAR_COUNTER in layout.CHANNELS["CNT"]:
            self._set(Point("CNT", terminal, command - layout.CLEAR_COUNTER).word, 0)
            command = 0
        self._words[CONTROL + terminal] = command

    def _execute(self, command: bytes, fields: bytes) -> bytes | None:
        """The reply's fields, or None for an unknown command."""
        match command:
            case frames.READ | frames.WRITE:
                return self._transfer(fields, 1, frames.MAX_WORDS, writing=command == frames.WRITE)
            case frames.READ_BLOCKS | frames.WRITE_BLOCKS if fields and 0 < fields[0] <= frames.MAX_BLOCKS:
                writing = command == frames.WRITE_BLOCKS
                return fields[:1] + self._transfer(
                    fields[1:], fields[0], frames.MAX_BLOCK_WORDS, writing=writing
                )
            case frames.RESET if not fields:
                self.power_up()
            case frames.SET_MAP if len(fields) == len(TERMINALS) and max(fields) < len(layout.KINDS):
                kinds = {terminal: layout.KINDS[kind] for terminal, kind in enumerate(fields, 1)}
                self._words[MAP.start : MAP.stop] = layout.pack_map(kinds)
            case frames.SCAN if fields in (b"\0", b"\1"):
                self._set(layout.SCAN_FLAG, fields[0])
            case frames.RESET | frames.SET_MAP | frames.SCAN | frames.READ_BLOCKS | frames.WRITE_BLOCKS:
                raise _Malformed
            case _:
                return None
        return b""

    def _transfer(self, fields: bytes, blocks: int, most: int, *, writing: bool) -> bytes:
        reply, pending = b"", list[tuple[int, int]]()
        for _ in range(blocks):
            first, count = BLOCK.unpack_from(fields.ljust(BLOCK.size, b"\0"))
            end = BLOCK.size + 2 * count * writing
            if not 0 < count <= most or len(fields) < end:
                raise _Malformed
            reply += fields[: BLOCK.size]
            if writing:
                pending += enumerate(layout.to_words(swap_bytes(fields[BLOCK.size : end])), first)
            else:
                reply += struct.pack(f">{count}H", *map(self._load, range(first, first + count)))
            fields = fields[end:]
        if fields:
            raise _Malformed
        for word, value in pending:
            if word in _WRITABLE or word == layout.SCAN_FLAG:  # any other is dropped without a word
                self._set(word, value)
        return reply

    def _load(self, word: int) -> int:
        if word == layout.SCAN_FLAG:
            return int(self.running)
        return self._words[word] if word < layout.SIZE else 0

    def _set(self, word: int, value: int) -> None:
        words = self._words
        if word == layout.SCAN_FLAG:
            if value and not self.running:  # the map counts as it stands at the start
                self._scanned = layout.unpack_map(words[MAP.start : MAP.stop])
                while self._opening:
                    self._set(*self._opening.popitem())
            self.running = bool(value)
            return
        self._opening.pop(word, None)
        old, words[word] = words[word], value
        for latch, at in zip(LATCHES, WATCHES[::3], strict=True):
            watched, rising, falling = words[at : at + 3]
            if not (watched and self.running):
                break
            if watched == word:
                words[latch] |= value & ~old & rising | old & ~value & falling
