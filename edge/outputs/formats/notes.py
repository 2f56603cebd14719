"""What the formats keep in the journal's notes for each output. The output's name follows each prefix."""

from collections.abc import Container

from edge.storage.journal.notes import Notes

RETAINED_TOPICS = "retained/"
HELD_TOPICS = "tags.held/"


def forget_all_but(notes: Notes, outputs: Container[str]) -> None:
    for prefix in (RETAINED_TOPICS, HELD_TOPICS):
        for key in notes.under(prefix):
            if key.partition("/")[0] not in outputs:
                notes.set(prefix + key, None)
