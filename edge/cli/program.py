import asyncio
import hashlib
import sys
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path
from typing import Any

import click
import orjson

from edge.cli._common import Mistakes
from edge.cli._target import NAMING, Target, find_target, target_options, yes_option
from edge.links.errors import DeviceError
from edge.links.line import Line
from edge.protocols.driver import ProgramMemory
from edge.protocols.memory import Area, Block, Write
from edge.units import now_ms

_FORMAT = 1

Extents = Sequence[tuple[Area, int]]
Image = dict[str, bytes]


@click.group()
def program() -> None:
    """Back up and restore a PLC's program and system memory (mewtocol, sharp-jw).

    MQTT can reach neither. A backup holds no comments and no data memory.
    """


@program.command(epilog=NAMING)
@target_options
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.option(
    "--steps", type=click.IntRange(min=1), help="The program's size, where the PLC does not tell it."
)
@click.option("--force", is_flag=True, help="Replace FILE if it exists.")
def backup(file: Path, steps: int | None, force: bool, **naming: Any) -> None:
    """Read the program into FILE, and read it again to verify it. The PLC may keep running."""
    target = find_target(**naming)
    memory = _memory(target)
    if file.exists() and not force:
        raise Mistakes(f"{file} exists; choose another name, or give --force")

    async def read_twice(line: Line) -> Image:
        extents = await memory.extents(line, steps)
        image = await _read(memory, line, extents, "Reading")
        await _verify(memory, line, extents, image, "changed while it was read")
        return image

    image = _on_line(target, read_twice, changes=False)
    content = {"format": _FORMAT, "protocol": target.device.protocol, "ts": now_ms(), "steps": steps}
    content |= {"sha256": _digest(image), "areas": {name: data.hex() for name, data in image.items()}}
    try:
        (draft := file.with_name(file.name + ".part")).write_bytes(
            orjson.dumps(content, option=orjson.OPT_INDENT_2)
        )
        draft.replace(file)
    except OSError as error:
        raise click.ClickException(f"cannot write {file}: {error.strerror}") from None
    click.echo(f"Saved and verified: {_summary(image)} in {file}")


@program.command(epilog=NAMING)
@target_options
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@yes_option
def restore(file: Path, yes: bool, **naming: Any) -> None:
    """Write FILE into a stopped PLC, and read it back to verify it. The PLC is left stopped."""
    target = find_target(**naming)
    memory, device = _memory(target), target.device
    if target.read_only:
        raise Mistakes("the configuration is set to read_only")
    if device.unchangeable:
        raise Mistakes(f"rejected: {device.unchangeable}")
    image, steps = _load(file, device.protocol)
    if not yes:
        click.confirm(f"Overwrite {_summary(image)} on {device.name} ({device.link})?", abort=True, err=True)

    async def write_and_verify(line: Line) -> None:
        extents = await memory.extents(line, steps)
        if (here := {area.name: cells * area.width for area, cells in extents}) != {
            n: len(d) for n, d in image.items()
        }:
            raise ValueError(f"{file} holds {_summary(image)}, which does not match this PLC's {here}")
        async with memory.unlocked(line):
            with _progress("Writing", _blocks(extents, writing=True)) as blocks:
                for block in blocks:
                    width, cells = block.area.width, block.cells
                    data = image[block.area.name][cells[0] * width : (cells[-1] + 1) * width]
                    await memory.write(line, Write(block.area, cells[0], data))
        await _verify(memory, line, extents, image, "differs from the backup")

    _on_line(target, write_and_verify, changes=True)
    click.echo(f"Restored and verified: {_summary(image)}. The PLC is still stopped.")


def _memory(target: Target) -> ProgramMemory:
    if (memory := target.device.driver.program()) is None:
        raise Mistakes(f"{target.device.protocol} gives no access to the program")
    return memory


def _on_line(target: Target, work: Callable[[Line], Awaitable[Any]], changes: bool) -> Any:
    async def run() -> Any:
        async with target.line(changes=changes) as line:
            try:
                return await work(line)
            except BaseException as error:
                if line.confirmed or line.unsure:
                    click.echo(
                        "The PLC may hold part of a program. Do not start it; restore again.", err=True
                    )
                if isinstance(error, DeviceError | ValueError):
                    raise click.ClickException(str(error)) from None
                raise

    return asyncio.run(run())


def _blocks(extents: Extents, writing: bool = False) -> list[Block]:
    return [
        Block(area, range(start, min(cells, start + step)))
        for area, cells in extents
        for step in [area.max_write if writing else area.max_read]
        for start in range(0, cells, step)
    ]


def _progress(label: str, blocks: list[Block]) -> Any:
    return click.progressbar(blocks, label=f"{label:<9}", file=sys.stderr)


async def _read(memory: ProgramMemory, line: Line, extents: Extents, label: str) -> Image:
    image = {area.name: b"" for area, _ in extents}
    with _progress(label, _blocks(extents)) as blocks:
        for block in blocks:
            image[block.area.name] += await memory.read(line, block)
    return image


async def _verify(memory: ProgramMemory, line: Line, extents: Extents, wanted: Image, complaint: str) -> None:
    found = await _read(memory, line, extents, "Verifying")
    for area, _ in extents:
        pairs = enumerate(zip(wanted[area.name], found[area.name], strict=True))
        if cells := sorted({index // area.width for index, (one, other) in pairs if one != other}):
            message = (
                f"{area.name} {complaint} in {len(cells)} cells, first at {cells[0]} (octal {cells[0]:o})"
            )
            if not memory.volatile(area):
                raise ValueError(message)
            click.echo(f"warning: {message}; the PLC changes parts of it by itself", err=True)


def _digest(image: Image) -> str:
    return hashlib.sha256(b"".join(name.encode() + data for name, data in sorted(image.items()))).hexdigest()


def _summary(image: Image) -> str:
    return " and ".join(f"{name} ({len(data):,} bytes)" for name, data in image.items())


def _load(file: Path, protocol: str) -> tuple[Image, int | None]:
    try:
        content = orjson.loads(file.read_bytes())
        if content["format"] != _FORMAT:
            raise Mistakes(f"{file} has format {content['format']}, and this release knows {_FORMAT}")
        if content["protocol"] != protocol:
            raise Mistakes(f"{file} is a backup of a {content['protocol']} device, not {protocol}")
        image = {name: bytes.fromhex(data) for name, data in content["areas"].items()}
        if content["sha256"] != _digest(image):
            raise Mistakes(f"{file} is damaged: its checksum does not match")
        return image, None if content["steps"] is None else int(content["steps"])
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        raise Mistakes(f"{file} is not a backup made by `plc-edge program backup`") from None
