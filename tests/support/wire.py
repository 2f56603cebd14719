"""MQTT packets as they pass on the wire."""

from typing import NamedTuple


class Packet(NamedTuple):
    kind: int
    flags: int
    body: bytes


def packets(stream):
    """The whole packets of a stream, and the bytes left over."""
    found, start = [], 0
    while True:
        size, shift, at = 0, 0, start + 1
        while at < len(stream) and stream[at] & 0x80:
            size, shift, at = size | (stream[at] & 0x7F) << shift, shift + 7, at + 1
        if at >= len(stream) or (end := at + 1 + (size | stream[at] << shift)) > len(stream):
            return found, stream[start:]
        found.append(Packet(stream[start] >> 4, stream[start] & 15, bytes(stream[at + 1 : end])))
        start = end


def packet(first, body):
    length, size = b"", len(body)
    while size > 127:
        length, size = length + bytes([size & 127 | 128]), size >> 7
    return bytes([first]) + length + bytes([size]) + body


def text(value):
    data = value.encode() if isinstance(value, str) else value
    return len(data).to_bytes(2) + data


class Reader:
    """The fields of a packet's body."""

    def __init__(self, body, version5):
        self._body, self._version5 = body, version5

    def take(self, count):
        taken, self._body = self._body[:count], self._body[count:]
        return taken

    def text(self):
        return self.take(int.from_bytes(self.take(2)))

    def properties(self):
        size = shift = 0
        while self._version5:
            (byte,) = self.take(1)
            size, shift = size | (byte & 127) << shift, shift + 7
            if byte < 128:
                break
        return self.take(size)

    def rest(self):
        return self._body
