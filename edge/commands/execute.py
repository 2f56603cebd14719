"""Carrying out a write or an action in one turn on the link, and telling what became of it."""

import logging
from collections.abc import Iterator, Sequence

from edge.commands.orders import ActionOrder, Assignment, WriteOrder
from edge.links.errors import (
    BadReply,
    DeviceError,
    Expired,
    LinkDown,
    NoReply,
    ReadOnly,
    Refused,
    Unconfirmed,
)
from edge.links.line import Line
from edge.protocols.device import Device
from edge.protocols.memory import Block, Write
from edge.protocols.values import Value
from topics.commands import Code, Outcome

log = logging.getLogger(__name__)

_CODES: tuple[tuple[type[DeviceError], Code], ...] = (
    (LinkDown, "offline"),
    (NoReply, "timeout"),
    (BadReply, "bad_reply"),
    (Refused, "refused"),
    (Expired, "expired"),
    (ReadOnly, "read_only"),
)


async def execute(order: WriteOrder | ActionOrder, device: Device, line: Line) -> Outcome:
    """`line` must be unused, since its counts decide between failed, partial and unknown."""
    written: dict[str, Value] = {}
    try:
        if isinstance(order, ActionOrder):
            return Outcome("ok", values=await order.operation(line))
        for batch in _batches(order.assignments, device):
            await device.driver.write(line, [each.write for each in batch])
            written |= {each.tag.name: each.value for each in batch}
    except Exception as error:
        return _failure(error, line, written)
    if order.verify and (doubt := await _read_back(order.assignments, device, line)):
        return Outcome("unknown", "unverified", f"the device confirmed the write, but {doubt}", written)
    return Outcome("ok", values=written)


def describe(error: Exception) -> tuple[Code, str]:
    for kind, code in _CODES:
        if isinstance(error, kind):
            return code, str(error)
    log.error("a command failed unexpectedly; please report this", exc_info=error)
    return "internal", f"internal error: {error!r}"


def _failure(error: Exception, line: Line, written: dict[str, Value]) -> Outcome:
    code, message = describe(error)
    if line.unsure or isinstance(error, Unconfirmed):
        return Outcome("unknown", code, f"{message}; it may have happened", written or None)
    if line.confirmed:
        return Outcome("partial", code, message, written)
    return Outcome("rejected" if code in ("expired", "read_only") else "failed", code, message)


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


async def _read_back(assignments: Sequence[Assignment], device: Device, line: Line) -> str | None:
    for each in assignments:
        try:
            cells = await device.driver.read(line, Block(each.write.area, each.write.cells))
            if each.write.over(cells) != cells:
                return f"{each.tag.name} reads back as {each.tag.codec.decode(cells)!r}, not {each.value!r}"
        except (DeviceError, ValueError) as error:
            return f"{each.tag.name} could not be read back: {error}"
        except Exception as error:
            return f"{each.tag.name} could not be read back: {describe(error)[1]}"
    return None
