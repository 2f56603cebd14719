"""The bits that we write to a unit, named so that every device and notation gives the same name."""

from typing import Any

from edge.protocols.driver import Driver
from edge.protocols.tag import Tag


def key_of(driver: Driver[Any], tag: Tag) -> str:
    """Names a tag's place in what we remember about its unit. It is stored, so its form is fixed."""
    bits = tag.codec.shape.bits
    return driver.absolute_address(tag.address) + (":{}-{}".format(*bits) if bits else "")
