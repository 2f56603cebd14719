"""What a unit's memory holds of each record's last part, so that no part is stored twice."""

from collections.abc import Mapping, Sequence
from itertools import count
from typing import Any, NamedTuple

from edge.polling.scan import Reading
from edge.protocols.device import Device, Record
from edge.protocols.values import Value
from edge.protocols.written import key_of
from edge.unit_memory import UnitMemory

_NOTE = "record "


class Identity(NamedTuple):
    """A record stays the same one while it keeps its trigger, whether its ack or its name changes."""

    trigger: str
    ack: str | None
    name: str | None
    as_written: tuple[str, ...] = ()
    """The addresses of its trigger and its ack in the configuration's notation, which release 0.1 stored."""

    @classmethod
    def of(cls, device: Device, record: Record) -> "Identity":
        driver, trigger, ack = device.driver, record.trigger, record.ack
        written = trigger.address.text, ack.address.text if ack else record.name
        return cls(
            key_of(driver, trigger),
            key_of(driver, ack) if ack else None,
            f"{device.name}/{record.name}",
            written,
        )

    def likeness(self, earlier: "Identity") -> int:
        if earlier.trigger not in (self.trigger, self.as_written[0]):
            return 0
        same_ack = earlier.ack is not None and earlier.ack in (self.ack, self.as_written[1])
        return 1 + (earlier.name == self.name) + 2 * same_ack


def stored_identities(memory: UnitMemory) -> dict[str, Identity]:
    return {
        key: Identity(*fact.value.get("of") or (*key.split(" ", 2)[1:], None))
        for key, fact in memory.facts.items()
        if key.startswith(_NOTE)
    }


def match_up(
    records: Sequence[Identity], running: Mapping[str, Identity], stored: Mapping[str, Identity]
) -> list[str]:
    """Each record's key in the unit's memory: that of the known one most like it, or a new one.

    A note that no running record keeps up to date may be that of a record removed long ago, so the same
    trigger alone is not enough to inherit it.
    """
    keys: dict[int, str] = {}
    known = {**stored, **running}
    pairs = [(each.likeness(known[key]), n, key) for n, each in enumerate(records) for key in known]
    for likeness, n, key in sorted(pairs, key=lambda pair: -pair[0]):
        if likeness > (0 if key in running else 1) and n not in keys and key not in keys.values():
            keys[n] = key
    unused = (key for number in count(1) if (key := f"{_NOTE}{number}") not in known)
    return [keys.get(n) or next(unused) for n in range(len(records))]


class LastRecord:
    def __init__(self, memory: UnitMemory, key: str) -> None:
        self.key = key
        self._memory = memory

    def of(self, device: Device, record: Record, trigger: Value, reading: Reading) -> dict[str, Any]:
        """What to remember together with this part's event."""
        identity = list(Identity.of(device, record)[:3])
        return {self.key: {"of": identity, "trigger": trigger, "cells": _cells(device, record, reading)}}

    def is_same(
        self, device: Device, record: Record, trigger: Value, values: Mapping[str, Any], reading: Reading
    ) -> bool:
        """A reload may have changed the record's tags, so only those that both have are compared."""
        last = self._memory.get(self.key)
        if not last or last["trigger"] != trigger:
            return False
        if record.ack is None:  # the PLC does not hold the values still, so the trigger alone tells a repeat
            return True
        if "cells" in last:
            old, new = set(last["cells"].items()), set(_cells(device, record, reading).items())
        else:  # as release 0.1 stored it
            old = {(f"{address} {bits}", value) for address, value, bits in last["values"] or ()}
            new = {
                (f"{tag.address.text} {tag.codec.shape.bits}", repr(values[tag.name])) for tag in record.tags
            }
        common = dict(old).keys() & dict(new).keys()
        return bool(common) and all(each in new for each in old if each[0] in common)

    def forget_unless(self, trigger: Value) -> None:
        """Once another trigger has been seen, the same trigger and values are another part."""
        if (last := self._memory.get(self.key)) and last["trigger"] != trigger:
            self._memory.set(self.key, None)

    async def secure(self) -> None:
        await self._memory.keep(self.key, self._memory.get(self.key))


def _cells(device: Device, record: Record, reading: Reading) -> dict[str, str]:
    """Each tag's own bits, which a new scale or byte order leaves as they are."""
    found, cells = reading.cells_by_tag(), {}
    for tag in record.tags:
        data = found[tag.name]
        assert isinstance(data, bytes)
        mask = tag.codec.mask or b"\xff" * len(data)
        place = f"{key_of(device.driver, tag)} {mask.hex() if tag.codec.mask else len(data)}"
        cells[place] = bytes(byte & bits for byte, bits in zip(data, mask, strict=True)).hex()
    return cells
