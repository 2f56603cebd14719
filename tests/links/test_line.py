"""The guards of a line, each alone."""

import pytest

from edge.links.errors import BadReply, Expired, ReadOnly
from edge.links.line import Line, Timing
from tests.support.bench import bench


@pytest.mark.parametrize(
    ("limits", "error"), [({"read_only": True}, ReadOnly), ({"read_only": False, "deadline": 0}, Expired)]
)
async def test_a_changing_frame_is_not_sent_on_a_scans_line_or_after_its_deadline(limits, error):
    async with bench("mewtocol") as plc:
        plc.line = Line(plc.line.channel, Timing(5), **limits)
        with pytest.raises(error):
            await plc.write("DT0", 1)
        assert plc.sent == []
        assert await plc.read("DT0") == 0


async def test_a_refusal_with_a_second_reply_behind_it_is_not_believed():
    async with bench("mewtocol", framing="bare") as plc:
        plc.reply_with(b"%01!6102\r" * 2)
        with pytest.raises(BadReply, match="more bytes came"):
            await plc.write("DT0", 1)
        assert plc.line.unsure == 1
