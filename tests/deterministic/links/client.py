"""The other client of the broker. It sends the commands, and keeps all that the connector publishes."""

import math
from collections import defaultdict
from dataclasses import dataclass, field

import orjson

from edge.machine import machine
from tests.deterministic.broker import Broker
from tests.deterministic.decoding import Content
from tests.deterministic.scenario import Network, prefix_of
from tests.deterministic.timeline import Failure

ROUND_TRIP = 0.004


@dataclass(eq=False)
class Command:
    id: str
    device: object
    action: str
    values: dict
    sent: float
    frames: list = field(default_factory=list)
    """Those that change something for it. The checks fill it in."""
    result: dict | None = None
    answered: float = math.inf

    @property
    def status(self):
        return self.result and self.result["status"]

    @property
    def code(self):
        return self.result and self.result.get("error", {}).get("code")

    def __str__(self):
        return f"{self.action} {self.id} for {self.device.name} at {self.sent:.3f}"


class _Decoder:
    def __init__(self, prefix):
        self._prefix = prefix + "/"

    def decode(self, packet):
        device, kind, *_ = *packet.topic.removeprefix(self._prefix).split("/"), None
        if not packet.payload or kind not in ("data", "state", "event", "result"):
            return Content("session")
        body = orjson.loads(packet.payload)
        shown = {key: value for key, value in body.items() if key not in ("ts", "epoch", "status_topic")}
        return Content(kind, device, [shown], body=body)


class Client:
    prefix = prefix_of("main")

    def __init__(self, clock, timeline):
        self.broker = Broker("broker", Network(ROUND_TRIP), self, timeline, _Decoder)
        self.commands = {}
        self.data, self.states, self.events = defaultdict(list), defaultdict(list), defaultdict(list)
        """For each device's name: the time in a message, and its values, `online`, or source and record."""
        self._clock = clock
        self._zero = machine().wall_ms() - int(clock() * 1000)
        self._seen = set()

    @property
    def is_heard(self):
        session = self.broker.session
        return bool(session and any("cmd" in each for each in session.filters))

    def send(self, device, action, values):
        command = Command(f"c{len(self.commands)}", device, action, values, self._clock())
        self.commands[command.id] = command
        body = {"id": command.id} | ({"values": values} if values else {})
        self.broker.publish(f"{self.prefix}/{device.name}/cmd/{action}", orjson.dumps(body))
        return command

    def receive(self, packet, content):
        if not (body := content.body):
            return
        at = (body["ts"] - self._zero + 1) / 1000  # rounded up, so that it is never before its cause
        if content.kind == "result":
            command = self.commands[body["id"]]
            if command.result not in (None, body):
                raise Failure("two results", f"{command}: {command.result} and {body}")
            command.result, command.answered = body, at
        elif content.kind == "state":
            # A device that has not been read yet is not online either, and has no reason.
            self.states[content.device].append((at, body["online"] or (False if "reason" in body else None)))
        elif (key := (content.device, content.kind, body["epoch"], body["seq"])) not in self._seen:
            self._seen.add(key)
            if content.kind == "data":
                self.data[content.device].append((at, body["values"]))
            else:
                self.events[content.device] += [(at, body["source"], each) for each in body["records"]]

    def is_online(self, name, at=math.inf):
        """None if that is not known yet."""
        return next((online for since, online in reversed(self.states[name]) if since <= at), None)

    def values(self, name, tag):
        return [(at, values[tag]) for at, values in self.data[name] if tag in values]

    def latest(self, name, tag):
        return next((values[tag] for _, values in reversed(self.data[name]) if tag in values), None)

    def triggers(self, name, source):
        return [record["trigger"] for _, each, record in self.events[name] if each == source]
