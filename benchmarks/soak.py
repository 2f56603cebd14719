"""A seeded storm of faults against the real process. docs/reliability.md gives the method."""

import argparse
import asyncio
import gc
import json
import random
import signal
import sys
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

from benchmarks.storm.devices import LATE, QUIET, SIGNALS, TIMEOUT, add_victims, send_counts
from benchmarks.storm.judge import Arrivals, judge_commands, judge_json, judge_sparkplug
from benchmarks.storm.outputs import Cloud, Main, Scada
from edge.tasks import cancel
from edge.units import now_ms
from tests.support.broker import until
from tests.support.plant import Plant

VERDICTS = (
    "lost",
    "false",
    "run twice",
    "bits left set",
    "records missing, doubled or mixed",
    "internal errors",
)


class Box:
    """The faults of the connector's own machine and its links."""

    faults = ("SIGKILLs", "SIGKILLs", "full disks", "unplugged devices")

    def __init__(self, plant, victims):
        self._plant = plant
        self._servers = [
            each.device.server for each in victims.values() if not each.device.server.link.serial
        ]

    async def suffer(self, fault, seconds, rng):
        plant = self._plant
        assert plant.process.returncode is None, "the connector ended by itself"
        if fault == "SIGKILLs":
            await plant.stop(signal.SIGKILL)
            await plant.start(wait=False)
            await plant.metric("config_valid", at_least=1)
        elif fault == "full disks":
            plant.jam_disk()
            await asyncio.sleep(seconds)
            plant.jam_disk(False)
            await plant.metric("journal_writable", at_least=1)  # until then, a kill may lose data
        else:
            await (server := rng.choice(self._servers)).__aexit__()
            await asyncio.sleep(seconds)
            await server.__aenter__()


async def storm(part, rng, faults, seconds):
    end = asyncio.get_running_loop().time() + seconds
    while asyncio.get_running_loop().time() < end:
        await asyncio.sleep(rng.uniform(2, 7))
        faults[fault := rng.choice(part.faults)] += 1
        await part.suffer(fault, rng.uniform(0.2, 3.5), rng)


async def command(plant, victims, rng, sent):
    """Each write has a value of its own, and ids come again: at once, and long after."""
    while True:
        await asyncio.sleep(0.03)
        if sent and (rng.random() < 0.5 or len(sent) >= 32767):
            number = rng.choice([len(sent), rng.randint(1, len(sent))])
        else:
            sent[number := len(sent) + 1] = rng.choice(list(victims))
        if rng.random() < 0.1:
            plant.mqtt.publish(f"plc/n/{rng.choice(list(SIGNALS))}/cmd/write/jog", "true", qos=0)
        plant.mqtt.publish(
            f"plc/n/{sent[number]}/cmd/write", json.dumps({"id": number, "values": {"target": number}}), qos=0
        )


async def watch_for_stalls(stalls):
    """If this process stalls, its devices answer later than `quiet` allows, and false values are
    its own fault.
    """
    clock = asyncio.get_running_loop().time
    while True:
        began = clock()
        await asyncio.sleep(0.05)
        if (stall := clock() - began) > TIMEOUT + QUIET - LATE:
            stalls.append(stall)
            print(f"the simulators stalled for {stall:.2f} s at {now_ms()}")


async def settle(plant, victims):
    """With every link back, let the connector finish what it owes, and stop it."""
    for victim in victims.values():
        victim.calm = True
    await until(lambda: plant.mqtt.subscribed)
    for name in victims:
        seen = len(plant.mqtt.messages)
        await plant.mqtt.wait(f"plc/n/{name}/data", lambda data: data["values"].get("a"), after=seen)
    for _ in range(600):
        is_owed = any(each.is_waiting or each.is_set for each in victims.values())
        if not is_owed and await plant.metric("journal_oldest_age_seconds") < 3:
            break
        await asyncio.sleep(0.5)
    assert await plant.stop() == 0
    await asyncio.sleep(2)  # for the subscribers


async def soak(directory, seed, seconds):
    faults, sent, answered, (main, cloud, scada) = Counter(), {}, [], (Main(), Cloud(), Scada())
    async with Plant(directory) as plant:
        for output in (main, cloud, scada):
            await output.open(plant)
        victims = await add_victims(plant, seed, faults)
        sending = asyncio.create_task(send_counts(plant, answered))
        await asyncio.sleep(0.1)
        await plant.start()
        commanding = asyncio.create_task(command(plant, victims, random.Random(f"{seed} commands"), sent))
        watching = asyncio.create_task(watch_for_stalls(stalls := []))
        parts = enumerate((Box(plant, victims), main, cloud, scada))
        await asyncio.gather(
            *(storm(part, random.Random(f"{seed} {n}"), faults, seconds) for n, part in parts)
        )
        await cancel(commanding, sending, watching)
        await settle(plant, victims)
        async with plant.journal() as journal:
            streams = [
                (block["name"], kind) for block in plant.config["devices"] for kind in ("data", "event")
            ]
            last_seqs = {(*stream, journal.epoch): journal.seq(*stream) for stream in streams}
        places = {
            "main, at the wire": Arrivals(main.acknowledged()),
            "cloud, at the wire": Arrivals((each.topic, each.payload) for each in cloud.gate.taken),
            "cloud, at its subscriber": Arrivals(
                (each.topic, each.payload) for each in cloud.subscriber.messages
            ),
        }
        everywhere = defaultdict(dict)
        for key, items in (each for arrivals in places.values() for each in arrivals.items.items()):
            everywhere[key] |= items
        report = {
            name: judge_json(each, everywhere, last_seqs, victims, answered) for name, each in places.items()
        }
        report["scada, at its subscriber"] = judge_sparkplug(
            scada.subscriber.messages, places["main, at the wire"]
        )
        report["commands"] = judge_commands(places["main, at the wire"].statuses, victims, sent)
        report["log"] = {
            "internal errors": plant.log.count("Traceback"),
            "stalls of the simulators": len(stalls),
        }
    return faults, report


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=300)
    arguments = parser.parse_args()
    gc.disable()  # or collecting among all that has arrived would stall the simulators
    directory = Path(tempfile.mkdtemp(prefix="plc-edge-soak-"))
    faults, report = asyncio.run(soak(directory, arguments.seed, arguments.seconds))
    print(
        f"Seed {arguments.seed}, {arguments.seconds:g} s. The connector's log and journal are in {directory}"
    )
    for name, counts in {"faults": dict(sorted(faults.items())), **report}.items():
        print(f"{name}:", "; ".join(f"{count} {what}" for what, count in counts.items()))
    failed = any(counts.get(verdict) for counts in report.values() for verdict in VERDICTS)
    sys.exit(failed or not (report["commands"]["run"] and report["main, at the wire"]["records"]))


if __name__ == "__main__":
    main()
