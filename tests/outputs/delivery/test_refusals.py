from edge.outputs.delivery.refusals import Care, Finding, Refusals, Sent

SMALL, LARGE = Sent("d/data", 1, 100, "d"), Sent("d/meta", None, 7000, "d")


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


def closes_on(refusals, sent):
    """Send it as carefully as is asked, until there is a finding.

    Return that, and how many closes it took.
    """
    for closes in range(1, 10):
        finding = refusals.closed([sent], refusals.care_for(sent) is Care.WITNESSED, 0.1, blamed=False)
        if finding in (Finding.TOO_LARGE, Finding.SET_ASIDE):
            return finding, closes
    return None


def test_closes_that_fall_on_different_messages_blame_nothing():
    refusals = Refusals(Clock())
    for key in range(20):
        assert refusals.closed([Sent("d/data", key, 100)], False, 0.1, blamed=False) is None


def test_a_message_is_blamed_only_after_it_has_closed_two_connections_alone():
    refusals = Refusals(Clock())
    assert closes_on(refusals, SMALL) == (Finding.SET_ASIDE, 4) and refusals.bars(SMALL)


def test_a_suspects_second_try_waits_until_the_connection_is_older_than_the_last_one_got():
    refusals = Refusals(Clock())
    for witnessed in (False, False, True):
        refusals.closed([SMALL], witnessed, 1.0, blamed=False)
    assert refusals.not_before(SMALL) > 2
    refusals.taken(SMALL)
    assert refusals.care_for(SMALL) is Care.NONE


def test_a_lower_limit_holds_for_other_topics_only_once_a_smaller_part_has_been_taken():
    refusals = Refusals(clock := Clock())
    assert closes_on(refusals, LARGE) == (Finding.TOO_LARGE, 4)
    assert (refusals.limit_for("d/meta"), refusals.limit_for("e/meta")) == (4096, None)
    refusals.taken(Sent("d/meta", None, 4090, "d"))
    assert refusals.limit_for("e/meta") == 4096
    clock.now += 3601
    assert refusals.limit_for("d/meta") is None, "the limit is doubted now and then"
    assert closes_on(refusals, LARGE) == (Finding.TOO_LARGE, 1) and refusals.limit_for("e/meta") == 4096


def test_a_topic_that_closes_at_any_size_teaches_no_limit():
    refusals, sent = Refusals(Clock()), LARGE
    while closes_on(refusals, sent)[0] is Finding.TOO_LARGE:
        sent = Sent(sent.topic, None, refusals.limit_for(sent.topic), "d")
    assert refusals.bars(sent) and refusals.limit_for("e/meta") is refusals.limit_for("d/meta") is None
    assert closes_on(refusals, SMALL) == (Finding.SET_ASIDE, 1), (
        "the device's other topics are suspect by now"
    )


def test_what_was_refused_is_offered_again_within_seconds_at_first_and_then_less_often():
    refusals, tries = Refusals(clock := Clock()), []
    again = Sent("d/data", 1, 100, again=True)
    for clock.now in range(600):
        if not refusals.bars(again):
            tries.append(clock.now)
            refusals.refused(again, "no")
    assert tries[:4] == [0, 1, 3, 7] and tries[-1] - tries[-2] == 60


def test_a_topic_that_was_taken_before_is_barred_only_after_two_refusals_in_a_row():
    refusals = Refusals(Clock())
    refusals.taken(SMALL)
    refusals.refused(Sent("d/data", 2, 100), "no")
    assert not refusals.bars(Sent("d/data", 3, 100))
    refusals.refused(Sent("d/data", 3, 100), "no")
    assert refusals.bars(Sent("d/data", 4, 100)) and not refusals.bars(Sent("e/data", 5, 100))
