"""Soft sets and the chosen b have gradients: those of finite differences. Rows are simulated."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy import special

from jsetclass import models, rewards, tuning

BLOCKS = np.array([0, 0, 1, 2])
PROBA, Y = oracles.labelled_rows(np.random.default_rng(0), 200, 4)
LOGITS = np.log(PROBA + 1e-3)
# These rows have endless thresholds, and probabilities of exactly 0.
LOGITS[:4] = np.where(np.eye(4), 0, -1000)
DIRECTION = np.random.default_rng(1).normal(size=LOGITS.shape)


def by_differences(function):
    with jax.enable_x64():
        up, down = (np.asarray(function(LOGITS + step * DIRECTION)) for step in (1e-7, -1e-7))
    return np.sum(up - down) / 2e-7


@pytest.mark.parametrize("blocks", [BLOCKS, None])
def test_a_soft_set_is_a_sigmoid_of_the_threshold_and_tends_to_the_set(blocks):
    reward = rewards.Composite(0.2, 0.5, blocks)
    same = np.ones((4, 4)) if blocks is None else np.equal.outer(blocks, blocks)
    is_first = (PROBA[:, None] * same).max(axis=2) == PROBA
    with np.errstate(divide="ignore"):
        threshold = PROBA / (PROBA @ (1 - same) + 0.4 * (PROBA @ same) * ~is_first)
        right = special.expit(np.log(threshold / 0.5) / 0.3)
    np.testing.assert_allclose(reward.soft(PROBA, 0.3), right, atol=1e-4)
    np.testing.assert_array_equal(reward.soft(PROBA, 1e-4) > 0.5, reward.decide(PROBA))


def test_a_bad_softness_or_cost_is_refused_or_gives_nan():
    reward = rewards.Composite(0.2, 0.5, BLOCKS)
    with pytest.raises(ValueError, match="softness is 0.0; give a positive"):
        reward.soft(PROBA, 0)
    with pytest.raises(ValueError, match="do not fit proba"):
        rewards.Composite(0.2, np.ones(3), BLOCKS).soft(PROBA, 0.1)
    assert np.isnan(jax.jit(reward.soft)(PROBA, -1.0)).all()
    assert np.isnan(jax.jit(reward.soft)(LOGITS, 0.1)).all()


@pytest.mark.parametrize(
    ("criterion", "guarantee"), [("covered", None), ("block_covered", "per_class"), ("exact", None)]
)
def test_the_chosen_b_moves_as_the_hosts_does(criterion, guarantee):
    def b(logits):
        # Under this class prior, the best plateau is far from b = 1.
        proba = models.class_proba(logits, [1, 1, 30, 30])
        return tuning.choose_b(proba, Y, BLOCKS, 0.5, criterion, 0.2, None, guarantee).b

    right = by_differences(b)
    gradient = jax.jit(jax.grad(lambda logits: jnp.sum(b(logits))))(LOGITS)
    assert right and np.sum(gradient * DIRECTION) == pytest.approx(right, rel=1e-3)


def test_the_soft_size_of_tuned_sets_has_the_gradient_of_its_differences():
    def size(logits):
        proba = models.class_proba(logits)
        choice = tuning.choose_b(proba, Y, BLOCKS, 0.5, "covered", 0.2)
        return rewards.Composite(choice.a, choice.b, BLOCKS).soft(proba, 0.3).sum()

    with jax.enable_x64():
        gradient = jax.jit(jax.grad(size))(LOGITS)
        assert np.sum(gradient * DIRECTION) == pytest.approx(by_differences(size), rel=1e-4)
