"""What a simulated device does with a PDU. It makes the specification's checks, in the order given there."""

from collections.abc import Mapping

from edge.protocols.memory import Area, swap_bytes
from edge.protocols.modbus import frames
from edge.protocols.modbus.address import READ_FUNCTIONS, whole_pairs
from edge.protocols.modbus.codes import ILLEGAL_ADDRESS, ILLEGAL_FUNCTION, ILLEGAL_VALUE
from edge.protocols.modbus.options import ModbusOptions
from edge.protocols.simulator import Simulator

_TABLES = {function: table for table, function in READ_FUNCTIONS.items()} | {
    frames.WRITE_COIL: "CO",
    frames.WRITE_COILS: "CO",
    frames.WRITE_REGISTER: "HR",
    frames.WRITE_REGISTERS: "HR",
    frames.MASK_WRITE: "HR",
}
_LACKS = {
    "auto": set(),
    "single": {frames.WRITE_COILS, frames.WRITE_REGISTERS},
    "multiple": {frames.WRITE_COIL, frames.WRITE_REGISTER},
}


class _Refusal(Exception):
    """Its argument is the exception code."""


class SimulatedDevice(Simulator):
    """Every address exists unless it is `missing`. The device lacks what its keys say that it lacks."""

    def __init__(self, options: ModbusOptions, areas: Mapping[str, Area]) -> None:
        super().__init__()
        self.unit = options.unit
        self.functions = _TABLES.keys() - _LACKS[options.write_functions]
        self.missing: dict[str, set[int]] = {table: set() for table in areas}
        self.pairs = options.read_pairs
        self._areas = areas

    def execute(self, request: bytes) -> bytes:
        try:
            return self._execute(request)
        except _Refusal as refusal:
            return bytes((request[0] | frames.EXCEPTION, *refusal.args))

    def _execute(self, request: bytes) -> bytes:
        _require(request[0] in self.functions, ILLEGAL_FUNCTION)
        _require(len(request) >= frames.HEAD.size, ILLEGAL_VALUE)
        (function, cell, number), rest = frames.HEAD.unpack_from(request), request[frames.HEAD.size :]
        area = self._areas[_TABLES[function]]
        if function not in frames.MAX_CELLS:
            self._write(area, cell, self._one_cell(function, area, cell, number, rest))
            return request
        _require(1 <= number <= frames.MAX_CELLS[function], ILLEGAL_VALUE)
        if function in frames.READS:
            _require(not rest, ILLEGAL_VALUE)
            data = self._read(area, range(cell, cell + number))
            return bytes((function, len(data))) + data
        size, data = (number + 7) // 8 if area.width == 1 else number * 2, rest[1:]
        _require(len(data) == size and rest[0] == size, ILLEGAL_VALUE)
        self._write(area, cell, frames.unpack_bits(data, number) if area.width == 1 else swap_bytes(data))
        return request[: frames.HEAD.size]

    def _one_cell(self, function: int, area: Area, cell: int, number: int, rest: bytes) -> bytes:
        """The new content of the cell that function 5, 6 or 22 writes."""
        _require(len(rest) == (2 if function == frames.MASK_WRITE else 0), ILLEGAL_VALUE)
        if function == frames.WRITE_COIL:
            _require(number in (frames.COIL_ON, frames.COIL_OFF), ILLEGAL_VALUE)
            return bytes((number == frames.COIL_ON,))
        if function == frames.MASK_WRITE:
            old = int.from_bytes(self.peek(area, cell), "little")
            number = old & number | int.from_bytes(rest, "big") & ~number
        return number.to_bytes(2, "little")

    def _read(self, area: Area, cells: range) -> bytes:
        self._require_cells(area, cells)
        data = self.peek(area, cells.start, len(cells))
        if area.width == 1:
            return frames.pack_bits(data)
        _require(not self.pairs or cells == whole_pairs(cells, int(self.pairs == "odd")), ILLEGAL_ADDRESS)
        return swap_bytes(data)

    def _write(self, area: Area, cell: int, data: bytes) -> None:
        self._require_cells(area, range(cell, cell + len(data) // area.width))
        self.poke(area, cell, data)

    def _require_cells(self, area: Area, cells: range) -> None:
        missing = any(cell in cells for cell in self.missing[area.name])
        _require(cells.stop <= area.size and not missing, ILLEGAL_ADDRESS)


def _require(condition: bool, code: int) -> None:
    if not condition:
        raise _Refusal(code)
