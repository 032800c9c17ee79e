"""Log loss and set size beside tuned peers: python -m benchmarks.set_quality [FOLDER]

There are three groups of tables, which ``benchmarks.real_tables`` describes. In place of the
folder you can give one CSV file with a column ``class``. Each pair of figures is the log loss and
the mean set size at 95% coverage. With --time it shows the seconds of one fold, on one core.
"""

import argparse
import json
import os
import time
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import paper
from benchmarks.markdown import print_header, print_row
from benchmarks.peers import PEERS, folds, log_loss, tuned
from benchmarks.real_tables import RealTable, other_tables, plain_tables, unseen_tables

COVERAGE = 0.95
# Of a larger table, only the first of the five folds is held out.
LARGEST_IN_FULL = 2500
# With more classes than this, the boosting peers take hours, and are left out.
MOST_BOOSTED_CLASSES = 50
BOOSTED = ("boosting", "CatBoost")


class Result(NamedTuple):
    loss: float
    size: float


def size_at_coverage(proba: np.ndarray, y: np.ndarray) -> float:
    """The mean set size at the cut-off that covers just 95% of these same rows."""
    cut_off = np.quantile(proba[np.arange(len(y)), y], 1 - COVERAGE, method="lower")
    return float(np.mean(np.sum(proba >= cut_off, axis=1)))


def ours(settings: dict[str, Any], X: Any, y: np.ndarray, groups: Any, n_classes: int) -> Any:
    clf = paper.Classifier(inference="auto", progress=False, **settings).fit(X, y, groups)
    return lambda new: clf.predict_proba(new) @ np.eye(n_classes)[clf.classes_]


OURS = {"normal": partial(ours, {}), "auto": partial(ours, {"family": "auto"})}
METHODS = {name: partial(tuned, peer) for name, peer in PEERS.items()} | OURS


def judged(method: Callable[..., Any], table: RealTable) -> Result:
    splits = folds(table.y, table.groups)[: 5 if len(table.y) <= LARGEST_IN_FULL else 1]
    proba = np.concatenate(
        [method(*table.take(fit), table.y.max() + 1)(table.take(new)[0]) for fit, new in splits]
    )
    truth = np.concatenate([table.y[new] for _, new in splits])
    return Result(log_loss(proba, truth), size_at_coverage(proba, truth))


def of_peers(table: RealTable, folder: Path | None) -> dict[str, Result]:
    """Their results are kept in the ``folder``, since they take far longer than ours."""
    found = {}
    for peer in PEERS:
        if peer in BOOSTED and table.y.max() >= MOST_BOOSTED_CLASSES:
            continue
        path = folder / f"{table.name.replace('/', '-')}, {peer}.json" if folder else None
        if path and path.exists():
            found[peer] = Result(*json.loads(path.read_text()))
            continue
        found[peer] = judged(METHODS[peer], table)
        if path:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(found[peer]))
    return found


def print_quality(tables: Iterable[RealTable], kept: Path | None) -> None:
    print_header("Data", "Best peer", "Its result", *OURS, "auto over the best peer")
    ratios = []
    for table in tables:
        peers = of_peers(table, kept)
        own = {name: judged(method, table) for name, method in OURS.items()}
        best = min(peers, key=lambda peer: peers[peer].loss)
        ratios.append(np.divide(own["auto"], np.min(list(peers.values()), axis=0)))
        cells = [f"{loss:.3f}, {size:.2f}" for loss, size in (peers[best], *own.values())]
        print_row(table.name, best, *cells, "{:.2f}, {:.2f}".format(*ratios[-1]))
    if ratios:
        means = np.exp(np.log(ratios).mean(axis=0))
        print_row("geometric mean", *[""] * (2 + len(OURS)), "{:.3f}, {:.3f}".format(*means))


def _seconds(method: Callable[..., Any], table: RealTable) -> float:
    start = time.perf_counter()
    method(*table.take(folds(table.y, table.groups)[0][0]), table.y.max() + 1)
    return time.perf_counter() - start


def print_times(tables: Iterable[RealTable], peers: list[str]) -> None:
    """Ours is that of a second fit, and so has no compiling in it."""
    print_header("Data", "auto", *(f"{peer} over auto" for peer in peers))
    ratios = []
    for table in tables:
        own = min(_seconds(OURS["auto"], table) for _ in range(2))
        ratios.append([_seconds(METHODS[peer], table) / own for peer in peers])
        print_row(table.name, f"{own:.2g} s", *(f"{ratio:.1f}x" for ratio in ratios[-1]))
    if ratios:
        means = np.exp(np.log(ratios).mean(axis=0))
        print_row("geometric mean", "", *(f"{mean:.1f}x" for mean in means))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    groups = ["plain", "other", "unseen"]
    parser.add_argument("--groups", nargs="+", choices=groups, default=groups)
    parser.add_argument("--only", nargs="+", help="tables, by name")
    parser.add_argument("--keep", type=Path, help="a folder for the peers' results, to use again")
    parser.add_argument("--time", nargs="+", choices=list(PEERS), help="time these peers")
    arguments = parser.parse_args()
    if arguments.time and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    threadpool_limits(1)
    warnings.simplefilter("ignore")
    by_group = {
        "plain": plain_tables(arguments.folder),
        "other": other_tables(arguments.folder),
        "unseen": unseen_tables(),
    }
    for group in arguments.groups:
        tables = (one for one in by_group[group] if one.name in (arguments.only or [one.name]))
        if arguments.time:
            print_times(tables, arguments.time)
        else:
            print_quality(tables, arguments.keep)
        print()


if __name__ == "__main__":
    main()
