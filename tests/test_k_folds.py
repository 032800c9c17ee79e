"""``BayesSetClassifier(cv=...)``, against real refits. The rows are simulated."""

import pickle

import numpy as np
import oracles
import pytest
import saved_files
from sklearn import model_selection as splitters

import jsetclass as jsc

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")

X, Y = oracles.blobs(np.random.default_rng(0), [50, 40, 30], d=2, gap=1.0)
ANIMALS = np.arange(len(Y)) // 2
SPLITTER = splitters.StratifiedKFold(4, shuffle=True, random_state=0)


def exact(**settings):
    return jsc.BayesSetClassifier(inference="exact", **settings)


@pytest.mark.parametrize(("inference", "tolerance"), [("exact", 1e-9), ("nuts", 0.03)])
def test_a_splitter_gives_scikit_learns_cross_validated_probabilities(inference, tolerance):
    right = splitters.cross_val_predict(exact(), X, Y, cv=SPLITTER, method="predict_proba")
    clf = jsc.BayesSetClassifier(inference=inference, cv=SPLITTER).fit(X, Y)
    np.testing.assert_allclose(clf.loo_proba_, right, atol=tolerance)
    assert "leaving out each of 4 folds" in clf.summary()


@pytest.mark.parametrize("family", ["normal", "auto"])
def test_folds_do_not_make_rows_count_as_dependent(family):
    by_row, by_fold = (exact(family=family, cv=cv).fit(X, Y) for cv in (None, 3))
    assert "groups" not in by_fold.summary()
    files = [saved_files.saved(clf) for clf in (by_row, by_fold)]
    worth = [
        own["fit"]["source"]["model"]["outlier_reference"]["independent_rows"] for own in files
    ]
    assert files[1]["tuning"]["rule"]["design_effect"] == 1
    assert worth[1] == pytest.approx(worth[0], rel=0.05)
    assert np.abs(by_fold.predict_proba(X) - by_row.predict_proba(X)).mean() < 0.03
    assert " 3 folds" in by_fold.summary()


def test_a_number_of_folds_is_stratified_and_keeps_groups_whole():
    fold = saved_files.saved(exact(cv=5).fit(X, Y, ANIMALS))["fit"]["left_out"]["fold"]
    assert (fold[::2] == fold[1::2]).all()
    assert np.bincount(3 * fold + Y).reshape(5, 3).tolist() == [[10, 8, 6]] * 5


@pytest.mark.parametrize(
    ("cv", "groups", "cause"),
    [
        (1, None, "cv is 1; give a whole number >= 2"),
        (2.5, None, "cv is 2.5"),
        (61, ANIMALS, "only 60 groups"),
        (splitters.ShuffleSplit(3, random_state=0), None, "must test each row once"),
        (splitters.TimeSeriesSplit(3), None, "must test each row once"),
        (SPLITTER, ANIMALS, "one group on both sides"),
    ],
)
def test_folds_that_one_fit_cannot_serve_are_refused(cv, groups, cause):
    with pytest.raises(ValueError, match=cause):
        exact(cv=cv).fit(X, Y, groups)


@pytest.mark.parametrize("cv", [5, SPLITTER])
def test_folds_are_saved(cv, tmp_path):
    clf = exact(cv=cv).fit(X, Y)
    path = jsc.save(clf, tmp_path)
    for opened in (jsc.load(path), pickle.loads(pickle.dumps(clf))):
        np.testing.assert_array_equal(opened.loo_proba_, clf.loo_proba_)
        assert opened.summary() == clf.summary()
        np.testing.assert_allclose(opened.fit(X, Y).loo_proba_, clf.loo_proba_)
