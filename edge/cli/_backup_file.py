"""The file that `program backup` writes. Older files of the same format lack `origin` and `partial`."""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

import click
import orjson

from edge.cli._common import Mistakes

_FORMAT = 1

Image = Mapping[str, bytes]


@dataclass(frozen=True, slots=True)
class Origin:
    device: str | None
    """None if it was named by a protocol and a link."""
    link: str
    unit: str

    def __str__(self) -> str:
        return f"{self.device or 'the device'} ({self.link})"


@dataclass(frozen=True, slots=True)
class Backup:
    protocol: str
    image: Image
    steps: int | None
    ts: int | None
    origin: Origin | None
    partial: bool
    """The PLC had program memory beyond `steps`."""

    @classmethod
    def load(cls, file: Path, protocol: str) -> Self:
        try:
            content = orjson.loads(file.read_bytes())
            if content["format"] != _FORMAT:
                raise Mistakes(f"{file} has format {content['format']}, and this release knows {_FORMAT}")
            if content["protocol"] != protocol:
                raise Mistakes(f"{file} is a backup of a {content['protocol']} device, not {protocol}")
            image = {name: bytes.fromhex(data) for name, data in content["areas"].items()}
            if content["sha256"] != _digest(image):
                raise Mistakes(f"{file} is damaged: its checksum does not match")
            steps = None if content["steps"] is None else int(content["steps"])
            origin = _origin(content.get("origin"))
            return cls(protocol, image, steps, content.get("ts"), origin, bool(content.get("partial")))
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            raise Mistakes(f"{file} is not a backup made by `plc-edge program backup`") from None

    def save(self, file: Path) -> None:
        content = {
            "format": _FORMAT,
            "protocol": self.protocol,
            "origin": self.origin and asdict(self.origin),
            "ts": self.ts,
            "steps": self.steps,
            "partial": self.partial,
            "sha256": _digest(self.image),
            "areas": {name: data.hex() for name, data in self.image.items()},
        }
        draft = file.with_name(file.name + ".part")
        try:
            draft.write_bytes(orjson.dumps(content, option=orjson.OPT_INDENT_2))
            draft.replace(file)
        except OSError as error:
            raise click.ClickException(f"cannot write {file}: {error.strerror}") from None

    @property
    def contents(self) -> str:
        return " and ".join(f"{name} ({len(data):,} bytes)" for name, data in self.image.items())

    @property
    def history(self) -> str:
        date = "an unknown date"
        with suppress(TypeError, ValueError, OverflowError, OSError):
            if self.ts is not None:
                date = f"{datetime.fromtimestamp(self.ts / 1000, UTC).astimezone():%Y-%m-%d %H:%M %Z}"
        return f"taken from {self.origin or 'an unknown device'} on {date}"


def _origin(fields: Any) -> Origin | None:
    return Origin(fields["device"], fields["link"], fields["unit"]) if fields else None


def _digest(image: Image) -> str:
    return hashlib.sha256(b"".join(name.encode() + data for name, data in sorted(image.items()))).hexdigest()
