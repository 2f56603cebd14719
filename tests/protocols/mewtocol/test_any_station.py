"""`station: EE` reaches every unit on a link, so beside another station it may change nothing."""

import asyncio

import pytest
import yaml
from click.testing import CliRunner

from edge.cli import main
from edge.commands.orders import ReadOrder, WriteOrder, check
from edge.config.load import load
from tests.protocols.mewtocol.wire import texts
from tests.support.virtual import polling, virtual_time
from topics.commands import Command, Rejection

WRITE = Command("any", "write", {"values": {"speed": 5}})


@pytest.fixture
def configure(tmp_path):
    def loaded(*others, **keys):
        common = {
            "protocol": "mewtocol",
            "link": f"serial://{tmp_path}/tty",
            "allow": ["stop", "fill"],
            "tags": [{"name": "speed", "address": "DT0", "writable": True}],
        }
        devices = [common | {"name": "any", "station": "EE"} | keys]
        devices += [common | {"name": f"other{n}"} | other for n, other in enumerate(others)]
        document = {"node": "n", "shards": 2, "mqtt": {"url": "mqtt://127.0.0.1"}, "devices": devices}
        (tmp_path / "c.yaml").write_text(yaml.safe_dump(document))
        return load(tmp_path / "c.yaml")

    return loaded


def cautions(config):
    return [each.message for each in config.warnings if "station: EE" in each.message]


def test_beside_another_station_it_loads_with_a_warning_and_can_only_be_read(configure):
    config = configure({"station": 2})
    anyone, second = config.devices
    assert [each.partition(":")[0] for each in cautions(config)] == ["device any"]
    fill = Command("any", "fill", {"address": "DT0", "count": 1, "value": 0})
    for command in (WRITE, Command("any", "stop", {}), fill):
        with pytest.raises(Rejection, match="station: EE") as rejection:
            check(command, anyone, read_only=False)
        assert (rejection.value.outcome.status, rejection.value.outcome.code) == ("rejected", "not_allowed")
    assert isinstance(check(Command("any", "read", {}), anyone, read_only=False), ReadOrder)
    assert isinstance(check(WRITE, second, read_only=False), WriteOrder)


@pytest.mark.parametrize(
    "others",
    [[], [{"station": "EE"}], [{"station": 2, "link": "serial:///dev/other"}], [{"station": 2, "shard": 1}]],
)
def test_as_the_only_unit_on_its_line_it_takes_commands(configure, others):
    config = configure(*others, shard=0)
    assert cautions(config) == []
    assert isinstance(check(WRITE, config.devices[0], read_only=False), WriteOrder)


def test_a_reload_sees_the_device_as_changed_when_only_its_neighbour_is_new(configure):
    alone, beside, again = (configure(*others).devices[0] for others in ([], [{}], [{}]))
    assert alone.fingerprint != beside.fingerprint == again.fingerprint


@pytest.mark.parametrize(
    "line", ["write {0} any speed=5", "action {0} any stop", "program restore {0} any {0}"]
)
def test_the_command_line_rejects_a_change_before_it_opens_the_link(configure, line):
    result = CliRunner().invoke(main, [*line.format(configure({"station": 2}).path).split(), "--yes"])
    assert result.exit_code == 2 and "rejected: every unit on the link" in result.output


@pytest.mark.parametrize(("others", "registers"), [([], True), ([{"station": 2}], False)])
@virtual_time
async def test_it_does_not_replace_the_monitor_lists_of_the_other_stations(configure, others, registers):
    async with polling(configure(*others, monitor=True).devices[0]) as rig:
        rig.set("DT0", 7, device="any")
        await asyncio.sleep(5)
    assert rig.history("speed", "any") == [7]
    assert any(text.startswith(("MC", "MD")) for text in texts(rig.requests)) is registers
