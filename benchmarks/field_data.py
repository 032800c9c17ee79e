"""Time with missing values and heavy tails: python -m benchmarks.field_data FOLDER TASK

``speed`` times ``inference="auto"``, and sets it beside a plain Gibbs sampler of equal accuracy.
``size`` times a first fit of some large or awkward tables.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

import jsetclass as jsc
from benchmarks import paper, plain_gibbs
from benchmarks.markdown import print_header, print_row
from benchmarks.measure import (
    Timing,
    default_prior,
    peak_gigabytes,
    proportional_proba,
    slips,
    timed,
)
from benchmarks.processes import in_new_process
from benchmarks.real_tables import field_table

LARGE_TABLES = {
    "Colombian birds": "normal",
    "X-ray readings": "normal",
    "frogs": "student",
    "letters": "student",
}


def _beside_plain_gibbs(X: np.ndarray, y: np.ndarray, family: str) -> str:
    """LOO and prediction under one given prior. The peer's chains double until it is as accurate.

    Accuracy is judged where we neither refit nor doubt, which spares the peer any fresh chains.
    """
    prior = default_prior(X, y, family)

    def ours(**settings: int) -> tuple[np.ndarray, np.ndarray]:
        model, left_out = jsc.models.fit(
            X, y, family=family, inference="auto", prior=prior, **settings
        )
        log_f, status = map(np.vstack, zip(model.log_likelihood(X), left_out, strict=True))
        return proportional_proba(log_f, y), status.max(axis=1) == 0

    own = timed(ours, 2)
    truth = ours(seed=1, draws=4000)[0]
    proba, plain = own.result
    wanted = max(np.abs(proba - truth)[plain].max(), 0.005)
    for sweeps in 4 * 2 ** np.arange(12):
        peer = timed(
            lambda sweeps=sweeps: plain_gibbs.log_likelihood(
                X, y, prior, family == "student", X, 8, sweeps, 24, True
            ),
            0,
        )
        error = np.abs(proportional_proba(peer.result, y) - truth)[plain].max()
        if error <= wanted or peer.later > 4 * own.later:
            break
    return f"{'' if error <= wanted else 'over '}{peer.later / own.later:.2g}x"


def _fit_and_predict(X: np.ndarray, y: np.ndarray, family: str) -> Timing:
    clf = paper.Classifier(family=family, inference="auto", progress=False)
    return timed(lambda: clf.fit(X, y).predict_proba(X), 1)


def speed(folder: Path) -> None:
    print_header("Data", "First (s)", "Later (s)", "Plain Gibbs over ours")
    tables = {name: field_table(folder, name) for name in ("hawks", "finches")}
    for name, table in (tables | {"simulated slips": slips()}).items():
        for family in ("normal", "student"):
            first, later, _ = in_new_process(_fit_and_predict, *table, family)
            ratio = _beside_plain_gibbs(*table, family)
            print_row(f"{name}, {family}", f"{first:.1f}", f"{later:.1f}", ratio)


def _first_fit(X: np.ndarray, y: np.ndarray, family: str) -> list[str]:
    clf = paper.Classifier(family=family, inference="auto", progress=False)
    seconds = timed(lambda: clf.fit(X, y), 0).first
    doubtful = np.mean(clf.loo_status_ == "doubtful")
    return [f"{seconds:.0f}", f"{peak_gigabytes():.1f}", f"{doubtful:.1%}"]


def size(folder: Path) -> None:
    print_header("Data", "Rows, classes, traits", "First fit (s)", "Peak memory (GB)", "Doubtful")
    for name, family in LARGE_TABLES.items():
        X, y = field_table(folder, name)
        shape = f"{len(X):,}; {y.max() + 1}; {X.shape[1]}"
        print_row(f"{name}, {family}", shape, *in_new_process(_first_fit, X, y, family))


def main() -> None:
    tasks = {"speed": speed, "size": size}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("task", choices=tasks)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jsc.JSetClassWarning)
    tasks[arguments.task](arguments.folder)


if __name__ == "__main__":
    main()
