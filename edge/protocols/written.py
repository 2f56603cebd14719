"""The bits that we write to a unit, named so that every device and notation gives the same name."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from edge.protocols.device import Device
from edge.protocols.driver import Driver
from edge.protocols.tag import Purpose, Tag


class Bits(NamedTuple):
    """Some bits of one memory of a unit. Bit 0 of `mask` is the memory's bit `first`."""

    memory: str
    first: int
    mask: int

    def overlaps(self, other: "Bits") -> bool:
        low, high = (self, other) if self.first <= other.first else (other, self)
        return self.memory == other.memory and bool(low.mask >> high.first - low.first & high.mask)


class Written(NamedTuple):
    """A row of the table of what we write. Its key and bits are worked out on demand, as few are needed."""

    device: Device
    tag: Tag
    purpose: Purpose

    @property
    def key(self) -> str:
        return key_of(self.device.driver, self.tag)

    @property
    def bits(self) -> Bits:
        return bits_of(self.device.driver, self.tag)


def written_unasked(device: Device) -> list[Written]:
    """The rows of a device that need no command."""
    rows = [Written(device, device.watchdog.tag, "watchdog")] if device.watchdog else []
    return rows + [Written(device, record.ack, "ack") for record in device.records if record.ack]


def written_by(device: Device) -> Iterator[Written]:
    """All the rows of a device. A watchdog or an ack comes first, and has no second row for `writable`."""
    yield from (unasked := written_unasked(device))
    listed = {row.tag.name for row in unasked}
    for tag in device.tags.values():
        if tag.writable and tag.name not in listed:
            yield Written(device, tag, "pulse" if tag.pulse else "writable")


def bits_of(driver: Driver[Any], tag: Tag) -> Bits:
    mask = tag.codec.mask or b"\xff" * (tag.codec.cells * tag.address.area.width)
    return Bits(*driver.first_bit(tag.address), int.from_bytes(mask, "little"))


def key_of(driver: Driver[Any], tag: Tag) -> str:
    """Names a tag's place in what we remember about its unit. It is stored, so its form is fixed."""
    bits = tag.codec.shape.bits
    return driver.absolute_address(tag.address) + (":{}-{}".format(*bits) if bits else "")
