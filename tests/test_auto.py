"""The automatic family. All rows are simulated."""

import pickle
from functools import partial

import jax
import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import optimize, special, stats
from sklearn.linear_model import LogisticRegression

import jsetclass as jsc
from jsetclass import models
from jsetclass.models.ensemble import _candidates, _fit, _folds, _forest, _stacking, _tiles
from jsetclass.models.ensemble._view import View, fit_transform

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
    return Auto(guarantee="marginal").fit(X, Y)


@pytest.fixture(scope="module")
def view():
    rows = np.column_stack([np.random.default_rng(2).normal(size=len(Y)), X])
    rows = (rows - rows.mean(0)) / rows.std(0)
    return View.of(rows, Y, _tiles.CentreLayout.of(np.bincount(Y)), 4, bent=False)


def queries(view):
    rows = view.rows[:12] * np.linspace(1, 30, 12)[:, None] ** (np.arange(12) % 2)[:, None]
    rows[3, 1], rows[4, 2:4], rows[5, 1:4] = np.nan, np.nan, np.nan
    return rows


def residuals(density, rows, c):
    return rows[..., 1:] - density.trend[c, 0] - rows[..., :1] * density.trend[c, 1]


@pytest.mark.parametrize("fit", [_candidates.student, partial(_candidates.kernels, width=0.25)])
def test_ellipses_are_scipys_t_and_its_marginals(view, fit):
    density, rows = fit(view), queries(view)
    found = density.start(rows)()
    for (i, row), c in ((pair, c) for pair in enumerate(rows) for c in range(3)):
        seen = ~np.isnan(row[1:])
        scale = np.linalg.inv(density.whiten[c].T @ density.whiten[c])[seen][:, seen]
        centres = residuals(density, view.rows[c == Y], c) if density.centres else np.zeros((1, 4))
        offsets = (residuals(density, row, c) - centres)[:, seen]
        terms = np.ravel(stats.multivariate_t(shape=scale, df=5).logpdf(offsets))
        assert found[i, c] == pytest.approx(special.logsumexp(terms, b=1 / len(terms)), abs=2e-3)


def test_many_rows_with_one_pattern_get_what_each_would_alone(view):
    density, rows = _candidates.kernels(view, 0.25), view.rows * [1, 1, np.nan, 1.1, np.nan]
    np.testing.assert_allclose(density.start(rows)()[:9], density.start(rows[:9])(), atol=1e-3)


def test_the_normal_candidate_is_the_normal_family():
    rows = (X - X.mean(0)) / X.std(0)
    view = View.of(rows, Y, _tiles.CentreLayout.of(np.bincount(Y)), 4, bent=False)
    prior = oracles.default_prior(rows, Y)
    right = [oracles.niw_log_predictive(rows[:20], rows[c == Y], prior) for c in range(3)]
    np.testing.assert_allclose(_candidates.normal(view).start(rows[:20])().T, right, atol=1e-4)


def test_diamonds_are_the_plain_sum(view):
    density, rows = _candidates.discriminant_l1_kernels(view, 0.05), queries(view)
    k = np.sum(~np.isnan(rows[:, 1:]), axis=1, keepdims=True)
    right = []
    for c in range(3):
        offsets = residuals(density, rows, c)[:, None] - residuals(density, view.rows[c == Y], c)
        terms = (k + np.nansum(np.abs(offsets) / density.width[c], axis=2)) ** -(k + 5.0)
        right.append(np.log(terms.mean(axis=1)))
    np.testing.assert_allclose(
        special.log_softmax(density.start(rows)(), 1), special.log_softmax(right, 0).T, atol=1e-3
    )


def test_the_logistic_candidate_is_scikit_learns(view):
    peer = LogisticRegression(tol=1e-8, max_iter=1000).fit(view.adjusted, Y)
    found = special.softmax(_candidates.Logistic.of(view).start(view.rows)(), axis=1)
    np.testing.assert_allclose(found, peer.predict_proba(view.adjusted), atol=0.01)


def test_the_forest_s_arrays_answer_as_its_trees_do(view, monkeypatch):
    monkeypatch.setattr(_forest, "PAST_A_TIE", 0)
    monkeypatch.setattr(_forest, "canonical_order", lambda *_: np.arange(len(Y)))
    rows = view.adjusted.astype(np.float32)
    votes = np.mean(
        [tree.predict(rows)[..., 0] for tree in _forest._grown(rows, Y, len(Y))], axis=0
    )
    found = np.exp(_forest.Forest.of(view).start(view.rows)())
    np.testing.assert_allclose(found, 3 * votes + _forest.FLOOR, atol=1e-5)


def test_histograms_find_the_true_log_odds():
    y = np.arange(40_000) % 2
    rows = np.random.default_rng(3).normal(y[:, None] * [0.8, 0], 1)
    view = View.of(rows, y, _tiles.CentreLayout.of(np.bincount(y)), 2, bent=False)
    new = np.array([[-0.5, 0], [0.4, 1], [1.3, np.nan]])
    log_f = _candidates.histograms(view).start(view.transform.apply(new))()
    np.testing.assert_allclose(log_f[:, 1] - log_f[:, 0], 0.8 * (new[:, 0] - 0.4), atol=0.1)


@pytest.mark.parametrize("candidate", _candidates.CANDIDATES, ids=lambda one: one.name)
@pytest.mark.parametrize("lacking", [False, True])
def test_the_host_and_the_kernels_agree(view, monkeypatch, candidate, lacking):
    rows = np.where((lacking & (Y == 1))[:, None] & (np.arange(5) == 2), np.nan, view.rows)
    density = candidate.fit(View.of(rows, Y, view.layout, 4, bent=False))
    on_host = density.start(queries(view))()
    monkeypatch.setattr(jsc._engine, "on_cpu", lambda: False)
    np.testing.assert_allclose(density.start(queries(view))(), on_host, atol=2e-3)


def test_every_candidate_lowers_for_accelerators(view, monkeypatch):
    calls = []
    monkeypatch.setattr(jsc._engine, "on_cpu", lambda: False)
    monkeypatch.setattr(
        jsc._engine, "start_rows", lambda *call: calls.append(call) or (lambda: np.zeros((1, 3)))
    )
    for candidate in _candidates.CANDIDATES:
        candidate.fit(view).start(view.rows[:1])()
        candidate.fit(view).start(queries(view)[3:4])()
    kinds = {(call[0], jax.tree.structure(call[2])): call for call in calls}
    assert len(kinds) == 6
    for kernel, rows, density, *_ in kinds.values():
        lowered = jax.export.export(jax.jit(kernel), platforms=["cuda", "tpu"])(rows, density)
        text = lowered.mlir_module()
        assert "f64>" not in text and "callback" not in text
        assert all("HIGHEST" in line for line in text.splitlines() if "dot_general %" in line)


def test_the_weights_are_scipys_minimum():
    rng = np.random.default_rng(4)
    y, counts = rng.integers(3, size=200), np.array([5, 3, 2])
    log_f = rng.normal(size=(4, 200, 3)) + np.array([1, 2, 0, -1])[:, None, None] * np.eye(3)[y]

    def loss(w):
        log_p = special.log_softmax(np.tensordot(w, log_f, 1) + np.log(counts), axis=1)
        return 15 * np.sum((w - 1 / 8) ** 2) - log_p[np.arange(200), y].sum()

    right = optimize.minimize(loss, np.ones(4), bounds=[(0, None)] * 4).x
    found = _stacking.best_weights(_stacking.Scored.of(log_f, y, counts), np.ones(200))
    np.testing.assert_allclose(found, right, atol=2e-3)
    assert found[3] == 0


def test_a_transform_straightens_skew_of_either_sign_and_goes_on_beyond_its_range():
    z = np.random.default_rng(5).normal(size=600)
    table = np.column_stack([np.exp(z), -np.exp(z), z])
    transform = fit_transform(table, np.arange(600) % 2, bent=True)
    assert np.abs(stats.skew(transform.apply(table))).max() < 0.4 and transform.bend[2] == 0
    far = transform.apply(np.array([[-1e6], [-5.0], [1.0], [1e6]]) * np.ones(3))
    assert np.isfinite(far).all() and (np.diff(far, axis=0) > 0).all()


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
    complete, own = fitted.model_.product.weights_for([4, 4 - len(hidden)], None)
    assert not np.allclose(own.mean, complete.mean)
    np.testing.assert_allclose(
        fitted.predict_proba(np.vstack([new[:1], NEW[:1]]))[0], proba[0], 1e-4
    )


def test_a_prediction_changes_nothing_that_is_saved():
    clf = Auto().fit(X, Y)
    before = pickle.dumps(clf)
    clf.predict_table(NEW[:5] * [1, np.nan, np.nan, 1])
    assert pickle.dumps(clf) == before


def test_a_saved_model_fits_nothing_for_a_row_with_missing_values(fitted, tmp_path, monkeypatch):
    new = NEW[:50] * [1, np.nan, np.nan, 1]
    jsc.save(fitted, tmp_path / "model")
    afresh = pickle.loads(pickle.dumps(fitted))
    object.__setattr__(afresh.record_.fit.folds.kept, "learners", None)
    expected = afresh.predict_b(new)
    monkeypatch.setattr(_folds, "fit_learners", None)
    loaded = jsc.load(tmp_path / "model")
    np.testing.assert_allclose(loaded.predict_b(new), expected, rtol=1e-5)
    assert loaded.predict_set(new).shape == (50, 3)


@pytest.mark.slow
def test_scattered_missing_values_are_calibrated_and_covered_where_rare_patterns_share_a_trial(
    monkeypatch,
):
    monkeypatch.setattr("jsetclass.models._hidden_traits.patterns_afforded", lambda *_: 2)
    clf = Auto(guarantee="marginal").fit(X, Y)
    new = np.where(np.random.default_rng(13).random(NEW.shape) < 0.4, np.nan, NEW)
    proba = clf.predict_proba(new)
    assert proba.max(axis=1).mean() == pytest.approx(np.mean(proba.argmax(1) == TRUTH), abs=0.05)
    assert 0.93 < covered(clf, new, TRUTH) < 0.99
    assert len(clf.record_.tuning.b_by_pattern) <= 5
    np.testing.assert_array_equal(clf.predict_p_values(new) > 0.05, clf.predict_set(new))


@pytest.mark.parametrize("all_are_weighed", [True, False])
def test_a_groups_fold_is_a_fit_on_the_other_groups(all_are_weighed, monkeypatch):
    """Real weights rest on nested folds, so these only count the rows that they were shown.

    Rows past those that are weighed get their folds by another path.
    """

    def counted(scored, share, start=None):
        seen = np.count_nonzero(share) if all_are_weighed else 200
        return np.full(len(scored.lead), seen / 2000)

    for module in (_fit, _folds):
        monkeypatch.setattr(module, "best_weights", counted)
    if not all_are_weighed:
        monkeypatch.setattr(_folds.FoldedRows, "trial_rows", lambda table, _: table.rows[:100])
    groups = np.arange(len(Y)) // 3 % 8
    out = groups == 5
    found = models.fit(X, Y, family="auto", groups=groups)[1].log_f[out]
    others = models.fit(X[~out], Y[~out], family="auto", groups=groups[~out])[0]
    expected = others.log_likelihood(X[out]).log_f
    np.testing.assert_allclose(*special.log_softmax([found, expected], axis=2), atol=2e-3)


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


def test_a_new_candidate_needs_only_its_line(monkeypatch):
    extra = _candidates.Candidate(
        "wide kernels", _candidates.RAW, partial(_candidates.kernels, width=0.6)
    )
    for module in ("_members", "_candidates"):
        monkeypatch.setattr(f"jsetclass.models.ensemble.{module}.CANDIDATES", (extra,))
    clf = pickle.loads(pickle.dumps(Auto().fit(X, Y)))
    assert "wide kernels 100%" in clf.summary()
    monkeypatch.undo()
    assert clf.score(NEW * [1, 1, 1, np.nan], TRUTH) > 0.6


@pytest.mark.slow
def test_a_large_class_has_only_so_many_centres():
    rows, y = shapes(10, 18_000)
    model, left_out = models.fit(rows, y, family="auto")
    assert len(model.product.held.y) == 3000
    new = models.class_proba(model.log_likelihood(NEW).log_f)
    loss = log_loss(models.class_proba(left_out.log_f), y)
    assert loss == pytest.approx(log_loss(new, TRUTH), abs=0.03)


@pytest.mark.slow
def test_the_default_family_suggests_it_only_where_it_helps():
    def suggests(rows, y):
        clf = jsc.BayesSetClassifier(inference="exact").fit(rows, y)
        return any("family='auto'" in text for text in clf.warnings_)

    rows, y = shapes(11, 600)
    assert suggests(np.column_stack([rows[:, :2] + 2 * np.sign(rows[:, 1:2]), rows[:, 3]]), y)
    rng = np.random.default_rng(12)
    assert not any(suggests(*oracles.blobs(rng, [60] * 4, d, 1.0)) for d in range(1, 30, 2))


def test_a_prior_is_refused():
    with pytest.raises(ValueError, match="leave prior out"):
        Auto(prior=models.Prior(np.zeros(4), 1, 9, np.eye(4))).fit(X, Y)
