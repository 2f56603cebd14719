"""ThingsBoard gateway on the main case."""

import json
import subprocess
import sys
from pathlib import Path

ENVIRONMENT = Path(__file__).resolve().parent.parent / ".tools/thingsboard"
PACKAGES = ["thingsboard-gateway==3.8.5", "pymodbus==3.9.2", "pyserial", "pyserial-asyncio"]
PAYLOAD = 1_000_000

# It would otherwise look for updates and install packages, and a benchmark stays on loopback.
_LAUNCH = """
from unittest.mock import patch
inside = "thingsboard_gateway.tb_utility."
patch(inside + "tb_updater.TBUpdater.check_for_new_version", return_value=None).start()
patch(inside + "tb_utility.TBUtility.install_package", side_effect=RuntimeError("not installed")).start()
import thingsboard_gateway.tb_gateway
thingsboard_gateway.tb_gateway.main()
"""


def install():
    if not (ENVIRONMENT / "bin/thingsboard-gateway").exists():
        subprocess.run([sys.executable, "-m", "venv", ENVIRONMENT], check=True)
        subprocess.run([ENVIRONMENT / "bin/pip", "install", "--quiet", *PACKAGES], check=True)


def configure(directory, workload, ports, broker):
    """At its best: block reads, large payloads, memory storage, no rate limits. Returns its command line."""
    block = {"tag": "t${address}", "address": f"0-{workload.tags - 1}", "maxRegistersPerRequest": 125}
    block |= {"type": "16uint", "functionCode": 3, "objectsCount": 1}
    slave = {"host": "127.0.0.1", "type": "tcp", "method": "socket", "unitId": 1, "timeout": 35}
    slave |= {"byteOrder": "BIG", "wordOrder": "BIG", "pollPeriod": workload.scan_ms, "timeseries": [block]}
    slave |= {key: [] for key in ("attributes", "attributeUpdates", "rpc")}
    slaves = [{**slave, "port": port, "deviceName": f"d{n}"} for n, port in enumerate(ports)]
    scopes = ("rate", "dpRate", "messagesRate", "deviceRate", "deviceDpRate", "deviceMessagesRate")
    uplink = {f"{scope}Limits": "0:0," for scope in scopes} | {
        "host": "127.0.0.1",
        "port": broker,
        "qos": 1,
        "security": {"type": "accessToken", "accessToken": "none"},
        "maxPayloadSizeBytes": PAYLOAD,
        "minPackSendDelayMS": 50,
        "reportStrategy": {"type": "DISABLED"},
        "statistics": {"enable": False, "enableCustom": False},
        "remoteShell": False,
        "remoteConfiguration": False,
        "syncDevicesSharedAttributesOnConnect": False,
    }
    files = {
        "modbus.json": {"name": "modbus", "id": "modbus", "logLevel": "ERROR", "master": {"slaves": slaves}},
        "logs.json": {
            "version": 1,
            "handlers": {"consoleHandler": {"class": "logging.StreamHandler"}},
            "root": {"level": "ERROR", "handlers": ["consoleHandler"]},
        },
        "tb_gateway.json": {
            "thingsboard": uplink,
            "storage": {"type": "memory", "read_records_count": 100, "max_records_count": 100_000},
            "grpc": {"enabled": False},
            "connectors": [{"type": "modbus", "name": "modbus", "configuration": "modbus.json"}],
        },
    }
    for name, content in files.items():
        (directory / name).write_text(json.dumps(content))
    return ["env", f"TB_GW_CONFIG_DIR={directory}", ENVIRONMENT / "bin/python", "-c", _LAUNCH]


def count(client, topic, payload):
    if topic.startswith("v1/devices/me/rpc/request/"):  # it sends nothing until it is told its limits
        limits = {
            "rateLimits": {},
            "gatewayRateLimits": {},
            "maxInflightMessages": 1000,
            "maxPayloadSize": PAYLOAD,
        }
        client.publish(topic.replace("/request/", "/response/"), json.dumps(limits), qos=1)
    if topic != "v1/gateway/telemetry":
        return 0
    return sum(len(entry["values"]) for entries in json.loads(payload).values() for entry in entries)
