"""``keep_above``: a close call names both classes. All rows are simulated."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import jsetclass as jsc

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")


def birds(seed, n):
    """Two classes 4 sd apart, so that one forced guess already meets delta."""
    rng = np.random.default_rng(seed)
    y = np.arange(n) % 2
    return pd.DataFrame(rng.normal(size=(n, 2)) + np.outer(y, [4, 0]), columns=["wing", "bill"]), y


def estimators(**settings):
    settings = {"keep_above": None, "outlier_level": None} | settings
    return [
        jsc.BayesSetClassifier(inference="exact", **settings),
        jsc.SetClassifier(LogisticRegression(), **settings),
    ]


@pytest.mark.parametrize("clf", estimators())
def test_it_adds_just_the_probable_classes_and_counts_in_the_rate(clf):
    X, y = birds(0, 1000)
    new, truth = birds(1, 20_000)
    clf.fit(X, y)
    guess, b = clf.predict_set(new), clf.choice_.b
    assert guess.sum(axis=1).max() == 1

    clf.retune(keep_above=0.15)
    sets = clf.predict_set(new)
    assert np.array_equal(sets, guess | (clf.predict_proba(new) >= 0.15))
    assert clf.choice_.b == b
    left_out = 1 - clf.loo_sets_[np.arange(len(y)), y].mean()
    assert clf.choice_.non_reward == pytest.approx(left_out)
    assert f"R3 covered       {left_out:.1%}" in clf.summary()
    missed = 1 - sets[np.arange(len(truth)), truth].mean()
    assert missed == pytest.approx(left_out, abs=0.006)
    assert missed < 0.5 * (1 - guess[np.arange(len(truth)), truth].mean())


def test_an_outlier_still_gets_the_empty_set():
    clf = estimators(keep_above=0.15)[0].set_params(outlier_level=0.01).fit(*birds(0, 400))
    assert not clf.predict_set(pd.DataFrame({"wing": [2.0], "bill": [40.0]})).any()


@pytest.mark.parametrize("value", [0, 1, 15, "high"])
def test_it_must_be_a_probability(value):
    with pytest.raises(ValueError, match="keep_above"):
        estimators(keep_above=value)[0].fit(*birds(0, 40))


def test_it_is_saved(tmp_path):
    X, y = birds(0, 400)
    clf = estimators(keep_above=0.15)[0].fit(X, y)
    jsc.save(clf, tmp_path / "model.jsetclass")
    for twin in (jsc.load(tmp_path / "model.jsetclass"), pickle.loads(pickle.dumps(clf))):
        assert np.array_equal(twin.predict_set(X), clf.predict_set(X))
    assert clf.predict_set(X).sum(axis=1).max() == 2


def test_auto_names_both_classes_of_a_close_call(command):
    X, y = birds(0, 400)
    X.assign(species=np.array(["reed", "marsh"])[y]).to_csv("birds.csv", index=False)
    fitted = command("fit birds.csv --label species --auto --summary --family normal --out birds")
    assert "0.15 or more is kept too" in fitted
    assert "It could be" in command("identify birds wing=2 bill=0")
    assert "is kept too" not in command("tune birds --keep-above none")
