import re
from pathlib import Path

import jsonschema
import pytest
import yaml

from edge.config.load import load
from edge.config.problems import ConfigError
from edge.config.schema import json_schema
from edge.config.shards import shard_of

ROOT = Path(__file__).parents[2]
HEAD = "node: n\nmqtt: {url: 'mqtt://127.0.0.1'}\n"


def device(
    tags="[{name: a, address: DT0}]", name="d", protocol="mewtocol", link="tcp://127.0.0.1:1", more=""
):
    return f"  - {{name: {name}, protocol: {protocol}, link: '{link}', tags: {tags}, {more}}}\n"


@pytest.fixture
def loaded(tmp_path):
    def save_and_load(*devices, head=HEAD, encoding="utf-8", newline=None):
        text = head + ("devices:\n" + "".join(devices) if devices else "")
        (tmp_path / "c.yaml").write_text(text, encoding=encoding, newline=newline)
        return load(tmp_path / "c.yaml")

    return save_and_load


def test_defaults(loaded, tmp_path):
    cpl = device("[{name: a, address: 1001W, type: int16}]", "e", "cpl", "serial:///dev/x")
    config = loaded(device(), cpl)
    tcp, serial = config.devices
    assert (tcp.scan, tcp.heartbeat, tcp.timing.timeout, tcp.timing.quiet, tcp.allowed) == (1, 60, 2, 0, {})
    assert (serial.timing.timeout, serial.timing.quiet, serial.link.parity) == (3, 3, "E")
    assert (tcp.tags["a"].codec.type, tcp.tags["a"].writable) == ("uint16", False)
    assert config.settings.data_dir == tmp_path / "data"


@pytest.mark.parametrize(
    ("protocol", "address", "cell"),
    [("sharp-jw", "04033", 0o403), ("cpl", "00000010", 16), ("cpl", "0E100101", 0xE100101)],
)
def test_an_unquoted_address_stays_text(loaded, protocol, address, cell):
    (tag,) = (
        loaded(device(f"[{{name: no, address: {address}, type: bool}}]", protocol=protocol))
        .devices[0]
        .tags.values()
    )
    assert (tag.name, tag.address.text, tag.address.cell) == ("no", address, cell)


def test_every_mistake_is_named_with_its_line(loaded):
    text = """\
node: a/b
mqtt:
  url: http://x
  keepalve: 5s
htp: {}
devices:
  - name: press
    protocol: mewtocol
    link: tcp://127.0.0.1
    scan: 500
    staton: 2
    allow: [strat]
    tags:
      - {name: a, address: QQ1}
      - name: b
        address: DT1
        type: int61
      - {name: c, address: X0, writable: true}
      - {name: d, address: DT3, min: 5, max: 1}
      - {name: e, address: DT4}
      - {name: e, address: DT5}
      - {name: f, address: DT6, type: string}
      - {name: g, address: DT7, scale: 1, scale: 2}
  - {name: press, protocol: mewtocl, link: x}
  - {name: x, protocol: cpl, link: "udp://127.0.0.1:1", allow: stop, tags_file: none.csv}
"""
    with pytest.raises(ConfigError) as caught:
        loaded(head=text)
    expected = [
        (1, "cannot hold '/'"),
        (3, "mqtt://host"),
        (4, "did you mean 'keepalive'"),
        (5, "did you mean 'http'"),
        (9, "host:port"),
        (10, "with a unit"),
        (11, "did you mean 'station'"),
        (12, "did you mean 'start'"),
        (14, "not a MEWTOCOL address"),
        (17, "did you mean 'int"),
        (18, "cannot be written"),
        (19, "above max"),
        (21, "taken at c.yaml:20"),
        (22, "needs a length"),
        (23, "given twice"),
        (24, "taken at line 7"),
        (24, "did you mean 'mewtocol'"),
        (25, "no udp link"),
        (25, "none.csv: cannot be read"),
        (25, "no stop action"),
    ]
    assert [problem.line for problem in caught.value.problems] == [line for line, _ in expected]
    for problem, (_, cause) in zip(caught.value.problems, expected, strict=True):
        assert cause in problem.message


BOMB = "x-0: &a0 [x]\n" + "".join(f"x-{n}: &a{n} [{f'*a{n - 1},' * 9}]\n" for n in range(1, 12))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "c.yaml:1: must hold keys"),
        ("a: [", "not valid YAML"),
        ("a:\n\tb: 1", "c.yaml:2:.*tabs"),
        ("a: 1\naddress: %MW1.0", "c.yaml:2:.*needs quotes"),
        ("a: 1\nb: \x01", "c.yaml:2: holds a control character"),
        ("a: !!python/name:os.system", "tags are not supported"),
        ("a: &a [*a]", "no anchor"),
        ("a: 1\n---\nb: 2", "second document"),
        ("a: " + "[" * 40 + "]" * 40, "32 levels"),
        ("a: 1\nb: {max:3000}", "c.yaml:2: an item in braces has no value"),
        ("a: {max: 1,500}", "quote text with commas"),
        (BOMB, "aliases expand"),
        (HEAD + "devices: [x]", "devices must be a list"),
        ("node: n\nmqtt: x\ndevices: 3", "mqtt must be keys"),
        ("node: n\n", "mqtt.url is missing"),
        ("node: n\nmqtt: {url: 'mqtt://b', format: sparkplug}", "sparkplug.group"),
        ("node: n\nmqtt: {url: 'mqtt://b', tls: {ca_file: x}}", "nothing would be encrypted"),
    ],
    ids=lambda value: value[:20],
)
def test_a_broken_file_is_refused_with_its_cause(loaded, text, cause):
    with pytest.raises(ConfigError, match=cause):
        loaded(head=text)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp932", "gbk"]
)
def test_the_file_may_be_in_any_usual_encoding(loaded, encoding):
    head = "# encoding: gbk\n" * (encoding == "gbk") + HEAD
    config = loaded(
        device("[{name: 油温, address: ｄｔ １}]", "①"), head=head, encoding=encoding, newline="\r\n"
    )
    assert (config.devices[0].name, config.devices[0].tags["油温"].address.text) == ("①", "DT1")


def test_the_environment_overrides_the_file_and_is_named_when_wrong(loaded, monkeypatch):
    monkeypatch.setenv("PLC_EDGE_MQTT__URL", "mqtts://u@127.0.0.2 ws://u@127.0.0.3/x")
    monkeypatch.setenv("PLC_EDGE_MQTT__PASSWORD", "007")
    monkeypatch.setenv("PLC_EDGE_PORT", "tcp://127.0.0.1:9108")
    mqtt = loaded(device()).settings.mqtt
    assert list(map(str, mqtt.url)) == ["mqtts://127.0.0.2:8883", "ws://127.0.0.3:80/x"]
    assert mqtt.credentials(mqtt.url[0]) == ("u", "007")
    monkeypatch.setenv("PLC_EDGE_MQTT__KEEPALIVE", "soon")
    with pytest.raises(ConfigError, match="from PLC_EDGE_MQTT__KEEPALIVE"):
        loaded(device())


@pytest.mark.parametrize(
    "mqtt",
    [
        "{url: 'mqtt://u:hunter2@b:x'}",
        "{url: 'mqtt://u:hunter2/x@b'}",
        "{url: 'mqtt://b', pasword: hunter2}",
        "{url: 'mqtt://b', password: [hunter2]}",
        "{url: 'mqtt://b', password:hunter2}",
        "{url: 'mqtt://b', password: 'hunter2}",
        "{url: 'mqtt://b', password: *hunter2}",
    ],
)
def test_a_mistake_never_quotes_a_password(loaded, mqtt):
    with pytest.raises(ConfigError) as caught:
        loaded(device(), head=f"node: n\nmqtt: {mqtt}\n")
    assert "hunter2" not in "".join(problem.message for problem in caught.value.problems)


def test_a_range_steps_by_the_size_of_its_type_and_each_bit_is_its_own(loaded):
    tags = (
        loaded(device("[{name: w, address: DT10, type: int32, count: 2}, {name: b, address: R1F, count: 3}]"))
        .devices[0]
        .tags
    )
    assert {name: tag.address.text for name, tag in tags.items()} == {
        "w[0]": "DT10", "w[1]": "DT12", "b[0]": "R1F", "b[1]": "R20", "b[2]": "R21",
    }  # fmt: skip
    assert [tags[f"b[{n}]"].encode(True)[0].mask.hex() for n in range(3)] == ["0080", "0100", "0200"]


def test_anchors_let_machines_share_their_keys(loaded):
    head = HEAD + "x-press: &press {protocol: mewtocol, scan: 2s, tags: [{name: a, address: DT0}]}\n"
    config = loaded(
        *(f"  - {{<<: *press, name: p{n}, link: 'tcp://127.0.0.1:{n}', scan: {n}s}}\n" for n in (1, 3)),
        head=head,
    )
    assert [(each.scan, list(each.tags)) for each in config.devices] == [(1, ["a"]), (3, ["a"])]


@pytest.mark.parametrize(
    ("one", "other", "cause"),
    [
        ({"link": "serial:///dev/x?baud=9600"}, {"link": "serial:///dev/x?baud=19200"}, "must be the same"),
        ({"more": "shard: 0"}, {"more": "shard: 1"}, "different shards"),
        ({}, {"more": "shard: 2"}, "below shards"),
        ({}, {"link": "listen://127.0.0.1:1"}, "needs peers"),
        (*[{"link": "listen://127.0.0.1:1", "more": "peers: 127.0.0.1"}] * 2, "already sends"),
    ],
)
def test_devices_must_agree_about_a_link(loaded, one, other, cause):
    with pytest.raises(ConfigError, match=cause):
        loaded(device(**one), device(name="e", **other), head=HEAD + "shards: 2\n")


def test_a_pin_takes_the_whole_link(loaded):
    for pin in range(3):
        config = loaded(device(), device(name="e", more=f"shard: {pin}"), head=HEAD + "shards: 3\n")
        assert [each.shard for each in config.devices] == [pin, pin]


def test_the_assignment_is_even_and_a_further_shard_only_takes_links():
    links = [f"tcp://192.0.2.{n}:507" for n in range(240)]
    three, four = ([shard_of(link, shards) for link in links] for shards in (3, 4))
    assert all(after in (before, 3) for before, after in zip(three, four, strict=True))
    assert all(40 <= four.count(shard) <= 80 for shard in range(4))


@pytest.mark.parametrize(
    "path",
    sorted([*ROOT.glob("examples/*.yaml"), ROOT / "examples/compose/plc-edge.yaml"]),
    ids=lambda p: p.name,
)
def test_each_example_loads_and_fits_the_editors_schema(path):
    assert not load(path).warnings
    jsonschema.validate(yaml.safe_load(path.read_text(encoding="utf-8")), json_schema())


def test_the_schema_knows_each_protocols_own_keys():
    with pytest.raises(jsonschema.ValidationError, match="'cpu' was unexpected"):
        jsonschema.validate(yaml.safe_load(HEAD + "devices:\n" + device(more="cpu: 1")), json_schema())


def test_whole_configurations_in_the_docs_load(loaded):
    pages = "".join(
        page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
    )
    blocks = re.findall(r"```yaml\n(node:.*?)```", pages, re.DOTALL)
    assert blocks and all(loaded(head=block).devices for block in blocks)


@pytest.mark.parametrize(
    ("protocol", "keys", "cause"),
    [
        ("sharp-jw", "address: b1776, type: uint16, count: 2", "other memory, at 09000"),
        ("sharp-jw", "address: 15777, count: 2", "other memory"),
        ("sharp-jw", "address: T777, count: 2", "other memory"),
        ("micrex-sx", "address: z007FF, type: int32", "other memory"),
        ("savenet", "address: CHG15, count: 2", "other memory"),
        ("mewtocol", "address: WY0, type: bool, writable: true", "overwrite all of WY0"),
        ("micrex-sx", "address: z0, type: bool, writable: true", "overwrite all"),
        ("mewtocol", "address: DT90000, writable: true", "special registers"),
        ("cpl", "address: 40960W, type: int16, writable: true", "loader"),
        ("cpl", "address: 1001W.15, writable: true", "the sign"),
    ],
)
def test_a_tag_that_would_reach_more_than_it_names_is_refused(loaded, protocol, keys, cause):
    with pytest.raises(ConfigError, match=cause):
        loaded(device(f"[{{name: a, {keys}}}]", protocol=protocol))


def test_a_wrong_protocol_key_does_not_hide_the_tags_mistakes(loaded):
    with pytest.raises(ConfigError, match=r"(?s)station.*ZZ1"):
        loaded(device("[{name: a, address: ZZ1}]", more="station: 999"))


def test_null_overrides_a_merged_key(loaded):
    config = loaded(device("[{<<: {writable: true}, name: a, address: DT0, writable: null}]"))
    assert not config.devices[0].tags["a"].writable


@pytest.mark.parametrize("slip", ["b:\u30003", "b：3"])
def test_a_full_width_slip_is_named_on_its_own_line(loaded, slip):
    with pytest.raises(ConfigError, match=r"c\.yaml:2:.*full-width"):
        loaded(head=f"a: 1\n{slip}\nc: 2\n")


def test_one_serial_port_under_two_names_is_warned_of(loaded, tmp_path):
    (tmp_path / "by-id").symlink_to(tmp_path / "ttyUSB0")
    links = (device(name=name, link=f"serial://{tmp_path / name}") for name in ("ttyUSB0", "by-id"))
    assert "are one port" in str(loaded(*links).warnings[0])
