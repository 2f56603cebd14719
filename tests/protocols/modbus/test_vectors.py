import json
from pathlib import Path

import pytest

from edge.protocols.memory import Block, Write
from edge.protocols.modbus import frames
from tests.protocols.modbus.wire import driver_on, h, replying, tcp
from tests.support.bench import bench, trickle

VECTORS = json.loads(Path(__file__).with_name("vectors.json").read_text())
CASES = [pytest.param(kind, each, id=each["request"]) for kind in ("pdu", "rtu") for each in VECTORS[kind]]


def parts(kind, vector, driver):
    """The framed request and reply, where the cells are, what they hold, and whether the request reads."""
    request, reply = (h(vector[side]) for side in ("request", "reply"))
    reads = request[kind == "rtu"] <= 4
    if kind == "pdu":
        request, reply = tcp("11" + vector["request"], 7), tcp("11" + vector["reply"], 7)
    place = driver.parse_address(vector["address"])
    cells = b"".join(value.to_bytes(place.area.width, "little") for value in vector["values"])
    return request, reply, Write(place.area, place.cell, cells), reads


@pytest.mark.parametrize(("kind", "vector"), CASES)
async def test_the_driver_sends_the_published_request_and_understands_its_reply(kind, vector):
    async with bench("modbus", unit=17, framing="rtu" if kind == "rtu" else "tcp") as b:
        request, reply, content, reads = parts(kind, vector, b.driver)
        await b.read("HR0")
        replying(b, lambda sent, _: [sent[:2] + reply[2:]])
        if reads:
            assert await b.driver.read(b.line, Block(content.area, content.cells)) == content.data
        else:
            await b.driver.write(b.line, [content])
        start = 2 if kind == "pdu" else 0
        assert [sent[start:] for sent in b.sent[1:]] == [request[start:]]


@pytest.mark.parametrize(("kind", "vector"), CASES)
def test_the_simulator_gives_the_published_reply(kind, vector):
    driver = driver_on(unit=17, framing="rtu" if kind == "rtu" else "tcp")
    simulator = driver.simulator()
    request, reply, content, reads = parts(kind, vector, driver)
    if reads:
        simulator.apply(content)
    assert trickle(simulator.request_length, request + request) == request
    assert trickle(driver._unit.framing.reply_length, reply + reply) == reply
    assert simulator.answer(request) == [reply]
    assert simulator.peek(content.area, content.cell, len(content.cells)) == content.data


def test_the_specifications_mask_write_turns_12_into_17():
    driver = driver_on()
    simulator, area = driver.simulator(), driver.parse_address("HR4").area
    simulator.poke(area, 4, b"\x12\0")
    assert simulator.execute(h("16 0004 00F2 0025")) == h("16 0004 00F2 0025")
    assert simulator.peek(area, 4) == b"\x17\0"
    # The example's second mask has a bit that the first one overrules. We leave such bits out.
    assert frames.mask_write(4, b"\x25\0", b"\x0d\xff").pdu == h("16 0004 00F2 0005")
