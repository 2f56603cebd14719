"""A device's `watchdog` and `records`, and what keeps them from working."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

from edge.config.settings import DeviceSettings, RecordSettings
from edge.config.tag_table import TagTable
from edge.config.tags import DeviceRules, check_fits
from edge.protocols.device import Device, Record, Watchdog
from edge.protocols.driver import Driver
from edge.protocols.memory import Write
from edge.protocols.tag import Tag
from edge.protocols.values import Value
from edge.suggestions import suggestion

_FLOAT_WRAPS_AT = 32_767


def signals_of(
    settings: DeviceSettings, table: TagTable, rules: DeviceRules, fault: Callable[[str, str], None]
) -> tuple[Watchdog | None, list[Record]]:
    """An `ack` in the table is moved to its trigger's scan, since each scan compares the two."""
    watchdog, records, taken = None, list[Record](), set(rules.driver.event_sources())
    tags = table.tags
    for name in (settings.watchdog and settings.watchdog.tag, *(each.ack for each in settings.records)):
        if name in table.doubted:
            fault("tags_file", f"{name} is to be written by the connector, but {table.doubted[str(name)]}")
    if given := settings.watchdog:
        try:
            tag = _written(given.tag, tags, rules)
            watchdog = Watchdog(tag, given.every, given.output, _counts(tag, rules.driver))
        except ValueError as error:
            fault("watchdog", f"watchdog: {error}")
    for each in settings.records:
        try:
            if each.name in taken:
                raise ValueError("this name is taken by another record or a ring")
            taken.add(each.name)
            records.append(record := _record(each, tags, rules))
            if record.ack:  # the record is kept, so that its overlaps are named in the same run
                _check_ack(record.ack, record.trigger)
        except ValueError as error:
            fault("records", f"record {each.name}: {error}")
    return watchdog, records


def unfit_acks(device: Device) -> Iterator[str]:
    """Warnings and not errors, since the program may keep its trigger within what the device takes."""
    for record in device.records:
        ack, trigger = record.ack, record.trigger
        highest = trigger.codec.raw_range[1] if trigger.codec.whole else True
        if ack and ack.accepts(highest) and (reason := _refusal(device.driver, ack, highest)):
            yield (
                f"record {record.name}: the ack {ack.name} cannot hold every value of the trigger "
                f"{trigger.name}, since {reason}. Records stop while the trigger is beyond that"
            )


def _counts(tag: Tag, driver: Driver[Any]) -> range:
    if tag.codec.type == "bool":
        return range(2)
    most = tag.codec.raw_range[1] if tag.codec.whole else _FLOAT_WRAPS_AT
    first = max(0, math.ceil(tag.min or 0))
    low, stop = first, math.floor(most if tag.max is None else min(most, tag.max)) + 1
    while low < stop:  # a search for the first value that the driver refuses; `bisect` ends at 63 bits
        middle = (low + stop) // 2
        low, stop = (low, middle) if _refusal(driver, tag, middle) else (middle + 1, stop)
    if len(list(islice(filter(tag.accepts, range(first, stop)), 2))) < 2:
        raise ValueError(
            f"{tag.name} has no room to count. It needs two whole numbers from 0 up that lie between its min "
            "and max, are not among its null_values, and can be written to its address"
        )
    return range(first, stop)


def _refusal(driver: Driver[Any], tag: Tag, value: Value) -> str | None:
    write = Write(tag.address.area, tag.address.cell, *tag.codec.encode(value))
    try:
        driver.check_write(write)
    except ValueError as error:
        return str(error)
    return None


def _record(settings: RecordSettings, tags: dict[str, Tag], rules: DeviceRules) -> Record:
    trigger, members = (
        _tag(settings.trigger, tags, rules),
        [_tag(name, tags, rules) for name in dict.fromkeys(settings.tags)],
    )
    if trigger.codec.type == "string" or trigger.deadband:
        raise ValueError(f"the trigger {trigger.name} must be a bool or a number, with no deadband")
    if settings.ack is None:
        return Record(settings.name, trigger, members, None)
    tags[settings.ack] = ack = replace(_written(settings.ack, tags, rules), scan=trigger.scan)
    return Record(settings.name, trigger, members, ack)


def _check_ack(ack: Tag, trigger: Tag) -> None:
    if ack.deadband:
        raise ValueError(f"the ack {ack.name} cannot have a deadband")
    for value in (
        *_extremes(trigger),
        *(set(ack.codec.shape.null_values) - set(trigger.codec.shape.null_values)),
    ):
        if not ack.accepts(value):
            raise ValueError(
                f"the ack {ack.name} cannot hold every value of the trigger {trigger.name}, such as "
                f"{str(value).lower()}. Give both the same type"
            )


def _extremes(trigger: Tag) -> Iterator[bool | int | float]:
    codec = trigger.codec
    if codec.type == "bool":
        yield from (False, True)
    elif not codec.whole or codec.scaled:
        raise ValueError(
            f"with an ack, the trigger {trigger.name} must be a bool or an unscaled whole number"
        )
    else:
        yield from (*codec.raw_range, 1)


def _tag(name: str, tags: dict[str, Tag], rules: DeviceRules) -> Tag:
    if rules.driver.link.listens:
        raise ValueError("this needs a link that we poll, not a listening one")
    if name not in tags:
        raise ValueError(f"the device has no tag {name!r}{suggestion(name, tags)}")
    return tags[name]


def _written(name: str, tags: dict[str, Tag], rules: DeviceRules) -> Tag:
    """We write it because the configuration says so, so it need not be `writable`, only able to be."""
    tag = _tag(name, tags, rules)
    if tag.codec.type == "string" or tag.codec.scaled or tag.pulse:
        raise ValueError(f"{name} must be a bool or an unscaled number, with no pulse")
    check_fits(replace(tag, writable=True), rules)
    return tag
