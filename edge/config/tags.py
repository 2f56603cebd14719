"""From what a file says of a tag to the tags that a driver can read."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from edge.config.document import Map, line_of
from edge.config.problems import Findings, explain
from edge.config.settings import MOST_IN_A_RANGE, TagSettings, tag_name
from edge.protocols.driver import Driver
from edge.protocols.memory import Address
from edge.protocols.tag import Tag
from edge.protocols.values import Codec, Order, Shape, codec_for


@dataclass(frozen=True, slots=True)
class Doubt:
    """A row has cells in columns that `tags_columns` has not confirmed."""

    reason: str
    without: "TagEntry | None" = None
    """The row without those cells."""
    fault: str | None = None
    """Why they have been left out already."""


class TagEntry(NamedTuple):
    """One item of `tags`, or one row of a tag list."""

    file: Path
    keys: Map
    first_index: int = 0
    """The number in the name of a range's first tag."""
    doubt: Doubt | None = None
    optional: bool = False
    """If it cannot be built, it is skipped with a warning."""

    @property
    def size(self) -> int:
        """How many tags it makes, if it is right."""
        try:
            return count if 1 <= (count := int(float(self.keys.get("count", 1)))) <= MOST_IN_A_RANGE else 1
        except (ValueError, TypeError, OverflowError):
            return 1


@dataclass(frozen=True, slots=True)
class DeviceRules:
    """What a device decides for its tags."""

    driver: Driver[Any]
    word_order: Order | None = None
    byte_order: Order | None = None
    max_read: int | None = None


class _KeyFault(ValueError):
    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


def build_tags(entry: TagEntry, rules: DeviceRules | None, findings: Findings) -> list[Tag]:
    """With no rules, since the device has mistakes of its own, only the keys are checked."""
    label = f"tag {given}: " if isinstance(given := entry.keys.get("name"), str) else "tag: "
    try:
        settings, name, address = _validated(entry.keys)
        return list(_tags(settings, name, address, rules, entry.first_index)) if rules else []
    except ValidationError as error:
        for path, message in explain(error, TagSettings):
            findings.error(entry.file, line_of(entry.keys, *path), label + message)
        if rules and isinstance(text := entry.keys.get("address"), str):
            try:
                rules.driver.parse_address(text)
            except ValueError as fault:
                findings.error(entry.file, line_of(entry.keys, "address"), label + str(fault))
    except ValueError as error:
        findings.error(entry.file, line_of(entry.keys, getattr(error, "key", "address")), label + str(error))
    return []


def tag_from(keys: Mapping[str, Any], rules: DeviceRules) -> Tag:
    """One tag that no file holds. Raises ValueError."""
    try:
        return next(_tags(*_validated(keys), rules, 0))
    except ValidationError as error:
        raise ValueError("; ".join(message for _, message in explain(error, TagSettings))) from None


def _validated(keys: Mapping[str, Any]) -> tuple[TagSettings, str, str]:
    """The settings, the name and the address. Most tags differ from many others in only the last two."""
    others = dict(keys)
    name, address = others.pop("name", None), others.pop("address", None)
    if isinstance(name, str) and isinstance(address, str):
        with suppress(TypeError, ValueError):  # a list is not hashable, and a mistake is explained below
            return _common_part(*others.items()), sys.intern(tag_name(name)), address
    settings = TagSettings.model_validate(keys)
    return settings, settings.name, settings.address


@lru_cache(256)
def _common_part(*keys: tuple[str, object]) -> TagSettings:
    return TagSettings.model_validate({"name": "any", "address": "any", **dict(keys)})


def _tags(settings: TagSettings, name: str, text: str, rules: DeviceRules, first_index: int) -> Iterator[Tag]:
    driver = rules.driver
    first = driver.parse_address(text)
    kind = settings.type or ("bool" if first.bit is not None else first.default_type)
    if kind is None:
        raise ValueError(f"{first.text} needs a type, since {first.why_untyped}")
    if settings.bits and kind.startswith("int"):  # a field is unsigned, whatever its cell is called
        kind = f"u{kind}"
    _check_numeric_keys(settings, kind)
    if settings.pulse and not (kind == "bool" and settings.writable and not driver.link.listens):
        raise _KeyFault("pulse", "only a writable bool can have a pulse, and not on a listening link")
    if settings.count > 1 and first.area.width > 1 and kind in ("int8", "uint8"):
        raise _KeyFault("count", "a range of bytes in word memory is ambiguous; list the tags one by one")
    address, cells = first, 0
    for index in range(settings.count):
        if index:
            address = _advance(first, index, cells, driver)
        tag = Tag(
            f"{name}[{first_index + index}]" if settings.count > 1 else name,
            address,
            _codec(settings, kind, address, rules),
            settings.writable,
            settings.min,
            settings.max,
            settings.deadband,
            settings.scan,
            settings.unit,
            settings.description,
            settings.pulse,
        )
        check_fits(tag, rules)
        if first.end is not None and tag.cells.stop > first.end:
            raise _KeyFault("count", f"from {first.text} it runs on into other memory, at {address.text}")
        cells = tag.codec.cells
        yield tag


def _codec(settings: TagSettings, kind: str, address: Address, rules: DeviceRules) -> Codec:
    wire = rules.driver.wire_order
    shape = Shape(
        kind,
        address.area.width,
        address.bit,
        settings.length,
        settings.encoding,
        settings.word_order or rules.word_order or wire,
        settings.byte_order or rules.byte_order or wire,
        settings.scale,
        settings.offset,
        wire,
        settings.layout,
        settings.bits,
        settings.null_values,
    )
    try:
        return codec_for(shape)
    except ValueError as error:
        raise _KeyFault("type", str(error)) from None


def _check_numeric_keys(settings: TagSettings, kind: str) -> None:
    if kind in ("bool", "string"):
        for key, given in (
            ("deadband", settings.deadband or None),
            ("min", settings.min),
            ("max", settings.max),
        ):
            if given is not None:
                raise _KeyFault(key, f"a {kind} cannot have a {key}")
    if settings.min is not None and settings.max is not None and settings.min > settings.max:
        raise _KeyFault("min", f"min ({settings.min}) is above max ({settings.max})")


def _advance(first: Address, steps: int, cells: int, driver: Driver[Any]) -> Address:
    cell, bit = first.cell + steps * cells, first.bit
    if bit is not None:
        carry, bit = divmod(bit + steps, first.area.width * 8)
        cell = first.cell + carry
    try:
        return driver.parse_address(driver.format_address(first.area, cell, bit))
    except ValueError as error:
        raise _KeyFault("count", f"the range from {first.text} has room for only {steps}: {error}") from None


def check_fits(tag: Tag, rules: DeviceRules) -> None:
    area, text, cells = tag.address.area, tag.address.text, tag.codec.cells
    if tag.cells.stop > area.size:
        raise ValueError(f"a {tag.codec.type} at {text} runs past the end of {area.name}")
    rules.driver.check(tag)
    if tag.writable and not area.max_write:
        raise _KeyFault("writable", f"{text} cannot be written")
    if cells > (most := min(area.max_read, area.max_write) if tag.writable else area.max_read):
        raise ValueError(f"it takes {cells} cells, and one frame of {area.name} holds {most}")
    if rules.max_read and cells > rules.max_read:
        raise ValueError(f"it takes {cells} cells, and the device's max_read is {rules.max_read}")
