"""The quick forms of special functions, and the checks of chains, against SciPy and NumPyro.

No public call gives a gradient of NUTS, or takes chains of our own making.
"""

from functools import partial

import jax
import numpy as np
import pytest
import test_doubt
from numpyro import diagnostics
from scipy import linalg, special

from jsetclass.models._chains import diagnose, superchains
from jsetclass.models.sampling.custom._program import traced
from jsetclass.models.sampling.custom._quick import log_gamma, power


def test_log_gamma_and_its_slope():
    x = np.r_[np.geomspace(1e-20, 1e20, 2000), np.linspace(-30.5, 9, 1000)].astype(np.float32)
    x = x[(x > 0) | (np.abs(x - x.round()) > 0.01)]
    value, slope = jax.vmap(jax.value_and_grad(log_gamma))(x)
    np.testing.assert_allclose(value, special.gammaln(x.astype(float)), rtol=1e-6, atol=3e-6)
    np.testing.assert_allclose(slope, special.digamma(x.astype(float)), rtol=1e-5, atol=1e-5)
    assert log_gamma(np.float32([0, -1, -7])).tolist() == [np.inf] * 3


def test_powers_of_every_sign_and_their_slopes():
    x, y = np.float32(np.meshgrid([-3, -0.5, 0, 1e-3, 1, 40], [-2, -0.5, 0, 1, 2, 3, 2.7])).reshape(
        2, -1
    )
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(power(x, y), x.astype(float) ** y, rtol=3e-6)
    smooth = (x > 0) | (x == 0) & (y >= 1)
    slopes = (jax.vmap(jax.grad(f, (0, 1)))(x[smooth], y[smooth]) for f in (power, jax.lax.pow))
    np.testing.assert_allclose(*slopes, rtol=1e-5)


@pytest.mark.parametrize("lower", [True, False])
@pytest.mark.parametrize("settings", [{}, {"trans": 1}, {"unit_diagonal": True}])
def test_small_triangular_systems(lower, settings):
    rng = np.random.default_rng(0)
    matrix, right = (
        np.float32(rng.normal(size=(4, 4)) + 3 * np.eye(4)),
        np.float32(rng.normal(size=(4, 2))),
    )
    solve = partial(jax.scipy.linalg.solve_triangular, lower=lower, **settings)
    program, read = traced(solve, matrix, right)
    found = program.run(program.result, {0: matrix, 1: right}, read, quick=True)
    np.testing.assert_allclose(
        found, linalg.solve_triangular(matrix, right, lower=lower, **settings), atol=1e-5
    )


@pytest.mark.parametrize("shape", [(4, 301, 3), (1, 200, 3)])
def test_the_checks_of_chains_are_numpyros(shape):
    theta = np.random.default_rng(0).normal(size=shape)
    for i in range(1, shape[1]):
        theta[:, i] += np.array([0, 0.5, 0.9]) * theta[:, i - 1]
    r_hat, ess = diagnostics.split_gelman_rubin(theta), diagnostics.effective_sample_size(theta)
    diverged = np.arange(shape[0])
    for run in (diagnose, jax.jit(diagnose)):
        found = run(theta[None] + 100, diverged[None])
        np.testing.assert_allclose(np.ravel(found), [r_hat.max(), ess.min(), diverged.sum()], 0.01)


def sticky_chains(rho):
    """Stationary, but too slow to mix in 16 draws."""
    rng = np.random.default_rng(1)
    theta = rng.normal(size=(1, 256, 16, 3))
    for t in range(1, 16):
        theta[:, :, t] = rho * theta[:, :, t - 1] + np.sqrt(1 - rho**2) * theta[:, :, t]
    return theta


def test_nested_r_hat_passes_sticky_chains_and_fails_those_that_recall_their_start():
    calm = np.zeros((1, 256), int)
    theta = sticky_chains(0.9)
    health = diagnose(theta, calm)
    worth = 256 * 16**2 / np.sum(0.9 ** np.abs(np.subtract.outer(range(16), range(16))))
    assert not health.poor() and health.ess[0] == pytest.approx(worth, rel=0.25)
    start = np.linspace(-1, 1, 8)[np.arange(256) % superchains(256, 16), None, None]
    assert diagnose(theta + start, calm).poor()
    assert diagnose(theta * np.exp(start), calm).poor()


def test_stuck_wandering_and_diverging_chains_fail():
    theta = np.random.default_rng(2).normal(size=(4, 4, 200, 2))
    theta[1], theta[2] = 1.0, theta[2].cumsum(axis=1)
    assert diagnose(theta, np.array([[0], [0], [0], [3]])).poor().tolist() == [False, *[True] * 3]


@pytest.mark.slow
def test_a_diagonal_mass_matrix_is_right_or_marked(monkeypatch):
    """A model that needs one has hundreds of parameters, and would take a minute."""
    monkeypatch.setattr("jsetclass.models.sampling._mode.MOST_DENSE", 10)
    test_doubt.test_too_many_parameters_for_every_control_variate_are_right_or_marked()
