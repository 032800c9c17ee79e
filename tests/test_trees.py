import pickle

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

import jsetclass as jsc
from jsetclass.rewards import Composite, Tree

TREES = {
    "one level": [[5, 5, 2, 2, 2, 9, 0]],
    "two": [[5, 5, 2, 2, 3, 9, 0], [1, 1, 1, 1, 0, 0, 4]],
    "three, shuffled": [[3, 0, 3, 1, 2, 4, 0], [7, 2, 7, 2, 5, 6, 2], [1, 1, 1, 1, 0, 0, 1]],
    "lone classes": [[6, 2, 4, 0, 1, 5, 3], [0, 1, 0, 1, 2, 2, 2]],
    "one trunk": [[0] * 7, [0] * 7],
}


def tree_reward(costs, levels):
    def reward(members, truth):
        distance = np.sum(levels != levels[:, [truth]], axis=0)[members]
        return members[truth] - costs[distance].sum() + costs[0] * np.any(distance == 0)

    return reward


@pytest.mark.parametrize("name", TREES)
def test_sets_and_rewards_are_those_of_exhaustive_search(name):
    rng = np.random.default_rng(0)
    levels = np.array(TREES[name])
    proba = oracles.dyadic_rows(rng, 200, 7)
    y = rng.integers(7, size=200)
    every = oracles.all_sets(7)
    for costs in rng.integers(0, 9, (6, len(levels) + 1)) / 8:  # in any order, and with zeros
        table = oracles.payoff_table(tree_reward(costs, levels), 7)
        tree = Tree(costs, levels)
        sets = np.asarray(tree.decide(proba))
        chosen = sets @ 2 ** np.arange(6, -1, -1)
        np.testing.assert_array_equal((table[chosen] * proba).sum(1), (proba @ table.T).max(1))
        np.testing.assert_array_equal(tree.decide(jnp.asarray(proba)), sets)
        some = rng.integers(128, size=200)
        np.testing.assert_allclose(tree.realised(every[some], y), table[some, y], atol=1e-6)
        expected = (table[some] * proba).sum(1)
        np.testing.assert_allclose(tree.expected(every[some], proba), expected, atol=1e-5)


def test_one_level_is_composite():
    proba = oracles.dyadic_rows(np.random.default_rng(1), 200, 7)
    blocks = TREES["one level"][0]
    np.testing.assert_array_equal(
        Tree([0.25, 0.5], [blocks]).decide(proba), Composite(0.25, 0.5, blocks).decide(proba)
    )


def test_it_maps_over_costs_scales_by_row_and_pickles():
    levels = np.array(TREES["two"])
    proba = oracles.dyadic_rows(np.random.default_rng(2), 200, 7)
    costs = np.array([[0.125, 0.25, 0.5], [0.25, 0.5, 1]])
    wanted = np.stack([oracles.tree_sets(proba, row, levels) for row in costs])
    trees = jax.vmap(lambda row: Tree(row, levels))(costs)
    np.testing.assert_array_equal(jax.jit(jax.vmap(lambda t: t.decide(proba)))(trees), wanted)
    odd = np.arange(200) % 2
    by_row = pickle.loads(pickle.dumps(Tree(costs[0], levels, scale=1.0 + odd[:, None])))
    np.testing.assert_array_equal(by_row.decide(proba), wanted[odd, np.arange(200)])


@pytest.mark.parametrize("criterion", jsc.metrics.CRITERIA)
@pytest.mark.parametrize("name", ["two", "three, shuffled", "lone classes"])
def test_tuning_is_exact_on_the_host_and_under_jit(name, criterion):
    levels = np.array(TREES[name])
    eps = (0.25, 0.5, 0.75)[: len(levels)]
    proba, y = oracles.labelled_rows(np.random.default_rng(3), 120, 7)
    r = jsc.metrics.CRITERIA.index(criterion)

    def rate(b):
        return oracles.rates(
            oracles.tree_sets(proba, np.array([*eps, 1]) * b, levels), y, levels[0]
        )[r]

    def choose(proba):
        return jsc.tuning.choose_b(proba, y, levels, eps, criterion, 0.1, guarantee=None)

    choice = choose(proba)
    assert choice.non_reward == pytest.approx(rate(choice.b))
    assert float(jax.jit(choose)(proba).b) == pytest.approx(choice.b, rel=1e-5)
    grid = np.geomspace(0.01, 100, 30)
    rates = list(map(rate, grid))
    np.testing.assert_allclose(jsc.tuning.curve(proba, y, levels, eps).at(grid)[r], rates)
    if r < 2:
        assert choice.non_reward <= min(rates) + 1e-12
    else:
        assert rate(choice.b) <= 0.1 + 1e-12 < rate(choice.b * 1.0001)


def test_the_sweep_gives_each_rule_its_choice():
    levels = TREES["two"]
    proba, y = oracles.labelled_rows(np.random.default_rng(4), 120, 7)
    eps = [(0.25, 0.5), (0.25, 0.75)]
    table = jsc.tuning.sweep({"own": proba}, y, levels, {"rows": None}, eps, 0.1)
    assert [line.eps for line in table] == [eps[0]] * 4 + [eps[1]] * 4
    for line in table:
        assert (
            line.b
            == jsc.tuning.choose_b(
                proba, y, levels, line.eps, line.criterion, 0.1, guarantee=None
            ).b
        )


def test_costs_by_covariate_cover_each_stratum():
    levels = np.array(TREES["two"])
    proba, y = oracles.labelled_rows(np.random.default_rng(5), 2000, 7)
    stratum = proba.max(axis=1) > np.median(proba.max(axis=1))
    b = jsc.tuning.regress_b(proba, y, levels, stratum, (0.25, 0.5), delta=0.1).cost(stratum)
    for own in (stratum, ~stratum):
        sets = oracles.tree_sets(proba[own], np.array([0.25, 0.5, 1]) * b[own][0], levels)
        assert oracles.rates(sets, y[own], levels[0])[2] == pytest.approx(0.1, abs=0.005)


def test_a_search_over_two_costs_refuses_a_tree():
    proba, y = oracles.labelled_rows(np.random.default_rng(6), 20, 7)
    with pytest.raises(ValueError, match="a tree's levels, which have more costs"):
        jsc.tuning.best_costs(proba, y, TREES["two"])
    with pytest.raises(ValueError, match="a tree's levels, which have more costs"):
        jsc.tuning.grid(proba, y, np.array(TREES["two"]), [0.5], [0.5])
    with pytest.raises(ValueError, match=r"shape \(H, N\)"):
        jsc.tuning.choose_b(proba, y, [[0] * 7, [0] * 6], (0.25, 0.5), "covered")


@pytest.mark.parametrize(
    ("costs", "levels", "message"),
    [
        ([1, 1, 1], [[0, 0, 1], [0, 1, 1]], "no tree: class 1 shares its branch with class 0"),
        ([1, 1], [[0, 0, 1], [0, 0, 0]], "give 3 costs"),
        ([1, 1], [0, 0, 1], r"shape \(H, N\)"),
        ([1, 1, 1], [[0, 0, 1], [0, 0]], r"shape \(H, N\)"),
        ([1, -1], [[0, 0, 1]], "cannot be negative"),
        ([1, 1], [[0, 0]], "there are 3 classes"),
    ],
)
def test_bad_trees_are_refused(costs, levels, message):
    with pytest.raises(ValueError, match=message):
        Tree(costs, levels).decide([0.5, 0.25, 0.25])
