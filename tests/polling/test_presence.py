import pytest

from edge.polling.presence import PresenceTracker, Verdict
from edge.state import Presence


def after(*scans):
    """Each scan is a period, and whether it was answered."""
    tracker = PresenceTracker()
    for period, answered in scans:
        tracker.begin(period)
        verdict = tracker.end(period, answered)
    return tracker.presence, verdict


YES, NO = (1, True), (1, False)


@pytest.mark.parametrize(
    ("scans", "presence", "verdict"),
    [
        ([YES], Presence.ONLINE, Verdict.PUBLISH),
        ([NO], Presence.OFFLINE, Verdict.MISS),
        ([YES, NO], Presence.DOUBTED, Verdict.MISS),
        ([YES, NO, NO], Presence.OFFLINE, Verdict.MISS),
        ([YES, NO, YES], Presence.ONLINE, Verdict.BACK),
        ([NO, NO, YES], Presence.ONLINE, Verdict.BACK),
        ([YES, NO, YES, NO], Presence.DOUBTED, Verdict.MISS),
        ([YES, (5, False), YES, (5, False)], Presence.ONLINE, Verdict.PUBLISH),
        ([YES, (5, False), YES, NO, (5, False)], Presence.OFFLINE, Verdict.MISS),
    ],
)
def test_each_transition(scans, presence, verdict):
    assert after(*scans) == (presence, verdict)


def test_a_slow_scan_is_stale_if_the_device_was_lost_meanwhile_even_if_it_is_back():
    tracker = PresenceTracker()
    tracker.begin(10)
    for answered in (False, True):
        tracker.begin(1)
        tracker.end(1, answered)
    assert tracker.end(10, True) is Verdict.STALE


def test_a_scan_is_stale_once_a_reload_has_replaced_its_device():
    tracker = PresenceTracker()
    tracker.begin(1)
    tracker.retire()
    assert tracker.end(1, True) is Verdict.STALE
