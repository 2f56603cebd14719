from collections import defaultdict
from pathlib import Path
from typing import Any

import click

from edge.cli._common import config_argument, count_of, echo_json, echo_table, load_or_exit
from edge.cli._tag_view import describe_tag, show_tags
from edge.config.load import Config
from edge.config.outputs import outputs_of
from edge.config.tag_table import TagTable
from edge.logs import printable
from edge.outputs.output import Output
from edge.outputs.platforms.registry import platform_named
from edge.polling.plan import Frame, plan_device, seconds
from edge.protocols.device import Device
from edge.units import show_duration

Plans = dict[Device, dict[float, list[Frame]]]
Sizes = dict[Device, list[tuple[Output, str, int, bool]]]
"""For each device's large messages: the output, the kind, the most bytes, and whether it can be divided."""

_MOST_FRAMES_SHOWN = 12


@click.command()
@config_argument
@click.option(
    "--json", "as_json", is_flag=True, help="Print the devices, and every tag as it was understood."
)
@click.option(
    "--tags", "with_tags", is_flag=True, help="Also show each tag as it was understood, as a table."
)
def check(path: Path, as_json: bool, with_tags: bool) -> None:
    """Validate CONFIG without connecting, and show the read plan.

    Exits with 2 and lists every mistake, with file and line, if there is one.
    """
    tables: dict[str, TagTable] = {}
    config = load_or_exit(path, tables)
    plans = {device: {} if device.link.listens else plan_device(device) for device in config.devices}
    outputs = outputs_of(config.settings)
    sizes = {device: _sizes(device, outputs) for device in config.devices}
    warnings = [*map(str, config.warnings), *_overloads(plans), *_oversized(sizes)]
    if as_json:
        devices = [_describe(device, rates, sizes, tables[device.name]) for device, rates in plans.items()]
        echo_json(
            {"devices": devices, "outputs": list(map(_describe_output, outputs)), "warnings": warnings},
            indent=True,
        )
    else:
        _show(config, outputs, plans, sizes, tables if with_tags else {})
    for warning in warnings:
        click.echo(f"warning: {printable(warning)}", err=True)


def _sizes(device: Device, outputs: list[Output]) -> list[tuple[Output, str, int, bool]]:
    return [
        (output, *largest)
        for output in outputs
        if output.takes(device.name)
        for largest in platform_named(output.mqtt.platform).publisher(output).largest(output, device)
    ]


def _oversized(sizes: Sizes) -> list[str]:
    return [
        f"{output.label}the {kind} of {device.name} can have {size:,} bytes, and the limit is {limit:,}. "
        + (
            "It will be published in parts, which consumers must put together"
            if divisible
            else (
                "It cannot be divided, so the device's data would be held. Share its tags among "
                "several devices"
            )
        )
        for device, largest in sizes.items()
        for output, kind, size, divisible in largest
        if size > (limit := output.mqtt.max_message or size)
    ]


def _overloads(plans: Plans) -> list[str]:
    load: dict[tuple[str, int | None], float] = defaultdict(float)
    for device, rates in plans.items():
        for rate, frames in rates.items() if device.link.serial else ():
            load[str(device.link), device.shard] += _time(device, frames) / rate
    return [
        f"{link} cannot carry these scans: they need {share:.0%} of its time. "
        "Scan less often, read fewer tags, or raise the baud rate"
        for (link, _), share in load.items()
        if share > 1
    ]


def _time(device: Device, frames: list[Frame]) -> float:
    return sum(seconds(frame.block, device.link) + device.timing.gap for frame in frames)


def _describe_output(output: Output) -> dict[str, Any]:
    keys = ("platform", "format", "devices", "commands", "max_message", "max_rate")
    settings = {key: getattr(output.mqtt, key) for key in keys}
    return {
        "name": output.name,
        "url": list(map(str, output.mqtt.url)),
        "client_id": output.client_id,
        **settings,
    }


def _describe(
    device: Device, rates: dict[float, list[Frame]], sizes: Sizes, table: TagTable
) -> dict[str, Any]:
    return {
        "name": device.name,
        "protocol": device.protocol,
        "link": str(device.link),
        "shard": device.shard,
        "frames_per_scan": sum(map(len, rates.values())),
        "largest_messages": [
            {"output": output.name, "kind": kind, "bytes": size} for output, kind, size, _ in sizes[device]
        ],
        "tags": [describe_tag(tag, device, table) for tag in device.tags.values()],
    }


def _show(
    config: Config, outputs: list[Output], plans: Plans, sizes: Sizes, tables: dict[str, TagTable]
) -> None:
    settings = config.settings
    click.echo(f"{config.path} is valid: node {settings.node} {_purpose(outputs[0])}")
    for output in outputs[1:]:
        click.echo(printable(f"output {output.name} {_purpose(output)}"))
    for device, rates in plans.items():
        shard = f", shard {device.shard}" if settings.shards > 1 else ""
        click.echo(f"\n{device.name}: {device.protocol} on {device.link}{shard}")
        writable = sum(tag.writable for tag in device.tags.values())
        rights = f"{writable} writable; actions allowed: {', '.join(device.allowed) or 'none'}"
        click.echo(f"  {count_of(len(device.tags), 'tag')}, {'read_only' if settings.read_only else rights}")
        for output in outputs:
            if largest := ", ".join(
                f"{kind} {size:,} bytes" for each, kind, size, _ in sizes[device] if each is output
            ):
                click.echo(printable(f"  {output.label}largest messages: {largest}"))
        if beat := device.watchdog:
            click.echo(printable(f"  watchdog: writes {beat.tag.name} every {show_duration(beat.every)}"))
        for each in device.records:
            ack = f"acknowledged in {each.ack.name}" if each.ack else "with no ack"
            click.echo(
                printable(
                    f"  record {each.name}: {count_of(len(each.tags), 'tag')} on {each.trigger.name}, {ack}"
                )
            )
        if device.link.listens:
            click.echo(f"  sent to us by {', '.join(sorted(device.peers))}")
        for rate, frames in rates.items():
            time = f", about {show_duration(_time(device, frames))} on the line" if device.link.serial else ""
            click.echo(f"  every {show_duration(rate)}: {count_of(len(frames), 'frame')} per scan{time}")
            echo_table(map(_frame_row, frames[:_MOST_FRAMES_SHOWN]), indent="    ")
            if len(frames) > _MOST_FRAMES_SHOWN:
                click.echo(f"    and {len(frames) - _MOST_FRAMES_SHOWN} more")
        if device.name in tables:
            show_tags(device, tables[device.name])


def _purpose(output: Output) -> str:
    mqtt = output.mqtt
    platform = f" ({platform_named(mqtt.platform).title})" if mqtt.platform else ""
    devices = f", for {', '.join(mqtt.devices)} only" if mqtt.devices else ""
    commands = "" if mqtt.commands else ", and takes no commands"
    return f"publishes {mqtt.format} to {', '.join(map(str, mqtt.url))}{platform}{devices}{commands}"


def _frame_row(frame: Frame) -> tuple[str, str, str]:
    first, last = frame.tags[0].tag.address.text, frame.tags[-1].tag.address.text
    all_bools = all(each.tag.codec.type == "bool" and each.tag.address.bit is None for each in frame.tags)
    cell = "cell" if all_bools else {1: "byte", 2: "word"}.get(frame.block.area.width, "cell")
    size = count_of(
        len(frame.block.cells), cell if isinstance(frame.block.cells, range) else "scattered item"
    )
    return first if first == last else f"{first} to {last}", size, count_of(len(frame.tags), "tag")
