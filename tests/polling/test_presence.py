import pytest

from edge.polling.presence import PresenceTracker
from edge.state import Presence


def after(tries, cost=0):
    tracker = PresenceTracker()
    for each in tries:
        {"+": tracker.answered, "-": lambda: tracker.missed(100, cost), "?": tracker.doubt}[each]()
    return tracker


@pytest.mark.parametrize(
    ("tries", "state"),
    [
        ("+", Presence.ONLINE),
        ("-", Presence.UNKNOWN),
        ("--", Presence.OFFLINE),
        ("+-", Presence.DOUBTED),
        ("+--", Presence.OFFLINE),
        ("+-+-", Presence.DOUBTED),
        ("--+", Presence.ONLINE),
        ("+??", Presence.DOUBTED),
        ("+?-", Presence.OFFLINE),
    ],
)
def test_each_transition(tries, state):
    assert after(tries).state is state


@pytest.mark.parametrize(("cost", "pauses"), [(0, [0.5, 1, 2, 4, 5, 5]), (4, [0.5, 16, 32, 64, 64, 64])])
def test_the_back_off_doubles_and_spares_a_shared_link(cost, pauses):
    assert [after("+" + "-" * misses, cost).resume_at - 100 for misses in range(1, 7)] == pauses
