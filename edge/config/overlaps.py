"""Watchdogs and acks that share memory with other tags of their unit."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from edge.config.shards import Fault
from edge.protocols.device import Device, Record
from edge.protocols.tag import Tag
from edge.protocols.written import Written, bits_of, written_by, written_unasked

_PAGE = 256  # bits. Only tags that touch the same page are compared
_HARM = {
    "watchdog": "Each would overwrite the other",
    "ack": "Each would overwrite the other, and records could be lost",
    "pulse": "It would set and clear that bit with no command",
    "writable": "That value would change with no command, and a command would overwrite our own",
    "trigger": "It would make records that the PLC did not, or hide those that it did",
    "tag": "It would change that value, which must stay still until the record is acknowledged",
}


class _Use(NamedTuple):
    """A tag that we write, or that a record reads."""

    device: Device
    tag: Tag
    role: str
    record: Record | None = None


def check_overlaps(unit: Sequence[Device], error: Fault, warn: Fault) -> None:
    """Takes all the devices of one unit."""
    for row, other in _overlaps(unit):
        name = "writable tag" if other.role == "writable" else other.role
        message = (
            f"the {row.purpose} {row.tag.name} ({row.key}) needs memory of its own, but shares it with the "
            f"{name} {other.tag.name} ({other.tag.address.text})"
            + (f" of record {other.record.name}" if other.record else "")
            + (f" of device {other.device.name}" if other.device is not row.device else "")
            + f". {_HARM[other.role]}"
        )
        key = "watchdog" if row.purpose == "watchdog" else "records"
        (error if _is_refused(row, other) else warn)(row.device, key, message)


def _is_refused(row: Written, other: _Use) -> bool:
    """Only within one device and one area. Other overlaps have always loaded, so they must go on loading."""
    if other.device is not row.device or other.tag.address.area is not row.tag.address.area:
        return False
    if row.purpose == "watchdog":
        return other.role in ("ack", "pulse", "trigger")
    return other.role == "ack" or (other.record is not None and other.record.ack is row.tag)


def _overlaps(unit: Sequence[Device]) -> Iterator[tuple[Written, _Use]]:
    """Each pair once. Only watchdogs and acks are kept, since there may be a million other tags."""
    kept: dict[tuple[str, int], list[Written]] = {}

    def near(device: Device, tag: Tag) -> list[Written]:
        memory, pages = _pages(device, tag)
        return [row for page in pages for row in kept.get((memory, page), ())]

    def pairs(use: _Use) -> Iterator[tuple[Written, _Use]]:
        bits = bits_of(use.device.driver, use.tag)
        return ((row, use) for row in dict.fromkeys(near(use.device, use.tag)) if row.bits.overlaps(bits))

    for device in unit:
        for row in written_unasked(device):
            yield from pairs(_Use(*row))
            memory, pages = _pages(device, row.tag)
            for page in pages:
                kept.setdefault((memory, page), []).append(row)
    for device in unit if kept else ():
        for row in written_by(device):
            if row.purpose in ("pulse", "writable") and near(device, row.tag):
                yield from pairs(_Use(*row))
        for record in device.records:
            for tag in dict.fromkeys([record.trigger, *record.tags]):
                yield from pairs(_Use(device, tag, "trigger" if tag is record.trigger else "tag", record))


def _pages(device: Device, tag: Tag) -> tuple[str, range]:
    memory, first = device.driver.first_bit(tag.address)
    last = first + 8 * tag.address.area.width * tag.codec.cells - 1
    return memory, range(first // _PAGE, last // _PAGE + 1)
