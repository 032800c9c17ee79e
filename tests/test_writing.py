"""Files and folders are replaced whole or not at all, and stay the user's own."""

import errno
import os
from pathlib import Path

import pandas as pd
import pytest

from jsetclass.io import all_or_none, discard, replacing


def write(path, text):
    with replacing(path, overwrite=True) as file:
        file.write(text.encode())


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_a_link_and_its_target_s_mode_are_kept(tmp_path):
    target, link = tmp_path / "private.csv", tmp_path / "link.csv"
    target.write_text("old")
    target.chmod(0o600)
    link.symlink_to(target.name)
    write(link, "new")
    assert link.is_symlink()
    assert target.read_text() == "new"
    assert target.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("failing", [0, 1, 2])
def test_a_renaming_that_fails_puts_the_earlier_files_back(tmp_path, monkeypatch, failing):
    for name in "abd":
        (tmp_path / name).write_text("old")
    before = contents(tmp_path)
    calls, replace = iter(range(99)), Path.replace

    def flaky(self, target):
        if next(calls) == failing:
            raise OSError(errno.EIO, "Input/output error")
        return replace(self, target)

    def replace_all():
        with all_or_none():
            discard(tmp_path / "d")
            for name in "acb":
                write(tmp_path / name, "new")

    monkeypatch.setattr(Path, "replace", flaky)
    with pytest.raises(OSError, match="could not be written"):
        replace_all()
    assert contents(tmp_path) == before
    replace_all()
    assert contents(tmp_path) == dict.fromkeys("abc", b"new")


@pytest.mark.parametrize(("room_for", "name"), [(1, "loo_sets.csv"), (3, "report.html")])
def test_a_full_disk_leaves_the_earlier_folder_whole(command, monkeypatch, room_for, name):
    p = [0.9, 0.6, 0.8, 0.3, 0.2, 0.55] * 5
    table = pd.DataFrame({"y": list("aaabbb") * 5, "a": p, "b": [1 - x for x in p]})
    table.to_csv("p.csv", index=False)
    Path("out").mkdir()
    for earlier in ("model.jsetclass", "report.html", "my notes.txt"):
        Path("out", earlier).write_text("old")
    before = contents("out")
    files = iter(range(99))

    def fsync(_):
        if next(files) == room_for:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    said = command("tune p.csv --label y --out out --overwrite")
    assert f"{name} could not be written (No space left on device)" in said
    assert "in a browser" not in said
    assert contents("out") == before
