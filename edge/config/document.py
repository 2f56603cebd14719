"""YAML with its line numbers, in which every scalar stays the text that was written.

YAML's own typing would turn the address `04033` into 2075, `0E100101` into zero and the name `no` into
false. Here only the models convert, each key to the type that it has.
"""

import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import yaml

from edge.config.problems import ConfigError, Findings, Problem
from edge.config.text import decode

MAX_DEPTH = 32
MAX_NODES = 10_000_000
"""Counting each alias as all that it stands for."""

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_DECLARATION = re.compile(rb"\A(?:.*\n)?#[ \t]*(?:-\*-[ \t]*)?(?:en)?coding[:=][ \t]*([-\w.]+)")
_NULLS = frozenset(("", "~", "null", "Null", "NULL"))
_ODD_INDENT = re.compile("^[ \t\u3000\xa0]*[\t\u3000\xa0]|[:,-][\u3000\xa0]|[：，]")


class Map(dict[str, Any]):
    """A key with no value is left out, as if it were not written."""

    __slots__ = ("line", "lines")

    def __init__(self, line: int) -> None:
        self.line = line
        self.lines: dict[str, int] | None = None
        """For the keys that are not on the first line."""

    def put(self, key: str, value: Any, line: int) -> None:
        self[key] = value
        if line != self.line:
            self.lines = self.lines or {}
            self.lines[key] = line


def line_of(node: Map, *path: str | int) -> int:
    """The line of the deepest part of a path that exists."""
    line = node.line
    here: Any = node
    for key in path:
        if isinstance(here, Map) and isinstance(key, str) and key in here:
            line, here = (here.lines or {}).get(key, here.line), here[key]
        elif isinstance(here, list) and isinstance(key, int) and key < len(here):
            here = here[key]
            line = here.line if isinstance(here, Map) else line
        else:
            break
    return line


def read_document(path: Path, data: bytes, findings: Findings) -> Map:
    declared = _DECLARATION.match(data[:400])
    text = decode(path, data, declared and declared[1].decode(), "a first line `# encoding: NAME`")
    return parse_document(path, text, findings)


def parse_document(path: Path, text: str, findings: Findings) -> Map:
    try:
        root = _Composer(path, yaml.parse(text, _LOADER), findings).document()
    except yaml.MarkedYAMLError as error:
        raise ConfigError(_syntax_problem(path, text.split("\n"), error)) from None
    except yaml.reader.ReaderError as error:
        line = text.encode().count(b"\n", 0, error.position) + 1
        raise ConfigError(Problem(path, line, "holds a control character; is it a text file?")) from None
    if not isinstance(root, Map):
        raise ConfigError(
            Problem(path, 1, "must hold keys such as node, mqtt and devices; see `plc-edge init`")
        )
    return root


def _syntax_problem(path: Path, lines: Sequence[str], error: yaml.MarkedYAMLError) -> Problem:
    """The line itself is not quoted, since it may hold a password."""
    number = min(error.problem_mark.line if error.problem_mark else 0, len(lines) - 1)
    message = f"not valid YAML: {error.problem}"
    if error.context_mark and "simple key" in (error.context or ""):  # it is noticed only on the next line
        number = error.context_mark.line
    elif error.context_mark and error.context_mark.line < number:
        message += f" ({error.context} from line {error.context_mark.line + 1})"
    if re.search(r"[:,\[-]\s+%", lines[number]):
        message += '; a value that begins with % needs quotes, as in "%MW1.0"'
    elif _ODD_INDENT.search(lines[number]):
        message += "; use plain spaces and colons, not tabs or full-width ones"
    return Problem(path, number + 1, message)


class _Composer:
    """Builds from the parser's events, without the node tree that would take ten times the memory."""

    def __init__(self, path: Path, events: Iterator[Any], findings: Findings) -> None:
        self._path = path
        self._events = events
        self._findings = findings
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._count = 0

    def document(self) -> Any:
        root = None
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                node = self._node(event, 0)
                if root is not None and node is not None:
                    raise self._refusal(event, "a second document begins here; a configuration is one")
                root = root if node is None else node
        return root

    def _node(self, event: Any, depth: int) -> Any:
        before = self._count
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._refusal(
                    event, "this alias has no anchor before it; text that begins with * needs quotes"
                )
            node, size = self._anchors[str(event.anchor)]
            self._count += size
            if self._count > MAX_NODES:
                raise self._refusal(event, f"aliases expand this file past the limit of {MAX_NODES:,} items")
            return node
        self._count += 1
        if event.tag and event.tag != "tag:yaml.org,2002:str":
            raise self._refusal(event, "YAML tags are not supported; text that begins with ! needs quotes")
        if depth > MAX_DEPTH:
            raise self._refusal(event, f"nests deeper than the limit of {MAX_DEPTH} levels")
        if isinstance(event, yaml.ScalarEvent):
            node = None if not event.style and event.value in _NULLS else sys.intern(event.value)
        elif isinstance(event, yaml.SequenceStartEvent):
            node = [self._node(item, depth + 1) for item in self._until(yaml.SequenceEndEvent)]
        else:
            node = self._mapping(event, depth)
        if event.anchor:
            self._anchors[event.anchor] = (node, self._count - before)
        return node

    def _mapping(self, start: Any, depth: int) -> Map:
        node = Map(start.start_mark.line + 1)
        merged: list[Any] = []
        written: set[str] = set()
        for event in self._until(yaml.MappingEndEvent):
            key, second = self._node(event, depth + 1), next(self._events)
            value = self._node(second, depth + 1)
            if not isinstance(key, str):
                raise self._refusal(event, "a key must be a word")
            if key == "<<":
                merged += value if isinstance(value, list) else [value]
            elif start.flow_style and value is None and not getattr(second, "value", True):
                # `{max:3000}` and `{max: 1,500}` are valid YAML, and neither means what it seems to.
                message = (
                    "an item in braces has no value; put a space after each colon, and quote text with commas"
                )
                self._findings.error(self._path, event.start_mark.line + 1, message)
            elif key in written:
                self._findings.error(self._path, event.start_mark.line + 1, f"{key} is given twice")
            elif value is not None:
                node.put(key, value, event.start_mark.line + 1)
            written.add(key)
        for other in merged:
            if not isinstance(other, Map):
                raise self._refusal(start, "<< can only merge keys with values")
            for key in other:
                if key not in node and key not in written:
                    node.put(key, other[key], line_of(other, key))
        return node

    def _until(self, end: type) -> Iterator[Any]:
        while not isinstance(event := next(self._events), end):
            yield event

    def _refusal(self, event: Any, message: str) -> ConfigError:
        return ConfigError(Problem(self._path, event.start_mark.line + 1, message))
