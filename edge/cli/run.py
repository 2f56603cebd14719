import asyncio
import gc
import linecache
import logging
import signal
from contextlib import ExitStack
from pathlib import Path

import click

from edge.cli._common import (
    Mistakes,
    allow_many_sockets,
    config_argument,
    on_interrupt,
    shard_number,
    shard_option,
)
from edge.config.problems import ConfigError
from edge.connector import Connector, StartError
from edge.reloading import Reloader, announce
from edge.simulation.places import simulated
from edge.simulation.recording import recording
from edge.tasks import Loop, first_of

log = logging.getLogger(__name__)


@click.command()
@config_argument
@shard_option
@click.option(
    "--record",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Log the latest 16 MiB of frames to this file and FILE.1, for `simulate --replay` or a bug report.",
)
@click.option(
    "--simulated",
    "to_simulator",
    is_flag=True,
    help="Talk to `plc-edge simulate CONFIG` instead of the real devices, as the node NODE-simulated.",
)
def run(path: Path, shard: str | None, record: Path | None, to_simulator: bool) -> None:
    """Poll the devices into MQTT and take commands, until SIGTERM or Ctrl-C.

    CONFIG and its tag lists are loaded again when they change, or on SIGHUP.
    """
    reloader = Reloader(path, simulated if to_simulator else lambda config: config)
    try:
        config = reloader.load_first()
    except ConfigError as error:
        raise Mistakes(str(error)) from None
    number = shard_number(shard, config.settings.shards)
    announce(config)
    if to_simulator:
        log.warning("the values that this run publishes come from the simulator")
    allow_many_sockets()
    with ExitStack() as stack:
        try:
            trace = stack.enter_context(recording(record)) if record else None
        except OSError as error:
            raise click.ClickException(f"cannot record to {record}: {error.strerror}") from None
        try:
            connector = Connector(config, number, trace)
            del config  # or its tags would outlast the reload that replaces them
            with asyncio.Runner(loop_factory=Loop) as runner:
                runner.run(_serve(connector, reloader))
        except StartError as error:
            raise click.ClickException(str(error)) from None


async def _serve(connector: Connector, reloader: Reloader) -> None:
    on_interrupt(connector.stop)
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, reloader.ask)
    linecache.clearcache()  # of the sources from which the settings took their descriptions
    gc.collect()
    gc.freeze()  # or each full collection would walk every tag, and pause the scans
    await first_of(connector.run(), reloader.run(connector))
