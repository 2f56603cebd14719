"""Faults that last, under more load than the seeds have: all other devices' data must keep up meanwhile."""

import pytest

from tests.deterministic.refusals import RateLimit, Refuse, RefuseMessages, SizeLimit
from tests.deterministic.scenario import Network, Options
from tests.deterministic.seeds import DEEP_TOPIC
from tests.deterministic.steps import (
    Burst,
    Commands,
    Expect,
    Flapping,
    HostAway,
    Outage,
    SlowAnswers,
    Wait,
)
from tests.deterministic.test_scenarios import JSON, OLD_MQTT, TAGS, arrived, odd_cuts, play

SPARKPLUG = Options(format="sparkplug")
WAYS = pytest.mark.parametrize(
    "way",
    [{"how": "close"}, {"how": "ignore"}, {"code": 0x97}, {"code": 0x87}],
    ids=["close", "ignore", "quota", "denied"],
)


def keeps_up(device, until):
    """From 30 s after the fault began, nothing is more than 30 s late, and at the end it is on time."""
    steps = [arrived(at=at, device=device, read_before=at - 30) for at in range(40, until, 5)]
    return [*steps, arrived(at=until, device=device, read_before=until - 10)]


def connections(at, most):
    return Expect(
        at=at, that=f"at most {most} connections", holds=lambda w: len(w.brokers["main"].connected_at) <= most
    )


@WAYS
def test_a_device_with_hundreds_of_refused_tag_topics(way):
    play(
        Refuse(device="a", lasts=150, **way),
        Burst(at=6, count=2, tags=300),
        *keeps_up("b", 150),
        main=TAGS,
        devices={"a": 300, "b": 3},
        events=0,
    )


@pytest.mark.parametrize("main", [OLD_MQTT, SPARKPLUG, Options(aws=True)], ids=["json", "sparkplug", "aws"])
def test_one_device_among_many_makes_the_broker_close(main):
    play(
        Refuse(at=0, device="d40", how="close", lasts=130),
        *keeps_up("d59", 130),
        connections(130, 35),
        main=main,
        devices={f"d{n}": 2 for n in range(60)},
        network=Network(0.1, loses_answers=True),
        scan=10,
    )


def test_many_devices_are_all_too_large():
    play(
        SizeLimit(at=0, size=1200, how="close", lasts=100),
        arrived(at=60, device="d29", read_before=50),
        main=OLD_MQTT,
        devices={f"d{n}": 24 for n in range(30)},
        scan=10,
    )


@WAYS
@pytest.mark.parametrize("chance", [0.1, 0.5])
def test_a_topic_that_fails_now_and_then(way, chance):
    play(
        Refuse(device="a", kinds=("data",), chance=chance, lasts=80, **way),
        *keeps_up("b", 80),
        scan=0.2,
        events=0,
    )


@pytest.mark.parametrize("way", [{"how": "close"}, {"how": "ignore"}, {"code": 0x97}], ids=str)
def test_rate_limits_for_some_devices_slow_no_other(way):
    play(
        *(RateLimit(device=device, rate=1, lasts=80, **way) for device in "ac"),
        *keeps_up("b", 80),
        devices=dict.fromkeys("abc", 3),
        scan=0.25,
        events=0,
    )


@WAYS
def test_a_flood_of_commands_with_ever_new_bad_response_topics(way):
    play(
        Refuse(kinds=("answer",), lasts=130, **way),
        Commands(count=600, lasts=120, answer_on=DEEP_TOPIC + "{}"),
        *keeps_up("b", 120),
        connections(130, 40),
        scan=0.5,
    )


@pytest.mark.parametrize("format", ["json", "sparkplug"])
@pytest.mark.parametrize("name_length", [0, 10])
def test_commands_that_come_faster_than_they_can_be_answered(format, name_length):
    play(
        Commands(count=2400, lasts=60, name_length=name_length),
        arrived(at=60, device="b", read_before=50),
        main=Options(format=format, max_rate=20),
        scan=1,
    )


@pytest.mark.parametrize("main", [JSON, TAGS, SPARKPLUG], ids=["json", "tags", "sparkplug"])
def test_a_broker_that_closes_on_everything_is_not_hammered_and_the_stall_is_reported(main):
    play(
        Refuse(how="close", lasts=900),
        connections(900, 120),
        main=main,
        devices={f"d{n}": 2 for n in range(5)},
        scan=20,
    )


def test_a_second_stall_is_logged_as_promptly_as_the_first():
    play(Outage(lasts=80), Outage(at=120, lasts=100), scan=5)


def test_many_messages_in_a_row_that_are_denied_do_not_hold_up_the_later_ones_for_long():
    play(
        RefuseMessages(count=20, read_before=46, code=0x99, lasts=200),
        arrived(at=120, device="a", read_from=70, read_before=115),
    )


def test_a_flapping_path_does_not_wear_the_rate_down():
    play(Flapping(every=3, lasts=80), *keeps_up("b", 80), network=Network(0.1), scan=0.1, events=0)


def test_a_filter_and_a_primary_host_leave_the_stored_cursor_in_one_piece():
    """It is written in every commit, so a span for each unconfirmed message would wear out the disk."""

    def is_short(world):
        return len(world.process.journal.cursors["main"].done.ends) <= 4

    play(
        *(Expect(at=at, that="the cursor is short", holds=is_short) for at in range(5, 30, 3)),
        Outage(at=15),
        Wait(lasts=30),
        main=Options(format="sparkplug", host_window=10, devices=("a",)),
        scan=0.25,
    )


@pytest.mark.parametrize("main", [JSON, SPARKPLUG], ids=["json", "sparkplug"])
def test_the_broker_closes_on_a_whole_production_line(main):
    play(
        *(Refuse(at=20, device=f"d{n}", how="close", lasts=90) for n in range(10)),
        arrived(at=55, device="b", read_before=45),
        main=main,
        devices={f"d{n}": 2 for n in range(10)} | {"b": 2},
        network=Network(0.1),
        scan=5,
    )


@pytest.mark.parametrize(
    ("format", "count", "how"), [("json", 3, "ignore"), ("tags", 12, "ignore"), ("tags", 6, "close")]
)
def test_the_tries_of_several_refused_devices_leave_time_for_the_others(format, count, how):
    play(
        *(Refuse(at=20, device=f"d{n}", how=how, lasts=200) for n in range(count)),
        *keeps_up("b", 220),
        main=Options(format=format),
        devices={f"d{n}": 20 for n in range(count)} | {"b": 2},
        scan=2,
        events=0,
    )


def test_an_old_fault_does_not_delay_the_recovery_from_a_young_one():
    play(
        Refuse(device="a", how="close", lasts=1700),
        Refuse(at=1400, device="b", how="close", lasts=90),
        arrived(at=1550, device="b", read_before=1540),
        scan=40,
    )


def test_retained_messages_are_not_repeated_ahead_of_data_at_each_try_of_a_bad_topic():
    play(
        Refuse(at=110, device="d0", kinds=("data",), how="close", lasts=70),
        *(arrived(at=at, device="d99", read_before=at - 20) for at in range(130, 180, 10)),
        main=Options(max_rate=10),
        devices={f"d{n}": 2 for n in range(100)},
        scan=20,
        events=0,
    )


def test_a_broker_that_acknowledges_late_is_waited_for_and_only_while_it_does():
    def patience_is_back(world):
        return world.process.live.outputs["main"].held_count

    play(
        SlowAnswers(by=8, lasts=150),
        connections(150, 4),
        Refuse(at=400, device="d0", kinds=("data",), how="ignore", lasts=40),
        Expect(at=432, that="an ignored message is soon held", holds=patience_is_back),
        devices={f"d{n}": 2 for n in range(20)},
        network=Network(receive_maximum=10),
        scan=20,
        events=0,
    )


@pytest.mark.parametrize("every", [1.3, 1.9, 3])
def test_a_path_that_fails_at_the_same_age_of_each_connection_is_no_refusal(every):
    play(Flapping(every=every, lasts=60), network=Network(0.6), scan=1)


def test_the_host_window_does_not_run_out_while_the_broker_is_away():
    play(
        HostAway(at=10, unnoticed=33, lasts=36),
        Outage(at=13, lasts=18),
        main=Options(format="sparkplug", host_window=20),
        scan=1,
    )


def test_a_broker_that_closes_on_some_of_one_devices_messages_by_chance_does_not_hold_up_the_others():
    play(
        Refuse(at=1, lasts=100, how="close", device="c", kinds=("data",), chance=0.1),
        Burst(at=3.5, device="c", count=200),
        devices={"a": 4, "c": 2},
        network=Network(0.4),
    )


def test_cuts_at_odd_times_do_not_slow_a_steady_flow():
    cuts = odd_cuts(25, (1, 15), seed=3)
    play(*cuts, *keeps_up("a", 200), devices={"a": 3}, scan=0.2, events=0, network=Network(0.4))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "main",
    [Options(format="tags", replay_rate=30), Options(format="sparkplug", host_window=20, replay_rate=15)],
    ids=["tags", "primary host"],
)
def test_cuts_at_odd_times_do_not_reorder_a_backlog(main, seed):
    play(
        Outage(at=2, lasts=20),
        Burst(at=4, count=1200),
        *odd_cuts(7, (3, 9), seed=seed, after=25),
        main=main,
        devices={"a": 3, "b": 2},
        network=Network(0.3),
        seed=seed,
        scan=5,
    )


def test_cuts_at_odd_times_do_not_reorder_the_backlog_of_an_only_device():
    play(
        Outage(at=2, lasts=20),
        Burst(at=4, count=2500),
        *odd_cuts(5, (10, 18), seed=1, after=25),
        main=Options(format="tags", replay_rate=30),
        devices={"a": 3},
        network=Network(0.3),
    )


def test_a_bad_topic_is_found_though_its_live_messages_take_turns_with_the_suspect():
    play(
        Refuse(at=14.5, lasts=80, device="a", how="disconnect", code=0x99),
        *keeps_up("b", 90),
        main=Options(version="3.1.1", aws=True, live_first=True),
        network=Network(0.4),
        scan=4,
    )


def test_ever_new_failures_do_not_put_off_a_mended_stream_for_good():
    play(
        Refuse(at=0, lasts=300, how="close", kinds=("answer",)),
        *(Commands(at=at, device="b", answer_on=f"elsewhere/{at}") for at in range(3, 300, 10)),
        Refuse(at=100, lasts=30, how="close", device="a", kinds=("data",)),
        arrived(at=200, device="a", read_before=190),
        scan=5,
        events=0,
    )


def test_data_flows_though_the_broker_closes_on_every_devices_retained_topics():
    play(
        Refuse(at=0, lasts=100, how="close", kinds=("meta", "state", "latest")),
        *keeps_up("d5", 100),
        devices={f"d{n}": 2 for n in range(6)},
        scan=5,
        events=0.5,
    )
