"""A driver wired to a simulator or to canned frames, over a real socket or pty, with no connector."""

from contextlib import asynccontextmanager
from dataclasses import dataclass, replace

from edge.links.channel import Channel
from edge.links.line import Line, Timing
from edge.links.link import Link
from edge.protocols.memory import Block
from edge.protocols.registry import driver_class
from edge.protocols.simulator_server import SimulatorServer
from edge.protocols.tag import Tag
from edge.protocols.values import Shape, codec_for


def free_link(kind):
    return Link("serial", "", baud=9600) if kind == "serial" else Link(kind, "127.0.0.1", 0)


def make_driver(protocol, kind="tcp", **options):
    cls = driver_class(protocol)
    return cls(cls.options_model.model_validate(options), free_link(kind))


def make_tag(driver, address, type=None, *, name=None, writable=False, **shape):
    place = driver.parse_address(address)
    type = type or ("bool" if place.bit is not None else place.default_type)
    wire = dict.fromkeys(("word_order", "byte_order", "wire_order"), driver.wire_order)
    shape = wire | shape
    tag = Tag(name or address, place, codec_for(Shape(type, place.area.width, place.bit, **shape)), writable)
    driver.check(tag)
    return tag


@dataclass
class Bench:
    driver: object
    simulator: object
    server: SimulatorServer
    line: Line
    sent: list

    async def read(self, address, type=None, **shape):
        tag = make_tag(self.driver, address, type, **shape)
        return tag.codec.decode(await self.driver.read(self.line, Block(tag.address.area, tag.cells)))

    async def write(self, address, value, type=None, **shape):
        write, _ = make_tag(self.driver, address, type, writable=True, **shape).encode(value)
        await self.driver.write(self.line, [write])

    async def act(self, name, **arguments):
        (action,) = (each for each in self.driver.actions() if each.name == name)
        return await action.prepare(action.arguments.model_validate(arguments))(self.line)

    def reply_with(self, *replies):
        """Answer the next requests with these frames, whatever the simulator says. None is silence."""
        waiting = list(replies)

        async def intercept(request, simulated):
            if not waiting:
                return simulated
            reply = waiting.pop(0)
            return [] if reply is None else [reply] if isinstance(reply, bytes) else reply

        self.server.intercept = intercept


@asynccontextmanager
async def bench(protocol, kind="tcp", *, timeout=5.0, **options):
    driver = make_driver(protocol, kind, **options)
    simulator, sent = driver.simulator(), []
    async with SimulatorServer(driver.link, [simulator]) as server:
        driver.link = replace(driver.link, host=server.link.host, port=server.link.port)
        channel = Channel(driver.link, lambda _, direction, data: direction == "sent" and sent.append(data))
        timing = Timing(timeout, quiet=0 if kind == "tcp" else 0.05, gap=driver.gap)
        try:
            yield Bench(driver, simulator, server, Line(channel, timing, read_only=False), sent)
        finally:
            await channel.close()


def trickle(length, frame):
    """Feed a frame to a FrameLength a byte at a time, and return the bytes at which it is first whole."""
    for count in range(1, len(frame) + 1):
        size = length(frame[:count])
        if size is not None and size <= count:
            return frame[:size]
    return None
