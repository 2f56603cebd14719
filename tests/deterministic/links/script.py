"""For tests that tell the world what to do, step by step."""

import asyncio

from tests.deterministic.links.scenario import ALIVE, BITS, Scenario
from tests.deterministic.links.world import simulate


def play(script, *devices, is_checked=True, starts=True):
    """Unless `starts` is false, the script begins when every device is online."""

    async def whole(world):
        if starts:
            await world.start()
            assert await world.until(lambda: all(map(world.client.is_online, world.devices)), 30)
            await asyncio.sleep(0.1)
        await script(world)

    result = simulate(Scenario(list(devices), is_checked=is_checked), whole)
    if failure := result.failure:
        print(*result.timeline.lines(200), sep="\n")
        raise failure.__cause__ or failure


async def status_of(world, command, within=30):
    await world.until(lambda: command.result, within)
    return command.status


async def press(world, name, *bits):
    """Return once they are set."""
    command, mask = world.write(name, *(f"b{bit}" for bit in bits)), sum(1 << bit for bit in bits)
    while world.unit(name).memory[BITS] & mask != mask:
        assert not command.result, command.result
        await asyncio.sleep(0.002)
    return command


async def next_frame(world, name):
    """Return just after a request to this device's unit has been sent."""
    frames = world.unit(name).frames
    count = len(frames)
    while len(frames) == count:
        await asyncio.sleep(0.002)


def time_set(world, name):
    """For how long the push buttons of its unit were first held."""
    history = world.unit(name).history[BITS]
    pressed = next(at for at, bits in history if bits)
    return next((at for at, bits in history if at > pressed and not bits), world.now) - pressed


def beats(world, name, since=0):
    return [at for at, _ in world.unit(name).history[ALIVE][1:] if at > since]


def longest_pause(world, name, since):
    """Of its watchdog."""
    times = [since, *beats(world, name, since), world.now]
    return max(map(float.__sub__, times[1:], times))


def refusing_writes(meaning):
    return "refused" if meaning.writes else None
