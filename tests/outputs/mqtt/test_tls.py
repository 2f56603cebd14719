import ssl
import subprocess

import pytest
import trustme

from edge.outputs.mqtt.connection import ConnectionLost
from tests.support.dialling import connected
from tests.support.mqtt_server import MqttServer


@pytest.fixture(autouse=True, params=["this Python", "3.11", "3.13"])
def defaults(request, monkeypatch):
    """Python 3.13 turned on two checking flags. Each test runs with both sets, whichever Python runs it."""
    create, new = ssl.create_default_context, ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN

    def create_with_flags(**options):
        context = create(**options)
        context.verify_flags = context.verify_flags & ~new | (new if request.param == "3.13" else 0)
        return context

    if request.param != "this Python":
        monkeypatch.setattr(ssl, "create_default_context", create_with_flags)


async def connect(directory):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(directory / "server.pem", directory / "server.key")
    tls = {"ca_file": directory / "ca.pem"}
    async with MqttServer(ssl=context) as server, connected(server.url, tls=tls) as connection:
        assert connection.is_open


def issue(directory, trusted, issuer, name="127.0.0.1"):
    trusted.cert_pem.write_to_path(directory / "ca.pem")
    certificate = issuer.issue_cert(name)
    certificate.cert_chain_pems[0].write_to_path(directory / "server.pem")
    certificate.private_key_pem.write_to_path(directory / "server.key")


async def test_an_authority_from_a_plain_openssl_req_is_trusted(tmp_path):
    (tmp_path / "names").write_text("subjectAltName=IP:127.0.0.1")
    key = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes"
    for command in (
        f"req -x509 {key} -subj /CN=authority -keyout ca.key -out ca.pem",
        f"req {key} -subj /CN=broker -keyout server.key -out server.csr",
        "x509 -req -in server.csr -CA ca.pem -CAkey ca.key -set_serial 1 -extfile names -out server.pem",
    ):
        subprocess.run(["openssl", *command.split()], cwd=tmp_path, check=True, capture_output=True)
    await connect(tmp_path)


async def test_an_intermediate_authority_is_trusted_without_its_root(tmp_path):
    intermediate = trustme.CA().create_child_ca()
    issue(tmp_path, intermediate, intermediate)
    await connect(tmp_path)


@pytest.mark.parametrize("fault", ["another issuer", "another name"])
async def test_the_issuer_and_the_name_are_still_checked(tmp_path, fault):
    root = trustme.CA()
    ours = root.create_child_ca()
    issue(tmp_path, ours, *([root] if fault == "another issuer" else [ours, "other.example"]))
    with pytest.raises(ConnectionLost, match="not trusted"):
        await connect(tmp_path)
