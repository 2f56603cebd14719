from bisect import bisect_left

import pytest

from edge.outputs.delivery.pace import Rate, Window


def send_for(rate, seconds, now=0.0, takes=lambda times: True):
    times = []
    while now < seconds:
        now = rate.wait(now) or now
        rate.sent(now)
        if takes([*times[-300:], now]):
            times.append(now)
            rate.taken(now)
        else:
            rate.overrun(now, now)
        now += 1e-3
    return times


def busiest_second(times):
    return max(bisect_left(times, at + 1) - index for index, at in enumerate(times))


@pytest.mark.parametrize("limit", [10, 100])
def test_no_second_holds_more_than_the_limit_the_first_included(limit):
    times = send_for(Rate(limit), 20)
    assert 0.88 * limit * 20 <= len(times) and busiest_second(times) <= limit


def test_a_brokers_limit_is_learnt_kept_to_and_given_up_when_it_goes():
    rate, refusals = Rate(None), []

    def hundred_a_second(times):
        refusals.append(len(times) > 100 and times[-1] - times[-101] < 1)
        return not refusals[-1]

    assert len(send_for(rate, 300, takes=hundred_a_second)) > 0.65 * 100 * 300 and sum(refusals) < 12
    assert len([at for at in send_for(rate, 400, now=301) if at > 399]) > 900


def test_a_broker_that_takes_nothing_gets_pauses_and_no_lasting_limit():
    rate = Rate(None)
    assert send_for(rate, 30, takes=lambda _: False) == [] and rate.learnt is None


@pytest.mark.parametrize(
    ("speed", "delay", "least", "most"), [(8000, 0.05, 2048, 9000), (1e6, 0.6, 200_000, 262_144)]
)
def test_the_window_holds_what_the_uplink_carries_in_about_a_second(speed, delay, least, most):
    window = Window()
    window.answered(100, delay)
    for _ in range(1000):
        window.answered(2000, delay + max(0, window.size / speed - delay))
    assert least <= window.size <= most
