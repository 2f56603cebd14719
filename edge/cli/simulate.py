from collections.abc import Mapping
from pathlib import Path

import click

from edge import logs
from edge.cli._common import (
    allow_many_sockets,
    config_argument,
    echo_table,
    load_or_exit,
    run_until_interrupted,
)
from edge.config.load import Config
from edge.links.link import Link
from edge.simulation.places import simulated
from edge.simulation.plant import SimulatedPlant
from edge.simulation.recording import Replay, read_recording


@click.command()
@config_argument
@click.option(
    "--replay",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Answer as the devices did in this file from `run --record`, instead of simulating.",
)
def simulate(path: Path, replay: Path | None) -> None:
    """Play the devices of CONFIG, so that it can be tried without a PLC.

    Use it with `plc-edge run CONFIG --simulated`. A link on loopback, or a serial path outside /dev, is
    played where it is, so a plain `run` finds it too. That publishes the values only while the simulator
    runs.
    """
    config = load_or_exit(path)
    played = simulated(config)
    logs.configure("info")
    allow_many_sockets()
    run_until_interrupted(_play(config, played, _replays(replay, config, played) if replay else {}))


def _replays(path: Path, config: Config, played: Config) -> dict[Link, Replay]:
    try:
        recorded = read_recording(path)
    except (OSError, ValueError) as error:
        raise click.ClickException(str(error)) from None
    replays = {
        there.link: recorded.get(str(real.link)) or recorded.get(str(there.link)) or Replay()
        for real, there in zip(config.devices, played.devices, strict=True)
    }
    if not any(replay.exchanges or replay.received for replay in replays.values()):
        raise click.ClickException(
            f"{path} has no frames of these links; it has {', '.join(recorded) or 'none'}"
        )
    return replays


async def _play(config: Config, played: Config, replays: Mapping[Link, Replay]) -> None:
    try:
        async with SimulatedPlant(played.devices, replays) as plant:
            echo_table((each.name, each.protocol, each.link) for each in played.devices)
            click.echo(f"\nPlaying until Ctrl-C. In another terminal: plc-edge run {config.path} --simulated")
            await plant.run()
    except OSError as error:
        raise click.ClickException(str(error)) from None
