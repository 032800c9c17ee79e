"""Coverage under shifted class shares: python -m benchmarks.class_shares [FOLDER] [--family NAME]

A model is fitted on half of each of ``benchmarks.real_tables``. The other half is weighted to class
shares that are drawn from a Dirichlet(1/2), and the sets are judged on it: with no word of the
shares, with the true ones, and with those estimated from 500 rows of it, drawn at those shares.
The copies of a row are one group.

A species list keeps a random half of the classes, in the table's own proportions. Each cell gives
the mean percentage missed, its 90th percentile in brackets, and the mean set size.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

import jsetclass as jsc
from benchmarks import paper
from benchmarks.markdown import print_header, print_row
from benchmarks.peers import folds
from benchmarks.real_tables import RealTable, real_tables

POPULATIONS = 10
SAMPLE = 500
COLUMNS = ("As fitted", "Shares given", "Shares estimated", "List ignored", "List given")


def judged(sets: np.ndarray, y: np.ndarray, shares: np.ndarray) -> list[float]:
    """The miss rate and the mean set size, in a population with these shares."""
    weight = (shares / np.maximum(np.bincount(y, minlength=len(shares)), 1))[y]
    return [weight @ ~sets[np.arange(len(y)), y], weight @ sets.sum(axis=1)]


def sample_of(y: np.ndarray, shares: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Rows drawn with replacement, from a population with these shares."""
    return rng.choice(
        len(y), SAMPLE, p=(shares / np.maximum(np.bincount(y, minlength=len(shares)), 1))[y]
    )


def trial(
    clf: jsc.BayesSetClassifier, X: np.ndarray, y: np.ndarray, groups: np.ndarray | None, seed: int
) -> list[float]:
    rng = np.random.default_rng(seed)
    counts = np.bincount(y, minlength=len(clf.classes_))
    shares = rng.dirichlet(np.full(len(counts), 0.5)) * (counts > 0)
    shares /= shares.sum()
    sample = sample_of(y, shares, rng)
    estimate = clf.class_shares(X[sample], sample if groups is None else groups[sample])
    members = rng.permutation(np.flatnonzero(counts))[: max(len(counts) // 2, 2)]
    of_list = counts * np.isin(np.arange(len(counts)), members)
    plain = clf.predict_set(X)
    return [
        *judged(plain, y, shares),
        *judged(clf.predict_set(X, class_prior=shares), y, shares),
        *judged(clf.predict_set(X, class_prior=estimate["share"]), y, shares),
        *judged(plain, y, of_list / of_list.sum()),
        *judged(
            clf.predict_set(X, class_prior=set(clf.classes_[members])), y, of_list / of_list.sum()
        ),
        clf.rates(class_prior=shares).loc["covered", "rate"],
        np.mean((estimate["low"] <= shares) & (shares <= estimate["high"])),
    ]


def trials(table: RealTable, family: str) -> np.ndarray:
    found = []
    for fold, (train, test) in enumerate(folds(table.y, table.groups, 2)):
        clf = paper.Classifier(
            family=family, inference="auto", guarantee="marginal", allow_empty=False, progress=False
        ).fit(*table.take(train))
        X, y, groups = table.take(test[np.isin(table.y[test], clf.classes_)])
        y = clf.classes_.searchsorted(y)
        seeds = range(fold * POPULATIONS, (fold + 1) * POPULATIONS)
        found += [trial(clf, X, y, groups, seed) for seed in seeds]
    return np.array(found)


def cells_of(found: np.ndarray) -> list[str]:
    mean = found.mean(axis=0)
    cells = [
        f"{100 * mean[i]:.1f} ({100 * np.quantile(found[:, i], 0.9):.0f}), {mean[i + 1]:.2f}"
        for i in range(0, 2 * len(COLUMNS), 2)
    ]
    return [*cells, f"{100 * mean[-2]:.1f}", f"{100 * mean[-1]:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--family", choices=("normal", "auto"), default="normal")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print_header("Data", *COLUMNS, "Reported for the shares (%)", "Shares' intervals hold (%)")
    found = []
    for table in real_tables(arguments.folder):
        found.append(trials(table, arguments.family))
        print_row(table.name, *cells_of(found[-1]))
    print_row("all", *cells_of(np.concatenate(found)))


if __name__ == "__main__":
    main()
