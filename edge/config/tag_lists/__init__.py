"""Tag lists as spreadsheets and other tools save them."""

from pathlib import Path

from edge.config.problems import ConfigError, Findings
from edge.config.settings import ListSettings
from edge.config.tag_lists.entries import Builds, Entries
from edge.config.tag_lists.header import IsAddress
from edge.config.tag_lists.tables import read_table
from edge.config.tags import TagEntry


def read_list(
    path: Path, data: bytes, keys: ListSettings, is_address: IsAddress, builds: Builds, findings: Findings
) -> list[TagEntry]:
    try:
        return Entries(read_table(path, data, keys, is_address), keys, is_address, builds, findings).read()
    except ConfigError as error:
        findings.errors.update(dict.fromkeys(error.problems))
    return []
