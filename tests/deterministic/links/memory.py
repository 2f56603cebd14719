"""A simulator's memory as the scenario's words, and what a request would do to them."""

import struct
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path

import orjson

from edge.config.load import load
from edge.config.sources import Sources
from edge.protocols.sharp_jw.frames import Permit
from tests.deterministic.links.protocols import PROTOCOLS
from tests.deterministic.links.scenario import BITS, WORDS, Device, Link
from tests.deterministic.scenario import NODE

_ALL = 0xFFFF


class _Text(Sources):
    def __init__(self, text):
        super().__init__()
        self._text = text

    def read(self, path):
        return self._text


def configuration(devices, data_dir, read_only=False, running=None):
    document = {
        "node": NODE,
        "data_dir": str(data_dir),
        "read_only": read_only,
        "http": {"listen": "off"},
        "mqtt": {"url": "mqtt://127.0.0.1"},
        "devices": [device.block() for device in devices],
    }
    return load(Path("plant.yaml"), _Text(orjson.dumps(document, option=orjson.OPT_INDENT_2)), running)


@cache
def _driver(link, station, keys):
    """It never has a line. It has seen every word, since SAVENET's simulator maps those that it has seen."""
    driver = configuration([Device("any", link, station, keys=keys)], "unused").devices[0].driver
    for word in range(WORDS):
        driver.parse_address(PROTOCOLS[link.protocol].word(word))
    return driver


def plain(link):
    """Without what makes no difference to a frame."""
    return Link(link.protocol, "serial" if link.serial else "tcp", variant=link.variant)


class Memory:
    def __init__(self, link, station, keys=()):
        driver, protocol = _driver(plain(link), station, keys), PROTOCOLS[link.protocol]
        self.simulator = driver.simulator()
        protocol.prepare(self.simulator, link)
        self._first = driver.parse_address(protocol.word(0))
        self._bits = driver.parse_address(protocol.bit(BITS, 0))
        self._cells = 2 // self._first.area.width

    def __getitem__(self, word):
        return int.from_bytes(self.simulator.peek(*self._place(word), self._cells), "little")

    def __setitem__(self, word, value):
        self.simulator.poke(*self._place(word), value.to_bytes(2, "little"))

    def words(self):
        words = list(struct.unpack(f"<{WORDS}H", self.simulator.peek(*self._place(0), WORDS * self._cells)))
        words[BITS] = self[BITS]
        return words

    def _place(self, word):
        if word == BITS:
            return self._bits.area, self._bits.cell
        return self._first.area, self._first.cell + word * self._cells


@dataclass(frozen=True, slots=True)
class Meaning:
    kind: str
    """read, write, stop, permit, connect, or status for a read of anything but the scenario's words."""
    words: tuple = ()
    writes: tuple = ()
    """Each is a word, the mask of the bits that are written, and their value."""

    def __repr__(self):
        if self.writes:
            shown = (f"{w}={v}" if mask == _ALL else f"{w}&{mask}={v}" for w, mask, v in self.writes)
            return f"write {' '.join(shown)}"
        return f"read {self.words[0]}..{self.words[-1]}" if self.words else self.kind


@cache
def _probes(link, station):
    probes = Memory(link, station), Memory(link, station)
    for probe, fill in zip(probes, (0, _ALL), strict=True):
        for word in range(WORDS):
            probe[word] = fill
    return probes


@lru_cache(50_000)
def meaning_of(link, station, request):
    """Found by trying it on a memory of zeros and one of ones, so no protocol needs a second decoder.

    That also shows a write that changes nothing, and one that never arrives.
    """
    zeros, ones = _probes(link, station)
    for probe in (ones, zeros):
        probe.simulator.running, probe.simulator.permit = True, Permit.EVERYTHING
        reply = probe.simulator.answer(request)
    if not zeros.simulator.running:
        return Meaning("stop")
    if zeros.simulator.permit != Permit.EVERYTHING:
        return Meaning("permit")
    pairs = enumerate(zip(zeros.words(), ones.words(), strict=True))
    if writes := tuple((word, mask, low) for word, (low, high) in pairs if (mask := low ^ high ^ _ALL)):
        for word, _, _ in writes:
            zeros[word], ones[word] = 0, _ALL
        return Meaning("write", tuple(word for word, _, _ in writes), writes)
    if zeros.simulator.answer(request) != reply:  # it holds a counter
        return Meaning("status")
    words = []
    for word in range(WORDS):
        zeros[word] = _ALL
        words += [word] * (zeros.simulator.answer(request) != reply)
        zeros[word] = 0
    return Meaning("read", tuple(words)) if words else Meaning("status")
