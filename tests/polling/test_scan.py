from asyncio import sleep

from tests.support.virtual import device_of, polling, virtual_time


@virtual_time
async def test_a_frame_that_timed_out_goes_last_in_the_next_scan():
    tags = [{"name": area, "address": f"{area}0"} for area in ("DT", "LD", "FL")]
    async with polling(device_of(tags, scan="10s", status_scan=0)) as rig:
        rig.swallow = lambda request: b"#RDD" in request
        await sleep(9)
        rig.requests.clear()
        await sleep(9)
    assert [b"#RDD" in request for request in rig.requests] == [False, False, True]
