"""The scenario of a seed."""

import random

from tests.deterministic.links.protocols import PROTOCOLS
from tests.deterministic.links.scenario import ACK, PULSED, SETPOINTS, WRONG_ACK, Device, Link, Scenario

_LENGTH = 7
"""Steps begin within this time."""


def scenario_of(seed):
    dice, names = random.Random(seed), list(PROTOCOLS)
    protocols = [names[seed % len(names)], *[dice.choice(names)] * (dice.random() < 0.15)]
    links = [_link(dice, protocol, number) for number, protocol in enumerate(protocols)]
    devices = []
    for link in links:
        count = dice.choice((1, 2, 2, 2, 3, 4)) if len(links) == 1 else dice.choice((1, 2))
        for station in range(1, min(count, PROTOCOLS[link.protocol].most_stations) + 1):
            devices.append(_device(dice, "abcd"[len(devices)], link, station))
    if dice.random() < 0.2:
        twin = dice.choice(devices)
        lots = tuple(each for each in twin.records if each == "lot")
        devices.append(Device("twin", twin.link, twin.station, dice.choice((1, 2, 30)), records=lots))
    steps = [
        (
            0,
            "produce",
            device.name,
            record,
            dice.choice((0.3, 2, 2, 5, 5) if record == "part" else (1.3, 4.3, 4.3)),
        )
        for device in devices
        for record in device.records
        if device.name != "twin"
    ]
    for _ in range(dice.randint(2, 4)):
        at, device = round(dice.uniform(1, _LENGTH), 3), dice.choice(devices)
        steps += _trouble(dice, at, device, devices)
        # Commands come close to a trouble, since that is where the two can meet.
        for _ in range(dice.randint(0, 3)):
            near = round(max(0.5, at + dice.choice((-0.3, 0, 0, 2)) + dice.uniform(-0.3, 0.3)), 3)
            steps.append((near, *_command(dice, dice.choice([device, *devices]))))
    disks = [step for step in steps if step[1] == "disk_trouble"]
    steps = [step for step in steps if step not in disks[1:]]
    return Scenario(devices, sorted(steps, key=lambda step: step[0]), seed)


def _link(dice, protocol, number):
    kind = dice.choice([*PROTOCOLS[protocol].kinds, PROTOCOLS[protocol].kinds[0]])
    return Link(
        protocol,
        kind,
        baud=dice.choice((9600, 19_200, 38_400, 115_200)),
        turnaround=dice.choice((0.004, 0.01, 0.04)),
        timeout=dice.choice((0.15, 0.15, 0.3, 0.5, 1)),
        retries=dice.choice((0, 0, 1, 2)),
        keep_open=kind != "tcp" or dice.random() < 0.7,
        variant=dice.random() < 0.5,
        number=number,
    )


def _device(dice, name, link, station):
    records = tuple(each for each in ("part", "lot") if dice.random() < 0.35)
    return Device(
        name,
        link,
        station,
        scan=dice.choices(
            (0.1, 0.5, 1, 2, 5, 30, 900), (1, 2, 8, 8, 3, 2 - bool(records), 2 - bool(records))
        )[0],
        watchdog=dice.choice((0, 0, 0, 0.5, 1, 2)),
        pulse=dice.choice((0, 0.1, 0.3, 1.5, 3)),
        records=records,
        ack=WRONG_ACK if "part" in records and dice.random() < 0.15 else ACK,
        setpoints=dice.choice((2, 2, 4, 16)),
        verify=dice.random() < 0.25,
        max_read=dice.choice((None, None, 16)),
    )


def _command(dice, device):
    setpoints = [f"s{each}" for each in SETPOINTS[: device.setpoints]]
    kinds = ["one", "scattered", *["pulse", "pulse", "recipe"] * bool(device.pulse)]
    kind = dice.choice(kinds + ["stop"] * 2 * PROTOCOLS[device.link.protocol].stops)
    tags = {
        "one": [dice.choice(setpoints)],
        "scattered": dice.sample(setpoints, len(setpoints)),
        "pulse": [f"b{each}" for each in dice.sample(PULSED, dice.choice((1, 1, 1, 4)))],
        "recipe": [*setpoints[:2], f"b{dice.choice(PULSED)}"],
    }
    return ("stop", device.name) if kind == "stop" else ("write", device.name, *tags[kind])


def _trouble(dice, at, device, devices):
    name, seconds = device.name, dice.choice((0.5, 2, 4))
    match dice.choice(
        ("dead", "dead", "lossy", "slow", "refusing", "flood", "reload", "reload", "end", "disk")
    ):
        case "dead":
            is_long = device.link.timeout < 0.2 and not device.link.retries and dice.random() < 0.3
            if seconds == 4 and device.link.quiet == 0.5 and not device.link.retries:
                return [(at, "fault", name, "dead", 80)]  # its pauses grow beyond the usual 5 s
            return [(at, "fault", name, "dead", 35 if is_long else 2 * seconds)]
        case "lossy":
            fate = dice.choice(("lost request", "lost reply", "late"))
            return [(at, "fault", name, fate, seconds, dice.choice((0.2, 0.6)), dice.choice((None, "write")))]
        case "slow":
            return [(at, "fault", name, "slow", seconds)]
        case "refusing":
            return [
                (at, "fault", name, "refused", seconds, dice.choice((0.4, 1)), dice.choice((None, "write")))
            ]
        case "flood":
            return [(at, "flood", name, dice.choice((10, 20, 60)))]
        case "reload":
            return _reload(dice, at, device, devices, seconds)
        case "end":
            return [(at, "restart", dice.choice(("SIGTERM", "kill")), dice.choice((0, 2)))]
    return [(at, "disk_trouble", seconds, dice.choice((0, 0, 0.1, 0.7)))]


def _reload(dice, at, device, devices, seconds):
    name, later = device.name, round(at + seconds, 3)
    match dice.choice(("description", "description", "added", "read_only", "removed", "renamed")):
        case _ if device.ack != ACK:
            return [(at, "reload", name, {"ack": ACK})]
        case "added":
            return [(at, "reload", name, {"added": True})]
        case "read_only":
            return [(at, "reload", None, {}, True), (later, "reload", None, {}, False)]
        case "removed" if device is not devices[0]:  # a configuration needs one device
            back = [(later, "reload", name, {"removed": False})] * dice.randint(0, 1)
            return [(at, "reload", name, {"removed": True}), *back]
        case "renamed":
            return [(at, "reload", name, {"name": f"{name}-new"})]
    return [(at, "reload", name, {"description": f"edited at {at}"})]
