"""The smaller controllers have each setting at two addresses: one in RAM, and one that also writes EEPROM."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from edge.protocols.tag import Purpose, Tag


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
_WORDING = {
    "watchdog": ("is the watchdog", "One write each second uses them up in 28 hours, so use"),
    "ack": ("is an ack", "It is written for every record, so use"),
}
_OTHERWISE = ("is writable", "If you write it often, use")


def warnings(written_words: Sequence[tuple[Tag, Purpose]]) -> Iterator[str]:
    """One for each range and wording. No key names the model, so each says to which models it applies."""
    for eeprom in _EEPROMS:
        groups: dict[tuple[str, str], list[Tag]] = {}
        for tag, purpose in written_words:
            if tag.address.cell in eeprom.words:
                groups.setdefault(_WORDING.get(purpose, _OTHERWISE), []).append(tag)
        for (what, advice), (first, *others) in groups.items():
            more = f" The same applies to {len(others)} more of its tags." if others else ""
            yield (
                f"tag {first.name} {what}, and on {eeprom.models} its address {first.address.text} is "
                f"in EEPROM, which wears out after about 100,000 writes. {advice} the RAM "
                f"address {first.address.cell - eeprom.above_ram}W, whose value is lost at power-off.{more}"
            )
