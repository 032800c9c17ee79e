"""A fold's answer is that of a fit on the other rows, prior included. All rows are simulated."""

from functools import partial

import as_the_paper
import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import special

from jsetclass import models

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
Exact = partial(as_the_paper.Bayes, inference="exact")


def refitted(X, y, groups=None, **settings):
    """Probabilities from a whole new estimator for each fold."""
    X = pd.DataFrame(X)
    folds = np.arange(len(y)) if groups is None else groups
    proba = np.empty((len(y), y.max() + 1))
    for fold in np.unique(folds):
        out = folds == fold
        proba[out] = as_the_paper.Bayes(**settings).fit(X[~out], y[~out]).predict_proba(X[out])
    return proba


@pytest.mark.parametrize(
    ("counts", "d"), [([10] * 4, 10), ([8, 8], 40), ([3] * 8, 5), ([6, 6], 11), ([9, 2, 1], 2)]
)
@pytest.mark.parametrize("grouped", [False, True])
def test_small_and_wide_tables_equal_an_oracle_that_refits_everything(counts, d, grouped):
    X, y = oracles.blobs(np.random.default_rng(0), counts, d, gap=0.4)
    groups = np.arange(len(y)) % 7 if grouped else None
    found = models.fit(X, y, inference="exact", groups=groups)[1].log_f
    np.testing.assert_allclose(found, oracles.refit_everything(X, y, groups), rtol=1e-8)


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("open_slopes", [False, True])
def test_covariates_and_the_class_prior_are_refitted(grouped, open_slopes):
    rng = np.random.default_rng(1)
    X, y = oracles.blobs(rng, [9, 6, 7], d=4, gap=0.5)
    X = pd.DataFrame(X).assign(age=rng.normal(30, 4, 22), sex=np.arange(22) % 2)
    groups = np.arange(22) % 9 if grouped else None
    prior = models.Prior(np.zeros(4), 2.0, 7, np.eye(4)) if open_slopes else None
    settings = {"inference": "exact", "covariates": ["age", "sex"], "prior": prior}
    found = as_the_paper.Bayes(**settings).fit(X, y, groups).loo_proba_
    np.testing.assert_allclose(found, refitted(X, y, groups, **settings), atol=1e-9)


@pytest.mark.parametrize(
    "column",
    [
        lambda X, y, one: one,
        lambda X, y, one: X[:, 0] + one,
        lambda X, y, one: X[:, 0] - 2 * X[:, 1] + one,
        lambda X, y, one: y + 1e-2 * one,
    ],
    ids=["constant", "copy", "sum", "constant within classes"],
)
def test_a_trait_that_only_the_left_out_row_makes_useful(column):
    X, y = oracles.blobs(np.random.default_rng(2), [7, 7], gap=0.5)
    X = np.column_stack([X, column(X, y, np.arange(14) == 3)])
    np.testing.assert_allclose(
        Exact().fit(X, y).loo_proba_, refitted(X, y, inference="exact"), atol=1e-7
    )


def test_one_enormous_value_does_not_upset_the_other_folds():
    X, y = oracles.blobs(np.random.default_rng(2), [7, 7], gap=0.5)
    X[3, 0] = 1e12
    found = Exact().fit(X, y).loo_proba_
    assert np.isfinite(found).all()
    expected = refitted(X, y, inference="exact")
    np.testing.assert_allclose(np.delete(found - expected, 3, axis=0), 0, atol=1e-7)


@pytest.mark.parametrize("grouped", [False, True])
def test_in_a_large_table_no_row_has_moved_the_prior_that_scores_it(grouped):
    """There folds share priors. A far row would widen one, and with it the class of two rows."""
    X, y = oracles.blobs(np.random.default_rng(3), [4000, 4000, 2], d=12, gap=0.5)
    X[0, 0] += 3000
    groups = np.arange(8002) % 4001 if grouped else np.arange(8002)
    found = models.fit(X, y, inference="exact", groups=groups if grouped else None)[1].log_f[0, 2]
    unseen, seen = (
        oracles.niw_log_predictive(X[0], X[y == 2], oracles.default_prior(X[rows], y[rows]))
        for rows in (groups != groups[0], groups >= 0)
    )
    assert abs(found - unseen) < 0.2 * abs(seen - unseen)


def test_a_large_table_is_close_to_refitting_each_row():
    X, y = oracles.blobs(np.random.default_rng(4), [20_000] * 3, gap=0.7)
    found = models.fit(X, y, inference="exact")[1].log_f
    for i in range(0, 60_000, 20_000):
        rest, labels = np.delete(X, i, axis=0), np.delete(y, i)
        model = models.fit(rest, labels, inference="exact")[0]
        np.testing.assert_allclose(found[i], model.log_likelihood(X[[i]]).log_f[0], atol=1e-3)


def test_nuts_on_tiny_classes_equals_the_oracle():
    X, y = oracles.blobs(np.random.default_rng(5), [2, 2, 2, 2], d=4, gap=0.3)
    X, y = np.vstack([X, X[:, ::-1] + 0.5]), np.tile(y, 2)
    found = models.class_proba(models.fit(X, y)[1].log_f)
    assert np.abs(found - special.softmax(oracles.refit_everything(X, y), axis=1)).max() < 0.03


@pytest.mark.parametrize(("family", "gaps"), [("normal", 0.12), ("student", 0)])
@pytest.mark.slow
def test_missing_values_and_heavy_tails_are_close_to_a_new_fit_for_each_fold(family, gaps):
    rng = np.random.default_rng(6)
    X, y = oracles.blobs(rng, [8, 8], d=4, gap=0.4)
    X[rng.random(X.shape) < gaps] = np.nan
    groups = np.arange(16) // 2
    model, found = models.fit(X, y, family=family, groups=groups)
    leaky = models.fit(X, y, family=family, groups=groups, prior=model.prior)[1]
    expected = np.vstack(
        [
            models.fit(X[groups != g], y[groups != g], family=family)[0]
            .log_likelihood(X[groups == g])
            .log_f
            for g in range(8)
        ]
    )
    error, leak = (
        np.abs(special.softmax(own.log_f, 1) - special.softmax(expected, 1))
        for own in (found, leaky)
    )
    assert error.max() < 0.06
    assert error.mean() < leak.mean() / 3


@pytest.mark.parametrize("has_prior", [False, True])
def test_the_group_of_a_far_cell_is_fitted_afresh(has_prior):
    X, y = oracles.blobs(np.random.default_rng(7), [20, 16], gap=0.5)
    X[7, 1], groups = 1e4, np.arange(36) % 12
    prior = models.Prior(np.zeros(3), 0.2, 6.0, np.eye(3)) if has_prior else None
    found = models.fit(X, y, inference="exact", groups=groups, prior=prior)[1].log_f
    right = (
        oracles.refit_each_fold(X, y, prior, groups)
        if prior
        else oracles.refit_everything(X, y, groups)
    )
    np.testing.assert_allclose(found[groups == 7], right[groups == 7], rtol=1e-7)


def test_a_group_that_dwarfs_the_others_is_left_out_whole():
    X, y = oracles.blobs(np.random.default_rng(8), [70, 50], d=2, gap=0.5)
    groups = np.where(np.arange(120) % 2, np.arange(120), 0)
    found = models.fit(X, y, inference="exact", groups=groups)[1].log_f
    np.testing.assert_allclose(found, oracles.refit_everything(X, y, groups), rtol=1e-8)
