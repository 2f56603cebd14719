import json
import re
import signal

import pytest
import yaml
from click.testing import CliRunner

from edge.cli import main
from edge.links.link import Link
from edge.protocols.registry import PROTOCOLS
from edge.simulation.recording import read_recording, recording
from tests.support.broker import free_port, until

TAGS = [
    {"name": "speed", "address": "DT0", "type": "int16", "unit": "rpm", "writable": True, "max": 3000},
    {"name": "油温", "address": "DT1", "scale": 0.1},
]


def invoke(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.mark.parametrize("command", [*main.list_commands(None), "program backup", "program restore"])
def test_every_command_has_help(command):
    result = invoke(*command.split(), "--help")
    assert result.exit_code == 0 and len(result.output.splitlines()) > 5


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_init_writes_a_valid_read_only_start_and_never_overwrites(tmp_path, protocol):
    path = tmp_path / "c.yaml"
    assert invoke("init", path, "--protocol", protocol).exit_code == 0
    checked = invoke("check", path)
    assert checked.exit_code == 0 and "read_only" in checked.output
    assert json.loads((tmp_path / "plc-edge.schema.json").read_text()) == json.loads(invoke("schema").output)
    assert "File exists" in invoke("init", path).output


@pytest.mark.parametrize("command", ["check", "run", "simulate"])
def test_a_wrong_configuration_exits_2_with_its_lines(tmp_path, command):
    (tmp_path / "c.yaml").write_text("node: n\nmqt: {}\n")
    result = invoke(command, tmp_path / "c.yaml")
    assert result.exit_code == 2 and "c.yaml:2: unknown key 'mqt'; did you mean 'mqtt'?" in result.stderr


def test_check_counts_frames_and_warns_of_a_line_that_is_too_slow(tmp_path):
    tags = [{"name": "t", "address": "DT0", "count": 600}]
    device = {"name": "d", "protocol": "mewtocol", "link": "serial:///dev/x?baud=9600", "tags": tags}
    (tmp_path / "c.yaml").write_text(
        yaml.safe_dump({"node": "n", "mqtt": {"url": "mqtt://127.0.0.1"}, "devices": [device]})
    )
    result = invoke("check", tmp_path / "c.yaml", "--json")
    (shown,) = json.loads(result.stdout)["devices"]
    assert (result.exit_code, shown["frames_per_scan"], len(shown["tags"])) == (0, 2, 600)
    assert re.search(r"serial:///dev/x cannot carry these scans: they need 2\d\d%", result.stderr)


async def test_read_by_name_or_by_address_with_a_trace(plant):
    plc = await plant.add("d", "mewtocol", TAGS)
    plc.set("DT1", 231)
    plc.set("DT2", 1.5, "float32")
    code, table = await plant.cli("read", plant.path, "d")
    assert code == 0 and table.splitlines()[1:] == ["speed  DT0      0      rpm", "油温   DT1      23.1"]
    code, output = await plant.cli(
        "read", "mewtocol", plc.driver.link, "DT2:REAL", "DT80000", "--json", "--trace"
    )
    *trace, line = output.splitlines()
    assert (code, json.loads(line)["values"]) == (1, {"DT2:REAL": 1.5, "DT80000": None})
    assert re.match(r"\d\d:\d\d:\d\d\.\d{3} > 10 00 ", trace[0]) and " < " in trace[1]
    assert "did you mean 'speed'" in (await plant.cli("read", plant.path, "d", "sped"))[1]
    watching = await plant.spawn("read", plant.path, "d", "--watch", "--json")
    await until(lambda: plant.log.count("values") >= 2)
    watching.send_signal(signal.SIGINT)
    assert await watching.wait() == 0


async def test_a_change_asks_first_and_keeps_to_the_configuration(plant):
    plc = await plant.add("d", "mewtocol", TAGS, allow=["stop"])
    for arguments, answer, code, words in [
        (["write", "speed=5"], "n\n", 1, "Write 5 to speed (DT0) on d"),
        (["write", "speed=5"], "", 1, "Aborted"),
        (["write", "speed=3001", "--yes"], "", 2, "above the maximum"),
        (["write", "DT0=5", "--yes"], "", 2, "not writable"),
        (["action", "start", "--yes"], "", 2, "allow list"),
        (["action"], "", 0, "(not allowed)"),
    ]:
        result = await plant.cli(arguments[0], plant.path, "d", *arguments[1:], stdin=answer)
        assert result[0] == code and words in result[1]
    assert (await plant.cli("write", "mewtocol", plc.driver.link, "DT0=7", "--simulated", "-y"))[0] == 2
    assert plc.raw("DT0") == b"\0\0"
    assert (await plant.cli("write", plant.path, "d", "speed=-2", stdin="y\n"))[0] == 0
    assert (await plant.cli("write", "mewtocol", plc.driver.link, "DT1:string:2=12", "-y", "--verify"))[
        0
    ] == 0
    assert (
        await plant.cli(
            "action", "mewtocol", plc.driver.link, "fill", "address=DT2", "count=1", "value=7", "-y"
        )
    )[0] == 0
    assert (await plant.cli("action", plant.path, "d", "stop", "--yes"))[0] == 0
    assert (plc.raw("DT0", 3), plc.simulator.running) == (b"\xfe\xff12\x07\0", False)


async def test_a_program_is_backed_up_and_only_a_whole_backup_is_restored_into_a_stopped_plc(plant):
    plc = await plant.add("d", "mewtocol", TAGS)
    program, backup = plc.driver._areas["PROGRAM"], plant.directory / "backup.json"
    plc.simulator.poke(program, 700, b"\x12\x34")
    assert (await plant.cli("program", "backup", plant.path, "d", backup))[0] == 0
    assert "exists" in (await plant.cli("program", "backup", plant.path, "d", backup))[1]
    plc.simulator.poke(program, 700, b"\0\0")
    assert (await plant.cli("program", "restore", plant.path, "d", backup, "--yes"))[0] == 1
    plc.simulator.running = False
    (damaged := plant.directory / "damaged.json").write_text(backup.read_text().replace("001234", "001235"))
    assert "damaged" in (await plant.cli("program", "restore", plant.path, "d", damaged, "--yes"))[1]
    assert (await plant.cli("program", "restore", plant.path, "d", backup, stdin="n\n"))[0] == 1
    assert plc.simulator.peek(program, 700) == b"\0\0"
    assert (await plant.cli("program", "restore", plant.path, "d", backup, stdin="y\n"))[0] == 0
    assert plc.simulator.peek(program, 700) == b"\x12\x34"


async def test_a_recording_replays_what_the_device_said(plant):
    plc = await plant.add("d", "mewtocol", TAGS)
    await plant.start("--record", plant.directory / "frames")
    for value in (111, 222):
        plc.set("DT0", value)
        await plant.expect("d", speed=value)
    await plant.stop()
    await plc.server.__aexit__()
    await plant.spawn("simulate", plant.path, "--replay", plant.directory / "frames")
    await until(lambda: "Playing" in plant.log)
    seen = len(plant.mqtt.messages)
    await plant.start()
    for value in (111, 222):
        await plant.mqtt.wait(
            "plc/n/d/data", lambda data, value=value: data["values"].get("speed") == value, after=seen
        )


def test_a_recording_is_bounded_and_keeps_the_latest(tmp_path):
    with recording(tmp_path / "frames", half=2000) as trace:
        for number in range(250):
            trace(Link("tcp", "127.0.0.1", 1), "sent", bytes([number]))
    assert sum(file.stat().st_size for file in tmp_path.iterdir()) <= 4000
    assert list(read_recording(tmp_path / "frames")["tcp://127.0.0.1:1"].exchanges)[-1] == bytes([249])


async def test_simulate_moves_real_ports_and_listeners_to_where_run_simulated_finds_them(plant):
    cell = [{"name": "t", "address": "0E100101", "type": "float32", "min": 800, "max": 900}]
    plant.config["devices"] = [
        {"name": "line", "protocol": "cpl", "link": f"serial:///dev/absent-{free_port()}", "tags": cell},
        {
            "name": "sender",
            "protocol": "mewtocol",
            "link": f"listen://127.0.0.1:{free_port()}",
            "peers": "127.0.0.1",
            "tags": TAGS,
        },
    ]
    plant.save()
    simulator = await plant.spawn("simulate", plant.path)
    await until(lambda: "--simulated" in plant.log)
    await plant.start("--simulated", wait=False)
    assert 800 < (await plant.mqtt.wait("plc/n-simulated/line/data"))["values"]["t"] < 900
    await plant.mqtt.wait("plc/n-simulated/sender/data", lambda data: data["values"]["油温"])
    assert not (plant.directory / "data").exists()
    simulator.terminate()
    assert await simulator.wait() == 0


@pytest.mark.parametrize("flags", [[], ["--sparkplug"]])
async def test_the_demo_shows_every_protocol_and_a_write_and_watch_shows_the_same(plant, flags):
    demo = await plant.spawn("demo", "--broker", plant.broker.url, *flags)
    await until(
        lambda: re.search(r'status\\?":\\?"ok', plant.log) and re.search(r'tank_level(":|=)\d', plant.log)
    )
    code, output = await plant.cli("watch", plant.broker.url, "--count", 40 - 25 * len(flags))
    demo.terminate()
    assert await demo.wait() == 0 and code == 0
    assert all(f"/{device}" in plant.log for device in ("press", "winder", "washer", "furnace", "pump_house"))
    assert re.search(r"DDATA/demo/\w+  seq=\d+ \w+=\d" if flags else r'/data  \{"ts"', output)
