import asyncio
import csv
from collections.abc import AsyncIterator, Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import click
import orjson

from edge.cli._common import (
    Mistakes,
    config_argument,
    count_of,
    echo_json,
    echo_table,
    load_or_exit,
    shard_number,
    shard_option,
)
from edge.storage import inspection
from edge.storage.errors import StorageError
from edge.storage.journal.store import FILE
from edge.storage.settings import JournalSettings

_COLUMNS = (
    "time",
    "ts",
    "device",
    "kind",
    "epoch",
    "seq",
    "source",
    "record",
    "tag",
    "value",
    "error",
    "waits_for",
    "held_for",
)
_FORMULA = ("=", "+", "-", "@", "\t", "\r", "\n", "＝", "＋", "－", "＠")


@dataclass(frozen=True, slots=True)
class _Journal:
    directory: Path
    settings: JournalSettings
    output: str | None

    def ask(self, what: str) -> AsyncIterator[Any]:
        return inspection.ask(self.directory, self.settings, {"do": what, "output": self.output})

    def ask_once(self, what: str) -> Any:
        async def only() -> Any:
            (answer,) = [item async for item in self.ask(what)]
            return answer

        return asyncio.run(only())


@click.command()
@config_argument
@shard_option
@click.option(
    "--output", metavar="NAME", help="Only what this output has yet to get. By default, every output."
)
@click.option(
    "--export",
    metavar="FILE",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write the messages to FILE: as CSV if its name ends in .csv, otherwise as JSON Lines.",
)
@click.option("--discard-held", is_flag=True, help="Delete the messages that a broker would not take.")
@click.option("--yes", "-y", is_flag=True, help="Do not ask before discarding.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def journal(
    path: Path,
    shard: str | None,
    output: str | None,
    export: Path | None,
    discard_held: bool,
    yes: bool,
    as_json: bool,
) -> None:
    """Show what waits in the journal and what is held, and export or discard it.

    It works whether the connector is running or stopped. Run it as the connector's user.
    """
    config = load_or_exit(path)
    directory = config.directory(shard_number(shard, config.settings.shards))
    if directory is None:
        raise Mistakes("journal.storage is memory, so there is no journal to look into")
    if not (directory / FILE).exists():
        raise click.ClickException(
            f"there is no journal in {directory}; has the connector run with this data_dir?"
        )
    asked = _Journal(directory, config.settings.journal, output)
    try:
        summary = asked.ask_once("summary")
        if not summary["outputs"]:
            raise Mistakes(f"the journal has no output {output!r}")
        if as_json:
            echo_json(summary, indent=True)
        else:
            _show(directory, summary)
        if export:
            count, simulated = asyncio.run(_export(asked, export))
            click.echo(f"Wrote {count_of(count, 'message')} to {export}", err=as_json)
            if simulated:
                why = "the values came from a simulator, and not from the plant"
                click.echo(f"Left out {count_of(simulated, 'message')}: {why}", err=as_json)
        if discard_held:
            _discard(asked, summary, yes)
    except StorageError as error:
        raise click.ClickException(str(error)) from None


def _show(directory: Path, summary: Mapping[str, Any]) -> None:
    oldest = f", the oldest from {_time(summary['oldest'])}" if summary["oldest"] is not None else ""
    click.echo(
        f"{directory / FILE}: {count_of(summary['messages'], 'message')} in "
        f"{summary['bytes'] / 2**20:.1f} MiB{oldest}"
    )
    for name, output in summary["outputs"].items():
        click.echo(f"\noutput {name}: {output['waiting']:,} waiting, {_held(output):,} held")
        rows = (
            (f"{count:,}", f"{kind} of {device}", reason) for device, kind, count, reason in output["held"]
        )
        echo_table(rows, indent="  ")


def _held(output: Mapping[str, Any]) -> int:
    return sum(count for _, _, count, _ in output["held"])


def _discard(asked: _Journal, summary: Mapping[str, Any], yes: bool) -> None:
    if held := sum(map(_held, summary["outputs"].values())):
        if not yes:
            click.confirm(f"Discard {count_of(held, 'held message')} for good?", abort=True, err=True)
        held = asked.ask_once("discard")["discarded"]
    click.echo(f"Discarded {count_of(held, 'message')}", err=True)


async def _export(asked: _Journal, file: Path) -> tuple[int, int]:
    """Return how many messages were written, and how many were left out as simulated.

    The file appears only when it is whole. A CSV has a byte-order mark, so that Excel reads UTF-8.
    """
    as_csv, draft = file.suffix.lower() == ".csv", file.with_name(file.name + ".part")
    count = simulated = 0
    try:
        with draft.open("w", encoding="utf-8-sig" if as_csv else "utf-8", newline="") as stream:
            table = csv.writer(stream)
            if as_csv:
                table.writerow(_COLUMNS)
            async for message in asked.ask("export"):
                if "simulated" in message:
                    simulated = message["simulated"]
                    continue
                count += 1
                if as_csv:
                    table.writerows(map(_as_text, row) for row in _rows(message))
                else:
                    stream.write(orjson.dumps(message).decode() + "\n")
        draft.replace(file)
    except OSError as error:
        raise click.ClickException(f"cannot write {file}: {error.strerror}") from None
    finally:
        draft.unlink(missing_ok=True)
    return count, simulated


def _rows(message: Mapping[str, Any]) -> Iterator[list[object]]:
    """One for each value, of a data message or of an event's record."""
    head = [
        _time(message["ts"]),
        *(message.get(key) for key in ("ts", "device", "kind", "epoch", "seq", "source")),
    ]
    tail = [" ".join(message[key]) for key in ("waits_for", "held_for")]
    for index, record in enumerate(message.get("records", [message])):
        own = (
            {key: value for key, value in record.items() if key not in ("values", "errors")}
            if "records" in message
            else {}
        )
        for tag, value in (own | record.get("values", {})).items():
            yield [
                *head,
                index if "records" in message else None,
                tag,
                value,
                record.get("errors", {}).get(tag),
                *tail,
            ]


def _as_text(cell: object) -> object:
    """A spreadsheet would run text that begins like a formula. After an apostrophe it stays text."""
    if isinstance(cell, str):
        return "'" + cell if cell.startswith(_FORMULA) or cell.lstrip().startswith(_FORMULA) else cell
    return cell if cell is None else orjson.dumps(cell).decode()


def _time(ts: int) -> str:
    return datetime.fromtimestamp(ts / 1000, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
