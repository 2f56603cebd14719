"""A whole plant of simulated devices, each on its link."""

import asyncio
import logging
from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from typing import Self

from edge.links import beacon
from edge.links.channel import Channel
from edge.links.errors import DeviceError
from edge.links.link import Kind, Link
from edge.links.network import describe
from edge.links.port import FrameLength
from edge.logs import Throttle
from edge.polling.plan import plan_device
from edge.protocols.device import Device
from edge.protocols.simulator_server import SimulatorServer
from edge.simulation.motion import Motion
from edge.simulation.recording import Replay
from edge.tasks import first_of

log = logging.getLogger(__name__)

_STEP = 0.2


class SimulatedPlant:
    """Entering it opens the links, or raises OSError; `run` keeps the values moving."""

    def __init__(self, devices: Sequence[Device], replays: Mapping[Link, Replay] | None = None) -> None:
        self._simulators = {device: device.driver.simulator() for device in devices}
        self._motions = [Motion(device, simulator) for device, simulator in self._simulators.items()]
        self._replays = replays or {}
        self._stack = AsyncExitStack()

    async def __aenter__(self) -> Self:
        for name in {beacon.name_of(device.link, device.peers) for device in self._simulators}:
            with suppress(OSError):  # another simulator is there, as opening the link is about to say
                if name:
                    self._stack.enter_context(beacon.light(name))
        for link in dict.fromkeys(device.link for device in self._simulators if not device.link.listens):
            simulators = [each for device, each in self._simulators.items() if device.link == link]
            replay = self._replays.get(link)
            try:
                await self._stack.enter_async_context(
                    SimulatorServer(link, simulators, replay.answer if replay else None)
                )
            except OSError as error:
                await self._stack.aclose()
                raise OSError(f"cannot play {link}: {describe(error)}") from None
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    async def run(self) -> None:
        await first_of(self._move(), *(self._send(each) for each in self._simulators if each.link.listens))

    async def _move(self) -> None:
        while True:
            await asyncio.sleep(_STEP)
            for motion in self._motions:
                motion.step(_STEP)

    async def _send(self, device: Device) -> None:
        """Play a PLC that sends to the connector."""
        kind: Kind = "udp" if device.link.datagrams else "tcp"
        channel = Channel(replace(device.link, kind=kind, source_host=min(device.peers)))
        blocks = [frame.block for frames in plan_device(device).values() for frame in frames]
        replay, throttle, timeout = self._replays.get(device.link), Throttle(log), device.timing.timeout
        try:
            while True:
                messages: Sequence[tuple[bytes, FrameLength | None]] = self._simulators[device].messages(
                    blocks
                )
                try:
                    for frame, answer in [(each, None) for each in replay.received] if replay else messages:
                        await channel.ready(timeout, 0, 0)
                        deadline = channel.send(frame, timeout)
                        if answer:
                            await channel.receive(answer, deadline)
                        elif replay:
                            await asyncio.sleep(device.scan)
                            channel.discard()
                except DeviceError as error:
                    throttle.log(
                        "send", f"{device.name} cannot send yet ({error}); is the connector running?"
                    )
                    await channel.close()
                await asyncio.sleep(device.scan)
        finally:
            await channel.close()
