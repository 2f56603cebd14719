"""The smaller controllers have each setting at two addresses: one in RAM, and one that also writes EEPROM."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from edge.protocols.tag import Tag


@dataclass(frozen=True, slots=True)
class _Eeprom:
    models: str
    words: range
    above_ram: int
    """How far each address lies above its twin in RAM."""


_EEPROMS = (
    _Eeprom("an SDC15, SDC35, SDC36 or C1M", range(16657, 31244), 16384),
    _Eeprom("a CMQ-V", range(4001, 5400), 3000),
)


def warnings(writable_words: Sequence[Tag]) -> Iterator[str]:
    """One for each range in use. No key names the model, so each says to which models it applies."""
    for eeprom in _EEPROMS:
        if tags := [tag for tag in writable_words if tag.address.cell in eeprom.words]:
            first, *others = tags
            more = f" The same applies to {len(others)} more of its tags." if others else ""
            yield (
                f"tag {first.name} is writable, and on {eeprom.models} its address {first.address.text} is "
                "in EEPROM, which wears out after about 100,000 writes. If you write it often, use the RAM "
                f"address {first.address.cell - eeprom.above_ram}W, whose value is lost at power-off.{more}"
            )
