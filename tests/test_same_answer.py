"""The automatic family gives one table one answer, and states the noise of its split."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest

import jsetclass as jsc

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
MEANS = 1.2 * np.random.default_rng(0).normal(size=(4, 4))


def rows(seed, each):
    y = np.repeat(range(4), each)
    return np.exp(0.5 * (MEANS[y] + np.random.default_rng(seed).normal(size=(len(y), 4)))), y


def auto(**settings):
    return jsc.BayesSetClassifier(family="auto", guarantee="marginal", progress=False, **settings)


@pytest.mark.parametrize("kind", ["plain", "groups of rounded rows with missing values", "folds"])
def test_the_order_of_rows_and_the_names_of_classes_change_nothing(kind):
    (X, y), (new, _) = rows(0, 25), rows(1, 15)
    rng = np.random.default_rng(2)
    groups, settings = None, {"outlier_level": 0.05}
    if kind == "folds":
        settings |= {"cv": 4, "temperature": "auto"}
    elif kind != "plain":
        X = np.where(rng.random(X.shape) < 0.1, np.nan, X.round())
        groups = np.arange(100) // 2
        new[::2, 0] = np.nan
    order, names = rng.permutation(100), np.array([2, 0, 3, 1])
    first = auto(**settings).fit(X, y, groups)
    second = auto(**settings).fit(
        X[order], names[y[order]], groups if groups is None else -groups[order]
    )
    for method in ("predict_proba", "predict_proba_error", "predict_outlier_p_values"):
        found = getattr(second, method)(new)[:, names]
        np.testing.assert_allclose(found, getattr(first, method)(new), atol=1e-5, err_msg=method)
    np.testing.assert_array_equal(second.predict_set(new)[:, names], first.predict_set(new))
    np.testing.assert_allclose(second.predict_b(new)[:, names], first.predict_b(new), rtol=1e-4)
    if kind == "plain":
        np.testing.assert_allclose(second.loo_proba_[:, names], first.loo_proba_[order], atol=1e-5)


def test_the_split_has_a_stated_error_that_is_saved(tmp_path):
    clf, (new, _) = auto().fit(*rows(0, 25)), rows(1, 15)
    assert 0.001 < clf.predict_proba_error(new).max() < 0.1
    assert set(clf.predict_status(new)) | set(clf.loo_status_) == {"trusted"}
    new[::2, 0] = np.nan
    for again in (jsc.load(jsc.save(clf, tmp_path)), pickle.loads(pickle.dumps(clf))):
        np.testing.assert_array_equal(again.predict_proba_error(new), clf.predict_proba_error(new))


def test_an_entry_error_is_named_by_its_own_row():
    X, y = rows(0, 25)
    X[37, 2] *= 1000
    assert any("column 2, row 37" in text for text in auto().fit(X, y).notes_)


@pytest.mark.slow
def test_the_stated_error_is_the_spread_over_other_splits():
    """The split follows the rows' ranks, so a trait with its sign turned gives another."""
    (X, y), (new, _) = rows(0, 25), rows(1, 50)
    new = np.vstack([new, new * [1, 1, np.nan, np.nan]])
    proba, errors = [], []
    for signs in itertools.product([1, -1], [1, -1], [1, -1], [1]):
        clf = auto().fit(X * signs, y)
        proba.append(np.vstack([clf.predict_proba(new * signs), clf.loo_proba_]))
        errors.append(np.vstack([clf.predict_proba_error(new * signs), clf.loo_proba_error_]))
    variance, stated = np.var(proba, axis=0, ddof=1), np.mean(np.square(errors), axis=0)
    for part in np.split(np.arange(500), [200, 400]):  # complete, incomplete and left-out rows
        assert 0.6 < np.sqrt(stated[part].mean() / variance[part].mean()) < 1.8


@pytest.mark.parametrize("family", ["normal", "auto"])
def test_identify_recommends_only_a_trait_that_tells_something(family):
    y = np.repeat([0, 1], 300)
    values = np.random.default_rng(0).normal(size=(600, 5)) + y[:, None] * [2.5, 1, 0, 0, 0]
    X = pd.DataFrame(values, columns=["wing", "tail", "idle1", "idle2", "idle3"])
    clf = jsc.BayesSetClassifier(family=family, inference="auto", progress=False).fit(X, y)
    for wing in (0.5, 1.2, 2.0):
        found = clf.identify(wing=wing).next_traits
        assert found.index[0] == "tail" and not found.drop("tail").any()
    found = clf.identify(wing=1.2, tail=0.5)
    assert found.next_traits.empty and "Measure" not in str(found)
