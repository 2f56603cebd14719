"""The PLC's status, as RT reports it."""

import struct
from dataclasses import dataclass
from typing import Self

from edge.protocols.driver import Status

RUN, OUTPUTS_ENABLED, REMOTE = 0x01, 0x10, 0x80

_MODELS = {
    "02": "FP5 16K",
    "03": "FP3 10K",
    "04": "FP1 C14/C16",
    "05": "FP0, FP1 C24/C40 or FP-M 2.7K",
    "06": "FP0, FP1 C56/C72 or FP-M 5K",
    "08": "FP3H BASIC",
    "09": "FP3 BASIC",
    "12": "FP5 24K",
    "13": "FP3 16K or FP-C",
    "20": "FP10, FP10S, FP-X or FP-XH",
}
_FLAGS = ("run", "test", "break", "break_enabled", "outputs_enabled", "single_step", "message", "remote")
_ERRORS = (
    "self_diagnosis", "voltage_dip", "fuse", "intelligent_unit",
    "io_verify", "battery", "battery_latched", "operation",
)  # fmt: skip
_FIELDS = struct.Struct("<BBBBxBH")


@dataclass(frozen=True, slots=True)
class PlcStatus:
    model_code: str
    version: str
    program_size: int | None
    """In K steps, where the PLC tells."""
    flags: int
    errors: int
    diagnosis: int

    @classmethod
    def parse(cls, data: bytes) -> Self:
        """The first three fields are decimal digits, though later models put hex digits there."""
        model, version, size, flags, errors, diagnosis = _FIELDS.unpack(data)
        steps = int(f"{size:X}") if size and f"{size:X}".isdecimal() else None
        return cls(f"{model:02X}", f"{version >> 4:X}.{version & 15:X}", steps, flags, errors, diagnosis)

    @property
    def model(self) -> str | None:
        return _MODELS.get(self.model_code)

    @property
    def running(self) -> bool:
        return bool(self.flags & RUN)

    def summary(self) -> str:
        model = self.model or f"model {self.model_code}"
        mode = ("RUN" if self.running else "PROG") + (", REMOTE" if self.flags & REMOTE else "")
        return f"{model}, version {self.version}, {mode}"

    def published(self) -> Status:
        details = {
            "model": self.model,
            "model_code": self.model_code,
            "version": self.version,
            "program_k_steps": self.program_size,
            "flags": _names(_FLAGS, self.flags),
            "errors": _names(_ERRORS, self.errors),
            "self_diagnosis": self.diagnosis,
        }
        return Status("run" if self.running else "stop", details)


def _names(names: tuple[str, ...], bits: int) -> list[str]:
    return [name for bit, name in enumerate(names) if bits >> bit & 1]
