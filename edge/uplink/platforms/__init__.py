"""The IoT platforms by name. Each is imported only when a configuration asks for it."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from edge.uplink.platforms.platform import Platform

PLATFORMS = {
    "aws-iot": "aws_iot:AwsIot",
    "azure-iot-hub": "azure_iot_hub:AzureIotHub",
    "thingsboard": "thingsboard:ThingsBoard",
}


def platform_named(name: str | None) -> "Platform":
    """Without a name, a plain broker."""
    module, kind = (PLATFORMS[name] if name else "platform:Platform").split(":")
    platform: Platform = getattr(import_module(f"{__name__}.{module}"), kind)()
    return platform
