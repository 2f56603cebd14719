import os
import shutil
import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from unittest import mock

import pytest

from edge.storage import wal
from tests.support.small_disk import fill, run_on_small_disk
from tests.support.storage import computer


@pytest.fixture
def killed(tmp_path):
    """A database whose 50 commits are all in its log, on a disk of its own with no space."""
    with closing(sqlite3.connect(tmp_path / "live")) as db:
        db.executescript("PRAGMA journal_mode=WAL; CREATE TABLE t (x)")
        for _ in range(50):
            with db:
                db.execute("INSERT INTO t VALUES (zeroblob(3000))")
        for suffix in ("", "-wal"):
            shutil.copy(tmp_path / f"live{suffix}", tmp_path / f"killed{suffix}")
    with computer() as machine, mock.patch("shutil.disk_usage", return_value=mock.Mock(used=0)):
        machine.free = 0
        yield tmp_path / "killed", tmp_path / "killed-wal"


def rows(path):
    with closing(sqlite3.connect(path)) as db:
        assert db.execute("PRAGMA integrity_check").fetchone() == ("ok",)
        return db.execute("SELECT count(*) FROM t").fetchone()[0]


@pytest.mark.parametrize(("damage", "wanted"), [(None, 50), ("cut", 49), ("torn", 49)])
def test_exactly_the_whole_commits_are_moved(killed, damage, wanted):
    path, log = killed
    whole = log.read_bytes()
    log.write_bytes({None: whole, "cut": whole[:-9], "torn": whole[:-9] + b"9 others!"}[damage])
    wal.checkpoint_on_full_disk(path)
    assert log.stat().st_size == 0 and rows(path) == wanted


def test_the_log_is_put_back_if_the_file_cannot_grow_after_all(killed):
    path, log = killed
    with (
        mock.patch("os.fsync", side_effect=[None, OSError("no space"), None]),
        pytest.raises(OSError, match="no space"),
    ):
        wal.checkpoint_on_full_disk(path)
    assert log.stat().st_size and rows(path) == 50


async def shares_its_disk(directory):
    path, other = directory / "data/db", directory / "other"
    path.parent.mkdir()
    path.write_bytes(Path(f"{directory}.db").read_bytes())
    Path(f"{path}-wal").write_bytes(Path(f"{directory}.db-wal").read_bytes())
    fill(other)
    truncate = os.truncate

    def and_the_other_program_takes_the_space(*arguments):
        truncate(*arguments)
        fill(other)

    with mock.patch("os.truncate", and_the_other_program_takes_the_space), suppress(OSError):
        wal.checkpoint_on_full_disk(path)
    other.unlink()
    assert rows(path) == 50


def test_the_log_is_not_risked_where_another_program_may_take_its_space(killed, tmp_path):
    for file, name in zip(killed, ("disk.db", "disk.db-wal"), strict=True):
        file.rename(tmp_path / name)
    (tmp_path / "disk").mkdir()
    run_on_small_disk(shares_its_disk, tmp_path / "disk", 2**21)


def test_a_log_with_a_damaged_header_is_left_to_sqlite(killed):
    path, log = killed
    log.write_bytes(damaged := log.read_bytes()[:11] + b"\x01" + log.read_bytes()[12:])
    wal.checkpoint_on_full_disk(path)
    assert log.read_bytes() == damaged
