import as_the_paper
import numpy as np
import oracles
import pytest
from mapie.classification import SplitConformalClassifier
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis as LDA
from sklearn.ensemble import RandomForestClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, ShuffleSplit, cross_val_predict
from sklearn.svm import LinearSVC

import jsetclass as jsc

pytestmark = pytest.mark.filterwarnings("ignore:the classes are so well separated")
X, Y, BLOCKS = jsc.datasets.load_penguins()


def test_out_of_fold_probabilities_are_scikit_learns_and_tuned_as_arrays():
    groups = np.arange(333) % 7
    clf = as_the_paper.Wrapper(LDA(), BLOCKS, cv=GroupKFold(3)).fit(X, Y, groups=groups)
    proba = cross_val_predict(LDA(), X, Y, cv=GroupKFold(3), groups=groups, method="predict_proba")
    np.testing.assert_allclose(clf.loo_proba_, proba)
    choice = jsc.tuning.choose_b(
        proba,
        np.searchsorted(clf.classes_, Y),
        np.repeat(range(3), 2),
        0.5,
        "covered",
        guarantee=None,
    )
    assert clf.reward_.b == choice.b
    np.testing.assert_array_equal(clf.predict_set(X[X.columns[::-1]]), clf.predict_set(X))
    assert len(clf.sweep()) == 24
    with pytest.raises(ValueError, match="one group on both sides"), pytest.warns(UserWarning):
        as_the_paper.Wrapper(LDA(), cv=KFold(3)).fit(X, Y, groups=groups)


def test_a_splitter_that_is_no_partition():
    clf = as_the_paper.Wrapper(LDA(), cv=ShuffleSplit(4, test_size=50, random_state=0)).fit(X, Y)
    assert clf.loo_proba_.shape == (200, 6)
    assert clf.loo_table()["true_class"].tolist() == Y.iloc[clf.loo_rows_].tolist()


def test_a_forests_hard_votes():
    clf = as_the_paper.Wrapper(RandomForestClassifier(10, random_state=0), BLOCKS).fit(X, Y)
    assert {0.0, 1.0} <= set(clf.loo_proba_.ravel())
    assert 1 - clf.loo_table()["covered"].mean() == pytest.approx(clf.choice_.non_reward)
    assert clf.choice_.non_reward <= 0.05


def test_classes_absent_from_a_fold_or_from_calibration():
    with pytest.warns(
        jsc.JSetClassWarning, match="'Chinstrap_female'.*absent from the training rows"
    ):
        clf = as_the_paper.Wrapper(LDA(), BLOCKS, cv=KFold(3), guarantee="per_class").fit(X, Y)
    assert not clf.loo_proba_[-68:, 2:4].any()
    keep = Y != "Gentoo_male"
    with pytest.warns(jsc.JSetClassWarning, match=r"at least 19 rows a class.*Gentoo_male \(0\)"):
        assert clf.calibrate(X[keep], Y[keep]).predict_set(X)[:, 5].all()
    with pytest.warns(jsc.JSetClassWarning, match="'Gentoo_male' has no rows to tune on"):
        assert np.isfinite(clf.retune(guarantee=None, weights="class").choice_.non_reward)
    with pytest.raises(ValueError, match="row 0 has the class 'Emperor'"):
        clf.calibrate(X[:1], ["Emperor"])


def test_own_blocks_give_mapies_lac_sets():
    rng = np.random.default_rng(0)
    X, y = oracles.blobs(rng, [500] * 4, gap=1)
    train, held, new = np.split(rng.permutation(2000), [400, 899])
    lda = LDA().fit(X[train], y[train])
    ours = as_the_paper.Wrapper(
        FrozenEstimator(lda), range(4), delta=0.1, guarantee="marginal"
    ).fit(X[held], y[held])
    theirs = SplitConformalClassifier(
        lda, confidence_level=0.9, conformity_score="lac"
    ).conformalize(X[held], y[held])
    mine, mapies = ours.predict_set(X[new]), theirs.predict_set(X[new])[1][..., 0]
    own, proba = (
        np.sort(lda.predict_proba(X[held])[np.arange(499), y[held]]),
        lda.predict_proba(X[new]),
    )
    np.testing.assert_array_equal(mine, proba >= own[49])
    # MAPIE's quantile may fall on the next calibration score; only entries between the two may
    # differ.
    between = (proba >= own[48]) & (proba <= own[49])
    np.testing.assert_array_equal(mine[~between], mapies[~between])
    assert between.mean() < 0.01
    assert "exact on held-out rows" in ours.summary()


@pytest.mark.parametrize("make", [lambda **k: as_the_paper.Wrapper(LDA(), **k), as_the_paper.Bayes])
def test_calibration_covers_although_the_fit_saw_other_data(make):
    rng = np.random.default_rng(1)
    clf = make(blocks=[0, 0, 1], delta=0.2, guarantee="marginal")
    clf.set_params(**({"inference": "exact"} if "inference" in clf.get_params() else {}))
    X, y = oracles.blobs(rng, [2000] * 3, gap=1)
    clf.fit(X[::50] * 0.5, y[::50])
    covered = []
    for _ in range(150):
        held, new = np.split(rng.permutation(6000)[:349], [49])
        covered.append(
            clf.calibrate(X[held], y[held]).predict_set(X[new])[np.arange(300), y[new]].mean()
        )
    assert np.mean(covered) == pytest.approx(0.8, abs=0.015)


def test_bad_classifiers():
    with pytest.raises(
        ValueError, match="LinearSVC gives no probabilities.*CalibratedClassifierCV"
    ):
        as_the_paper.Wrapper(LinearSVC()).fit(X, Y)
    with pytest.raises(ValueError, match="needs a fitted classifier"):
        as_the_paper.Wrapper(LDA(), cv="prefit").fit(X, Y)


def test_a_fitted_classifier_gets_its_columns_in_its_own_order():
    frozen, turned = FrozenEstimator(LDA().fit(X[::2], Y[::2])), X[X.columns[::-1]]
    clf = as_the_paper.Wrapper(frozen, BLOCKS).fit(turned[1::2], Y[1::2])
    np.testing.assert_allclose(clf.loo_proba_, frozen.predict_proba(X[1::2]))
    np.testing.assert_allclose(clf.predict_proba(turned), frozen.predict_proba(X))


@pytest.mark.parametrize(
    "settings", [{}, {"link": "identity"}, {"guarantee": "per_class"}], ids=str
)
def test_rows_too_easy_to_miss_leave_no_more_misses_to_other_covariates(settings):
    def rows(seed, n):
        rng = np.random.default_rng(seed)
        y, is_hard = rng.integers(4, size=n), rng.integers(2, size=n)
        traits = 3 * np.eye(4)[y] + rng.normal(size=(n, 4)) * (1 + is_hard[:, None])
        return np.column_stack([traits, is_hard]), y

    new, truth = rows(1, 20_000)
    clf = as_the_paper.Wrapper(LDA(), cost_covariates=[-1], delta=0.1, **settings)
    for learn, seed in ((clf.fit, 0), (clf.calibrate, 2)):
        missed = ~learn(*rows(seed, 8000)).predict_set(new)[np.arange(len(truth)), truth]
        easy, hard = (missed[new[:, -1] == side].mean() for side in (0, 1))
        assert easy < 0.06 and hard == pytest.approx(0.1, abs=0.02)
        assert clf.choice_.non_reward == pytest.approx(missed.mean(), abs=0.01)


def test_a_search_is_scored_by_its_best_estimator():
    scorer = jsc.set_scorer("size")
    search = GridSearchCV(jsc.SetClassifier(LDA()), {"delta": [0.02, 0.2]}, scoring=scorer, cv=2)
    search.fit(X, Y)
    sizes = search.best_estimator_.predict_set(X).sum(axis=1)
    assert scorer(search, X, Y) == pytest.approx(-sizes.mean())


@pytest.mark.parametrize(("n", "n_classes", "d"), [(20_000, 20, 60), (6000, 600, 100)])
def test_a_large_tables_fences_rest_on_a_sample_and_still_catch_slips(n, n_classes, d):
    rng, y = np.random.default_rng(0), np.arange(n) % n_classes
    rows = 10 + 0.3 * rng.normal(size=(n_classes, d))[y] + rng.normal(size=(n, d))
    clf, slipped = jsc.SetClassifier(LDA(), cv=2).fit(rows, y), np.arange(500) < 250
    new = 10 + rng.normal(size=(500, d))
    new[slipped, 3] *= 10
    is_empty = ~clf.predict_set(new).any(axis=1)
    assert is_empty[slipped].all() and is_empty[~slipped].mean() < 0.01
