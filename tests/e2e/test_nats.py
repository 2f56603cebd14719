"""The main cases against a second real broker."""

import signal

import pytest

from tests.support.broker import Listener, Nats, until
from tests.support.contract import check_contract
from tests.support.plant import Plant

TAGS = [{"name": "a", "address": "DT0", "writable": True}]


@pytest.fixture
async def plant(tmp_path):
    async with Plant(tmp_path, Nats) as running:
        yield running
    print(running.log)


async def test_a_backlog_data_commands_a_kill_and_the_retained_messages(plant):
    await plant.fill_journal(300, "プレス")
    plc = await plant.add("プレス", "mewtocol", TAGS, allow=["stop"])
    await plant.start()
    await plant.all_arrive(300, "プレス")
    first = await plant.command("プレス", "write", id="w", values={"a": 5})
    await plant.expect("プレス", a=5)
    await plant.stop(signal.SIGKILL)
    await plant.mqtt.wait("plc/n/status", lambda status: not status["online"])
    plc.set("DT0", 6)
    await plant.start()
    assert await plant.command("プレス", "write", id="w", values={"a": 5}) == first
    await plant.command("プレス", "stop")
    await plant.expect_state("プレス", mode="stop")
    async with Listener(plant.broker.port, "plc/n/#", version5=False) as late:
        assert (await late.wait("plc/n/プレス/latest"))["values"] == {"a": 6}
    assert await plant.stop() == 0 and "with MQTT 3.1.1" in plant.log
    check_contract(each for each in plant.mqtt.messages if each.topic.startswith("plc/"))


async def test_a_device_whose_topics_close_the_connection_is_set_aside_after_a_rename_too(plant):
    bad = await plant.add("Press 1", "mewtocol", TAGS, publish="always")
    await plant.add("d", "mewtocol", TAGS, publish="always")
    await plant.start()
    await plant.all_arrive(30)
    assert "plc/n/Press 1/" in await plant.logged("set aside")
    assert await plant.metric('output_held_messages{output="main"}', at_least=20)
    bad.block["name"] = "press"
    plant.reload()
    await plant.expect("press", a=0)
    await plant.all_arrive(max(plant.numbers()) + 10)
    await until(lambda: plant.mqtt.payloads("plc/n/status")[-1]["online"])
    assert "data of Press 1" in (await plant.cli("journal", plant.path))[1]
    assert not any("part" in each for each in plant.mqtt.payloads("plc/n/d/meta"))
