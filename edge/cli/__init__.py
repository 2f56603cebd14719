"""The `plc-edge` command. Each subcommand is a module, imported only when it is used."""

import os
import signal
import sys
from importlib import import_module

import click

_COMMANDS = (
    "run", "check", "init", "demo", "simulate", "watch", "probe",
    "read", "write", "action", "program", "journal", "schema",
)  # fmt: skip


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        """Signals are taken before the slow imports: process 1 of a container ignores those it has not."""
        if args[:1] == ["run"]:  # nothing is open yet, and the connector takes these over when something is
            signal.signal(signal.SIGHUP, signal.SIG_IGN)
            signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
        elif os.getpid() == 1:
            signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
        return super().resolve_command(ctx, args)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return getattr(import_module(f"edge.cli.{cmd_name}"), cmd_name) if cmd_name in _COMMANDS else None


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(package_name="plc-edge")
def main() -> None:
    """Polls PLCs into MQTT, and writes, starts and stops them from MQTT.

    New here? Try `plc-edge demo`, then `plc-edge init`.
    """
