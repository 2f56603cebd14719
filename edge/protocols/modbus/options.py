"""The keys of a Modbus device."""

from typing import Literal

from pydantic import Field

from edge.protocols.driver import Options


class ModbusOptions(Options):
    unit: int = Field(1, ge=0, le=255)
    """The unit id, which manuals also call the slave address. With RTU framing it cannot be 0."""
    framing: Literal["tcp", "rtu"] | None = None
    """`rtu` on a serial link and on a link with `baud`, otherwise `tcp`. A raw device server needs `rtu`."""
    write_functions: Literal["auto", "single", "multiple"] = "auto"
    """`single` sends only functions 5 and 6, and `multiple` only 15 and 16. `auto` chooses by the count."""
    mask_write: bool = False
    """Write a bit of a register with function 22, instead of reading the register and writing it back."""
    read_pairs: Literal["even", "odd"] | None = None
    """Read registers in whole pairs, which begin at even or at odd addresses, counted from 0."""
    read_unused: bool = True
    """Let a frame read the addresses between tags, where that saves time."""
    check_transaction_id: bool = True
    """Turn this off only for a device that does not return the transaction id of the request."""
