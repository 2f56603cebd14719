import pytest

from edge.commands.ids import Ids, IdState
from edge.storage.ledger import Claim
from topics.commands import Command

STOP, OK = Command("d", "stop", id="a"), {"status": "ok"}
CLAIMED = Claim(STOP.fingerprint, None)


def test_an_id_is_new_then_running_then_answered_then_recorded():
    ids = Ids()
    assert ids.arrive(STOP, None, "first") == (IdState.NEW, None)
    assert ids.arrive(STOP, CLAIMED, "second") == (IdState.RUNNING, None)
    assert ids.answer(STOP, OK) == ["second"]
    assert ids.arrive(STOP, CLAIMED, "third") == (IdState.ANSWERED, OK)
    ids.recorded(STOP)
    assert not ids
    assert ids.arrive(STOP, Claim(STOP.fingerprint, b'{"status":"ok"}'), "fourth") == (IdState.RECORDED, OK)


@pytest.mark.parametrize(
    ("command", "claim", "state"),
    [
        (STOP, CLAIMED, IdState.INTERRUPTED),
        (Command("d", "start", id="a"), CLAIMED, IdState.REUSED),
        (Command("d", "read", id="a"), CLAIMED, IdState.REUSED),
        (read := Command("d", "read", id="a"), Claim(read.fingerprint, b"{}"), IdState.NEW),
    ],
)
def test_what_the_ledger_has_decides_for_an_id_that_is_not_open(command, claim, state):
    ids = Ids()
    assert ids.arrive(command, claim, None) == (state, None) and not ids


def test_ids_belong_to_their_device_and_a_number_is_not_its_text():
    ids, commands = Ids(), [Command(device, "stop", id=name) for device in "de" for name in (1, "1")]
    assert {ids.arrive(command, None, None)[0] for command in commands} == {IdState.NEW}
