"""A device's own keys, and which of them go with which link."""

from typing import Literal

from pydantic import Field, field_validator

from edge.links.link import Link
from edge.protocols.driver import Options
from edge.protocols.micrex_sx.messages import MAX_MESSAGE_WORDS

FramingName = Literal["ethernet", "5a", "fixed-buffer", "record"]

_POLLING_KEYS = ("cpu", "station", "g_base")
_LISTENING_KEYS = ("code", "swap", "record_bytes")
_ASCII_DATAGRAM = 1017  # bytes of data; the module sends more as two datagrams


class MicrexOptions(Options):
    cpu: int = Field(0, ge=0, le=7)
    """The CPU's number in a multi-CPU system."""
    station: int | None = Field(None, ge=1, le=246)
    """Instead of `cpu`: the SX-bus station of a P-link, PE-link or FL-net module."""
    framing: FramingName | None = None
    """`ethernet` (default on TCP) or `5a` (serial); when listening, `fixed-buffer` (default) or `record`."""
    g_base: int | None = Field(None, ge=0, le=0xFFFFFF)
    """The word of standard memory that is `g00000`: `0x800` or `0`. Required with `g` and `gr` names."""
    code: Literal["binary", "ascii"] = "binary"
    """When listening: the transmission code set in M_OPEN."""
    swap: bool = False
    """When listening: whether M_OPEN sets data swap, so that each word comes high byte first."""
    record_bytes: int | None = Field(None, ge=1, le=2 * MAX_MESSAGE_WORDS)
    """With `framing: record`: the bytes in each record (two a word), before any conversion to ASCII."""

    @field_validator("framing", "code", mode="before")
    @classmethod
    def _any_case(cls, value: object) -> object:
        return value.strip().lower() if isinstance(value, str) else value

    @field_validator("g_base", mode="before")
    @classmethod
    def _hex_or_decimal(cls, value: object) -> object:
        text = str(value).strip().lower()
        if text.lstrip("0") == "800":
            raise ValueError("800 would be decimal; the manual's base is hexadecimal, so write 0x800")
        try:
            return int(text, 16) if text.startswith("0x") else value
        except ValueError:
            raise ValueError(f"{value!r} is not a word number such as 0x800 or 0") from None

    def framing_on(self, link: Link) -> FramingName:
        """The framing to use. Raises ValueError for keys that do not go with the link or each other."""
        for key in _POLLING_KEYS if link.listens else _LISTENING_KEYS:
            if getattr(self, key) != MicrexOptions.model_fields[key].default:
                raise ValueError(f"{key} has no meaning on a {link.kind} link")
        choices: tuple[FramingName, ...] = ("fixed-buffer", "record") if link.listens else ("ethernet", "5a")
        if link.serial:
            choices = ("5a",)
        framing = self.framing or choices[0]
        if framing not in choices:
            kind = "serial" if link.serial else link.kind
            raise ValueError(f"framing on a {kind} link is {' or '.join(choices)}, not {framing}")
        if self.station is not None and self.cpu:
            raise ValueError("a device is one module: give either cpu or station")
        if (framing == "record") != (self.record_bytes is not None):
            raise ValueError("framing: record needs record_bytes, and record_bytes needs framing: record")
        if self.code == "ascii" and self.swap:
            raise ValueError("the module ignores data swap in ASCII code, so leave swap out")
        if self.code == "ascii" and link.datagrams and (self.record_bytes or 0) > _ASCII_DATAGRAM:
            raise ValueError(
                f"over UDP the module splits an ASCII record of more than {_ASCII_DATAGRAM} bytes in two; "
                "use TCP or binary code"
            )
        return framing
