"""Carrying out one order with no connector, pulses included."""

import asyncio
import signal

from edge.cli._common import on_interrupt
from edge.commands.orders import Order
from edge.links.line import Line
from edge.polling.command import RunningCommand
from edge.polling.scheduler import Kind
from edge.polling.turns import Turns
from edge.polling.unit import Unit
from edge.protocols.device import Device
from edge.tasks import Tasks, first_of
from topics.commands import Outcome


async def carry_out(order: Order, device: Device, line: Line) -> Outcome:
    """After Ctrl-C, the only changing frames are the clears that are owed, which go at once."""
    loop, interrupted = asyncio.get_running_loop(), asyncio.Event()
    line.interrupt = interrupted
    turns, tasks, result = Turns(line.channel), Tasks(), asyncio.Future[Outcome]()
    unit = Unit(line.memory, turns, tasks.start)

    def interrupt() -> None:
        interrupted.set()
        unit.end_pulses_by(loop.time())

    async def run() -> None:
        with unit.claim(Kind.COMMAND) as claim:
            line.turn = claim
            claim.schedule(loop.time())
            await claim.wait()
            await RunningCommand(order, device, unit, line, result.set_result).run()
            unit.end_try(claim, None)
        await asyncio.shield(result)

    on_interrupt(interrupt)
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # as under nohup
        loop.add_signal_handler(signal.SIGHUP, interrupt)
    turns.open()
    try:
        await first_of(run(), tasks.failure())
    finally:
        turns.close()
        await tasks.cancel()
    return result.result()
