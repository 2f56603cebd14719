"""What several commands share: loading a configuration, tables, and running until interrupted."""

import asyncio
import re
import resource
import signal
import unicodedata
from collections.abc import Callable, Coroutine, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import click
import orjson

from edge.config.load import Config, load
from edge.config.problems import ConfigError
from edge.config.tag_table import TagTable
from edge.logs import printable
from edge.tasks import first_of
from topics.commands import Rejection, parse_json

config_argument = click.argument("path", metavar="CONFIG", type=click.Path(path_type=Path))
shard_option = click.option(
    "--shard",
    envvar="PLC_EDGE_SHARD",
    show_envvar=True,
    metavar="N",
    help="Which shard, from 0, if CONFIG has several. A pod's name, such as plc-edge-2, will do.",
)


class Mistakes(click.ClickException):
    exit_code = 2

    def show(self, file: IO[Any] | None = None) -> None:
        click.echo("\n".join(map(printable, self.message.split("\n"))), err=True)


class WithTagNames(click.Command):
    """A tag may be called -K1. Such a word is no bundle of options, in which a y would even mean --yes."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        options = {name for each in self.get_params(ctx) for name in each.opts}
        hidden = ["\0" + word if re.match("-[^-]", word) and word not in options else word for word in args]
        rest = super().parse_args(ctx, hidden)
        for name, value in ctx.params.items():
            if isinstance(value, tuple | str):
                words = [word.removeprefix("\0") for word in ([value] if isinstance(value, str) else value)]
                ctx.params[name] = words[0] if isinstance(value, str) else tuple(words)
        return rest


def load_or_exit(path: Path, tables: dict[str, TagTable] | None = None) -> Config:
    try:
        return load(path, tables=tables)
    except ConfigError as error:
        raise Mistakes(str(error)) from None


def shard_number(given: str | None, shards: int) -> int:
    if given is None and shards == 1:
        return 0
    match = re.fullmatch(r"(?:.+-)?(\d{1,4})", given or "")
    if not match or int(match[1]) >= shards:
        raise click.UsageError(
            f"the configuration has shards: {shards}, so --shard must be from 0 to {shards - 1}"
        )
    return int(match[1])


def on_interrupt(callback: Callable[[], object]) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, callback)


def run_until_interrupted(work: Coroutine[Any, Any, None]) -> None:
    async def main() -> None:
        interrupted = asyncio.Event()
        on_interrupt(interrupted.set)
        await first_of(work, interrupted.wait())

    asyncio.run(main())


def allow_many_sockets() -> None:
    """Each link takes a descriptor, and the usual soft limit is 1024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(65536, hard) if hard > 0 else 8192), hard))


def split_pair(pair: str) -> tuple[str, str]:
    name, equals, value = pair.partition("=")
    if not (name and equals):
        raise click.UsageError(f"expected NAME=VALUE, not {pair!r}")
    return name, value


def parse_value(text: str) -> Any:
    """JSON if it is that, else the text itself."""
    try:
        return parse_json(unicodedata.normalize("NFKC", text).encode(errors="replace"))
    except Rejection:
        return text


def count_of(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def echo_json(content: object, *, indent: bool = False) -> None:
    click.echo(orjson.dumps(content, option=orjson.OPT_INDENT_2 if indent else 0))


def echo_table(rows: Iterable[Sequence[object]], indent: str = "") -> None:
    texts = [[printable("" if cell is None else str(cell)) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*texts, strict=True)]
    for row in texts:
        padded = (cell + " " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True))
        click.echo(indent + "  ".join(padded).rstrip())


def _width(text: str) -> int:
    return sum(2 if unicodedata.east_asian_width(each) in "WF" else 1 for each in text)
