"""The branches that an accelerator takes, run on the CPU beside its own. Rows are simulated.

No public call makes a CPU take them.
"""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest
import stored_models

import jsetclass as jsc
from jsetclass import metrics, models, rewards, tuning
from jsetclass._engine import _devices, _rows, _tiles
from jsetclass.models.ensemble import _centres

BLOCKS = np.array([0, 0, 1, 2])
X, Y = oracles.blobs(np.random.default_rng(0), [60, 50, 30, 20], gap=1.0)
PROBA = models.class_proba(models.leave_one_out(X, Y, 4))


@pytest.fixture
def become(monkeypatch):
    return lambda platform: monkeypatch.setattr(_devices, "platform", lambda: platform)


def tuned(proba, y):
    sets = rewards.Adaptive(0.9).decide(proba)
    tree = rewards.Tree([0.1, 0.2, 0.4], [BLOCKS, BLOCKS // 2])
    return (
        models.best_temperature(jnp.log(proba), y, np.arange(1, 5)),
        tuning.choose_b(proba, y, BLOCKS, 0.5, "exact", weights=np.ones(4))[:4],
        tuning.choose_b(proba, y, BLOCKS, 0.5, "block_covered", 0.2, None, "per_class")[:4],
        tuning.choose_c(proba, y, confidence=0.8),
        tuning.grid(proba, y, BLOCKS, [0.1, 0.5], [0.1, 1, 5]).non_reward,
        metrics.non_reward_rates(sets, y, BLOCKS, np.ones(4)),
        tree.expected(tree.decide(proba), proba),
    )


@pytest.mark.parametrize(("platform", "in_64_bits"), [("gpu", False), ("tpu", True)])
def test_tuning_gives_the_hosts_answers(become, platform, in_64_bits):
    right = jax.tree.leaves(tuned(PROBA, Y))
    become(platform)
    with jax.enable_x64(in_64_bits):
        found = jax.tree.leaves(jax.jit(lambda *rows: tuned(*rows))(PROBA, Y))
    for ours, theirs in zip(found, right, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_a_tpu_sums_tile_by_tile_to_the_hosts_folds(become, monkeypatch):
    X, y = oracles.blobs(np.random.default_rng(1), [24_000, 16_000, 77], gap=1.0)
    X[-1, 1] = 9999
    right = models.leave_one_out(X, y, 3)
    become("tpu")
    monkeypatch.setitem(_tiles.TILES, "tpu", _tiles.Tile(2**20, 2**10))
    found = models.leave_one_out(jnp.asarray(X), y, 3)
    np.testing.assert_allclose(found, right, rtol=2e-3, atol=0.02)
    temperature = models.best_temperature(2 * right[:-1], y[:-1])
    assert models.best_temperature(2 * found[:-1], y[:-1]) == pytest.approx(temperature, rel=1e-3)


@pytest.mark.slow
def test_short_chains_take_the_place_of_long_ones_and_draw_as_well(become):
    exact = models.fit(X, Y, inference="exact")[1].log_f
    become("gpu")
    model, left_out = models.fit(X, Y, draws=1000)
    assert model.draws()["mean"].shape == (4, 1000, 4, 3) and not model.health.poor().any()
    assert len(np.unique(model.draws()["mean"][..., 0, 0])) > 3000
    np.testing.assert_allclose(*map(models.class_proba, (left_out.log_f, exact)), atol=0.03)
    found = models.leave_one_out(jnp.asarray(X), Y, 4, key=jax.random.key(0))
    np.testing.assert_allclose(*map(models.class_proba, (found, exact)), atol=0.03)


def test_a_confidence_needs_no_call_to_the_host():
    program = jax.jit(lambda proba, delta: tuning.choose_c(proba, Y, delta, confidence=0.9))
    stored = jax.export.export(program, platforms=["cpu", "cuda", "tpu"])(PROBA, 0.1)
    right = tuning.choose_c(PROBA, Y, 0.1, confidence=0.9)
    assert stored.call(PROBA, 0.1) == pytest.approx(right, rel=1e-5)


def test_folds_in_64_bits_are_refused_by_name_on_a_tpu(become):
    become("tpu")
    with jax.enable_x64(), pytest.raises(ValueError, match="leave_one_out .* TPU in 64 bits"):
        jax.jit(lambda X: models.leave_one_out(X, Y, 4))(X)


@pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
@pytest.mark.parametrize(
    "settings",
    [{"inference": "exact", "guarantee": "per_class", "temperature": 2}, {"family": "auto"}],
)
@pytest.mark.slow
def test_an_estimator_that_stays_on_the_device_gives_the_hosts_answers(
    become, monkeypatch, settings
):
    right = jsc.BayesSetClassifier(BLOCKS, **settings).fit(X, Y)
    right_proba = right.predict_proba(X)
    become("gpu")
    monkeypatch.setattr(_rows, "FEWEST_BYTES_SENT", 1)
    monkeypatch.setattr(_centres, "FEWEST_PAIRS_COMPILED", 1)
    with mock.patch.object(_tiles, "mapped", wraps=_tiles.mapped) as sent:
        found = jsc.BayesSetClassifier(BLOCKS, **settings).fit(X, Y)
    assert sent.called
    np.testing.assert_allclose(found.loo_proba_, right.loo_proba_, atol=1e-3)
    np.testing.assert_allclose(found.choice_.b, right.choice_.b, rtol=0.01)
    assert found.choice_.non_reward == pytest.approx(right.choice_.non_reward)
    np.testing.assert_allclose(found.predict_proba(X), right_proba, atol=1e-3)


@pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
def test_short_chains_that_are_stuck_in_their_modes_are_marked(become):
    from test_doubt import assert_humps_are_right_or_marked

    become("gpu")
    assert_humps_are_right_or_marked(5)


@pytest.mark.slow
def test_a_gpu_would_seldom_wait_for_the_host_and_never_inside_a_gradient(become):
    from host_waits import waits_of_the_readme

    become("gpu")
    waits, deepest = waits_of_the_readme()
    # The loops over refits, legs and steps, a tree's doublings, its leaves, and its U-turns.
    assert waits < 3000 and deepest == 6


@pytest.mark.slow
def test_the_pipeline_takes_short_chains_in_lockstep_and_finds_the_same_folds(become):
    from test_pipeline import COUNTS, ROWS, Y, counts, gamma_poisson, proba_gap, refitted

    become("gpu")
    log_f, info = models.cross_validate(jnp.asarray(COUNTS), Y, 3, counts, draws=250, refits=2)
    right = refitted(gamma_poisson, COUNTS, Y, ROWS)
    assert info.reliable.mean() > 0.6 and proba_gap(log_f, right)[info.reliable].max() < 0.02
    assert info.refitted.sum() == 2 and (info.ess > 100).all() and (info.r_hat < 1.05).all()


def test_an_option_that_xla_has_dropped_does_not_take_the_others_with_it():
    assert not _devices._is_known("xla_cpu_no_such_option", False)
    assert _devices.quick_compile()["xla_backend_optimization_level"] == 1


@pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
@pytest.mark.parametrize("name", ["ensemble", "ensemble-missing", "ensemble-categories"])
def test_an_ensembles_kernels_give_the_hosts_answers(become, monkeypatch, name):
    path = stored_models.STORED / f"format3/models/{name}.jsetclass"
    rows = pd.concat(stored_models.new_rows(name, 1).values())
    right = jsc.load(path).predict_proba(rows)
    become("gpu")
    monkeypatch.setattr(_centres, "FEWEST_PAIRS_COMPILED", 1)
    found = jsc.load(path).predict_proba(rows)
    assert 0 < np.abs(found - right).max() < 2e-3
