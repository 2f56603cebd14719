import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any, TypeVar

import click
import yaml

from edge.cli._common import Mistakes
from edge.cli._target import device_at, parse_keys, set_option, show_frame, trace_option
from edge.config.devices import link_for
from edge.links.channel import Channel
from edge.links.errors import BadReply, DeviceError, Disconnected, LinkDown, Refused
from edge.links.line import Line
from edge.logs import printable
from edge.protocols.device import Device
from edge.protocols.memory import Address, Block
from edge.protocols.registry import PROTOCOLS, driver_class, sample_device

T = TypeVar("T")

# A PLC with one connection takes a while to listen again after it is closed.
_PATIENCE = 1.5
_PAUSE = 0.55  # a channel does not try a failed link again within half a second

_HINTS = (
    ("connection refused", "The host is there, but nothing listens on this port."),
    ("permission denied", "Add this user to the port's group, which is often dialout."),
    ("no such file", "There is no such port: see `ls /dev/serial/by-id`."),
    ("lock", "Another program is using the port. Is a connector running?"),
    ("in use", "Another program is using the source port. Is a connector running?"),
)


@dataclass(frozen=True, slots=True)
class _Variant:
    keys: Mapping[str, Any]
    device: Device
    addresses: Sequence[Address]
    """The keys are right if any one of these can be read."""

    def __str__(self) -> str:
        return ", ".join(f"{key}: {value}" for key, value in self.keys.items()) or "defaults"


@click.command()
@click.argument("protocol", type=click.Choice(list(PROTOCOLS), case_sensitive=False))
@click.argument("link")
@set_option
@click.option("--address", help="An address that the device has, if it refuses the usual ones.")
@trace_option
def probe(protocol: str, link: str, keys: Sequence[str], address: str | None, trace: bool) -> None:
    """Find out why a device does not answer, and which settings it needs.

    Sends only reads, to LINK alone, with each of the protocol's usual settings until one word is read. Then
    prints a device block to paste. Keys given with --set are kept as they are.

    \b
      plc-edge probe mewtocol tcp://127.0.0.1:4097
      plc-edge probe cpl "serial:///dev/ttyUSB0?baud=19200" --set timeout=500ms
    """
    variants = _variants(protocol, link, parse_keys(keys), address)
    failures: list[tuple[_Variant, DeviceError]] = []
    found = asyncio.run(_search(variants, failures, trace))
    if found is None:
        click.echo(f"\n{_diagnosis(failures)}")
        raise click.exceptions.Exit(1)
    variant, further = found
    click.echo("\nFor your configuration:\n")
    # The other variants stand for other units on the link, of which we know nothing.
    others = [each.device.driver for each in variants if each is not variant]
    if reason := variant.device.driver.why_unchangeable(others):
        click.echo(f"# Caution: use this only if no other unit is on this link. Otherwise, {reason}.")
    block = {"name": "plc1", "protocol": protocol, "link": link, **further, **_plain(variant.keys)}
    block["tags_file"] = "plc1.csv"
    click.echo(yaml.safe_dump({"devices": [block]}, sort_keys=False, allow_unicode=True))


def _variants(protocol: str, link: str, fixed: Mapping[str, Any], address: str | None) -> list[_Variant]:
    """Those of the protocol's variants that go with what the user has given."""
    kind = driver_class(protocol)
    try:
        offered = kind.variants(link_for(kind, link))
    except ValueError as error:
        raise Mistakes(str(error)) from None
    usual = [tag["address"] for tag in yaml.safe_load(sample_device(protocol))["tags"]]
    variants: list[_Variant] = []
    mistakes: list[Mistakes] = []
    for each in offered:
        keys = {key: value for key, value in each.items() if key != "addresses"} | dict(fixed)
        if any(keys == earlier.keys for earlier in variants):
            continue
        try:
            device = device_at(protocol, link, keys)
            texts = [address] if address else each.get("addresses", usual)
            variants.append(_Variant(keys, device, _addresses(device, texts)))
        except Mistakes as mistake:
            mistakes.append(mistake)
    if not variants:
        raise mistakes[0]
    return variants


def _addresses(device: Device, texts: Sequence[str]) -> list[Address]:
    addresses, faults = [], []
    for text in texts:
        try:
            addresses.append(device.driver.parse_address(text))
        except ValueError as error:
            faults.append(f"--address: {error}")
    if not addresses:
        raise Mistakes(faults[0])
    return addresses


async def _search(
    variants: Sequence[_Variant], failures: list[tuple[_Variant, DeviceError]], trace: bool
) -> tuple[_Variant, Mapping[str, Any]] | None:
    """The first variant that reads a word, and any further keys that the device turns out to need."""
    # A channel waits out late answers: those to its own requests, and on a line those to the channel before.
    for link, group in groupby(variants, lambda variant: variant.device.link):
        channel = Channel(link, show_frame if trace else None)
        try:
            for variant in group:
                click.echo(f"{variant} ... ", nl=trace)
                try:
                    return variant, await _examine(variant, Line(channel, variant.device.timing))
                except DeviceError as error:
                    click.echo(printable(str(error)))
                    failures.append((variant, error))
                    if isinstance(error, LinkDown):
                        break
        finally:
            await channel.close()
    return None


async def _examine(variant: _Variant, line: Line) -> Mapping[str, Any]:
    proof = await _read_a_word(variant, line)
    try:
        identity = await _patiently(partial(variant.device.driver.identify, line))
    except BadReply:
        raise
    except DeviceError as error:
        click.echo(printable(f"{proof}, but the device does not tell its model and mode ({error})"))
        return {"status_scan": 0}
    click.echo(printable(f"{proof}: {identity}"))
    return {}


async def _read_a_word(variant: _Variant, line: Line) -> str:
    refusals = []
    for address in variant.addresses:
        block = Block(address.area, range(address.cell, address.cell + 1))
        read = partial(variant.device.driver.read, line, block)
        try:
            await _patiently(read)
            await _patiently(read)  # the first answer may have been a very late one, to another variant
            return f"read {address.text}"
        except Refused as refusal:
            if refusal.absent:
                raise
            refusals.append(refusal)
    raise refusals[0]


async def _patiently(ask: Callable[[], Awaitable[T]]) -> T:
    clock = asyncio.get_running_loop().time
    give_up = clock() + _PATIENCE
    while True:
        try:
            return await ask()
        except (LinkDown, Disconnected):
            if clock() > give_up:
                raise
        await asyncio.sleep(_PAUSE)


def _diagnosis(failures: Sequence[tuple[_Variant, DeviceError]]) -> str:
    for variant, error in failures:
        if isinstance(error, Refused) and not error.absent:
            return (
                f"The device answers in {variant.device.driver.title} ({variant}), but refused every read. "
                "Run this command again with --address and an address from the device's manual."
            )
    device = failures[0][0].device
    advice = "".join(f"\n  - {each}" for each in device.driver.advice)
    return _likely_cause([error for _, error in failures], device) + advice


def _likely_cause(errors: Sequence[DeviceError], device: Device) -> str:
    if all(isinstance(e, LinkDown) or (isinstance(e, Disconnected) and "refused" in str(e)) for e in errors):
        hint = next((hint for words, hint in _HINTS if words in str(errors[0]).lower()), None)
        return (
            f"{hint or 'The link did not open: check the cable, the address and the subnet.'} On the device:"
        )
    if any(isinstance(error, Refused) for error in errors):
        return "A module answers, but the station behind it does not. Check:"
    if any(isinstance(error, BadReply) for error in errors):
        cause = "baud rate or parity" if device.link.serial else "port or protocol"
        return f"Something answers, but not in {device.driver.title}: probably the wrong {cause}. Check:"
    if any(isinstance(error, Disconnected) for error in errors):
        return (
            "The device takes the connection and drops it: it may be in use, or expect another peer. Check:"
        )
    if device.link.serial:
        return "The line is silent: check the wiring (are A and B swapped?), baud rate and parity. Also:"
    if isinstance(errors[-1], LinkDown):
        return "The device took one connection, and did not listen again after we closed it. Check:"
    return "Nothing answers on this port. Check:"


def _plain(value: Any) -> Any:
    """Without the line numbers that `--set` values carry."""
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    return [_plain(each) for each in value] if isinstance(value, list) else value
