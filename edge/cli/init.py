import os
import textwrap
from pathlib import Path

import click
import orjson
import yaml

from edge.cli._common import Mistakes, echo_table
from edge.config.devices import link_for
from edge.config.schema import json_schema
from edge.outputs.platforms.registry import platform_named
from edge.outputs.settings import PLATFORMS
from edge.protocols.registry import PROTOCOLS, driver_class, sample_device

_SCHEMA = "plc-edge.schema.json"
_STARTER = """\
# yaml-language-server: $schema={schema}

node: line-1                      # this connector's name in topics
data_dir: ./data                  # the journal; paths are relative to this file
read_only: true                   # nothing is written, started or stopped until you remove this
http:
  listen: 127.0.0.1:9108          # the status page, probes and metrics
mqtt:
{mqtt}
devices:
  - protocol: {protocol}
    # `plc-edge probe {protocol} LINK` tries a link, and finds the keys that the device needs.
    link: {link}
    scan: 1s
{device}"""


@click.command()
@click.argument(
    "path", metavar="[CONFIG]", default="plc-edge.yaml", type=click.Path(dir_okay=False, path_type=Path)
)
@click.option("--protocol", type=click.Choice(list(PROTOCOLS)), default="mewtocol", show_default=True)
@click.option("--link", default="tcp://127.0.0.1:4097", show_default=True, help="Where the device is.")
@click.option(
    "--tags",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Your tag list (CSV, TSV or xlsx), instead of sample tags.",
)
@click.option(
    "--platform", type=click.Choice(list(PLATFORMS)), help="Publish to this instead of a plain broker."
)
def init(path: Path, protocol: str, link: str, tags: Path | None, platform: str | None) -> None:
    """Write a commented starter configuration, plc-edge.yaml by default, and its JSON Schema."""
    try:
        link_for(driver_class(protocol), link)
    except ValueError as error:
        raise Mistakes(str(error)) from None
    device = sample_device(protocol)
    if tags:
        device = f"name: plc1\ntags_file: {_scalar(os.path.relpath(tags, path.parent))}\n"
    device = driver_class(protocol).starter + device
    text = _STARTER.format(
        mqtt=textwrap.indent(platform_named(platform).starter, "  "),
        schema=_SCHEMA,
        protocol=protocol,
        link=_scalar(link),
        device=textwrap.indent(device, "    "),
    )
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
        path.with_name(_SCHEMA).write_bytes(orjson.dumps(json_schema(), option=orjson.OPT_INDENT_2))
    except OSError as error:
        raise Mistakes(f"cannot write {error.filename}: {error.strerror}") from None
    click.echo(f"Wrote {path}. Next:\n")
    steps = {
        f"check {path} --tags": "shows mistakes, and each tag as it was understood",
        f"simulate {path}": "plays the device, if it is not there yet",
        f"run {path} --simulated": "in a second terminal; then open http://127.0.0.1:9108/",
        f"run {path}": "when the link leads to the real device",
    }
    echo_table(((f"plc-edge {command}", f"# {what}") for command, what in steps.items()), indent="  ")


def _scalar(text: str) -> str:
    return yaml.safe_dump(text, allow_unicode=True, width=10_000).removesuffix("...\n").strip()
