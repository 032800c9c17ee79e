"""Reported rates beside true ones on real tables: python -m benchmarks.real_rates [FOLDER]

Ten outer folds surround the whole fit, tuning included. It is done with all the rows of nine
folds, and again with about ten rows or animals of each class. Each pair is the reported and the
true percentage.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold

from benchmarks import paper
from benchmarks.markdown import print_header, print_row
from benchmarks.real_tables import RealTable, real_tables

TABLES = (
    *("penguins", "finches", "hawks", "olive oils", "frogs, by frog", "letters"),
    *("bones", "leaf", "vehicle", "vowel", "segment"),
)
FEW_A_CLASS = 10
# So few rows are noisy, so their outer folds are repeated.
REPEATS_WITH_FEW = 3
OUTLIER_LEVEL = 0.01


def one_fold(table: RealTable, train: np.ndarray, test: np.ndarray, family: str) -> list[float]:
    """The number of rows judged, and their rates. No rate speaks of a class that was not fitted."""
    clf = paper.Classifier(family=family, inference="exact", guarantee="marginal")
    clf.fit(*table.take(train))
    X, y, _ = table.take(test[np.isin(table.y[test], clf.classes_)])
    covered = clf.predict_set(X)[np.arange(len(y)), clf.classes_.searchsorted(y)]
    return [
        len(y),
        clf.choice_.non_reward,
        1 - covered.mean(),
        np.mean(clf.classes_[clf.loo_proba_.argmax(axis=1)] != table.y[train]),
        1 - clf.score(X, y),
        np.mean(clf.predict_outlier_p_values(X).max(axis=1) < OUTLIER_LEVEL),
    ]


def cells_of(table: RealTable, few: bool, family: str) -> list[str]:
    _, X, y, groups = table
    splitter = StratifiedKFold if groups is None else StratifiedGroupKFold
    animal = np.arange(len(y)) if groups is None else np.unique(groups, return_inverse=True)[1]
    rng = np.random.default_rng(0)
    found = []
    for seed in range(REPEATS_WITH_FEW if few else 1):
        for train, test in splitter(10, shuffle=True, random_state=seed).split(X, y, groups):
            if few:
                share = FEW_A_CLASS * (y.max() + 1) / len(np.unique(animal[train]))
                train = train[(rng.random(animal.max() + 1) < share)[animal[train]]]
            found.append(one_fold(table, train, test, family))
    rows, *rates = np.transpose(found)
    shown = [f"{100 * np.average(rate, weights=rows):.1f}" for rate in rates]
    return [", ".join(shown[:2]), ", ".join(shown[2:4]), shown[4]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--family", choices=("normal", "auto"), default="normal")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    others = ("Forced guess wrong", "Outliers at 1%")
    print_header("Data", "All rows: missed", *others, "Ten a class: missed", *others)
    for table in real_tables(arguments.folder):
        if table.name in TABLES:
            both = [cells_of(table, few, arguments.family) for few in (False, True)]
            print_row(table.name, *both[0], *both[1])


if __name__ == "__main__":
    main()
