from dataclasses import replace

import pytest

from edge.cli._target import device_at
from tests.protocols.modbus.wire import driver_on


def tried(url, **fixed):
    """Each variant as a device, so one that the configuration would refuse fails the test."""
    driver = driver_on(url, **fixed)
    variants = [{**each, **fixed} for each in driver.variants(driver.link)]
    assert len(variants) <= 30
    return [device_at("modbus", each.pop("link", url), each) for each in variants]


def test_on_tcp_the_usual_units_and_each_setting_that_ends_a_silence_are_tried():
    devices = tried("tcp://127.0.0.1")
    assert [each.driver.options.unit for each in devices[:3]] == [1, 255, 0]
    assert any(each.timing.gap == 1 for each in devices)
    assert any(each.driver.rtu for each in devices)
    assert any(not each.driver.options.check_transaction_id for each in devices)


@pytest.mark.parametrize(
    "url",
    [
        "serial:///dev/serial/by-path/pci-0:1%20a%3Fb?baud=19200&stopbits=2&rs485=rts&echo=true&turnaround=40ms",
        "rfc2217://127.0.0.1:4001",
    ],
)
def test_on_a_serial_port_only_the_baud_rate_and_parity_vary(url):
    given, links = driver_on(url).link, [each.link for each in tried(url)]
    assert links[0] == given
    assert {replace(link, baud=given.baud, parity=given.parity) for link in links} == {given}
    assert {(9600, "N"), (9600, "E"), (19200, "E"), (115200, "N")} <= {(k.baud, k.parity) for k in links}


def test_behind_a_raw_device_server_only_units_vary_and_none_is_the_broadcast():
    devices = tried("tcp://127.0.0.1", framing="rtu")
    assert len({each.link for each in devices}) == 1
    assert len({each.driver.options.unit for each in devices} - {0}) == len(devices)
