import pickle
from functools import partial

import as_the_paper
import numpy as np
import oracles
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import jsetclass as jsc

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
Exact = partial(jsc.BayesSetClassifier, inference="exact")
Paper = partial(as_the_paper.Bayes, inference="exact")
X, Y, BLOCKS = jsc.datasets.load_penguins()


@pytest.fixture(scope="module")
def clean():
    return Paper(BLOCKS).fit(X, Y)


@parametrize_with_checks([Exact(), jsc.SetClassifier(LogisticRegression(), cv=2)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_clone_pickle_pipeline_and_search(clean):
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(clean)).predict_set(X), clean.predict_set(X)
    )
    pipeline = make_pipeline(StandardScaler(), clone(clean))
    proba = cross_val_predict(pipeline, X, Y, method="predict_proba")
    np.testing.assert_allclose(
        proba, cross_val_predict(clean, X, Y, method="predict_proba"), atol=1e-9
    )
    scoring = {name: jsc.set_scorer(name) for name in ("covered", "size")}
    scoring["f1"] = jsc.set_scorer(jsc.rewards.Utility.f_beta(6))
    search = GridSearchCV(
        pipeline, {"bayessetclassifier__delta": [0.01, 0.3]}, scoring=scoring, refit="f1"
    ).fit(X, Y)
    np.testing.assert_allclose(search.cv_results_["mean_test_covered"], [0.99, 0.7], atol=0.05)
    assert search.cv_results_["mean_test_size"][0] < -1 < search.cv_results_["mean_test_size"][1]
    assert search.best_params_ == {"bayessetclassifier__delta": 0.01}


def test_sets_come_as_booleans_labels_and_a_table(clean):
    sets, blocks = clean.predict_set(X), np.repeat(range(3), 2)
    expected = oracles.composite_sets(
        clean.predict_proba(X), clean.reward_.a, clean.reward_.b, blocks
    )
    np.testing.assert_array_equal(sets, expected)
    assert clean.predict_set_labels(X) == [tuple(clean.classes_[row]) for row in sets]
    table = clean.predict_table(X)
    assert table.index.equals(X.index)
    assert "Adelie_female | Adelie_male" in set(table["set"])
    assert (
        1 - clean.loo_table()["covered"].mean()
        == pytest.approx(16 / 333)
        == clean.choice_.non_reward
    )


def test_summary_and_sweep(clean):
    for words in (
        f"b = {clean.reward_.b:.4g}",
        "R1 exact",
        "R4 block_covered",
        "4.8%",
        "Set sizes",
        "Empty sets",
    ):
        assert words in clean.summary()
    sweep = clean.sweep().set_index(["prior", "weights", "eps", "criterion"])
    other = Exact(BLOCKS, class_prior="flat", weights="rare", eps=2, criterion="exact").fit(X, Y)
    assert sweep.loc[("flat", "rare", 2.0, "exact"), "b"] == other.reward_.b
    assert sweep.loc[("proportional", "observation", 0.5, "covered"), "b"] == clean.reward_.b


@pytest.mark.parametrize(
    "change",
    [
        lambda X: X * [1e-150, 1e3, -1, 1e150],
        lambda X: X + 1e8,
        lambda X: X.assign(constant=0.1),
        lambda X: X.assign(
            inches=X.bill_length_mm / 25.4 + 3, both=X.bill_depth_mm + X.flipper_length_mm
        ),
        lambda X: X.set_axis(np.random.default_rng(0).permutation(333)),
        lambda X: X.astype({"body_mass_g": "Int64", "bill_depth_mm": str}),
        lambda X: X.to_numpy().tolist(),
    ],
)
def test_awkward_tables_give_the_clean_result(clean, change):
    other = Paper(BLOCKS).fit(change(X), Y)
    np.testing.assert_allclose(other.loo_proba_, clean.loo_proba_, atol=1e-6)
    np.testing.assert_array_equal(other.predict_set(change(X)), clean.predict_set(X))


def test_awkward_labels_and_column_order_give_the_clean_result(clean):
    numbers = dict(zip(clean.classes_, [-7, 0, 3, 10, 2**40, 2**50], strict=True))
    by_number = Paper({numbers[c]: k for c, k in BLOCKS.items()}).fit(X, Y.map(numbers))
    unused = Paper(BLOCKS).fit(X, pd.Categorical(Y, ["Emperor", *clean.classes_[::-1]]))
    for other in (by_number, unused):
        np.testing.assert_array_equal(other.predict_set(X[X.columns[::-1]]), clean.predict_set(X))
    assert by_number.predict(X[:1]).tolist() == [numbers[clean.predict(X[:1])[0]]]


@pytest.mark.parametrize(
    ("counts", "d"), [([2000, 3], 2), ([30, 1], 3), ([4, 3, 30], 10), ([3, 3], 12), ([1, 1], 2)]
)
@pytest.mark.parametrize("own_blocks", [False, True])
def test_small_and_unbalanced_classes(counts, d, own_blocks):
    X, y = oracles.blobs(np.random.default_rng(0), counts, d, gap=6)
    clf = Exact(range(len(counts)) if own_blocks else None).fit(X, y)
    assert len(clf.traits_) == d
    assert np.isfinite(clf.reward_.b)
    np.testing.assert_allclose(clf.loo_proba_.sum(1), 1)
    assert clf.score(X, y) > 0.99


def test_separated_classes_get_the_papers_empty_sets_and_one_block_is_unbounded():
    X, y = oracles.blobs(np.random.default_rng(1), [60, 60], gap=5)
    clf = Paper([0, 1]).fit(X, y)
    assert np.sum(~clf.loo_sets_.any(1)) == 6
    np.testing.assert_array_equal(clf.retune(allow_empty=False).loo_sets_, np.eye(2, dtype=bool)[y])
    assert "unbounded" in clf.retune(blocks=None).summary()


def test_fixed_reward_and_given_prior():
    prior = dict.fromkeys(BLOCKS, 1) | {"Adelie_male": 0}
    clf = Exact(reward=jsc.rewards.MostProbable(2), class_prior=prior).fit(X, Y)
    assert set(clone(clf).fit(X, Y).predict_set(X).sum(1)) == {2}
    assert not clf.predict_proba(X)[:, 1].any()


def test_a_failed_fit_or_retune_leaves_the_estimator_as_it_was():
    clf = Exact(BLOCKS).fit(X, Y)
    before = clf.predict_set(X)
    with pytest.raises(ValueError, match="no entry"):
        clf.fit(X.iloc[:, :2], Y.str.upper())
    with pytest.raises(ValueError, match="delta"):
        clf.retune(class_prior="flat", delta=2)
    with pytest.raises(ValueError, match="retune cannot change 'family'"):
        clf.retune(family="student")
    assert clf.class_prior == "proportional"
    np.testing.assert_array_equal(clf.predict_set(X), before)


def with_cell(value):
    changed = X.astype(object)
    changed.iloc[5, 1] = value
    return changed


@pytest.mark.parametrize(
    ("settings", "X", "y", "message"),
    [
        ({}, X, ["a"] * 333, "only one class, 'a'; give rows of at least two"),
        ({}, X[:0], Y[:0], "no rows"),
        ({}, X, Y[1:], "333 rows but y has 332"),
        ({}, X, Y.where(Y != "Adelie_male"), "y is missing.*row 0"),
        ({}, X * 0, Y, "no trait varies"),
        ({}, with_cell(np.inf), Y, "column 'bill_depth_mm', row 5 .*infinite"),
        ({}, with_cell("8..3"), Y, r"column 'bill_depth_mm', row 5 .*'8\.\.3' is not a number"),
        ({}, X.assign(day=pd.Timestamp("2020-01-01")), Y, "column 'day', row 0 .*not a number"),
        ({}, X.set_axis(list("abca"), axis=1), Y, "'a' more than once"),
        ({"blocks": {"Adelie_male": 1}}, X, Y, "blocks has no entry for the class 'Adelie_female'"),
        ({"class_prior": {"Adelie_male": 1}}, X, Y, "class_prior has no entry"),
        (
            {"weights": [1, 1, -1, 1, 1, 1]},
            X,
            Y,
            "weights for the class 'Chinstrap_female' holds -1",
        ),
        ({"eps": -1}, X, Y, "eps holds -1"),
        ({"delta": 0}, X, Y, "delta is 0"),
        ({"temperature": 0}, X, Y, "positive number or 'auto'"),
        ({"covariates": ["age"]}, X, Y, "'age', which is no column"),
        ({"guarantee": "marginal", "criterion": "exact"}, X, Y, "has no guarantee"),
        ({"guarantee": "marginal", "reward": jsc.rewards.Threshold(0.1)}, X, Y, "use reward=None"),
        ({"reward": jsc.rewards.SizePenalty([0, 1])}, X, Y, "give 7 numbers"),
    ],
)
def test_bad_input(settings, X, y, message):
    with pytest.raises(ValueError, match=message):
        Exact(**settings).fit(X, y)


def test_bad_prediction(clean):
    for method in (
        "predict",
        "predict_set",
        "predict_status",
        "predict_p_values",
        "predict_outlier_p_values",
    ):
        with pytest.raises(NotFittedError, match="call fit"):
            getattr(Exact(), method)(X)
    with pytest.raises(ValueError, match="lacks the column 'bill_length_mm'"):
        clean.predict_set(X.iloc[:, 1:])


def test_a_setting_acts_only_once_it_is_tuned_for_and_is_saved_as_it_stands(tmp_path):
    clf = Exact(BLOCKS).fit(X, Y)
    sets = clf.predict_set(X)
    clf.set_params(keep_above=0.001, outlier_level=0.5)
    for twin in (pickle.loads(pickle.dumps(clf)), jsc.load(jsc.save(clf, tmp_path)), clf):
        np.testing.assert_array_equal(twin.predict_set(X), sets)
        assert twin.outlier_level == 0.5
        assert not twin.retune().predict_set(X).any(axis=1).all()
