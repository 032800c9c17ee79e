"""Weights by row, clusters of rare classes, and how sure b is. The rows are simulated."""

import pickle

import jax
import numpy as np
import pytest

import jsetclass as jsc
from benchmarks.research import long_tailed, shifted
from jsetclass import metrics, report, rewards, tuning

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
BLOCKS = np.arange(10) // 2
PROBA, Y, AGE = shifted(0, 400, 0)
WEIGHTS = np.exp(AGE)


def choose(proba=PROBA, y=Y, criterion="covered", **more):
    return tuning.choose_b(proba, y, BLOCKS, 0.5, criterion, 0.1, **more)


def sets_of(choice, proba, blocks=BLOCKS):
    return np.asarray(rewards.Composite(choice.a, choice.b, blocks).decide(proba))


def test_each_new_row_gets_the_largest_b_that_its_weight_allows():
    new = np.array([0, 0.5, 10, 50, 1000])
    found = choose(row_weights=WEIGHTS, new_weights=new)
    assert found.b.shape == (5, 1) and found.b[-1] == 0

    def missed(b):
        sets = np.asarray(rewards.Composite(b / 2, b, BLOCKS).decide(PROBA))
        return WEIGHTS[~sets[np.arange(400), Y]].sum()

    for b, v in zip(found.b[:-1, 0], new, strict=False):
        assert missed(b) + v <= 0.1 * (WEIGHTS.sum() + v) < missed(b * 1.0001) + v
    traced = jax.jit(jax.vmap(lambda w: choose(row_weights=w, new_weights=new).b))
    both = traced(np.stack([WEIGHTS, -WEIGHTS]))
    np.testing.assert_allclose(both[0], found.b, rtol=1e-5)
    assert np.isnan(both[1]).all()
    on_device = choose(jax.numpy.asarray(PROBA), row_weights=WEIGHTS, new_weights=new)
    np.testing.assert_allclose(on_device.b, found.b, rtol=1e-5)


@pytest.mark.parametrize("criterion", metrics.CRITERIA)
def test_whole_weights_are_copies_of_rows(criterion):
    copies = np.arange(400) % 4
    weighed = choose(criterion=criterion, row_weights=copies, guarantee=None)
    copied = choose(PROBA.repeat(copies, 0), Y.repeat(copies), criterion, guarantee=None)
    assert weighed.non_reward == pytest.approx(copied.non_reward)
    assert copied.plateau[0] < weighed.b <= copied.plateau[1]


def test_weights_give_coverage_under_covariate_shift():
    covered = []
    for seed in range(40):
        (known, y, x), (new, truth, new_x) = shifted(seed, 500, 0), shifted(99 + seed, 500, 1)
        weighed = choose(known, y, row_weights=np.exp(x), new_weights=np.exp(new_x))
        both = (sets_of(own, new) for own in (weighed, choose(known, y)))
        covered.append([sets[np.arange(500), truth].mean() for sets in both])
    weighed, plain = np.mean(covered, axis=0)
    assert 0.895 < weighed < 0.93 and plain < 0.85


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"row_weights": -WEIGHTS}, "cannot be negative"),
        ({"row_weights": WEIGHTS * np.inf}, "finite"),
        ({"row_weights": WEIGHTS * np.nan}, "finite"),
        ({"row_weights": 0 * WEIGHTS}, "zero for every row"),
        ({"row_weights": 1.0 * (Y == 0), "possible": np.arange(10) > 0}, "zero for every row"),
        ({"row_weights": WEIGHTS[1:]}, "each of the 400 rows"),
        ({"row_weights": WEIGHTS, "new_weights": [1, -1]}, "cannot be negative"),
        ({"row_weights": WEIGHTS, "new_weights": [0, 0]}, "zero for every row"),
        ({"new_weights": [1]}, "give row_weights too"),
        ({"row_weights": WEIGHTS, "new_weights": [1], "guarantee": None}, "for a guarantee"),
        ({"row_weights": WEIGHTS, "guarantee": "per_class"}, "does not go with guarantee"),
        ({"row_weights": WEIGHTS, "weights": np.ones(10)}, "does not go with weights"),
    ],
)
def test_bad_weights_are_refused(settings, cause):
    with pytest.raises(ValueError, match=cause):
        choose(**settings)


def test_a_cluster_has_the_conformal_b_of_its_rows():
    counts = np.array([0, 3, 3, 40, 60, 60, 70, 70, 150, 150])
    proba, y, _ = shifted(1, 3000, 0)
    rows = np.concatenate([np.flatnonzero(y == c)[:count] for c, count in enumerate(counts)])
    proba, y, cluster = proba[rows], y[rows], np.array([0, 0, 0, 0, 0, 0, 1, 1, 2, 3])
    right = [choose(proba[cluster[y] == k], y[cluster[y] == k]).b for k in cluster]
    np.testing.assert_allclose(choose(proba, y, guarantee="clustered").b, right, rtol=1e-5)
    traced = jax.jit(lambda proba, y: choose(proba, y, guarantee="clustered").b)
    np.testing.assert_allclose(traced(proba, y), right, rtol=1e-5)


def test_clusters_cover_rare_classes_with_small_sets():
    (known, y), (new, truth) = long_tailed(0, 6000, 300), long_tailed(1, 12_000, 300)
    blocks, is_rare, found = np.arange(300), np.bincount(y, None, 300)[truth] < 9, {}
    for guarantee in ("marginal", "clustered", "per_class"):
        choice = tuning.choose_b(known, y, blocks, 0.5, "covered", 0.1, guarantee=guarantee)
        sets = sets_of(choice, new, blocks)
        found[guarantee] = sets[is_rare, truth[is_rare]].mean(), sets.sum(axis=1).mean()
    assert found["marginal"][0] < 0.85 and found["per_class"][1] > 100
    assert found["clustered"][0] > 0.88 and found["clustered"][1] < 4


def test_an_estimators_clusters_agree_with_its_p_values():
    rng, y = np.random.default_rng(0), np.repeat(np.arange(6), [8, 8, 50, 60, 150, 200])
    X = y[:, None] + rng.standard_normal((len(y), 2))
    settings = {**jsc.PAPER, "inference": "exact", "guarantee": "clustered", "delta": 0.1}
    clf = jsc.BayesSetClassifier(np.arange(6) // 2, **settings).fit(X, y)
    assert len(set(clf.choice_.b)) == 3
    new = rng.uniform(0, 5, (300, 2))
    np.testing.assert_array_equal(clf.predict_set(new), clf.predict_p_values(new) > 0.1)


def sweep(proba, y, **more):
    return tuning.sweep({"own": proba}, y, BLOCKS, {"rows": None}, [0.5], 0.1, **more)


def test_the_sweeps_intervals_hold_the_populations_b():
    true = np.array([line.b for line in sweep(*shifted(0, 200_000, 0)[:2])])
    lines = [sweep(*shifted(seed, 400, 0)[:2]) for seed in range(1, 101)]
    b, low, high = (
        np.array([[getattr(x, name) for x in own] for own in lines])
        for name in ("b", "b_low", "b_high")
    )
    assert (np.mean((low <= true) & (true <= high), axis=0) > 0.88).all()
    # A coverage criterion's b is about normal, so its interval is about four sd long.
    np.testing.assert_allclose(np.mean(high - low, axis=0)[2:] / b.std(axis=0)[2:], 4, rtol=0.25)


def test_the_sweep_has_set_sizes_and_plateaus_and_respects_groups():
    lines = sweep(PROBA, Y)
    for line in lines:
        assert line.set_size == pytest.approx(sets_of(line, PROBA).sum(axis=1).mean())
        assert (line.plateau_low, line.plateau_high) == choose(
            criterion=line.criterion, guarantee=None
        ).plateau
    copied = (PROBA.repeat(9, 0), Y.repeat(9))
    grouped, plain = sweep(*copied, groups=np.arange(3600) // 9)[2], sweep(*copied)[2]
    assert grouped[-3:-1] == pytest.approx(lines[2][-3:-1])
    assert plain.b_high - plain.b_low < 0.6 * (grouped.b_high - grouped.b_low)
    assert pickle.loads(pickle.dumps(grouped)) == grouped


@pytest.mark.parametrize("weights", [None, np.arange(10.0)])
def test_the_grids_errors_are_the_spread_of_its_rates(weights):
    def grid(proba, y):
        return tuning.grid(proba, y, BLOCKS, [0.1, 0.4], [0.1, 0.3], weights, return_error=True)

    found = [grid(*shifted(seed, 400, 0)[:2]) for seed in range(150)]
    spread = np.std([own.non_reward for own, _ in found], axis=0)
    np.testing.assert_allclose(np.mean([error for _, error in found], axis=0), spread, rtol=0.2)
    np.testing.assert_allclose(jax.jit(grid)(PROBA, Y)[1], found[0][1], rtol=1e-4)


def test_the_papers_figures_need_no_estimator():
    curve = tuning.curve(PROBA, Y, BLOCKS, 0.5)
    lines = report.plot_curves(curve, delta=0.1).lines
    for i, criterion in enumerate(metrics.CRITERIA):
        b, rates = lines[2 * i].get_data()
        np.testing.assert_array_equal(rates, curve.at(b)[i])
        assert lines[2 * i + 1].get_ydata()[0] == pytest.approx(
            choose(criterion=criterion, guarantee=None).non_reward
        )
    grid = tuning.grid(PROBA, Y, BLOCKS, np.linspace(1, 0, 11), np.linspace(0, 3, 31))
    label = report.plot_contour(grid, "within_block").get_legend().get_texts()[0].get_text()
    assert label.endswith(f"rate {grid.non_reward[1].min():.1%}")
    with pytest.raises(ValueError, match="eps is fixed"):
        report.plot_curves(curve, eps=2)


@pytest.mark.parametrize("more", [{"confidence": 0.9}, {"possible": np.arange(10) > 1}], ids=str)
def test_weights_by_row_that_follow_the_classes_are_weights_by_class(more):
    by_class = np.linspace(1, 2, 10)
    by_row = (by_class / np.bincount(Y))[Y]
    found = choose(row_weights=by_row, **more)
    right = choose(weights=by_class, guarantee="weighted", **more)
    assert found.b == pytest.approx(np.min(right.b)) and found.b != choose(row_weights=by_row).b
