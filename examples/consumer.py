"""Prints each value once, and says where messages are missing: python consumer.py [HOST [PORT]]"""

import json
import sys
from collections import defaultdict

import paho.mqtt.client as mqtt

REMEMBERED = 10_000  # messages of each device; a repeat comes soon after its original


class Stream:
    """The messages of one device in one epoch. They can come twice, in parts, and out of order."""

    def __init__(self) -> None:
        self.highest: int | None = None
        self.seen: dict[tuple[int, int], set[str]] = {}

    def new_values(self, data: dict) -> dict:
        seq = data["seq"]
        if self.highest is not None and seq > self.highest + 1:
            print(f"missing: {self.highest + 1} to {seq - 1}, unless they follow later", flush=True)
        self.highest = max(seq, self.highest or seq)
        # A repeat may be divided differently from its original, so a value is known by its tag, not its part.
        # The time is compared too: a connector that is put back from a disk image gives out a seq again.
        tags = self.seen.setdefault((seq, data["ts"]), set())
        values = {tag: value for tag, value in data["values"].items() if tag not in tags}
        tags.update(values)
        if len(self.seen) > REMEMBERED:
            del self.seen[next(iter(self.seen))]
        return values


streams: defaultdict[tuple[str, str], Stream] = defaultdict(Stream)


def on_message(_client: mqtt.Client, _userdata: object, message: mqtt.MQTTMessage) -> None:
    data = json.loads(message.payload)
    if values := streams[message.topic, data["epoch"]].new_values(data):
        print(message.topic, data["seq"], values, flush=True)


# A lasting session has the broker keep what is published while this program is away.
client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, client_id="example-consumer", clean_session=False)
client.on_connect = lambda client, *_: client.subscribe("plc/+/+/data", qos=1)
client.on_subscribe = lambda *_: print("subscribed", flush=True)
client.on_message = on_message
client.connect(sys.argv[1] if sys.argv[1:] else "127.0.0.1", int(sys.argv[2]) if sys.argv[2:] else 1883)
client.loop_forever()
