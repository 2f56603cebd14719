import socket
from contextlib import asynccontextmanager
from dataclasses import replace

import pytest
from click.testing import CliRunner

from edge.cli import main
from edge.config.load import load
from edge.links import channel as channel_module
from edge.links.channel import Channel
from edge.links.errors import LinkDown, NoReply
from edge.links.line import Line, Timing
from tests.protocols.sharp_jw.module import Module
from tests.support.bench import bench
from tests.support.broker import free_port, until
from tests.support.virtual import device_of


@asynccontextmanager
async def connected(**settings):
    async with bench("sharp-jw") as plc, Module(plc.server.link.port) as plc.module:
        plc.channel = Channel(replace(plc.driver.link, port=plc.module.port, **settings))
        plc.line = Line(plc.channel, Timing(5))
        assert await plc.read("09000") == 0
        yield plc
        await plc.channel.close()


async def pull_the_cable(plc):
    plc.module.plugged = False
    with pytest.raises(NoReply):
        await plc.driver.status(Line(plc.channel, Timing(0.05)))
    await until(lambda: all(task.done() for task in plc.module._tasks))
    plc.module.plugged = True


@pytest.fixture(autouse=True)
def no_pause_before_reopening(monkeypatch):
    monkeypatch.setattr(channel_module, "_REOPEN_AFTER", 0)


async def test_after_a_pulled_cable_we_come_back_from_the_same_port():
    async with connected() as plc:
        await pull_the_cable(plc)
        assert await plc.read("09000") == 0
        first, second = plc.module.accepted
        assert (second, plc.module.refused) == (first, [])


async def test_the_module_refuses_a_link_that_takes_a_new_port():
    async with connected(keeps_source_port=False) as plc:
        await pull_the_cable(plc)
        with pytest.raises(NoReply):
            await plc.read("09000")
        assert plc.module.refused


async def test_a_port_that_was_taken_meanwhile_gives_way_to_a_new_one_which_is_then_kept():
    async with connected() as plc:
        await plc.channel.close()
        await until(lambda: plc.module.holder is None)
        with socket.create_server(("127.0.0.1", plc.module.accepted[0])):
            assert await plc.read("09000") == 0
        await pull_the_cable(plc)
        assert await plc.read("09000") == 0
        first, second, third = plc.module.accepted
        assert first != second == third


async def test_a_configured_port_never_gives_way_and_the_error_names_it():
    async with connected(source_port=(port := free_port())) as plc:
        with pytest.raises(LinkDown, match=f"source_port {port} is in use"):
            await Channel(plc.channel.link).ready(5, 0, 0)
        await plc.channel.close()
        with socket.create_server(("127.0.0.1", port)), pytest.raises(LinkDown, match=f"{port} is in use"):
            await plc.read("09000")


def test_init_writes_a_source_port(tmp_path):
    assert CliRunner().invoke(main, ["init", f"{tmp_path}/c.yaml", "--protocol", "sharp-jw"]).exit_code == 0
    assert load(tmp_path / "c.yaml").devices[0].link.source_port == 3001


@pytest.mark.parametrize(
    ("link", "warned"),
    [
        ("tcp://192.0.2.1:3000", True),
        ("tcp://192.0.2.1:3000?source_port=3001", False),
        ("udp://192.0.2.1:3000", False),
        ("tcp://127.0.0.1:3000", False),
    ],
)
def test_a_real_tcp_link_without_a_source_port_gets_a_warning(link, warned):
    driver = device_of([{"name": "a", "address": "09000"}], protocol="sharp-jw", link=link).driver
    assert ["no source_port" in text for _, text in driver.cautions([], [])] == [True] * warned
