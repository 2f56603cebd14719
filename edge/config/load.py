"""Loading a whole configuration."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from edge.config.devices import DeviceBuilder
from edge.config.document import Map, line_of, read_document
from edge.config.problems import ConfigError, Findings, Problem, explain
from edge.config.settings import Settings
from edge.config.shards import Fault, assign
from edge.protocols.device import Device
from edge.suggestions import suggestion
from topics.sparkplug.names import RESERVED_FOLDERS

ModelT = TypeVar("ModelT", bound=BaseModel)


@dataclass(frozen=True, slots=True)
class Config:
    path: Path
    settings: Settings
    devices: Sequence[Device]
    warnings: Sequence[Problem]
    files: Sequence[Path]
    """All that it was read from."""


def load(path: Path) -> Config:
    """Raises ConfigError with every mistake."""
    findings = Findings()
    document = read_document(path, findings)
    settings = _settings(path, document, findings)
    builder = DeviceBuilder(path, findings)
    blocks = _device_blocks(path, document, findings)
    built = {device: block for block in blocks if (device := builder.build(block))}

    def error(device: Device, key: str, message: str) -> None:
        findings.error(path, line_of(built[device], key), f"device {device.name}: {message}")

    def warn(device: Device, key: str, message: str) -> None:
        findings.warn(path, line_of(built[device], key), f"device {device.name}: {message}")

    devices = assign(list(built), settings.shards if settings else 256, error, warn)
    if settings and settings.mqtt.format == "sparkplug":
        _check_sparkplug_names(list(built), error, warn)
    links: dict[str, list[Device]] = {}
    for device in built:
        links.setdefault(str(device.link), []).append(device)
    for index, device in enumerate(built):
        # Under two pins, one serial path names the ports of two machines.
        beside = [each for each in links[str(device.link)] if len({each.shard, device.shard} - {None}) < 2]
        neighbours = [other.driver for other in beside if other is not device]
        if reason := device.driver.why_unchangeable(neighbours):
            fingerprint = device.fingerprint + reason.encode()
            devices[index] = replace(devices[index], unchangeable=reason, fingerprint=fingerprint)
        for caution in device.driver.cautions(device.tags.values(), neighbours):
            warn(device, *caution)
        if settings and settings.read_only and device.driver.event_sources():
            warn(
                device,
                "name",
                "its events are not collected under read_only, since reading them consumes them",
            )
    for key, file in _secret_files(settings) if settings else ():
        if not os.access(file, os.R_OK):
            findings.warn(path, line_of(document, *key), f"{'.'.join(key)}: {file} cannot be read here")
    files = [path, *builder.lists.files]
    if findings.errors or settings is None:
        ordered = sorted(findings.errors, key=lambda each: (each.file != path, each.file, each.line or 0))
        raise ConfigError(*ordered, files=files)
    return Config(path, settings, devices, list(findings.warnings), files)


def _settings(path: Path, document: Map, findings: Findings) -> Settings | None:
    known = [*Settings.model_fields, "devices"]
    for key in document:
        if key not in known and not key.startswith("x-"):  # x- keys hold anchors
            findings.error(path, line_of(document, key), f"unknown key {key!r}{suggestion(key, known)}")
    keys: dict[str, Any] = {"mqtt": {}} | {
        key: document[key] for key in Settings.model_fields if key in document
    }
    try:
        return _anchored(Settings(**keys), path.parent)
    except ValidationError as error:
        for where, message in explain(error, Settings):
            variable = "PLC_EDGE_" + "__".join(map(str, where)).upper()
            origin = f" (from {variable})" if variable in os.environ else ""
            findings.error(path, line_of(document, *where), message + origin)
    return None


def _check_sparkplug_names(devices: Sequence[Device], error: Fault, warn: Fault) -> None:
    def twin(seen: dict[str, str], name: str, device: Device) -> None:
        if (first := seen.setdefault(name.casefold(), name)) != name:
            warn(device, "name", f"{name!r} and {first!r} differ only by case, which some hosts ignore")

    device_names: dict[str, str] = {}
    for device in devices:
        twin(device_names, device.name, device)
        tag_names: dict[str, str] = {}
        for name in device.tags:
            twin(tag_names, name, device)
            if name.startswith(RESERVED_FOLDERS):
                error(
                    device, "name", f"the tag {name!r} is in a folder that Sparkplug output keeps for itself"
                )


def _secret_files(settings: Settings) -> list[tuple[tuple[str, ...], Path]]:
    """Their absence is only a warning, since a configuration is often checked away from where it will run."""
    sections = {("mqtt",): settings.mqtt, ("mqtt", "tls"): settings.mqtt.tls}
    return [
        ((*where, key), value)
        for where, each in sections.items()
        for key, value in each
        if isinstance(value, Path)
    ]


def _anchored(model: ModelT, directory: Path) -> ModelT:
    """With every relative path taken from the configuration's own directory."""
    changes: dict[str, object] = {}
    for key, value in model:
        if isinstance(value, Path):
            changes[key] = directory / value
        elif isinstance(value, BaseModel):
            changes[key] = _anchored(value, directory)
    return model.model_copy(update=changes)


def _device_blocks(path: Path, document: Map, findings: Findings) -> list[Map]:
    listed = document.get("devices")
    blocks = [block for block in listed if isinstance(block, Map)] if isinstance(listed, list) else []
    if not blocks or len(blocks) != len(listed or ()):
        message = "devices must be a list of one or more devices, each beginning with `- name:`"
        findings.error(path, line_of(document, "devices"), message)
    first: dict[str, Map] = {}
    for block in blocks:
        if isinstance(name := block.get("name"), str) and first.setdefault(name, block) is not block:
            message = f"device {name}: the name is already taken at line {first[name].line}"
            findings.error(path, line_of(block, "name"), message)
    if len({id(block) for block in blocks}) < len(blocks):
        findings.error(path, line_of(document, "devices"), "an alias lists one device twice")
    return blocks
