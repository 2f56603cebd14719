"""From a device's block of the configuration to a Device."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import orjson
from pydantic import BaseModel, ValidationError

from edge.config.document import Map, line_of
from edge.config.problems import ConfigError, Findings, Problem, explain
from edge.config.settings import DeviceSettings, ListSettings, fold
from edge.config.signals import signals_of
from edge.config.sources import Sources
from edge.config.tag_lists import read_list
from edge.config.tag_table import TagTable
from edge.config.tags import DeviceRules, TagEntry, build_tags
from edge.links.line import Timing
from edge.links.link import Link, parse_link
from edge.protocols.device import Device
from edge.protocols.driver import Action, Driver
from edge.protocols.registry import PROTOCOLS, driver_class
from edge.suggestions import suggestion
from edge.units import show_duration

MAX_TAGS = 1_000_000
_COUNT_AHEAD_FROM = 50_000  # below this, tags cost too little to be worth reading the lists twice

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
        self._ahead: Sequence[Map] = ()
        self._counted = 0
        self.on_table: Callable[[str, TagTable], None] = lambda name, table: None
        self._last_list: tuple[object, list[TagEntry]] | None = None
        """Like machines come one after another and share a list. Keeping every list would double the peak."""

    def build_all(self, blocks: Sequence[Map]) -> dict[Device, Map]:
        """Raises ConfigError at once if there are too many tags, before most of them are built."""
        built = {}
        for index, block in enumerate(blocks):
            self._ahead = blocks[index + 1 :]
            if device := self.build(block):
                built[device] = block
        return built

    def build(self, block: Map, *, needs_tags: bool = True) -> Device | None:
        label = f"device {name}: " if isinstance(name := block.get("name"), str) else "device: "

        def fault(key: str, message: str) -> None:
            self._findings.error(self._file, line_of(block, key), label + message)

        unreadable: list[str] = []
        tag_list = self._list_file(block, unreadable.append)
        fingerprint = _fingerprint(block, tag_list[1] if tag_list else b"", self._read_only)
        if not unreadable and (unchanged := self._running.get(fingerprint)):
            self._count(block, len(unchanged.tags))
            return unchanged
        protocol = fold(str(block.get("protocol")))
        settings, driver = self._settings(block, label, fault)
        own_rules = (settings.word_order, settings.byte_order, settings.max_read) if settings else ()
        for message in unreadable:
            fault("tags_file", message)
        entries = self._entries(block, tag_list, driver, fault)
        self._count(block, sum(entry.size for entry in entries))
        rules = DeviceRules(driver, *own_rules) if driver else None
        table = TagTable(rules, self._findings)
        for entry in entries:
            table.add(entry)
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
        watchdog, records = signals_of(settings, table, rules, fault)
        self.on_table(settings.name, table)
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
            table.tags,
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
            unconfirmed=table.unconfirmed,
            watchdog=watchdog,
            records=records,
            shard=settings.shard,
            fingerprint=fingerprint,
        )

    def _settings(
        self, block: Map, label: str, fault: Callable[[str, str], None]
    ) -> tuple[DeviceSettings | None, Driver[Any] | None]:
        protocol = fold(str(block.get("protocol")))
        kind = driver_class(protocol) if protocol in PROTOCOLS else None
        own_keys = kind.options_model.model_fields if kind else {}
        # With no protocol, there is no telling its own keys from mistakes.
        common = {
            k: v for k, v in block.items() if k in DeviceSettings.model_fields or (kind and k not in own_keys)
        }
        common.pop("tags", None)
        settings = self._validate(DeviceSettings, common, block, label, ["tags", *own_keys])
        if kind is None:
            return settings, None
        own = {key: block[key] for key in own_keys if key in block}
        options = self._validate(kind.options_model, own, block, label, [])
        if options is None:  # go on with the keys that are right, so that the tags are checked too
            options = _with_valid_keys(kind.options_model, own)
        return settings, _driver(kind, options, block.get("link"), fault)

    def _count(self, block: Map, tags: int) -> None:
        before, self._counted = self._counted, self._counted + tags
        if not before <= _COUNT_AHEAD_FROM < self._counted:
            return
        total, scout = self._counted, DeviceBuilder(self._file, Findings(), self._sources)
        for later in self._ahead:
            if total <= MAX_TAGS:
                block, driver = later, scout._settings(later, "", _ignore)[1]
                total += sum(
                    each.size
                    for each in scout._entries(later, scout._list_file(later, _ignore), driver, _ignore)
                )
        if total > MAX_TAGS:
            message = (
                f"device {block.get('name')}: with it the configuration has {total:,} tags, and the limit is "
                f"{MAX_TAGS:,}. Look for a `count` that is too large, or divide the plant among several nodes"
            )
            raise ConfigError(Problem(self._file, line_of(block, "name"), message))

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

    def _entries(
        self,
        block: Map,
        tag_list: tuple[Path, bytes] | None,
        driver: Driver[Any] | None,
        fault: Callable[[str, str], None],
    ) -> list[TagEntry]:
        listed = block.get("tags", [])
        if not isinstance(listed, list) or not all(isinstance(item, Map) for item in listed):
            fault("tags", "tags must be a list of items such as {name: speed, address: DT100}")
            listed = [item for item in listed if isinstance(item, Map)] if isinstance(listed, list) else []
        items = [TagEntry(self._file, item) for item in listed]
        if tag_list is None:
            return items
        given = {key: block[key] for key in ListSettings.model_fields if key in block}
        keys = _with_valid_keys(ListSettings, given) or ListSettings()
        reading = (tag_list, keys, type(driver), driver and driver.link.listens)
        if self._last_list is None or self._last_list[0] != reading:
            checks = partial(_is_address, driver), partial(_builds, driver)
            self._last_list = reading, read_list(*tag_list, keys, *checks, self._findings)
        return self._last_list[1] + items


def _ignore(*_: str) -> None:
    pass


def _is_address(driver: Driver[Any] | None, text: str) -> bool:
    """With no driver, since the device has mistakes of its own, anything with a digit may be one."""
    try:
        return bool(driver.parse_address(text)) if driver else any(map(str.isdigit, text))
    except ValueError:
        return False


def _builds(driver: Driver[Any] | None, entry: TagEntry) -> bool:
    build_tags(entry, DeviceRules(driver) if driver else None, trial := Findings())
    return not trial.errors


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
