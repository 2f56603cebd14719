import pytest

from edge.outputs.reconnection import Ending, Phase, Reconnection


def life_in(phase, brokers=1):
    life = Reconnection(brokers)
    for step in (life.attempt, life.connected, lambda: life.ended(Ending.FAILED, 1)):
        if life.phase is not phase:
            step()
    return life


@pytest.mark.parametrize("phase", [Phase.STARTING, Phase.CONNECTING, Phase.PAUSED])
def test_leaving_without_a_connection_is_the_end_whatever_comes_next(phase):
    life = life_in(phase)
    life.leave()
    assert (life.connected(), life.attempt(), life.phase) == (False, False, Phase.ENDED)


def test_leaving_with_a_connection_drains_first():
    life = life_in(Phase.CONNECTED)
    life.leave()
    life.leave()
    assert life.phase is Phase.DRAINING
    life.ended(Ending.MOVED_ON, 1)
    assert not life.attempt()


def cycle(life, how, lasted=1, connects=True):
    life.attempt()
    if connects:
        life.connected()
    return life.ended(how, lasted)


def test_reconnecting_backs_off_with_jitter():
    life = Reconnection(1)
    pauses = [cycle(life, Ending.FAILED, connects=False) for _ in range(10_000)]
    assert pauses[0] < pauses[2] < pauses[4] and max(pauses) <= 10 and len(set(pauses[20:])) > 1
    assert cycle(life, Ending.CLOSED, lasted=60) <= 0.25


@pytest.mark.parametrize(
    ("how", "lasted", "following"),
    [(Ending.FAILED, 1, 2), (Ending.CLOSED, 60, 0), (Ending.MOVED_ON, 60, 2), (Ending.RENEWED, 1, 1)],
)
def test_which_broker_is_next(how, lasted, following):
    life = Reconnection(3)
    cycle(life, Ending.FAILED, connects=False)
    cycle(life, how, lasted)
    assert life.broker == following


def test_a_platforms_least_pause_counts_from_the_last_attempt():
    assert cycle(Reconnection(1, least_pause=1.1), Ending.RENEWED, lasted=0.1) == pytest.approx(1)


def test_only_unexplained_closes_in_a_row_suggest_a_rival():
    life, suggested = Reconnection(1), []
    for how in (Ending.CLOSED, Ending.RENEWED, Ending.CLOSED, Ending.CLOSED):
        cycle(life, how)
        suggested.append(life.has_a_rival)
    assert suggested == [False, False, False, True]
