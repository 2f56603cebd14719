"""Where a sender may ask for its answer. It must not have us publish what passes for data or a command."""

from collections.abc import Iterable

from edge.outputs.output import Output

_OWN_LEVELS = ("cmd", "data", "event", "latest", "meta", "result", "state", "tags")


def may_answer_on(topic: str, output: Output, all_outputs: Iterable[Output]) -> bool:
    """Two outputs may lead to one broker, so the topics of all are kept free."""
    if not is_plain(topic) or topic.partition("/")[0] == "spBv1.0":
        return False
    for levels in (each for other in (output, *all_outputs) for each in _below_prefixes(topic, other)):
        if levels[0] == "status" or (len(levels) > 1 and levels[1] in _OWN_LEVELS):
            return False
    for levels in _below_prefixes(topic, output):
        return len(levels) > 1 and levels[0] == "reply" and "cmd" not in levels
    return "cmd" not in topic.split("/")


def is_plain(topic: str) -> bool:
    return topic.isprintable() and not topic.startswith("$") and not any(sign in topic for sign in "+#")


def _below_prefixes(topic: str, output: Output) -> list[list[str]]:
    prefixes = (f"{each}/" for each in (output.topics.prefix, output.topics.data_prefix) if each)
    return [topic.removeprefix(prefix).split("/") for prefix in prefixes if topic.startswith(prefix)]
