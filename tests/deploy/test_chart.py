import base64
import gzip
import json
import random
import re
import shutil
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import yaml

from edge.config.schema import json_schema
from tests.deploy.chart import CHART, HERE, Release, each_helm, example, template, tool

pytestmark = each_helm
each_example = pytest.mark.parametrize("name", sorted(path.stem for path in (HERE / "values").iterdir()))
DEVICE = "devices: [{name: a, protocol: cpl, link: x}]"
TEXT = f"node: n\nmqtt: {{url: 'mqtt://127.0.0.1'}}\n{DEVICE}\n"


@each_example
def test_the_chart_lints_and_matches_the_kubernetes_schemas(helm, name, tmp_path):
    assert "0 chart(s) failed" in tool(helm, "lint", "--strict", CHART, "-f", HERE / f"values/{name}.yaml")
    (tmp_path / "all.yaml").write_text(example(helm, name).text, encoding="utf-8")
    report = tool("kubernetes-validate", "--strict", "-k", "1.33", tmp_path / "all.yaml").lower()
    assert "statefulset/line-plc-edge" in report and "job/line-plc-edge-check" in report


def test_the_text_of_a_configuration_arrives_byte_for_byte(helm, tmp_path):
    text = "\ufeff# {{ .Values }} 設定\r\n" + TEXT + "x-a: [010, 0x0A, N, <&>]   \n\n"
    (tmp_path / "c.yaml").write_bytes(text.encode())
    release = Release(helm, "", "--set-file", f"configText={tmp_path}/c.yaml")
    assert [each["data"]["plc-edge.yaml"] for each in release.all("ConfigMap")] == [text, text]


def test_values_under_config_and_tag_lists_survive(helm):
    files = example(helm, "plant").one("ConfigMap", "line-plc-edge")
    tags = yaml.load(files["data"]["plc-edge.yaml"], yaml.BaseLoader)["devices"][2]["tags"]
    assert (tags[0]["address"], float(tags[1]["max"])) == ("04033", 20_000_000)
    assert "{{ not a template }}" in files["data"]["press.csv"]
    assert "油温" in base64.b64decode(files["binaryData"]["sjis.csv"]).decode("cp932")


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (
            "config: {devices: [{name: a, protocol: cpl, link: x, tags: [{name: a, address: 04033}]}]}",
            "address",
        ),
        (f"config: {{{DEVICE}}}", "mqtt.url"),
        ("config: {sparkplug: {group: N}}", "group"),
        ("config: {devices: [{name: a, protocol: cpl, link: x, records: [{tags: [a, on]}]}]}", "records"),
        ("config: {mqtt: {url: 'mqtt://b', password: x}}", "existingSecret"),
        ("config: {mqtt: {url: ['mqtt://b:1', 'mqtt://u:x@b']}}", "existingSecret"),
        ({"configText": TEXT + "outputs: {c: {url: 'mqtt://b', password: 1234}}"}, "existingSecret"),
        ({"configText": TEXT + "outputs: {c: {proxy: 'http://u:p@b'}}"}, "existingSecret"),
        ({"configText": "mqtt:\n  password: none\n broken"}, "existingSecret"),
        ({"configText": TEXT + "shards: 2"}, "shards: 2"),
        ({"configText": TEXT, "config": {"node": "line"}}, "not as both"),
        ({"configText": TEXT, "outputs": {"cloud": {}}}, "no output of that name"),
        ("listeners: [{name: a, port: 1, shard: 1}]", "shard 1"),
        ('tagLists: {a.csv: "n\\0a\\0"}', "tagListsBase64"),
        ("replicas: 2", "replicas"),
    ],
)
def test_wrong_values_are_refused(helm, values, cause):
    assert cause in template(helm, values, fails=True)


@pytest.mark.parametrize(
    ("key", "advice"), [("tagLists.a\\.csv", "tagListsBase64"), ("configText", "as UTF-8")]
)
def test_a_cp932_file_is_refused_with_the_way_to_do_it(helm, tmp_path, key, advice):
    (tmp_path / "file").write_bytes("名称,アドレス\n".encode("cp932"))
    assert advice in template(helm, "", "--set-file", f"{key}={tmp_path}/file", fails=True)


def test_every_switch_of_the_configuration_may_be_a_bool(helm):
    switches = re.findall(r'"(\w+)": {[^{}]*(?:{[^{}]*}, )?{?"type": "boolean"', json.dumps(json_schema()))
    assert "writable" in switches
    device = {"name": "a", "protocol": "cpl", "link": "x", "station": 10} | dict.fromkeys(switches, True)
    assert Release(helm, {"config": {"mqtt": {"url": "mqtt://b"}, "devices": [device]}}).all("Job")


@pytest.mark.parametrize(("kib", "has_check"), [(238, True), (360, False), (400, None)])
def test_what_is_accepted_fits_the_record_of_a_release(helm, tmp_path, kib, has_check):
    workbook = base64.b64encode(b"PK\3\4" + random.Random(1).randbytes(kib * 1024)).decode()
    values = {"configText": TEXT, "tagListsBase64": {"a.xlsx": workbook}}
    if has_check is None:
        assert "tagListsConfigMap" in template(helm, values, fails=True)
        return
    with cluster(tmp_path, None) as env:
        options = ("--dry-run=client", "-o", "json", "-f", "-", "--disable-openapi-validation")
        record = tool(helm, "install", "line", CHART, *options, stdin=yaml.safe_dump(values), env=env)
    assert len(base64.b64encode(gzip.compress(record.encode()))) < 2**20
    assert ("has not been checked" in json.loads(record)["info"]["notes"]) != has_check


def test_the_hook_needs_nothing_of_a_running_pod_and_can_be_switched_off(helm):
    for name in ("plant", "serial", "text"):
        pod, job = example(helm, name).pod(), example(helm, name).pod("Job")
        assert [each["name"] for each in job["volumes"]] == ["config"] and "hostNetwork" not in job
        assert job["containers"][0]["image"] == pod["containers"][0]["image"]
        assert job["containers"][0]["resources"]["limits"].keys() == {"memory"}
        selector = example(helm, name).all("Service")[0]["spec"]["selector"]
        assert (
            not selector.items()
            <= example(helm, name).all("Job")[0]["spec"]["template"]["metadata"]["labels"].items()
        )
    assert "helm.sh/hook" not in template(helm, "check: {enabled: false}")


def test_every_container_meets_the_restricted_profile(helm):
    for pod in (example(helm, "default").pod(), example(helm, "default").pod("Job")):
        assert pod["securityContext"]["runAsNonRoot"]
        assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
        for container in pod["containers"]:
            assert container["securityContext"] == {
                "allowPrivilegeEscalation": False,
                "readOnlyRootFilesystem": True,
                "capabilities": {"drop": ["ALL"]},
            }


def test_a_serial_port_comes_with_the_rights_to_open_it(helm):
    pod = example(helm, "serial").pod()
    assert pod["securityContext"]["supplementalGroups"] == [20]
    context = pod["containers"][0]["securityContext"]
    assert context["privileged"] and "allowPrivilegeEscalation" not in context
    assert Release(helm, "{podSecurityContext: null, serial: {devices: [/dev/a]}}").pod()["securityContext"]


def test_a_listener_reaches_the_pod_of_its_shard_with_the_address_of_the_plc(helm):
    service = example(helm, "plant").one("Service", "line-plc-edge-sender")["spec"]
    assert service["selector"]["statefulset.kubernetes.io/pod-name"] == "line-plc-edge-1"
    assert service["externalTrafficPolicy"] == "Local"


@pytest.mark.parametrize("release", ["1f-line", "line.2", "x" * 46 + "-y"])
def test_any_release_name_gives_a_legal_service(helm, release):
    (service,) = Release(helm, "", release=release).all("Service")
    assert re.fullmatch("[a-z]([-a-z0-9]{0,45}[a-z0-9])?", service["metadata"]["name"])


def test_the_chart_works_as_a_dependency_with_a_condition(helm, tmp_path):
    shutil.copytree(CHART, tmp_path / "charts/plc-edge")
    needs = [{"name": "plc-edge", "version": "*", "condition": "plc-edge.enabled"}]
    parent = {"apiVersion": "v2", "name": "plant", "version": "1.0.0", "dependencies": needs}
    (tmp_path / "Chart.yaml").write_text(yaml.safe_dump(parent))
    (claim,) = Release(helm, "plc-edge: {enabled: true}", chart=tmp_path).all("StatefulSet")[0]["spec"][
        "volumeClaimTemplates"
    ]
    assert (claim["apiVersion"], claim["kind"]) == ("v1", "PersistentVolumeClaim")
    assert not Release(helm, "plc-edge: {enabled: false}", chart=tmp_path).all("StatefulSet")


@contextmanager
def cluster(directory, stateful_set, others=()):
    """Just enough of an API server for Helm's `lookup`. It gives the variables that lead Helm to it."""
    kinds = {"v1": ["ConfigMap", "Service", "Pod"], "apps/v1": ["StatefulSet"], "batch/v1": ["Job"]}
    groups = [
        {"name": name, "versions": [{"groupVersion": f"{name}/v1", "version": "v1"}]}
        for name in ("apps", "batch")
    ]
    pages = {
        "/version": {"major": "1", "minor": "33", "gitVersion": "v1.33.0"},
        "/api": {"kind": "APIVersions", "versions": ["v1"]},
        "/apis": {"kind": "APIGroupList", "groups": groups},
        "/apis/apps/v1/namespaces/default/statefulsets/line-plc-edge": stateful_set,
        **dict(others),
    }
    for version, names in kinds.items():
        resources = [
            {"name": f"{kind.lower()}s", "kind": kind, "namespaced": True, "verbs": ["get"]} for kind in names
        ]
        page = {"kind": "APIResourceList", "groupVersion": version, "resources": resources}
        pages[f"/api{'s' * ('/' in version)}/{version}"] = page

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            page = pages.get(self.path.partition("?")[0])
            self.send_response(200 if page else 404)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps(page or {"kind": "Status", "reason": "NotFound"}).encode())

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield {"HELM_KUBEAPISERVER": f"http://127.0.0.1:{server.server_port}", "HOME": str(directory)}
        finally:
            server.shutdown()


def installed(helm, values, release="line"):
    old = Release(helm, values, release=release).all("StatefulSet")[0]
    old["metadata"]["annotations"] |= {
        f"meta.helm.sh/release-{key}": name for key, name in (("name", release), ("namespace", "default"))
    }
    return old


@pytest.mark.parametrize(
    ("wanted", "running", "values", "cause"),
    [
        (1, 1, {"shards": 2}, "--set stopped=true"),
        (1, 1, {"stopped": True}, None),
        (0, 1, {"shards": 2}, "have not ended yet"),
        (0, 0, {"shards": 2}, None),
        (1, 1, {"persistence": {"size": "2Gi"}}, "--cascade=orphan"),
    ],
)
def test_an_upgrade_that_would_do_harm_fails_first_with_its_steps(
    helm, tmp_path, wanted, running, values, cause
):
    old = installed(helm, "") | {"status": {"replicas": running}}
    old["spec"]["replicas"] = wanted
    with cluster(tmp_path, old) as env:
        options = ("--dry-run=server", "--disable-openapi-validation")
        text = template(helm, values, *options, env=env, fails=bool(cause))
    assert (cause or f"replicas: {values.get('shards', 0)}") in text


def upgrade(helm, directory, values, old, others=(), *, fails):
    with cluster(directory, old, others) as env:
        options = ("--dry-run=server", "--disable-openapi-validation", "--is-upgrade")
        return template(helm, values, *options, env=env, fails=fails)


@pytest.mark.parametrize(
    ("before", "after", "refused"),
    [
        ({"configText": TEXT}, {"image": {"tag": "2"}}, True),
        ({"configText": TEXT}, {"stopped": True}, True),
        ({"configText": TEXT, "stopped": True}, {"stopped": False}, True),
        ({"configText": TEXT, "shards": 2}, {"config": {"mqtt": {"url": "mqtt://127.0.0.1"}}}, True),
        ({"configText": TEXT}, {"configText": TEXT, "stopped": True}, False),
        ({}, {"image": {"tag": "2"}}, False),
        ({}, {"configText": TEXT}, False),
    ],
)
def test_an_upgrade_does_not_turn_a_real_release_into_the_demo(helm, tmp_path, before, after, refused):
    text = upgrade(helm, tmp_path, after, installed(helm, before), fails=refused)
    assert ("into the demo" in text and "--reuse-values" in text) == refused


@pytest.mark.parametrize(("release", "refused"), [("line", True), ("neighbour", False)])
def test_a_real_release_is_found_when_the_upgrade_loses_its_name_too(helm, tmp_path, release, refused):
    old = installed(helm, {"configText": TEXT, "fullnameOverride": "press"}, release)
    listed = {"apiVersion": "apps/v1", "kind": "StatefulSetList", "items": [old]}
    others = {"/apis/apps/v1/namespaces/default/statefulsets": listed}
    assert ("into the demo" in upgrade(helm, tmp_path, {}, None, others, fails=refused)) == refused


def test_a_real_release_is_found_by_its_pod_while_its_volume_is_enlarged(helm, tmp_path):
    pod = {"apiVersion": "v1", "kind": "Pod"} | installed(helm, {"configText": TEXT})["spec"]["template"]
    others = {"/api/v1/namespaces/default/pods/line-plc-edge-0": pod}
    assert "into the demo" in upgrade(
        helm, tmp_path, {"persistence": {"size": "2Gi"}}, None, others, fails=True
    )


@pytest.mark.parametrize("persistent", [True, False])
def test_the_demo_mounts_no_claim_but_has_the_one_that_a_real_release_needs(helm, persistent):
    values = {"persistence": {"enabled": persistent}}
    demo, real = Release(helm, values), Release(helm, values | {"configText": TEXT})
    mounted = {mount["name"] for each in demo.pod()["containers"] for mount in each.get("volumeMounts", ())}
    assert "data" not in mounted and mounted <= {each["name"] for each in demo.pod()["volumes"]}
    ours, theirs = (each.all("StatefulSet")[0]["spec"].get("volumeClaimTemplates") for each in (demo, real))
    assert ours == theirs
