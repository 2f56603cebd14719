from unittest import mock

from tests.support.storage import add, opened, stored


async def test_a_wrong_time_is_corrected_unless_a_broker_has_been_offered_it(tmp_path):
    async with opened(tmp_path) as journal:
        with (
            mock.patch("edge.clock.offset_ms", return_value=0),
            mock.patch("edge.storage.journal.clock_corrections.now_ms", return_value=1000),
        ):
            add(journal, 2, ts=1000)
            offered, waiting = await stored(journal)
            journal.corrections.true(offered, offered=True)
        with (
            mock.patch("edge.clock.offset_ms", return_value=10**13),
            mock.patch("edge.storage.journal.clock_corrections.now_ms", return_value=10**13),
        ):
            assert [journal.corrections.true(each).ts for each in (offered, waiting)] == [1000, 10**13 + 1000]
