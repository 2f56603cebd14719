"""Faults that were seen in the field. Every oracle watches each, so most need no assertion of their own."""

import random
import re
from itertools import accumulate

import orjson
import pytest

from tests.deterministic.refusals import RateLimit, Refuse, RefuseMessages, SizeLimit
from tests.deterministic.scenario import Network, Options, Scenario
from tests.deterministic.seeds import DEEP_TOPIC
from tests.deterministic.steps import (
    Burst,
    Commands,
    Expect,
    Flapping,
    HostAway,
    Outage,
    Reload,
    Restart,
    Wait,
)
from tests.deterministic.world import simulate

JSON, TAGS, OLD_MQTT = Options(), Options(format="tags"), Options(version="3.1.1")
NEVER = 10_000  # as a scan period


def play(*steps, main=JSON, other=None, **keys):
    scenario = Scenario(list(steps), {"main": main} | ({"x": other} if other else {}), **keys)
    result = simulate(scenario)
    if result.failure:
        print(scenario, *result.timeline.lines(220), sep="\n")
        raise result.failure


def odd_cuts(count, apart, *, seed, after=0):
    dice = random.Random(seed)
    return [Outage(at=after + at) for at in accumulate(dice.uniform(*apart) for _ in range(count))]


def nothing_held(at):
    return Expect(
        at=at, that="nothing is held", holds=lambda w: not w.process.live.outputs["main"].held_count
    )


def arrived(at, device, read_from=0, read_before=None):
    def holds(world):
        missing = world.consumers["main"].owed[device].values()
        return not any(read_from <= reading.at < (read_before or at) for reading in missing)

    return Expect(at=at, that=f"the data of {device} has arrived by {at}", holds=holds)


def test_an_answer_on_a_topic_with_too_many_levels_is_given_up():
    play(
        Refuse(kinds=("answer",), how="close", lasts=700),
        Commands(at=6, answer_on=DEEP_TOPIC),
        nothing_held(at=700),
        scan=5,
    )


@pytest.mark.parametrize("announced", [True, False])
def test_a_result_that_is_too_large_is_shortened_or_given_up(announced):
    play(
        SizeLimit(size=8192, how="disconnect", announced=announced, lasts=700),
        Commands(at=8, name_length=8119),
        nothing_held(at=700),
        scan=5,
    )


@pytest.mark.parametrize("tags", [60, 90])
def test_a_meta_of_which_only_some_parts_fit(tags):
    play(SizeLimit(at=0, size=2000, how="close", lasts=200), main=OLD_MQTT, devices={"a": tags, "b": 3})


@pytest.mark.parametrize("way", [{"how": "ignore"}, {"code": 0x97}], ids=["unanswered", "quota exceeded"])
def test_a_topic_that_is_put_off_for_ever_is_held(way):
    play(
        Refuse(device="a", kinds=("data",), lasts=200, **way),
        Expect(at=200, that="it is held", holds=lambda w: w.process.live.outputs["main"].held_count),
        scan=0.5,
    )


@pytest.mark.parametrize("live_first", [False, True])
def test_a_returning_host_gets_the_backlog_at_the_replay_rate(live_first):
    play(
        HostAway(lasts=60),
        Burst(at=15, count=2500, lasts=10),
        main=Options(format="sparkplug", host_window=10, live_first=live_first),
    )


def test_connections_shorter_than_the_host_window_make_progress():
    play(
        Flapping(every=3, lasts=300),
        main=Options(format="sparkplug", host_window=60, max_rate=20),
        scan=1,
    )


@pytest.mark.parametrize("round_trip", [0.002, 0.1])
def test_we_slow_down_for_a_broker_that_closes_above_a_rate(round_trip):
    play(
        RateLimit(rate=20, how="close", lasts=150),
        Outage(lasts=20),
        Burst(at=6, count=300),
        arrived(at=150, device="a", read_before=140),
        network=Network(round_trip),
        scan=0.25,
        events=0,
    )


@pytest.mark.parametrize("lasts", [2, 3, 4])
def test_closing_on_every_publish_for_a_moment_teaches_no_lasting_size(lasts):
    play(
        Refuse(how="close", lasts=lasts),
        Burst(count=10, tags=24, lasts=4),
        main=OLD_MQTT,
        devices={"a": 24},
        scan=NEVER,
    )


def test_good_records_pass_those_that_make_the_broker_close():
    play(
        RefuseMessages(kind="event", count=2, how="close", lasts=200),
        Burst(at=6, count=2, tags=0),
        Burst(at=8, count=3, tags=0),
        arrived(at=100, device="a", read_from=8, read_before=10),
        events=0,
    )


def test_held_messages_share_the_pace_once_they_are_taken():
    play(
        Refuse(device="a", kinds=("data",), lasts=40),
        Burst(at=6, count=800, lasts=10),
        Outage(at=45),  # the broker restarts to read its new rules
        *(arrived(at=at, device="b", read_before=at - 5) for at in range(52, 130, 2)),
        main=Options(replay_rate=20),
        scan=1,
    )


@pytest.mark.parametrize("how", ["stop", "kill"])
def test_the_other_tags_end_on_the_present_while_one_is_denied_across_a_restart(how):
    def shows_the_present(world):
        tag, value = next(iter(world.process.live.devices["a"].values.items()))
        return orjson.loads(world.consumers["main"].last_payload[f"plc/n/a/tags/{tag}"])["value"] == value

    play(
        Refuse(device="a", kinds=("data",), tag="t1_", lasts=200),
        Burst(at=6, count=100, tags=3),
        Restart(at=20, how=how),
        *(Expect(at=at, that="t0 shows the present", holds=shows_the_present) for at in (60, 100, 140)),
        main=TAGS,
        scan=NEVER,
    )


def test_a_device_joins_a_sparkplug_output_with_live_first_and_a_backlog():
    def output(*devices):
        return Options(format="sparkplug", live_first=True, replay_rate=20, devices=devices)

    play(
        Outage(lasts=20),
        Burst(at=6, count=800),
        Reload(at=38.1, outputs={"main": output("a", "b")}),
        Wait(lasts=50),
        main=output("a"),
        devices={"a": 3, "b": 24},
        scan=0.5,
    )


def test_the_log_says_why_a_host_with_an_earlier_clock_gets_no_birth():
    def explains(world):
        return any(at > 15 and re.search("timestamp|clock", text) for at, _, text in world.timeline.logged)

    play(
        HostAway(lasts=10, clock_error=-9 * 3600),
        Expect(at=30, that="the log names the host's timestamp or clock", holds=explains),
        HostAway(at=31, lasts=2),
        main=Options(format="sparkplug", host_window=10),
    )


@pytest.mark.parametrize(
    "topic", ["site/x/status", "site/x/a/state", "site/x/a/tags/speed", "plc/n/reply/d/cmd/stop"]
)
def test_no_answer_goes_to_a_topic_of_ours(topic):
    play(Commands(answer_on=topic), other=TAGS)


def test_a_backlog_is_sent_within_the_rate_of_aws():
    within = Expect(at=60, that="nothing was refused", holds=lambda w: not w.consumers["main"].was_refused)
    play(
        RateLimit(rate=100, lasts=60),
        Outage(lasts=10),
        Burst(at=6, count=2000),
        within,
        main=Options(aws=True),
    )


def test_a_sparkplug_host_ends_on_the_present_though_the_cap_drops_a_last_change():
    play(
        Burst(at=5, device="a", count=100),
        Burst(at=6.5, device="b", count=10),
        Burst(at=8, device="a", count=600, tags=24),
        main=Options(format="sparkplug", max_rate=10),
        devices={"a": 24, "b": 2},
        max_size="256KiB",
        scan=10_000,
        events=0,
    )
