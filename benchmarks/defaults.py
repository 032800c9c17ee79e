"""What a fit with no settings gives, beside the paper's: python -m benchmarks.defaults [FOLDER]

Outer folds surround the whole fit, on the tables of ``benchmarks.real_tables``. Each cell gives the
paper's figure and then the default's. The paper's model is taken in closed form, to save time.

A slip is one trait of a held-out row times ten, if that takes it outside the table's range. The
flag --few fits on a few rows at random, and judges all the others.
"""

import argparse
import logging
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jsetclass as jsc
from benchmarks.markdown import print_header, print_row
from benchmarks.outliers import slips
from benchmarks.real_tables import RealTable, real_tables

SETTINGS: dict[str, Any] = {"paper": jsc.PAPER | {"inference": "exact"}, "default": {}}
SURE = 0.99
LARGE_CLASS = 20
FEW_ROWS = (20, 40, 80)
# Few rows are drawn so often from each table that has at most so many classes.
REPEATS = 12
FEW_CLASSES = 4


def fitted(settings: dict[str, Any], table: RealTable, rows: np.ndarray) -> Any:
    return jsc.BayesSetClassifier(progress=False, **settings).fit(*table.take(rows))


def judged(clf: Any, table: RealTable, rows: np.ndarray) -> pd.DataFrame:
    """A line for each of these rows, but for those of a class that was not fitted."""
    X, y, _ = table.take(rows[np.isin(table.y[rows], clf.classes_)])
    sets, proba, own = clf.predict_set(X), clf.predict_proba(X), clf.classes_.searchsorted(y)
    return pd.DataFrame(
        {
            "y": y,
            "size": sets.sum(axis=1),
            "missed": ~sets[np.arange(len(y)), own],
            "sure": proba.max(axis=1) > SURE,
            "wrong": proba.argmax(axis=1) != own,
            "reported": clf.choice_.non_reward,
        }
    )


def figures(settings: dict[str, Any], table: RealTable) -> dict[str, float]:
    parts, named = [], []
    for train, test in table.folds():
        clf = fitted(settings, table, train)
        parts.append(judged(clf, table, test))
        if len(slipped := slips(table.X[test], 10, table.X)):
            named += list(clf.predict_set(slipped).any(axis=1))
    rows = pd.concat(parts)
    by_class = rows.groupby("y")["missed"].agg(["mean", "size"])
    is_large = np.bincount(table.y)[by_class.index] >= LARGE_CLASS
    return {
        "sure": rows["sure"].sum(),
        "sure and wrong": (rows["sure"] & rows["wrong"]).sum(),
        "named": np.mean(named),
        "empty": np.mean(rows["size"] == 0),
        "worst": by_class["mean"][is_large].max(),
        "reported": rows["reported"].mean(),
        "missed": rows["missed"].mean(),
        "size": rows["size"].mean(),
    }


def cells_of(found: pd.DataFrame) -> list[str]:
    """``found`` has a line of figures for each of ``SETTINGS``."""
    shares = [found["sure and wrong"] / found["sure"].clip(lower=1)]
    shares += [found[name] for name in ("named", "empty", "worst", "reported", "missed")]
    cells = [", ".join(f"{100 * x:.1f}".replace("nan", "-") for x in own) for own in shares]
    return [*cells, ", ".join(f"{x:.2f}" for x in found["size"])]


def print_tables(tables: list[RealTable]) -> None:
    print_header(
        *("Data", "Over 99%, and wrong", "Slips named", "Rows with no name", "Worst class missed"),
        *("Reported", "Missed", "Set size"),
    )
    found = []
    for table in tables:
        found.append(pd.DataFrame([figures(settings, table) for settings in SETTINGS.values()]))
        print_row(table.name, *cells_of(found[-1]))
    how = dict.fromkeys(found[0], "mean") | {"sure": "sum", "sure and wrong": "sum", "worst": "max"}
    how["size"] = lambda sizes: np.exp(np.log(sizes).mean())
    print_row(f"all {len(tables)}", *cells_of(pd.concat(found).groupby(level=0).agg(how)))


def print_few_rows(tables: list[RealTable]) -> None:
    tables = [table for table in tables if table.y.max() < FEW_CLASSES and table.groups is None]
    print_header("Rows fitted", "Fits", "Missed", "Its standard error", "Set size")
    rng = np.random.default_rng(0)
    for n in FEW_ROWS:
        found = []
        for table in tables * REPEATS:
            order = rng.permutation(len(table.y))
            both = (fitted(settings, table, order[:n]) for settings in SETTINGS.values())
            found.append([judged(clf, table, order[n:])[["missed", "size"]].mean() for clf in both])
        missed, size = np.transpose(found)
        error = missed.std(axis=1) / np.sqrt(len(found))
        cells = [", ".join(f"{100 * x:.1f}" for x in own) for own in (missed.mean(axis=1), error)]
        print_row(n, len(found), *cells, ", ".join(f"{x:.2f}" for x in size.mean(axis=1)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--few", action="store_true", help="fit on a few rows of each table")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    (print_few_rows if arguments.few else print_tables)(list(real_tables(arguments.folder)))


if __name__ == "__main__":
    main()
