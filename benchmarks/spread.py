"""What a covariance for each age is worth: python -m benchmarks.spread [--tables T]

Four simulated classes have adults and juveniles. Adults are shifted, and vary more. Each table is
fitted in closed form with a marginal guarantee, and scored on new rows.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

import jsetclass as jsc
from benchmarks import paper
from benchmarks.markdown import print_header, print_row

CLASSES = 4
NEW_ROWS = 4000
SETTINGS = {
    "covariates": {"covariates": "age"},
    "covariance_by": {"covariance_by": "age"},
    "and cost_covariates": {"covariance_by": "age", "cost_covariates": "age"},
}


class Case(NamedTuple):
    """``ratio`` is the adults' sd over the juveniles'."""

    name: str
    rows: int
    d: int = 3
    ratio: float = 2.0
    adults: float = 0.3
    first_class_has_adults: bool = True


CASES = [
    Case("800 rows", 800),
    Case("60 rows", 60),
    Case("60 rows, 30 traits", 60, d=30),
    Case("200 rows; one class has no adult", 200, first_class_has_adults=False),
    Case("100 rows; 4% adults", 100, adults=0.04),
    Case("60 rows; the same sd", 60, ratio=1),
]


def tables(case: Case, seed: int) -> list[tuple[pd.DataFrame, np.ndarray]]:
    """The fitted rows and the new ones, each with their classes."""
    rng = np.random.default_rng(seed)
    means = 5.2 * rng.normal(size=(CLASSES, case.d)) / np.sqrt(2 * case.d)
    shift = 0.5 * rng.normal(size=case.d)
    mixing = np.eye(case.d) + 0.4 * rng.normal(size=(case.d, case.d)) / np.sqrt(case.d)

    def table(n: int, all_have_adults: bool) -> tuple[pd.DataFrame, np.ndarray]:
        y = np.arange(n) % CLASSES
        adult = (rng.random(n) < case.adults) & (all_have_adults | (y > 0))
        adult[1] = True
        noise = rng.normal(size=(n, case.d)) * np.where(adult, case.ratio, 1)[:, None]
        X = pd.DataFrame((means[y] + np.outer(adult, shift) + noise) @ mixing).add_prefix("x")
        return X.assign(age=pd.Categorical(np.where(adult, "adult", "juvenile"))), y

    return [table(case.rows, case.first_class_has_adults), table(NEW_ROWS, True)]


def trial(case: Case, seed: int) -> pd.Series:
    """Figures by setting."""
    (X, y), (new, truth) = tables(case, seed)
    own = (np.arange(len(truth)), truth)
    found = {}
    for name, settings in SETTINGS.items():
        clf = paper.Classifier(inference="exact", guarantee="marginal", progress=False)
        with warnings.catch_warnings(action="ignore", category=jsc.JSetClassWarning):
            sets = clf.set_params(**settings).fit(X, y).predict_set(new)
        found[name, "log loss"] = -np.log(clf.predict_proba(new)[own]).mean()
        found[name, "set size"] = sets.sum(axis=1).mean()
        found[name, "missed"] = 1 - sets[own].mean()
        found[name, "adults missed"] = 1 - sets[own][new["age"] == "adult"].mean()
    return pd.Series(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=50)
    count = parser.parse_args().tables
    print_header("Table", *SETTINGS)
    for case in CASES:
        mean = pd.DataFrame([trial(case, seed) for seed in range(count)]).mean()
        cells = ["{:.2f}, {:.2f}; {:.1%}, {:.1%}".format(*mean[name]) for name in SETTINGS]
        print_row(case.name, *cells)


if __name__ == "__main__":
    main()
