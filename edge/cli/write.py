from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import click

from edge.cli._common import WithTagNames, parse_value, split_pair
from edge.cli._target import NAMING, find_target, json_option, target_options, yes_option
from edge.commands.orders import WriteOrder
from topics.bare_values import as_bool
from topics.commands import Command


@click.command(cls=WithTagNames, epilog=NAMING)
@target_options
@click.argument("pairs", metavar="TAG=VALUE...", nargs=-1, required=True)
@click.option("--verify", is_flag=True, help="Read the values back.")
@yes_option
@json_option
def write(pairs: Sequence[str], verify: bool, yes: bool, as_json: bool, **naming: Any) -> None:
    """Write tags of one device, with no broker. All are checked before any is sent.

    With CONFIG, only its writable tags can be written, within their limits. With a protocol and a link, a
    TAG is ADDRESS, ADDRESS:TYPE or ADDRESS:string:LENGTH. Exits with 2 if we refuse, and 1 if it fails.
    After Ctrl-C, nothing more is written but the clear of a pulse.

    \b
      plc-edge write plc-edge.yaml press speed=900
      plc-edge write mewtocol tcp://127.0.0.1:4097 DT100:int16=-5 R10=true
    """
    target = find_target(**naming)
    tags, values = {}, {}
    for pair in pairs:
        known = [name for name in target.device.tags if pair.startswith(name + "=")]  # a name may hold =
        name = max(known, key=len) if known else split_pair(pair)[0]
        text = pair[len(name) + 1 :]
        if name in tags:
            raise click.UsageError(f"{name} is given twice")
        tags[name] = tag = target.tag(name, writable=True)
        switch = as_bool(text) if tag.codec.type == "bool" else None
        values[name] = text if tag.codec.type == "string" else parse_value(text) if switch is None else switch
    target = replace(target, device=replace(target.device, tags=tags))
    target.command(
        Command(target.device.name, "write", {"values": values, "verify": verify}), _question, yes, as_json
    )


def _question(order: WriteOrder) -> str:
    return "Write " + ", ".join(
        f"{each.value!r} to {each.tag.name} ({each.tag.address.text})" for each in order.assignments
    )
