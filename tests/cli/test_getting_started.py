"""The commands of the getting-started pages and of the README, as a reader would paste them."""

import json
import os
import re
import sys
from pathlib import Path

import pytest

from edge.protocols.registry import PROTOCOLS
from tests.support.broker import accepts, free_port, until

ROOT = Path(__file__).parents[2]
ADDRESSES = {
    "mewtocol": "DT100",
    "micrex-sx": "%MW1.100",
    "sharp-jw": "09000",
    "cpl": "1001W",
    "savenet": "DI1",
    "modbus": "40101",
}


async def follow(plant, lines):
    """Only the ports differ from the page, so that tests can run side by side."""
    port = free_port()
    env = os.environ | {
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        "PLC_EDGE_HTTP__LISTEN": plant.config["http"]["listen"],
        "PLC_EDGE_MQTT__URL": plant.broker.url,
    }
    for line in lines:
        command = line.partition("  #")[0].strip().removesuffix("&")
        command += f" --link tcp://127.0.0.1:{port}" * (" init " in line)
        process = await plant.launch("sh", "-c", f"exec {command}", cwd=plant.directory, env=env)
        if " simulate " in line:
            await until(lambda: accepts(port), lambda: plant.log)
        elif " run " in line:
            await plant.mqtt.wait("plc/line-1-simulated/plc1/data", lambda data: "errors" not in data)
        else:
            assert await process.wait() == 0, plant.log
    assert not (plant.directory / "data").exists()


@pytest.mark.parametrize("page", ["getting-started.md", "getting-started.ja.md"])
async def test_a_getting_started_page_leads_to_a_written_value(plant, page):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    (plant.directory / "tags.csv").write_text(
        re.search(r"```csv\n(.*?)```", text, re.DOTALL)[1], encoding="utf-8"
    )
    await follow(plant, "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)).splitlines())
    await plant.mqtt.wait("plc/line-1-simulated/plc1/data", lambda data: 900 in data["values"].values())
    assert json.loads((await plant.get("/api/status"))[1])["node"] == "line-1-simulated"
    assert "warning" not in plant.log


@pytest.mark.parametrize("protocol", PROTOCOLS)
async def test_the_readme_leads_each_protocol_from_a_list_to_live_values(plant, protocol):
    (plant.directory / "tags.csv").write_text(f"name,address,type\nlevel,{ADDRESSES[protocol]},WORD\n")
    lines = re.findall(r"^plc-edge .*", (ROOT / "README.md").read_text(encoding="utf-8"), re.MULTILINE)
    await follow(
        plant, [line.replace("mewtocol", protocol) for line in lines if " --" in line or "&" in line]
    )
