"""Quality on a labelled file: python -m benchmarks.real_data TASK FILE --label COL

``sets`` gives the out-of-fold log loss, and the mean set size at equal achieved coverage, beside
LDA and QDA. ``sampler`` gives NUTS's error against the closed form. ``gaps`` empties a fifth of the
cells, and gives the LOO log loss beside that of imputing the mean. ``calibration`` gives the
reported rates beside those of nested cross-validation. All start from the complete rows, since the
peers and the closed form take no others. FILE can be the word "penguins".
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold

import jsetclass as jsc
from jsetclass.cli import labelled_rows, without_tracebacks

COVERAGE = 0.95
# A class that a fold never saw has probability 0. Every method's loss for such a row is capped
# alike.
LEAST_PROBABILITY = 1e-15
QDA_SHRINKAGE = (1e-6, 1e-4, 1e-3, 1e-2, 1e-1)


def log_loss(proba: np.ndarray, y: np.ndarray) -> float:
    return float(-np.log(np.maximum(proba[np.arange(len(y)), y], LEAST_PROBABILITY)).mean())


def size_at_coverage(proba: np.ndarray, y: np.ndarray) -> float:
    """The mean set size at the cut-off that covers just 95% of these same rows."""
    return float(np.mean(np.sum(proba >= jsc.tuning.choose_c(proba, y, 1 - COVERAGE), axis=1)))


def folds(y: np.ndarray, groups: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    splitter = StratifiedKFold if groups is None else StratifiedGroupKFold
    return list(splitter(5, shuffle=True, random_state=0).split(y, y, groups))


def peer_scores(
    shrinkage: float | None, X: np.ndarray, y: np.ndarray, train: Any, test: Any
) -> np.ndarray:
    """Log probabilities by LDA, or by QDA with this shrinkage.

    QDA cannot take a class of one row.
    """
    train = train if shrinkage is None else train[np.bincount(y[train])[y[train]] > 1]
    X = (X - X[train].mean(axis=0)) / X[train].std(axis=0)
    peer = LinearDiscriminantAnalysis()
    if shrinkage is not None:
        peer = QuadraticDiscriminantAnalysis(solver="eigen", shrinkage=shrinkage, tol=0)
    scores = np.full((len(test), y.max() + 1), -np.inf)
    decision = peer.fit(X[train], y[train]).decision_function(X[test])
    scores[:, peer.classes_] = (
        decision if decision.ndim == 2 else np.column_stack([0 * decision, decision])
    )
    return scores


def peer_proba(shrinkage: float | None, X: np.ndarray, y: np.ndarray, groups: Any) -> np.ndarray:
    """Out-of-fold probabilities, plain and with a temperature chosen inside each fold."""
    proba = np.zeros((2, len(y), y.max() + 1))
    for train, test in folds(y, groups):
        inner = np.zeros(proba.shape[1:])
        for fit, held in folds(y[train], None if groups is None else groups[train]):
            inner[train[held]] = peer_scores(shrinkage, X, y, train[fit], train[held])
        temperature = jsc.models.best_temperature(inner[train], y[train])
        scores = peer_scores(shrinkage, X, y, train, test)
        proba[:, test] = [jsc.models.class_proba(scores, None, t) for t in (1.0, temperature)]
    return proba


def own_proba(family: str, X: np.ndarray, y: np.ndarray, groups: Any) -> np.ndarray:
    proba = np.zeros((2, len(y), y.max() + 1))
    for train, test in folds(y, groups):
        clf = jsc.BayesSetClassifier(family=family, inference="auto")
        clf.fit(X[train], y[train], None if groups is None else groups[train])
        for found, temperature in zip(proba, (1.0, "auto"), strict=True):
            found[np.ix_(test, clf.classes_)] = clf.retune(temperature=temperature).predict_proba(
                X[test]
            )
    return proba


def sets(X: np.ndarray, y: np.ndarray, groups: Any, families: list[str]) -> None:
    qda = np.array([peer_proba(shrinkage, X, y, groups) for shrinkage in QDA_SHRINKAGE])
    found = {
        "LDA": peer_proba(None, X, y, groups),
        # QDA gets the shrinkage that turns out best on the test folds, which flatters it.
        "QDA": [min(qda[:, i], key=lambda proba: log_loss(proba, y)) for i in (0, 1)],
    } | {f"jsetclass, {family}": own_proba(family, X, y, groups) for family in families}
    print(f"| Method | Log loss | Mean set size at {COVERAGE:.0%} coverage |\n|---|---|---|")
    for name, pair in found.items():
        for suffix, proba in zip(("", ", with temperature"), pair, strict=True):
            print(
                f"| {name}{suffix} | {log_loss(proba, y):.4f} | {size_at_coverage(proba, y):.3f} |"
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


def calibration(X: np.ndarray, y: np.ndarray, groups: Any) -> None:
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
                found.append(_nested_fold(X, y, groups, train, test))
        rows, *rates = np.transpose(found)
        shown = [f"{np.average(rate, weights=rows):.1%}" for rate in rates]
        print(
            "{}: missed, reported {} and true {}; forced guess wrong, reported {} and true {}; "
            "flagged at 1%: {}".format(name, *shown)
        )


def _nested_fold(X: np.ndarray, y: np.ndarray, groups: Any, train: Any, test: Any) -> list[float]:
    """Test rows of a class that was not fitted are passed over: no rate speaks of them."""
    clf = jsc.BayesSetClassifier(inference="exact", guarantee="marginal")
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
    parser.add_argument(
        "--families", nargs="+", choices=("normal", "student"), default=["normal", "student"]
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
        sets(*rows, given["families"])
    else:
        {"sampler": sampler, "gaps": gaps, "calibration": calibration}[given["task"]](*rows)


if __name__ == "__main__":
    with without_tracebacks():
        main()
