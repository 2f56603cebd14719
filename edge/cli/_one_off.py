"""Carrying out one order with no connector, pulses included."""

import asyncio
import signal

from edge.cli._common import on_interrupt
from edge.commands.orders import Order, WriteOrder
from edge.links.line import Line
from edge.polling.pulses import Pulses, Result
from edge.protocols.device import Device
from edge.tasks import first_of
from topics.commands import Outcome


async def carry_out(order: Order, device: Device, line: Line) -> Outcome:
    """After Ctrl-C, the only changing frames are the clears that are owed, which go at once.

    Raises Rejection.
    """
    loop, interrupted = asyncio.get_running_loop(), asyncio.Event()
    line.interrupt = interrupted
    on_interrupt(interrupted.set)
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # as under nohup
        loop.add_signal_handler(signal.SIGHUP, interrupted.set)
    pulses, result = Pulses(loop.time), asyncio.Future[Outcome]()

    async def clear_if_due() -> None:
        for clear in [each for each in pulses.owed.values() if each.due <= loop.time()]:
            await pulses.run(clear, line.afresh())

    await pulses.incur(order, device, line.memory)
    held = Result(result.set_result, isinstance(order, WriteOrder) and order.verify)
    pulses.conclude(
        order, device, line.memory, held, await pulses.carry_out(order, device, line, held, clear_if_due)
    )
    while not result.done():
        clear = min((each for each in pulses.owed.values() if each.result), key=lambda each: each.due)
        early = [] if clear.failures else [interrupted.wait()]
        await first_of(asyncio.sleep(clear.due - loop.time()), *early)
        await pulses.run(clear, line.afresh())
    return result.result()
