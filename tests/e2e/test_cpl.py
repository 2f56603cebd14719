import struct

import pytest

TAGS = [
    {"name": "setpoint", "address": "00000001", "type": "float32", "writable": True},
    {"name": "batches", "address": "00000010", "type": "int32", "writable": True},
    {"name": "temp", "address": "0E100101", "type": "float32"},
]


@pytest.mark.parametrize("kind", ["tcp", "serial"])
async def test_scattered_values_of_modules_on_one_link_are_read_and_written(plant, kind):
    furnace = await plant.add("furnace", "cpl", TAGS, kind, sub=3, joint_writes=True)
    flow = {"name": "flow", "address": "1401W", "type": "int16", "scale": 0.1, "writable": True}
    gas = await plant.add("gas", "cpl", [flow], beside=furnace, station=10, items=10)
    await plant.add("absent", "cpl", TAGS, beside=furnace, sub=4)
    furnace.server.simulators.pop()
    furnace.set("0E100101", 851.3, "float32")
    gas.set("1401W", 205, "int16")
    requests = furnace.record()
    await plant.start()
    await plant.expect("furnace", temp=851.3, batches=0)
    await plant.expect("gas", flow=20.5)
    await plant.expect("absent", temp=None)
    await plant.expect_state("absent", online=False)

    both = {"setpoint": 100, "batches": -2}
    assert (await plant.command("furnace", "write", values=both))["status"] == "ok"
    assert (await plant.command("gas", "write", values={"flow": -12.3}))["status"] == "ok"
    assert furnace.raw("00000001") + furnace.raw("00000010") == struct.pack("<fi", 100, -2)
    assert gas.raw("1401W") == struct.pack("<h", -123)
    assert {request[6:8] for request in requests} == {b"RN", b"WN", b"RS", b"WS"}


async def test_a_partly_failed_frame_gives_nulls_and_an_open_outcome(plant):
    furnace = await plant.add("furnace", "cpl", TAGS, joint_writes=True)
    furnace.simulator.missing = {0x10}
    furnace.set("00000001", 840, "float32")
    await plant.start()
    await plant.expect("furnace", setpoint=840, batches=None, temp=0)
    assert all(data["values"].get("batches") is None for data in plant.mqtt.payloads("plc/n/furnace/data"))

    result = await plant.command("furnace", "write", values={"setpoint": 900, "batches": 1})
    assert result["status"] == "unknown" and "end code 21" in result["error"]["message"]
    assert furnace.raw("00000001") == struct.pack("<f", 900)
    assert (await plant.command("furnace", "write", values={"batches": 1}))["status"] == "failed"


async def test_a_start_or_a_real_through_a_word_is_refused_at_load(plant):
    await plant.add("furnace", "cpl", TAGS, allow=["start"])
    await plant.add("kiln", "cpl", [*TAGS, {"name": "word", "address": "1W", "type": "int16"}])
    code, output = await plant.cli("check", plant.path)
    assert code == 2 and "Traceback" not in output
    assert "no start action" in output and "garbage" in output
