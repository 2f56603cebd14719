"""Comparing what arrived with what the devices gave and got."""

import json
from collections import Counter, defaultdict

from benchmarks.storm.devices import Victim
from topics.sparkplug.schema import Payload


class Arrivals:
    """The JSON messages that came to one place, with their parts put together and their repeats compared."""

    def __init__(self, messages):
        self.items, self.statuses, self.false, self.repeats = defaultdict(dict), defaultdict(set), 0, 0
        for topic, payload in messages:
            device, _, kind = topic.removeprefix("plc/n/").partition("/")
            if kind == "result":
                result = json.loads(payload)
                if result.get("error", {}).get("code") != "unavailable":  # which says to try the id again
                    self.statuses[result["id"]].add(result["status"])
            elif kind in ("data", "event"):
                self._take(device, kind, json.loads(payload))

    def _take(self, device, kind, message):
        known = self.items[device, kind, message["epoch"], message["seq"]]
        items = message.get("values") or dict(enumerate(message["records"], message.get("first", 0)))
        self.repeats += items.keys() <= known.keys()
        self.false += sum(
            known.setdefault(key, item) != item for key, item in (items | {"ts": message["ts"]}).items()
        )

    def values(self):
        for (device, kind, *_), items in self.items.items():
            yield from (
                (device, tag, items["ts"], value)
                for tag, value in items.items()
                if kind == "data" and tag != "ts"
            )


def judge_json(arrivals, everywhere, last_seqs, victims, answered):
    """`everywhere` is all that came to any place. `last_seqs` are those that the journal gave out last."""
    ends = Counter(last_seqs)
    for *stream, seq in everywhere:
        ends[tuple(stream)] = max(seq, ends[tuple(stream)])
    numbers = [(*stream, seq) for stream, last in ends.items() for seq in range(1, last + 1)]
    values = list(arrivals.values())
    totals = Counter(
        {
            "messages": len(arrivals.items),
            "repeats": arrivals.repeats,
            "lost": sum(
                key not in arrivals.items or arrivals.items[key] != everywhere[key] for key in numbers
            ),
            "false": arrivals.false + sum(not Victim.is_true(tag, value) for _, tag, _, value in values),
        }
    )
    for device, tag, ts, value in (each for each in values if not Victim.is_true(each[1], each[3])):
        print(f"false: {device} {tag} is {value} at {ts}")
    totals["lost"] += len(set(answered) - {value for device, _, _, value in values if device == "sender"})
    for name, victim in victims.items():
        events = (
            items for (device, kind, *_), items in arrivals.items.items() if (device, kind) == (name, "event")
        )
        records = [record for items in events for key, record in items.items() if key != "ts"]
        seen = Counter(int(each["data"], 16) if "data" in each else each["values"]["x"] for each in records)
        mixed = sum("trigger" in each and each["values"]["x"] != each["values"]["y"] for each in records)
        made = Counter(range(1, victim.made + 1))
        totals["records"] += len(records)
        totals["records missing, doubled or mixed"] += (made - seen).total() + (seen - made).total() + mixed
    return totals


def judge_sparkplug(messages, arrivals):
    """Sparkplug has no lasting numbers, so each good JSON value is looked for, with its time."""
    samples = {
        (message.topic.rpartition("/")[2], metric.name, metric.timestamp, metric.int_value)
        for message in messages
        if message.topic.split("/")[2] in ("DBIRTH", "DDATA")
        for metric in Payload.FromString(message.payload).metrics
        if metric.name in ("a", "b") and not metric.is_null
    }
    wanted = {each for each in arrivals.values() if each[1] in ("a", "b") and each[3] is not None}
    false = sum(not Victim.is_true(tag, value) for _, tag, _, value in samples)
    return Counter({"values": len(samples), "lost": len(wanted - samples), "false": false})


def judge_commands(statuses, victims, sent):
    totals = Counter({"pulses": sum(each.pulses for each in victims.values()), "false": 0})
    totals["bits left set"] = sum(each.is_set for each in victims.values())
    for number, name in sent.items():
        runs, said = victims[name].runs[number], statuses[number]
        totals["run"] += runs > 0
        totals["run twice"] += runs > 1
        # One that was refused before its id was recorded may run at a repeat, and then has an `ok` too.
        if ("ok" in said and not runs) or (runs and said and said <= {"failed", "rejected"}):
            totals["false"] += 1
            print(f"false: command {number} ran {runs} times on {name}, and got {said}")
    return totals
