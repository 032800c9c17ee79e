import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from hypothesis import given, strategies as st

from jsetclass import rewards as R

N = 5
PARTITIONS = [np.array(b) for b in ([0, 0, 0, 0, 0], [4, 3, 2, 1, 0], [7, 2, 7, 2, 9])]
seeds = st.integers(0, 2**32 - 1)


def eighths(rng, shape=None, low=0, high=8):
    return rng.integers(low, high + 1, shape) / 8


def counts(s, i, blocks):
    inside = np.sum(s & (blocks == blocks[i]))
    return inside, s.sum() - inside


def composite(rng, blocks):
    a, b = eighths(rng, 2, high=12)
    return R.Composite(a, b, blocks), oracles.composite_reward(a, b, blocks)


def block_penalty(rng, blocks):
    g = eighths(rng, (10, N + 1, N + 1), -2)
    return R.BlockPenalty(
        lambda *cell: g[cell], blocks
    ), lambda s, i: s[i] - g[blocks[i], *counts(s, i, blocks)]


def wrong_class(rng, blocks):
    g = eighths(rng, (10, N + 1, N + 1, N + 1), -12, 12)

    def plain(s, i):
        inside, outside = counts(s, i, blocks)
        return s[i] - g[blocks[i], inside - s[i], outside, s.sum()]

    return R.WrongClassPenalty(lambda *cell: g[cell], blocks), plain


def size_penalty(rng, blocks):
    g = eighths(rng, N + 1)
    return R.SizePenalty(g), lambda s, i: s[i] - g[s.sum()]


def utility(rng, blocks):
    u = eighths(rng, N + 1)
    return R.Utility(u), lambda s, i: s[i] * u[s.sum()]


def most_probable(rng, blocks):
    m = int(rng.integers(1, N + 1))
    return R.MostProbable(m), lambda s, i: s[i] and s.sum() == m


def reject(rng, blocks):
    r = eighths(rng, low=2, high=7)
    return R.Reject(r), lambda s, i: r if s.all() else s[i] and s.sum() == 1


def proportion(rng, blocks):
    c = eighths(rng)
    return R.Proportion(c), lambda s, i: s[i] - c * max(s.sum() - 1, 0)


def threshold(rng, blocks):
    c = eighths(rng)
    return R.Threshold(c), lambda s, i: s[i] - c * s.sum()


def zone(rng, blocks):
    r = eighths(rng, low=1, high=16)
    return R.IndifferenceZone(
        r
    ), lambda s, i: r * (not s.any()) if i == N - 1 else s[i] and s.sum() == 1


def exhaustive(rng, blocks):
    table = eighths(rng, (2,) * N + (N,))

    def plain(s, i):
        return table[*s.astype(int), i]

    return R.Exhaustive(plain, N), plain


MAKERS = [
    composite, block_penalty, wrong_class, size_penalty, utility, most_probable,
    reject, proportion, threshold, zone, exhaustive,
]  # fmt: skip


def position(sets):
    return np.asarray(sets) @ 2 ** np.arange(N)[::-1]


@pytest.mark.parametrize("make", MAKERS)
@given(seed=seeds)
def test_sets_are_the_largest_of_the_best_by_exhaustive_search(make, seed):
    rng = np.random.default_rng(seed)
    reward, plain = make(rng, PARTITIONS[rng.integers(3)])
    table = oracles.payoff_table(plain, N)
    proba = np.vstack([oracles.dyadic_rows(rng, 60, N), rng.dirichlet(np.ones(N), 40)])
    value = proba @ table.T
    sets = np.asarray(reward.decide(proba))
    np.testing.assert_allclose(value[np.arange(100), position(sets)], value.max(1), atol=1e-6)
    largest = np.where(value == value.max(1, keepdims=True), oracles.all_sets(N).sum(1), -1).max(1)
    np.testing.assert_array_equal(sets.sum(1)[:60], largest[:60])

    any_sets, y = rng.random((100, N)) < 0.5, rng.integers(N, size=100)
    np.testing.assert_allclose(
        reward.realised(any_sets, y), table[position(any_sets), y], atol=1e-6
    )
    expected = value[np.arange(100), position(any_sets)]
    np.testing.assert_allclose(reward.expected(any_sets, proba), expected, atol=1e-6)


@pytest.mark.parametrize("make", MAKERS)
def test_rewards_are_pytrees_under_jit_and_vmap(make):
    rng = np.random.default_rng(0)
    pair = [make(rng, PARTITIONS[2])[0] for _ in range(2)]
    proba = oracles.dyadic_rows(rng, 12, N).reshape(3, 4, N)
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *pair)
    with jax.numpy_rank_promotion("raise"):
        batched = jax.jit(jax.vmap(lambda r, p: r.decide(p), (0, None)))(stacked, proba)
    np.testing.assert_array_equal(batched, [r.decide(proba) for r in pair])
    np.testing.assert_array_equal(jax.vmap(pair[0].decide)(proba), batched[0])


@given(seed=seeds)
def test_several_true_classes(seed):
    rng = np.random.default_rng(seed)
    g, sets = eighths(rng, N + 1), oracles.all_sets(N)
    holds = (sets[:, None] >= sets[None]).all(-1)
    marginal = eighths(rng, (30, N))
    independent = np.where(sets, marginal[:, None], 1 - marginal[:, None]).prod(-1)
    joint = oracles.dyadic_rows(rng, 30, 2**N)
    by_bits = np.argsort(sets @ 2 ** np.arange(N))
    for reward, proba, truth in [
        (R.MultiLabel(g), marginal, independent),
        (R.JointMultiLabel(g), joint[:, by_bits], joint),
    ]:
        value = truth @ holds.T - g[sets.sum(1)]
        chosen = reward.decide(proba)
        np.testing.assert_allclose(value[np.arange(30), position(chosen)], value.max(1), atol=1e-6)
        np.testing.assert_allclose(jax.jit(reward.expected)(chosen, proba), value.max(1), atol=1e-6)
        np.testing.assert_allclose(
            reward.realised(sets, sets[::-1]), holds[:, ::-1].diagonal() - g[sets.sum(1)]
        )


def test_special_cases_coincide():
    p = oracles.dyadic_rows(np.random.default_rng(1), 400, N)
    size, blocks, zone_blocks = np.arange(N + 1), PARTITIONS[2], [0, 0, 0, 0, 1]

    def zone_penalty(k, inside, outside, m):
        hit = m == inside + outside + 1
        return np.where(k == 0, hit & (inside + outside > 0), hit - 1.5 * (m == 0))

    for left, right in [
        (R.Proportion(0.25), R.SizePenalty(0.25 * np.maximum(size - 1, 0))),
        (R.Proportion(0.25), R.Composite(0.25, 3.0)),
        (R.Threshold(0.25), R.SizePenalty(0.25 * size)),
        (R.Reject(0.625), R.SizePenalty([0, 0, 1, 1, 1, 0.375])),
        (R.MostProbable(), R.Proportion(1.0)),
        (R.Relative(0.5), R.Proportion(0.5 * p.max(1, keepdims=True))),
        (R.Relative(0.5), R.Threshold(0.5 * p.max(1, keepdims=True))),
        (
            R.Composite(0.25, 0.5, blocks),
            R.BlockPenalty(lambda k, i, o: np.maximum(i - 1, 0) / 4 + o / 2, blocks),
        ),
        (
            R.Composite(0.25, 0.25, blocks),
            R.BlockPenalty(lambda k, i, o: (i + o - (i > 0)) / 4, blocks),
        ),
        (R.IndifferenceZone(1.5), R.WrongClassPenalty(zone_penalty, zone_blocks)),
        (R.Utility.f_beta(N), R.Utility([0, 1, 2 / 3, 2 / 4, 2 / 5, 2 / 6])),
        (R.Utility.inverse_size(N), R.Utility([0, 1, 1 / 2, 1 / 3, 1 / 4, 1 / 5])),
    ]:
        np.testing.assert_array_equal(
            left.decide(p), right.decide(p), err_msg=f"{left} and {right}"
        )


def test_relative_charges_by_the_largest_probability():
    sets, proba = np.array([[True, True, False]]), [[0.5, 0.3, 0.2]]
    assert R.Relative(0.4).realised(sets, [1], proba) == pytest.approx(0.8)
    assert R.Relative(0.4).expected(sets, proba) == pytest.approx(0.6)


def test_sixty_classes_in_twelve_blocks():
    rng = np.random.default_rng(2)
    blocks, proba = rng.permutation(np.arange(60) % 12), rng.dirichlet(np.full(60, 0.1), 50)
    general = R.BlockPenalty(lambda k, i, o: 0.03 * np.maximum(i - 1, 0) + 0.07 * o, blocks)
    np.testing.assert_array_equal(
        general.decide(proba), oracles.composite_sets(proba, 0.03, 0.07, blocks)
    )


def test_composite_keeps_a_tiny_q_and_breaks_ties_by_column():
    assert R.Composite(0, 1e13, [0, 1]).decide([1.0, 1e-12]).tolist() == [False, False]
    assert R.Composite(0, 1e11, [0, 0, 1]).decide([0.0, 1.0, 1e-12]).tolist() == [
        False,
        True,
        False,
    ]
    assert R.Composite(1, 0.1, [1, 0, 0]).decide([0.0, 0.5, 0.5]).tolist() == [False, True, False]


def test_costs_by_row_by_class_and_traced_blocks():
    rng = np.random.default_rng(3)
    proba, blocks, b = rng.dirichlet(np.ones(N), 7), PARTITIONS[2], rng.random((7, 1))
    by_row = oracles.composite_sets(proba, 0.1, b[:, 0], blocks)
    np.testing.assert_array_equal(R.Composite(0.1, b, blocks).decide(proba), by_row)
    np.testing.assert_array_equal(
        jax.jit(lambda k: R.Composite(0.1, b, k).decide(proba))(blocks), by_row
    )
    by_class = [oracles.composite_sets(proba, 0.1, b[i, 0], blocks)[:, i] for i in range(N)]
    np.testing.assert_array_equal(
        R.Composite(0.1, b[:N, 0], blocks).decide(proba), np.transpose(by_class)
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: R.Composite(-1, 1), "cost a holds -1.*negative"),
        (lambda: R.Composite(1, np.nan), "cost b holds nan"),
        (lambda: R.Composite(1, 1, [0, 1]).decide([0.2, 0.3, 0.5]), "2 entries but there are 3"),
        (lambda: R.Composite(1, [1, 2, 3]).decide([[0.5, 0.5]] * 3), r"\(n, 1\) for costs by row"),
        (lambda: R.Threshold(0.1).decide([[0.5, 0.5], [0.5, 0.4]]), "row 1 of proba sums to 0.9"),
        (lambda: R.Threshold(0.1).decide([[1.5, -0.5]]), "softmax"),
        (lambda: R.SizePenalty([0, 1]).decide([0.5, 0.5]), "length 2.*give 3 numbers"),
        (lambda: R.Reject(1.5), "from 0 to 1"),
        (lambda: R.Reject(0.1).decide([0.5, 0.5]), "below 1/N"),
        (lambda: R.Relative(2), "rho holds 2"),
        (lambda: R.IndifferenceZone(0), "r > 0"),
        (lambda: R.MostProbable(3).decide([0.5, 0.5]), "smaller m"),
        (lambda: R.Exhaustive(lambda s, i: 0, 17), "limit of 16"),
        (lambda: R.JointMultiLabel(np.zeros(22)), "limit of 20"),
        (lambda: R.BlockPenalty([1, 2], [0, 1]), "give a function"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
