import math

import pytest

from edge.outputs.delivery.message import Message
from edge.outputs.delivery.retry_queue import Cost, RetryQueue


class Rig:
    def __init__(self):
        self.now = 0.0
        self.queue = RetryQueue(lambda: self.now)

    def fail(self, message, cost=Cost.CONNECTION):
        self.now += 0.01
        return self.queue.pause(message, self.now, "no", cost)

    def is_paused(self, message):
        return self.queue.why_paused(message.stream, message.held) is not None

    def wait_for(self, *messages):
        """The first of them that may go, and how long that takes."""
        began = self.now
        while (free := next((each for each in messages if not self.is_paused(each)), None)) is None:
            self.now += 0.125
        return free, self.now - began


def message(device="a", kind="data", key=None, held=False):
    return Message((device, kind), "topic", lambda _: (), lambda _: None, key, held)


def test_the_messages_of_a_lost_connection_go_in_smaller_groups_until_one_fails_alone():
    queue, sent, windows = Rig().queue, [message(key=n) for n in range(256)], []
    while not queue.interrupted(sent):
        windows.append(queue.window(sent[0]))
        sent = sent[: windows[-1]]
    assert windows == [32, 4, 1, 1] and queue.window(message(key="new")) == math.inf


def test_one_message_at_a_first_close_is_only_a_suspect_and_its_delivery_clears_it():
    queue, lone = Rig().queue, message()
    assert not queue.interrupted([lone])
    queue.delivered(lone)
    assert not queue.interrupted([lone]) and queue.interrupted([lone])


def test_being_put_off_is_forgiven_once_for_each_message():
    queue = Rig().queue
    assert [queue.put_off(message(key=key)) for key in (1, 2, 1)] == [True, True, False]


@pytest.mark.parametrize(("cost", "longest"), [(Cost.NOTHING, 20), (Cost.TIME, 20), (Cost.CONNECTION, 900)])
def test_the_pause_doubles_up_to_a_limit(cost, longest):
    rig, held, pauses = Rig(), message(held=True), []
    for _ in range(35):
        rig.fail(held, cost)
        pauses.append(round(rig.wait_for(held)[1]))
    assert pauses[:5] == [1, 2, 4, 8, 16] and max(pauses) == longest


def test_failures_of_messages_that_were_on_their_way_together_count_once():
    rig = Rig()
    rig.fail(message(key=1), Cost.NOTHING)
    assert rig.queue.pause(message(key=2), 0, "no", Cost.NOTHING) is None


def test_a_bad_held_message_does_not_pause_new_ones():
    rig, held = Rig(), message(held=True)
    rig.fail(held)
    assert (rig.is_paused(held), rig.is_paused(message())) == (True, False)


def test_costly_streams_take_turns_so_the_first_in_line_cannot_starve_the_last():
    rig, tried = Rig(), []
    streams = [message(f"d{n}", held=True) for n in range(6)]
    for each in streams * 2:
        rig.fail(each)
    for _ in streams:
        free, waited = rig.wait_for(*streams)
        assert waited >= 20
        tried.append(free)
        rig.fail(free)
    assert tried == streams


def test_a_stream_that_comes_back_brings_the_others_forward():
    rig, first, second = Rig(), message("a"), message("b")
    for each in [first, second] * 6:
        rig.fail(each)
    rig.queue.delivered(message("a", held=True))
    assert not rig.is_paused(second)


def test_a_device_with_several_failing_streams_pauses_only_those_that_have_not_worked_since():
    rig, working, untested = Rig(), message(kind="t1"), message(kind="t2")
    rig.queue.pause_device(("a", "meta"), Cost.CONNECTION)
    rig.queue.delivered(working)
    assert not rig.is_paused(untested)
    rig.queue.pause_device(("a", "state"), Cost.CONNECTION)
    assert [rig.is_paused(each) for each in (working, untested, message("b"))] == [False, True, False]


def test_what_has_stopped_failing_is_forgotten():
    rig = Rig()
    rig.fail(message())
    rig.queue.interrupted([suspect := message("b")])
    rig.now += 200
    rig.queue.forget_old()
    assert not rig.queue.is_retry(message()) and rig.queue.window(suspect) == math.inf


@pytest.mark.parametrize("cost", [Cost.TIME, Cost.CONNECTION])
def test_the_pause_of_many_devices_that_deliver_nothing_grows_with_their_number(cost):
    rig, pauses = Rig(), []
    for number in range(9):
        rig.queue.pause_device((f"d{number}", "meta"), cost)
    for number in range(7):
        rig.queue.pause_device(("a", f"t{number}"), cost)
        pauses.append(rig.wait_for(message(kind="untested"))[1])
    rig.queue.delivered(message(kind="good"))
    rig.queue.pause_device(("a", "one more"), cost)
    assert [*pauses, rig.wait_for(message(kind="untested"))[1]] == [20, 20, 20, 40, 80, 100, 100, 20]


@pytest.mark.parametrize(("waiting", "steps_aside"), [({"a"}, False), ({"a", "b"}, True)])
def test_a_device_that_three_closes_hit_steps_aside_only_if_another_is_waiting(waiting, steps_aside):
    rig, paused = Rig(), []
    for _ in range(3):
        rig.queue.let_others_pass([message()], waiting)
        paused.append(rig.is_paused(message()))
    assert paused == [False, False, steps_aside]
