"""What `plc-edge simulate` gave is not published once the simulator has given way to the plant."""

import signal
from dataclasses import replace

import pytest

from edge.protocols.simulator_server import SimulatorServer
from tests.support.broker import Broker, Listener, free_port, until

REAL = 54_321  # the simulator's numbers stay below 2,000


@pytest.fixture
async def played(plant):
    """A backlog that a plain `run` has of a simulated device `d`, and of a real one on loopback."""
    plc = await plant.add("d", "mewtocol", [{"name": "a", "address": "DT0"}], publish="always")
    plc.set("DT0", REAL)
    await plant.add("tunnel", "mewtocol", [{"name": "a", "address": "DT0"}], publish="always")
    plc.block["link"] = f"tcp://127.0.0.1:{free_port()}"
    tunnel = plant.config["devices"].pop()
    plant.save()
    plc.player = await plant.spawn("simulate", plant.path)
    await plant.logged("Playing until")
    plant.config["devices"].append(tunnel)
    await plant.broker.stop()
    await plant.start(wait=False)
    await plant.metric("journal_messages", at_least=30)
    return plc


async def only_the_plants_values_arrive(plant):
    await plant.expect("d", a=REAL)
    await plant.all_arrive(15, "tunnel")
    assert {data["values"]["a"] for data in plant.mqtt.payloads("plc/n/d/data")} <= {REAL, None}


async def start_broker(plant):
    await plant.broker.start()
    await until(lambda: plant.mqtt.subscribed)


@pytest.mark.parametrize("end", [signal.SIGTERM, signal.SIGKILL])
async def test_after_a_restart_with_the_real_link(plant, played, end):
    await plant.stop(end)
    code, output = await plant.cli("journal", plant.path, "--export", "all.jsonl")
    assert code == 0 and "Left out" in output and "came from a simulator" in output
    assert '"device":"d"' not in (plant.directory / "all.jsonl").read_text()
    played.block["link"] = str(played.driver.link)
    await start_broker(plant)
    await plant.start()
    await only_the_plants_values_arrive(plant)


async def test_after_a_reload_with_the_real_link(plant, played):
    played.block["link"] = str(played.driver.link)
    plant.reload()
    await plant.logged("will not be published")
    await plant.stop()
    await start_broker(plant)
    await plant.start()
    await only_the_plants_values_arrive(plant)


async def test_when_a_tunnel_takes_the_simulators_port(plant, played):
    played.player.kill()
    await played.player.wait()
    port = int(played.block["link"].rpartition(":")[2])
    await plant.enter(SimulatorServer(replace(played.driver.link, port=port), [played.simulator]))
    await plant.logged("will not be published")
    await plant.stop()
    await start_broker(plant)
    await plant.start()
    await only_the_plants_values_arrive(plant)


async def test_while_the_simulator_plays_its_backlog_goes_to_the_same_broker(plant, played):
    await plant.stop()
    await start_broker(plant)
    await plant.start()
    await plant.all_arrive(15)


async def test_another_broker_gets_none_of_the_backlog(plant, played):
    await plant.stop()
    (directory := plant.directory / "other").mkdir()
    await (broker := Broker(directory)).start()
    try:
        async with Listener(broker.port) as other:
            plant.config["mqtt"]["url"] = broker.url
            await plant.start(wait=False)
            assert (await other.wait("plc/n/d/data"))["seq"] > 10
    finally:
        await broker.stop()
