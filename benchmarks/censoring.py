"""Intervals beside the habits that they replace: python -m benchmarks.censoring [--tables T]

Simulated classes have correlated normal traits. Values under a trait's detection limit are then
written as "<limit", as the limit's half, as a midpoint, or as a missing value. Each is fitted, and
scored on new rows that are written alike.
"""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import jsetclass as jsc
from benchmarks import paper
from benchmarks.markdown import print_header, print_row

CLASSES = 3
TRAITS = 4
CENSORED = (0.2, 0.5, 0.7)

# What each habit writes for a value under the limit, given also the least that the trait can be.
HABITS: dict[str, Callable[[float, float], object]] = {
    "censored": lambda limit, least: f"<{limit!r}",
    "midpoint": lambda limit, least: (least + limit) / 2,
    "half the limit": lambda limit, least: limit / 2,
    "missing": lambda limit, least: np.nan,
}


def log_losses(censored: float, seed: int, rows: int = 150, new: int = 1500) -> dict[str, float]:
    """By habit, and for the values as they were. ``censored`` is the share of cells."""
    rng = np.random.default_rng(seed)
    y = np.arange(rows + new) % CLASSES
    means = 6 + 0.8 * rng.normal(size=(CLASSES, TRAITS))
    X = means[y] + 0.7 * rng.normal(size=(len(y), 1)) + 0.7 * rng.normal(size=(len(y), TRAITS))
    X = pd.DataFrame(X)

    def log_loss(table: pd.DataFrame) -> float:
        clf = paper.Classifier(inference="auto", progress=False, random_state=seed)
        with warnings.catch_warnings(action="ignore", category=jsc.JSetClassWarning):
            proba = clf.fit(table[:rows], y[:rows]).predict_proba(table[rows:])
        return float(-np.log(proba[np.arange(new), y[rows:]]).mean())

    def written(column: pd.Series, habit: Callable[[float, float], object]) -> pd.Series:
        limit = float(column.quantile(censored))
        return column.astype(object).mask(column < limit, habit(limit, column.min()))

    found = {name: log_loss(X.apply(written, habit=habit)) for name, habit in HABITS.items()}
    return found | {"uncensored": log_loss(X)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=12)
    tables = parser.parse_args().tables
    print_header("Cells under the limit", *HABITS, "uncensored", "Censored is best in")
    for censored in CENSORED:
        losses = pd.DataFrame([log_losses(censored, seed) for seed in range(tables)])
        means = [f"{loss:.3f}" for loss in losses.mean()]
        wins = np.sum(losses[list(HABITS)].idxmin(axis=1) == "censored")
        print_row(f"{censored:.0%}", *means, f"{wins} of {tables}")


if __name__ == "__main__":
    main()
