"""The three outputs of the soak test. Each has a broker of its own, and faults of its own."""

import asyncio
from types import MappingProxyType

from tests.support.broker import Broker, Listener, Relay, free_port
from tests.support.mqtt_server import CLOSE, IGNORE, MqttServer, PerSecond
from tests.support.wire import packets


class Main:
    """JSON and commands. Its broker is killed, and so forgets what it holds: it is judged at the wire."""

    faults = ("broker kills", "swallowed links")

    async def open(self, plant):
        self._broker, self._relay = plant.broker, await plant.enter(Relay(plant.broker.port))
        plant.config["mqtt"] = {"url": self._relay.url, "keepalive": "1s"}

    async def suffer(self, fault, seconds, rng):
        if fault == "broker kills":
            await self._broker.stop()
            await asyncio.sleep(seconds)
            await self._broker.start()
        else:
            self._relay.swallowing = True
            await asyncio.sleep(seconds)
            self._relay.swallowing = False

    def acknowledged(self):
        """The topic and the payload of each message that the broker acknowledged."""
        for sent, answered in zip(self._relay.sent, self._relay.answered, strict=True):
            connect, *others = packets(sent)[0] or [None]
            acks = sum(packet.kind == 4 for packet in packets(answered)[0])
            for packet in [packet for packet in others if packet.kind == 3][:acks]:
                end = 2 + int.from_bytes(packet.body[:2])
                yield packet.body[2:end].decode(), packet.body[end + 2 + (connect.body[6] == 5) :]


class Cloud:
    """JSON through a gate with limits, to a default Mosquitto and a subscriber with a lasting session."""

    faults = ("cut connections", "rate limits", "size limits", "slow uplinks", "absent subscribers")
    name, keys = "cloud", MappingProxyType({})

    async def open(self, plant):
        broker = await plant.enter(Broker(plant.directory))
        self.gate = await plant.enter(MqttServer(broker.port))
        self._path = await plant.enter(Relay(broker.port))
        self.subscriber = await plant.enter(Listener(self._path.port, lasting="consumer"))
        plant.config.setdefault("outputs", {})[self.name] = {
            "url": self.gate.url,
            "keepalive": "2s",
            **self.keys,
        }

    async def suffer(self, fault, seconds, rng):
        gate, rate, answer = self.gate, PerSecond(100), rng.choice([IGNORE, 0x97])
        if fault == "cut connections":
            gate.on_connect = lambda _: CLOSE
            await gate.cut()
        elif fault == "rate limits":
            gate.on_publish = lambda *_: answer if rate.exceeded() else None
        elif fault == "size limits":
            too_large = rng.choice([CLOSE, 0x95]) if self.name == "cloud" else CLOSE
            gate.on_publish = lambda _, message: too_large if message.size > 2048 else None
        elif fault == "slow uplinks":
            gate.bytes_a_second = 8000
        else:
            self._path.target, target, seconds = free_port(), self._path.target, min(seconds, 1)
            await self._path.cut()
        await asyncio.sleep(seconds)
        gate.on_connect = gate.on_publish = lambda *_: None
        gate.bytes_a_second = None
        if fault == "absent subscribers":
            self._path.target = target


class Scada(Cloud):
    """Sparkplug. At QoS 0 a broker can refuse only by closing, and keeps nothing for an absent subscriber."""

    faults = ("cut connections", "size limits", "slow uplinks")
    name, keys = "scada", MappingProxyType({"format": "sparkplug", "sparkplug": {"group": "g"}})
