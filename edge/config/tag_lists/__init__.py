"""Tag lists as spreadsheets and other tools save them."""

from pathlib import Path

from edge.config.problems import ConfigError, Findings
from edge.config.settings import ListSettings
from edge.config.tag_lists.entries import entries_of
from edge.config.tag_lists.tables import read_table
from edge.config.tags import TagEntry


def read_list(path: Path, data: bytes, keys: ListSettings, findings: Findings) -> list[TagEntry]:
    try:
        return entries_of(
            read_table(path, data, keys.tags_encoding, keys.tags_sheet), keys.trust_access, findings
        )
    except ConfigError as error:
        findings.errors.update(dict.fromkeys(error.problems))
    return []
