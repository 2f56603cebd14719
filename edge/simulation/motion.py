"""Plausible, moving values for simulated tags."""

import math
import zlib
from contextlib import suppress
from itertools import cycle, islice

from edge.protocols.device import Device, Record
from edge.protocols.simulator import Simulator
from edge.protocols.tag import Tag
from edge.protocols.values import Value

_MOST_PER_STEP = 1000
_PART_EVERY = 3.0


class Motion:
    """Writable tags get a first value and then keep what is written. The rest move while the device runs."""

    def __init__(self, device: Device, simulator: Simulator) -> None:
        self._simulator = simulator
        simulator.commission()
        # Bits go last, so that they win over a word that holds them.
        tags = sorted(device.tags.values(), key=lambda tag: tag.address.bit is not None)
        written = {
            (tag.address.area, cell)
            for tag in tags
            if tag.writable and tag.address.bit is None
            for cell in tag.cells
        }
        self._records = dict.fromkeys(device.records, 0.0)
        signals = [tag for record in device.records for tag in (record.trigger, record.ack) if tag]
        signals += [device.watchdog.tag] if device.watchdog else []
        kept = {tag.name for tag in (*signals, *(tag for record in device.records for tag in record.tags))}
        moving = [
            tag
            for tag in tags
            if not (
                tag.writable
                or tag.name in kept
                or any((tag.address.area, cell) in written for cell in tag.cells)
            )
        ]
        self._moving, self._count = cycle(moving), min(len(moving), _MOST_PER_STEP)
        self._elapsed = 0.0
        for tag in tags:
            self._set(tag)
        for tag in signals:
            self._set(tag, False if tag.codec.type == "bool" else 0)

    def step(self, seconds: float) -> None:
        self._simulator.tick()
        if self._simulator.running:
            self._elapsed += seconds
            for tag in islice(self._moving, self._count):
                self._set(tag)
            for record in self._records:
                self._make_part(record)

    def _make_part(self, record: Record) -> None:
        """The PLC's side of the handshake: the values, then the trigger, then nothing until the ack."""
        trigger = self._get(record.trigger)
        if self._elapsed < self._records[record] + _PART_EVERY or (
            record.ack and self._get(record.ack) != trigger
        ):
            return
        self._records[record] = self._elapsed
        for tag in record.tags:
            self._set(tag)
        if record.trigger.codec.type == "bool":
            self._set(record.trigger, not trigger)
        else:
            self._set(record.trigger, int(trigger or 0) % min(record.trigger.codec.raw_range[1], 30_000) + 1)

    def _get(self, tag: Tag) -> Value | None:
        with suppress(ValueError):
            return tag.codec.decode(self._simulator.peek(tag.address.area, tag.address.cell, tag.codec.cells))
        return None

    def _set(self, tag: Tag, value: object = None) -> None:
        with suppress(ValueError):  # limits that no raw value meets
            self._simulator.apply(tag.encode(value_at(tag, self._elapsed) if value is None else value)[0])


def value_at(tag: Tag, seconds: float) -> object:
    seed, codec = zlib.crc32(tag.name.encode()), tag.codec
    if codec.type == "bool":
        return not tag.writable and (seconds + seed % 17) % (12 + seed % 19) > 4
    if codec.type == "string":
        return f"LOT-{1000 + seed % 8000 + int(seconds // 30)}"[: codec.shape.length]
    scale, offset = codec.shape.scale, codec.shape.offset
    if tag.min is None and tag.max is None and codec.whole:
        return (seed % 900 + int(seconds * (1 + seed % 3) / 2)) % (codec.raw_range[1] + 1) * int(scale) + int(
            offset
        )
    most = 100 if codec.type.startswith("float") else min(1000, codec.raw_range[1])
    low = tag.min if tag.min is not None else min(offset, offset + most * scale, tag.max or math.inf)
    high = tag.max if tag.max is not None else low + abs(most * scale)
    wave = (
        0 if tag.writable else math.sin(seconds / (3 + seed % 7) + seed) + math.sin(seconds * 1.3 + seed) / 8
    )
    value = low + (high - low) * (0.5 + wave / 4)
    return round(value) if codec.whole else round(value, 2)
