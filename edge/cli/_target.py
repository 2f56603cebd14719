"""The one device that a one-off command works on, named from a configuration or by protocol and link."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from edge.cli._common import Mistakes, echo_json, load_or_exit, split_pair
from edge.cli._one_off import carry_out
from edge.commands.orders import Order, ReadOrder, check
from edge.config.devices import DeviceBuilder
from edge.config.document import Map, parse_document
from edge.config.problems import ConfigError, Findings
from edge.config.settings import TYPE_ALIASES, fold
from edge.config.tags import DeviceRules, tag_from
from edge.links.channel import Channel, Direction
from edge.links.line import Line
from edge.links.link import Link
from edge.logs import printable
from edge.protocols.device import Device
from edge.protocols.registry import PROTOCOLS
from edge.protocols.tag import Tag
from edge.simulation.places import simulated
from edge.storage.one_off import memory_of
from edge.storage.settings import JournalSettings
from edge.suggestions import suggestion
from edge.units import now_ms
from topics.commands import Command, Outcome, Rejection, result

_ARROWS = {"sent": ">", "received": "<", "dropped": "x"}

NAMING = """The device is named by CONFIG and its name there, or by a protocol and a link. Stop a running
connector first if the device takes only one client."""

trace_option = click.option("--trace", is_flag=True, help="Show each frame on standard error.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
yes_option = click.option("--yes", "-y", is_flag=True, help="Do not ask before changing the device.")
set_option = click.option(
    "--set",
    "keys",
    multiple=True,
    metavar="KEY=VALUE",
    help="A device key, such as station=2, with PROTOCOL LINK.",
)


def target_options(command: Callable[..., None]) -> Callable[..., None]:
    for decorate in (
        trace_option,
        click.option("--simulated", "to_simulator", is_flag=True, help="Talk to `plc-edge simulate CONFIG`."),
        set_option,
        click.argument("which", metavar="DEVICE|LINK"),
        click.argument("where", metavar="CONFIG|PROTOCOL"),
    ):
        command = decorate(command)
    return command


@dataclass(frozen=True, slots=True)
class Target:
    device: Device
    configured: bool
    """Then the configuration's `writable`, `allow`, limits and `read_only` hold here as they do on MQTT."""
    read_only: bool
    trace: bool
    directory: Path | None = None
    """Where the connector keeps what it remembers about the unit."""
    journal: JournalSettings = field(default_factory=JournalSettings)

    def tag(self, text: str, *, writable: bool = False) -> Tag:
        """A configured tag, or one made from ADDRESS, ADDRESS:TYPE or ADDRESS:string:LENGTH."""
        if text in self.device.tags:
            return self.device.tags[text]
        keys: dict[str, Any] = {"name": text, "address": text, "writable": writable and not self.configured}
        match text.split(":"):
            case [*address, kind, length] if address and fold(kind) == "string":
                keys |= {"address": ":".join(address), "type": kind, "length": length}
            case [*address, kind] if address and fold(kind) in TYPE_ALIASES:
                keys |= {"address": ":".join(address), "type": kind}
        try:
            device = self.device
            return tag_from(keys, DeviceRules(device.driver, device.word_order, device.byte_order))
        except ValueError as error:
            hint = suggestion(text, self.device.tags) or "."
            known = f"{self.device.name} has no tag {text!r}{hint} As an address: "
            raise Mistakes(f"{known if self.configured else f'{text}: '}{error}") from None

    @asynccontextmanager
    async def line(self, *, changes: bool = False) -> AsyncIterator[Line]:
        channel = Channel(self.device.link, show_frame if self.trace else None)
        async with memory_of(self.device.unit, self.directory if changes else None, self.journal) as memory:
            try:
                yield Line(channel, self.device.timing, memory, read_only=self.read_only or not changes)
            finally:
                await channel.close()
                for owed in filter(None, (fact.owed for fact in memory.facts.values())):
                    who = (
                        "The connector does that when it next runs"
                        if memory.durable
                        else "Nobody will do that"
                    )
                    click.echo(printable(f"warning: the device is still owed this: {owed}. {who}."), err=True)

    async def _carry_out(self, order: Order) -> Outcome:
        async with self.line(changes=True) as line:
            return await carry_out(order, self.device, line)

    def command(self, command: Command, question: Callable[[Any], str], yes: bool, as_json: bool) -> Outcome:
        """Check a write or an action as the gate would, ask, and carry it out. Exits unless it is ok."""
        try:
            order = check(command, self.device, self.read_only)
            assert not isinstance(order, ReadOrder)
            if not yes and getattr(order, "changes", True):
                click.confirm(
                    f"{question(order)} on {self.device.name} ({self.device.link})?", abort=True, err=True
                )
            outcome = asyncio.run(self._carry_out(order))
        except Rejection as rejection:
            outcome = rejection.outcome
        if as_json:
            echo_json(result(command, outcome, now_ms()))
        else:
            values = ", ".join(f"{name} = {value!r}" for name, value in (outcome.values or {}).items())
            click.echo(printable(": ".join(filter(None, (outcome.status, outcome.message, values)))))
        if outcome.status != "ok":
            raise click.exceptions.Exit(2 if outcome.status == "rejected" else 1)
        return outcome


def find_target(where: str, which: str, keys: Sequence[str], to_simulator: bool, trace: bool) -> Target:
    if "://" in which or (where in PROTOCOLS and not Path(where).exists()):
        if to_simulator:
            raise click.UsageError("--simulated goes with a configuration; this link would be used as it is")
        device = device_at(where, which, parse_keys(keys))
        allowed = {action.name: action for action in device.driver.actions()}
        return Target(replace(device, allowed=allowed), False, False, trace)
    if keys:
        raise click.UsageError("--set goes with a protocol and a link, not with a configuration")
    config = load_or_exit(Path(where))
    config = simulated(config) if to_simulator else config
    devices = {device.name: device for device in config.devices}
    if which not in devices:
        raise Mistakes(f"{where} has no device {which!r}; it has {', '.join(devices)}")
    if devices[which].link.listens:
        raise Mistakes(f"{which} sends to us and cannot be asked; use `plc-edge run` and `plc-edge watch`")
    device, settings = devices[which], config.settings
    return Target(
        device, True, settings.read_only, trace, config.directory(device.shard or 0), settings.journal
    )


def parse_keys(pairs: Sequence[str]) -> dict[str, Any]:
    lines = [f"{key}: {value}" for key, value in map(split_pair, pairs)]
    findings = Findings()
    try:
        keys = parse_document(Path("--set"), "\n".join(lines), findings) if lines else {}
        if findings.errors:
            raise ConfigError(*findings.errors)
        return keys
    except ConfigError as error:
        raise Mistakes(str(error)) from None


def device_at(protocol: str, link: str, keys: dict[str, Any]) -> Device:
    if link.lower().startswith("listen"):
        raise Mistakes("a PLC that sends to us cannot be asked; use `plc-edge run` and `plc-edge watch`")
    block, findings = Map(0), Findings()
    block.update({"name": "the device", "protocol": protocol, "link": link, **keys})
    device = DeviceBuilder(Path("command line"), findings).build(block, needs_tags=False)
    if device is None or findings.errors:
        raise Mistakes(
            "\n".join(each.message.removeprefix("device the device: ") for each in findings.errors)
        )
    return device


def show_frame(link: Link, direction: Direction, frame: bytes) -> None:
    text = "".join(chr(byte) if 32 <= byte < 127 else "." for byte in frame)
    shown = f"  {text}" if text.count(".") * 2 < len(text) else ""
    now = datetime.now().astimezone().time().isoformat("milliseconds")
    click.echo(f"{now} {_ARROWS[direction]} {frame.hex(' ')}{shown}", err=True)
