"""A tag: a name for a value at an address."""

from dataclasses import dataclass
from typing import Literal

from edge.protocols.memory import Address, Write
from edge.protocols.values import Codec, NoReading, Value

Purpose = Literal["watchdog", "ack", "pulse", "writable"]
"""Why we write a tag."""


class OutOfRange(ValueError):
    """A value of the right type lies beyond the tag's `min` or `max`."""


@dataclass(frozen=True, slots=True)
class Tag:
    name: str
    address: Address
    codec: Codec
    writable: bool = False
    min: float | None = None
    max: float | None = None
    deadband: float = 0
    scan: float | None = None
    """Seconds, if not the device's."""
    unit: str | None = None
    description: str | None = None
    pulse: float | None = None
    """Seconds after which we clear it again."""

    @property
    def cells(self) -> range:
        return range(self.address.cell, self.address.cell + self.codec.cells)

    @property
    def extras(self) -> dict[str, Value | list[int | float]]:
        """Its rarer keys that change what a reading or a write means, for whatever describes it."""
        shape = self.codec.shape
        if not (self.pulse or shape.bits or shape.null_values):
            return {}
        given: dict[str, Value | list[int | float] | None] = {
            "pulse": self.pulse,
            "bits": shape.bits and "{}-{}".format(*shape.bits),
            "null_values": list(shape.null_values),
        }
        return {key: value for key, value in given.items() if value}

    def is_changed_by(self, write: Write) -> bool:
        """Areas are compared by name, since the write may be that of another device on the same unit."""
        ours, theirs = self.cells, write.cells
        return (
            self.address.area.name == write.area.name
            and ours.start < theirs.stop
            and theirs.start < ours.stop
        )

    def refuse_whole_cell_bool(self) -> None:
        """For drivers whose cells hold many bits: `true` would switch all the others off."""
        if self.writable and self.codec.type == "bool" and self.address.bit is None:
            raise ValueError(f"a writable bool would overwrite all of {self.address.text}: name its bit")

    def accepts(self, value: Value) -> bool:
        """Whether it can be written, and would read back the same."""
        try:
            return self.encode(value)[1] == value
        except ValueError:
            return False

    def encode(self, value: object) -> tuple[Write, Value]:
        """The write for a value, and the value that the device will then hold. Raises ValueError."""
        data, mask = self.codec.encode(value)
        try:
            written = self.codec.decode(data)
        except NoReading:
            raise ValueError(f"{value} is one of its null_values, which stand for no reading") from None
        for number, how in ((value, ""), (written, f" (the nearest step to {value})")):
            if isinstance(number, int | float):
                if self.min is not None and number < self.min:
                    raise OutOfRange(f"{number}{how} is below the minimum, {self.min}")
                if self.max is not None and number > self.max:
                    raise OutOfRange(f"{number}{how} is above the maximum, {self.max}")
        return Write(self.address.area, self.address.cell, data, mask), written
