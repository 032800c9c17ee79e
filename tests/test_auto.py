"""The automatic family. All rows are simulated."""

import pickle
import re
import subprocess
import sys
from functools import partial

import numpy as np
import oracles
import pandas as pd
import plain_ensemble
import pytest
import saved_files
import stored_models
from scipy import special

import jsetclass as jsc
from jsetclass import models

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
Auto = partial(jsc.BayesSetClassifier, family="auto", progress=False)


def shapes(seed, n=240):
    """Two rings that share a centre, and a blob; with a skewed trait and one of whole numbers."""
    rng = np.random.default_rng(seed)
    y = np.arange(n) % 3
    angle, radius = rng.uniform(0, 7, n), np.array([1, 2, 0])[y] + rng.normal(0, 0.25, n)
    skewed, whole = np.exp(rng.normal(0.7 * y)), rng.poisson(2 + y)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), skewed, whole]), y


def log_loss(proba, y):
    return -np.log(proba[np.arange(len(y)), y]).mean()


def covered(clf, X, y):
    return clf.predict_set(X)[np.arange(len(y)), y].mean()


X, Y = shapes(0)
NEW, TRUTH = shapes(1, 1500)


@pytest.fixture(scope="module")
def fitted():
    return Auto(guarantee="marginal", class_delta=None, keep_above=None).fit(X, Y)


@pytest.fixture(scope="module")
def mixed():
    """With a covariate, missing values and categories, so that every kind of candidate is there."""

    def as_numbers(rows):
        codes = {
            name: rows[name].map({x: i for i, x in enumerate(sorted(set(fit[name])))})
            for name in stored_models.CATEGORIES
        }
        return rows.assign(**codes)[["day", *stored_models.MIXED]].to_numpy(float)

    fit, y = stored_models.birds(0, 240, is_odd=True)
    new = pd.concat(stored_models.new_rows("ensemble", 1).values())
    clf = Auto(covariates="day", mend=False)
    clf.fit(stored_models.with_missing(fit)[[*stored_models.MIXED, "day"]], y)
    return clf, new, as_numbers(new)


def test_its_answers_are_the_plain_sum_of_what_is_saved(mixed):
    clf, new, rows = mixed
    model = saved_files.saved(clf)["fit"]["source"]["model"]
    ensemble = model["predictor"]
    in_use = np.any(list(ensemble["weights"].values()), axis=0)
    kinds = {own["density"]["kind"] for own in np.array(ensemble["learners"])[in_use]}
    assert kinds == {density.__name__ for density in plain_ensemble.DENSITIES}
    right = special.softmax([plain_ensemble.log_f(model, row) for row in rows], axis=1)
    np.testing.assert_allclose(clf.predict_proba(new), right, atol=1e-3)
    # So many rows repay compiling the kernels, and sharing the work on one pattern.
    many = clf.predict_proba(pd.concat([new] * 1500))
    np.testing.assert_allclose(many[-len(new) :], right, atol=1e-3)


def test_it_nearly_finds_the_true_log_odds_of_normal_classes():
    y = np.arange(4000) % 2
    rows = np.random.default_rng(3).normal(y[:, None] * [0.8, 0], 1)
    new = np.array([[-0.5, 0], [0.4, 1], [1.3, np.nan]])
    log_f = models.fit(rows, y, family="auto")[0].log_likelihood(new).log_f
    np.testing.assert_allclose(log_f[:, 1] - log_f[:, 0], 0.8 * (new[:, 0] - 0.4), atol=0.1)


def test_skew_of_either_sign_is_straightened():
    y = np.arange(600) % 2
    z = np.random.default_rng(5).normal(y[:, None], size=(600, 3))
    table = pd.DataFrame({"right": np.exp(z[:, 0]), "left": -np.exp(z[:, 1]), "even": z[:, 2]})
    clf, normal = Auto().fit(table, y), jsc.BayesSetClassifier(inference="exact").fit(z, y)
    assert log_loss(clf.loo_proba_, y) < 1.05 * log_loss(normal.loo_proba_, y)
    assert re.search(r"Transformed +'right', 'left'\n", clf.summary())


def test_it_beats_the_normal_and_its_rates_hold_on_new_rows(fitted):
    normal = jsc.BayesSetClassifier(inference="exact", temperature="auto").fit(X, Y)
    loss = log_loss(fitted.predict_proba(NEW), TRUTH)
    assert loss < 0.7 * log_loss(normal.predict_proba(NEW), TRUTH)
    assert loss == pytest.approx(log_loss(fitted.loo_proba_, Y), abs=0.07)
    assert 0.93 < covered(fitted, NEW, TRUTH) < 0.99


@pytest.mark.parametrize("hidden", [[0], [2, 3], [0, 1], [0, 1, 2]])
def test_new_rows_with_missing_values_are_covered_under_weights_of_their_own(fitted, hidden):
    new = np.where(np.isin(range(4), hidden), np.nan, NEW)
    assert 0.93 < covered(fitted, new, TRUTH) < 0.995
    proba = fitted.predict_proba(new)
    weights = saved_files.saved(fitted)["fit"]["source"]["model"]["predictor"]["weights"]
    assert not np.allclose(weights[4 - len(hidden)], weights[4])
    np.testing.assert_allclose(
        fitted.predict_proba(np.vstack([new[:1], NEW[:1]]))[0], proba[0], 1e-4
    )


def test_scattered_missing_values_are_calibrated(fitted):
    proba = fitted.predict_proba(
        np.where(np.random.default_rng(13).random(NEW.shape) < 0.4, np.nan, NEW)
    )
    assert proba.max(axis=1).mean() == pytest.approx(np.mean(proba.argmax(1) == TRUTH), abs=0.05)


def test_a_prediction_changes_nothing_that_is_saved():
    clf = Auto().fit(X, Y)
    before = pickle.dumps(clf)
    clf.predict_table(NEW[:5] * [1, np.nan, np.nan, 1])
    assert pickle.dumps(clf) == before


def test_a_saved_model_grows_no_trees_for_a_row_with_missing_values(fitted, tmp_path):
    code = "import sys, jsetclass; row = [[1, float('nan'), float('nan'), 1]];"
    code += (
        "print(*jsetclass.load(sys.argv[1]).predict_b(row)[0], int('sklearn.tree' in sys.modules))"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, jsc.save(fitted, tmp_path)])
    expected = [*fitted.predict_b([[1, np.nan, np.nan, 1]])[0], 0]
    np.testing.assert_allclose(np.array(printed.split(), float), expected, rtol=1e-5)


@pytest.mark.slow
def test_scattered_missing_values_are_covered_where_rare_patterns_share_a_trial():
    """Twelve traits give more patterns than can each be tried."""
    rng = np.random.default_rng(13)
    rows, new = (
        np.hstack([x, x[:, [0, 1, 3, 3] * 2] + 3 * rng.normal(size=(len(x), 8))]) for x in (X, NEW)
    )
    new = np.where(rng.random(new.shape) < 0.4, np.nan, new)
    clf = Auto(**jsc.PAPER | {"family": "auto", "guarantee": "marginal"}).fit(rows, Y)
    assert 0.93 < covered(clf, new, TRUTH) < 0.99
    np.testing.assert_array_equal(clf.predict_p_values(new) > 0.05, clf.predict_set(new))


@pytest.mark.slow
def test_repeated_animals_with_no_signal_are_not_recognised():
    rng = np.random.default_rng(6)
    animal = np.arange(240) % 30
    rows = rng.normal(size=(30, 4))[animal] + 0.01 * rng.normal(size=(240, 4))
    assert log_loss(Auto().fit(rows, Y).loo_proba_, Y) < 0.1
    assert log_loss(Auto().fit(rows, Y, animal).loo_proba_, Y) > 0.9


def test_units_and_inference_change_nothing(fitted):
    def convert(rows):
        return rows * [1e6, 1e-4, 1.8, 25.4] + [0, 5, 32, -273]

    other = Auto(inference="gibbs", random_state=5).fit(convert(X), Y)
    np.testing.assert_allclose(other.loo_proba_, fitted.loo_proba_, atol=2e-3)
    np.testing.assert_allclose(
        other.predict_proba(convert(NEW)), fitted.predict_proba(NEW), atol=2e-3
    )
    assert other.model_.health is None
    with pytest.raises(ValueError, match="makes no draws"):
        other.model_.draws()


def test_missing_values_and_a_covariate_in_the_fitted_rows():
    def table(rows, seed):
        rng = np.random.default_rng(seed)
        age = rng.normal(size=len(rows))
        rows = np.where(rng.random(rows.shape) < 0.15, np.nan, rows + 3 * age[:, None])
        return pd.DataFrame(rows).add_prefix("x").assign(age=age)

    clf = Auto(covariates="age", inference="exact", guarantee="marginal").fit(table(X, 7), Y)
    new = table(NEW, 8)
    assert log_loss(clf.predict_proba(new), TRUTH) < 0.6
    assert 0.93 < covered(clf, new, TRUTH) < 0.995
    assert clf.predict_set(new[:1].assign(x0=np.nan, x1=np.nan, x2=np.nan, x3=np.nan)).all()


def test_a_class_that_never_has_a_trait_is_not_ruled_out_by_it():
    rows, y = oracles.blobs(np.random.default_rng(9), [80, 80, 80], d=4, gap=4)
    incomplete = np.where((y[:, None] == 2) & (np.arange(4) == 0), np.nan, rows)
    assert Auto().fit(incomplete, y).score(rows[y == 2], y[y == 2]) > 0.95


@pytest.mark.parametrize("counts", [[1, 1, 1], [1, 30, 30], [2, 2, 2]])
def test_lone_rows_copies_and_absurd_new_values(counts):
    y = np.repeat(range(3), counts)
    rows = np.column_stack([10.0 * y, np.arange(len(y)) % 2, y == 0, np.arange(len(y)) == 1])
    clf = Auto().fit(rows, y)
    assert np.isfinite(clf.loo_proba_).all() and clf.score(rows, y) == 1
    table = clf.predict_table([[-1e30, 0, 0, 1e12]])
    assert np.isfinite(table.filter(like="p_")).all(axis=None)


def test_it_works_like_any_family(fitted, tmp_path):
    names = ["east", "north", "skewed", "whole"]
    clf = Auto([0, 0, 1]).fit(pd.DataFrame(X, columns=names), Y)
    text = " ".join(clf.summary().split())
    assert "kernels" in text.split("Weights")[1] and "'skewed'" in text.split("Transformed")[1]
    odds = clf.predict_proba(NEW) * [8, 1, 1]
    clf.retune(class_prior=[8, 1, 1], guarantee="per_class", outlier_level=0.01)
    np.testing.assert_allclose(clf.predict_proba(NEW), odds / odds.sum(1, keepdims=True))
    assert len(clf.sweep()) and 0.92 < covered(clf.calibrate(*shapes(2, 600)), NEW, TRUTH) < 0.97
    slip = clf.predict_table(NEW[:1] * [1, 1, 1, 0] + [0, 0, 0, 99])
    assert slip[["set", "odd_trait"]].to_numpy().tolist() == [["(none)", "whole"]]
    new = np.vstack([NEW[:50], NEW[:50] * [1, np.nan, 1, 1]])
    for again in (jsc.load(jsc.save(clf, tmp_path)), pickle.loads(pickle.dumps(clf))):
        pd.testing.assert_frame_equal(again.predict_table(new), clf.predict_table(new))
        assert again.summary() == clf.summary()


@pytest.mark.slow
def test_a_large_class_has_only_so_many_centres():
    rows, y = shapes(10, 18_000)
    clf = Auto().fit(rows, y)
    ensemble = saved_files.saved(clf)["fit"]["source"]["model"]["predictor"]
    assert len(ensemble["training_rows"]["true_class"]) == 3000
    new, loss = clf.predict_proba(NEW), log_loss(clf.loo_proba_, y)
    assert loss == pytest.approx(log_loss(new, TRUTH), abs=0.03)


def test_a_prior_is_refused():
    with pytest.raises(ValueError, match="leave prior out"):
        Auto(prior=models.Prior(np.zeros(4), 1, 9, np.eye(4))).fit(X, Y)
