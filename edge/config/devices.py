"""From a device's block of the configuration to a Device."""

import hashlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import orjson
from pydantic import BaseModel, ValidationError

from edge.config.document import Map, line_of
from edge.config.problems import ConfigError, Findings, explain
from edge.config.settings import DeviceSettings, ListSettings, fold
from edge.config.signals import signals_of
from edge.config.sources import Sources
from edge.config.tag_lists import read_list
from edge.config.tags import DeviceRules, TagEntry, build_tags
from edge.links.line import Timing
from edge.links.link import Link, parse_link
from edge.protocols.device import Device
from edge.protocols.driver import Action, Driver
from edge.protocols.registry import PROTOCOLS, driver_class
from edge.protocols.tag import Tag
from edge.suggestions import suggestion
from edge.units import show_duration

MAX_TAGS = 1_000_000

ModelT = TypeVar("ModelT", bound=BaseModel)


class DeviceBuilder:
    """Builds the devices of one file. A mistake goes to `findings`, and checking goes on as far as it can."""

    def __init__(
        self,
        file: Path,
        findings: Findings,
        sources: Sources | None = None,
        running: Mapping[bytes, Device] | None = None,
        read_only: bool = False,
    ) -> None:
        """`running` are the devices of the last load, by fingerprint. One that is unchanged is used again."""
        self._file = file
        self._findings = findings
        self._sources = sources or Sources()
        self._running = running or {}
        self._read_only = read_only
        self._room = MAX_TAGS
        self._last_list: tuple[tuple[Path, bytes, ListSettings], list[TagEntry]] | None = None
        """Like machines come one after another and share a list. Keeping every list would double the peak."""

    def build(self, block: Map, *, needs_tags: bool = True) -> Device | None:
        label = f"device {name}: " if isinstance(name := block.get("name"), str) else "device: "

        def fault(key: str, message: str) -> None:
            self._findings.error(self._file, line_of(block, key), label + message)

        unreadable: list[str] = []
        tag_list = self._list_file(block, unreadable.append)
        fingerprint = _fingerprint(block, tag_list[1] if tag_list else b"", self._read_only)
        if not unreadable and (unchanged := self._running.get(fingerprint)):
            self._room -= len(unchanged.tags)
            return unchanged
        protocol = fold(str(block.get("protocol")))
        kind = driver_class(protocol) if protocol in PROTOCOLS else None
        own_keys = kind.options_model.model_fields if kind else {}
        # With no protocol, there is no telling its own keys from mistakes.
        common = {
            k: v for k, v in block.items() if k in DeviceSettings.model_fields or (kind and k not in own_keys)
        }
        common.pop("tags", None)
        settings = self._validate(DeviceSettings, common, block, label, ["tags", *own_keys])
        driver = None
        if kind:
            own = {key: block[key] for key in own_keys if key in block}
            options = self._validate(kind.options_model, own, block, label, [])
            if options is None:  # go on with the keys that are right, so that the tags are checked too
                options = _with_valid_keys(kind.options_model, own)
            driver = _driver(kind, options, block.get("link"), fault)
        own_rules = (settings.word_order, settings.byte_order, settings.max_read) if settings else ()
        for message in unreadable:
            fault("tags_file", message)
        rows = self._rows(*tag_list, block) if tag_list else []
        rules = DeviceRules(driver, *own_rules) if driver else None
        tags = self._tags(block, rows, rules, fault)
        if driver is None or rules is None:
            return None
        allowed = _allowed(block.get("allow", []), driver, protocol, fault)
        if needs_tags and not (block.get("tags") or "tags_file" in block or driver.event_sources()):
            fault("name", "it needs tags or a tags_file")
        if driver.link.listens != bool(block.get("peers")):
            needed = "a listening link needs peers, the IP addresses that may send"
            fault("peers", needed if driver.link.listens else "peers is only for a listening link")
        if settings is None:
            return None
        watchdog, records = signals_of(settings, tags, rules, fault)
        timeout = settings.timeout or driver.default_timeout
        late_replies = driver.link.serial or driver.link.datagrams
        usual_quiet = max(timeout, driver.longest_reply - timeout) if late_replies else 0
        quiet = usual_quiet if settings.quiet is None else settings.quiet
        if late_replies and timeout + quiet < driver.longest_reply:
            self._findings.warn(
                self._file,
                line_of(block, "quiet"),
                f"{label}timeout and quiet together are less than the {show_duration(driver.longest_reply)} "
                "that this device may take to reply, so a late reply could pass for another tag's value",
            )
        return Device(
            settings.name,
            protocol,
            driver,
            tags,
            Timing(timeout, quiet, max(driver.gap, settings.gap), settings.retries),
            settings.scan,
            settings.status_scan,
            settings.heartbeat,
            publish_always=settings.publish == "always" if settings.publish else driver.link.listens,
            verify=settings.verify,
            max_read=settings.max_read,
            word_order=settings.word_order,
            byte_order=settings.byte_order,
            allowed=allowed,
            peers=frozenset(settings.peers),
            watchdog=watchdog,
            records=records,
            shard=settings.shard,
            fingerprint=fingerprint,
        )

    def _validate(
        self, model: type[ModelT], keys: dict[str, Any], block: Map, label: str, others: list[str]
    ) -> ModelT | None:
        try:
            return model.model_validate(keys)
        except ValidationError as error:
            for path, message in explain(error, model, others):
                self._findings.error(self._file, line_of(block, *path), label + message)
        return None

    def _list_file(self, block: Map, fault: Callable[[str], None]) -> tuple[Path, bytes] | None:
        if isinstance(name := block.get("tags_file"), str):
            path = self._file.parent / name.replace("\\", "/")
            try:
                return path, self._sources.read(path)
            except ConfigError as error:
                fault(str(error))
        return None

    def _rows(self, path: Path, data: bytes, block: Map) -> list[TagEntry]:
        given = {key: block[key] for key in ListSettings.model_fields if key in block}
        keys = _with_valid_keys(ListSettings, given) or ListSettings()
        if self._last_list is None or self._last_list[0] != (path, data, keys):
            self._last_list = (path, data, keys), read_list(path, data, keys, self._findings)
        return self._last_list[1]

    def _tags(
        self, block: Map, rows: list[TagEntry], rules: DeviceRules | None, fault: Callable[[str, str], None]
    ) -> dict[str, Tag]:
        listed = block.get("tags", [])
        if not isinstance(listed, list) or not all(isinstance(item, Map) for item in listed):
            fault("tags", "tags must be a list of items such as {name: speed, address: DT100}")
            listed = [item for item in listed if isinstance(item, Map)]
        entries = rows + [TagEntry(self._file, item) for item in listed]
        tags: dict[str, Tag] = {}
        origins: dict[str, TagEntry] = {}
        for entry in entries:
            if self._room < 0:
                fault("name", f"the configuration has more than the limit of {MAX_TAGS:,} tags")
                break
            for tag in build_tags(entry, rules, self._findings):
                self._room -= 1
                if first := origins.get(tag.name):
                    message = (
                        f"tag {tag.name}: the name is already taken at {first.file.name}:{first.keys.line}"
                    )
                    self._findings.error(entry.file, entry.keys.line, message)
                    break
                tags[tag.name], origins[tag.name] = tag, entry
        return tags


def _fingerprint(block: Map, tag_list: bytes, read_only: bool) -> bytes:
    return hashlib.sha256(orjson.dumps([block, read_only]) + hashlib.sha256(tag_list).digest()).digest()


def _with_valid_keys(model: type[ModelT], keys: dict[str, Any]) -> ModelT | None:
    try:
        return model.model_validate(keys)
    except ValidationError as error:
        wrong = {fault["loc"][0] for fault in error.errors() if fault["loc"]} & keys.keys()
    return _with_valid_keys(model, {key: keys[key] for key in keys.keys() - wrong}) if wrong else None


def link_for(kind: type[Driver[Any]], url: str) -> Link:
    link = parse_link(url, default_port=kind.default_port, default_parity=kind.default_parity)
    if link.kind not in kind.links:
        raise ValueError(f"{kind.title} has no {link.kind} link; it has {', '.join(kind.links)}")
    return link


def _driver(
    kind: type[Driver[Any]], options: BaseModel | None, url: object, fault: Callable[[str, str], None]
) -> Driver[Any] | None:
    try:
        link = link_for(kind, str(url))
    except ValueError as error:
        if isinstance(url, str):
            fault("link", str(error))
        link = Link(kind.links[0], "127.0.0.1", 1)  # never used, but for checking the tags
    try:
        return kind(options, link) if options else None
    except ValueError as error:
        fault("link", str(error))
    return None


def _allowed(
    names: object, driver: Driver[Any], protocol: str, fault: Callable[[str, str], None]
) -> dict[str, Action]:
    offered = {action.name: action for action in driver.actions()}
    wanted = [str(name) for name in (names if isinstance(names, list) else [names])]
    for name in wanted:
        if name not in offered:
            others = f"; it has {', '.join(offered)}" if offered else "; it has no actions on this link"
            fault("allow", f"{protocol} has no {name} action{suggestion(name, offered) or others}")
    return {name: offered[name] for name in wanted if name in offered}
