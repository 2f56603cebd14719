"""A SAVENET gateway's own keys."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, field_validator

from edge.protocols.driver import Options
from edge.protocols.memory import tidy
from edge.protocols.savenet.frames import CodingName
from edge.protocols.savenet.layout import KINDS, LATCHES, TERMINALS, Sign


def _kind(given: object) -> str:
    text = tidy(str(given)).lower()
    for number, name in enumerate(KINDS):
        if number and text in (name, str(number), f"0{number}", f"0{number}h"):
            return name
    raise ValueError(f"{given!r} is not a terminal type; use {', '.join(KINDS[1:])}, or their numbers 1 to 8")


def _mask(given: object) -> int:
    try:
        return int(tidy(str(given)), 0)
    except ValueError:
        raise ValueError(f"{given!r} is not a bit mask; write it like 0x00FF") from None


Terminal = Annotated[int, Field(ge=TERMINALS[0], le=TERMINALS[-1])]
Mask = Annotated[int, BeforeValidator(_mask), Field(ge=0, le=0xFFFF)]


class Watch(Options):
    address: str
    """The word to watch, such as DI1."""
    rising: Mask = 0xFFFF
    """The bits whose change from 0 to 1 is latched."""
    falling: Mask = 0xFFFF
    """The bits whose change from 1 to 0 is latched."""


class SavenetOptions(Options):
    terminals: dict[Terminal, Annotated[str, BeforeValidator(_kind)]] = Field(default_factory=dict)
    """Each terminal's type by number: di, do, dio, pulse, ai8, ao4, multi-ad or ao8. `start` sets the map."""
    autostart: bool = False
    """Start the scan, and so drive the outputs, when the gateway is found as it is after power-up."""
    watches: list[Watch] = Field(default_factory=list, max_length=len(LATCHES))
    """What the change latches CHG0, CHG1 and so on watch. `start` sets them up."""
    multi_ad_sign: Sign = "magnitude"
    """What the 12 value bits of a negative multi-AD input are: its magnitude, or its two's complement."""
    coding: CodingName = "binary"
    """How fields travel: binary, hex (ASCII), or hex-error (only the error code in ASCII). `probe` tells."""

    @field_validator("terminals", mode="wrap")
    @classmethod
    def _each_once(cls, given: Any, validate: Any) -> Any:
        terminals = validate(given)
        if len(terminals) != len(given):
            raise ValueError("a terminal is listed twice")
        return terminals
