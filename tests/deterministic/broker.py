"""A model broker for one output: sessions, wills, retained messages, outages and refusals."""

import asyncio
import contextvars

from paho.mqtt.client import topic_matches_sub

from edge.outputs.mqtt.connection import Incoming
from tests.deterministic.decoding import Decoder


class Broker:
    def __init__(self, name, network, consumer, timeline, decoder=Decoder):
        self.name = name
        self.decoder = decoder
        self.round_trip = network.round_trip
        self.receive_maximum = network.receive_maximum
        self.loses_answers = network.loses_answers
        self.consumer = consumer
        self.timeline = timeline
        self.context = contextvars.copy_context()
        self.outages = []
        self.rules = []
        """Each has `refuses(packet, content, size)`, and `how` and `code` for the way in which it does."""
        self.announced_size = None
        self.longest_connection = None
        self.answers_after = 0
        self.retained = {}
        self.connected_at = []
        self.session = None

    @property
    def outage(self):
        return self.outages[-1] if self.outages else None

    def accept(self, client, up, down, will):
        if self.session:
            self.session.end(True, "taken over")
        self.note("CONNECT")
        self.session = session = Session(self, client, up, down, will)
        loop = asyncio.get_running_loop()
        self.connected_at.append(loop.time())
        if self.longest_connection:
            loop.call_later(self.longest_connection, session.close, context=self.context)
        return session

    def cut(self):
        if self.session:
            self.session.close()

    def publish(self, topic, payload, *, retain=False, response_topic=None):
        """As another client."""
        if retain:
            self.retained[topic] = payload
        if self.session and any(topic_matches_sub(each, topic) for each in self.session.filters):
            self.session.forward(Incoming(topic, payload, False, None, response_topic))

    def take(self, packet, content):
        if packet.retain and packet.payload:
            self.retained[packet.topic] = packet.payload
        elif packet.retain:
            self.retained.pop(packet.topic, None)
        self.consumer.receive(packet, content)

    def note(self, *what):
        self.timeline.add(self.name, *what)


class Session:
    """The broker's end of one connection."""

    def __init__(self, broker, client, up, down, will):
        self.filters = []
        self._broker = broker
        self._client = client
        self._up = up
        self._down = down
        self._will = will
        self._decoder = broker.decoder(broker.consumer.prefix)

    def read(self, packet, number):
        broker, content = self._broker, self._decoder.decode(packet)
        size = self._client.overhead(packet) + len(packet.payload or b"")
        rule = next((each for each in broker.rules if each.refuses(packet, content, size)), None)
        how, code = self._manner(rule, packet) if rule else ("take", 0)
        shown = (packet.topic[:80], f"{size}B", "retained" * packet.retain, content.samples or content.kind)
        broker.note(f"#{number or '-'}", how, hex(code), *shown)
        if how not in ("take", "discard"):
            broker.consumer.refused(packet, content)
        elif packet.payload is None:
            self.filters.append(packet.topic)
        else:
            # What a broker acknowledges is its own to lose, so a discarded message counts as delivered.
            broker.take(packet, content)
        if how in ("close", "disconnect"):
            self.close(code or None)
        elif number and how != "ignore" and packet.payload is not None and broker.answers_after:
            answer = (self._down.put, self._client.got_answer, number, code)
            asyncio.get_running_loop().call_later(broker.answers_after, *answer)
        elif number and how != "ignore":
            self._down.put(self._client.got_answer, number, code)
            if packet.payload is None and packet.retain and not code and packet.topic in broker.retained:
                self.forward(Incoming(packet.topic, broker.retained[packet.topic], True))

    def read_ping(self):
        self._broker.note("ping")
        self._down.put(self._client.got_pong)

    def forward(self, message):
        if not self._client.version5:
            message = Incoming(message.topic, message.payload, message.retained)
        self._broker.note("to the client:", message.topic, message.payload[:80])
        self._down.put(self._client.got_message, message)

    def close(self, code=None):
        if self._broker.session is self:
            if self._broker.loses_answers:
                self._down.lose()
            self._down.put(self._client.got_close, code)
            self.end(True, "the broker closed")

    def swallow(self):
        """Neither end is told. The broker gives up after one and a half keep-alive periods."""
        self._up.cut()
        self._down.cut()
        asyncio.get_running_loop().call_later(1.5 * self._client.keepalive, self.end, True, "timed out")

    def end(self, with_will, why):
        if self._broker.session is self:
            self._broker.session = None
            self._broker.note("ENDED:", why, "with the will" * bool(with_will and self._will))
            self._up.cut()
            if with_will and self._will:
                self._broker.take(self._will, self._decoder.decode(self._will))

    def _manner(self, rule, packet):
        """The nearest to the rule's way that this version of MQTT and this packet allow."""
        how, version5 = rule.how, self._client.version5
        if how == "disconnect" and version5:
            return how, rule.code
        if how in ("close", "disconnect"):
            return "close", 0
        if packet.payload is not None and not packet.qos:
            return "discard", 0
        if how != "code":
            return how, 0
        if version5 or packet.payload is None:
            return how, rule.code if version5 else 0x80
        return "discard", 0
