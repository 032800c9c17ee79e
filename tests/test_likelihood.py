import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import jsetclass as jsc
from jsetclass.models import (
    best_population_proba,
    best_temperature,
    class_proba,
    gaussian_log_likelihood,
)


def draws(rng, n_classes=3, n_draws=20, d=3):
    mean = 3 * rng.normal(size=(n_classes, 1, d)) + 0.2 * rng.normal(size=(n_classes, n_draws, d))
    return mean, np.linalg.cholesky(
        stats.wishart(30, np.eye(d) / 30 + 0.02).rvs((n_classes, n_draws), rng)
    )


def scipy_loop(X, mean, tril):
    each = [
        [
            stats.multivariate_normal(m, stats.Covariance.from_cholesky(c)).logpdf(X)
            for m, c in zip(*pair, strict=True)
        ]
        for pair in zip(mean, tril, strict=True)
    ]
    return special.logsumexp(each, axis=1).T - np.log(mean.shape[1])


@pytest.mark.parametrize(
    ("offset", "unit", "reach"), [(0, 1, 3), (1e9, 1, 3), (0, 1e-9, 3), (0, 1, 1000)]
)
def test_likelihood_equals_scipy_in_any_units_and_far_out(offset, unit, reach):
    rng = np.random.default_rng(0)
    mean, tril = draws(rng)
    arguments = (
        offset + unit * reach * rng.normal(size=(1500, 3)),
        offset + unit * mean,
        unit * tril,
    )
    np.testing.assert_allclose(
        gaussian_log_likelihood(*arguments), scipy_loop(*arguments), rtol=1e-5, atol=1e-4
    )


def test_likelihood_under_jit_vmap_and_a_small_budget():
    rng = np.random.default_rng(1)
    (mean, tril), X = draws(rng, n_draws=200), rng.normal(size=(2, 1100, 3))
    expected = scipy_loop(X[1], mean, tril)
    with jax.numpy_rank_promotion("raise"):
        batched = jax.jit(jax.vmap(gaussian_log_likelihood, (0, None, None)))(X, mean, tril)
    np.testing.assert_allclose(batched[1], expected, rtol=1e-5, atol=1e-4)
    with jsc.memory_budget("1MB"):
        np.testing.assert_allclose(
            gaussian_log_likelihood(X[1], mean, tril), expected, rtol=1e-5, atol=1e-4
        )


def test_a_new_row_count_compiles_nothing(compilations):
    rng = np.random.default_rng(2)
    mean, tril = draws(rng)
    gaussian_log_likelihood(np.zeros((5, 3)), mean, tril)
    with compilations() as seen:
        shapes = [
            gaussian_log_likelihood(np.zeros((n, 3)), mean, tril).shape for n in (0, 1, 777, 40_000)
        ]
    assert (seen, shapes) == ([], [(0, 3), (1, 3), (777, 3), (40_000, 3)])


def test_bad_draws():
    mean, tril = draws(np.random.default_rng(3))
    with pytest.raises(ValueError, match=r"give \(n, d\)"):
        gaussian_log_likelihood(np.zeros((2, 4)), mean, tril)
    with pytest.raises(ValueError, match="cholesky"):
        gaussian_log_likelihood(np.zeros((2, 3)), mean, tril @ tril.mT)


def test_temperature_recovers_an_overstated_likelihood():
    rng = np.random.default_rng(4)
    y = (rng.random(20_000) < 0.2).astype(int)
    log_f = stats.norm([0, 2]).logpdf(rng.normal(2 * y)[:, None])
    assert best_temperature(3 * log_f, y, [0.8, 0.2]) == pytest.approx(3, rel=0.05)
    expected = special.softmax(log_f + np.log([0.8, 0.2]), axis=1)
    np.testing.assert_allclose(class_proba(3 * log_f, [4, 1], 3), expected)
    np.testing.assert_allclose(
        jax.jit(class_proba)(3 * log_f, np.array([4, 1]), 3), expected, atol=1e-6
    )


def test_best_population_equals_quadrature_with_very_unequal_samples():
    samples = [np.array([0.3]), np.full(10_000, 0.5), np.full(9, 0.1)]
    m, s = np.array([0.3, 0.5, 0.1]), np.array([1, 0.01, 1 / 3])

    def leads(i):
        def density(t):
            return (
                stats.norm(m[i], s[i]).pdf(t) * np.delete(special.ndtr((t - 0.2 - m) / s), i).prod()
            )

        return integrate.quad(
            density, m[i] - 9 * s[i], m[i] + 9 * s[i], points=[0.6, 0.7, 0.8], limit=200
        )[0]

    expected = [leads(i) for i in range(3)]
    np.testing.assert_allclose(
        best_population_proba(samples, 0.2), [*expected, 1 - sum(expected)], atol=1e-8
    )


def test_best_population_decides_or_abstains():
    assert jsc.best_population({"a": [0.0] * 20, "b": [2.0] * 20}, margin=0.5).best == "b"
    assert str(jsc.best_population([[0.0] * 50, [0.1] * 50], margin=0.5)).startswith(
        "too close to call"
    )
    # A N(0, 1) prior and one observation give the posterior N(x / 2, 1 / 2).
    found = jsc.best_population([[0.0], [3.0]], margin=0.5, prior_sd=1).proba
    assert found[1] == pytest.approx(special.ndtr(1.0))
