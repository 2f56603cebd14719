"""The PLC's clock. Date and time travel in separate frames, so midnight can fall between them."""

import re
from datetime import datetime
from typing import Any, Literal

from edge.clock import unknown_zone
from edge.links.errors import BadReply
from edge.links.line import Line
from edge.protocols.driver import Action, Arguments, Operation
from edge.protocols.sharp_jw import frames
from edge.protocols.sharp_jw.frames import ClockControl, Request
from edge.protocols.sharp_jw.station import Station

_YEARS = range(1970, 2070)  # the clock keeps two digits


class SetClock(Arguments):
    time: str | None = None
    """The PLC's local time, as 2026-03-01T08:30:00. Without it, the connector's local time."""
    control: Literal["run", "hold", "round"] = "run"
    """Then let the clock run, hold it, or round it to the nearest minute."""


def clock_actions(station: Station) -> list[Action]:
    async def read_clock(line: Line) -> dict[str, Any]:
        date = await station.ask(line, frames.read_date())
        hour, minute, second = await station.ask(line, frames.read_time())
        if hour == minute == 0:
            date = await station.ask(line, frames.read_date())
        year, month, day, weekday = date
        year = _YEARS[(year - _YEARS.start) % 100]
        text = f"{year}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}"
        try:
            datetime.fromisoformat(text)
        except ValueError:
            raise BadReply(f"the clock holds {text}, which is no time") from None
        return {"time": text, "weekday": weekday}

    def set_clock(arguments: SetClock) -> Operation:
        given = None if arguments.time is None else _parse(arguments.time)
        if given is None and (fault := unknown_zone()):
            raise ValueError(fault)

        async def send(line: Line) -> dict[str, Any]:
            moment = given or local_now()
            for request in _requests(moment, ClockControl[arguments.control.upper()]):
                await station.ask(line, request, changes=True)
            return {"time": moment.isoformat(timespec="seconds")}

        return lambda line: station.with_permit(line, lambda: send(line))

    return [
        Action("read_clock", "Read the PLC's date and time", lambda _: read_clock, changes=False),
        Action("set_clock", "Set the PLC's date and time", set_clock, SetClock),
    ]


def local_now() -> datetime:
    return datetime.now().astimezone().replace(tzinfo=None)


def _parse(text: str) -> datetime:
    if not re.fullmatch(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?", text):
        raise ValueError("time must be the PLC's local time with no zone, such as 2026-03-01T08:30:00")
    moment = datetime.fromisoformat(text)
    if moment.year not in _YEARS:
        raise ValueError(f"the year must be from {_YEARS[0]} to {_YEARS[-1]}")
    return moment


def _requests(moment: datetime, control: ClockControl) -> list[Request[bytes]]:
    """The time goes first, so that the old time cannot roll the new date over."""
    time = frames.write_time(moment.hour, moment.minute, moment.second, control)
    date = frames.write_date(moment.year % 100, moment.month, moment.day, moment.isoweekday() % 7)
    if (moment.hour, moment.minute) == (23, 59):  # nor may the new time roll over before the date is set
        return [frames.write_time(23, 59, 0, ClockControl.RUN), date, time]
    return [time, date]
