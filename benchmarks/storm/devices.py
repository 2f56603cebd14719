"""The devices of the soak test, and their faults."""

import asyncio
import random
from collections import Counter
from contextlib import closing, suppress

TIMEOUT, QUIET, LATE = 0.3, 0.6, 0.55
POISON = 4000

# Protocol, link, two addresses that are read by frames of one length, one that is written, and own keys.
DEVICES = [
    ("mewtocol", "tcp", "DT0", "LD0", "FL0", {}),
    ("mewtocol", "udp", "DT0", "LD0", "FL0", {}),
    ("mewtocol", "serial", "DT0", "LD0", "FL0", {}),
    ("micrex-sx", "tcp", "%MW1.0", "%MW3.0", "%MW1.2000", {}),
    ("sharp-jw", "tcp", "09000", "F1:000000", "F2:000000", {}),
    ("sharp-jw", "udp", "09000", "F1:000000", "F2:000000", {}),
    ("cpl", "serial", "00000001", "00000100", "00000200", {"items": 1}),
    ("cpl", "tcp", "00000001", "00000100", "00000200", {"items": 1}),
    ("modbus", "tcp", "HR0", "IR0", "HR200", {}),
    ("modbus", "serial", "HR0", "IR0", "HR200", {}),
    ("savenet", "tcp", "DI1", "AI4.0", "DO7", {"terminals": {1: "di", 4: "ai8", 7: "do"}, "autostart": True}),
]
CHECKED = ("mewtocol", "cpl", "savenet", "modbus-serial")  # the others rely on the checksums of TCP and UDP
# The bit of a pulse; and a record's trigger, its ack, and two values that take a frame each.
SIGNALS = {
    "mewtocol-tcp": ("R10", "DT5000", "DT5001", "LD100", "FL5000"),
    "modbus-serial": ("CO1", "HR400", "HR401", "HR600", "IR600"),
}
RING = {"name": "ring", "number": 1, "record_length": 4}


class Victim:
    """A device whose tags each keep to a range of their own, and whose faulty replies hold poison."""

    def __init__(self, device, addresses, type, rng, faults):
        self.device, self.addresses, self.type = device, addresses, type
        self.name = device.block["name"]
        self.runs = Counter()
        self.made = self.pulses = 0
        """Parts or ring records, and the times that the pulse's bit rose."""
        self._was_set = False
        self.calm = False
        self._rng, self._faults, self._fault, self._count = rng, faults, None, 0
        self._answer, device.simulator.answer = device.simulator.answer, self._answer_request
        device.server.intercept = self._deliver

    @staticmethod
    def is_true(tag, value):
        return value is None or tag not in ("a", "b") or value // 1000 == {"a": 1, "b": 2}[tag]

    def _answer_request(self, request):
        kinds = [
            "late",
            "short",
            "silent",
            "doubled",
            *["damaged"] * self.name.startswith(CHECKED),
        ]
        self._fault = self._rng.choice(kinds) if not self.calm and self._rng.random() < 0.02 else None
        self._count += 1
        # A transaction id shows that the first of two replies is the right one.
        poisoned = self._fault and (self.name, self._fault) != ("modbus-tcp", "doubled")
        if not self.calm and self._rng.random() < 0.1:
            self._make_a_part()
        for base, address in zip((1000, 2000), self.addresses, strict=False):
            self.device.set(address, POISON if poisoned else base + self._count % 1000, self.type)
        replies = self._answer(request)
        if written := int.from_bytes(self.device.raw(self.addresses[2], 2)[:2], "little"):
            self.runs[written] += 1
            self.device.set(self.addresses[2], 0, self.type)
        self.pulses += self.is_set and not self._was_set
        self._was_set = self.is_set
        return replies

    @property
    def is_set(self):
        return self.name in SIGNALS and any(self.device.raw(SIGNALS[self.name][0]))

    @property
    def is_waiting(self):
        """For the connector to take a record."""
        if self.name in SIGNALS:
            return self.device.raw(SIGNALS[self.name][1]) != self.device.raw(SIGNALS[self.name][2])
        return "rings" in self.device.block and self.device.simulator.buffers.rings[1].waiting

    def _make_a_part(self):
        if self.name in SIGNALS and not self.is_waiting:
            self.made += 1
            _, trigger, _, *values = SIGNALS[self.name]
            for address in values:
                self.device.set(address, self.made)
            self.device.set(trigger, self.made % 3 + 1)
        elif "rings" in self.device.block and self.is_waiting < 100:
            self.made += 1
            self.device.simulator.buffers.push(1, self.made.to_bytes(4))

    async def _deliver(self, request, replies):
        fault, reply = self._fault, b"".join(replies)
        if not (fault and reply):
            return replies
        self._faults[f"{fault} replies"] += 1
        if fault == "late":
            await asyncio.sleep(LATE)
        at = self._rng.randrange(len(reply))
        damaged = reply[:-5] + bytes([reply[-5] ^ 1]) + reply[-4:]
        return {
            "late": [reply],
            "short": [reply[: at or 1]],
            "silent": [],
            "doubled": [reply * 2],
            "damaged": [damaged],
        }[fault]


async def add_victims(plant, seed, faults):
    victims = {}
    for protocol, kind, *addresses, own in DEVICES:
        name, type = f"{protocol}-{kind}", "int32" if protocol == "cpl" else "uint16"
        tags = [
            {"name": tag, "address": address, "type": type, "writable": tag == "target"}
            for tag, address in zip(("a", "b", "target"), addresses, strict=True)
        ]
        keys = own | {"timeout": f"{TIMEOUT}s"} | ({} if kind == "tcp" else {"quiet": f"{QUIET}s"})
        if name in SIGNALS:
            bit, *words = SIGNALS[name]
            tags += [{"name": "jog", "address": bit, "writable": True, "pulse": "300ms"}]
            tags += [
                {"name": tag, "address": at}
                for tag, at in zip(("count", "ack", "x", "y"), words, strict=True)
            ]
            keys["records"] = [{"name": "part", "trigger": "count", "ack": "ack", "tags": ["x", "y"]}]
        elif protocol == "sharp-jw":
            keys["rings"] = [RING]
        device = await plant.add(name, protocol, tags, kind, **keys)
        victims[name] = Victim(device, addresses, type, random.Random(f"{seed} {name}"), faults)
    wide = {"name": "a_message_for_the_size_limit", "address": "DT0", "count": 80}
    await plant.add("wide", "mewtocol", [wide], scan="1s", publish="always")
    return victims


async def send_counts(plant, answered):
    """A PLC on a listening link. It sends each count until that is answered."""
    tags = [{"name": "count", "address": "W0"}]
    sender = await plant.add("sender", "micrex-sx", tags, "listen", peers=["127.0.0.1"], swap=True)
    while True:
        await asyncio.sleep(0.2)
        with suppress(OSError, EOFError):
            reader, writer = await asyncio.open_connection("127.0.0.1", sender.driver.link.port)
            with closing(writer):
                while True:
                    writer.write(bytes.fromhex("6000 0100") + (len(answered) + 1).to_bytes(2))
                    if await asyncio.wait_for(reader.readexactly(2), 3) != b"\xe0\x00":
                        break
                    answered.append(len(answered) + 1)
                    await asyncio.sleep(0.2)
