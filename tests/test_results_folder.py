"""A folder of results discloses no more than it must, and is never half stale."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

FIT = "fit birds.csv --label species --drop phone --inference exact --out m"


def birds(seed=0, n=150):
    rng, k = np.random.default_rng(seed), np.arange(n) % 3
    return pd.DataFrame(
        {
            "ring": [f"AX{i}" for i in range(n)],
            "species": np.array(list("abc"))[k],
            "wing": (64 + 1.6 * k + rng.normal(size=n)).round(1),
            "status": (16 + rng.normal(size=n)).round(1),
            "latitude": (55.123 + rng.random(n) / 1e3).round(6),
            "phone": 700_123_000 + rng.permutation(n),
            "remark": [f"nest of Ms Secret {i}" for i in range(n)],
        }
    )


@pytest.fixture
def table(command):
    table = birds()
    table.loc[120:, "species"] = ""
    table.to_csv("birds.csv", index=False, sep=";", decimal=",")
    return table


def test_the_files_hold_no_unused_cell_and_no_path(table, command):
    table.loc[5, "wing"] = 640
    table.to_csv("birds.csv", index=False)
    command(
        FIT.replace("birds.csv", str(Path("birds.csv").absolute())).replace(
            "out m", f"out {os.getcwd()}/private"
        )
    )
    files = {path.name: path.read_text() for path in Path("private").glob("*.[ch]*")}
    assert len(files) == 5
    for name, text in files.items():
        assert not any(x in text for x in ("55.123", "700123", "Secret", os.getcwd())), name
        assert name in ("sweep.csv", "report.html") or text.startswith("line,ring,")
    assert "AX5 (line 7)" in files["report.html"]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_results_are_no_more_open_than_their_input(table, command, no_report):
    def modes(*folders):
        return {path.stat().st_mode & 0o077 for x in folders for path in Path(x).glob("*.*")}

    os.chmod("birds.csv", 0o644)
    command(FIT)
    Path("usual").touch()
    assert modes("m") == {Path("usual").stat().st_mode & 0o077}
    os.chmod("birds.csv", 0o600)
    command(f"{FIT} --overwrite")
    command("tune m --delta 0.1 --out retuned")
    command("predict m birds.csv --out answers/sets.csv")
    assert modes("m", "retuned", "answers") == {0}


@pytest.mark.parametrize(
    ("change", "folder"),
    [
        ("tune m --delta 0.01 --out m --overwrite", "m"),
        ("tune m/model.jsetclass --delta 0.01 --out other", "other"),
        ("calibrate m held.csv --label species --delta 0.01 --overwrite", "m"),
    ],
)
def test_the_unlabelled_rows_follow_the_model(change, folder, table, command, no_report):
    birds(1, 300).to_csv("held.csv", index=False)
    command(FIT)
    before = pd.read_csv("m/unlabelled_sets.csv")
    command(change)
    after = pd.read_csv(f"{folder}/unlabelled_sets.csv")
    command(f"predict {folder} birds.csv --out now.csv")
    now = pd.read_csv("now.csv", sep=";")["set"][120:]
    assert after["set"].tolist() == now.tolist() != before["set"].tolist()
    same = ["line", "ring", "wing", "input_status"]
    pd.testing.assert_frame_equal(after[same], before[same])


def test_another_models_unlabelled_rows_go_and_unreadable_ones_stay(table, command, no_report):
    command(FIT)
    Path("m/unlabelled_sets.csv").write_text("line,set\n122,a\n")
    assert "move that file away" in command("tune m --delta 0.01 --out m --overwrite")
    assert Path("m/unlabelled_sets.csv").read_text() == "line,set\n122,a\n"
    command("tune m/loo_sets.csv --label true_class --out m --overwrite")
    assert not Path("m/unlabelled_sets.csv").exists()
