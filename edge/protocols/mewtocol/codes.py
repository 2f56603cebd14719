"""The error codes, which COM and DAT share."""

from edge.links.errors import Refused

BAD_BCC = 0x40
BAD_FORMAT = 0x41
UNSUPPORTED = 0x42
OUT_OF_TURN = 0x43
BAD_VALUE = 0x45
BUSY = 0x53
BAD_PARAMETER = 0x60
BAD_RANGE = 0x61
BAD_REGISTRATION = 0x62
WRONG_MODE = 0x63
PROTECTED = 0x65
BAD_STEP = 0x66

_MEANINGS = {
    0x21: "the link did not acknowledge the frame",
    0x22: "the other station's receive buffer overflowed",
    0x23: "two stations have the same number",
    0x24: "the link unit has a hardware fault",
    0x25: "the link has a hardware fault",
    0x26: "the unit's own station number is not from 1 to 64",
    0x27: "the link does not support this kind of packet",
    0x28: "the station did not respond",
    0x29: "the buffer is closed",
    0x30: "the link could not send in time",
    0x32: "the unit's own buffer overflowed",
    0x33: "the link unit is disconnected from the network",
    0x36: "there is no such station",
    0x38: "the link failed",
    BAD_BCC: "the request arrived with a wrong check code",
    BAD_FORMAT: "the request has a wrong format or is too long",
    UNSUPPORTED: "the unit does not support this command",
    OUT_OF_TURN: "the unit is waiting to send the rest of an earlier reply",
    BAD_VALUE: "the value is outside the range that this register accepts",
    0x50: "there is no such route",
    0x51: "the unit's send buffer is full",
    0x52: "the unit cannot send to other stations",
    BUSY: "the unit is busy with an exchange of several frames",
    BAD_PARAMETER: "the area does not exist, or this command cannot use it",
    BAD_RANGE: "the address or range is outside this PLC's memory",
    BAD_REGISTRATION: "there are too many monitor registrations, or none",
    WRONG_MODE: "the PLC is in the wrong mode; start and stop need REMOTE, and a restore needs PROG",
    PROTECTED: "the memory is write-protected",
    BAD_STEP: "the program address is out of range",
    0x67: "there is no such data",
    0x72: "the transfer was not acknowledged in time",
    0x73: "the send buffer did not empty in time",
    0x74: "the transfer got no response in time",
}
_ABSENT = {0x28, 0x30, 0x33, 0x36}
# A unit on the way reports these, and cannot know whether the PLC acted.
_UNCERTAIN = {0x21, 0x24, 0x25, 0x28, 0x29, 0x30, 0x32, 0x38, 0x72, 0x73, 0x74}


class ErrorReply(Refused):
    def __init__(self, code: int, hint: str = "") -> None:
        super().__init__(
            f"MEWTOCOL error {code:02X}: {_MEANINGS.get(code, 'not a documented code')}{hint}",
            address=code in (BAD_RANGE, BAD_STEP),
            busy=code in (BAD_BCC, 0x51, BUSY),
            absent=code in _ABSENT,
            uncertain=code in _UNCERTAIN or code not in _MEANINGS,
        )
        self.code = code
