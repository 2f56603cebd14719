"""A simulated device in each framing."""

from collections.abc import Sequence

from edge.links.errors import BadReply
from edge.protocols.modbus import frames
from edge.protocols.modbus.codes import NO_TARGET
from edge.protocols.modbus.framing import TCP_HEADER, RtuFraming, crc, tcp_length
from edge.protocols.modbus.simulated_device import SimulatedDevice

_BROADCAST = 0
_SHORTEST_RTU = 4
_RTU_LENGTHS = dict.fromkeys((*frames.READS, frames.WRITE_COIL, frames.WRITE_REGISTER), 8) | {
    frames.MASK_WRITE: 10
}


class TcpSimulator(SimulatedDevice):
    """The units of one link stand behind a gateway, which answers for any unit that is not there."""

    def request_length(self, prefix: bytes) -> int | None:
        return tcp_length(prefix)

    def accepts(self, request: bytes) -> bool:
        return request[6] == self.unit

    def answer(self, request: bytes) -> Sequence[bytes]:
        return [_tcp_reply(request, self.execute(request[TCP_HEADER.size :]))]

    def answer_stray(self, request: bytes) -> Sequence[bytes]:
        return [_tcp_reply(request, bytes((request[7] | frames.EXCEPTION, NO_TARGET)))]


class RtuSimulator(SimulatedDevice):
    """It ignores a damaged frame and one for another unit, and obeys a broadcast without answering."""

    def request_length(self, prefix: bytes) -> int | None:
        if len(prefix) < _SHORTEST_RTU:
            return None
        if prefix[1] in (frames.WRITE_COILS, frames.WRITE_REGISTERS):
            size = 9 + prefix[6] if len(prefix) > 6 else None
        else:  # a frame with an unknown function ends where the bytes do
            size = _RTU_LENGTHS.get(prefix[1], len(prefix))
        if size is not None and size <= len(prefix) and crc(prefix[:size]):
            raise BadReply("the CRC of the request is wrong")
        return size

    def accepts(self, request: bytes) -> bool:
        return request[0] == self.unit

    def overhear(self, request: bytes) -> None:
        if request[0] == _BROADCAST:
            self.execute(request[1:-2])

    def answer(self, request: bytes) -> Sequence[bytes]:
        return [RtuFraming(self.unit).wrap(self.execute(request[1:-2]))]


def _tcp_reply(request: bytes, pdu: bytes) -> bytes:
    number, protocol, _, unit = TCP_HEADER.unpack_from(request)
    return TCP_HEADER.pack(number, protocol, len(pdu) + 1, unit) + pdu
