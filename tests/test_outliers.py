"""Rows that must be marked as outliers, and ordinary rows that must not."""

import pickle

import as_the_paper
import numpy as np
import pandas as pd
import pytest

import jsetclass as jsc

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
MEANS = 10 + 2 * np.eye(3, 4)


def rows(seed, each=300):
    y = np.repeat(range(3), each)
    values = MEANS[y] + np.random.default_rng(seed).normal(size=(len(y), 4))
    return pd.DataFrame(values, columns=list("pqrs")), y


def fitted(X, y, **settings):
    return as_the_paper.Bayes(inference="auto", progress=False, **settings).fit(X, y)


def marked(clf, X):
    table = clf.predict_table(X)
    np.testing.assert_array_equal(table["stranger"], clf.predict_outlier_p_values(X).max(1) < 0.002)
    return table["stranger"].mean()


@pytest.mark.parametrize("ones", [2, 5, 30])
def test_a_nearly_constant_column_hides_no_other_trait(ones):
    (X, y), (new, _) = rows(0), rows(1)
    clf = fitted(X.assign(flag=1.0 * (np.arange(900) % (900 // ones) == 7)), y)
    # Six sd is inside the fence, so that only the distance can mark it.
    assert marked(clf, new.assign(s=new.s + 6, flag=0.0)) > 0.9
    assert marked(clf, new.assign(flag=0.0)) < 0.006
    assert marked(clf, new.assign(flag=1.0)) < 0.006
    assert marked(clf, new.assign(flag=50.0)) == 1


@pytest.mark.parametrize("family", ["normal", "auto"])
def test_wild_fitted_rows_hide_no_slip(family):
    (X, y), (new, _) = rows(0), rows(1)
    X.loc[::45, "p"] *= np.geomspace(3, 100, 20)
    clf = fitted(X, y, family=family)
    slip = new.assign(q=3 * new.q)
    assert marked(clf, slip) > 0.99
    assert clf.predict_table(slip)["odd_trait"].value_counts().idxmax() == "q"
    assert marked(clf, new) < 0.005


def test_a_tenth_of_a_positive_value_is_marked():
    """The lightest class is only four sd from zero, so no distance would show it."""

    def weights(seed):
        y = np.repeat(range(3), 200)
        noise = 0.22 * np.random.default_rng(seed).normal(size=(600, 2))
        return np.exp(noise) * np.array([[150, 20], [420, 25], [1100, 38]])[y], y

    clf, (new, y) = fitted(*weights(0)), weights(1)
    assert marked(clf, new[y == 0] * [0.1, 1]) > 0.95
    assert marked(clf, new) < 0.01


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, n: rng.normal(3, 1, n),
        lambda rng, n: 1.0 * rng.poisson(6, n),
        lambda rng, n: rng.exponential(1, n),
        lambda rng, n: rng.random(n),
    ],
)
def test_ordinary_values_near_zero_are_not_marked(draw):
    found = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        (X, y), (new, _) = rows(seed, 50), rows(100 + seed, 1000)
        clf = fitted(X.assign(t=draw(rng, len(X))), y)
        found.append(marked(clf, new.assign(t=draw(rng, len(new)))))
    assert np.mean(found) < 0.008


def test_a_class_is_judged_only_on_the_traits_that_it_has():
    (X, y), (new, truth) = rows(0, 60), rows(1, 200)
    clf = fitted(X.assign(s=X.s.mask(y == 2)), y)
    own = new[truth == 2]
    without = clf.predict_outlier_p_values(own.assign(s=np.nan))[:, 2]
    np.testing.assert_allclose(clf.predict_outlier_p_values(own.assign(s=40.0))[:, 2], without)
    assert (clf.predict_outlier_p_values(own.assign(s=40.0))[:, :2] < 0.002).all()


def test_fences_do_not_apply_beyond_the_fitted_covariates():
    (X, y), (new, _) = rows(0), rows(1)
    age = np.random.default_rng(2).random(900)
    clf = fitted(X.assign(s=X.s + 10 * age, age=age), y, covariates="age")
    assert marked(clf, new.assign(s=new.s + 50, age=5.0)) < 0.01
    assert marked(clf, new.assign(s=new.s + 50, age=0.5)) == 1


def test_the_limits_are_saved(tmp_path):
    (X, y), (new, _) = rows(0), rows(1, 20)
    clf = fitted(X.assign(flag=1.0 * (X.index < 4)), y)
    new = new.assign(s=new.s * np.geomspace(0.01, 100, 60), flag=0.0)
    jsc.save(clf, tmp_path / "model")
    for again in (jsc.load(tmp_path / "model"), pickle.loads(pickle.dumps(clf))):
        pd.testing.assert_frame_equal(again.predict_table(new), clf.predict_table(new))
        np.testing.assert_array_equal(
            again.predict_outlier_p_values(new), clf.predict_outlier_p_values(new)
        )
