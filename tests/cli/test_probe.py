import asyncio
import math
from unittest import mock

import pytest
import yaml
from click.testing import CliRunner

from edge.cli import main
from edge.links.errors import Refused
from edge.links.port import Port
from edge.protocols.cpl.frames import Station
from edge.protocols.mewtocol.driver import MewtocolDriver
from edge.protocols.registry import PROTOCOLS, driver_class
from tests.protocols.mewtocol.wire import frame
from tests.support.bench import make_driver
from tests.support.broker import free_port
from tests.support.virtual import virtual_time

TCP, LINE = "tcp://127.0.0.1:1", "serial:///dev/x"


class Unit:
    """A simulated device that the command meets on a fake clock. It takes one connection at a time."""

    def __init__(self, protocol="mewtocol", kind="tcp", **options):
        self.protocol, self.simulator = protocol, make_driver(protocol, kind, **options).simulator()
        self.port, self.requests = None, []
        self.deaf_for, self.deaf_at_first, self.hangs_up, self.latency = 0, 0, False, 0.01

    def answer(self, request):
        return self.simulator.answer(request)

    def probe(self, link, *flags):
        """The exit code, the output, and the block that it offers, if any."""
        self.deaf_until = self.deaf_at_first
        with mock.patch("edge.links.channel.open_port", self._open), mock.patch("asyncio.run", run_virtually):
            result = CliRunner().invoke(main, ["probe", self.protocol, link, *flags], catch_exceptions=False)
        return result.exit_code, result.output, block_in(result.output)

    async def _open(self, link, number):
        assert self.port is None or self.port.lost
        deaf = asyncio.get_running_loop().time() < self.deaf_until
        if deaf and not self.hangs_up:
            raise OSError(111, "refused")
        self.link, self.port = link, UnitPort(self, deaf)
        return self.port


class UnitPort(Port):
    def __init__(self, unit, deaf):
        super().__init__()
        self._unit, self._deaf = unit, deaf

    def write(self, data):
        unit = self._unit
        if self._deaf:
            self.lose("the device closed the connection")
            return
        unit.requests.append(data)
        for reply in unit.answer(data):
            self._loop.call_later(unit.latency, self._deliver, reply)

    def _deliver(self, reply):
        """On a serial line, a reply reaches whoever has the port by then."""
        (self._unit.port if self._unit.link.serial else self).received(reply)

    async def close(self):
        if not self._deaf:
            self._unit.deaf_until = self._loop.time() + self._unit.deaf_for
        self.lose("closed")


def run_virtually(work):
    results = []

    async def keep():
        results.append(await work)

    virtual_time(keep)()
    return results[0]


def block_in(output):
    listed = yaml.safe_load(output.partition("For your configuration:")[2])
    return listed and listed["devices"][0]


def keys_of(block):
    return {key: block[key] for key in block.keys() - {"name", "protocol", "link", "tags_file"}}


@pytest.mark.parametrize(
    ("protocol", "keys"),
    [
        ("mewtocol", {"framing": "bare"}),
        ("savenet", {}),
        ("micrex-sx", {}),
        ("cpl", {"station": 2}),
        ("sharp-jw", {}),
        ("modbus", {"unit": 255}),
    ],
)
async def test_probe_finds_the_variant_and_prints_a_block(plant, protocol, keys):
    plc = await plant.add("d", protocol, [], **keys)
    code, output = await plant.cli("probe", protocol, plc.driver.link, "--set", "timeout=500ms")
    block = block_in(output)
    assert code == 0 and block.items() >= {"protocol": protocol, "link": str(plc.driver.link), **keys}.items()


async def test_probe_explains_a_closed_port_and_a_silent_line(plant):
    code, output = await plant.cli("probe", "mewtocol", f"tcp://127.0.0.1:{free_port()}")
    assert code == 1 and "nothing listens on this port" in output
    plc = await plant.add("d", "mewtocol", [], "serial")
    plc.simulator.answer = lambda request: []
    code, output = await plant.cli("probe", "mewtocol", plc.driver.link, "--set", "timeout=50ms")
    assert code == 1 and "The line is silent" in output and "computer link" in output


@pytest.mark.parametrize("hangs_up", [False, True])
@pytest.mark.parametrize("seconds", [0.02, 0.5, 1])
def test_a_plc_that_takes_a_while_to_listen_again_is_found(seconds, hangs_up):
    unit = Unit(framing="bare")
    unit.deaf_for, unit.deaf_at_first, unit.hangs_up = seconds, seconds, hangs_up
    code, output, block = unit.probe(TCP)
    assert (code, keys_of(block)) == (0, {"framing": "bare"}) and "Caution" not in output


def test_a_plc_that_never_listens_again_is_not_called_a_closed_port():
    unit = Unit(framing="bare")
    unit.deaf_for = math.inf
    code, output, _ = unit.probe(TCP)
    assert code == 1 and "did not listen again" in output


@pytest.mark.parametrize("to_long", [[], [frame("%01!42")]])
@pytest.mark.parametrize("to_status", [[], [frame("%01!42")]])
def test_a_unit_with_only_short_frames_and_no_status_gets_a_block_that_reads(to_long, to_status):
    unit = Unit(kind="serial")
    unit.answer = lambda request: (
        to_long if request[:1] == b"<" else to_status if b"#RT" in request else unit.simulator.answer(request)
    )
    code, _, block = unit.probe(LINE)
    assert (code, keys_of(block)) == (0, {"frames": "short", "status_scan": 0})


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_no_block_is_printed_for_a_device_that_tells_its_name_and_gives_no_word(protocol):
    with mock.patch.object(driver_class(protocol), "read", side_effect=Refused("no such address")):
        code, output, block = Unit(protocol).probe(TCP)
    assert (code, block) == (1, None) and "refused every read" in output and "--address" in output


def test_the_user_can_name_an_address_that_the_device_has():
    unit = Unit(kind="serial")
    unit.simulator.cpu.sizes |= {"DT": 10, "WX": 0, "WY": 0}
    assert unit.probe(LINE)[0] == 1
    code, output, _ = unit.probe(LINE, "--address", "DT5")
    assert code == 0 and "read DT5" in output
    code, output, _ = unit.probe(LINE, "--address", "D5")
    assert code == 2 and "--address: 'D5' is not a MEWTOCOL address" in output


@pytest.mark.parametrize("word", ["3000W", "273W", "1001W"])
def test_a_small_azbil_controller_is_found_by_a_word_of_its_own(word):
    unit = Unit("cpl", "serial")
    unit.answer = lambda request: [
        Station(1).frame(
            b"00,1" if f"RS,{word}".encode() in request else b"41" if b"RS" in request else b"99"
        )
    ]
    code, output, block = unit.probe(LINE)
    assert (code, keys_of(block)) == (0, {"station": 1}) and f"read {word}: a smaller controller" in output


def test_a_micrex_link_module_is_read_in_its_own_memory():
    code, output, _ = Unit("micrex-sx", station=246).probe(TCP, "--set", "station=246")
    assert code == 0 and "read fi1E00" in output


def test_station_ee_comes_last_and_with_a_caution_that_is_pasted_too():
    unit = Unit(kind="serial", station=7)
    code, output, block = unit.probe(LINE)
    assert (code, keys_of(block)) == (0, {"station": "EE"})
    assert "\n# Caution: use this only if no other unit" in output.partition("For your configuration:")[2]
    assert [request[:3] for request in unit.requests[:3]] == [b"<01", b"%01", b"<EE"]


def test_variants_that_do_not_go_with_the_users_keys_are_left_out():
    assert keys_of(Unit(framing="bare", station=70).probe(TCP, "--set", "station=70")[2])["framing"] == "bare"
    code, output, _ = Unit().probe(TCP, "--set", "station=700")
    assert code == 2 and "1 to 99" in output


@pytest.fixture
def three_rates():
    links = [{"link": f"{LINE}?baud={baud}"} for baud in (9600, 19200, 38400)]
    with mock.patch.object(MewtocolDriver, "variants", return_value=links):
        yield


def test_a_variant_may_bring_its_own_link_even_after_one_that_does_not_open(three_rates):
    unit = Unit(kind="serial")
    unit.deaf_at_first = 1.8
    unit.answer = lambda request: unit.simulator.answer(request) if unit.link.baud == 38400 else []
    code, output, block = unit.probe(LINE)
    assert (code, block["link"]) == (0, f"{LINE}?baud=38400") and "9600 ... cannot open" in output


@pytest.mark.parametrize("latency", [2.5, 4.5])
def test_a_late_answer_is_not_credited_to_the_next_variant(three_rates, latency):
    """The first comes while the new channel waits for silence, and the second after its first request."""
    unit = Unit(kind="serial")
    unit.latency = latency
    unit.answer = lambda request: unit.simulator.answer(request) if unit.link.baud == 9600 else []
    code, _, block = unit.probe(LINE)
    assert (code, block) == (1, None)
