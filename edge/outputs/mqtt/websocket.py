"""paho's WebSocket, with its answers to a server's control frames mended."""

from contextlib import suppress

from paho.mqtt.client import _WebsocketWrapper


class WebSocket(_WebsocketWrapper):
    """paho writes a pong unmasked, which a strict server closes on, and even into the middle of a frame."""

    _unsent_answers = b""

    def _create_frame(self, opcode: int, data: bytearray, do_masking: int = 1) -> bytearray:
        frame = bytearray(self._unsent_answers) + super()._create_frame(opcode, data)
        self._unsent_answers = b""
        if opcode == self.OPCODE_BINARY:
            return frame
        self._answer(frame)
        raise BlockingIOError  # as paho does after each control frame, but before it has written anything

    def _answer(self, frame: bytearray) -> None:
        """What the socket does not take now goes ahead of the next frame."""
        if self._sendbuffer:
            self._sendbuffer += frame
            return
        sent = 0
        with suppress(OSError):
            sent = self._socket.send(frame)
        self._unsent_answers = bytes(frame[sent:])
