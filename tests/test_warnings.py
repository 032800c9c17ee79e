"""Each warning appears when it should, and its remedy ends it. Rows are simulated, or penguins."""

import warnings
from functools import partial
from pathlib import Path

import as_the_paper
import numpy as np
import oracles
import pandas as pd
import pytest
import stored_cases
from scipy import sparse
from sklearn.calibration import CalibratedClassifierCV
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeClassifier

import jsetclass as jsc

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
Exact = partial(jsc.BayesSetClassifier, inference="exact")
Paper = partial(as_the_paper.Bayes, inference="exact")
X, Y, BLOCKS = jsc.datasets.load_penguins()


def said(clf):
    return " ".join(clf.warnings_)


def shifted(counts, step=1.0, seed=0):
    y = np.repeat(np.arange(len(counts)), counts)
    return np.random.default_rng(seed).normal(size=(len(y), 2)) + step * y[:, None], y


@pytest.mark.filterwarnings("error")
def test_clean_fits_and_predictions_give_no_warning():
    clf = Exact(BLOCKS).fit(X[::2], Y[::2])
    assert clf.predict_table(X[1::2])["stranger"].mean() < 0.02
    assert clf.calibrate(X[1::2], Y[1::2]).warnings_ == []
    assert Exact(BLOCKS).fit(X, Y).warnings_ == []
    for seed in range(20):
        rows, y = shifted([60, 60, 60], seed=seed)
        Exact().fit(rows, y).predict_table(shifted([60, 60, 60], seed=99)[0])


def test_the_summary_lists_the_classes_and_names_the_worst():
    clf = Paper(BLOCKS).fit(X, Y)
    text = " ".join(clf.summary().split())
    assert all(f"{name} ({count})" in text for name, count in Y.value_counts().items())
    by_class = clf.loo_table().groupby("true_class")["covered"].mean()
    assert f"Worst class {by_class.idxmin()}, covered in {by_class.min():.1%}" in text
    assert f"too little: expect up to {17 / 334:.1%} on new rows" in text
    apart = Paper().fit(
        np.arange(60)[:, None] % 7 + np.repeat([[0], [1e3]], 30, 0), [0] * 30 + [1] * 30
    )
    assert f"no guarantee: expect up to {1 / 61:.1%}" in " ".join(apart.summary().split())


def test_the_summary_of_sets_that_hold_every_class():
    rows, y = shifted([4] * 8)
    clf = Exact(confidence=0.9, reward=jsc.rewards.Adaptive(None)).fit(rows, y)
    assert "mean 8.00 (7 or more: 100.0%)" in clf.summary() and "c = inf" in clf.summary()


def test_weights_rows_or_groups_too_few_to_promise_delta():
    rows, y = shifted([400, 400, 10, 2])
    clf = Exact(weights="rare").fit(rows, y)
    assert "the weights leave too few rows (the class 3 has 2" in said(clf)
    assert "the class 3 is in every set" in said(clf) and clf.loo_sets_[:, 3].mean() > 0.99
    least = float(said(clf).split("raise delta to ")[1].split()[0])
    assert "promise" not in said(clf.retune(delta=least))
    assert "promise" not in said(clf.retune(delta=0.05, weights="observation"))
    assert "18 rows are too few" in said(Paper().fit(*shifted([9, 9])))
    assert "needs at least 19 rows but has 18" in said(Exact().fit(*shifted([9, 9])))
    assert "too few" not in said(Exact().fit(*shifted([10, 9])))
    rows, y = shifted([4, 4])
    animal = np.repeat(np.arange(8), 20)
    rows = rows[animal] + 0.05 * np.random.default_rng(0).normal(size=(160, 2))
    clf = Paper([0, 1]).fit(rows, y[animal], animal)
    assert "too few groups to promise" in said(clf)
    assert "add groups" in said(clf.retune(guarantee="marginal"))


def test_every_set_is_full():
    rows, y = shifted([100, 100, 100])
    tree = DecisionTreeClassifier(random_state=0)
    clf = jsc.SetClassifier(tree).fit(rows, y)
    assert "every set holds every class" in said(clf) and "probability 0" in said(clf)
    assert "probability 0" not in said(jsc.SetClassifier(CalibratedClassifierCV(tree)).fit(rows, y))
    assert "raise the reward's costs" in said(Exact(reward=jsc.rewards.Threshold(0)).fit(rows, y))


def test_entry_errors_are_named_and_do_not_blind_the_test_for_outliers():
    typed = X.copy()
    typed.iloc[[4, 7], 3] = -999
    typed.iloc[200, 0] /= 10
    clf = Exact(BLOCKS, mend=False).fit(typed, Y)
    for words in ("'body_mass_g', row 4 ", "'body_mass_g', row 7 ", "'bill_length_mm', row 200 "):
        assert words in said(clf)
    assert said(clf).count("column") == 3
    assert clf.predict_table(X[:1].assign(body_mass_g=-999))["stranger"].all()
    assert (
        Exact(BLOCKS).fit(typed.drop(X.index[[4, 7, 200]]), Y.drop(X.index[[4, 7, 200]])).warnings_
        == []
    )


def entry_errors(rows, y):
    found = []
    jsc.models.fit(rows, y, inference="exact", on_entry_errors=found.append)
    return found[0]


@pytest.mark.parametrize("slip", [lambda x: -999, lambda x: 0, lambda x: 10 * x])
def test_a_slip_in_a_tenth_of_the_rows_is_found(slip):
    typed = X.to_numpy().copy()
    typed[::10, 0] = slip(typed[::10, 0])
    found = entry_errors(typed, Y.factorize()[0])
    np.testing.assert_array_equal(found, typed != X.to_numpy())


@pytest.mark.parametrize("change", [lambda X: X, np.round, lambda X: np.exp(X / 4), np.sign])
@pytest.mark.parametrize(("counts", "d"), [([3] * 10, 5), ([20, 20], 40), ([300, 5], 4)])
def test_ordinary_rows_are_no_entry_errors(change, counts, d):
    tables = (oracles.blobs(np.random.default_rng(seed), counts, d) for seed in range(20))
    assert sum(entry_errors(change(rows), y).any() for rows, y in tables) <= 1


def test_a_few_small_nestlings_are_no_entry_errors():
    rows, y = shifted([100, 100])
    young = np.arange(200) % 70 == 0
    table = pd.DataFrame(rows - 30 * young[:, None]).assign(young=young)
    assert "entry errors" in Exact().fit(table.drop(columns="young"), y).summary()
    assert "entry errors" not in Exact(covariates="young").fit(table, y).summary()


@pytest.mark.parametrize(
    ("make", "form"),
    [
        (Exact, pd.DataFrame),
        (partial(jsc.SetClassifier, LogisticRegression()), np.asarray),
        (partial(jsc.SetClassifier, LogisticRegression()), sparse.csr_array),
    ],
)
def test_calibrating_on_fitted_rows(make, form):
    rows, y = shifted([60, 60])
    held, held_y = shifted([60, 60], seed=1)
    clf = make(guarantee="marginal").fit(form(rows), y)
    for some in (slice(None), slice(None, None, -3)):
        with pytest.warns(jsc.JSetClassWarning, match="rows that the model was fitted on"):
            clf.calibrate(form(rows[some]), y[some])
        assert "held-out" not in clf.summary()
    assert "fitted on" in said(clf.retune(delta=0.1))
    assert "exact on held-out" in clf.calibrate(form(held), held_y).summary()
    coarse = make().fit(form(rows.round()), y).calibrate(form(held.round()), held_y)
    assert "fitted on" not in said(coarse)


def test_groups_that_look_like_weights():
    rows, y = shifted([40, 40])
    weights = np.resize([0.5, 2.5], 80)
    assert "look like sample weights" in said(Exact().fit(rows, y, weights))
    assert "weights" not in said(Exact().fit(rows, y, weights.astype(str)))
    assert "sample weights" not in said(Exact().fit(rows, y, np.arange(80.0) // 2))
    with pytest.raises(ValueError, match="too few for 5 folds.*third argument is groups"):
        jsc.SetClassifier(LogisticRegression()).fit(rows, y, weights)


def test_outliers_are_marked_with_their_odd_trait_and_keep_the_papers_sets():
    clf = Paper(BLOCKS).fit(X, Y)
    new = X[:6].copy()
    new.iloc[[0, 1, 2, 3], [0, 1, 2, 3]] *= np.where(np.eye(4), [10, 0.1, -1, 0], 1)
    # A Gentoo's flipper is no odd value, except on an Adelie.
    new.iloc[4, 2] = 235
    table = clf.predict_table(new)
    assert list(table)[-4:] == ["status", "stranger", "odd_trait", "traits_used"]
    assert table["stranger"].tolist() == [True] * 5 + [False]
    assert table["odd_trait"].tolist() == [*X.columns, "flipper_length_mm", ""]
    np.testing.assert_array_equal(clf.predict_set(new), clf.reward_.decide(clf.predict_proba(new)))
    table = clf.retune(outlier_level=0.3).predict_table(X)
    np.testing.assert_array_equal(table["stranger"], table["outlier_p"] < 0.3)
    assert not table["set_size"][table["stranger"]].any()


def test_many_outliers_give_one_warning_with_the_columns_though_a_small_class_takes_them():
    rng = np.random.default_rng(0)
    rows, y = oracles.blobs(rng, [200, 200, 10], d=12)
    rows[y == 2] *= 3
    table = pd.DataFrame(rows + 30).add_prefix("t")
    clf = Exact().fit(table, y)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = clf.predict_table(table.assign(t3=table.t3 / 10, t8=table.t8 / 10))
    (message,) = (str(warning.message) for warning in caught)
    assert (found["most_probable"] == 2).mean() > 0.9
    assert found["stranger"].mean() > 0.9
    assert {name for name in table if f"'{name}'" in message} == {"t3", "t8"}


@pytest.mark.parametrize("name", ["exact", "gaps", "student", "own", "covariates"])
def test_format_1_models_mark_outliers_too(name):
    file = Path(__file__).parent / f"stored/format1/{name}.jsetclass"
    new = stored_cases.new_rows(name)[:2].assign(bill=[900, 10])
    table = jsc.load(file, family=stored_cases.counts).predict_table(new)
    assert table["odd_trait"].tolist() == ["bill", ""]
