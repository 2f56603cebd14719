"""The scenario that a seed chooses: a few faults, on loads that a sound connector can carry."""

import random
from dataclasses import replace

from tests.deterministic.refusals import RateLimit, Refuse, RefuseMessages, SizeLimit
from tests.deterministic.scenario import Network, Options, Scenario, prefix_of
from tests.deterministic.steps import (
    BadDisk,
    Burst,
    Commands,
    Flapping,
    HostAway,
    Offline,
    Outage,
    Reload,
    Restart,
    Wait,
)

_FORMATS = ("json", "json", "tags", "sparkplug", "sparkplug", "thingsboard")
_SIZES = (2, 3, 4, 24)
_SCANS = 24  # in a run, if they are then not too far apart
DEEP_TOPIC = "r/" * 250 + "r"


def scenario_of(seed):
    return _Chooser(seed).scenario()


class _Chooser:
    def __init__(self, seed):
        self._seed = seed
        self._dice = random.Random(f"scenario {seed}")
        self._pick = lambda *choices: self._dice.choice(choices)
        self._small_journal = self._chance(0.03)
        self._devices = {name: self._pick(*_SIZES) for name in self._pick("ab", "ab", "abc")}
        self._outputs = {name: self._options() for name in self._pick(["main"], ["main"], ["main", "x"])}
        self._lengths = self._pick(*[(0, 2, 8, 20)] * 5, *[(4, 45, 80)] * 4, (8, 140, 140), (20, 135, 300))

    def scenario(self):
        repeatable = [self._refusal] * 5 + [self._outage, self._restart, self._reload] * 2 + [self._commands]
        single = [self._size, self._rate, self._disk, self._offline, self._flapping, self._backlog]
        single += [
            self._bad_answers,
            *[self._host] * any(each.host_window for each in self._outputs.values()),
        ]
        makers = self._dice.sample(repeatable + single, self._pick(1, 2, 2, 3, 3, 4))
        if self._host in single and self._host not in makers and self._chance(0.5):
            makers.append(self._host)
        self._reloads = self._reload in makers
        steps = [step for make in makers for step in make(self._when())]
        steps += self._overflow(self._when()) if self._small_journal else []
        end = round(max(step.at + step.lasts for step in steps), 2)
        scan = min(10, max(1, round(end / _SCANS)))
        steps += [Wait(at=end, lasts=4 * scan)] if self._chance(0.5) else []
        for step in steps:
            if isinstance(step, Restart | Reload | Outage) and self._chance(0.5):  # while data is on its way
                step.at = round(max(1, round(step.at / scan)) * scan + self._pick(0, 0.004, 0.015, 0.06), 3)
        network = Network(self._pick(0.002, 0.02, 0.1, 0.4), self._pick(20, 20, 65_535), self._chance(0.5))
        return Scenario(
            sorted(steps, key=lambda step: step.at),
            self._outputs,
            self._devices,
            network,
            scan,
            self._pick(0, 0.1, 0.3),
            "256KiB" if self._small_journal else "64MiB",
            seed=self._seed,
        )

    def _chance(self, chance):
        return self._dice.random() < chance

    def _device(self):
        return self._pick(*self._devices)

    def _when(self):
        at = round(self._dice.uniform(0.5, 6 + max(self._lengths) / 3), 2)
        return {"at": at, "lasts": self._pick(*self._lengths), "output": self._pick(*self._outputs)}

    def _filter(self):
        return self._pick(None, None, None, ("a",), ("b",), ("a", "b"))

    def _options(self):
        format = self._pick(*_FORMATS)
        sparkplug = format == "sparkplug"
        return Options(
            format=format,
            version=self._pick("5", "5", "3.1.1"),
            aws=format != "thingsboard" and self._chance(0.15),
            devices=self._filter(),
            live_first=format != "tags" and self._chance(0.25),
            replay_rate=self._pick(250, 250, 250, 40, 0),
            max_rate=self._pick(None, None, None, None, 40),
            max_message=None if sparkplug else self._pick(None, None, None, 600),
            aliases=sparkplug and self._chance(0.4),
            host_window=self._pick(0, 10, 20) if sparkplug else 0,
        )

    def _way(self, when, *codes):
        """At QoS 0 a connector can notice nothing but a close."""
        ways = ["close", "close", "disconnect", "discard"]
        if self._outputs[when["output"]].format != "sparkplug":
            ways += ["code"] * 4 + ["ignore"] * 2
        return {**when, "how": self._pick(*ways), "code": self._pick(*codes)}

    def _refusal(self, when):
        way, device = self._way(when, 0x87, 0x87, 0x97, 0x99, 0x95), self._device()
        topics = {
            "json": [("data",), ("event",), ("meta",), ("state",), ("latest",)],
            "tags": [("data",), ("event",), ("meta",), ("state",)],
        }.get(self._outputs[when["output"]].format, [("data", "event"), ("birth",), ("state",)])
        choices = [
            Refuse(**way),
            Refuse(**way, kinds=("session",)),
            Refuse(**way | {"how": self._pick("code", "ignore", "close")}, kinds=("subscription",)),
            *[Refuse(**way, device=device)] * 2,
            Refuse(**way, device=device, chance=self._pick(0.1, 0.5)),
            *[Refuse(**way, device=device, kinds=self._pick(*topics))] * 4,
            *[RefuseMessages(**way, device=device, kind=self._pick("data", "event"), count=self._pick(1, 2))]
            * 2,
        ]
        if self._outputs[when["output"]].format == "tags":
            choices += [Refuse(**way, device=device, kinds=("data",), tag="t1_")] * 4
        return [self._pick(*choices)]

    def _size(self, when):
        self._devices[self._device()] = _SIZES[-1]
        size = self._pick(900, 1200, 2000)
        steps = [SizeLimit(**self._way(when, 0x95, 0x95, 0x97), size=size, announced=self._chance(0.3))]
        if self._chance(0.25):
            steps.append(Commands(at=when["at"] + 3, output=when["output"], name_length=size - 73))
        return steps

    def _rate(self, when):
        burst = Burst(at=when["at"] + 1, device=self._device(), count=self._pick(40, 100))
        way, device = self._way(when, 0x97, 0x97, 0x96), self._pick(None, None, None, burst.device)
        return [RateLimit(**way, rate=self._pick(20, 50), device=device), burst]

    def _outage(self, when):
        return [Outage(**when, how=self._pick("refused", "swallowed", "restart"))]

    def _flapping(self, when):
        return [Flapping(**when, every=self._pick(3, 8))]

    def _host(self, when):
        name = self._pick(*(name for name, each in self._outputs.items() if each.host_window))
        return [HostAway(**when | {"output": name}, unnoticed=self._pick(0, 3, 7))]

    def _restart(self, when):
        how = self._pick("stop", "stop", "kill", "kill", "kill", "power cut")
        return [Restart(at=when["at"], lasts=self._pick(0, 1, 5), how=how)]

    def _disk(self, when):
        return [BadDisk(at=when["at"], lasts=when["lasts"], slow=self._pick(0, 0, 0.2, 1.5))]

    def _offline(self, when):
        return [Offline(at=when["at"], lasts=when["lasts"], device=self._device(), returns=self._chance(0.6))]

    def _reload(self, when):
        name = when["output"]
        changes = self._pick(
            {"outputs": {name: self._options()}},
            {"outputs": {name: replace(self._outputs[name], devices=self._filter())}},
            {
                "outputs": {
                    "x": self._pick(None, self._options()) if "x" in self._outputs else self._options()
                }
            },
            {"devices": {"c": None if "c" in self._devices else 3}},
            {"devices": {self._device(): self._pick(*_SIZES)}},
        )
        return [Reload(at=when["at"], **changes)]

    def _backlog(self, when):
        """A large one is more than a consumer's queue holds."""
        count = 1400 if self._chance(0.08) else 70
        outage = Outage(**when | {"lasts": when["lasts"] + 25})
        return [outage, Burst(at=when["at"] + 6, lasts=count / 140, device=self._device(), count=count)]

    def _overflow(self, when):
        self._devices["a"] = _SIZES[-1]
        burst = Burst(at=when["at"] + 6, count=200, tags=_SIZES[-1])
        return [Outage(**when | {"lasts": when["lasts"] + 15}), burst]

    def _commands(self, when):
        name, other = when["output"], self._pick(*self._outputs)
        if self._reloads or self._outputs[other].format not in ("json", "tags"):
            other = name  # the other's JSON topics are not ours all the time
        prefix, other = prefix_of(name), prefix_of(other)
        ours = (f"{other}/status", f"{other}/a/state", f"{other}/a/data", f"{prefix}/reply/a/cmd/stop")
        return [
            Commands(
                at=when["at"],
                lasts=self._pick(0, 2),
                output=when["output"],
                device=self._pick("a", "a", "nobody"),
                count=self._pick(1, 5, 60),
                name_length=self._pick(0, 0, 0, 20, 3000),
                answer_on=self._pick(None, "answers/1", f"{prefix}/reply/1", self._pick(*ours)),
                with_ids=self._chance(0.3),
            )
        ]

    def _bad_answers(self, when):
        way, topic = self._way(when, 0x87, 0x90), self._pick(DEEP_TOPIC, "denied/1", "denied/{}")
        commands = Commands(
            at=when["at"] + 1, output=when["output"], count=self._pick(1, 30), answer_on=topic
        )
        return [Refuse(**way, kinds=self._pick(("answer",), ("answer",), ("result",))), commands]
