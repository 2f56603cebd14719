"""What `probe` tries, and what it advises."""

from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import quote, urlencode

from edge.links.link import Link

ADVICE = (
    "`unit` is the device's Modbus address. Only common ones were tried: give yours with --set unit=17.",
    "Many devices have Modbus switched off until it is enabled in their menu. The usual TCP port is 502.",
    "Many devices take only one TCP connection, or only connections from addresses that they know.",
    "A gateway that converts the protocol needs `framing: tcp`, and a raw device server `framing: rtu`.",
    "On a serial line, other baud rates and parities are tried with one unit only: 1, or the one you give.",
    "A serial line can have only one master. Connect the signal ground, and terminate both ends.",
)
FIRST_ADDRESSES = ("HR0", "IR0", "HR1", "IR1", "HR100", "HR1000", "HR40000", "CO0", "DI0")
"""Where the maps of devices often begin. HR40000 is the start of SunSpec."""

_OTHER_UNITS = (*range(2, 11), 100, 126, 247)
_SERIAL_SETTINGS = (
    *((baud, parity) for baud in (9600, 19200) for parity in "NEO"),
    *((baud, parity) for baud in (38400, 115200, 57600, 4800, 2400) for parity in "NE"),
)


def variants(link: Link) -> Iterator[Mapping[str, Any]]:
    yield {"unit": 1}
    if not link.serial:
        yield from ({"unit": 255}, {"unit": 0})
        if link.kind == "tcp":
            yield {"unit": 1, "gap": "1s"}
        yield from ({"unit": 1, "check_transaction_id": False}, {"unit": 1, "framing": "rtu"})
    yield from ({"unit": unit} for unit in _OTHER_UNITS)
    if link.kind in ("serial", "rfc2217"):  # the settings of a raw device server are not ours to change
        for baud, parity in _SERIAL_SETTINGS:
            if (baud, parity) != (link.baud, link.parity):
                yield {"link": _url(link, baud, parity), "unit": 1}


def _url(link: Link, baud: int, parity: str) -> str:
    plain = Link(link.kind)
    kept = {
        key: str(getattr(link, key)).lower()
        for key in ("stopbits", "rs485", "echo")
        if getattr(link, key) != getattr(plain, key)
    }
    if link.turnaround != plain.turnaround:
        kept["turnaround"] = f"{link.turnaround * 1000:g}ms"
    place = f"serial://{quote(link.host, safe='/:')}" if link.kind == "serial" else str(link)
    return f"{place}?{urlencode({'baud': baud, 'parity': parity} | kept)}"
