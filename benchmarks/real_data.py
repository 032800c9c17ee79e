"""Quality on a labelled file: python -m benchmarks.real_data TASK FILE --label COL

``sets`` gives the out-of-fold log loss, the mean set size at equal achieved coverage and the time
of a fit, beside six tuned peers. ``sampler`` gives NUTS's error against the closed form. ``gaps``
empties a fifth of the cells, and gives the LOO log loss beside that of imputing the mean.
``calibration`` gives the reported rates beside those of nested cross-validation. All start from the
complete rows, since the peers and the closed form take no others. FILE can be the word "penguins".
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold

import jsetclass as jsc
from benchmarks import set_quality
from benchmarks.peers import log_loss
from benchmarks.real_tables import RealTable
from jsetclass.cli import labelled_rows, without_tracebacks


def sets(X: np.ndarray, y: np.ndarray, groups: Any, student: bool) -> None:
    methods = dict(set_quality.METHODS)
    if student:
        methods["Student + T"] = partial(
            set_quality.ours, {"family": "student", "temperature": "auto"}
        )
    table = RealTable.of("", pd.DataFrame(X), y, groups)
    print("| Method | Log loss | Mean set size at 95% coverage | Seconds |\n|---|---|---|---|")
    for name, method in methods.items():
        start = time.perf_counter()
        loss, size = set_quality.judged(method, table)
        print(
            f"| {name} | {loss:.4f} | {size:.3f} | {time.perf_counter() - start:.2g} |", flush=True
        )


def sampler(X: np.ndarray, y: np.ndarray, groups: Any) -> None:
    exact = jsc.BayesSetClassifier(inference="exact").fit(X, y, groups)
    start = time.perf_counter()
    nuts = jsc.BayesSetClassifier().fit(X, y, groups)
    seconds = time.perf_counter() - start
    table = nuts.predict_table(X)
    predicted = np.abs(table.filter(regex="^p_").to_numpy() - exact.predict_proba(X)).max()
    print(
        f"largest error: LOO {np.abs(nuts.loo_proba_ - exact.loo_proba_).max():.3f}, predicted "
        f"{predicted:.3f}; repaired: LOO {np.mean(nuts.loo_status_ != 'trusted'):.1%}, predicted "
        f"{np.mean(table['status'] != 'trusted'):.1%}; LOO error rate "
        f"{np.mean(nuts.loo_proba_.argmax(axis=1) != y):.1%}; first fit {seconds:.0f} s"
    )


def gaps(X: np.ndarray, y: np.ndarray, groups: Any) -> None:
    X = np.where(np.random.default_rng(0).random(X.shape) < 0.2, np.nan, X)
    observed = jsc.BayesSetClassifier(inference="auto").fit(X, y, groups)
    filled = np.where(np.isnan(X), np.nanmean(X, axis=0), X)
    imputed = jsc.BayesSetClassifier(inference="exact").fit(filled, y, groups)
    print(
        f"LOO log loss {log_loss(observed.loo_proba_, y):.3f}, against "
        f"{log_loss(imputed.loo_proba_, y):.3f} imputed"
    )


def calibration(X: np.ndarray, y: np.ndarray, groups: Any, family: str) -> None:
    """Fit on all the rows of nine folds, and then on about ten a class; judge on the tenth."""
    splitter = StratifiedKFold if groups is None else StratifiedGroupKFold
    unit = np.arange(len(y)) if groups is None else pd.factorize(groups)[0]
    rng = np.random.default_rng(0)
    for name, repeats in (("all rows", 1), ("ten a class", 3)):
        found = []
        for seed in range(repeats):
            for train, test in splitter(10, shuffle=True, random_state=seed).split(X, y, groups):
                if repeats > 1:
                    share = min(10 * (y.max() + 1) / len(np.unique(unit[train])), 1)
                    train = train[(rng.random(unit.max() + 1) < share)[unit[train]]]
                found.append(_nested_fold(X, y, groups, family, train, test))
        rows, *rates = np.transpose(found)
        shown = [f"{np.average(rate, weights=rows):.1%}" for rate in rates]
        print(
            "{}: missed, reported {} and true {}; forced guess wrong, reported {} and true {}; "
            "flagged at 1%: {}".format(name, *shown)
        )


def _nested_fold(
    X: np.ndarray, y: np.ndarray, groups: Any, family: str, train: Any, test: Any
) -> list[float]:
    """Test rows of a class that was not fitted are passed over: no rate speaks of them."""
    clf = jsc.BayesSetClassifier(family=family, inference="exact", guarantee="marginal")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jsc.JSetClassWarning)
        clf.fit(X[train], y[train], None if groups is None else groups[train])
    test = test[np.isin(y[test], clf.classes_)]
    covered = clf.predict_set(X[test])[np.arange(len(test)), clf.classes_.searchsorted(y[test])]
    return [
        len(test),
        clf.choice_.non_reward,
        1 - covered.mean(),
        np.mean(clf.classes_[clf.loo_proba_.argmax(axis=1)] != y[train]),
        1 - clf.score(X[test], y[test]),
        np.mean(clf.predict_outlier_p_values(X[test]).max(axis=1) < 0.01),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=("sets", "sampler", "gaps", "calibration"))
    parser.add_argument("file", type=Path)
    for name in ("label", "traits", "groups"):
        parser.add_argument(f"--{name}", help="as for jsetclass fit")
    parser.add_argument("--na", action="append", help="as for jsetclass fit")
    parser.add_argument("--student", action="store_true", help="for sets: the Student-t too")
    parser.add_argument(
        "--family", choices=("normal", "auto"), default="normal", help="for calibration"
    )
    given = {name: value for name, value in vars(parser.parse_args()).items() if value is not None}
    if str(given["file"]) == "penguins":
        X, y, _ = jsc.datasets.load_penguins()
        groups = None
    elif "label" not in given:
        parser.error("name the column of classes with --label")
    else:
        _, X, y, _, groups, _ = labelled_rows(given)
    complete = X.notna().all(axis=1).to_numpy()
    print(
        f"{given['file'].name}: {complete.sum():,} complete rows of {len(X):,}, {X.shape[1]} traits"
    )
    rows = (
        X.to_numpy()[complete],
        pd.factorize(y[complete], sort=True)[0],
        None if groups is None else groups.to_numpy()[complete],
    )
    warnings.filterwarnings("ignore", "the classes are so well separated|The least populated class")
    if given["task"] == "sets":
        sets(*rows, given["student"])
    elif given["task"] == "calibration":
        calibration(*rows, given["family"])
    else:
        {"sampler": sampler, "gaps": gaps}[given["task"]](*rows)


if __name__ == "__main__":
    with without_tracebacks():
        main()
