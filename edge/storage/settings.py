"""The `journal` section of the configuration."""

from typing import Annotated, Literal

from pydantic import Field

from edge.units import Duration, Section, Size, written


class JournalSettings(Section):
    storage: Literal["disk", "memory"] = "disk"
    """`memory` writes nothing to `data_dir`, and forgets the backlog and command ids at exit."""
    max_size: Annotated[Size, Field(ge=256 * 1024)] = written("256MiB")
    """At this size the oldest messages are dropped."""
    commit: Annotated[Duration, Field(le=0.1)] = written("50ms")
    """The longest that a message waits for its commit, and the least time between commits. At most 100ms."""
    power_safe: bool = False
    """Flush each commit to the disk, so that it survives a power cut too."""
    live_first: bool = False
    """After an outage, send new data ahead of the backlog."""
