"""The platforms by name. Each is imported only when a configuration asks for it."""

from importlib import import_module

from edge.outputs.platforms.platform import Platform


def platform_named(name: str | None) -> Platform:
    """Without a name, a plain broker. The platform `aws-iot` is `PLATFORM` in the file `aws_iot.py`."""
    if name is None:
        return Platform()
    platform: Platform = import_module(f"{__package__}.{name.replace('-', '_')}").PLATFORM
    return platform
