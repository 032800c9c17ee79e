"""Seconds to a first answer, beside earlier releases: python -m benchmarks.first_answers FOLDER

Each command runs in a new process, imports included. A fit starts with no compiled code.
docs/performance.md names the tables in FOLDER.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.processes import (
    FIRST_RELEASE,
    SECOND_RELEASE,
    in_new_process,
    in_release,
    unpacked_release,
)

THIS_TREE = Path(__file__).parents[1]
FITS = {
    "hawks": "hawks.csv --label species",
    "otoliths": "otoliths_shape.csv --label pop",
    "tephra": "tephra.csv --label Eruption",
    "deer": "deer.csv --label genus --na 38.4. --na #REF!",
    "zoolog": "zoolog.csv.gz --label Especie --na masc",
}
# The second release takes many minutes over the others, or cannot read them.
COMPARED = ("hawks", "otoliths", "tephra")
MODELS = {
    "auto": "--auto",
    "normal, Gibbs": "--inference auto",
    "Student-t, Gibbs": "--inference auto --family student",
}
COMPLETE_TABLES = ("bones", "vehicle", "sonar", "segment")
FEW_MISSING = 0.03
MANY_MISSING = 0.15


class Run(NamedTuple):
    seconds: float
    gigabytes: float


def _command(package: Path, folder: Path, *arguments: Any) -> Run:
    """The ``folder`` holds its results and its cache."""
    line = [sys.executable, "-m", "jsetclass", *map(str, arguments)]
    settings = {"PYTHONPATH": str(package), "XDG_CACHE_HOME": str(folder)}
    start = time.perf_counter()
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(
            line, cwd=folder, env=os.environ | settings, stdout=log, stderr=log
        )
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError((folder / "log").read_text())
    return Run(time.perf_counter() - start, usage.ru_maxrss / 1e6)


def _first_fit(package: Path, data: Path, name: str) -> Run:
    file, *flags = FITS[name].split()
    with tempfile.TemporaryDirectory() as folder:
        return _command(package, Path(folder), "fit", data / file, *flags, "--auto")


def fits(data: Path) -> None:
    print(
        f"| fit --auto | s | GB | over the hawks | {SECOND_RELEASE} over this |\n"
        + "|---" * 5
        + "|"
    )
    runs = {}
    with unpacked_release(SECOND_RELEASE) as release:
        for name in FITS:
            seconds, gigabytes = runs[name] = _first_fit(THIS_TREE, data, name)
            gain = (
                f"{_first_fit(release, data, name).seconds / seconds:.1f}x"
                if name in COMPARED
                else ""
            )
            over = seconds / runs["hawks"].seconds
            print(f"| {name} | {seconds:.1f} | {gigabytes:.2f} | {over:.1f} | {gain} |", flush=True)


def _identify(package: Path, data: Path, flags: str) -> float:
    with tempfile.TemporaryDirectory() as name:
        table = (
            data / "hawks.csv",
            "--label",
            "species",
            "--traits",
            "Wing,Weight,Culmen,Hallux,Tail",
        )
        _command(package, Path(name), "fit", *table, *flags.split(), "--out", "m")
        return _command(package, Path(name), "identify", "m", "Wing=215", "Weight=260").seconds


def identify(data: Path) -> None:
    print(f"| identify | s | {SECOND_RELEASE} over this |\n|---|---|---|")
    with unpacked_release(SECOND_RELEASE) as release:
        for name, flags in MODELS.items():
            ours, theirs = (_identify(package, data, flags) for package in (THIS_TREE, release))
            print(f"| {name} | {ours:.1f} | {theirs / ours:.1f}x |", flush=True)


def _fit_and_predict(path: Path, missing: float, settings: dict[str, str]) -> float:
    import jsetclass as jsc

    table = pd.read_csv(path)
    X = table.drop(columns=["class", "block", "group"], errors="ignore")
    X = X.mask(np.random.default_rng(0).random(X.shape) < missing)
    clf = jsc.BayesSetClassifier(progress=False, **settings)
    start = time.perf_counter()
    clf.fit(X, table["class"]).predict_proba(X)
    return time.perf_counter() - start


def missing(data: Path) -> None:
    print(f"| auto in Python | complete, s | {FEW_MISSING:.0%} missing over that |\n|---|---|---|")
    for name in COMPLETE_TABLES:
        complete, some = (
            in_new_process(_fit_and_predict, data / f"{name}.csv", share, {"family": "auto"})
            for share in (0, FEW_MISSING)
        )
        print(f"| {name} | {complete:.1f} | {some / complete:.1f} |", flush=True)


def student(data: Path) -> None:
    """The first release has only NUTS."""
    job = _fit_and_predict, data / "glass.csv", MANY_MISSING
    ours = in_new_process(*job, {"family": "student", "inference": "auto"})
    theirs = in_release(FIRST_RELEASE, *job, {"family": "student"})
    print(
        f"Student-t on the glass: {ours:.1f} s; {FIRST_RELEASE} takes {theirs / ours:.1f}x as long"
    )


def main() -> None:
    studies = {study.__name__: study for study in (fits, identify, missing, student)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=studies, default=list(studies))
    arguments = parser.parse_args()
    for name in arguments.only:
        studies[name](arguments.folder.resolve())
        print()


if __name__ == "__main__":
    main()
