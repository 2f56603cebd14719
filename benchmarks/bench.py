"""CPU, memory and latency of the real process. docs/performance.md gives the method. Linux only."""

import argparse
import asyncio
import json
import random
import socket
import statistics
import threading
import time
from dataclasses import astuple, replace
from functools import partial

import psutil
from paho.mqtt.client import CallbackAPIVersion, Client

from benchmarks import thingsboard
from benchmarks.measure import WARM_UP, Figures, fresh_plant, measure, running
from benchmarks.workload import Workload
from edge.cli._common import allow_many_sockets
from edge.links.link import parse_link
from edge.polling.plan import plan_device, seconds
from tests.support.virtual import device_of
from topics import messages

MAIN = Workload()
BACKLOG = 150_000


class Bench:
    def __init__(self, options):
        self._options = options

    async def medians(self, *cases):
        """Each case is a label, a workload and a gateway. Their runs take turns, since shared cores drift."""
        rounds = [
            [await measure(workload, gateway, self._options.seconds) for _, workload, gateway in cases]
            for _ in range(self._options.runs)
        ]
        return [_summary(case[0], runs) for case, runs in zip(cases, zip(*rounds, strict=True), strict=True)]

    async def median(self, label, workload, gateway="json"):
        return (await self.medians((label, workload, gateway)))[0]

    async def against_bare(self, label, workload, gateway="json"):
        plain = replace(workload, changing=True, mixed=False)
        bare, ours = await self.medians(
            (f"bare loop, {workload.protocol}", plain, "bare"), (label, workload, gateway)
        )
        print(f"  {ours.cpu / bare.cpu:.2f} times the bare loop")
        return ours

    async def json(self):
        ours = await self.against_bare("modbus, JSON", MAIN)
        if self._options.thingsboard:
            thingsboard.install()
            peer = await self.median("ThingsBoard gateway, Modbus", MAIN, "thingsboard")
            print(f"  {peer.cpu / ours.cpu:.0f} times ours")

    async def sparkplug(self):
        await self.against_bare("modbus, Sparkplug", MAIN, "sparkplug")

    async def unchanged(self):
        await self.against_bare("modbus, nothing changing", replace(MAIN, changing=False))

    async def protocols(self):
        for protocol in ("mewtocol", "micrex-sx", "sharp-jw"):
            await self.against_bare(protocol, Workload(protocol))
        await self.median("cpl, every second", Workload("cpl", scan_ms=1000))
        await self.median("savenet, 500 tags", Workload("savenet", tags=500))

    async def mixed(self):
        await self.against_bare("modbus, mixed types", replace(MAIN, mixed=True))

    async def outputs(self):
        one, two = await self.medians(
            ("one JSON output", MAIN, "json"), ("two", replace(MAIN, outputs=2), "json")
        )
        print(f"  {two.cpu / one.cpu:.2f} times one output")

    async def disk(self):
        await self.median("10 x 50 tags, every second", Workload(tags=50, scan_ms=1000))

    async def scale(self):
        for devices, tags in ((50, 100), (500, 100), (10, 1000), (10, 10_000)):
            await self.median(
                f"{devices} x {tags:,} tags, every second", Workload(devices=devices, tags=tags, scan_ms=1000)
            )

    async def latency(self):
        rng, times = random.Random(1), []
        async with running(MAIN, writable=True) as (plant, _):
            await asyncio.sleep(WARM_UP)
            for number in range(1000):
                await asyncio.sleep(rng.uniform(0, 0.05))
                seen, began = len(plant.mqtt.messages), time.monotonic()
                plant.mqtt.publish(
                    f"plc/n/d{number % 10}/cmd/write", json.dumps({"id": number, "values": {"t0": 1}})
                )
                result = await plant.mqtt.wait(f"plc/n/d{number % 10}/result", after=seen)
                assert result["status"] == "ok"
                times.append(
                    next(m.timestamp for m in plant.mqtt.messages[seen:] if m.topic.endswith("/result"))
                    - began
                )
        cuts = statistics.quantiles(times, n=100)
        print(f"write to result, under load      p50 {cuts[49] * 1000:.1f} ms, p99 {cuts[98] * 1000:.1f} ms")

    async def drain(self):
        rates = [await _drain() for _ in range(self._options.runs)]
        alone, ours, first, last = map(statistics.median, zip(*rates, strict=True))
        print(f"{'draining a backlog':<32} {ours:,.0f} messages/s, from {first:.0f} to {last:.0f} MiB")
        print(f"  {ours / alone:.2f} times paho alone, which sends {alone:,.0f}")

    async def slow_links(self):
        for label, kind, query in (
            ("9600 baud", "serial", "baud=9600&parity=O"),
            ("40 ms a frame", "tcp", "turnaround=40ms"),
        ):
            took, least = await _slow_link(kind, query, self._options.seconds)
            print(f"{label:<32} {took:.3f} s a scan; the least is {least:.3f} s ({took / least - 1:+.1%})")


def _summary(label, runs):
    figures = Figures(*map(statistics.median, zip(*map(astuple, runs), strict=True)))
    figures.overruns = max(run.overruns for run in runs)
    spread = f"{min(run.cpu for run in runs):.2f} to {max(run.cpu for run in runs):.2f}"
    print(
        f"{label:<30} {figures.cpu:5.2f} µs/value ({spread}) {figures.delivered:8,.0f} values/s "
        f"{figures.mib:6.1f} MiB  start {figures.start:3.1f} s {figures.latency:5.1f} ms "
        f"{figures.written:6.2f} GB/day  {figures.overruns:.0f} overruns",
        flush=True,
    )
    return figures


def _paho_alone(port, payload, count=40_000):
    client, room = Client(CallbackAPIVersion.VERSION2), threading.Semaphore(500)
    client.max_inflight_messages = 0
    client.on_publish = lambda *_: room.release()
    client.connect("127.0.0.1", port)
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.loop_start()
    began = time.monotonic()
    for _ in range(count):
        room.acquire()
        last = client.publish("plc/n/d/data", payload, qos=1)
    last.wait_for_publish()
    rate = count / (time.monotonic() - began)
    client.disconnect()
    client.loop_stop()
    return rate


async def _drain():
    """With no subscriber, for paho and for us alike."""
    small = partial(messages.data, 1_800_000_000_000, values={"a": 1}, errors={})
    async with fresh_plant() as plant:
        plant.mqtt.client.unsubscribe("#")
        alone = await asyncio.to_thread(_paho_alone, plant.broker.port, small("9f2c41d0", 1))
        async with plant.journal() as journal:
            for _ in range(BACKLOG):
                journal.append("d", "data", 1_800_000_000_000, small)
        await plant.add("d", "mewtocol", [{"name": "a", "address": "DT0"}], publish="always")
        plant.config["mqtt"]["replay_rate"] = 0
        await plant.start(wait=False)
        await plant.metric("broker_up", at_least=1)
        samples = []
        while not samples or samples[-1][0] > BACKLOG / 5:
            await asyncio.sleep(0.5)
            memory = psutil.Process(plant.process.pid).memory_info().rss / 2**20
            samples.append((await plant.metric("journal_messages"), time.monotonic(), memory))
    (many, began, first), (few, ended, last) = samples[0], samples[-1 if samples[-1][0] > 1000 else -2]
    return alone, (many - few) / (ended - began), first, last


async def _slow_link(kind, query, duration):
    """Scans run back to back, with the run mode read as usual. The device waits out each frame's bytes."""
    rng = random.Random(1)
    cells = sorted({start + n for start in rng.sample(range(2000), 12) for n in range(rng.randint(1, 8))})
    tags = [{"name": f"t{cell}", "address": f"DT{cell}"} for cell in cells]
    async with fresh_plant() as plant:
        plc = await plant.add("d", "mewtocol", tags, kind, scan="1ms", publish="always")
        plc.block["link"] += f"?{query}"
        link = parse_link(plc.block["link"])

        async def slow(request, replies):
            await asyncio.sleep(link.turnaround + (len(request) + len(replies[0])) * link.byte_time)
            return replies

        plc.server.intercept = slow
        await plant.start()
        await plant.mqtt.wait("plc/n/d/data")
        await asyncio.sleep(duration)
        stamps = [data["ts"] for data in plant.mqtt.payloads("plc/n/d/data")][1:]
    frames = plan_device(device_of(tags, link=plc.block["link"]))[1]
    return (stamps[-1] - stamps[0]) / 1000 / (len(stamps) - 1), sum(
        seconds(frame.block, link) for frame in frames
    )


CASES = (
    "json",
    "sparkplug",
    "unchanged",
    "mixed",
    "outputs",
    "disk",
    "protocols",
    "scale",
    "latency",
    "drain",
    "slow_links",
)


async def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"by default all: {', '.join(CASES)}")
    parser.add_argument(
        "--thingsboard", action="store_true", help="also install and measure ThingsBoard gateway"
    )
    parser.add_argument("--seconds", type=int, default=10)
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case {min(unknown)}")
    allow_many_sockets()
    bench = Bench(options)
    for case in options.cases or CASES:
        await getattr(bench, case)()


if __name__ == "__main__":
    asyncio.run(main())
