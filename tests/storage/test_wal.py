import shutil
import sqlite3
from contextlib import closing
from unittest import mock

import pytest

from edge.storage import wal
from tests.support.storage import computer


@pytest.fixture
def killed(tmp_path):
    """A database whose 50 commits are all in its log, on a disk with no space."""
    with closing(sqlite3.connect(tmp_path / "live")) as db:
        db.executescript("PRAGMA journal_mode=WAL; CREATE TABLE t (x)")
        for _ in range(50):
            with db:
                db.execute("INSERT INTO t VALUES (zeroblob(3000))")
        for suffix in ("", "-wal"):
            shutil.copy(tmp_path / f"live{suffix}", tmp_path / f"killed{suffix}")
    with computer() as machine:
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
