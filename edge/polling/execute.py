"""Carrying out an order on the link, and telling what became of it."""

from collections.abc import Callable, Iterator, Mapping, Sequence

from edge.commands.orders import ActionOrder, Assignment, Order, ReadOrder
from edge.commands.outcomes import describe, failure
from edge.links.line import Line
from edge.polling.scan import Between, read_once, scan_of
from edge.protocols.device import Device
from edge.protocols.memory import Write
from edge.protocols.values import Value
from topics.commands import Outcome


async def execute(
    order: Order,
    device: Device,
    line: Line,
    between: Between | None = None,
    sent: Callable[[Sequence[Assignment]], None] = lambda batch: None,
) -> Outcome:
    """`line` must be unused, since its counts decide between failed, partial and unknown.

    Changes are made in one turn. `between` is awaited only between the frames of a read, or of reading back.
    `sent` is told of each batch of writes when its frame has ended, well or badly.
    """
    written: dict[str, Value] = {}
    try:
        if isinstance(order, ReadOrder):
            return await _read(order, device, line, between)
        if isinstance(order, ActionOrder):
            return Outcome("ok", values=await order.operation(line))
        for batch in _batches(order.assignments, device):
            try:
                await device.driver.write(line, [each.write for each in batch])
            finally:
                sent(batch)
            written |= {each.tag.name: each.value for each in batch}
    except Exception as error:
        return failure(error, line, written)
    lasting = [each for each in order.assignments if not each.starts_a_pulse]
    if order.verify and (doubt := await read_back(lasting, device, line, between)):
        return unverified(doubt, written)
    return Outcome("ok", values=written)


def unverified(doubt: str, written: Mapping[str, Value] | None) -> Outcome:
    return Outcome("unknown", "unverified", f"the device confirmed the write, but {doubt}", written)


async def read_back(
    assignments: Sequence[Assignment], device: Device, line: Line, between: Between | None = None
) -> str | None:
    """What speaks against the device holding these values."""
    reading = await scan_of(device, [each.tag for each in assignments]).read(line, between)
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


async def _read(order: ReadOrder, device: Device, line: Line, between: Between | None) -> Outcome:
    changes, reading = await read_once(device, order.tags, line, between)
    if reading.errors and len(changes.errors) == len(order.tags):
        return Outcome("failed", *describe(reading.errors[0][1]), changes.values, changes.errors)
    return Outcome("ok", values=changes.values, errors=changes.errors)


def _batches(assignments: Sequence[Assignment], device: Device) -> Iterator[list[Assignment]]:
    """In the command's own order, so that a recipe's values can go before the bit that starts it."""
    batch: list[Assignment] = []
    writes: list[Write] = []
    for each in assignments:
        if batch and not device.driver.fits(writes, each.write):
            yield batch
            batch, writes = [], []
        batch.append(each)
        writes.append(each.write)
    yield batch
