"""What the pods run, against simulators and Mosquitto."""

import asyncio
import signal
import socket
from datetime import UTC, datetime, timedelta

import pytest
import trustme

from tests.deploy.chart import ROOT, Release, each_helm, example, tool
from tests.deploy.kubelet import Pod, send
from tests.support.broker import Broker, Listener, free_port, until

FILE = """\
node: n
data_dir: ./elsewhere
http: {{listen: "off"}}
mqtt: {{url: "{url}"}}
devices:
  - name: d
    protocol: mewtocol
    link: {link}
    station: 010
    scan: 100ms
    tags_file: list.csv
    tags: [{{name: speed, address: {address}, writable: true, max: 0100}}]
"""
LIST = {"lists": {"list.csv": "名称,アドレス\r\n油温,DT5\r\n".encode("cp932")}}


def values(plant, link="tcp://127.0.0.1:1", address="DT0", more=""):
    text = FILE.format(url=plant.broker.url, link=link, address=address) + more
    return {"configText": text, "tagListsConfigMap": "lists", "http": {"port": free_port()}}


@each_helm
async def test_the_connector_polls_writes_answers_its_probes_reloads_and_stops(plant, helm):
    plc = await plant.add("d", "mewtocol", [], station=10)
    plc.set("DT5", 41)
    given = values(plant, plc.driver.link)
    release = Release(helm, given)
    assert (await Pod(plant, release, "Job", LIST).run("check"))[0] == 0
    pod = Pod(plant, release, existing=LIST)
    process = await pod.start("plc-edge")
    await plant.expect("d", 油温=41)
    for host in ["127.0.0.1", *["[::1]"] * socket.has_dualstack_ipv6()]:
        for kind in ("startupProbe", "livenessProbe", "readinessProbe"):
            assert await pod.probe(kind, host)
    assert (await plant.command("d", "write", values={"speed": 100}))["status"] == "ok"
    assert plc.raw("DT0") == b"\x64\0"

    changed = Release(helm, given | {"configText": given["configText"].replace("DT0", "DT5")})
    assert changed.all("StatefulSet") == release.all("StatefulSet")
    pod.sync(changed)
    await plant.expect("d", speed=41)

    send(process, signal.SIGTERM)
    assert await asyncio.wait_for(process.wait(), pod.spec["terminationGracePeriodSeconds"]) == 0
    await plant.logged("stopping")
    await until(lambda: not plant.mqtt.payloads("plc/n/status")[-1]["online"])


@each_helm
async def test_the_hook_fails_with_the_message_of_check_and_opens_no_link(plant, helm):
    plc = await plant.add("d", "mewtocol", [], station=10)
    requests = plc.record()
    release = Release(helm, values(plant, plc.driver.link, address="DTO"))
    code, log = await Pod(plant, release, "Job", LIST).run("check")
    assert (code, "plc-edge.yaml:12: tag speed: 'DTO' is not a MEWTOCOL address" in log) == (2, True), log
    assert (requests, plant.mqtt.messages) == ([], [])


@each_helm
@pytest.mark.parametrize("name", ["default", "plant", "serial", "text"])
async def test_each_example_passes_its_hook(plant, helm, name):
    code, log = await Pod(plant, example(helm, name), "Job").run("check")
    assert (code, "is valid" in log) == (0, True), log


async def test_an_output_has_secrets_of_its_own_and_a_rotation_needs_no_restart(plant):
    authority, port, here = trustme.CA(), free_port(), plant.directory
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(here / "server.pem")
    authority.cert_pem.write_to_path(here / "ca.pem")
    listener = f"listener {port} 127.0.0.1\ncertfile {here}/server.pem\nkeyfile {here}/server.pem\n"
    cloud = Broker(
        here, f"{listener}cafile {here}/ca.pem\nrequire_certificate true\npassword_file {here}/users"
    )
    client = authority.issue_cert("edge").private_key_and_cert_chain_pem.bytes()
    secrets = LIST | {"pki": {"ca.crt": authority.cert_pem.bytes(), "tls.pem": client}}
    plc = await plant.add("d", "mewtocol", [], station=10)
    more = (
        f"    publish: always\noutputs: {{My-Cloud: {{url: 'mqtts://127.0.0.1:{port}', username: stale}}}}\n"
    )
    own = {"credentials": {"existingSecret": "login"}, "tls": {"existingSecret": "pki", "certKey": "tls.pem"}}
    release = Release("helm4", values(plant, plc.driver.link, more=more) | {"outputs": {"My-Cloud": own}})
    pod = None
    for user, password in (("first", "one"), ("second", "two")):
        tool("mosquitto_passwd", "-c", "-b", here / "users", user, password)
        secrets["login"] = {"username": user.encode(), "password": password.encode()}
        if pod:
            pod.sync(release)
        else:
            await (pod := Pod(plant, release, existing=secrets)).start("plc-edge")
        await cloud.start()
        try:
            async with Listener(cloud.port) as subscriber:
                await subscriber.wait("plc/n/d/data")
        finally:
            await cloud.stop()


async def test_the_time_zone_reaches_set_clock(plant):
    await plant.add("d", "sharp-jw", [{"name": "a", "address": "09000"}], allow=["set_clock"])
    plant.save()
    given = {"configText": plant.path.read_text(), "timeZone": "Asia/Tokyo", "http": {"port": free_port()}}
    await Pod(plant, Release("helm4", given)).start("plc-edge")
    await plant.expect_state("d", online=True)
    set_to = datetime.fromisoformat((await plant.command("d", "set_clock"))["values"]["time"] + "+09:00")
    assert abs(set_to - datetime.now(UTC)) < timedelta(hours=1)
    _, log = await Pod(plant, Release("helm4", given | {"timeZone": "Asia/Tokio"}), "Job").run("check")
    assert "the time zone 'Asia/Tokio' (from TZ) is not known" in log


@each_helm
@pytest.mark.parametrize("own_broker", [True, False])
async def test_the_demo_has_the_nodes_name_only_on_its_own_broker(plant, helm, own_broker):
    config = {} if own_broker else {"mqtt": {"url": plant.broker.url}}
    release = Release(helm, {"config": config, "http": {"port": free_port()}})
    files = release.one("ConfigMap", "line-plc-edge")["data"]
    for usual, here in (("1883", plant.broker.port), ("4097", free_port()), ("5507", free_port())):
        files["plc-edge.yaml"] = files["plc-edge.yaml"].replace(f"127.0.0.1:{usual}\n", f"127.0.0.1:{here}\n")
    pod = Pod(plant, release)
    assert ("broker" in [each["name"] for each in pod.spec["containers"]]) == own_broker
    await pod.start("simulator")
    await pod.start("plc-edge")
    node = "line" if own_broker else "line-simulated"
    data = await plant.mqtt.wait(f"plc/{node}/press/data", lambda data: data["values"].get("oil_temp"))
    assert 38 <= data["values"]["oil_temp"] <= 55
    assert all(message.topic.startswith(f"plc/{node}/") for message in plant.mqtt.messages)


@pytest.mark.parametrize("replaced", [True, False])
async def test_the_demo_leaves_the_backlog_of_a_real_release_alone(plant, replaced):
    """Until a real pod is replaced, its container can restart with the demo's file."""
    http = {"extraEnv": [{"name": "PLC_EDGE_HTTP__LISTEN", "value": "off"}]}
    demo = Release("helm4", http)
    files = demo.one("ConfigMap", "line-plc-edge")["data"]
    for usual, here in (("1883", plant.broker.port), ("4097", free_port()), ("5507", free_port())):
        files["plc-edge.yaml"] = files["plc-edge.yaml"].replace(f"127.0.0.1:{usual}\n", f"127.0.0.1:{here}\n")
    pod = Pod(plant, demo if replaced else Release("helm4", values(plant) | http), existing=LIST)
    await plant.fill_journal(5)
    (plant.directory / "data").replace(pod.volume("data"))
    pod.sync(demo)
    before = {path: path.read_bytes() for path in pod.volume("data").iterdir()}
    process = await pod.start("plc-edge")
    await plant.mqtt.wait("plc/line/status")
    send(process, signal.SIGTERM)
    await process.wait()
    assert plant.mqtt.payloads("plc/line/d/data") == []
    assert {path: path.read_bytes() for path in pod.volume("data").iterdir()} == before


def test_the_dockerfile_lints():
    assert tool("hadolint", ROOT / "Dockerfile") == ""
