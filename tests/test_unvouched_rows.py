"""Rows that the table cannot vouch for get their true rate, or a word that there is none."""

import numpy as np
import pandas as pd
import pytest

import jsetclass as jsc

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")


def bayes(**settings):
    settings = {"inference": "auto", "guarantee": "marginal", "progress": False} | settings
    return jsc.BayesSetClassifier(**settings)


def rows(means, each, seed):
    y = np.repeat(range(len(means)), each)
    values = means[y] + np.random.default_rng(seed).normal(size=(len(y), means.shape[1]))
    return pd.DataFrame(values).add_prefix("x"), y


def missed(sets, y):
    return 1 - sets[np.arange(len(y)), y].mean()


def said(clf, words):
    return [text for text in clf.warnings_ if words in text]


@pytest.mark.parametrize("family", ["normal", "auto"])
def test_a_trait_that_a_class_never_had(family):
    means = np.array([[0, 0, 0, 0], [3, 0, 0, 1], [0, 3, 0, 7.0]])
    (X, y), (new, truth) = rows(means, 60, 0), rows(means, 300, 1)
    clf = bayes(family=family, outlier_level=0.001).fit(X.assign(x3=X.x3.mask(y == 2)), y)
    assert missed(clf.predict_set(new), truth) < 0.07
    assert said(clf, "the class 2 has no value of the trait 'x3'")
    assert clf.identify(x0=0, x1=1.5).next_traits.get("x3", 0) == 0


MANY = 3 * np.random.default_rng(0).normal(size=(30, 8)) * (np.arange(8) < 7)


@pytest.mark.parametrize("calibrated", [False, True])
def test_a_missing_value_under_a_guarantee_by_class(calibrated, tmp_path):
    clf = bayes().fit(*rows(MANY, 300, 0))
    if calibrated:
        clf.calibrate(*rows(MANY, 300, 2))
    clf = jsc.load(jsc.save(clf, tmp_path)).retune(guarantee="per_class", delta=0.01)
    new, truth = rows(MANY, 200, 1)
    sets = clf.predict_set(new.assign(x7=np.nan))
    assert sets.sum(axis=1).mean() < 1.05 and missed(sets, truth) < 0.013


def test_too_few_kept_rows_are_named_and_the_remedy_works():
    (X, y), (new, _) = rows(MANY[:8], 1200, 0), rows(MANY[:8], 10, 1)
    new = new.assign(x7=np.nan)
    clf = bayes().fit(X, y).retune(guarantee="per_class", delta=0.001)
    with pytest.warns(jsc.JSetClassWarning, match="needs 999 rows a class, and the model has kept"):
        assert clf.predict_set(new).all()
    assert clf.fit(X, y).predict_set(new).sum(axis=1).mean() < 1.2


def test_a_coarser_limit_than_the_fitted_one():
    means = 10 + np.arange(4)[:, None] * [2.5, 1.2]
    (X, y), (new, truth) = rows(means, 100, 0), rows(means, 200, 1)

    def below(X, limit):
        return X.assign(x0=X.x0.astype(object).mask(X.x0 < limit, f"<{limit}"))

    clf = bayes(chains=2, draws=200).fit(below(X, 10), y)
    assert missed(clf.predict_set(below(new, 18)), truth) < 0.06
    for same in (10, 10.02, 9):
        np.testing.assert_array_equal(clf.predict_b(below(new, same)), clf.choice_.b)


def test_classes_of_one_row_have_no_rate(tmp_path):
    means = 2 * np.random.default_rng(0).normal(size=(40, 4))
    clf = bayes().fit(*rows(means, 1, 0))
    assert said(clf, "no rate can be estimated") and clf.rates()["rate"].isna().all()
    assert "R3" not in clf.summary()
    assert "<b>Unknown</b>" in jsc.report.write_report(clf, tmp_path / "page.html").read_text()
    clf.calibrate(*rows(means, 10, 1))
    new, truth = rows(means, 50, 2)
    true = missed(clf.predict_set(new), truth)
    assert clf.rates().loc["covered", "low"] < true < clf.rates().loc["covered", "high"]
    assert said(bayes().fit(*rows(means[:6], [10, 10, 10, 1, 1, 1], 0)), "class 3, 4, 5 has a")


@pytest.mark.parametrize(("ratio", "warns"), [(3, False), (100, True)])
def test_tight_classes_beside_a_far_larger_one(ratio, warns):
    means = np.array([[1, 1, 1], [1.15, 1.15, 1], [ratio] * 3])
    noise, y = rows(0 * means, 50, 0)
    X = means[y] * (1 + 0.05 * noise)
    assert bool(said(bayes().fit(X, y), "the class 2 varies so much more")) == warns
    assert bayes().fit(np.log(X), y).loo_proba_[np.arange(150), y].mean() > 0.95
