import pytest

from edge.outputs.reconnection import Ending, Phase, Reconnection


def reconnection_in(phase, brokers=1):
    reconnection = Reconnection(brokers)
    for step in (reconnection.attempt, reconnection.connected, lambda: reconnection.ended(Ending.FAILED, 1)):
        if reconnection.phase is not phase:
            step()
    return reconnection


@pytest.mark.parametrize("phase", [Phase.STARTING, Phase.CONNECTING, Phase.PAUSED])
def test_leaving_without_a_connection_is_the_end_whatever_comes_next(phase):
    reconnection = reconnection_in(phase)
    reconnection.leave()
    assert (reconnection.connected(), reconnection.attempt(), reconnection.phase) == (
        False,
        False,
        Phase.ENDED,
    )


def test_leaving_with_a_connection_drains_first():
    reconnection = reconnection_in(Phase.CONNECTED)
    reconnection.leave()
    reconnection.leave()
    assert reconnection.phase is Phase.DRAINING
    reconnection.ended(Ending.MOVED_ON, 1)
    assert not reconnection.attempt()


def cycle(reconnection, how, lasted=1, connects=True):
    reconnection.attempt()
    if connects:
        reconnection.connected()
    return reconnection.ended(how, lasted)


def test_reconnecting_backs_off_with_jitter():
    reconnection = Reconnection(1)
    pauses = [cycle(reconnection, Ending.FAILED, connects=False) for _ in range(10_000)]
    assert pauses[0] < pauses[2] < pauses[4] and max(pauses) <= 10 and len(set(pauses[20:])) > 1
    assert cycle(reconnection, Ending.CLOSED, lasted=60) <= 0.25


@pytest.mark.parametrize(
    ("how", "lasted", "following"),
    [(Ending.FAILED, 1, 2), (Ending.CLOSED, 60, 0), (Ending.MOVED_ON, 60, 2), (Ending.RENEWED, 1, 1)],
)
def test_which_broker_is_next(how, lasted, following):
    reconnection = Reconnection(3)
    cycle(reconnection, Ending.FAILED, connects=False)
    cycle(reconnection, how, lasted)
    assert reconnection.broker == following


def test_a_platforms_least_pause_counts_from_the_last_attempt():
    assert cycle(Reconnection(1, least_pause=1.1), Ending.RENEWED, lasted=0.1) == pytest.approx(1)


def test_only_unexplained_closes_in_a_row_suggest_a_rival():
    reconnection, suggested = Reconnection(1), []
    for how in (Ending.CLOSED, Ending.RENEWED, Ending.CLOSED, Ending.CLOSED):
        cycle(reconnection, how)
        suggested.append(reconnection.has_a_rival)
    assert suggested == [False, False, False, True]


def test_a_broker_that_closes_on_messages_is_tried_again_soon_and_left_only_if_it_takes_none():
    reconnection = Reconnection(2)
    assert max(cycle(reconnection, Ending.REFUSED) for _ in range(11)) <= 2 and reconnection.broker == 0
    cycle(reconnection, Ending.REFUSED)
    assert reconnection.broker == 1
