import jax
import numpy as np
import oracles
import pytest
from hypothesis import given, strategies as st
from sklearn.linear_model import QuantileRegressor

import jsetclass as jsc
from jsetclass import tuning
from jsetclass.metrics import CRITERIA
from jsetclass.rewards import Composite, Threshold

N = 4
PARTITIONS = [np.array(b) for b in ([0, 0, 0, 0], [0, 1, 2, 3], [5, 1, 5, 2])]
seeds = st.integers(0, 2**32 - 1)


def problem(seed, n=40):
    rng = np.random.default_rng(seed)
    proba, y = oracles.labelled_rows(rng, n, N)
    if rng.random() < 0.5:
        proba = oracles.dyadic_rows(rng, n, N)
    y[:N] = np.arange(N)
    return (
        proba,
        y,
        PARTITIONS[rng.integers(3)],
        rng.dirichlet(np.ones(N)) if rng.random() < 0.5 else None,
    )


def counted(proba, y, blocks, weights, a, b):
    return oracles.rates(oracles.composite_sets(proba, a, b, blocks), y, blocks, weights)


def every_b(proba, blocks, eps):
    """A b inside every step of the curve, found without the package."""
    ends = {
        p[i] / bottom
        for p in proba
        for i in range(N)
        for extra in (0, eps)
        if (bottom := p[blocks != blocks[i]].sum() + extra * p[blocks == blocks[i]].sum()) > 0
    }
    ends = np.array(sorted(ends | {0}))
    wide = np.diff(ends) > 1e-5 * ends[1:]
    return np.concatenate([[0], (ends[1:] + ends[:-1])[wide] / 2, [2 * ends[-1] + 1]])


@given(seed=seeds)
def test_grid_equals_classifying_each_cell(seed):
    proba, y, blocks, weights = problem(seed)
    a, b = [0.5, 0, 0.125, 2], [1, 0, 0.25, 0.5, 3, 1, 64]
    expected = [[counted(proba, y, blocks, weights, i, j) for j in b] for i in a]
    found = tuning.grid(proba, y, blocks, a, b, weights).non_reward
    np.testing.assert_allclose(found, np.transpose(expected, (2, 0, 1)), atol=2e-7)


def test_grid_under_jit_and_vmap_and_in_batches_of_weights():
    rng = np.random.default_rng(0)
    proba, y = oracles.labelled_rows(rng, 1500, 20)
    blocks, weights, a, b = (
        np.arange(20) % 3,
        rng.dirichlet(np.ones(20)),
        np.array([0, 0.1]),
        np.array([0.1, 0.3]),
    )
    expected = np.transpose(
        [[counted(proba, y, blocks, weights, i, j) for j in b] for i in a], (2, 0, 1)
    )
    np.testing.assert_allclose(
        tuning.grid(proba, y, blocks, a, b, weights).non_reward, expected, atol=3e-7
    )
    batched = jax.jit(jax.vmap(tuning.grid, (0, None, None, None, None, None)))
    found = batched(np.stack([proba, proba]), y, blocks, a, b, weights).non_reward
    np.testing.assert_allclose(found[1], expected, atol=3e-7)


def test_a_million_rows_count_exactly():
    proba, y = np.tile([[0.75, 0.25]], (10**6, 1)), np.arange(10**6) % 2
    rates = tuning.grid(proba, y, [0, 1], [0.0], [0.1, 1, 4]).non_reward[2, 0]
    np.testing.assert_allclose(rates, [0, 0.5, 1], rtol=2e-7)


@given(seed=seeds, eps=st.sampled_from([0, 0.5, 2]))
def test_curve_and_both_rules_equal_a_search_of_every_step(seed, eps):
    proba, y, blocks, weights = problem(seed, n=20)
    bs = every_b(proba, blocks, eps)
    rates = np.transpose([counted(proba, y, blocks, weights, eps * b, b) for b in bs])
    np.testing.assert_allclose(
        tuning.curve(proba, y, blocks, eps, weights).at(bs), rates, atol=1e-12
    )
    for index, criterion in enumerate(CRITERIA):
        choice = tuning.choose_b(proba, y, blocks, eps, criterion, 0.2, weights, None)
        applied = oracles.rates(
            Composite(choice.a, choice.b, blocks).decide(proba), y, blocks, weights
        )
        assert applied[index] == pytest.approx(choice.non_reward, abs=1e-12)
        assert choice.plateau[0] <= choice.b <= choice.plateau[1]
        if index < 2:
            assert choice.non_reward == pytest.approx(rates[index].min(), abs=1e-12)
        else:
            allowed = rates[index] <= 0.2 + 1e-12
            assert choice.non_reward == pytest.approx(rates[index][allowed].max(), abs=1e-12)
            assert choice.unbounded == allowed.all()
            assert choice.unbounded or bs[allowed].max() <= choice.b < bs[~allowed].min()


@given(seed=seeds)
def test_no_grid_cell_beats_the_best_costs(seed):
    proba, y, blocks, weights = problem(seed)
    dense = tuning.grid(
        proba, y, blocks, np.linspace(0, 1.2, 25), np.geomspace(1e-3, 1e3, 400), weights
    )
    for index, criterion in enumerate(CRITERIA[:2]):
        best = tuning.best_costs(proba, y, blocks, criterion, weights)
        assert counted(proba, y, blocks, weights, best.a, best.b)[index] == pytest.approx(
            best.non_reward
        )
        assert best.non_reward <= dense.non_reward[index].min() + 1e-6


def test_chosen_b_survives_rounding_on_votes_in_tenths():
    rng = np.random.default_rng(4)
    proba, y = oracles.dyadic_rows(rng, 300, N, total=10), rng.integers(N, size=300)
    for delta in np.linspace(0.3, 0.9, 25):
        choice = tuning.choose_b(proba, y, PARTITIONS[2], 0.3, "covered", delta, guarantee=None)
        sets = Composite(choice.a, choice.b, PARTITIONS[2]).decide(proba)
        assert 1 - np.mean(np.asarray(sets)[np.arange(300), y]) == pytest.approx(choice.non_reward)
        assert choice.non_reward <= delta + 1e-12


@pytest.mark.parametrize("criterion", ["covered", "block_covered"])
def test_marginal_coverage_is_bounded_on_both_sides(criterion):
    rng, blocks, index = np.random.default_rng(5), np.array([0, 0, 1, 2]), CRITERIA.index(criterion)
    new, truth = oracles.labelled_rows(rng, 40_000, N)
    curve = tuning.curve(new, truth, blocks, 0.5)
    missed = {None: [], "marginal": []}
    for _ in range(400):
        proba, y = oracles.labelled_rows(rng, 41, N)
        for guarantee, found in missed.items():
            found.append(
                curve.at(tuning.choose_b(proba, y, blocks, 0.5, criterion, guarantee=guarantee).b)[
                    index
                ]
            )
    # The k-th smallest of n scores misses k / (n + 1) of new rows; 0.006 is three standard errors.
    assert np.mean(missed["marginal"]) == pytest.approx(2 / 42, abs=0.006)
    assert np.mean(missed[None]) == pytest.approx(3 / 42, abs=0.007)


@pytest.mark.parametrize("criterion", ["covered", "block_covered"])
def test_per_class_coverage_is_bounded_on_both_sides(criterion):
    rng, blocks, index = np.random.default_rng(6), np.array([0, 0, 1, 2]), CRITERIA.index(criterion)

    def skewed(n):
        proba, y = oracles.labelled_rows(rng, n, N)
        proba = proba * [1, 0.2, 5, 1]
        return proba / proba.sum(1, keepdims=True), y

    covered = []
    for _ in range(80):
        choice = tuning.choose_b(*skewed(600), blocks, 0.5, criterion, 0.1, guarantee="per_class")
        new, truth = skewed(2000)
        earned = jsc.metrics.binary_rewards(
            Composite(choice.a, choice.b, blocks).decide(new), truth, blocks
        )
        covered.append([earned[index][truth == i].mean() for i in range(N)])
    covered = np.mean(covered, axis=0)
    assert covered.min() > 0.89
    # Classes that share a block share its cost, so only the more demanding one is held tight.
    tight = covered if criterion == "covered" else [covered[:2].min(), *covered[2:]]
    assert max(tight) < 0.917


@pytest.mark.parametrize("guarantee", ["marginal", "per_class"])
def test_p_values_give_the_guaranteed_sets(guarantee):
    rng, blocks = np.random.default_rng(7), PARTITIONS[2]
    (proba, y), (new, truth) = (
        oracles.labelled_rows(rng, 900, N),
        oracles.labelled_rows(rng, 3000, N),
    )
    p = tuning.p_values(new, proba, y, blocks, 0.5, guarantee=guarantee)
    choice = tuning.choose_b(proba, y, blocks, 0.5, "covered", 0.1, guarantee=guarantee)
    np.testing.assert_array_equal(p > 0.1, Composite(choice.a, choice.b, blocks).decide(new))
    assert np.mean(p[np.arange(3000), truth] <= 0.2) == pytest.approx(0.2, abs=0.04)


def test_too_few_rows_warn_with_the_number_needed():
    proba, y = oracles.labelled_rows(np.random.default_rng(8), 18, N)
    with pytest.warns(jsc.JSetClassWarning, match="at least 19 rows but has 18"):
        assert tuning.choose_b(proba, y, None, 0.5, "covered", guarantee="marginal").b == 0
    with pytest.warns(jsc.JSetClassWarning, match="at least 19 rows a class"):
        assert not tuning.choose_b(proba, y, None, 0.5, "covered", guarantee="per_class").b.any()


def test_c_is_the_lower_quantile():
    proba, y = oracles.labelled_rows(np.random.default_rng(9), 100, N)
    own = np.sort(proba[np.arange(100), y])
    c = tuning.choose_c(proba, y, delta=0.29, guarantee=None)
    assert c == pytest.approx(own[29], rel=1e-5)
    assert np.asarray(Threshold(c).decide(proba))[np.arange(100), y].sum() == 71
    assert tuning.choose_c(proba, y, 0.1, guarantee="marginal") == pytest.approx(own[9], rel=1e-5)


def test_cost_regression_equals_the_linear_programme():
    rng = np.random.default_rng(10)
    x = np.column_stack([1e4 + rng.normal(size=600), rng.random(600) < 0.3])
    odds = np.exp(x @ [0.5, -1] - 5000 + rng.normal(size=600) * (1 + x[:, 1]))
    proba, y = np.column_stack([odds, np.ones(600)]) / (1 + odds[:, None]), np.zeros(600, int)
    exact = QuantileRegressor(quantile=0.1, alpha=0).fit(x, np.log(odds)).predict(x)
    b = tuning.regress_b(proba, y, [0, 1], x, eps=0.5, delta=0.1).cost(x)[:, 0]
    c = tuning.regress_c(proba, y, x, delta=0.1).cost(x)[:, 0]
    np.testing.assert_allclose(np.log(b), exact, atol=0.01)
    np.testing.assert_allclose(np.log(c / (1 - c)), exact, atol=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"delta": 1}, "delta is 1; give a number strictly between"),
        ({"eps": -1}, "eps holds -1"),
        ({"criterion": "R3"}, "choose one of 'exact'"),
        ({"weights": [1, -1]}, "weights holds -1"),
        ({"weights": [1, 1, 1]}, "each of 2 classes"),
        ({"y": [0, 2]}, "y holds class 2"),
        ({"y": [0]}, "one class a row"),
        ({"proba": np.zeros((0, 2)), "y": []}, "no rows"),
        ({"proba": [[0.5, 0.6], [1, 0]]}, "must sum to 1"),
        (
            {"criterion": "exact", "guarantee": "marginal"},
            "has no guarantee.*use criterion='covered'",
        ),
        ({"weights": [0.9, 0.1], "guarantee": "marginal"}, "guarantee='per_class'"),
    ],
)
def test_bad_input(change, message):
    good = {
        "proba": [[0.6, 0.4], [0.3, 0.7]],
        "y": [0, 1],
        "blocks": [0, 1],
        "eps": 1,
        "criterion": "covered",
    }
    with pytest.raises(ValueError, match=message):
        tuning.choose_b(**good | change)


def test_a_grid_too_large_is_refused():
    with (
        jsc.memory_budget("1GB"),
        pytest.raises(ValueError, match=r"100,000 x 100,000.*1,024 MB; use fewer"),
    ):
        tuning.grid([[1.0, 0.0]], [0], None, np.ones(10**5), np.ones(10**5))


def conformal_b(proba, y, blocks, is_counted, may_lose):
    """The largest b that misses no more of the counted rows, by trying each."""
    rows = np.flatnonzero(is_counted)

    def missed(b):
        return np.sum(
            ~oracles.composite_sets(proba[rows], b / 2, b, blocks)[range(len(rows)), y[rows]]
        )

    return max(b for b in every_b(proba, blocks, 0.5) if missed(b) <= may_lose or b == 0)


def same_sets(proba, blocks, b, right):
    b, right = np.broadcast_to(b, N), np.broadcast_to(right, N)
    return np.asarray(Composite(b / 2, b, blocks).decide(proba)) == (
        np.transpose(
            [
                oracles.composite_sets(proba, own / 2, own, blocks)[:, c]
                for c, own in enumerate(right)
            ]
        )
    )


@pytest.mark.parametrize("is_traced", [False, True])
def test_a_design_effect_a_floor_and_ruled_out_classes_by_trying_every_b(is_traced):
    proba, y = oracles.labelled_rows(np.random.default_rng(5), 120, N)
    blocks, possible = PARTITIONS[2], np.array([True, True, False, True])

    def chosen(**more):
        def choose(proba, y, more):
            return tuning.choose_b(proba, y, blocks, 0.5, "covered", 0.2, **more).b

        return (jax.jit(choose) if is_traced else choose)(proba, y, more)

    def covers_alike(b, right, counted=True):
        return same_sets(proba, blocks, b, right)[range(len(y)), y][counted].all()

    def by_rank(is_counted, delta, effect=1):
        may_lose = delta * (np.sum(is_counted) + effect) - effect + 1e-9
        return conformal_b(proba, y, blocks, is_counted, may_lose)

    common = by_rank(y >= 0, 0.2)
    assert covers_alike(chosen(design_effect=6.0), by_rank(y >= 0, 0.2, 6))
    assert not covers_alike(chosen(design_effect=6.0), common)
    assert covers_alike(chosen(possible=possible), by_rank(possible[y], 0.2), possible[y])
    floor = np.minimum(common, [by_rank(y == c, 0.2) for c in range(N)])
    assert np.ptp(floor) > 0 and covers_alike(chosen(class_delta=0.2), floor)


@pytest.mark.parametrize("weights", ["observation", "class"])
def test_an_estimator_has_the_costs_that_choose_b_gives_its_left_out_rows(weights):
    X, y = oracles.blobs(np.random.default_rng(1), [90, 60, 40, 25], gap=0.7)
    blocks = PARTITIONS[2]
    clf = jsc.BayesSetClassifier(blocks, inference="exact", weights=weights, delta=0.08).fit(X, y)

    def choose(proba):
        rule = (0.5, "covered", 0.08, clf.class_weights_, "weighted")
        return tuning.choose_b(proba, y, blocks, *rule, class_delta=0.24).b

    np.testing.assert_allclose(choose(clf.loo_proba_), clf.reward_.b, rtol=1e-6)
    np.testing.assert_allclose(jax.jit(choose)(clf.loo_proba_), clf.reward_.b, rtol=1e-5)


def test_b_is_the_largest_that_covers_rows_with_their_own_scale():
    rng = np.random.default_rng(2)
    (proba, y), blocks = oracles.labelled_rows(rng, 199, N), PARTITIONS[2]
    scale = rng.lognormal(size=(199, 1))

    def choose(scale):
        return tuning.choose_b(proba, y, blocks, 0.5, "covered", 0.1, scale=scale[:, 0]).b

    def missed(b):
        return np.sum(~Composite(b * scale / 2, b * scale, blocks).decide(proba)[np.arange(199), y])

    b = choose(scale)
    assert missed(b) == 19 < missed(b * 1.0001)
    assert jax.jit(choose)(scale) == pytest.approx(b, rel=1e-5)
    assert np.isnan(jax.jit(choose)(0 * scale))


def test_adaptive_sets_take_the_further_rules():
    proba, y = oracles.labelled_rows(np.random.default_rng(3), 400, N)
    reward = jsc.rewards.Adaptive(None, 0.05, 2)

    def mass(**more):
        return 1 / tuning.choose_b(proba, y, None, 0, "covered", 0.2, adaptive=reward, **more).b

    assert mass() == tuning.choose_mass(proba, y, 0.2, penalty=0.05, free=2)
    covered = jsc.rewards.Adaptive(mass(class_delta=0.1), 0.05, 2).decide(proba)[np.arange(400), y]
    assert min(covered[y == c].mean() for c in range(N)) >= 0.9


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"scale": np.zeros(40)}, "scale holds 0"),
        ({"scale": [1, 2]}, "one number for each of the 40 rows"),
        ({"adaptive": True}, "give rewards.Adaptive"),
        ({"possible": [1, 0, 1, 1]}, "give 4 booleans"),
        ({"possible": [False] * 4}, "no class has both rows and weight"),
        ({"design_effect": 0.5}, "design_effect holds 0.5; give a number >= 1"),
        ({"class_delta": 1}, "class_delta is 1"),
    ],
)
def test_the_further_rules_are_checked(more, message):
    proba, y, blocks, _ = problem(0)
    with pytest.raises(ValueError, match=message):
        tuning.choose_b(proba, y, blocks, 0.5, "covered", **more)
