"""What a fitted estimator shows of its rows and columns. The report is built from these alone."""

import copy
import threading
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import jsetclass as jsc

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
Exact = partial(jsc.BayesSetClassifier, inference="exact")
X, Y, BLOCKS = jsc.datasets.load_penguins()


@pytest.fixture
def clf():
    return Exact(BLOCKS).fit(X, Y)


def test_an_outcome_has_the_left_out_rows_and_then_the_held_out_ones():
    clf = Exact(BLOCKS, class_delta=None).fit(X[::2], Y[::2])
    found = clf.outcome()
    assert found.rows == "cross-validated" and (found.sets == clf.loo_sets_).all()
    assert (clf.classes_[found.y] == Y[::2]).all() and (found.y == clf.loo_y_).all()
    found = clf.calibrate(X[1::2], Y[1::2]).outcome()
    assert found.rows == "held-out" and (found.sets == clf.predict_set(X[1::2])).all()
    assert (found.classes[found.y] == Y[1::2]).all() and (clf.classes_[clf.loo_y_] == Y[::2]).all()
    np.testing.assert_allclose(found.rates().rate, clf.rates()["rate"])


def test_an_outcome_under_other_settings_is_retunes_and_changes_nothing(clf):
    before, other = clf.summary(), clf.outcome(delta=0.01, class_prior="flat")
    assert clf.summary() == before and other.delta == 0.01
    twin = copy.copy(clf).retune(delta=0.01, class_prior="flat")
    assert (other.sets == twin.loo_sets_).all() and clf.summary() == before
    assert clf.set_params(delta=0.3).outcome(eps=1.0).delta == 0.05
    with pytest.raises(ValueError, match="cannot change 'family'"):
        clf.outcome(family="student")


def test_the_columns_and_cells_are_shown_as_they_were_read():
    sizes = pd.qcut(X["body_mass_g"], 3, ["small", "middle", "large"])
    wing = X["flipper_length_mm"].astype(object).mask(X["flipper_length_mm"] < 182, "<182")
    rows = pd.DataFrame({"bill": X.iloc[:, 0].map("{} mm".format), "wing": wing, "size": sizes})
    rows = rows.assign(day=np.tile(["wet", "dry", "dry"], 111))
    clf = jsc.BayesSetClassifier(covariates="day").fit(rows, Y)
    assert clf.columns_.T.to_dict("list") == {
        "bill": ["trait", None, False, 0],
        "wing": ["trait", None, False, (wing == "<182").sum()],
        "size": ["trait", ["small", "middle", "large"], True, 0],
        "day": ["covariate", ["dry", "wet"], False, 0],
    }
    read = clf.as_read(rows.iloc[:, ::-1])
    assert list(read) == list(rows) and read["bill"].equals(X.iloc[:, 0].rename("bill"))
    assert read["wing"].iloc[0] == pd.Interval(-np.inf, 182) and read["wing"].iloc[1] == 186
    assert read["size"].equals(sizes.rename("size"))
    with pytest.raises(ValueError, match="X has 2 features"):
        clf.as_read(np.ones((3, 2)))
    assert list(Exact().fit(X.to_numpy(), Y).columns_.index) == [0, 1, 2, 3]


def test_the_kept_rows_are_fitted_ones(clf):
    np.testing.assert_allclose(clf.kept_rows_, X.iloc[clf.kept_rows_.index])


def test_the_error_without_a_trait_is_about_that_of_a_fit_without_it(clf):
    def error(fitted):
        return np.mean(fitted.loo_proba_.argmax(axis=1) != fitted.loo_y_)

    lacking = Exact().fit(X.drop(columns="bill_length_mm"), Y)
    assert error(lacking) > error(clf) + 0.1
    assert clf.error_without([]) == pytest.approx(error(clf), abs=0.01)
    assert clf.error_without(["bill_length_mm"]) == pytest.approx(error(lacking), abs=0.02)
    with pytest.raises(ValueError, match="'tail' is no trait in use"):
        clf.error_without(["tail"])


@pytest.mark.parametrize("mend", [True, False])
def test_an_entry_error_is_named_whether_or_not_it_was_set_aside(mend):
    rows = X.copy()
    rows.iloc[5, 0] = 389
    clf = Exact(mend=mend).fit(rows, Y)
    for found in (clf.entry_errors(), clf.entry_errors(rows)):
        assert list(found.itertuples()) == [(5, "bill_length_mm", 389)]
    with pytest.raises(ValueError, match="give the 333 that were fitted"):
        clf.entry_errors(rows[:9])


def test_a_closed_form_takes_missing_values_once_its_inference_allows_them(clf):
    new = X[:20].assign(body_mass_g=np.nan)
    found = copy.copy(clf).set_params(inference="auto").predict_table(new)
    assert found.equals(Exact(BLOCKS, inference="auto").fit(X, Y).predict_table(new))
    with pytest.raises(ValueError, match="needs complete rows"):
        clf.predict(new)


def test_how_a_file_was_read_is_saved_and_its_units_hold(clf, tmp_path):
    clf.reading_ = reading = {"decimal": "comma", "units": {"bill_length_mm": "mm"}}
    again = jsc.load(jsc.save(clf, tmp_path / "model"))
    assert again.reading_ == reading
    with pytest.raises(ValueError, match="another unit"):
        again.predict(X[:1].assign(bill_length_mm="3.9 cm"))


def test_the_seed_repeats_a_fit():
    first = jsc.BayesSetClassifier(inference="gibbs", draws=20, random_state=None).fit(X, Y)
    again = jsc.BayesSetClassifier(inference="gibbs", draws=20, random_state=first.seed_).fit(X, Y)
    np.testing.assert_array_equal(first.model_.draws()["mean"], again.model_.draws()["mean"])


def test_the_facts_are_lines_of_the_summary_and_a_brief_one_has_the_rate(clf):
    summary = " ".join(clf.summary().split())
    assert len(clf.facts_) > 4 and all(f"{name} {text}" in summary for name, text in clf.facts_)
    assert f"{1 - clf.rates().loc['covered', 'rate']:.1%} of them" in clf.summary(brief=True)


def test_too_few_rows_are_warned_of_once_by_name_also_in_a_thread():
    few = Y.groupby(Y).cumcount() < 12
    clf = jsc.SetClassifier(LogisticRegression(), cv=3, guarantee="per_class", mend=False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jsc.JSetClassWarning)
        thread = threading.Thread(target=clf.fit, args=((X[few] - X.mean()) / X.std(), Y[few]))
        thread.start()
        thread.join()
    (message,) = [str(one.message) for one in caught if "needs at least" in str(one.message)]
    assert "Adelie_female (12)" in message
