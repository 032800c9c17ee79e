"""Files and folders are replaced whole or not at all, and stay the user's own."""

import errno
import os
from pathlib import Path

import pandas as pd
import pytest

import jsetclass as jsc


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_a_link_and_its_target_s_mode_are_kept(tmp_path):
    target, link = tmp_path / "private.csv", tmp_path / "link.csv"
    target.write_text("old")
    target.chmod(0o600)
    link.symlink_to(target.name)
    X, y, _ = jsc.datasets.load_penguins()
    jsc.save(jsc.BayesSetClassifier(inference="exact").fit(X, y), link, overwrite=True)
    assert link.is_symlink()
    assert len(jsc.load(target).classes_) == 6
    assert target.stat().st_mode & 0o777 == 0o600


@pytest.fixture
def earlier(command):
    """A table of probabilities, and a folder with earlier results."""
    p = [0.9, 0.6, 0.8, 0.3, 0.2, 0.55] * 5
    table = pd.DataFrame({"y": list("aaabbb") * 5, "a": p, "b": [1 - x for x in p]})
    table.to_csv("p.csv", index=False)
    Path("out").mkdir()
    for name in ("model.jsetclass", "report.html", "rows_to_check.csv", "my notes.txt"):
        Path("out", name).write_text("old")


@pytest.mark.parametrize("failing", [0, 1, 2])
def test_a_renaming_that_fails_puts_the_earlier_files_back(
    command, earlier, no_report, monkeypatch, failing
):
    before = contents("out")
    calls, replace = iter(range(99)), Path.replace

    def flaky(self, target):
        if next(calls) == failing:
            raise OSError(errno.EIO, "Input/output error")
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", flaky)
    assert "could not be written" in command("tune p.csv --label y --out out --overwrite")
    assert contents("out") == before
    command("tune p.csv --label y --out out --overwrite")
    after = contents("out")
    assert after["my notes.txt"] == b"old" != after["model.jsetclass"]
    assert after.get("rows_to_check.csv") != b"old"


@pytest.mark.parametrize(("room_for", "name"), [(1, "loo_sets.csv"), (3, "report.html")])
def test_a_full_disk_leaves_the_earlier_folder_whole(command, earlier, monkeypatch, room_for, name):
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
