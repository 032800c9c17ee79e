"""Rows that were entered more than once. All rows are simulated."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import PredefinedSplit

import jsetclass as jsc

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
Exact = partial(jsc.BayesSetClassifier, inference="exact", guarantee="marginal", progress=False)
Wrapped = partial(jsc.SetClassifier, LogisticRegression())
TWICE = np.tile(np.arange(40), 2)


def table(seed, n=40, d=30):
    y = np.arange(n) % 2
    return np.random.default_rng(seed).normal(size=(n, d)) + y[:, None] * 3 / np.sqrt(d), y


def of_repeats(clf):
    return [warning for warning in clf.warnings_ + clf.notes_ if "repeat them exactly" in warning]


def test_a_table_entered_twice_flatters_unless_the_copies_are_left_out_together():
    new, truth = table(100, n=1000)
    missed = {"twice": [], "once": [], "grouped": [], "mended": []}
    for seed in range(10):
        X, y = table(seed)
        fits = {
            "twice": Exact(mend=False, keep_above=None).fit(X[TWICE], y[TWICE]),
            "mended": Exact().fit(X[TWICE], y[TWICE]),
            "once": Exact().fit(X, y),
            "grouped": Exact().fit(X[TWICE], y[TWICE], groups=TWICE),
        }
        for name, clf in fits.items():
            assert bool(of_repeats(clf)) == (name in ("twice", "mended"))
            missed[name].append(1 - clf.predict_set(new)[np.arange(1000), truth].mean())
    assert np.mean(missed["twice"]) > 0.1
    assert max(np.mean(missed[name]) for name in ("once", "grouped", "mended")) < 0.07


def test_the_warning_names_and_counts_the_class_at_fault():
    X, y = table(0)
    rows = np.r_[:40, 1, 3, 3, 5]
    (warning,) = of_repeats(Exact().fit(X[rows], np.array(["reed", "marsh"])[y[rows]]))
    assert warning.startswith("only 20 of the 24 rows of the class 'marsh' are distinct")


@pytest.mark.parametrize("kind", [np.asarray, pd.DataFrame, sparse.csr_matrix])
def test_a_wrapped_classifier_speaks_only_where_its_folds_part_the_copies(kind):
    X, y = table(0)
    X, y = kind(X[TWICE]), y[TWICE]
    assert of_repeats(Wrapped().fit(X, y))
    assert not of_repeats(Wrapped().fit(X, y, groups=TWICE))
    assert not of_repeats(Wrapped(cv=PredefinedSplit(TWICE % 5)).fit(X, y))


@pytest.mark.parametrize(("d", "step"), [(1, 0.1), (2, 0.5), (6, 2)])
def test_coarse_measurements_repeat_without_a_warning(d, step):
    X, y = table(0, n=400, d=d)
    X = np.round(X / step)
    assert pd.DataFrame(X).duplicated().mean() > 0.2
    assert not of_repeats(Wrapped().fit(X, y))


def test_rows_with_one_trait_repeat_without_a_warning():
    X, y = table(0, n=120, d=8)
    X[:40, 0] = np.round(X[:40, 0])
    X[:40, 1:] = 0
    assert not of_repeats(Wrapped().fit(X, y))
