import asyncio
import logging
import os
import secrets
import shutil
import socket
import sys
import tempfile
import textwrap
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path

import click
import orjson

from edge import logs
from edge.cli._common import echo_table, on_interrupt
from edge.cli._messages import Printer
from edge.cli.watch import broker_at, subscribed
from edge.config.load import Config, load
from edge.connector import Connector, StartError
from edge.outputs.mqtt.connection import Connection, Incoming
from edge.outputs.mqtt.packet import Packet
from edge.protocols.registry import PROTOCOLS, sample_device
from edge.simulation.plant import SimulatedPlant
from edge.tasks import cancel, first_of
from topics.sparkplug.names import NAMESPACE, NodeTopics
from topics.sparkplug.schema import DataType, Payload

_NODE, _GROUP = "demo", "plant"
_CONFIG = """\
node: {node}
http: {{listen: "127.0.0.1:{http}"}}
mqtt: {{url: {url}, format: {format}, version: {version}}}
sparkplug: {{group: {group}}}
devices:
"""
_PARTS_MACHINE = """\
  - name: assembler
    protocol: mewtocol
    link: tcp://127.0.0.1:{port}
    watchdog: {{tag: alive, every: 5s}}
    records:
      - {{name: part, trigger: part_count, tags: [serial, torque, passed], ack: part_ack}}
    tags:
      - {{name: part_count, address: DT0}}
      - {{name: part_ack, address: DT1}}
      - {{name: serial, address: DT2, type: uint32}}
      - {{name: torque, address: DT4, type: int16, scale: 0.1, unit: Nm, min: 10, max: 14}}
      - {{name: passed, address: R0}}
      - {{name: reset, address: R10, writable: true, pulse: 200ms}}
      - {{name: alive, address: R20}}
"""


@click.command()
@click.option("--seconds", type=click.FloatRange(min=0), help="Stop after this long, instead of at Ctrl-C.")
@click.option("--broker", metavar="URL", help="Use this broker instead of an embedded one.")
@click.option("--sparkplug", is_flag=True, help="Publish Sparkplug B instead of JSON.")
def demo(seconds: float | None, broker: str | None, sparkplug: bool) -> None:
    """Run a simulated plant, a broker and the connector, all on loopback, and show what is published."""
    for name in [name for name in os.environ if name.upper().startswith("PLC_EDGE_")]:
        del os.environ[name]  # or settings meant for a real connector would send the demo to its broker
    logs.configure("warning")
    logging.getLogger("edge.audit").setLevel(logging.WARNING)
    if broker:
        broker_at(broker)
    with tempfile.TemporaryDirectory(prefix="plc-edge-demo-") as directory:
        try:
            asyncio.run(_demo(Path(directory), seconds, broker, sparkplug))
        except (OSError, StartError) as error:
            raise click.ClickException(str(error)) from None


async def _demo(directory: Path, seconds: float | None, url: str | None, sparkplug: bool) -> None:
    interrupted, printer = (
        asyncio.Event(),
        Printer(shutil.get_terminal_size().columns if sys.stdout.isatty() else None),
    )
    on_interrupt(interrupted.set)
    async with AsyncExitStack() as stack:
        version = "auto" if url else "3.1.1"  # all that the embedded broker speaks
        if url is None:
            url = await stack.enter_async_context(_embedded_broker())
        config = _configure(directory, url, version, sparkplug)
        plant = await stack.enter_async_context(SimulatedPlant(config.devices))
        stack.push_async_callback(cancel, asyncio.create_task(plant.run()))
        root = f"{NAMESPACE}/{_GROUP}" if sparkplug else f"plc/{_NODE}"

        def show(message: Incoming) -> None:
            if not message.retained:  # from an earlier run
                click.echo(printer.line(message))

        observer = await subscribed(config.settings.mqtt, [f"{root}/#"], show)
        stack.callback(observer.close, with_will=False)
        _introduce(config, root, sparkplug)
        connector = Connector(config)
        running = asyncio.create_task(connector.run())
        ends = [interrupted.wait(), *([] if seconds is None else [asyncio.sleep(seconds)])]
        await first_of(asyncio.shield(running), _write(observer, connector, root, sparkplug), *ends)
        connector.stop()
        await running


def _free_port(usual: int = 0) -> int:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", usual))
        except OSError:
            probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


@asynccontextmanager
async def _embedded_broker() -> AsyncIterator[str]:
    try:
        from amqtt.broker import Broker
    except ImportError:
        raise click.ClickException(
            "the embedded broker is in the `demo` extra; install that, or give --broker"
        ) from None
    for noisy in ("amqtt", "transitions"):
        logging.getLogger(noisy).setLevel(logging.CRITICAL)
    address = f"127.0.0.1:{_free_port(1883)}"
    plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    broker = Broker({"listeners": {"default": {"type": "tcp", "bind": address}}, "plugins": plugins})
    await broker.start()
    try:
        yield f"mqtt://{address}"
    finally:
        with suppress(TimeoutError):
            await asyncio.wait_for(broker.shutdown(), 2)


def _configure(directory: Path, url: str, version: str, sparkplug: bool) -> Config:
    kind, quoted = "sparkplug" if sparkplug else "json", orjson.dumps(url).decode()
    text = _CONFIG.format(
        node=_NODE, http=_free_port(9108), url=quoted, format=kind, version=version, group=_GROUP
    )
    for protocol in PROTOCOLS:
        text += f"  - protocol: {protocol}\n    link: tcp://127.0.0.1:{_free_port()}\n"
        text += textwrap.indent(sample_device(protocol), "    ")
    text += _PARTS_MACHINE.format(port=_free_port())
    (path := directory / "plc-edge.yaml").write_text(text, encoding="utf-8")
    return load(path)


def _example(config: Config) -> tuple[str, str, int]:
    """A device, a tag of it that can be written, and a value for that."""
    device = config.devices[0]
    tag = next(tag for tag in device.tags.values() if tag.writable and tag.max is not None)
    return device.name, tag.name, round((tag.min or 0) * 0.7 + (tag.max or 0) * 0.3)


def _introduce(config: Config, root: str, sparkplug: bool) -> None:
    broker, (device, tag, value) = config.settings.mqtt.url[0], _example(config)
    at = f"-h {broker.host} -p {broker.port}"
    click.secho("A simulated plant, and the real connector:\n", bold=True)
    echo_table(((each.name, each.driver.title, each.link) for each in config.devices), indent="  ")
    rows = [
        ("Status page", f"http://{config.settings.http.listen}/"),
        ("Subscribe", f"plc-edge watch {broker}"),
    ]
    if not sparkplug:
        rows.append(("  or", f"mosquitto_sub {at} -v -t '{root}/#'"))
        rows.append(("Write", f"mosquitto_pub {at} -t {root}/{device}/cmd/write/{tag} -m {value + 1}"))
    click.echo()
    echo_table([*rows, ("Configuration", str(config.path))], indent="  ")
    click.secho("\nWhat is published, until Ctrl-C:\n", bold=True)


async def _write(observer: Connection, connector: Connector, root: str, sparkplug: bool) -> None:
    while not any(each.commands for each in connector.live.outputs.values()):
        await asyncio.sleep(0.05)
    await asyncio.sleep(0.7)
    device, tag, value = _example(connector.config)
    click.secho(f"\nWriting {value} to {tag} of {device}:\n", bold=True)
    if sparkplug:
        command = Payload()
        command.metrics.add(name=tag, datatype=DataType.Double, double_value=value)
        observer.send(
            Packet(NodeTopics(_GROUP, _NODE).of("DCMD", device), command.SerializeToString(), qos=0)
        )
    else:
        body = {"id": f"demo-{secrets.token_hex(2)}", "values": {tag: value}}
        observer.send(Packet(f"{root}/{device}/cmd/write", orjson.dumps(body), qos=0))
    await asyncio.Event().wait()
