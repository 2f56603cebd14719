"""Carrying out an order on the link, and telling what became of it."""

from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence

from edge.commands.orders import ActionOrder, Assignment, Order, ReadOrder
from edge.commands.outcomes import describe, failure
from edge.links.line import Line
from edge.polling.scan import Reading, read_once, scan_of
from edge.protocols.device import Device
from edge.protocols.memory import Area, Write
from edge.protocols.values import Value
from topics.commands import Outcome

SHOWS_WITHIN = 1.0
"""Some devices show a write only after a cycle of their own. We allow this long for that."""
_LOOK_EVERY = 0.1

Send = Callable[[Sequence[Assignment]], Awaitable[None]]


async def execute(order: Order, device: Device, line: Line, send: Send) -> Outcome:
    """`line` must be unused, since its counts decide between failed, partial and unknown.

    `send` writes one batch on it.
    """
    written: dict[str, Value] = {}
    try:
        if isinstance(order, ReadOrder):
            return await _read(order, device, line)
        if isinstance(order, ActionOrder):
            with line.turn.unbroken():
                return Outcome("ok", values=await order.operation(line))
        parts: dict[tuple[Area, int], list[Assignment]] = {}
        for batch in _batches(order.assignments, device):
            places = [
                ((each.write.area, cell), each)
                for each in batch
                if each.write.mask
                for cell in each.write.cells
            ]
            reread = (place for place, each in places if device.driver.rewrites(each.write))
            earlier = {done.tag.name: done for place in reread for done in parts.get(place, ())}
            if earlier:
                await _wait_until_shown(list(earlier.values()), device, line)
            await send(batch)
            written |= {each.tag.name: each.value for each in batch}
            for place, each in places:
                parts.setdefault(place, []).append(each)
    except Exception as error:
        return failure(error, line, written)
    lasting = [each for each in order.assignments if not each.starts_a_pulse]
    if order.verify and (doubt := await read_back(lasting, device, line)):
        return unverified(doubt, written)
    return Outcome("ok", values=written)


def writes_of(batch: Sequence[Assignment], device: Device) -> list[Write]:
    """With the parts of one word joined into one write."""
    writes: list[Write] = []
    for each in batch:
        if writes and _join(writes[-1], each.write, device):
            writes[-1] = writes[-1].along_with(each.write)
        else:
            writes.append(each.write)
    return writes


def unverified(doubt: str, written: Mapping[str, Value] | None) -> Outcome:
    return Outcome("unknown", "unverified", f"the device confirmed the write, but {doubt}", written)


async def read_back(assignments: Sequence[Assignment], device: Device, line: Line) -> str | None:
    """What speaks against the device holding these values."""
    return _mismatch(assignments, await scan_of(device, [each.tag for each in assignments]).read(line))


def _mismatch(assignments: Sequence[Assignment], reading: Reading) -> str | None:
    found = reading.cells_by_tag()
    for each in assignments:
        name, cells = each.tag.name, found[each.tag.name]
        if isinstance(cells, str):
            return (
                f"{name} could not be read back: "
                f"{describe(reading.errors[0][1])[1] if reading.errors else cells}"
            )
        if each.write.over(cells) != cells:
            try:
                return f"{name} reads back as {each.tag.codec.decode(cells)!r}, not {each.value!r}"
            except ValueError as error:
                return f"{name} reads back as no value ({error}), not as {each.value!r}"
    return None


async def _read(order: ReadOrder, device: Device, line: Line) -> Outcome:
    changes, reading = await read_once(device, order.tags, line)
    if reading.errors and len(changes.errors) == len(order.tags):
        return Outcome("failed", *describe(reading.errors[0][1]), changes.values, changes.errors)
    return Outcome("ok", values=changes.values, errors=changes.errors)


def _batches(assignments: Sequence[Assignment], device: Device) -> Iterator[list[Assignment]]:
    """In the command's own order, so that a recipe's values can go before the bit that starts it."""
    batch: list[Assignment] = []
    writes: list[Write] = []
    for each in assignments:
        if batch and not (_join(writes[-1], each.write, device) or device.driver.fits(writes, each.write)):
            yield batch
            batch, writes = [], []
        batch.append(each)
        writes.append(each.write)
    yield batch


def _join(one: Write, other: Write, device: Device) -> bool:
    """Whether to make one read-and-write of both, since a second one could undo the first."""
    return one.same_cells(other) and device.driver.rewrites(one) and device.driver.rewrites(other)


async def _wait_until_shown(earlier: Sequence[Assignment], device: Device, line: Line) -> None:
    """Before a word is read and written a second time. If its program has changed the bits back, go on."""
    scan, until = scan_of(device, [each.tag for each in earlier]), line.channel.clock() + SHOWS_WITHIN
    while line.channel.clock() < until:
        reading = await scan.read(line, patience=1)
        if reading.errors:
            raise reading.errors[0][1]
        if not _mismatch(earlier, reading):
            return
        await line.pause(_LOOK_EVERY)
