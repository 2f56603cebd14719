"""All the tags of one device, from the rows of its list and the items of its block."""

from dataclasses import replace

from edge.config.problems import Findings
from edge.config.tags import DeviceRules, TagEntry, build_tags
from edge.protocols.tag import Tag


class TagTable:
    def __init__(self, rules: DeviceRules | None, findings: Findings) -> None:
        self.tags: dict[str, Tag] = {}
        self.origins: dict[str, TagEntry] = {}
        self.doubted: dict[str, str] = {}
        """Tags that an unconfirmed column changes, each with the reason."""
        self.unconfirmed: dict[str, str] = {}
        """Those of them that would be writable."""
        self._rules = rules
        self._findings = findings

    def add(self, entry: TagEntry) -> None:
        for tag in self._build(entry):
            if first := self.origins.get(tag.name):
                message = f"tag {tag.name}: the name is already taken at {first.file.name}:{first.keys.line}"
                report = self._findings.warn if entry.optional else self._findings.error
                report(entry.file, entry.keys.line, message)
                break
            self.tags[tag.name], self.origins[tag.name] = tag, entry

    def _build(self, entry: TagEntry) -> list[Tag]:
        """A list loads whatever stands in columns that it could ignore."""
        doubt, trial = entry.doubt, Findings()
        if not (doubt or entry.optional):
            return build_tags(entry, self._rules, self._findings)
        tags = build_tags(entry, self._rules, trial)
        plain = build_tags(doubt.without, self._rules, Findings()) if doubt and doubt.without else []
        fault = next((each.message for each in trial.errors), doubt.fault if doubt else None)
        if not (tags or plain or entry.optional):
            self._findings.errors.update(trial.errors)
        elif fault:
            outcome = "It is skipped" if not (tags or plain) else "It is read without its unconfirmed cells"
            self._findings.warn(entry.file, entry.keys.line, f"{fault}. {outcome}")
        tags = tags or plain
        if not doubt or (not fault and list(map(_meaning, tags)) == list(map(_meaning, plain))):
            return tags
        self.doubted |= {tag.name: doubt.reason for tag in tags}
        self.unconfirmed |= {tag.name: doubt.reason for tag in tags if tag.writable}
        return [replace(tag, writable=False, pulse=None) for tag in tags]


def _meaning(tag: Tag) -> tuple[object, ...]:
    """All that decides whether a write is taken, and what it sends."""
    shape = tag.codec.shape._replace(null_values=())
    return tag.address.text, shape, tag.writable, tag.min, tag.max, tag.pulse
