"""Durations and sizes as the configuration writes them, and the wall clock as messages give it."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema

from edge.machine import machine

_SECONDS = {"ms": 0.001, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600}
_BYTES = {"b": 1, "kb": 10**3, "mb": 10**6, "gb": 10**9, "kib": 2**10, "mib": 2**20, "gib": 2**30}
_QUANTITY = re.compile(r"(\d{1,12}(?:\.\d+)?)\s*([a-z]+)")


class Section(BaseModel):
    """A part of the configuration. Its fields' docstrings become the reference and the JSON Schema."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        defer_build=True,
        use_attribute_docstrings=True,
        validate_default=True,
        allow_inf_nan=False,
        hide_input_in_errors=True,
    )


def written(text: str) -> Any:
    """A default as a user would write it, which is validated like theirs."""
    return text


def _quantity(value: object, units: Mapping[str, float], example: str) -> float:
    text = unicodedata.normalize("NFKC", str(value)).strip().lower()
    if text == "0":
        return 0
    match = _QUANTITY.fullmatch(text)
    if not match or match[2] not in units:
        raise ValueError(f"{str(value)[:40]!r} must be a number with a unit, such as {example}")
    return round(float(match[1]) * units[match[2]], 6)


def parse_duration(value: object) -> float:
    """A bare number is refused: 500 would be milliseconds to one reader and seconds to another."""
    return _quantity(value, _SECONDS, "500ms, 2s, 5m or 1h")


def _parse_size(value: object) -> int:
    """A bare number is bytes, as it is in a broker's own configuration."""
    return int(_quantity(f"{value}b" if str(value).isdecimal() else value, _BYTES, "64MiB or 2GB"))


def show_duration(seconds: float) -> str:
    return f"{seconds * 1000:.3g}ms" if seconds < 0.9995 else f"{round(seconds, 2):g}s"


def now_ms() -> int:
    return machine().wall_ms()


_DURATION_SCHEMA = WithJsonSchema(
    {"type": ["string", "integer"], "pattern": r"^(0|[\d.]+ ?(ms|s|sec|m|min|h))$"}
)
Duration = Annotated[float, BeforeValidator(parse_duration), _DURATION_SCHEMA]
Period = Annotated[float, Field(ge=0.001), BeforeValidator(parse_duration), _DURATION_SCHEMA]
Size = Annotated[int, BeforeValidator(_parse_size), WithJsonSchema({"type": ["string", "integer"]})]


def one_or_several(value: object) -> object:
    """For a key that takes a list, and also a single name without brackets."""
    return [value] if isinstance(value, str) else value
