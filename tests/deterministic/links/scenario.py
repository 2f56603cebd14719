"""What a run is made of, as plain data, and the configuration that it stands for."""

import asyncio
from dataclasses import dataclass, field

from tests.deterministic.links.protocols import PROTOCOLS

# Every unit has the same 63 words, whatever its protocol calls them.
ALIVE, COUNT, ACK, WRONG_ACK, SERIAL, TALLY, LOT, ADDED, BITS, FIRST = range(10)
SETPOINTS = range(10, 60)
TORQUE, WEIGHT, LAST = range(60, 63)
WORDS = 63
RECORDS = {"part": {COUNT, ACK, WRONG_ACK, SERIAL, TORQUE}, "lot": {TALLY, LOT, WEIGHT}}
PULSED = range(4)
"""The bits of the word BITS that are push buttons."""


def marked(word, number):
    """A value that shows which word it belongs in."""
    return number % 512 * 64 + word


@dataclass(frozen=True)
class Link:
    protocol: str = "mewtocol"
    kind: str = "serial"
    """serial, tcp, or server for a serial line behind a device server."""
    baud: int = 38_400
    turnaround: float = 0.005
    timeout: float = 0.5
    retries: int = 0
    keep_open: bool = True
    variant: bool = False
    """Chooses between two forms of the protocol; `protocols.py` says which."""
    number: int = 0

    @property
    def serial(self):
        return self.kind != "tcp"

    @property
    def quiet(self):
        return self.timeout * self.serial

    @property
    def url(self):
        """It is never opened."""
        query = [f"baud={self.baud}"] * self.serial + ["keep_open=false"] * (not self.keep_open)
        place = f"tcp://127.0.0.1:{7000 + self.number}"
        return f"{f'serial:///line-{self.number}' if self.kind == 'serial' else place}?{'&'.join(query)}"


@dataclass(frozen=True)
class Device:
    name: str
    link: Link = Link()
    station: int = 1
    scan: float = 1
    watchdog: float = 0
    pulse: float = 0
    """The length of a pulse of `b0` to `b3`."""
    records: tuple = ()
    """`part` has an ack, and `lot` has none."""
    ack: int = ACK
    setpoints: int = 6
    verify: bool = False
    max_read: int | None = None
    description: str = "first"
    added: bool = False
    keys: tuple = ()
    """Further keys of its block, as pairs."""
    more_tags: tuple = ()
    """As the configuration gives them. The checks do not know them."""

    @property
    def unit(self):
        return self.link.number, self.station

    @property
    def words(self):
        """The word of each tag that has one to itself."""
        words = {"first": FIRST, "last": LAST} | {f"s{each}": each for each in SETPOINTS[: self.setpoints]}
        if self.watchdog:
            words["alive"] = ALIVE
        if "part" in self.records:
            words |= {"count": COUNT, "ack": self.ack, "serial": SERIAL, "torque": TORQUE}
        if "lot" in self.records:
            words |= {"tally": TALLY, "lot": LOT, "weight": WEIGHT}
        return words | ({"added": ADDED} if self.added else {})

    def block(self):
        link, protocol = self.link, PROTOCOLS[self.link.protocol]
        tags = [
            {"name": name, "address": protocol.word(word), "type": "int16"}
            | ({"writable": True} if word in SETPOINTS else {})
            for name, word in self.words.items()
        ]
        tags[0]["description"] = self.description
        for bit in PULSED if self.pulse else ():
            address = protocol.bit(BITS, bit)
            tags.append({"name": f"b{bit}", "address": address, "writable": True, "pulse": f"{self.pulse}s"})
        tags += self.more_tags
        part_tags = ["serial", "torque", *["added"] * self.added]
        records = {
            "part": {"name": "part", "trigger": "count", "tags": part_tags, "ack": "ack"},
            "lot": {"name": "lot", "trigger": "tally", "tags": ["lot", "weight"]},
        }
        optional = {
            "verify": self.verify,
            "max_read": self.max_read,
            "allow": ["stop"] * protocol.stops,
            "watchdog": self.watchdog and {"tag": "alive", "every": f"{self.watchdog}s"},
            "records": [records[name] for name in self.records],
        }
        return {
            "name": self.name,
            "protocol": link.protocol,
            "link": link.url,
            "scan": f"{self.scan}s",
            "timeout": f"{link.timeout}s",
            "quiet": f"{link.quiet}s",
            "retries": link.retries,
            "tags": tags,
            **protocol.keys(link, self.station),
            **{key: value for key, value in optional.items() if value},
            **dict(self.keys),
        }


@dataclass
class Scenario:
    devices: list
    steps: list = field(default_factory=list)
    """Each is a time, the name of a method of the world, and its arguments."""
    seed: int = 0
    """For all that is left to chance while it runs."""
    is_checked: bool = True
    """False for a script that does what the checks do not know, and judges the run itself."""

    async def play(self, world):
        async def take(at, name, *arguments):
            await asyncio.sleep(at)
            if asyncio.iscoroutine(work := getattr(world, name)(*arguments)):
                await work

        await world.start()
        await asyncio.gather(*(take(*step) for step in self.steps))

    def __str__(self):
        return "\n".join(map(str, [*self.devices, *self.steps]))
