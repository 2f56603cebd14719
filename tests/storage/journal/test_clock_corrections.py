from tests.support.storage import NOW, add, computer, opened, stored


async def test_a_wrong_time_is_corrected_unless_a_broker_has_been_offered_it(tmp_path):
    with computer() as machine:
        machine.monotonic, machine.wall = lambda: 5.0, 1000
        async with opened(tmp_path) as journal:
            add(journal, 2, ts=1000)
            offered, waiting = await stored(journal)
            journal.corrections.true(offered, offered=True)
            machine.wall = NOW
            assert [journal.corrections.true(each).ts for each in (offered, waiting)] == [1000, NOW]
