"""A real file system of a few MiB: a tmpfs, in a mount namespace that ends with its process."""

import asyncio
import os
import runpy
import subprocess
import sys
from contextlib import suppress
from pathlib import Path


def mounted(directory, size):
    """Put this before a command, and it finds `directory` to be a disk of that many bytes."""
    script = f'mount -t tmpfs -o size={size} small "$0" && exec "$@"'
    return ["unshare", "-rm" if os.geteuid() else "-m", "sh", "-c", script, str(directory)]


def run_on_small_disk(scenario, directory, size, *arguments):
    """Run `await scenario(directory, *arguments)` in a process of its own. The arguments are text."""
    command = [sys.executable, "-m", __name__, scenario.__code__.co_filename, scenario.__name__, directory]
    result = subprocess.run(
        [*mounted(directory, size), *command, *arguments],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        timeout=100,
    )
    assert result.returncode == 0, result.stderr


def fill(file):
    """As another program would, to the last byte."""
    with file.open("ab", buffering=0) as stream, suppress(OSError):
        while True:
            stream.write(bytes(4096))


if __name__ == "__main__":
    module, name, place, *rest = sys.argv[1:]
    asyncio.run(runpy.run_path(module)[name](Path(place), *rest))
