"""What differs between the protocols: addresses, the keys of a station, and how a unit refuses."""

from unittest.mock import patch

from edge.protocols.savenet import frames as savenet
from edge.protocols.sharp_jw import frames as sharp


class Protocol:
    kinds = ("serial", "server", "tcp")
    most_stations = 4
    stops = True
    """Whether it has the action `stop`."""

    def bit(self, word, bit):
        return f"{self.word(word)}.{bit}"

    def keys(self, link, station):
        return {"station": station}

    def prepare(self, simulator, link):
        simulator.commission()

    def without_id(self, request, link):
        return request


class Mewtocol(Protocol):
    """The variant has the ET-LAN header."""

    def word(self, word):
        return f"DT{word}"

    def bit(self, word, bit):
        return f"R{word}{bit:X}"

    def keys(self, link, station):
        return {"station": station} | ({} if link.serial or link.variant else {"framing": "bare"})

    def refuse(self, simulator, request):
        with patch.object(simulator.cpu, "has", lambda *_, **__: False):
            return simulator.answer(request)


class Micrex(Protocol):
    """Its stations are the CPUs of one rack."""

    kinds = ("serial", "tcp")

    def word(self, word):
        return f"%MW1.{word}"

    def bit(self, word, bit):
        return f"%MX1.{word}.{bit}"

    def keys(self, link, station):
        return {"cpu": station - 1}

    def refuse(self, simulator, request):
        with patch.object(simulator, "sizes", {}):
            return simulator.answer(request)


class Sharp(Protocol):
    """The variant permits writes, and the other is in mode 0. Further stations are on the satellite net."""

    kinds = ("tcp",)

    def word(self, word):
        return f"F1:{2 * word:06o}"

    def keys(self, link, station):
        return {"route": {"slot": 2, "station": station}} if station > 1 else {}

    def prepare(self, simulator, link):
        simulator.permit = sharp.Permit(link.variant)

    def refuse(self, simulator, request):
        header = request[:4] + request[5:3:-1] + request[6:40]
        return [header + sharp.REPLY_ID + bytes([request[42], 0x01])]


class Cpl(Protocol):
    stops = False

    def word(self, word):
        return f"{1001 + word}W"

    def refuse(self, simulator, request):
        with patch.object(simulator, "missing", range(2**32)):
            return simulator.answer(request)


class Savenet(Protocol):
    kinds = ("tcp",)
    most_stations = 1

    def word(self, word):
        return f"DO{word + 1}"

    def keys(self, link, station):
        return {}

    def refuse(self, simulator, request):
        return [savenet.CODINGS["binary"].reply(request[1:3], savenet.BAD_FORMAT)]


class Modbus(Protocol):
    """The variant writes a bit with function 22."""

    stops = False

    def word(self, word):
        return f"HR{word}"

    def keys(self, link, station):
        return {"unit": station, "mask_write": link.variant}

    def without_id(self, request, link):
        return request if link.serial else b"\0\1" + request[2:]

    def refuse(self, simulator, request):
        with patch.dict(simulator.missing, HR=range(256)):
            return simulator.answer(request)


PROTOCOLS = {
    "mewtocol": Mewtocol(),
    "micrex-sx": Micrex(),
    "sharp-jw": Sharp(),
    "cpl": Cpl(),
    "savenet": Savenet(),
    "modbus": Modbus(),
}
