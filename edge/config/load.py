"""Loading a whole configuration."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from edge.clock import unknown_zone
from edge.config.devices import DeviceBuilder
from edge.config.document import Map, line_of, read_document
from edge.config.environment import PREFIX, stray_variables, with_the_environment
from edge.config.outputs import objections, outputs_of, signal_objections, sparkplug_objections
from edge.config.overlaps import check_overlaps
from edge.config.problems import ConfigError, Findings, Problem, explain
from edge.config.settings import Settings
from edge.config.shards import assign
from edge.config.signals import unfit_acks
from edge.config.sources import Sources
from edge.config.tag_table import TagTable
from edge.protocols.device import Device
from edge.protocols.written import written_by
from edge.suggestions import suggestion

ModelT = TypeVar("ModelT", bound=BaseModel)


@dataclass(frozen=True, slots=True)
class Config:
    path: Path
    settings: Settings
    devices: Sequence[Device]
    warnings: Sequence[Problem]
    built: Mapping[bytes, Device]
    """Each device as its own block made it, by fingerprint, for the next load to use again."""

    def directory(self, shard: int) -> Path | None:
        """Shard 0 has data_dir itself, so that a lone connector's journal is found when shards are added."""
        if self.settings.journal.storage == "memory":
            return None
        return self.settings.data_dir / f"shard-{shard}" if shard else self.settings.data_dir


def load(
    path: Path,
    sources: Sources | None = None,
    running: Config | None = None,
    tables: dict[str, TagTable] | None = None,
) -> Config:
    """Raises ConfigError with every mistake, and whatever `sources` raises.

    `tables` gains what is known of each device's tags beyond the tags themselves.
    """
    findings, sources = Findings(), sources or Sources()
    document = read_document(path, sources.read(path), findings)
    settings = _settings(path, document, findings)
    for message in filter(None, (*stray_variables(), unknown_zone())):
        findings.warn(path, None, message)
    read_only = settings is not None and settings.read_only
    builder = DeviceBuilder(path, findings, sources, running.built if running else None, read_only)
    blocks = _device_blocks(path, document, findings)
    if tables is not None:
        builder.on_table = tables.__setitem__
    built = builder.build_all(blocks)

    def error(device: Device, key: str, message: str) -> None:
        findings.error(path, line_of(built[device], key), f"device {device.name}: {message}")

    def warn(device: Device, key: str, message: str) -> None:
        findings.warn(path, line_of(built[device], key), f"device {device.name}: {message}")

    devices = assign(list(built), settings.shards if settings else 256, error, warn)
    if settings:
        names = [str(block.get("name")) for block in blocks]
        for output, each in objections(settings, devices, names):
            keys = [*output.key.split(".", 1), *each.key.split(".")]
            (findings.error if each.fatal else findings.warn)(
                path, line_of(document, *keys), f"{output.key}.{each.key}: {each.message}"
            )
        hosts = [output for output in outputs_of(settings) if output.mqtt.format == "sparkplug"]
        for device, each in sparkplug_objections(
            [one for one in built if any(host.takes(one.name) for host in hosts)]
        ):
            (error if each.fatal else warn)(device, each.key, each.message)
    links: dict[str, list[Device]] = {}
    units: dict[tuple[str, int | None], list[Device]] = {}
    for device, assigned in zip(built, devices, strict=True):
        links.setdefault(str(device.link), []).append(device)
        units.setdefault((device.unit, assigned.shard), []).append(device)
    for unit in units.values():
        check_overlaps(unit, error, warn)
    for index, device in enumerate(built):
        # Under two pins, one serial path names the ports of two machines.
        beside = [each for each in links[str(device.link)] if len({each.shard, device.shard} - {None}) < 2]
        neighbours = [other.driver for other in beside if other is not device]
        if reason := device.driver.why_unchangeable(neighbours):
            fingerprint = device.fingerprint + reason.encode()
            devices[index] = replace(devices[index], unchangeable=reason, fingerprint=fingerprint)
        written = ((row.tag, row.purpose) for row in written_by(device))
        for caution in device.driver.cautions(written, neighbours):
            warn(device, *caution)
        for message in unfit_acks(device):
            warn(device, "records", message)
        for each in signal_objections(devices[index], settings) if settings else ():
            (error if each.fatal else warn)(device, each.key, each.message)
    if findings.errors or settings is None:
        ordered = sorted(findings.errors, key=lambda each: (each.file != path, each.file, each.line or 0))
        raise ConfigError(*ordered)
    return Config(
        path, settings, devices, list(findings.warnings), {each.fingerprint: each for each in built}
    )


def _settings(path: Path, document: Map, findings: Findings) -> Settings | None:
    known = [*Settings.model_fields, "devices"]
    for key in document:
        if key not in known and not key.startswith("x-"):  # x- keys hold anchors
            findings.error(path, line_of(document, key), f"unknown key {key!r}{suggestion(key, known)}")
    keys: dict[str, Any] = {"mqtt": {}} | {
        key: document[key] for key in Settings.model_fields if key in document
    }
    try:
        return _anchored(Settings.model_validate(with_the_environment(keys)), path.parent)
    except ValidationError as error:
        for where, message in explain(error, Settings):
            variable = PREFIX + "__".join(map(str, where)).upper()
            origin = f" (from {variable})" if variable in os.environ else ""
            findings.error(path, line_of(document, *where), message + origin)
    return None


def _anchored(model: ModelT, directory: Path) -> ModelT:
    """With every relative path taken from the configuration's own directory."""
    changes: dict[str, object] = {}
    for key, value in model:
        if isinstance(value, Path):
            changes[key] = directory / value
        elif isinstance(value, BaseModel):
            changes[key] = _anchored(value, directory)
        elif isinstance(value, dict):
            changes[key] = {name: _anchored(each, directory) for name, each in value.items()}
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
