from edge.links.link import Link
from edge.simulation.recording import read_recording, recording
from tests.protocols.modbus.wire import rtu, tcp

LINK = Link("tcp", "127.0.0.1", 1)


def replay_of(path, *exchanges):
    with recording(path) as trace:
        for request, *replies in exchanges:
            trace(LINK, "sent", request)
            for reply in replies:
                trace(LINK, "received", reply)
    return read_recording(path)[str(LINK)]


async def test_replies_come_in_their_order_under_new_ids_and_a_late_one_stays_late(tmp_path):
    read, one, two = "01 03 0000 0001", "01 03 02 0001", "01 03 02 0002"
    replay = replay_of(
        tmp_path / "frames", (tcp(read, 300), tcp(one, 300)), (tcp(read, 301), tcp(one, 300), tcp(two, 301))
    )
    assert await replay.answer(tcp(read, 1), []) == [tcp(one, 1)]
    assert await replay.answer(tcp(read, 2), []) == [tcp(one, 1), tcp(two, 2)]
    assert await replay.answer(tcp("02 03 0000 0001", 3), [b"simulated"]) == ()


async def test_rtu_requests_that_look_like_a_tcp_header_are_kept_apart(tmp_path):
    exchanges = [(rtu(f"0{unit} 03 0000 0002"), rtu(f"0{unit} 03 04 0000 000{unit}")) for unit in (1, 2)]
    replay = replay_of(tmp_path / "frames", *exchanges)
    for request, reply in reversed(exchanges):
        assert await replay.answer(request, []) == [reply]
