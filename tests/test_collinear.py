"""Which traits are dropped as copies of others. All rows are simulated."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest

import jsetclass as jsc
from jsetclass import models

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
Exact = partial(jsc.BayesSetClassifier, inference="exact", progress=False)
ROWS = {
    "one row twice": np.r_[:16, 0],
    "a bootstrap": np.random.default_rng(0).integers(0, 16, 16),
    "every row five times": np.tile(np.arange(16), 5),
}


def kept(table):
    """The automatic family has no sampler to wait for."""
    y, folds = np.arange(len(table)) % 2, np.arange(len(table)) // 2 % 2
    return models.fit(table, y, family="auto", folds=folds)[0].traits.tolist()


@pytest.mark.parametrize("rows", ROWS.values(), ids=ROWS)
@pytest.mark.parametrize("d", [9, 15, 16, 30])
def test_repeated_rows_cost_no_trait_in_the_fit_or_its_folds(rows, d):
    X, y = (part[rows] for part in oracles.blobs(np.random.default_rng(1), [8, 8], d, gap=0.4))
    for groups in (None, rows):
        model, found = models.fit(X, y, inference="exact", groups=groups)
        assert len(model.traits) == d
        np.testing.assert_allclose(found.log_f, oracles.refit_everything(X, y, groups), rtol=1e-7)


@pytest.mark.slow
def test_repeated_rows_cost_no_trait_on_the_device():
    X, y = oracles.blobs(np.random.default_rng(1), [8, 8], 12, gap=0.4)
    rows = ROWS["a bootstrap"]
    assert len(set(rows)) < 12
    with jax.enable_x64():
        found = models.leave_one_out(jnp.asarray(X[rows]), y[rows], 2)
    np.testing.assert_allclose(found, oracles.refit_everything(X[rows], y[rows]), atol=1e-6)


def test_the_last_traits_of_a_wide_table_with_a_repeated_row_tell_new_rows_apart():
    y = np.arange(1040) % 2
    X = np.random.default_rng(0).normal(size=(1040, 100)) + np.outer(y, np.arange(100) >= 60)
    rows = np.r_[:40, 0]
    assert Exact().fit(X[rows], y[rows]).score(X[40:], y[40:]) > 0.95


def test_a_wide_table_centred_within_batches_loses_only_its_true_copies():
    X = np.random.default_rng(2).normal(size=(4, 6, 40))
    X = (X - X.mean(axis=1, keepdims=True)).reshape(24, 40)
    X[:, 2] = X[:, 0] + X[:, 1]
    X[:, 35] = 3 * X[:, 30] + 1
    assert kept(X) == [j for j in range(40) if j not in (2, 35)]


@pytest.mark.parametrize("n", [12, 500])
def test_a_sum_is_dropped_from_a_table_that_is_not_wide(n):
    X = np.random.default_rng(3).normal(size=(n, 9))
    assert kept(np.column_stack([X, X.sum(axis=1)])) == list(range(9))


@pytest.mark.parametrize("rows", [3, 4, 7])
def test_a_rare_trait_is_no_copy_of_a_column_that_is_constant_or_coarse_there(rows):
    for seed in range(15):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(40, 12))
        X[:rows, 0] = rng.normal()
        X[:, 1:] = np.round(2 * X[:, 1:])
        X[rows:, -1] = np.nan
        assert (11 in kept(X)) == (np.ptp(X[:rows, -1]) > 0)


def test_a_copy_with_missing_values_is_dropped_only_if_its_sources_are_there():
    X = np.random.default_rng(4).normal(size=(30, 2))
    X = np.column_stack([X, X.sum(axis=1)])
    X[:10, 2] = np.nan
    assert kept(X) == [0, 1]
    X[-1, 0] = np.nan
    assert kept(X) == [0, 1, 2]


def test_traits_under_their_limits_in_the_same_rows_are_no_copies():
    rng = np.random.default_rng(6)
    y = np.arange(24) % 2
    X = pd.DataFrame({"lead": rng.normal(5, 1, 24), "silver": "<1", "tin": "<2"}, dtype=object)
    X.loc[3, ["silver", "tin"]] = [4.0, 9.0]
    X["lead_in_percent"] = [f"<{4.5e-4}" if x < 4.5 else x / 1e4 for x in X["lead"]]
    X["lead"] = X["lead"].mask(X["lead"] < 4.5, "<4.5")
    clf = jsc.BayesSetClassifier(chains=2, draws=100, progress=False).fit(X, y)
    assert clf.traits_ == ["lead", "silver", "tin"]
