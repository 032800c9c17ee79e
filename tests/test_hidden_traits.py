"""Rows that lack traits get wider sets. Rows are simulated, with d = 4 to share compiled code."""

import pickle

import as_the_paper
import numpy as np
import oracles
import pandas as pd
import pytest
import saved_files
from scipy import special

import jsetclass as jsc

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
MEANS = np.array([[0, 0, 0, 0], [1, 2, 0, 1], [0.5, 0, 3, 2]])
PATTERNS = ([0], [1, 3], [0, 1, 2])


def birds(seed, n, shares=(0.5, 0.3, 0.2)):
    rng = np.random.default_rng(seed)
    y = rng.choice(3, n, p=shares)
    return MEANS[y] + rng.normal(size=(n, 4)), y


def only(X, traits):
    return np.where(np.isin(range(4), traits), X, np.nan)


def covered(clf, X, y):
    return clf.predict_set(X)[np.arange(len(y)), y]


@pytest.fixture(scope="module")
def stored():
    return pickle.dumps(as_the_paper.Bayes([0, 0, 1]).fit(*birds(0, 900)))


@pytest.fixture
def clf(stored):
    return pickle.loads(stored)


@pytest.mark.parametrize("held_out", [False, True])
@pytest.mark.parametrize("guarantee", ["marginal", "per_class"])
def test_each_pattern_is_covered(clf, guarantee, held_out):
    clf.retune(guarantee=guarantee)
    if held_out:
        clf.calibrate(*birds(1, 900))
    X, y = birds(2, 5000)
    for traits in PATTERNS:
        new = only(X, traits)
        assert 0.935 < covered(clf, new, y).mean() < 0.98
        np.testing.assert_array_equal(clf.predict_p_values(new) > 0.05, clf.predict_set(new))
        assert np.all(clf.predict_b(new) <= clf.choice_.b)
    one_cost = clf.reward_.decide(clf.predict_proba(only(X, [0])))
    assert one_cost[np.arange(5000), y].mean() < 0.9


def test_the_cost_is_the_one_that_refitted_folds_give():
    X, y = birds(3, 10 * 4)
    clf = as_the_paper.Bayes([0, 1, 2], class_prior="flat", delta=0.2).fit(X, y)
    log_f = [
        [
            oracles.niw_log_predictive(X[i], rest[labels == c], prior, [0, 1])
            for prior in [oracles.default_prior(rest, labels)]
            for c in range(3)
        ]
        for i in range(40)
        for rest, labels in [(np.delete(X, i, axis=0), np.delete(y, i))]
    ]
    own = special.softmax(log_f, axis=1)[np.arange(40), y]
    expected = min(np.sort(own / (1 - own))[7], clf.choice_.b)
    assert expected < clf.choice_.b
    assert clf.predict_b(only(X[:1], [0, 1]))[0, 0] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("criterion", jsc.metrics.CRITERIA)
def test_a_row_with_no_traits_gets_every_class_and_complete_rows_are_untouched(clf, criterion):
    X = birds(2, 50)[0]
    mixed = np.vstack([X, only(X[:3], [0]), only(X[:1], [])])
    table = clf.retune(criterion=criterion).predict_table(mixed)
    assert table["set_size"].iloc[-1] == 3
    assert table["traits_used"].tolist() == [4] * 50 + [1, 1, 1, 0]
    assert not table["stranger"].iloc[-1]
    np.testing.assert_array_equal(clf.predict_set(mixed)[:50], clf.predict_set(X))


def test_a_large_table_keeps_a_sample_and_enough_of_a_rare_class(tmp_path):
    shares = (0.6, 0.39, 0.01)
    X, y = birds(4, 20_000, shares)
    clf = as_the_paper.Bayes(range(3), guarantee="per_class").fit(X, y)
    kept = saved_files.saved(clf)["fit"]["left_out"]["kept_rows"]["rows"]
    assert len(kept) < 2300
    assert np.sum(y[kept] == 2) == np.sum(y == 2)
    new, truth = birds(5, 3000)
    new = only(new, [1])
    assert pd.Series(covered(clf, new, truth)).groupby(truth).mean().min() > 0.92
    loaded = jsc.load(jsc.save(clf, tmp_path))
    np.testing.assert_array_equal(loaded.predict_b(new), clf.predict_b(new))
    new, truth = birds(5, 3000, shares)
    assert 0.93 < covered(clf.retune(guarantee="marginal"), only(new, [1]), truth).mean() < 0.97


def test_fitted_rows_with_missing_values_meet_the_costs_that_new_ones_would(tmp_path):
    X, y = birds(6, 300)
    X[::4] = only(X[::4], [0, 1])
    X[1] = np.nan
    clf = as_the_paper.Bayes([0, 0, 1], draws=400).fit(X, y)
    b = clf.predict_b(X)[:, :1]
    assert b[0] < b[2]
    expected = jsc.rewards.Composite(b / 2, b, [0, 0, 1]).decide(clf.loo_proba_)
    np.testing.assert_array_equal(jsc.load(jsc.save(clf, tmp_path)).loo_sets_, expected)
    assert clf.choice_.non_reward == pytest.approx(1 - clf.loo_table()["covered"].mean())
    new, truth = birds(7, 4000)
    assert covered(clf, only(new, [0, 1]), truth).mean() > 0.93


def test_calibration_rows_may_have_missing_values_of_their_own(clf):
    X, y = birds(8, 900)
    clf.retune(guarantee="marginal").calibrate(np.where(birds(9, 900)[0] > 1.5, np.nan, X), y)
    new, truth = birds(2, 5000)
    for traits in PATTERNS:
        assert 0.935 < covered(clf, only(new, traits), truth).mean() < 0.98
