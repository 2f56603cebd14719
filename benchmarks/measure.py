"""Running one gateway against a case's devices, and measuring it."""

import asyncio
import json
import re
import statistics
import sys
import tempfile
import time
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import orjson
import psutil

from benchmarks import thingsboard
from benchmarks.workload import PHASES
from tests.support.broker import Broker, until
from tests.support.plant import Plant
from topics.sparkplug.schema import Payload

WARM_UP = 3


@dataclass
class Figures:
    cpu: float
    """Microseconds for each value read; for a peer that cannot keep up, for each value delivered."""
    delivered: float
    """Values a second."""
    mib: float
    start: float
    """Seconds of CPU until the first value arrived."""
    latency: float
    """Median milliseconds from a scan's last reply to the subscriber."""
    written: float
    """Gigabytes a day, as the kernel counts what goes to the disk."""
    overruns: float = 0


class Subscriber:
    """Counts the values that arrive, and checks each of ours against what the device held."""

    def __init__(self, client, workload, gateway):
        self.values, self.faults, self._seq, self.latencies = 0, 0, {}, []
        if gateway != "thingsboard":
            phases = [{name: value for name, _, value in workload.phase(number)} for number in range(PHASES)]
            self._phases = {values["t1"]: values for values in phases}
        self._count = {"thingsboard": partial(thingsboard.count, client), "sparkplug": self._sparkplug}.get(
            gateway, self._json
        )
        self._others, client.on_message = client.on_message, self._receive

    def _receive(self, client, data, message):
        if count := self._count(message.topic, message.payload):
            self.values += count
        elif len(message.payload) < 1000:
            self._others(client, data, message)

    def _check(self, values):
        self.faults += not values.items() <= self._phases.get(values.get("t1"), {}).items()
        return len(values)

    def _json(self, topic, payload):
        if not topic.endswith("/data"):
            return 0
        if not topic.startswith("plc/"):  # the second output's
            return 0
        now, message = time.time() * 1000, orjson.loads(payload)
        self.latencies.append(now - message["ts"])
        if seq := message.get("seq"):
            self.faults += seq != self._seq.get(topic, 0) + 1
            self._seq[topic] = seq
        return 0 if "errors" in message and not self.values else self._check(message["values"])

    def _sparkplug(self, topic, payload):
        return "DDATA" in topic and self._check(
            {m.name: m.int_value for m in Payload.FromString(payload).metrics}
        )


@asynccontextmanager
async def fresh_plant():
    # Not the system's temporary directory, which may be in memory: the journal belongs on a disk.
    (scratch := Path(__file__).resolve().parent.parent / ".tools").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=scratch) as directory:
        # The subscriber must see every message, even of the burst with which 500 devices start.
        broker = partial(Broker, settings="max_queued_messages 0")
        async with Plant(Path(directory), broker) as plant:
            yield plant


@asynccontextmanager
async def running(workload, gateway="json", writable=False):
    """Yields the plant and the subscriber as the first value arrives."""
    async with fresh_plant() as plant:
        devices = await plant.launch(
            sys.executable, "-m", "benchmarks.devices", workload, stdout=asyncio.subprocess.PIPE
        )
        ports = json.loads(await devices.stdout.readline())
        subscriber = Subscriber(plant.mqtt.client, workload, gateway)
        if gateway == "thingsboard":
            command = thingsboard.configure(plant.directory, workload, ports, plant.broker.port)
            plant.process = await plant.launch(*command, cwd=plant.directory)
        elif gateway == "bare":
            job = await asyncio.to_thread(_bare_job, workload)
            plant.path.write_text(json.dumps(job | {"ports": ports, "broker": plant.broker.port}))
            plant.process = await plant.launch(sys.executable, "-m", "benchmarks.bare", plant.path)
        else:
            _configure(plant, workload, ports, gateway, writable)
            await plant.start(wait=False)
        await until(lambda: subscriber.values, lambda: plant.log)
        yield plant, subscriber
        assert not subscriber.faults, f"{subscriber.faults} messages were wrong or out of order"


def _configure(plant, workload, ports, gateway, writable):
    """Each device has a tag list of its own, so that nothing is shared that a real plant would not share."""
    columns = ["name", "address", "type", "scale", "deadband", "writable"]
    tags = workload.tag_list()
    tags[0]["writable"] = writable
    text = "\n".join(
        ",".join(str(row.get(key, "")) for key in columns) for row in [{key: key for key in columns}, *tags]
    )
    for n, port in enumerate(ports):
        (plant.directory / f"{n}.csv").write_text(text)
        block = {"name": f"d{n}", "protocol": workload.protocol, "link": f"tcp://127.0.0.1:{port}"}
        plant.config["devices"].append(
            block | {"scan": f"{workload.scan_ms}ms", "tags_file": f"{n}.csv"} | workload.keys
        )
    plant.config["mqtt"]["format"], plant.config["sparkplug"] = gateway, {"group": "g"}
    second = {"url": plant.broker.url, "client_id": "second", "prefix": "second"}
    plant.config["outputs"] = {"second": second} if workload.outputs > 1 else {}


def _bare_job(workload):
    simulator, is_hex, frames = workload.device.driver.simulator(), workload.protocol == "mewtocol", []
    for request, block in workload.requests():
        size = len(b"".join(simulator.answer(request)))
        words = len(block.cells) * block.area.width // 2
        stop = size - 3 * is_hex
        frames.append((request.hex(), size, stop - words * (4 if is_hex else 2), stop, words))
    return {
        "frames": frames,
        "hex": is_hex,
        "order": ">" if workload.protocol == "modbus" else "<",
        "names": list(workload.device.tags),
        "period": workload.scan_ms / 1000,
    }


def cpu_seconds(process):
    """Of all its threads, by the scheduler's own count, which is finer than clock ticks."""
    return (
        sum(
            int(path.read_text().split()[0]) for path in Path(f"/proc/{process.pid}/task").glob("*/schedstat")
        )
        / 1e9
    )


def peak_mib(process):
    return int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) / 1024


async def measure(workload, gateway, seconds):
    async with running(workload, gateway) as (plant, subscriber):
        start = sum(psutil.Process(plant.process.pid).cpu_times()[:2])
        await asyncio.sleep(WARM_UP + 0.4 * workload.scan_ms / 1000)
        process, subscriber.latencies = psutil.Process(plant.process.pid), []

        def counts():
            return (
                cpu_seconds(process),
                subscriber.values,
                process.io_counters().write_bytes,
                time.monotonic(),
            )

        before = counts()
        await asyncio.sleep(seconds)
        cpu, values, written, elapsed = (end - begin for begin, end in zip(before, counts(), strict=True))
        latency, a_day = statistics.median(subscriber.latencies or [0]), written / elapsed * 86_400 / 1e9
        read = values if workload.changing and not workload.mixed else workload.values_per_second * elapsed
        figures = Figures(cpu / read * 1e6, values / elapsed, peak_mib(plant.process), start, latency, a_day)
        if gateway in ("json", "sparkplug"):
            overruns = re.findall(
                r"^plc_edge_scan_overruns_total\S+ (\S+)", (await plant.get("/metrics"))[1], re.MULTILINE
            )
            figures.overruns = sum(map(float, overruns))
    return figures
