"""The one line that each command leaves in the log, and on the status page."""

import logging
from collections.abc import Mapping
from typing import Any

import orjson

from edge.state import LiveState
from edge.units import now_ms
from topics.commands import Command

log = logging.getLogger("edge.audit")


def audit(live: LiveState, command: Command, result: Mapping[str, Any], repeated: bool) -> None:
    state = live.devices.get(command.device)
    (state.commands if state else live.stray_commands)[result["status"]] += 1
    fields = {
        "device": command.device,
        "action": command.action,
        "id": command.id,
        "source": command.source,
        "request": orjson.dumps(command.body).decode(),
        "status": result["status"],
        "error": result.get("error", {}).get("message"),
        "repeat": repeated,
        "output": command.output,
    }
    shown = fields if len(live.outputs) > 1 else fields | {"output": None}
    line = " ".join(f"{key}={_quoted(key, value)}" for key, value in shown.items() if value)
    log.info("command %s", line, extra={"fields": fields})
    live.commands.appendleft({**fields, "request": str(fields["request"])[:200], "ts": now_ms()})


def _quoted(key: str, value: object) -> str:
    return str(value) if key in ("request", "status", "source") else orjson.dumps(value).decode()
