"""Which rows are marked as outliers, beside two peers: python -m benchmarks.outliers [FOLDER]

Each method learns from four fifths of a table and judges the rest: as they are, and with one trait
multiplied by ten or by a tenth. A slip counts only if it lies outside the table's range. Then each
of up to five classes is left out whole, and its rows are judged.

A peer marks a row that scores above all but ``LEVEL`` of the fitted rows, each scored out of
sample. The tables are those of ``benchmarks.real_tables``. Each cell gives the percentage of rows
that each of ``METHODS`` marks.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.ensemble import IsolationForest
from sklearn.neighbors import NearestNeighbors
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks import paper
from benchmarks.markdown import print_header, print_row
from benchmarks.peers import folds
from benchmarks.real_tables import RealTable, real_tables

LEVEL = 0.002  # the default of predict_table
MOST_JUDGED = 1500
CLASSES_LEFT_OUT = 5
KINDS = ("Ordinary", "Times ten", "A tenth", "Unknown class")

Marker = Callable[[np.ndarray], np.ndarray]


def ours(X: np.ndarray, y: np.ndarray, groups: Any) -> Marker:
    clf = paper.Classifier(inference="exact", progress=False).fit(X, y, groups)
    return lambda new: clf.predict_table(new)["stranger"].to_numpy()


def peer(learn: Callable[[np.ndarray], Marker]) -> Callable[..., Marker]:
    """``learn`` gives a function that scores rows, the odder the higher."""

    def marker(X: np.ndarray, y: np.ndarray, groups: Any) -> Marker:
        left_out = [learn(X[train])(X[test]) for train, test in folds(y, groups)]
        threshold = np.quantile(np.concatenate(left_out), 1 - LEVEL)
        score = learn(X)
        return lambda new: score(new) > threshold

    return marker


def nearest_neighbour(X: np.ndarray) -> Marker:
    scaler, search = make_pipeline(StandardScaler(), NearestNeighbors(n_neighbors=1)).fit(X)
    return lambda new: search.kneighbors(scaler.transform(new))[0][:, 0]


def isolation_forest(X: np.ndarray) -> Marker:
    forest = IsolationForest(random_state=0).fit(X)
    return lambda new: -forest.score_samples(new)


METHODS = {
    "jsetclass": ours,
    "nearest neighbour": peer(nearest_neighbour),
    "isolation forest": peer(isolation_forest),
}


def slips(rows: np.ndarray, factor: float, X: np.ndarray) -> np.ndarray:
    """Each row with one trait at random multiplied, if that takes it outside the range of X."""
    trait = np.random.default_rng(0).integers(rows.shape[1], size=len(rows))
    rows = np.where(np.arange(rows.shape[1]) == trait[:, None], factor * rows, rows)
    return rows[((rows < X.min(axis=0)) | (rows > X.max(axis=0))).any(axis=1)]


def shares_marked(method: Callable[..., Marker], table: RealTable) -> list[float]:
    """One share for each of ``KINDS``; NaN where the table gives no such rows."""
    marks: list[list[bool]] = [[] for _ in KINDS]
    for train, test in table.folds():
        marker = method(*table.take(train))
        held = table.X[np.random.default_rng(0).permutation(test)[:MOST_JUDGED]]
        judged = (held, slips(held, 10, table.X), slips(held, 0.1, table.X))
        for own, rows in zip(marks, judged, strict=False):
            own += list(marker(rows)) if len(rows) else []
    classes = np.random.default_rng(0).permutation(table.y.max() + 1)
    for c in classes[:CLASSES_LEFT_OUT] if len(classes) > 2 else ():
        marker = method(*table.take(table.y != c))
        marks[-1].append(marker(table.X[table.y == c][:MOST_JUDGED]).mean())
    return [float(np.mean(own)) if own else np.nan for own in marks]


def cells_of(shares: np.ndarray) -> list[str]:
    """``shares`` are methods by kinds."""
    return [
        "-" if np.isnan(own).any() else ", ".join(f"{100 * share:.{digits}f}" for share in own)
        for own, digits in zip(shares.T, (2, 0, 0, 0), strict=True)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    warnings.simplefilter("ignore")
    print_header("Data", *KINDS)
    found = []
    for table in real_tables(parser.parse_args().folder):
        found.append(np.array([shares_marked(method, table) for method in METHODS.values()]))
        print_row(table.name, *cells_of(found[-1]))
    print_row("mean", *cells_of(np.nanmean(found, axis=0)))


if __name__ == "__main__":
    main()
