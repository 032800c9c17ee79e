"""Log loss, set size and fit time beside tuned peers: python -m benchmarks.set_quality [FOLDER]

It runs scikit-learn's tables, the penguins, and those of ``FILES`` that FOLDER has. Rows with
missing values are left out, since most peers take none. All methods get one core, where the system
allows that.
"""

import argparse
import os
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn import datasets
from threadpoolctl import threadpool_limits

import jsetclass as jsc
from benchmarks.peers import PEERS, folds, log_loss, tuned

COVERAGE = 0.95
# Of a larger table, only the first of the five folds is held out.
LARGEST_IN_FULL = 10_000
RINGED = "MedianBeakLength MedianBeakWidth MedianBeakDepth Tarsus Wing.Chord Mass"
# The file, the label, the traits or their first and last column, and the groups.
FILES: dict[str, tuple[str, str, Any, str | None]] = {
    "finches": ("finches_snodgrass_heller", "species", ["WingL", "BeakH", "UBeakL"], None),
    "hawks": ("hawks", "species", slice("Wing", "Tail"), None),
    "olive oils": ("olive_oils", "area", slice("palmitic", None), None),
    "bird bones": ("bones", "class", slice("huml", None), None),
    "leaves": ("leaf", "class", slice("Eccentricity", None), None),
    "vehicles": ("vehicle", "class", slice("Comp", None), None),
    "vowels, by speaker": ("vowel", "class", slice("V2", "V10"), "group"),
    "image segments": ("segment", "class", slice("region-centroid-col", None), None),
    "ringed finches": ("finches_ringed", "Species1", RINGED.split(), None),
    "frogs, by frog": ("anuran_calls", "Species", slice("MFCCs_1", None), "RecordID"),
    "frogs": ("anuran_calls", "Species", slice("MFCCs_1", None), None),
    "letters": ("letter_recognition", "lettr", slice("x.box", None), None),
}


class Result(NamedTuple):
    loss: float
    size: float
    seconds: float


def size_at_coverage(proba: np.ndarray, y: np.ndarray) -> float:
    """The mean set size at the cut-off that covers just 95% of these same rows."""
    cut_off = np.quantile(proba[np.arange(len(y)), y], 1 - COVERAGE, method="lower")
    return float(np.mean(np.sum(proba >= cut_off, axis=1)))


def ours(
    settings: dict[str, Any], X: np.ndarray, y: np.ndarray, groups: Any, n_classes: int
) -> Any:
    clf = jsc.BayesSetClassifier(inference="auto", progress=False, **settings).fit(X, y, groups)
    return lambda new: clf.predict_proba(new) @ np.eye(n_classes)[clf.classes_]


OURS = {
    "normal": partial(ours, {}),
    "normal + T": partial(ours, {"temperature": "auto"}),
    "auto": partial(ours, {"family": "auto"}),
}
METHODS = {name: partial(tuned, peer) for name, peer in PEERS.items()} | OURS


def judged(method: Callable[..., Any], X: np.ndarray, y: np.ndarray, groups: Any) -> Result:
    """The time is that of the quickest fold's fit and tuning, and so has no compiling in it."""
    splits = folds(y, groups)[: 5 if len(y) <= LARGEST_IN_FULL else 1]
    splits *= 2 if len(splits) == 1 and method in OURS.values() else 1
    proba = []
    seconds = []
    for train, test in splits:
        start = time.perf_counter()
        predict = method(X[train], y[train], None if groups is None else groups[train], y.max() + 1)
        seconds.append(time.perf_counter() - start)
        proba.append(predict(X[test]))
    found = np.concatenate(proba)
    truth = np.concatenate([y[test] for _, test in splits])
    return Result(log_loss(found, truth), size_at_coverage(found, truth), min(seconds))


def tables(folder: Path | None) -> Iterator[tuple[str, pd.DataFrame, pd.Series, Any]]:
    yield "penguins", *jsc.datasets.load_penguins()[:2], None
    for name in ("wine", "breast cancer", "digits"):
        load = getattr(datasets, f"load_{name.replace(' ', '_')}")
        yield name, *load(return_X_y=True, as_frame=True), None
    for name, (stem, label, traits, groups) in FILES.items():
        if folder and (path := folder / f"{stem}.csv").exists():
            table = pd.read_csv(path)
            X = table.loc[:, traits].apply(pd.to_numeric, errors="coerce").dropna()
            table = table.loc[X.index]
            yield name, X, table[label], groups and table[groups].to_numpy()


def line(name: str, found: dict[str, Result]) -> tuple[str, list[float]]:
    """The table's row, and the three ratios at its end."""
    auto = found["auto"]
    ratios = [
        auto.loss / min(found[peer].loss for peer in PEERS),
        auto.size / min(found[peer].size for peer in PEERS),
        found["SVM"].seconds / auto.seconds,
    ]
    cells = [f"{loss:.3f}, {size:.2f}, {seconds:.2g} s" for loss, size, seconds in found.values()]
    return f"| {' | '.join([name, *cells, *(f'{ratio:.2f}' for ratio in ratios)])} |", ratios


def header() -> str:
    names = ["Data", *METHODS, "Loss ratio", "Size ratio", "SVM's time over auto's"]
    return f"| {' | '.join(names)} |\n{'|---' * len(names)}|"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--only", nargs="+", help="tables, by name")
    arguments = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    threadpool_limits(1)
    warnings.simplefilter("ignore")
    print(f"Each cell: log loss, mean set size at {COVERAGE:.0%} coverage, time to fit and tune.\n")
    print(header())
    ratios = []
    for name, X, y, groups in tables(arguments.folder):
        if not arguments.only or name in arguments.only:
            rows = (X.to_numpy(float), pd.factorize(y, sort=True)[0], groups)
            text, own = line(name, {key: judged(how, *rows) for key, how in METHODS.items()})
            print(text, flush=True)
            ratios.append(own)
    means = " | ".join(f"{mean:.3f}" for mean in np.exp(np.log(ratios).mean(axis=0)))
    print(f"| geometric mean {'| ' * len(METHODS)}| {means} |")


if __name__ == "__main__":
    main()
