"""The host and the device agree on simulated tables with the faults that real ones have."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from hypothesis import given, settings, strategies as st

import jsetclass as jsc
from jsetclass import models

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
COUNTS = [30, 20, 9, 1]
TRAITS = 5
on_device = jax.jit(models.leave_one_out, static_argnums=2)


def placeholder(X, y, rng):
    X[rng.integers(len(X)), rng.integers(TRAITS)] = rng.choice([-999, 999, 9999, 99999])


def row_of_placeholders(X, y, rng):
    X[rng.integers(len(X))] = rng.choice([-999, 9999])


def summed_column(X, y, rng):
    first, second, total = rng.choice(TRAITS, 3, replace=False)
    X[:, total] = X[:, first] + X[:, second]


def other_units(X, y, rng):
    source, copy = rng.choice(TRAITS, 2, replace=False)
    X[:, copy] = 32 + 1.8 * X[:, source]


def constant_but_for_one_row(X, y, rng):
    X[:, rng.integers(TRAITS)] = 7 + (np.arange(len(X)) == rng.integers(len(X)))


def constant_in_each_class(X, y, rng):
    X[:, rng.integers(TRAITS)] = y / 2


def repeated_rows(X, y, rng):
    X[rng.integers(len(X), size=5)] = X[0]


STRUCTURE = [summed_column, other_units, constant_but_for_one_row, constant_in_each_class]
SLIPS = [placeholder, row_of_placeholders, repeated_rows]


def dirty_table(seed, faults, offset, counts=COUNTS):
    rng = np.random.default_rng(seed)
    X, y = oracles.blobs(rng, counts, TRAITS, gap=1.0)
    X += offset
    for fault in faults:
        fault(X, y, rng)
    order = rng.permutation(len(y))
    return X[order].astype(np.float32), y[order]


def assert_twins_agree(X, y, prior=None):
    host = models.leave_one_out(X, y, y.max() + 1, prior)
    device = np.asarray(on_device(X, y, y.max() + 1, prior))
    np.testing.assert_allclose(device, host, rtol=2e-3, atol=0.02)
    # A far row's log f is in the thousands, where float32 has no digits left for a probability.
    near = host.max(axis=1) > -1000
    found, right = (models.class_proba(log_f[near]) for log_f in (device, host))
    np.testing.assert_allclose(found, right, atol=2e-3)


@settings(max_examples=60)
@given(
    st.integers(0, 2**16),
    st.lists(st.sampled_from(STRUCTURE), max_size=1),
    st.lists(st.sampled_from(SLIPS), max_size=2),
    st.sampled_from([0, 200]),
    st.booleans(),
)
@pytest.mark.slow
def test_the_device_gives_the_hosts_likelihoods(seed, structure, slips, offset, has_prior):
    prior = models.Prior(np.full(TRAITS, float(offset)), 0.1, TRAITS + 3.0, 2 * np.eye(TRAITS))
    assert_twins_agree(*dirty_table(seed, structure + slips, offset), prior if has_prior else None)


@pytest.mark.slow
@pytest.mark.parametrize("fault", [placeholder, row_of_placeholders])
def test_so_it_does_where_a_far_row_shares_its_prior_with_others(fault):
    assert_twins_agree(*dirty_table(0, [summed_column, fault], 0, [3000, 2000, 900, 50]))


def test_a_far_cell_gives_what_a_refit_of_everything_does():
    X, y = dirty_table(1, [placeholder], 0, [30, 20, 8, 2])
    right = oracles.refit_everything(X.astype(float), y)
    np.testing.assert_allclose(on_device(X, y, 4, None), right, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_under_vmap_a_dirty_table_changes_nothing_in_a_clean_one():
    X, y = dirty_table(2, [], 0)
    tables = np.stack([X, np.where(X.max() == X, np.float32(9999), X)])
    found = jax.vmap(lambda X: models.leave_one_out(X, y, 4))(tables)
    right = [models.leave_one_out(X, y, 4) for X in tables]
    np.testing.assert_allclose(found, right, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_the_gradient_reaches_a_fold_that_is_fitted_afresh():
    X, y = oracles.blobs(np.random.default_rng(3), [8, 8], d=2)
    X[0, 0] = 500
    prior = models.Prior(np.zeros(2), 1.0, 5.0, np.eye(2))
    direction = np.random.default_rng(4).normal(size=X.shape)
    gradient = jax.jit(jax.grad(lambda X: models.leave_one_out(X, y, 2, prior)[0, 0]))(X)
    ends = [oracles.refit_each_fold(X + step * direction, y, prior)[0, 0] for step in (-1e-5, 1e-5)]
    assert jnp.vdot(gradient, direction) == pytest.approx((ends[1] - ends[0]) / 2e-5, rel=0.01)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_estimator_drops_a_sum_in_any_precision_and_keeps_a_near_one(dtype):
    X, y = oracles.blobs(np.random.default_rng(5), [20, 20], d=4)
    X += 1000
    X[:, 2] = X[:, 0] + X[:, 1]
    X[:, 3] = X[:, 0] - X[:, 1] + 0.01 * np.random.default_rng(6).normal(size=len(y))
    assert jsc.BayesSetClassifier(inference="exact").fit(X.astype(dtype), y).traits_ == [0, 1, 3]


def test_in_64_bits_the_device_still_allows_for_a_table_that_was_rounded_to_32():
    X, y = dirty_table(7, [summed_column], 2000)
    prior = models.Prior(np.full(TRAITS, 2000.0), 0.1, TRAITS + 3.0, 2 * np.eye(TRAITS))
    with jax.enable_x64():
        assert_twins_agree(X, y, prior)
