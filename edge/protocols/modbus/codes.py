"""Exception codes: what each means, what it leaves certain, and which setting may help."""

from edge.links.errors import BadReply, Refused
from edge.protocols.modbus import frames

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE = 0x01, 0x02, 0x03
ACCEPTED, BUSY, NO_PATH, NO_TARGET = 0x05, 0x06, 0x0A, 0x0B

_MEANINGS = {
    ILLEGAL_FUNCTION: "the device does not accept this function",
    ILLEGAL_ADDRESS: "the device does not accept this address",
    ILLEGAL_VALUE: "the device does not accept this value or count",
    0x04: "the device failed while it carried out the request",
    ACCEPTED: "the device has accepted the request, but has not finished it",
    BUSY: "the device is busy",
    0x07: "the device cannot carry out the request",
    0x08: "the device found a parity error in its memory",
    NO_PATH: "the gateway has no path to this unit",
    NO_TARGET: "the unit did not answer the gateway",
}
_NOTHING_DONE = (ILLEGAL_FUNCTION, BUSY, NO_PATH)
_CELL_AT_FAULT = (ILLEGAL_ADDRESS, ILLEGAL_VALUE)
_WITHOUT = {
    frames.WRITE_COIL: "write_functions: multiple",
    frames.WRITE_REGISTER: "write_functions: multiple",
    frames.WRITE_COILS: "write_functions: single",
    frames.WRITE_REGISTERS: "write_functions: single",
    frames.MASK_WRITE: "mask_write: false",
}


class ExceptionReply(Refused):
    """The refusal of a request that reads, or that writes this many tags."""

    def __init__(self, code: int, request: bytes, tags: int) -> None:
        meaning = _MEANINGS.get(code, "the Modbus specification does not define this code")
        # Some devices write register by register, and stop at the first one that they refuse.
        untouched = code in _NOTHING_DONE or (code in _CELL_AT_FAULT and tags == 1)
        super().__init__(
            f"exception {code:02X}: {meaning}{_advice(code, request)}",
            address=code in _CELL_AT_FAULT,
            busy=code == BUSY,
            absent=code in (NO_PATH, NO_TARGET),
            uncertain=tags > 0 and not untouched,
        )
        self.code = code


def refusal(reply: bytes, request: bytes, tags: int, *, numbered: bool) -> ExceptionReply | BadReply:
    if len(reply) != 2:
        return BadReply(f"the exception reply has {len(reply)} bytes instead of 2")
    error = ExceptionReply(reply[1], request, tags)
    if error.code == ACCEPTED and not numbered:
        return BadReply(str(error))  # the real reply may follow, so the link must be brought back in step
    return error


def other_function(request: bytes) -> str:
    """Advice to end a message with, for a device that may lack the function of this write."""
    function, _, count = frames.HEAD.unpack_from(request)
    if _is_multiple_for_one(function, count):
        return f"; if the device refuses function {function} for one address, set `write_functions: auto`"
    return f"; if the device lacks function {function}, set `{_WITHOUT[function]}`"


def _advice(code: int, request: bytes) -> str:
    function, _, count = frames.HEAD.unpack_from(request)
    if code == ILLEGAL_FUNCTION and function not in frames.READS:
        return other_function(request)
    if code in _CELL_AT_FAULT and _is_multiple_for_one(function, count):
        return other_function(request)
    if code in _CELL_AT_FAULT and function in frames.READS_OF_REGISTERS and count == 1:
        return "; if the register is half of a 32-bit value, use a 32-bit `type` or set `read_pairs`"
    return ""


def _is_multiple_for_one(function: int, count: int) -> bool:
    return function in (frames.WRITE_COILS, frames.WRITE_REGISTERS) and count == 1
