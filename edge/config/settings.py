"""The keys of the configuration, apart from those of `edge.outputs.settings` and of each protocol."""

import math
import re
import unicodedata
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field, WithJsonSchema

from edge.links.link import parse_endpoint
from edge.links.listening import canonical_host
from edge.outputs.settings import MqttSettings, Name, OutputSettings, SparkplugSettings
from edge.protocols.registry import PROTOCOLS
from edge.protocols.values import TYPES, Order
from edge.storage.settings import JournalSettings
from edge.suggestions import suggestion
from edge.units import Duration, Period, Section, one_or_several, written
from topics.names import MAX_NAME

MOST_IN_A_RANGE = 100_000
_TYPE_NAMES = {
    "bool": "boolean bit ebool",
    "int8": "sint char",
    "uint8": "usint byte",
    "int16": "int short",
    "uint16": "uint word ushort",
    "int32": "dint long",
    "uint32": "udint dword",
    "int64": "lint llong",
    "uint64": "ulint lword qword",
    "float32": "real float",
    "float64": "lreal double",
    "bcd16": "bcd",
    "bcd32": "lbcd",
}
TYPE_ALIASES = {alias: name for name in TYPES for alias in (name, *_TYPE_NAMES.get(name, "").split())}
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


@lru_cache(512)
def fold(text: str) -> str:
    """A keyword without its case, width and spaces."""
    return "".join((text if text.isascii() else unicodedata.normalize("NFKC", text)).lower().split())


def _type(value: object) -> str:
    if (name := fold(str(value))) not in TYPE_ALIASES:
        raise ValueError(
            f"unknown type {value!r}{suggestion(name, TYPE_ALIASES) or '; use ' + ', '.join(TYPES)}"
        )
    return TYPE_ALIASES[name]


def _number(value: object) -> int | float:
    """Whole numbers stay exact, for the limits of 64-bit tags."""
    text = fold(str(value))
    try:
        number = int(text) if text.lstrip("+-").isdecimal() and len(text) < 21 else float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{str(value)[:40]!r} is not a number")
    return number if -(2**63) <= number < 2**64 else float(number)


def _raw_values(value: object) -> object:
    """A list, or text with several, as a cell of a tag list has. Hex is allowed, since manuals give it."""
    items = re.split(r"[\s;|]+|,\s+|,(?=[-+]|0x|\d{4})", value.strip()) if isinstance(value, str) else value
    if not isinstance(items, list | tuple):
        return items
    return tuple(
        int(text, 16) if re.fullmatch(r"0x[\da-f]{1,16}", text := fold(str(each))) else _number(each)
        for each in items
    )


def _bits(value: object) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d{1,2})(?:(?:-|~|\.\.|–|〜)(\d{1,2}))?", fold(str(value)))):
        raise ValueError(
            "give the lowest and the highest bit, such as 4-7. In a spreadsheet, format the column as text"
        )
    ends = int(match[1]), int(match[2] or match[1])
    return min(ends), max(ends)


def tag_name(name: str) -> str:
    if not name.strip() or len(name) > MAX_NAME or _CONTROL.search(name):
        raise ValueError(f"a tag's name is one line of 1 to {MAX_NAME} characters")
    return name


def _protocol(value: object) -> str:
    if (name := fold(str(value))) not in PROTOCOLS:
        hint = suggestion(name, PROTOCOLS) or f"; use {', '.join(PROTOCOLS)}"
        raise ValueError(f"unknown protocol {value!r}{hint}")
    return name


def _listen(text: str) -> str:
    if text != "off":
        parse_endpoint(text)
    return text


Number = Annotated[int | float, BeforeValidator(_number), WithJsonSchema({"type": "number"})]
_Type = Annotated[str, BeforeValidator(_type), WithJsonSchema({"type": "string", "examples": list(TYPES)})]
_Protocol = Annotated[str, BeforeValidator(_protocol), WithJsonSchema({"enum": list(PROTOCOLS)})]
_Text = Annotated[str, WithJsonSchema({"type": ["string", "number"]})]


class TagSettings(Section, validate_default=False):
    name: Annotated[_Text, AfterValidator(tag_name)]
    """In any script, and unique within its device."""
    address: _Text
    """In the protocol's notation."""
    type: _Type | None = None
    """By default the address's own: `bool` for a bit, `uint16` for a word."""
    length: Annotated[int, Field(ge=0, le=4096), BeforeValidator(_number)] = 0
    """A string's size in bytes."""
    encoding: str = "ascii"
    """A string's encoding, such as `cp932`."""
    layout: Literal["fpwin"] | None = None
    """`fpwin` for a string of FPWIN Pro: a word of capacity, a word of length, and then the text."""
    word_order: Order | None = None
    """`big` if the high word comes first, and `little` if the low word does. By default the device's."""
    byte_order: Order | None = None
    """`big` if the high byte of each word comes first, otherwise `little`. By default the device's."""
    bits: (
        Annotated[tuple[int, int], BeforeValidator(_bits), WithJsonSchema({"type": ["string", "integer"]})]
        | None
    ) = None
    """Makes the tag an unsigned field of these bits of its cell, such as `4-7`. A write changes only them."""
    null_values: Annotated[tuple[int | float, ...], BeforeValidator(_raw_values)] = ()
    """Raw values that mean "no reading", such as `[32767, -32768]`. The tag is then null."""
    scale: Number = 1
    """A value is `raw * scale + offset`."""
    offset: Number = 0
    """Added after `scale`."""
    deadband: Annotated[Number, Field(ge=0)] = 0
    """A change is published when it is more than this from the value last published."""
    unit: _Text | None = None
    """For people and hosts."""
    description: _Text | None = None
    """For people and hosts."""
    writable: bool = False
    """Whether commands may write it."""
    pulse: Period | None = None
    """For a writable bool: writing `true` sets it, and the connector clears it after this time."""
    min: Number | None = None
    """The least that may be written. Readings are never clamped."""
    max: Number | None = None
    """The most that may be written."""
    scan: Period | None = None
    """Its own rate, instead of the device's."""
    count: Annotated[int, Field(ge=1, le=MOST_IN_A_RANGE), BeforeValidator(_number)] = 1
    """Makes this many consecutive tags, `name[0]`, `name[1]` and so on."""


class WatchdogSettings(Section):
    tag: _Text
    """A bool to toggle, or a number to count up, while the device can be commanded."""
    every: Period = written("1s")
    """How often it is written."""
    output: str | None = None
    """The output whose commands count. By default any output's do."""


class RecordSettings(Section):
    name: Name
    """The `source` of its events."""
    trigger: _Text
    """The tag that says that a record is ready: a counter, or a bool."""
    tags: Annotated[tuple[_Text, ...], BeforeValidator(one_or_several), Field(min_length=1)]
    """The tags that make up the record."""
    ack: _Text | None = None
    """The tag to which the trigger's value is written once the record is in the journal."""


def _column_key(value: object) -> str:
    others = [
        "divisor",
        "decimals",
        "bit",
        "ignore",
        "access",
        "table",
        "raw_low",
        "raw_high",
        "scaled_low",
        "scaled_high",
    ]
    if (key := fold(str(value))) not in (keys := [*TagSettings.model_fields, *others]):
        raise ValueError(f"a column cannot be {value!r}{suggestion(key, keys) or '; use ' + ', '.join(keys)}")
    return key


class ListSettings(Section):
    """The keys of a device that name its tag list, and say how to read it."""

    tags_file: Path | None = None
    """A CSV, TSV or xlsx tag list, instead of or beside `tags`."""
    tags_encoding: str | None = None
    """That file's encoding, unless it is UTF-8, UTF-16 or cp932."""
    tags_sheet: str | None = None
    """The sheet to read, if a workbook has several with tags."""
    tags_columns: dict[_Text, Annotated[str, BeforeValidator(_column_key)]] = Field(default_factory=dict)
    """What headings mean, as in `{Factor: divisor}`: a tag's key, `divisor`, `decimals`, `bit`, `ignore`."""
    trust_access: bool = False
    """Let the access column of another tool's export make tags writable."""


class _PollingSettings(Section):
    name: Name
    """A level of its topics, so without `/`, `+` or `#`."""
    protocol: _Protocol
    """Each has a page with its own keys and addresses."""
    link: str
    """Where the device is. Devices with the same link share it."""
    scan: Period = written("1s")
    """How often its tags are read."""
    status_scan: Duration = written("2s")
    """How often its run mode is read, after a scan; 0 for never."""
    timeout: Period | None = None
    """The wait for a connection, or for a reply to begin: 2s, or 3s for `cpl`."""
    quiet: Duration | None = None
    """The silence to wait for after a timeout. It is 0 on TCP, and otherwise at least `timeout`."""
    gap: Duration = written("0")
    """The least silence before each request, after a reply or after connecting."""
    max_read: Annotated[int, Field(ge=1)] | None = None
    """The most cells to read in one frame, if the device takes fewer than its protocol allows."""
    word_order: Order | None = None
    """The default for its tags. Without it, the protocol's usual order is used."""
    byte_order: Order | None = None
    """The default for its tags. Without it, the protocol's usual order is used."""
    retries: Annotated[int, Field(ge=0, le=5)] = 0
    """Further tries of an unanswered read. A write is never tried again."""
    publish: Literal["on_change", "always"] | None = None
    """`on_change`, or on a listening link `always`."""
    heartbeat: Period = written("60s")
    """How often all values are published, freshly read."""
    allow: Annotated[tuple[str, ...], BeforeValidator(one_or_several)] = ()
    """The actions that commands may ask for, such as `start` and `stop`."""
    verify: bool = False
    """Read every write back."""
    watchdog: WatchdogSettings | None = None
    records: tuple[RecordSettings, ...] = ()
    """Records to take, such as one for each part. Each has `name`, `trigger`, `tags` and, best, an `ack`."""
    peers: Annotated[
        tuple[Annotated[str, AfterValidator(canonical_host)], ...], BeforeValidator(one_or_several)
    ] = ()
    """On a listening link, the IP addresses from which this device may send."""
    shard: Annotated[int, Field(ge=0)] | None = None
    """Pins its link to one shard."""


class DeviceSettings(ListSettings, _PollingSettings):
    pass


class HttpSettings(Section):
    listen: Annotated[str, AfterValidator(_listen)] = "127.0.0.1:9108"
    """For the probes, metrics and status page, or `off`. There is no login."""
    page: bool = True
    """Whether to serve the status page, which shows live values."""


class CommandSettings(Section):
    max_wait: Period = written("10s")
    """A command that has waited this long in our own queue expires."""


class LogSettings(Section):
    level: Literal["debug", "info", "warning", "error"] = "info"
    """`debug`, `info`, `warning` or `error`. Audit lines are written at any level."""
    format: Literal["text", "json"] = "text"
    """`json` writes one object to a line."""


class Settings(Section):
    node: Name
    """This connector's name in topics."""
    data_dir: Path = Path("data")
    """For the journal and command ids. Paths are relative to the configuration file."""
    read_only: bool = False
    """Never send a frame that changes a device, whatever else is set."""
    shards: Annotated[int, Field(ge=1, le=256)] = 1
    """How many processes share this configuration's links."""
    mqtt: MqttSettings
    sparkplug: SparkplugSettings | None = None
    outputs: dict[Name, OutputSettings] = Field(default_factory=dict)
    """Further brokers or platforms by name, each with the keys of `mqtt`, `sparkplug` and `live_first`."""
    journal: JournalSettings = JournalSettings()
    commands: CommandSettings = CommandSettings()
    http: HttpSettings = HttpSettings()
    log: LogSettings = LogSettings()
