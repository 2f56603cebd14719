"""Faults that last, under more load than the seeds have: all other devices' data must keep up meanwhile."""

import pytest

from tests.deterministic.refusals import RateLimit, Refuse, RefuseMessages, SizeLimit
from tests.deterministic.scenario import Network, Options
from tests.deterministic.seeds import DEEP_TOPIC
from tests.deterministic.steps import Burst, Commands, Expect, Flapping, Outage, Wait
from tests.deterministic.test_scenarios import JSON, OLD_MQTT, TAGS, arrived, play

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
        Refuse(device="a", kinds=("data",), chance=chance, lasts=120, **way),
        *keeps_up("b", 120),
        scan=0.1,
        events=0,
    )


@pytest.mark.parametrize("way", [{"how": "close"}, {"how": "ignore"}, {"code": 0x97}], ids=str)
def test_a_rate_limit_for_one_device_slows_no_other(way):
    play(RateLimit(device="a", rate=3, lasts=120, **way), *keeps_up("b", 120), scan=0.1, events=0)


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


def test_many_messages_in_a_row_that_are_denied_do_not_hold_up_the_later_ones_for_long():
    play(
        RefuseMessages(count=20, read_before=46, code=0x99, lasts=200),
        arrived(at=120, device="a", read_from=70, read_before=115),
    )


def test_a_flapping_path_does_not_wear_the_rate_down():
    play(Flapping(every=3, lasts=120), *keeps_up("b", 120), network=Network(0.1), scan=0.05, events=0)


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
