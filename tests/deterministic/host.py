"""A Sparkplug primary host, as far as its STATE goes."""

import orjson

from edge.units import now_ms
from tests.deterministic.scenario import HOST


class Host:
    def __init__(self, broker):
        self.clock_error_ms = 0
        self._broker = broker
        self.connect()

    def connect(self):
        self._since = now_ms() + self.clock_error_ms
        self._broker.consumer.host_is_up = True
        self._say(online=True)

    def die(self):
        self._broker.consumer.host_is_up = self._broker.consumer.host_follows = False

    def publish_will(self):
        self._say(online=False)

    def _say(self, online):
        payload = orjson.dumps({"online": online, "timestamp": self._since})
        self._broker.publish(f"spBv1.0/STATE/{HOST}", payload, retain=True)
