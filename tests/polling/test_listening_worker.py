from unittest import mock

from edge.polling.listening_worker import Sender
from edge.polling.reporter import Reporter
from edge.state import DeviceState
from tests.support.virtual import device_of

TAGS = [
    {"name": "word", "address": "WR0"},
    {"name": "bit", "address": "R3"},
    {"name": "long", "address": "DT0", "type": "uint32"},
]


def sender_of():
    device = device_of(TAGS, link="listen://127.0.0.1:1", peers="127.0.0.1", publish="on_change")
    sender = Sender(Reporter(DeviceState(device), mock.Mock()), now=0)
    sender.null_all("not received")
    return sender


def write(sender, name, value):
    return sender.state.device.tags[name].encode(value)[0]


def test_a_bit_that_comes_alone_also_changes_its_word_once_that_is_known():
    sender = sender_of()
    sender.take([write(sender, "bit", True)], 1)
    assert (sender.state.values["bit"], sender.state.values["word"]) == (True, None)
    sender.take([write(sender, "word", 1), write(sender, "bit", True)], 2)
    assert sender.state.values["word"] == 9


def test_half_of_a_value_is_not_a_value():
    sender = sender_of()
    whole = write(sender, "long", 0x10001)
    sender.take([type(whole)(whole.area, 0, whole.data[:2])], 1)
    assert sender.state.errors["long"] == "not received"


def test_the_last_change_reaches_a_snapshot_though_nothing_follows_it():
    sender = sender_of()
    for now in (1, 2):
        sender.take([write(sender, "word", now)], now)
    for now in (30, 62, 200):
        sender.snapshot_if_due(now)
    assert sender.reporter.outputs.snapshot.call_count == 2
