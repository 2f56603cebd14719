import asyncio
import signal
import sys
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import click

from edge.cli._backup_file import Backup, Image, Origin
from edge.cli._common import Mistakes
from edge.cli._target import NAMING, Target, find_target, target_options, yes_option
from edge.links.errors import DeviceError, Refused
from edge.links.line import Line
from edge.logs import printable
from edge.protocols.driver import ProgramMemory
from edge.protocols.memory import Area, Block, Write
from edge.units import now_ms

T = TypeVar("T")

Extents = Sequence[tuple[Area, int]]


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

    async def read_twice(line: Line) -> Backup:
        extents = await memory.extents(line, steps)
        image = await _read(memory, line, extents, "Reading")
        await _verify(memory, line, extents, image, "changed while it was read")
        partial = await _goes_on(memory, line, steps)
        return Backup(target.device.protocol, image, steps, now_ms(), _origin(target), partial)

    saved = _on_line(target, read_twice, changes=False)
    saved.save(file)
    click.echo(f"Saved and verified: {saved.contents} in {file}")
    if saved.partial:
        _warn(
            f"this backup may hold only part of the program: the PLC has program memory beyond the first "
            f"{steps} steps. Give --steps the PLC's whole capacity"
        )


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
    saved, here = Backup.load(file, device.protocol), _origin(target)
    image = saved.image
    beyond = (
        f"this backup may hold only part of a program. It has the first {saved.steps} steps, and the "
        "program memory beyond them is left as it is"
    )
    if saved.origin and saved.origin.unit != here.unit:
        _warn(f"this backup is of another PLC: it was {saved.history}")
    if saved.partial:
        _warn(beyond)
    if not yes:
        question = f"Overwrite {saved.contents} on {here} with the backup that was {saved.history}?"
        click.confirm(printable(question), abort=True, err=True)

    async def write_and_verify(line: Line) -> None:
        extents = await memory.extents(line, saved.steps)
        sizes = {area.name: cells * area.width for area, cells in extents}
        if sizes != {name: len(data) for name, data in image.items()}:
            raise ValueError(f"{file} holds {saved.contents}, which does not match this PLC's {sizes}")
        if not saved.partial and await _goes_on(memory, line, saved.steps):
            _warn(beyond)
        async with memory.unlocked(line):
            with _progress("Writing", _blocks(extents, writing=True)) as blocks:
                for block in blocks:
                    width, cells = block.area.width, block.cells
                    data = image[block.area.name][cells[0] * width : (cells[-1] + 1) * width]
                    await memory.write(line, Write(block.area, cells[0], data))
        await _verify(memory, line, extents, image, "differs from the backup")

    _on_line(target, write_and_verify, changes=True)
    click.echo(
        printable(f"Restored and verified: {saved.contents}, {saved.history}. The PLC is still stopped.")
    )


def _origin(target: Target) -> Origin:
    device = target.device
    return Origin(device.name if target.configured else None, str(device.link), device.unit)


def _warn(message: str) -> None:
    click.echo(printable(f"warning: {message}"), err=True)


def _memory(target: Target) -> ProgramMemory:
    if (memory := target.device.driver.program()) is None:
        raise Mistakes(f"{target.device.protocol} gives no access to the program")
    return memory


def _on_line(target: Target, work: Callable[[Line], Awaitable[T]], changes: bool) -> T:
    async def run() -> T:
        _cancel_on_signals()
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

    try:
        return asyncio.run(run())
    except asyncio.CancelledError:
        raise click.Abort from None


def _cancel_on_signals() -> None:
    """End as for Ctrl-C, so that the PLC is locked again. Only once: a closing terminal sends two SIGHUPs."""
    task = asyncio.current_task()
    assert task is not None
    for number in (signal.SIGHUP, signal.SIGTERM):
        if signal.getsignal(number) is not signal.SIG_IGN:  # as under nohup
            with suppress(RuntimeError):  # only the main thread gets signals
                task.get_loop().add_signal_handler(number, lambda: task.cancelling() or task.cancel())


async def _goes_on(memory: ProgramMemory, line: Line, steps: int | None) -> bool:
    """Whether the PLC lets us read the step after these, which is the only sign that `--steps` is too low."""
    if steps is None:
        return False
    try:
        area, cells = (await memory.extents(line, steps + 1))[-1]
        await memory.read(line, Block(area, range(cells - 1, cells)))
    except ValueError:
        return False
    except DeviceError as error:
        if not (isinstance(error, Refused) and error.address):
            _warn(f"could not check whether the PLC has more than {steps} steps: {error}")
        return False
    return True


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
            _warn(f"{message}; the PLC changes parts of it by itself")
