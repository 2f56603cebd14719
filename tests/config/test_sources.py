"""Files that another program keeps open for writing."""

import os

import pytest

from edge.config.sources import Unfinished, WholeSources

LIST = b"name,address\nb,DT1200"


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr("edge.config.sources._SETTLED_AFTER", 3600)
    return tmp_path / "tags.csv"


def write(file, content, changed_at=None):
    file.write(content)
    file.flush()
    if changed_at is not None:
        os.utime(file.name, (changed_at, changed_at))


@pytest.mark.parametrize("changed_at", [10**9, 4 * 10**9])
def test_the_start_waits_for_an_open_file_only_while_it_is_fresh(path, changed_at):
    with path.open("wb") as file:
        write(file, LIST[:-2])
        with pytest.raises(Unfinished):
            WholeSources().read(path)
        write(file, LIST[-2:], changed_at)
        assert WholeSources().read(path) == LIST


def test_a_file_that_was_open_from_the_start_can_be_reloaded_but_not_cut_short(path):
    with path.open("wb") as file:
        write(file, LIST + b"\n")
        (running := WholeSources()).read(path)
        for _ in range(2):
            write(file, b"c,DT1\n")
            with pytest.raises(Unfinished, match="open for writing"):  # it may be a pause between lines
                WholeSources(running).read(path)
            write(file, b"", 10**9)
            running = WholeSources(running)
            assert running.read(path) == path.read_bytes()
        write(file, b"d,DT2")
        with pytest.raises(Unfinished, match="open for writing"):
            WholeSources(running).read(path)
        file.truncate(len(LIST) - 2)
        write(file, b"", 10**9)
        with pytest.raises(Unfinished, match="middle of a line"):
            WholeSources(running).read(path)


def test_a_file_that_is_opened_later_holds_up_a_reload_only_once_it_differs(path):
    path.write_bytes(LIST)
    (running := WholeSources()).read(path)
    with path.open("ab") as file:
        running = WholeSources(running)
        assert running.read(path) == LIST
        write(file, b"\nc,DT1\n", 10**9)
        with pytest.raises(Unfinished, match="open for writing"):
            WholeSources(running).read(path)
