"""The protocols by name. Each is imported only when a configuration asks for it."""

from importlib import import_module
from importlib.resources import files
from typing import Any

from edge.protocols.driver import Driver

PROTOCOLS = {
    "mewtocol": "edge.protocols.mewtocol.driver:MewtocolDriver",
    "micrex-sx": "edge.protocols.micrex_sx.driver:MicrexDriver",
    "sharp-jw": "edge.protocols.sharp_jw.driver:SharpDriver",
    "cpl": "edge.protocols.cpl.driver:CplDriver",
    "savenet": "edge.protocols.savenet.driver:SavenetDriver",
    "modbus": "edge.protocols.modbus.driver:ModbusDriver",
}


def driver_class(protocol: str) -> type[Driver[Any]]:
    module, name = PROTOCOLS[protocol].split(":")
    found: type[Driver[Any]] = getattr(import_module(module), name)
    return found


def sample_device(protocol: str) -> str:
    """The YAML of a device's keys, but for `protocol` and `link`, that `demo` and `init` start from."""
    package = PROTOCOLS[protocol].split(":")[0].rpartition(".")[0]
    return files(package).joinpath("sample.yaml").read_text(encoding="utf-8")
