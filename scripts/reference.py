"""Rewrites the tables of keys in docs/configuration.md from the models that validate them."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import get_args

from pydantic import BaseModel

from edge.config.settings import DeviceSettings, Settings, TagSettings

PAGE = Path(__file__).resolve().parent.parent / "docs/configuration.md"
MODELS = {"settings": Settings, "device": DeviceSettings, "tag": TagSettings}


def rows(model: type[BaseModel], prefix: str = "") -> Iterator[str]:
    for key, field in model.model_fields.items():
        kinds = [kind for kind in (field.annotation, *get_args(field.annotation)) if isinstance(kind, type)]
        if key != "outputs" and (
            section := next((kind for kind in kinds if issubclass(kind, BaseModel)), None)
        ):
            yield from rows(section, f"{prefix}{key}.")
            continue
        if field.is_required():
            default = "required"
        elif field.default_factory or field.default in (None, ()):
            default = ""
        else:
            default = f"`{str(field.default).lower() if isinstance(field.default, bool) else field.default}`"
        yield f"| `{prefix}{key}` | {default} | {' '.join(field.description.split())} |"


def refreshed(page: str) -> str:
    def table(match: re.Match[str]) -> str:
        return "\n".join(
            [match[1], "| Key | Default | Meaning |", "|---|---|---|", *rows(MODELS[match[2]]), ""]
        )

    return re.sub(r"(<!-- make docs: (\w+) -->)\n(?:\|.*\n)*", table, page)


if __name__ == "__main__":
    PAGE.write_text(refreshed(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
