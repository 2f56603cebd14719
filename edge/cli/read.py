import asyncio
import sys
from collections.abc import Sequence
from typing import Any

import click
import orjson

from edge.cli._common import WithTagNames, echo_json, echo_table, run_until_interrupted
from edge.cli._target import NAMING, Target, find_target, json_option, target_options
from edge.links.line import Line
from edge.logs import printable
from edge.polling.scan import read_once
from edge.protocols.tag import Tag
from edge.units import now_ms


@click.command(cls=WithTagNames, epilog=NAMING)
@target_options
@click.argument("names", metavar="[TAG]...", nargs=-1)
@json_option
@click.option("--watch", is_flag=True, help="Read again at the device's scan rate, until Ctrl-C.")
def read(names: Sequence[str], as_json: bool, watch: bool, **naming: Any) -> None:
    """Read tags from one device, with no broker. Exits with 1 if any could not be read.

    A TAG is a configured name, ADDRESS, ADDRESS:TYPE or ADDRESS:string:LENGTH. By default, all.

    \b
      plc-edge read plc-edge.yaml press speed oil_temp
      plc-edge read mewtocol tcp://127.0.0.1:4097 DT100 DT102:float32 R10A
    """
    target = find_target(**naming)
    tags = [target.tag(name) for name in dict.fromkeys(names)] or list(target.device.tags.values())
    if not tags:
        raise click.UsageError("name at least one address to read")
    if watch:
        run_until_interrupted(_watch(target, tags, as_json))
    elif not asyncio.run(_once(target, tags, as_json)):
        raise click.exceptions.Exit(1)


async def _once(target: Target, tags: Sequence[Tag], as_json: bool) -> bool:
    async with target.line() as line:
        return await _show(target, tags, line, as_json)


async def _watch(target: Target, tags: Sequence[Tag], as_json: bool) -> None:
    async with target.line() as line:
        while True:
            await _show(target, tags, line, as_json, clear=sys.stdout.isatty() and not target.trace)
            await asyncio.sleep(target.device.scan)


async def _show(target: Target, tags: Sequence[Tag], line: Line, as_json: bool, clear: bool = False) -> bool:
    changes, reading = await read_once(target.device, tags, line)
    if as_json:
        echo_json(
            {"ts": now_ms(), "values": changes.values}
            | ({"errors": changes.errors} if changes.errors else {})
        )
    else:
        if clear:
            click.clear()
        rows = (
            (
                tag.name,
                tag.address.text,
                orjson.dumps(changes.values[tag.name]).decode(),
                changes.errors.get(tag.name, tag.unit),
            )
            for tag in tags
        )
        echo_table([("TAG", "ADDRESS", "VALUE", ""), *rows])
    if reading.errors and not reading.answered:
        click.echo(printable(f"{reading.errors[0][1]}; `plc-edge probe` helps to find out why"), err=True)
    return not changes.errors
