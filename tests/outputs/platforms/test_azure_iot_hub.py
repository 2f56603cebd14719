"""The tokens and topics were made with azure-iot-device 2.14.0, from a key of the bytes 0 to 31."""

from types import SimpleNamespace

import pytest

from edge.outputs.platforms.azure_iot_hub import AzurePublisher, Secret, token
from tests.support.platforms import KEY

PROPERTIES = "%24.ct=application%2Fjson&%24.ce=utf-8&device=%E3%83%97%E3%83%AC%E3%82%B9%201%26%3D&kind=data"


@pytest.mark.parametrize(
    ("client_id", "path", "resource", "signature"),
    [
        ("line-1", "line-1", "line-1", "Q4wIpSmdZc2sehFI5qCVLnxzIsMZr%2BY9XwgrK1BP4OY%3D"),
        ("a.b:c=d@e", "a.b:c=d@e", "a.b%3Ac%3Dd%40e", "5PTb20AOBz5ZyOrI8CT0Q7luJ70lOECKe4XVR0WCoAA%3D"),
        (
            "line-1/plc",
            "line-1/modules/plc",
            "line-1%2Fmodules%2Fplc",
            "jz6RFwOrMYkEK8J1lSEngyf9hSz%2FuNbc1Gx%2FARMk3ks%3D",
        ),
    ],
)
def test_the_token_and_the_topic_are_those_of_microsofts_sdk(client_id, path, resource, signature):
    wanted = f"SharedAccessSignature sr=hub.example%2Fdevices%2F{resource}&sig={signature}&se=1800000000"
    assert token(Secret.parse(KEY), "hub.example", client_id, 1_800_000_000) == wanted
    policy = Secret.parse(f"HostName=hub.example;SharedAccessKeyName=device;SharedAccessKey={KEY}")
    assert token(policy, policy.hub, client_id, 1_800_000_000) == wanted + "&skn=device"
    publisher = SimpleNamespace(_output=SimpleNamespace(client_id=client_id))
    assert (
        AzurePublisher._topic(publisher, "プレス 1&=", "data")
        == f"devices/{path}/messages/events/{PROPERTIES}"
    )


@pytest.mark.parametrize(
    "text", ["s3cret!", "HostName=h;DeviceId=s3cret", "HostName=h;SharedAccessKey=s3cret!"]
)
def test_a_password_that_is_no_key_is_refused_without_being_quoted(text):
    with pytest.raises(ValueError, match="neither") as refusal:
        Secret.parse(text)
    assert "s3cret" not in str(refusal.value)
