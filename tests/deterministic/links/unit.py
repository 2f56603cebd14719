"""One physical unit: its simulator, its faults, and its PLC program. It outlasts reloads and kills."""

import asyncio
from collections import defaultdict

from tests.deterministic.links import scenario as s
from tests.deterministic.links.memory import Memory, meaning_of, plain
from tests.deterministic.links.protocols import PROTOCOLS

_PROGRAM_CYCLE = 0.25


class Unit:
    def __init__(self, device, clock):
        self.link, self.station, self.key = device.link, device.station, device.unit
        self.name = f"{self.link.number}/{self.station}"
        self.memory = Memory(self.link, self.station, device.keys)
        self.simulator = self.memory.simulator
        self.faults = []
        """Each takes the meaning of a request, and returns None or what becomes of it.

        That is `dead`, `lost request`, `lost reply`, `refused`, `slow` or `late`.
        """
        self.frames = []
        self.history = defaultdict(list)
        """For each word: every value that it has held, with the time from which it did."""
        self.is_producing = True
        self.own_bits = 0
        """The mask of the push buttons that the PLC has set itself."""
        self._clock = clock
        self._protocol = PROTOCOLS[self.link.protocol]
        self._plain = plain(self.link)
        self._numbers = dict.fromkeys(range(s.WORDS), 60 * (self.station + 4 * self.link.number - 1))
        self._offset = self._numbers[0]
        for word in range(s.WORDS):
            is_signal = word in (s.ALIVE, s.COUNT, s.ACK, s.WRONG_ACK, s.TALLY, s.BITS)
            self.put(word, 0 if is_signal else self.value_for(word, 0))

    def value_for(self, word, number):
        return s.marked(word, self._offset + number)

    def new_value(self, word):
        """No other command writes it, so it tells which command a frame belongs to."""
        self._numbers[word] += 1
        return s.marked(word, self._numbers[word])

    def put(self, word, value):
        self.memory[word] = value
        self.history[word].append((self._clock(), value))

    def meaning(self, request):
        return meaning_of(self._plain, self.station, self._protocol.without_id(request, self.link))

    def fate(self, meaning):
        return next(filter(None, (fault(meaning) for fault in self.faults)), None)

    def answer(self, frame, request):
        meaning, simulator = frame.meaning, self.simulator
        if frame.fate == "refused" and meaning.words:
            frame.refused = True
            return self._protocol.refuse(simulator, request)
        frame.refused = bool(meaning.writes) and not getattr(simulator, "permit", True)
        frame.acted = not frame.refused
        replies = simulator.answer(request)
        if meaning.kind == "stop":
            simulator.running = True  # as if by an operator, so that each `stop` finds it running
        for word, _, _ in meaning.writes if frame.acted else ():
            self.history[word].append((self._clock(), self.memory[word]))
        return replies

    def make_part(self):
        """The handshake of docs/signals.md."""
        if self.memory[s.COUNT] == self.memory[s.ACK]:
            self._make(s.COUNT, s.SERIAL, s.TORQUE)

    def make_lot(self):
        self._make(s.TALLY, s.LOT, s.WEIGHT)

    async def produce(self, record, every):
        while True:
            await asyncio.sleep(every)
            while record == "part" and self.memory[s.COUNT] != self.memory[s.ACK]:
                await asyncio.sleep(_PROGRAM_CYCLE)
            if not self.is_producing:
                return
            self.make_part() if record == "part" else self.make_lot()

    def _make(self, trigger, *words):
        number = self.memory[trigger] + 1
        for word in words:
            self.put(word, self.value_for(word, number))
        self.put(trigger, number)
