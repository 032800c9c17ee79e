"""Reported rates against new rows. All rows are simulated; benchmarks/calibration.py has more."""

from functools import partial
from types import SimpleNamespace

import as_the_paper
import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import ShuffleSplit

import jsetclass as jsc
from benchmarks import calibration
from jsetclass import metrics, models

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
Exact = partial(as_the_paper.Bayes, inference="exact")


def tables(seed, n_classes, each, d, apart, repeats=1):
    """A table with its groups, and 1,000 new rows, each from a new animal."""
    rng = np.random.default_rng(seed)
    means = apart * rng.normal(size=(n_classes, d)) / np.sqrt(2 * d)
    animal = np.repeat(np.arange(n_classes * each), repeats)
    y, truth = animal % n_classes, np.arange(1000) % n_classes
    X = means[y] + 0.9 * rng.normal(size=(len(y), d))[animal] + 0.44 * rng.normal(size=(len(y), d))
    return (X, y, animal if repeats > 1 else None), means[truth] + rng.normal(size=(1000, d)), truth


@pytest.mark.parametrize(
    "shape",
    [(2, 20, 30, 0), (2, 15, 40, 3), (4, 10, 10, 3), (20, 3, 10, 3), (4, 6, 10, 3, 8)],
    ids=["noise", "wide", "small", "tiny classes", "groups"],
)
def test_misses_intervals_and_outliers_hold_on_new_rows(shape):
    true, held, flagged = [], [], []
    for seed in range(60):
        fitted, new, truth = tables(seed, *shape)
        clf = Exact(guarantee="marginal").fit(*fitted)
        true.append(metrics.non_reward_rates(clf.predict_set(new), truth))
        rates = clf.rates()
        held.append((rates.low <= true[-1].round(9)) & (true[-1].round(9) <= rates.high.round(9)))
        flagged.append(np.mean(clf.predict_outlier_p_values(new[:300]).max(axis=1) < 0.01))
    assert 0.01 < np.mean(true, axis=0)[2] < 0.065
    assert np.mean(held, axis=0).min() >= 0.88
    assert 0 < np.mean(flagged) < 0.02


@pytest.mark.slow
def test_small_classes_of_unlike_spread_are_warned_of_and_the_remedy_holds():
    def trial(seed, unlike, **settings):
        study = calibration.Study((10,) * 4, 30, unlike=unlike, settings=settings)
        return calibration.trial(study, seed)

    assert not any(trial(seed, 3).doubted for seed in range(5))
    assert all(trial(seed, 40).doubted for seed in range(5))
    mended = [trial(seed, 40, family="auto") for seed in range(3)]
    assert not any(one.doubted for one in mended)
    assert np.mean([one.true for one in mended]) < 0.05


@pytest.mark.parametrize("law", [stats.norm(), stats.t(3), stats.lognorm(0.7)])
def test_outlier_p_values_are_near_uniform_whatever_the_tails(law):
    X = law.rvs((22_000, 5), random_state=0)
    model = models.fit(X[:2000], np.zeros(2000, int), inference="exact")[0]
    p = model.outlier_p_values(X[2000:])[:, 0]
    assert 0.005 < np.mean(p < 0.01) < 0.02
    assert 0.025 < np.mean(p < 0.05) < 0.065


def test_idle_cost_covariates_do_not_flatter():
    missed = []
    for seed in range(12):
        (X, y, _), new, truth = tables(seed, 4, 50, 3, 3)
        X, new = (
            pd.DataFrame(rows).assign(site=pd.Categorical(np.arange(len(rows)) % 25))
            for rows in (X, new)
        )
        clf = Exact(range(4), cost_covariates="site", guarantee="marginal").fit(X, y)
        assert clf.choice_.non_reward == pytest.approx(1 - clf.loo_table()["covered"].mean())
        missed.append(metrics.non_reward_rates(clf.predict_set(new), truth)[2])
    assert 0.02 < np.mean(missed) < 0.065


def test_a_minimised_rate_is_cross_fitted():
    """The model is perfect, so only the choice of b could flatter."""
    rng = np.random.default_rng(0)
    blocks = np.array([0, 0, 1, 1])
    new, truth = oracles.labelled_rows(rng, 20_000, 4)
    given = SimpleNamespace(classes_=np.arange(4), predict_proba=np.asarray)
    found = []
    for _ in range(150):
        proba, y = oracles.labelled_rows(rng, 30, 4)
        clf = as_the_paper.Wrapper(given, blocks, cv="prefit", criterion="within_block").fit(
            proba, y
        )
        least = jsc.tuning.choose_b(proba, y, blocks, 0.5, "within_block")
        assert clf.choice_.b == pytest.approx(least.b)
        assert clf.choice_.non_reward == pytest.approx(oracles.rates(clf.loo_sets_, y, blocks)[1])
        true = metrics.non_reward_rates(clf.reward_.decide(new), truth, blocks)[1]
        found.append([least.non_reward - true, clf.choice_.non_reward - true])
    flattered, reported = np.mean(found, axis=0)
    assert flattered < -0.03
    assert abs(reported) < 0.02
    line = clf.sweep().query("weights == 'observation' and eps == 0.5").iloc[1]
    assert line["cross_fitted"] == clf.choice_.non_reward


def test_the_temperature_is_cross_fitted_and_stays_near_one_on_separated_classes():
    X, y = oracles.blobs(np.random.default_rng(1), [30, 30, 30], gap=8)
    assert 0.7 < Exact(temperature="auto").fit(X, y).temperature_ <= 1
    X, y = oracles.blobs(np.random.default_rng(1), [5, 5], gap=0.5)
    clf = Exact(temperature="auto", class_prior="flat").fit(X, y)
    log_f = oracles.refit_everything(X, y)
    for i in range(10):
        others = models.best_temperature(np.delete(log_f, i, axis=0), np.delete(y, i))
        np.testing.assert_allclose(clf.loo_proba_[i], special.softmax(log_f[i] / others), 1e-4)


@pytest.mark.parametrize("cross_validated", [False, True])
def test_copies_of_a_row_in_one_group_narrow_no_interval(cross_validated):
    proba, y = oracles.labelled_rows(np.random.default_rng(2), 40, 3)
    copy = np.repeat(np.arange(40), 10)
    for rates, more in [
        (metrics.non_reward_intervals, ([0, 0, 1], [1, 2, 3])),
        (metrics.coverage_by_class, ()),
        (metrics.coverage_by_block, ([0, 0, 1],)),
        (metrics.coverage_by_size, ()),
    ]:
        rates = partial(rates, cross_validated=cross_validated)
        grouped = rates((proba > 0.2)[copy], y[copy], *more, groups=copy.astype(str))
        np.testing.assert_allclose(grouped[:3], rates(proba > 0.2, y, *more)[:3], atol=1e-12)


def test_cross_validated_intervals_are_exact_binomial_ones_on_two_thirds_of_the_rows():
    sets = np.arange(90)[:, None] >= 9
    rates = metrics.coverage_by_class(sets, np.zeros(90, int), cross_validated=True)
    np.testing.assert_allclose(np.ravel(rates[1:3]), stats.binomtest(54, 60).proportion_ci())


def test_both_estimators_and_calibrate_count_groups():
    (X, y, animal), new, truth = tables(0, 3, 15, 3, 3, repeats=6)

    def width(clf):
        rates = clf.rates()
        return (rates.high - rates.low).iloc[0]

    wrapper = partial(jsc.SetClassifier, LinearDiscriminantAnalysis())
    for make in (Exact, wrapper):
        assert width(make().fit(X, y, animal)) > 2 * width(make().fit(X, y))
        assert "counting groups" in make().fit(X, y, animal).summary()
    clf = Exact(guarantee="marginal").fit(new, truth)
    assert width(clf.calibrate(X, y, animal)) > 2 * width(clf.calibrate(X, y))
    clf.calibrate(X, y, animal)
    np.testing.assert_array_equal(clf.predict_p_values(new) > 0.05, clf.predict_set(new))
    again = wrapper(cv=ShuffleSplit(40, test_size=0.25, random_state=0)).fit(X, y)
    assert width(again) > 0.9 * width(wrapper().fit(X, y))
