import numpy as np
import oracles
import pytest
from hypothesis import given, strategies as st
from scipy import stats

import jsetclass as jsc
from jsetclass import models

seeds = st.integers(0, 2**32 - 1)


@given(seed=seeds, d=st.integers(1, 5), grouped=st.booleans())
def test_loo_equals_a_scipy_refit_for_each_fold(seed, d, grouped):
    rng = np.random.default_rng(seed)
    X, y = oracles.blobs(rng, [12, 1, 3], d)
    groups = rng.integers(5, size=len(y)) if grouped else None
    model, loo = models.fit(X, y, inference="exact", groups=groups)
    np.testing.assert_allclose(loo.log_f, oracles.refit_everything(X, y, groups), rtol=1e-7)
    prior = oracles.default_prior(X, y)
    new = np.transpose([oracles.niw_log_predictive(X + 1, X[y == c], prior) for c in range(3)])
    np.testing.assert_allclose(model.log_likelihood(X + 1).log_f, new, rtol=1e-7)


def test_a_users_prior_is_used_as_given():
    X, y = oracles.blobs(np.random.default_rng(0), [9, 7])
    prior = models.Prior(mean=np.array([1.0, 2, 3]), kappa=0.3, df=4.5, scale=np.eye(3) + 0.5)
    model, loo = models.fit(X, y, inference="exact", prior=prior)
    np.testing.assert_allclose(loo.log_f, oracles.refit_each_fold(X, y, prior), rtol=1e-9)
    np.testing.assert_allclose(model.prior.scale, prior.scale)
    for change, message in [
        ({"df": 1}, "df > 2"),
        ({"scale": -np.eye(3)}, "positive definite"),
        ({"mean": [0]}, "shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            models.fit(X, y, inference="exact", prior=prior._replace(**change))


def test_default_df_maximises_the_evidence():
    X, y = oracles.blobs(np.random.default_rng(1), [25, 25, 25], d=2)
    X[y == 0] *= 2
    prior = models.fit(X, y, inference="exact")[0].prior

    def evidence(factor):
        other = prior._replace(df=3 + factor * (prior.df - 3), scale=factor * prior.scale)
        return sum(
            oracles.niw_log_predictive(X[i], X[:i][y[:i] == y[i]], other) for i in range(len(y))
        )

    assert evidence(1) > max(evidence(0.8), evidence(1.25))
    np.testing.assert_allclose(prior.mean, np.mean([X[y == c].mean(0) for c in range(3)], axis=0))


def test_the_default_df_follows_the_rows_without_jumps():
    """A fold's prior must be near the whole table's, or no weight could carry one to the other."""
    X, y = oracles.blobs(np.random.default_rng(1), [25, 25, 25], d=2)
    log_df = [
        np.log(models.fit(X * np.where(y, 1, wider)[:, None], y, inference="exact")[0].prior.df)
        for wider in np.linspace(2, 3, 60)
    ]
    assert np.ptp(log_df) > 0.2 and np.abs(np.diff(log_df)).max() < 0.02


def test_covariates_equal_the_conjugate_regression():
    rng = np.random.default_rng(2)
    X, y = oracles.blobs(rng, [20, 15], d=2)
    u = rng.normal(50, 5, (35, 2))
    X += u @ [[0.3, 0], [0.1, -0.2]] * (1 + y[:, None])
    prior = models.fit(X, y, inference="exact", covariates=u)[0].prior
    loo = models.fit(X, y, inference="exact", covariates=u, prior=prior)[1]
    design = np.column_stack([np.ones(35), u - u.mean(0)])
    precision0, beta0 = np.zeros((3, 3)), np.vstack([prior.mean, prior.slopes])
    precision0[0, 0], precision0[1:, 1:] = prior.kappa, prior.slope_precision
    for i, c in np.ndindex(35, 2):
        keep = (y == c) & (np.arange(35) != i)
        precision = precision0 + design[keep].T @ design[keep]
        beta = np.linalg.solve(precision, precision0 @ beta0 + design[keep].T @ X[keep])
        scale = (
            prior.scale
            + X[keep].T @ X[keep]
            + beta0.T @ precision0 @ beta0
            - beta.T @ precision @ beta
        )
        df = prior.df + keep.sum() - 1
        shape = scale * (1 + design[i] @ np.linalg.solve(precision, design[i])) / df
        assert loo.log_f[i, c] == pytest.approx(
            stats.multivariate_t(design[i] @ beta, shape, df).logpdf(X[i])
        )


def test_outlier_p_values_fall_with_the_distance():
    X, y = oracles.blobs(np.random.default_rng(3), [30, 30])
    model = models.fit(X, y, inference="exact")[0]
    mean, kappa, df, scale = oracles.niw_posterior(X[y == 1], oracles.default_prior(X, y))
    gap = 3 * X - mean
    distance = np.sum(gap @ np.linalg.inv(scale) * gap, axis=1) * kappa * (df - 2) / (kappa + 1)
    assert np.all(np.diff(model.outlier_p_values(3 * X)[np.argsort(distance), 1]) <= 0)


def test_requests_that_cannot_fit_are_refused_at_once():
    X, y = oracles.blobs(np.random.default_rng(4), [5, 5], d=101)
    with pytest.raises(ValueError, match=r"101 traits.*limit of 100.*inference='exact'"):
        models.fit(X, y)
    with (
        jsc.memory_budget("1GB"),
        pytest.raises(ValueError, match=r"draws needs [\d,]+ MB.*1,024 MB; use fewer"),
    ):
        models.fit(X[:, :3], y, draws=10**8)
