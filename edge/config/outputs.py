"""From `mqtt` and `outputs` to the outputs that the connector runs, and what is wrong with them."""

import os
from collections.abc import Iterator, Sequence
from itertools import combinations
from pathlib import Path

from edge.config.settings import Settings
from edge.outputs.output import Output
from edge.outputs.platforms.platform import Objection
from edge.outputs.platforms.registry import platform_named
from edge.outputs.settings import MqttSettings
from edge.protocols.device import Device
from edge.state import MAIN
from edge.suggestions import suggestion
from topics.sparkplug.names import RESERVED_FOLDERS

_THIS_MACHINE = ("localhost", "127.0.0.1", "::1")


def outputs_of(settings: Settings, shard: int = 0) -> list[Output]:
    number = shard if settings.shards > 1 else None
    given = [
        (MAIN, settings.mqtt, settings.sparkplug, settings.journal.live_first),
        *((name, each, each.sparkplug, each.live_first) for name, each in settings.outputs.items()),
    ]
    return [
        Output(name, settings.node, _completed(mqtt, settings.node), sparkplug, live_first, number)
        for name, mqtt, sparkplug, live_first in given
    ]


def objections(
    settings: Settings, devices: Sequence[Device], names: Sequence[str]
) -> Iterator[tuple[Output, Objection]]:
    """`names` are those of all devices, also of any that has mistakes of its own."""
    outputs = outputs_of(settings)
    for output in outputs[1:]:
        if output.name == MAIN:
            yield output, Objection("url", f"the name {MAIN} belongs to the output under mqtt")
            return
    for output in outputs:
        if found := list(_own_objections(output, names)):
            yield from ((output, each) for each in found)
        if not any(each.fatal for each in found):
            seen = [device for device in devices if output.takes(device.name)]
            platform = platform_named(output.mqtt.platform)
            yield from ((output, each) for each in platform.objections(output, seen))
    usable = [each for each in outputs if each.mqtt.format != "sparkplug" or each.sparkplug]
    for first, second in combinations(usable, 2):
        if clash := _clash(first, second):
            yield second, clash
    for name in names:
        if not any(output.takes(name) for output in outputs):
            yield (
                outputs[0],
                Objection("devices", f"no output takes {name}, so its data goes nowhere", fatal=False),
            )


def signal_objections(device: Device, settings: Settings) -> Iterator[Objection]:
    """To what the connector writes without a command, given the rest of the configuration."""
    consuming = [*device.driver.event_sources(), *(record.name for record in device.records if record.ack)]
    why = "read_only is set" if settings.read_only else device.unchangeable
    if consuming and why:
        message = (
            f"the events of {', '.join(consuming)} are not collected, since they cannot be "
            f"acknowledged: {why}"
        )
        yield Objection("records" if device.records else "name", message, not settings.read_only)
    if watchdog := device.watchdog:
        outputs = {MAIN: settings.mqtt, **settings.outputs}
        able = [
            name
            for name, each in outputs.items()
            if each.commands and device.name in (each.devices or [device.name])
        ]
        if why:
            yield Objection("watchdog", f"the watchdog is not written: {why}", not settings.read_only)
        elif not able or watchdog.output not in (None, *able):
            which = f"the output {watchdog.output!r} is not one that" if watchdog.output else "no output"
            yield Objection(
                "watchdog", f"watchdog: {which} takes commands for this device, so it would never be written"
            )


def sparkplug_objections(devices: Sequence[Device]) -> Iterator[tuple[Device, Objection]]:
    def twin(seen: dict[str, str], name: str) -> Iterator[Objection]:
        if (first := seen.setdefault(name.casefold(), name)) != name:
            yield Objection(
                "name", f"{name!r} and {first!r} differ only by case, which some hosts ignore", False
            )

    device_names: dict[str, str] = {}
    for device in devices:
        found, tag_names = list(twin(device_names, device.name)), dict[str, str]()
        for name in device.tags:
            found += twin(tag_names, name)
            if name.startswith(RESERVED_FOLDERS):
                found.append(
                    Objection(
                        "name", f"the tag {name!r} is in a folder that Sparkplug output keeps for itself"
                    )
                )
        yield from ((device, each) for each in found)


def _completed(mqtt: MqttSettings, node: str) -> MqttSettings:
    """`url` and `tls` are always given, and a platform only adds to them."""
    defaults = platform_named(mqtt.platform).defaults(mqtt, node)
    given = mqtt.model_fields_set - {"url", "tls"}
    return mqtt.model_copy(update={key: value for key, value in defaults.items() if key not in given})


def _own_objections(output: Output, names: Sequence[str]) -> Iterator[Objection]:
    mqtt = output.mqtt
    if mqtt.format == "sparkplug" and not output.sparkplug:
        yield Objection("format", "the format is sparkplug, so sparkplug.group is needed")
    if mqtt.format == "tags" and output.live_first:
        yield Objection(
            "format", "live_first cannot go with the format tags: old values would replace the newest"
        )
    for name in mqtt.devices or ():
        if name not in names:
            yield Objection("devices", f"there is no device {name!r}{suggestion(name, names)}")
    # Only a warning, since a configuration is often checked away from where it will run.
    for prefix, section in (("", mqtt), ("tls.", mqtt.tls)):
        for key, file in section:
            if isinstance(file, Path) and not os.access(file, os.R_OK):
                yield Objection(prefix + key, f"{file} cannot be read here", fatal=False)


def _clash(first: Output, second: Output) -> Objection | None:
    places = [
        {("" if broker.host in _THIS_MACHINE else broker.host, broker.port) for broker in each.mqtt.url}
        for each in (first, second)
    ]
    if places[0].isdisjoint(places[1]):
        return None
    if first.client_id == second.client_id:
        return Objection(
            "client_id",
            f"{first.key} has the same client id at this broker, so they would displace each other",
        )
    topics = [platform_named(each.mqtt.platform).command_topics(each) for each in (first, second)]
    if topics[0] != topics[1]:
        return None
    if first.mqtt.commands and second.mqtt.commands:
        message = (
            f"{first.key} hears the same command topics at this broker, so a command without an id "
            "would run twice"
        )
        return Objection("commands", message + ". Give one of them another prefix, or `commands: false`")
    # Two Sparkplug nodes of one name would ruin each other's seq. JSON would only come twice.
    fatal = first.mqtt.format == "sparkplug"
    return Objection("url", f"{first.key} publishes on the same topics at this broker", fatal)
