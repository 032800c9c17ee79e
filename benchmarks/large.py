"""Many rows, many groups and many data sets."""

import contextlib
import io
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jsetclass as jsc
from benchmarks import paper
from benchmarks.measure import (
    WARBLER_BLOCKS,
    WARBLER_COUNTS,
    Timing,
    compare,
    normal_classes,
    timed,
)
from benchmarks.processes import PeerMissingError
from jsetclass.cli._rows import labelled_rows

MILLION = [100_000] * 10
STUDIES = 1000

# The files are read before the clock starts.
QDA = """
library(MASS)
folder <- commandArgs(TRUE)[1]
y <- factor(readBin(file.path(folder, "y"), "integer", 1e6))
X <- matrix(readBin(file.path(folder, "X"), "double", 3e6), ncol = 3, byrow = TRUE)
for (i in 1:4) cat(system.time(found <- qda(X, y, CV = TRUE))[["elapsed"]], "")
writeBin(as.vector(t(found$posterior)), file.path(folder, "p"))
"""


def _mass_qda(X: np.ndarray, y: np.ndarray) -> Timing:
    absent = PeerMissingError("R with MASS is not installed (on Debian: r-cran-mass)")
    if not shutil.which("Rscript"):
        raise absent
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        X.tofile(folder / "X")
        y.astype(np.int32).tofile(folder / "y")
        (folder / "qda.R").write_text(QDA)
        run = subprocess.run(["Rscript", folder / "qda.R", folder], capture_output=True, text=True)
        if "no package called" in run.stderr:
            raise absent
        run.check_returncode()
        first, *later = map(float, run.stdout.split())
        return Timing(first, min(later), np.fromfile(folder / "p").reshape(len(y), -1))


def million_nuts() -> list[dict[str, Any]]:
    """NUTS fit, LOO and tuning: a million rows, 10 classes, d = 3"""
    X, y = normal_classes(MILLION)
    peer = _mass_qda(X, y)
    estimator = paper.Classifier(np.arange(10) // 2, progress=False)
    ours = timed(lambda: estimator.fit(X, y).loo_proba_, 2)
    return [
        compare("MASS's qda(CV=TRUE)", ours, peer, np.abs(ours.result - peer.result).max(), 0.01)
    ]


def million_closed_form() -> list[dict[str, Any]]:
    """Closed-form LOO probabilities: a million rows, 10 classes, d = 3"""
    X, y = normal_classes(MILLION)
    peer = _mass_qda(X, y)
    ours = timed(lambda: jsc.models.class_proba(jsc.models.leave_one_out(X, y, 10)), 3)
    difference = np.abs(ours.result - peer.result).max()
    return [compare("MASS's qda(CV=TRUE)", ours, peer, difference, 0.01)]


def groups() -> list[dict[str, Any]]:
    """Closed-form LOO: 100,000 rows in 20,000 groups"""
    X, y = normal_classes([10_000] * 10)

    def proba(groups: np.ndarray | None) -> Timing:
        found = timed(lambda: jsc.models.fit(X, y, inference="exact", groups=groups)[1].log_f)
        return found._replace(result=jsc.models.class_proba(found.result))

    peer = proba(None)
    ours = proba(np.arange(len(y)) // 5)
    difference = np.abs(ours.result - peer.result).max()
    return [compare("the same rows without groups", ours, peer, difference, 0.01)]


def studies() -> list[dict[str, Any]]:
    """1,000 simulated studies of 882 rows, to tuned costs, under vmap"""
    tables = np.stack([normal_classes(WARBLER_COUNTS, seed=seed)[0] for seed in range(STUDIES)])
    y = np.repeat(np.arange(4), WARBLER_COUNTS)

    def study(X: jax.Array) -> jax.Array:
        proba = jsc.models.class_proba(jsc.models.leave_one_out(X, y, 4))
        return jsc.tuning.choose_b(proba, y, WARBLER_BLOCKS, 0.5, "covered", guarantee=None).b

    run = jax.jit(jax.vmap(study))
    ours = timed(lambda: run(tables), 3)
    estimator = paper.Classifier(WARBLER_BLOCKS, inference="exact", class_prior="flat")
    peer = timed(lambda: np.array([estimator.fit(X, y).choice_.b for X in tables]), 0)
    difference = np.abs(ours.result / peer.result - 1).max()
    return [
        compare(
            "a loop over the estimator (difference: relative, in b)", ours, peer, difference, 0.01
        )
    ]


def _read(frame: pd.DataFrame, kind: str) -> dict[str, Any]:
    def as_fit_reads_it() -> pd.DataFrame:
        return labelled_rows({"file": path, "label": "species", "block": "genus"}).X

    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        path = Path(folder) / "birds.csv"
        frame.to_csv(path, index=False)
        ours = timed(as_fit_reads_it, 3)
        peer = timed(lambda: pd.read_csv(path), 3)
    difference = np.abs(ours.result.to_numpy() - peer.result.iloc[:, :3].to_numpy()).max()
    return compare(f"pandas.read_csv, {kind}", ours, peer, difference, 1e-12)


def csv() -> list[dict[str, Any]]:
    """Reading and checking a CSV: a million rows, 3 traits, class and block"""
    X, y = normal_classes(MILLION)
    frame = pd.DataFrame(X, columns=["wing", "bill", "mass"])
    frame["species"] = np.char.add("species ", y.astype(str))
    frame["genus"] = np.char.add("genus ", (y // 2).astype(str))
    frame = frame.sample(frac=1, random_state=0)
    return [_read(frame.round(3), "3 decimals"), _read(frame, "17 digits")]
