"""Ctrl-C and its like, during `write` and `action`."""

import asyncio
import signal
from subprocess import PIPE

import pytest

from tests.support.broker import until

SPEED = {"name": "speed", "address": "DT0", "writable": True}
JOG = {"name": "jog", "address": "R10", "writable": True, "pulse": "1min"}

# The command line, with a line in the log when it first waits for the link, and one for each signal taken.
TELLING = """
import asyncio, sys
from edge.links.channel import Channel

def telling(text, function):
    return lambda *arguments: (print(text, file=sys.stderr, flush=True), function(*arguments))[1]

add = asyncio.SelectorEventLoop.add_signal_handler
asyncio.SelectorEventLoop.add_signal_handler = lambda loop, n, then: add(loop, n, telling("signalled", then))
Channel.ready = telling("waiting for the link", Channel.ready)
from edge.cli import main
main()
"""


async def spawn(plant, command, *words, before=()):
    plant.save()
    python = (*before, plant.command_line[0], "-c", TELLING)
    return await plant.launch(*python, command, plant.path, "d", *words, "--yes", stdin=PIPE, stdout=PIPE)


async def signal_during_the_first_frame(plant, plc, how, *words, **options):
    """The command's exit code and output, and all the frames that it sent."""
    requests, answer = [], asyncio.Event()

    async def slowly(request, replies):
        requests.append(request)
        await answer.wait()
        return replies

    plc.server.intercept = slowly
    process = await spawn(plant, "write", *words, **options)
    await until(lambda: requests, lambda: plant.log)
    process.send_signal(how)
    if not options:
        await plant.logged("signalled")
    answer.set()
    output, _ = await process.communicate()
    return process.returncode, output.decode(), requests


@pytest.mark.parametrize(
    ("how", "words"),
    [
        (signal.SIGINT, ("write", "speed=5")),
        (signal.SIGTERM, ("action", "start")),
        (signal.SIGHUP, ("write", "jog=on")),
    ],
)
async def test_nothing_is_sent_after_a_signal_in_the_opening_wait(plant, how, words):
    plc = await plant.add("d", "mewtocol", [SPEED, JOG], "serial", allow=["start"], quiet="10min")
    requests = plc.record()
    process = await spawn(plant, *words)
    await plant.logged("waiting for the link")
    process.send_signal(how)
    output, _ = await process.communicate()
    assert (process.returncode, output.partition(b":")[0], requests) == (2, b"rejected", [])
    assert "owed" not in plant.log


@pytest.mark.parametrize(("words", "frames"), [(("speed=5", "jog=on"), 1), (("jog=on", "speed=5"), 2)])
async def test_after_a_signal_between_frames_only_a_bit_that_was_set_is_cleared(plant, words, frames):
    plc = await plant.add("d", "mewtocol", [SPEED, JOG], timeout="1min")
    code, output, requests = await signal_during_the_first_frame(plant, plc, signal.SIGINT, *words)
    assert (code, output.partition(":")[0], len(requests)) == (1, "partial", frames)
    assert (plc.raw("WR1"), plc.raw("DT0")) == (b"\0\0", b"\5\0" if frames == 1 else b"\0\0")
    assert "owed" not in plant.log


async def test_a_sharp_write_permit_is_not_raised_after_a_signal(plant):
    plc = await plant.add("d", "sharp-jw", [SPEED | {"address": "09000"}], timeout="1min")
    code, _, requests = await signal_during_the_first_frame(plant, plc, signal.SIGTERM, "speed=5")
    assert (code, len(requests)) == (2, 1)


async def test_a_sharp_write_permit_is_not_raised_after_a_signal_in_the_gap_before_it(plant):
    plc = await plant.add("d", "sharp-jw", [SPEED | {"address": "09000"}], gap="2s")
    requests = plc.record()
    process = await spawn(plant, "write", "speed=5")
    await until(lambda: plant.log.count("waiting for the link") == 2, lambda: plant.log)
    process.send_signal(signal.SIGINT)
    await process.communicate()
    assert (process.returncode, len(requests)) == (2, 1)
    assert "owed" not in plant.log


async def test_a_sharp_write_permit_that_was_raised_is_put_back_after_a_signal(plant):
    plc = await plant.add("d", "sharp-jw", [SPEED | {"address": "09000"}], gap="1s")
    requests = plc.record()
    process = await spawn(plant, "write", "speed=5")
    await until(lambda: len(requests) == 2, lambda: plant.log)
    process.send_signal(signal.SIGINT)
    await process.communicate()
    assert (process.returncode, len(requests), plc.raw("09000")[0]) == (2, 3, 0)
    assert "owed" not in plant.log


async def test_a_signal_ends_the_opening_wait_of_a_write_that_reads_first(plant):
    plc = await plant.add("d", "mewtocol", [SPEED | {"bits": "4-7"}], "serial", quiet="10min")
    requests = plc.record()
    process = await spawn(plant, "write", "speed=5")
    await plant.logged("waiting for the link")
    process.send_signal(signal.SIGINT)
    await asyncio.wait_for(process.communicate(), 10)
    assert (process.returncode, requests) == (2, [])


async def test_under_nohup_a_hangup_stops_nothing(plant):
    plc = await plant.add("d", "mewtocol", [SPEED, JOG | {"pulse": "50ms"}], timeout="1min")
    code, _, _ = await signal_during_the_first_frame(
        plant, plc, signal.SIGHUP, "jog=on", "speed=5", before=["nohup"]
    )
    assert (code, plc.raw("DT0")) == (0, b"\5\0")
