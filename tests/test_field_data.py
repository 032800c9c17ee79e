"""Covariates, outliers, repeated animals and temperature, on simulated data."""

from functools import partial

import as_the_paper
import numpy as np
import oracles
import pandas as pd
import pytest

import jsetclass as jsc

pytestmark = pytest.mark.filterwarnings("ignore:the classes are so well separated")
Exact = partial(as_the_paper.Bayes, inference="exact")


def birds(rng, n):
    y, age, day = (
        rng.integers(3, size=n),
        rng.choice(["adult", "young"], n),
        rng.uniform(100, 200, n),
    )
    # The species lie further apart in adults, so one cost for all cannot suit both ages.
    wing = y * np.where(age == "adult", 4, 1) + day / 20 + rng.normal(size=n)
    return pd.DataFrame({"wing": wing, "tail": rng.normal(size=n), "age": age, "day": day}), y


@pytest.mark.parametrize("guarantee", [None, "marginal"])
def test_costs_by_covariate_cover_each_stratum_where_one_cost_fails(guarantee):
    rng = np.random.default_rng(0)
    (X, y), (new, truth) = birds(rng, 4000), birds(rng, 20_000)

    def coverage(**settings):
        clf = Exact(
            [0, 1, 2], covariates=["age", "day"], delta=0.1, guarantee=guarantee, **settings
        ).fit(X, y)
        if guarantee:
            clf.calibrate(*birds(rng, 4000))
            np.testing.assert_array_equal(clf.predict_p_values(new) > 0.1, clf.predict_set(new))
        assert len(np.unique(clf.predict_b(new))) == (2 if settings else 1)
        return (
            pd.Series(clf.predict_set(new)[np.arange(len(new)), truth]).groupby(new["age"]).mean()
        )

    assert coverage()["young"] < 0.85
    np.testing.assert_allclose(coverage(cost_covariates=["age"]), 0.9, atol=0.02)


def test_covariates_by_nuts_match_the_closed_form_and_unseen_categories_are_named():
    X, y = birds(np.random.default_rng(1), 200)
    clf, exact = (
        as_the_paper.Bayes(covariates=["age", "day"], inference=how).fit(X, y)
        for how in ("nuts", "exact")
    )
    assert np.abs(clf.loo_proba_ - exact.loo_proba_).max() < 0.05
    slopes = clf.model_.draws()["slopes"].mean((0, 1))
    np.testing.assert_allclose(slopes[:, 0, 0], [0, -3, -6], atol=0.8)
    np.testing.assert_allclose(slopes[:, 1, 0], 0.05, atol=0.015)
    with pytest.raises(
        ValueError, match="column 'age', row 0: the category 'chick' was not seen.*'adult', 'young'"
    ):
        clf.predict(X.assign(age="chick"))
    with pytest.raises(
        ValueError, match="column 'day', row 0 is empty, but a covariate must be known"
    ):
        clf.predict(X.assign(day=np.nan))


def test_outliers():
    X, y = oracles.blobs(np.random.default_rng(2), [12_000] * 3, gap=8)
    train = (np.arange(len(y)) % 12 == 0) & (y < 2)
    clf = Exact(outlier_level=0.05, allow_empty=False).fit(X[train], y[train])
    empty = ~clf.predict_set(X).any(axis=1)
    assert empty[~train & (y < 2)].mean() == pytest.approx(0.05, abs=0.01)
    assert empty[y == 2].mean() > 0.99
    assert np.median(clf.predict_proba(X[y == 2]).max(axis=1)) > 0.99


def test_groups_give_the_error_on_new_animals():
    rng = np.random.default_rng(3)
    animal = np.repeat(np.arange(24), 15)
    X, y = rng.normal(size=(24, 14))[animal] + 0.1 * rng.normal(size=(360, 14)), animal % 2

    def error(clf):
        return np.mean(clf.loo_proba_.argmax(1) != y)

    assert error(Exact().fit(X, y)) == 0
    assert error(Exact().fit(X, y, groups=[f"frog {i}" for i in animal])) > 0.25
    with pytest.warns(jsc.JSetClassWarning, match="class 2 has a single group"):
        Exact().fit(X, np.where(animal == 0, 2, y), groups=animal)


def test_automatic_temperature_is_the_best_one():
    rng = np.random.default_rng(4)
    y = np.arange(600) % 2
    X = rng.standard_t(2, (600, 4)) + 2 * y[:, None]
    clf = Exact(temperature="auto").fit(X, y)

    def loss(temperature):
        return -np.log(clf.retune(temperature=temperature).loo_proba_[np.arange(600), y]).mean()

    best = clf.temperature_
    assert best > 1.5
    assert loss("auto") < min(loss(1), loss(0.9 * best), loss(1.1 * best))
