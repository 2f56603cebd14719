"""Whatever was held, overtaken or dropped, a consumer must be left with the present value."""

from tests.deterministic.refusals import Refuse, RefuseMessages
from tests.deterministic.scenario import Network, Options
from tests.deterministic.steps import (
    Burst,
    Expect,
    Offline,
    Outage,
    Reload,
)
from tests.deterministic.test_scenarios import TAGS, odd_cuts, play

TAGS_IN_A_SMALL_JOURNAL = {
    "main": Options(format="tags", replay_rate=0),
    "devices": {"a": 24, "b": 2},
    "network": Network(0.002),
    "max_size": "256KiB",
    "scan": 10_000,
}


def test_the_present_follows_a_message_that_was_put_off_and_overtaken():
    def shows_the_present(world):
        (value, *_) = world.process.live.devices["a"].values.values()
        return f":{value}".encode() in world.consumers["main"].last_payload["plc/n/a/data"]

    play(
        RefuseMessages(code=0x97, lasts=1.5),
        Burst(at=6, count=20, lasts=0.001),
        Expect(at=20, that="the last message has the present value", holds=shows_the_present),
        scan=10_000,
    )


def test_a_tag_ends_on_the_present_though_its_last_change_was_dropped():
    play(
        Outage(lasts=60),
        Burst(at=6, device="b", count=1),
        Burst(at=10, device="a", count=900, tags=24, lasts=20),
        Expect(at=60, that="the journal has dropped", holds=lambda world: world.dropped),
        **TAGS_IN_A_SMALL_JOURNAL,
    )


def test_a_denied_tag_of_a_dead_device_ends_on_null_after_a_reload():
    play(
        Refuse(device="a", kinds=("data",), tag="t1_", lasts=20),
        Offline(at=12, returns=False),
        Reload(at=25, outputs={"main": Options(format="tags", replay_rate=100)}),
        main=TAGS,
    )


def test_a_tag_ends_on_the_present_though_its_last_change_was_held_whole_before_another_tag_was_denied():
    play(
        Burst(at=4, count=800, tags=3),
        Burst(at=6, device="b", count=1),
        *odd_cuts(7, (3, 9), seed=0, after=7),
        Refuse(at=60, device="a", kinds=("data",), tag="t0_", lasts=40),
        main=Options(format="tags", replay_rate=30),
        devices={"a": 3, "b": 2},
        network=Network(0.3),
        scan=10_000,
        events=0,
    )


def test_a_tag_ends_on_the_present_though_its_last_change_was_held_and_then_dropped():
    def is_not_repeated(world):
        return sum("/b/tags/t1_" in line for line in world.timeline.lines(200)) == 1

    play(
        Refuse(at=4, lasts=120, kinds=("data",), tag="t0_"),
        Burst(at=6, device="b", count=1),
        *(Burst(at=at, device="a", count=150, tags=24, lasts=10) for at in range(10, 100, 10)),
        Expect(at=110, that="the journal has dropped", holds=lambda world: world.dropped),
        Expect(at=115, that="a tag that was never held is left alone", holds=is_not_repeated),
        **TAGS_IN_A_SMALL_JOURNAL,
    )


def test_a_tag_ends_on_the_present_though_its_last_change_was_dropped_before_it_failed():
    play(
        Refuse(at=4, lasts=40, device="a", kinds=("data",)),
        Refuse(at=4, lasts=40, device="b", kinds=("data",), tag="t0_", how="ignore"),
        Burst(at=6, device="b", count=1),
        *(Burst(at=6.1 + at, device="a", count=400, tags=24) for at in range(5)),
        **TAGS_IN_A_SMALL_JOURNAL,
        events=0,
    )
