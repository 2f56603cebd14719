"""What a case polls: its tags, the values that they go through, and the frames that read them."""

import asyncio
import json
from dataclasses import asdict, dataclass
from functools import cached_property

from edge.polling.plan import plan_device
from tests.support.virtual import device_of

PHASES = 16

_MIXED = [
    {"type": "uint16"},
    {"type": "int16", "scale": 0.1},
    {"type": "int16", "scale": 0.1, "deadband": 0.5},
    {"type": "float32"},
    {"type": "int32"},
    {"type": "bcd16"},
    {"type": "bool"},
    {"type": "float32", "deadband": 0.5},
]


@dataclass(frozen=True)
class Workload:
    protocol: str = "modbus"
    devices: int = 10
    tags: int = 1000
    scan_ms: int = 100
    changing: bool = True
    mixed: bool = False
    outputs: int = 1

    def __str__(self):
        return json.dumps(asdict(self))

    @property
    def values_per_second(self):
        return self.devices * self.tags * 1000 / self.scan_ms

    @property
    def id_size(self):
        return 2 if self.protocol == "modbus" else 0

    @property
    def keys(self):
        if self.protocol == "savenet":
            return {"terminals": dict.fromkeys(range(1, 64), "ai8"), "autostart": True}
        return {}

    def tag_list(self):
        if self.mixed:
            shapes = [_MIXED[n % len(_MIXED)] for n in range(self.tags)]
            return [
                {"name": f"t{n}", "address": f"HR{2 * n}" + ".3" * (shape["type"] == "bool"), **shape}
                for n, shape in enumerate(shapes)
            ]
        address = {
            "modbus": lambda n: f"HR{n}",
            "mewtocol": lambda n: f"FL{n}",
            "micrex-sx": lambda n: f"%MW1.{n}",
            "sharp-jw": lambda n: f"F1:{2 * n:06o}",
            "cpl": lambda n: f"{n + 1:08X}",
            "savenet": lambda n: f"AI{n // 8 + 1}.{n % 8}",
        }[self.protocol]
        type = {"cpl": "int32", "savenet": "int16"}.get(self.protocol, "uint16")
        return [{"name": f"t{n}", "address": address(n), "type": type} for n in range(self.tags)]

    @cached_property
    def device(self):
        return device_of(self.tag_list(), protocol=self.protocol, **self.keys)

    def phase(self, number):
        """Each tag's write and value in a phase. Every tag differs from one phase to the next."""
        for index, tag in enumerate(self.device.tags.values()):
            raw = (number * self.changing * 251 + index) % 4096
            value = number % 2 == 0 if tag.codec.type == "bool" else raw if tag.codec.whole else raw / 10
            yield tag.name, *tag.encode(value)

    def requests(self):
        """The request and the block of each frame of a scan."""

        class Listening:
            async def ask(self, request, *_, **__):
                raise StopAsyncIteration(request)

        async def request_of(block):
            try:
                await self.device.driver.read(Listening(), block)
            except StopAsyncIteration as asked:
                return asked.args[0]

        blocks = [frame.block for frames in plan_device(self.device).values() for frame in frames]
        return [(asyncio.run(request_of(block)), block) for block in blocks]
