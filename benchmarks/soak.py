"""A seeded storm of faults against the real process. docs/reliability.md gives the method."""

import argparse
import asyncio
import json
import random
import signal
import sys
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

from tests.support.broker import Relay, until
from tests.support.plant import Plant
from tests.support.wire import packets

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
    ("savenet", "tcp", "DI1", "AI4.0", "DO7", {"terminals": {1: "di", 4: "ai8", 7: "do"}, "autostart": True}),
]
CHECKED = ("mewtocol", "cpl", "savenet")  # the others have no check code on Ethernet, and rely on TCP's


class Victim:
    """A device whose tags each keep to a range of their own, and whose faulty replies hold poison."""

    def __init__(self, device, addresses, type, rng, faults):
        self.device, self.addresses, self.type = device, addresses, type
        self.runs = Counter()
        self.calm = False
        self._rng, self._faults, self._fault, self._count = rng, faults, None, 0
        self._answer, device.simulator.answer = device.simulator.answer, self._answer_request
        device.server.intercept = self._deliver

    @staticmethod
    def is_true(tag, value):
        return value is None or tag == "target" or value // 1000 == {"a": 1, "b": 2}[tag]

    def _answer_request(self, request):
        kinds = [
            "late",
            "short",
            "silent",
            "doubled",
            *["damaged"] * (self.device.block["protocol"] in CHECKED),
        ]
        self._fault = self._rng.choice(kinds) if not self.calm and self._rng.random() < 0.02 else None
        self._count += 1
        self.device.simulator.tick()
        for base, address in zip((1000, 2000), self.addresses, strict=False):
            self.device.set(address, POISON if self._fault else base + self._count % 1000, self.type)
        replies = self._answer(request)
        if written := int.from_bytes(self.device.raw(self.addresses[2], 2)[:2], "little"):
            self.runs[written] += 1
            self.device.set(self.addresses[2], 0, self.type)
        return replies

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


async def storm(plant, relay, victims, rng, faults, seconds):
    loop = asyncio.get_running_loop()
    end = loop.time() + seconds
    while loop.time() < end:
        await asyncio.sleep(rng.uniform(1, 4))
        fault, outage = (
            rng.choice(["broker kills", "swallowed links", "SIGKILLs", "unplugged devices"]),
            rng.uniform(0.2, 3.5),
        )
        faults[fault] += 1
        if fault == "broker kills":
            await plant.broker.stop()
            await asyncio.sleep(outage)
            await plant.broker.start()
        elif fault == "swallowed links":
            relay.swallowing = True
            await asyncio.sleep(outage)
            relay.swallowing = False
        elif fault == "SIGKILLs":
            assert plant.process.returncode is None, "the connector ended by itself"
            await plant.stop(signal.SIGKILL)
            await plant.start(wait=False)
        else:
            server = rng.choice(
                [each.device.server for each in victims.values() if not each.device.server.link.serial]
            )
            await server.__aexit__()
            await asyncio.sleep(outage)
            await server.__aenter__()


async def command(plant, victims, rng, sent):
    """Each write has a value of its own, and ids come again: at once, and long after."""
    while True:
        await asyncio.sleep(0.03)
        if sent and (rng.random() < 0.5 or len(sent) >= 32767):
            number = rng.choice([len(sent), rng.randint(1, len(sent))])
        else:
            sent[number := len(sent) + 1] = rng.choice(list(victims))
        plant.mqtt.publish(
            f"plc/n/{sent[number]}/cmd/write", json.dumps({"id": number, "values": {"target": number}}), qos=0
        )


def acknowledged(relay):
    """The messages that a broker acknowledged, read from the wire. A killed broker forgets what it held."""
    for sent, answered in zip(relay.sent, relay.answered, strict=True):
        connect, *others = packets(sent)[0] or [None]
        acks = sum(packet.kind == 4 for packet in packets(answered)[0])
        for packet in [packet for packet in others if packet.kind == 3][:acks]:
            end = 2 + int.from_bytes(packet.body[:2])
            yield packet.body[2:end].decode(), packet.body[end + 2 + (connect.body[6] == 5) :]


async def judge(plant, relay, victims, sent):
    data, statuses = defaultdict(dict), defaultdict(set)
    totals = Counter()
    for topic, payload in acknowledged(relay):
        device, _, kind = topic.removeprefix("plc/n/").partition("/")
        message = json.loads(payload)
        if kind == "result":
            statuses[message["id"]].add(message["status"])
        elif kind == "data":
            totals["repeated messages"] += message["seq"] in data[device]
            totals["false values"] += data[device].setdefault(message["seq"], message) != message
    async with plant.journal() as journal:
        for name in victims:
            last = max([journal.seq(name, "data"), *data[name]])
            totals["messages lost"] += len(set(range(1, last + 1)) - data[name].keys())
    for messages in data.values():
        values = [item for message in messages.values() for item in message["values"].items()]
        totals["messages"] += len(messages)
        totals["good values"] += sum(value is not None for _, value in values)
        totals["false values"] += sum(not Victim.is_true(*item) for item in values)
    for number, name in sent.items():
        runs = victims[name].runs[number]
        totals["commands run"] += runs > 0
        totals["commands run twice"] += runs > 1
        # One that was refused before its id was recorded may run at a repeat, and then has an `ok` too.
        said = statuses[number]
        totals["false results"] += ("ok" in said and not runs) or (
            runs > 0 and bool(said) and said <= {"failed", "rejected"}
        )
    return totals


async def soak(directory, seed, seconds):
    faults, sent, victims = Counter(), {}, {}
    async with Plant(directory) as plant, Relay(plant.broker.port) as relay:
        plant.config["mqtt"] = {"url": relay.url, "keepalive": "1s"}
        for protocol, kind, *addresses, keys in DEVICES:
            name, type = f"{protocol}-{kind}", "int32" if protocol == "cpl" else "uint16"
            tags = [
                {"name": tag, "address": address, "type": type, "writable": tag == "target"}
                for tag, address in zip(("a", "b", "target"), addresses, strict=True)
            ]
            timing = {"timeout": f"{TIMEOUT}s", **({} if kind == "tcp" else {"quiet": f"{QUIET}s"})}
            device = await plant.add(name, protocol, tags, kind, **timing, **keys)
            victims[name] = Victim(device, addresses, type, random.Random(f"{seed} {name}"), faults)
        await plant.start()
        commanding = asyncio.create_task(command(plant, victims, random.Random(f"{seed} commands"), sent))
        await storm(plant, relay, victims, random.Random(seed), faults, seconds)
        commanding.cancel()
        for victim in victims.values():
            victim.calm = True
        await until(lambda: plant.mqtt.subscribed)
        for name in victims:
            seen = len(plant.mqtt.messages)
            await plant.mqtt.wait(f"plc/n/{name}/data", lambda data: data["values"].get("a"), after=seen)
        assert await plant.stop() == 0
        totals = await judge(plant, relay, victims, sent)
        totals["internal errors"] = plant.log.count("Traceback")
    return faults, totals


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=300)
    arguments = parser.parse_args()
    directory = Path(tempfile.mkdtemp(prefix="plc-edge-soak-"))
    faults, totals = asyncio.run(soak(directory, arguments.seed, arguments.seconds))
    verdicts = ("messages lost", "false values", "commands run twice", "false results", "internal errors")
    print(
        f"Seed {arguments.seed}, {arguments.seconds:g} s. The connector's log and journal are in {directory}"
    )
    print("Faults:", ", ".join(f"{count} {name}" for name, count in sorted(faults.items())))
    print("Seen:", ", ".join(f"{count} {name}" for name, count in totals.items() if name not in verdicts))
    for name in verdicts:
        print(f"{name}: {totals[name]}")
    sys.exit(any(totals[name] for name in verdicts) or not (totals["good values"] and totals["commands run"]))


if __name__ == "__main__":
    main()
