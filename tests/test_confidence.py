import pickle

import as_the_paper
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jsetclass as jsc
from jsetclass import tuning

pytestmark = pytest.mark.filterwarnings("ignore:the classes are so well separated")
X, Y, BLOCKS = jsc.datasets.load_penguins()


def uniform_scores(rng, n):
    """The true class's p is uniform, so a threshold c misses exactly c of new rows."""
    p = rng.uniform(size=n)
    y = np.arange(n) % 2
    return np.where(y[:, None] == [0, 1], p[:, None], 1 - p[:, None]), y, p


@pytest.mark.parametrize(
    ("n", "delta", "confidence"),
    [(45, 0.05, 0.9), (300, 0.1, 0.9), (1000, 0.05, 0.99), (50_000, 0.2, 0.8)],
)
def test_the_threshold_is_the_binomial_order_statistic(n, delta, confidence):
    proba, y, p = uniform_scores(np.random.default_rng(n), n)
    k = np.sum(stats.binom.sf(np.arange(n), n, delta) >= confidence)

    def choose(proba, delta):
        return jsc.tuning.choose_c(proba, y, delta, confidence=confidence)

    under_vmap = jax.jit(jax.vmap(choose, (None, 0)))(proba, jnp.array([delta, 0.5]))
    for c in (choose(proba, delta), choose(jnp.asarray(proba), delta), under_vmap[0]):
        assert np.sum(p < float(c)) == k - 1
    assert under_vmap[1] > under_vmap[0]


@pytest.mark.parametrize("guarantee", ["marginal", "per_class"])
def test_coverage_holds_for_that_share_of_calibration_sets(guarantee):
    rng = np.random.default_rng(0)
    tables = [uniform_scores(rng, 400)[:2] for _ in range(1000)]

    def share_that_holds(confidence):
        missed = [
            jsc.tuning.choose_c(*rows, 0.1, guarantee=guarantee, confidence=confidence)
            for rows in tables
        ]
        return np.mean(np.array(missed) <= 0.1)

    assert 0.89 <= share_that_holds(0.9) <= 0.95
    assert share_that_holds(None) < 0.6


def test_a_low_confidence_keeps_the_guarantee_on_average():
    proba, y, _ = uniform_scores(np.random.default_rng(1), 200)
    plain = jsc.tuning.choose_c(proba, y, guarantee="marginal")
    assert jsc.tuning.choose_c(proba, y, confidence=0.01) == plain


def test_too_few_rows_keep_every_class_and_say_how_many_are_needed():
    proba, y, _ = uniform_scores(np.random.default_rng(2), 44)
    with pytest.warns(jsc.JSetClassWarning, match="confidence=0.9 needs at least 45 rows"):
        assert jsc.tuning.choose_c(proba, y, confidence=0.9) == 0


@pytest.mark.parametrize("groups", [None, np.arange(333) // 3])
def test_an_estimator_widens_saves_and_agrees_with_its_p_values(groups, tmp_path):
    clf = as_the_paper.Bayes(BLOCKS, inference="auto", guarantee="marginal").fit(X, Y, groups)
    new = X.copy()
    new.iloc[::3, 0] = np.nan
    plain = clf.predict_set(new)
    sets = clf.retune(confidence=0.95).predict_set(new)
    assert (sets >= plain).all() and sets.sum() > plain.sum()
    np.testing.assert_array_equal(clf.predict_p_values(new) > clf.delta, sets)
    assert "95% of calibration sets" in clf.summary()
    jsc.save(clf, tmp_path / "model")
    for loaded in (jsc.load(tmp_path / "model"), pickle.loads(pickle.dumps(clf))):
        assert loaded.summary() == clf.summary()
        np.testing.assert_array_equal(loaded.predict_set(new), sets)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"confidence": 90}, "between 0 and 1"),
        ({"confidence": "high"}, "between 0 and 1"),
        ({"confidence": 0.9, "criterion": "exact"}, "has no confidence"),
        ({"confidence": 0.9, "weights": "rare"}, "guarantee='per_class'"),
        ({"confidence": 0.9, "reward": jsc.rewards.Threshold(0.1)}, "takes no .* confidence"),
    ],
)
def test_what_cannot_work_is_refused_by_name(settings, message):
    with pytest.raises(ValueError, match=message):
        as_the_paper.Bayes(inference="exact", **settings).fit(X, Y)


def test_the_command_line_sets_keeps_and_drops_it(tmp_path, command):
    birds = pd.concat([X, Y.rename("kind")], axis=1)
    birds[1::2].to_csv("held.csv", index=False)
    jsc.save(as_the_paper.Bayes(inference="exact").fit(X[::2], Y[::2]), "model")

    said = "90% of calibration sets"
    assert said in command("calibrate model held.csv --label kind --confidence 0.9 --out sure")
    assert said in (tmp_path / "sure" / "report.html").read_text()
    assert said in command("tune sure --delta 0.1")
    assert said not in command("tune sure --confidence none")
    assert "--confidence none" in command("tune sure --criterion exact --guarantee none")


@pytest.mark.parametrize("confidence", [0.6, 0.9, 0.999])
@pytest.mark.parametrize("n", [40, 30_000])
def test_under_jit_the_rows_that_a_confidence_may_miss_are_scipys(confidence, n):
    own = (np.arange(n, dtype=np.float32) + 1) / (n + 1)
    proba, y = np.column_stack([own, 1 - own]), np.zeros(n, int)
    choose = jax.jit(lambda proba, delta: tuning.choose_c(proba, y, delta, confidence=confidence))
    for delta in (0.001, 0.05, 0.3, 0.95):
        c = choose(proba, delta)
        missed = np.sum(own < c) if c > 0 else -1
        # float32 may decide otherwise only where the confidence is met to four digits.
        slack = 1e-3 * (1 - confidence)
        assert stats.binom.sf(missed, n, delta) > confidence - slack
        assert stats.binom.sf(missed + 1, n, delta) < confidence + slack


def test_p_values_in_another_population_agree_with_its_sets():
    clf = as_the_paper.Bayes(BLOCKS, inference="exact", guarantee="marginal", delta=0.1).fit(X, Y)
    shares = dict(zip(clf.classes_, np.arange(1, 7) / 21, strict=True))
    plain = clf.predict_set(X, class_prior=shares)
    sets = clf.retune(confidence=0.95).predict_set(X, class_prior=shares)
    assert (sets >= plain).all() and sets.sum() > plain.sum()
    np.testing.assert_array_equal(clf.predict_p_values(X, class_prior=shares) > clf.delta, sets)
