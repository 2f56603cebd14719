import asyncio
import itertools
import secrets
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import click
from pydantic import ValidationError

from edge.cli._common import Mistakes, load_or_exit, run_until_interrupted
from edge.cli._messages import Printer
from edge.config.outputs import outputs_of
from edge.config.problems import explain
from edge.outputs.mqtt.connection import UNSENDABLE, Connection, ConnectionLost, Incoming
from edge.outputs.mqtt.dialling import Dialler, Login, off_the_loop
from edge.outputs.mqtt.packet import Packet
from edge.outputs.platforms.registry import platform_named
from edge.outputs.settings import MqttSettings
from edge.simulation.places import simulated
from edge.state import MAIN
from edge.tasks import first_of
from topics.sparkplug.names import NAMESPACE


@click.command()
@click.argument("where", metavar="[CONFIG|BROKER_URL]", default="mqtt://127.0.0.1:1883")
@click.option(
    "--topic", "-t", "topics", multiple=True, help="Subscribe to this instead of all of our topics."
)
@click.option("--count", "-n", type=click.IntRange(min=1), help="Exit after this many messages.")
@click.option(
    "--output", metavar="NAME", default=MAIN, show_default=True, help="With CONFIG, which output to watch."
)
@click.option(
    "--simulated", "of_simulator", is_flag=True, help="With CONFIG, watch `plc-edge run --simulated`."
)
def watch(where: str, topics: Sequence[str], count: int | None, output: str, of_simulator: bool) -> None:
    """Subscribe, and print JSON and Sparkplug messages readably, until Ctrl-C.

    With CONFIG it uses that file's broker and credentials, which must be allowed to read. By default it
    watches mqtt://127.0.0.1:1883. It publishes nothing.
    """
    if "://" in where:
        settings, defaults = broker_at(where), ["plc/#", f"{NAMESPACE}/#"]
    else:
        config = load_or_exit(Path(where))
        outputs = {
            each.name: each for each in outputs_of((simulated(config) if of_simulator else config).settings)
        }
        if output not in outputs:
            raise Mistakes(f"{where} has no output {output!r}; it has {', '.join(outputs)}")
        settings, platform = outputs[output].mqtt, platform_named(outputs[output].mqtt.platform)
        if not (defaults := platform.topics_to_watch(outputs[output])):
            raise Mistakes(f"{platform.title} shows no subscriber what is published; look there instead")
    run_until_interrupted(_watch(settings, topics or defaults, count))


def broker_at(url: str) -> MqttSettings:
    try:
        return MqttSettings.model_validate({"url": url})
    except ValidationError as error:
        raise Mistakes("\n".join(message for _, message in explain(error, MqttSettings))) from None


async def subscribed(
    settings: MqttSettings, topics: Sequence[str], on_message: Callable[[Incoming], None]
) -> Connection:
    """A connection under a client id of its own, so that it never displaces a connector."""
    failures = []
    for broker in settings.url:
        try:
            credentials = await off_the_loop(partial(settings.credentials, broker))
            login = Login(f"plc-edge-{secrets.token_hex(6)}", *credentials)
            connection = await Dialler().dial(settings, broker, login, lambda: None)
            connection.on_message = on_message
            for topic in topics:
                answer = asyncio.get_running_loop().create_future()
                connection.send(Packet(topic, retain=True), answer.set_result)
                await first_of(answer, connection.watch())
                if answer.result() == UNSENDABLE:
                    raise Mistakes("--topic: Invalid subscription filter.")
                if answer.result() >= 0x80:
                    raise click.ClickException(f"the broker denied the subscription to {topic}")
            return connection
        except ConnectionLost as error:
            failures.append(f"broker {broker}: {error}")
    raise click.ClickException("\n".join(failures))


async def _watch(settings: MqttSettings, topics: Sequence[str], count: int | None) -> None:
    printer, arrivals = Printer(), asyncio.Queue[Incoming]()
    connection = await subscribed(settings, topics, arrivals.put_nowait)
    click.echo(f"Watching {' and '.join(topics)} on {connection.broker}", err=True)

    async def show() -> None:
        for _ in range(count) if count else itertools.count():
            click.echo(printer.line(await arrivals.get()))

    try:
        await first_of(show(), connection.watch())
    except ConnectionLost as error:
        raise click.ClickException(f"broker {connection.broker}: {error}") from None
    finally:
        connection.close(with_will=False)
