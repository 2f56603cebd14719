"""Mistakes in a configuration, gathered so that one run names them all."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import get_args

from pydantic import BaseModel, ValidationError

from edge.logs import printable
from edge.suggestions import suggestion

_MOST_SHOWN = 200


@dataclass(frozen=True, slots=True)
class Problem:
    file: Path
    line: int | None
    """In a spreadsheet, the row."""
    message: str

    def __str__(self) -> str:
        place = f"{self.file}:{self.line}" if self.line else self.file
        return printable(f"{place}: {self.message}")


class ConfigError(Exception):
    def __init__(self, *problems: Problem) -> None:
        lines = [str(problem) for problem in problems[:_MOST_SHOWN]]
        if len(problems) > _MOST_SHOWN:
            lines.append(f"and {len(problems) - _MOST_SHOWN} more")
        super().__init__("\n".join(lines))
        self.problems = problems


@dataclass(slots=True)
class Findings:
    """Ordered sets, since a tag list that fifty machines share has each of its mistakes once."""

    errors: dict[Problem, None] = field(default_factory=dict)
    warnings: dict[Problem, None] = field(default_factory=dict)

    def error(self, file: Path, line: int | None, message: str) -> None:
        self.errors[Problem(file, line, message)] = None

    def warn(self, file: Path, line: int | None, message: str) -> None:
        self.warnings[Problem(file, line, message)] = None


def explain(
    error: ValidationError, model: type[BaseModel], other_keys: Collection[str] = ()
) -> Iterator[tuple[tuple[str | int, ...], str]]:
    """Each fault's path of keys, and a sentence. No value is quoted here, since it may be a secret."""
    for fault in error.errors(include_url=False, include_input=False):
        path = fault["loc"]
        name = ".".join(map(str, path))
        if fault["type"] == "extra_forbidden":
            yield (
                path,
                f"unknown key {name!r}{suggestion(str(path[-1]), [*_keys(model, path[:-1]), *other_keys])}",
            )
        elif fault["type"] == "missing":
            yield path, f"{name} is missing"
        elif fault["type"] in ("model_type", "dict_type"):
            yield path, f"{name or 'this'} must be keys with values"
        elif fault["type"] == "path_type":
            yield path, f"{name} must be one file's name"
        else:
            text = fault["msg"].removeprefix("Value error, ").replace("Input should", "should")
            yield path, f"{name}: {text}" if name else text


def _keys(model: type[BaseModel], path: tuple[str | int, ...]) -> Collection[str]:
    for key in path:
        if isinstance(key, str) and key in model.model_fields:
            annotation = model.model_fields[key].annotation
            kinds = (annotation, *get_args(annotation))
            model = next(
                (kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)), model
            )
    return model.model_fields
