"""The scheduler alone. Each turn is one frame, and a letter names the work that had it."""

import math

import pytest

from edge.polling.presence import PresenceTracker
from edge.polling.scheduler import Kind, Scheduler, Work


class Link:
    def __init__(self):
        self.scheduler, self.now, self.names = Scheduler(), 0.0, {}
        self.unit = self.new_unit()

    def new_unit(self, misses=0):
        unit = PresenceTracker()
        unit.answered()
        for _ in range(misses):
            unit.missed(self.now, 0)
        return unit

    def add(self, name, kind, *, unit=None, frames=math.inf, tries=math.inf, **keys):
        """It is due again as soon as a try of so many frames has ended."""
        work = Work(kind, unit or self.unit, **{"due": self.now} | keys)
        self.scheduler.add(work)
        self.names[work] = [name, frames, frames, tries]
        return work

    def turns(self, count, seconds=0.1):
        had = ""
        while len(had) < count and (work := self.scheduler.next(self.now)):
            entry = self.names[work]
            had, self.now, entry[2] = had + entry[0], self.now + seconds, entry[2] - 1
            self.scheduler.answered(work, seconds)
            if not entry[2]:
                self.scheduler.ended(work)
                entry[2], entry[3] = entry[1], entry[3] - 1
                work.due = self.now if entry[3] else math.inf
        return had


@pytest.fixture
def link():
    return Link()


def test_the_order_is_clear_watchdog_command_scan(link):
    for name, kind in zip("smwc", reversed(Kind), strict=True):
        link.add(name, kind, frames=1, tries=1)
    assert link.turns(9) == "cwms"


def test_other_work_gets_a_turn_between_two_rounds_of_watchdogs(link):
    link.add("v", Kind.WATCHDOG, frames=1)
    link.add("w", Kind.WATCHDOG, frames=1)
    link.add("s", Kind.SCAN, period=1)
    assert link.turns(7) == "vwsvwsv"


def test_a_clear_that_keeps_being_refused_lets_a_command_through(link):
    link.add("c", Kind.CLEAR, frames=1)
    link.add("m", Kind.COMMAND)
    assert link.turns(4) == "cmcm"


@pytest.mark.parametrize("seconds", [0.001, 0.1, 2])
def test_scans_keep_a_quarter_under_a_flood(link, seconds):
    link.add("m", Kind.COMMAND)
    link.add("s", Kind.SCAN, period=1)
    assert link.turns(20_000, seconds).count("s") == pytest.approx(5000, rel=0.03)


def test_a_stop_waits_for_no_scan_but_a_flood_of_stops_starves_none(link):
    command = link.add("m", Kind.COMMAND)
    link.add("s", Kind.SCAN, period=1)
    assert link.turns(1, seconds=4) + link.turns(3) == "msss"
    command.is_stop = True
    assert link.turns(3) == "mmm"
    assert link.turns(20_000).count("s") == pytest.approx(5000, rel=0.03)


def test_time_that_no_scan_wanted_is_not_held_against_commands(link):
    link.add("m", Kind.COMMAND)
    link.turns(100)
    link.add("s", Kind.SCAN, period=1)
    assert link.turns(1) == "m"


def test_every_rate_advances_on_an_overloaded_link_and_the_fastest_most(link):
    link.add("s", Kind.SCAN, period=60)
    link.add("m", Kind.SCAN, period=1, frames=2)
    link.add("f", Kind.SCAN, period=0.1, frames=1)
    assert link.turns(12) == "fsfmfsfmfsfm"


def test_the_slowest_rate_waits_no_longer_if_the_scans_of_those_between_are_long(link):
    link.add("s", Kind.SCAN, period=900)
    for period in (1, 2, 5):
        link.add("m", Kind.SCAN, period=period, frames=10)
    assert link.turns(330).count("s") == 10


def test_scans_of_one_rate_are_not_mixed(link):
    link.add("a", Kind.SCAN, period=1, frames=3)
    link.add("b", Kind.SCAN, period=1, frames=3)
    assert link.turns(9) == "aaabbbaaa"


def test_a_silent_unit_waits_for_its_back_off_and_then_its_clear_goes_first_but_after_commands(link):
    silent = link.new_unit(misses=2)
    link.add("s", Kind.SCAN, unit=silent, period=1)
    link.add("c", Kind.CLEAR, unit=silent, frames=1, tries=1)
    assert (link.turns(1), link.scheduler.idle_until()) == ("", silent.resume_at)
    link.now = silent.resume_at
    link.add("m", Kind.COMMAND, frames=1, tries=1)
    assert link.turns(3) == "mcs"


def test_after_an_unanswered_frame_others_go_first_but_not_the_same_units_scans(link):
    lost = link.add("a", Kind.SCAN, period=0.1)
    link.add("b", Kind.SCAN, period=0.1)
    link.add("n", Kind.SCAN, unit=link.new_unit(), period=1, frames=1, tries=1)
    assert link.turns(1) == "a"
    link.scheduler.unanswered(lost, 2, link.now)
    assert link.turns(2) == "na"


def test_an_unanswered_clear_puts_off_the_units_other_clears_and_its_retry_is_not_urgent(link):
    lost = link.add("a", Kind.CLEAR)
    link.add("b", Kind.CLEAR, frames=1, tries=1)
    link.scheduler.unanswered(lost, 2, link.now)
    link.add("w", Kind.WATCHDOG, unit=link.new_unit(), frames=1, tries=1)
    link.add("m", Kind.COMMAND, frames=1, tries=1)
    assert link.turns(3) == "wma"


def test_a_scan_need_not_ask_again_until_more_urgent_work_is_due(link):
    scan = link.add("s", Kind.SCAN, period=1)
    link.add("t", Kind.SCAN, period=1)
    link.add("m", Kind.COMMAND, due=math.inf)
    assert link.scheduler.unrivalled_until(scan) == math.inf
    link.add("f", Kind.SCAN, period=0.1, due=7)
    watchdog = link.add("w", Kind.WATCHDOG, due=9)
    assert (link.scheduler.unrivalled_until(scan), link.scheduler.unrivalled_until(watchdog)) == (
        7,
        -math.inf,
    )


def test_a_silent_unit_among_many_hides_no_other_scan_of_its_rate(link):
    link.add("d", Kind.SCAN, unit=link.new_unit(misses=2), period=1, due=-1)
    for name in "abcde":
        link.add(name.upper(), Kind.SCAN, unit=link.new_unit(), period=1, frames=1, tries=1)
    assert link.turns(6) == "ABCDE"


def test_the_clear_of_a_unit_that_lost_one_reply_waits_a_second_of_a_flood_at_most(link):
    link.scheduler.unanswered(link.add("s", Kind.SCAN, period=1), 4, link.now)
    link.add("c", Kind.CLEAR)
    link.add("m", Kind.COMMAND, unit=link.new_unit())
    assert link.turns(4, seconds=0.4) == "mmmc"


@pytest.mark.parametrize(
    ("meanwhile", "order"), [("", "mw"), ("idle", "mw"), ("clear", "cmw"), ("scan", "wm")]
)
def test_after_a_timeout_a_stop_goes_before_the_watchdogs(link, meanwhile, order):
    lost = link.add("d", Kind.SCAN, unit=link.new_unit(), period=1)
    link.scheduler.unanswered(lost, 4, link.now)
    link.scheduler.remove(lost)
    if meanwhile == "idle":
        link.scheduler.idle_until()
    elif meanwhile == "scan":
        link.add("s", Kind.SCAN, period=1, frames=1, tries=1)
        link.turns(1)
    elif meanwhile == "clear":
        link.add("c", Kind.CLEAR, frames=1, tries=1)
    link.add("w", Kind.WATCHDOG, unit=link.new_unit(), frames=1, tries=1)
    link.add("m", Kind.COMMAND, frames=1, tries=1, is_stop=True)
    assert link.turns(9) == order


@pytest.mark.parametrize(("kind", "turns"), [(Kind.SCAN, ""), (Kind.CLEAR, "o")])
def test_one_offline_units_scan_makes_the_others_rest_and_its_clear_does_not(link, kind, turns):
    link.add("s", Kind.SCAN, period=1, due=math.inf)
    lost = link.add("d", kind, unit=link.new_unit(misses=2))
    link.add("o", Kind.SCAN, unit=link.new_unit(misses=2), period=1)
    link.now = 10
    link.scheduler.unanswered(lost, 4, link.now)
    link.scheduler.remove(lost)
    assert link.turns(1) == turns


@pytest.mark.parametrize(("misses", "turns"), [(1, "s"), (2, ""), (9, "s")])
def test_now_and_then_a_scan_follows_an_unanswered_clear_at_once(link, misses, turns):
    unit = link.new_unit(misses)
    lost = link.add("a", Kind.CLEAR, unit=unit)
    link.add("b", Kind.CLEAR, unit=unit)
    link.add("s", Kind.SCAN, unit=unit, period=1)
    link.scheduler.missed(lost, link.now)
    assert link.turns(1) == turns


def test_an_offline_unit_does_not_cut_into_a_healthy_scan(link):
    link.add("d", Kind.SCAN, unit=link.new_unit(misses=2), period=1)
    link.now = 10
    link.add("s", Kind.SCAN, period=900, frames=3, tries=1)
    assert link.turns(4) == "sssd"


def test_a_watchdog_does_not_wait_for_the_round_to_end_after_another_units_timeout(link):
    link.add("w", Kind.WATCHDOG, frames=1)
    lost = link.add("d", Kind.WATCHDOG, unit=link.new_unit())
    assert link.turns(1) == "w"
    link.scheduler.unanswered(lost, 4, link.now)
    assert link.turns(1) == "w"
