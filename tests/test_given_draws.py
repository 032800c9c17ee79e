"""``cross_validate_draws`` and its smoothing, beside ArviZ and exact refits, on simulated rows."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from jsetclass import models

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")

Y = np.repeat([0, 1], [40, 20])
_rng = np.random.default_rng(0)
COUNTS = _rng.poisson(np.array([4, 7])[Y])
COUNTS[-1] = 40
RATES = _rng.gamma(2 + np.bincount(Y, COUNTS), 1 / (0.2 + np.bincount(Y)), (2000, 2))
LOG_LIK = stats.poisson.logpmf(COUNTS[:, None], RATES[:, None])


def by_arviz(log_weights):
    import arviz

    if hasattr(arviz, "psislw"):
        return arviz.psislw(log_weights.copy())
    from arviz_stats.base import array_stats

    # ArviZ 1 rounds the tail's length down, and ArviZ 0 up. This efficiency makes them the same.
    draws = log_weights.shape[-1]
    r_eff = 9 * draws / (np.ceil(3 * np.sqrt(draws)) + 0.5) ** 2
    return array_stats.psislw(-log_weights, r_eff=r_eff, axis=-1)


@pytest.mark.parametrize("draws", [100, 4000])
def test_tails_of_every_weight_are_smoothed_as_by_arviz(draws):
    rng = np.random.default_rng(draws)
    tails = [k * rng.exponential(size=draws) for k in (0.1, 0.4, 0.7, 1.5)]
    own = np.float32(-300 - np.array([*tails, rng.random(draws), rng.normal(size=draws) / 50] * 2))
    log_weights, k = by_arviz(-own.astype(float))
    log_lik, y = own.T[..., None], np.zeros(12, int)
    for run in (models.cross_validate_draws, jax.jit(models.cross_validate_draws)):
        log_f, info = run(log_lik, y)
        np.testing.assert_allclose(info.pareto_k, k, atol=2e-3)
        np.testing.assert_allclose(log_f[:, 0], special.logsumexp(own + log_weights, 1), atol=0.01)


def test_equal_weights_have_no_tail_and_one_that_outweighs_all_has_an_endless_one():
    log_lik = np.zeros((100, 12, 1))
    log_lik[3, 1] = -500
    info = models.cross_validate_draws(log_lik, np.zeros(12, int))[1]
    assert info.pareto_k[:2].tolist() == [0, np.inf] and not info.reliable[1]


def test_leave_one_out_is_arvizs():
    log_f, info = models.cross_validate_draws(LOG_LIK, Y)
    own = LOG_LIK[:, np.arange(60), Y].T
    log_weights, k = by_arviz(-own)
    right = special.logsumexp(LOG_LIK, axis=0, b=1 / 2000)
    right[np.arange(60), Y] = special.logsumexp(own + log_weights, axis=1)
    np.testing.assert_allclose(log_f, right, atol=2e-3)
    np.testing.assert_allclose(info.pareto_k, k, atol=0.02)
    assert info.reliable.tolist() == (k < 0.69).tolist() and not info.reliable[-1]


@pytest.mark.parametrize("folds", [np.arange(60) % 5, np.arange(60) // 10], ids=["five", "blocks"])
def test_folds_are_exact_or_marked(folds):
    log_f, info = jax.jit(models.cross_validate_draws, static_argnums=3)(LOG_LIK, Y, folds, 6)
    kept = (folds[:, None, None] != folds[None, :, None]) & (Y[None, :, None] == np.arange(2))
    rate = 0.2 + kept.sum(axis=1)
    right = stats.nbinom(2 + (kept * COUNTS[:, None]).sum(axis=1), rate / (rate + 1))
    right = special.softmax(right.logpmf(COUNTS[:, None]), axis=1)
    assert np.abs(special.softmax(log_f, axis=1) - right)[info.reliable].max() < 0.02
    assert info.reliable.mean() > 0.6 and not info.reliable[-1] and not info.refitted.any()


def test_a_class_with_known_parameters_is_reliable():
    log_lik = LOG_LIK[:, :-1].copy()
    log_lik[:, :, 0] = stats.poisson.logpmf(COUNTS[:-1], 4)
    log_f, info = models.cross_validate_draws(log_lik, Y[:-1])
    assert info.reliable.all() and info.r_hat[0] == 1
    np.testing.assert_allclose(log_f[:, 0], log_lik[0, :, 0], atol=1e-5)


def test_rows_that_bound_a_parameter_are_marked():
    """Without the largest row, the upper end of a uniform may lie below every draw."""
    rng = np.random.default_rng(1)
    x = rng.uniform(0, np.array([1, 1.3])[Y])
    x[0] = 1.25
    ends = np.array([x[:40].max(), x[40:].max()]) * rng.random((2000, 2)) ** -(1 / np.r_[41, 21])
    log_lik = stats.uniform.logpdf(x[:, None], 0, ends[:, None])
    assert not models.cross_validate_draws(log_lik, Y)[1].reliable[0]


def test_chains_that_disagree_mark_every_row():
    rates = RATES * np.where(np.arange(2000) < 500, 1.5, 1)[:, None]
    info = models.cross_validate_draws(stats.poisson.logpmf(COUNTS[:, None], rates[:, None]), Y)[1]
    assert (info.r_hat > 1.05).all() and not info.reliable.any()


@pytest.mark.parametrize(
    ("log_lik", "cause"),
    [
        (LOG_LIK[0], r"or \(draws, rows, classes\)"),
        (LOG_LIK[:10], "at least 25 draws"),
        (LOG_LIK[:, :59], "59 rows and y has shape"),
        (np.where(COUNTS[:, None] == 40, np.nan, LOG_LIK), "nan at draw 0, row 59, class 0"),
        (np.where(COUNTS[:, None] == 40, -np.inf, LOG_LIK), "-inf at draw 0, row 59, class 1"),
    ],
)
def test_bad_draws_are_refused(log_lik, cause):
    with pytest.raises(ValueError, match=cause):
        models.cross_validate_draws(log_lik, Y)
