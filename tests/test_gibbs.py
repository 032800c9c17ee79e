"""The Gibbs sampler, and inference="auto". All rows are simulated."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import oracles
import pytest

import jsetclass as jsc
from jsetclass import models

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")


@pytest.mark.parametrize("family", ["normal", "student"])
@pytest.mark.slow
def test_gibbs_and_nuts_draw_the_same_posterior(family):
    """With a covariate, every kind of gap, and a trait that one class never has."""
    rng = np.random.default_rng(0)
    X, y = oracles.blobs(rng, [40, 12], d=4, gap=3)
    age = rng.normal(size=52)
    X += age[:, None] + rng.standard_t(3, (52, 1))
    X[rng.random(X.shape) < 0.25], X[y == 1, 1], X[0] = np.nan, np.nan, [np.nan] * 3 + [1]
    prior = models.Prior(np.zeros(4), 0.2, 9.0, 6 * np.eye(4))
    gibbs, nuts = (
        models.fit(X, y, family=family, inference=how, covariates=age, prior=prior, draws=1000)[0]
        for how in ("gibbs", "nuts")
    )
    assert (gibbs.inference, gibbs.health.poor().any()) == ("gibbs", False)
    assert gibbs.draws().keys() == nuts.draws().keys()
    for name, expected in nuts.draws().items():
        found = gibbs.draws()[name]
        assert found.shape == expected.shape
        for share in (0.1, 0.5, 0.9):
            below = np.mean(found < np.quantile(expected, share, axis=(0, 1)), axis=(0, 1))
            np.testing.assert_allclose(below, share, atol=0.06, err_msg=name)


def test_a_trait_that_few_rows_have_costs_no_mixing():
    X, y = oracles.blobs(np.random.default_rng(1), [500, 500])
    X[2:500, 0], X[500:, 2] = np.nan, np.nan
    health = models.fit(X, y, inference="gibbs", draws=250, warmup=50)[0].health
    assert health.ess.min() > 600


@pytest.mark.slow
def test_wide_chains_side_by_side_do_not_wait_on_each_other():
    rng = np.random.default_rng(2)
    X, y = oracles.blobs(rng, [8] * 4, d=44)
    X[rng.random(X.shape) < 0.15] = np.nan
    pool = ThreadPoolExecutor(1)
    run = pool.submit(
        models.fit, X, y, inference="gibbs", folds=np.arange(32) % 2, draws=50, warmup=50
    )
    assert np.isfinite(run.result(timeout=240)[0].draws()["covariance"]).all()
    pool.shutdown()


@pytest.fixture(scope="module")
def incomplete():
    X, y = oracles.blobs(np.random.default_rng(3), [40, 30], gap=1)
    X[::7, 1], X[3::9, 0] = np.nan, np.nan
    return X, y


@pytest.mark.slow
def test_seeds_progress_and_no_new_compilation(incomplete, compilations):
    stages = {}

    def progress(name, done, total):
        stages[name] = stages.get(name, total) - done

    first = models.fit(*incomplete, inference="gibbs", seed=5, progress=progress)[1].log_f
    assert stages["sampling chains"] == stages["likelihood"] == 0
    with compilations() as seen:
        again, other = (
            models.fit(*incomplete, inference="auto", seed=seed)[1].log_f for seed in (5, 6)
        )
        short = models.fit(*incomplete, inference="gibbs", draws=33, warmup=7)[0]
    np.testing.assert_array_equal(first, again)
    assert 0 < np.abs(models.class_proba(first) - models.class_proba(other)).max() < 0.02
    assert short.draws()["mean"].shape == (4, 33, 2, 3)
    assert not seen


def test_it_compiles_nothing(compilations):
    X, y = oracles.blobs(np.random.default_rng(5), [13, 11], d=7)
    X[::3, 2] = np.nan
    with compilations() as seen:
        model = models.fit(X, y, family="student", inference="gibbs", draws=50)[0]
        assert np.isfinite(model.log_likelihood(X).log_f).all()
    assert not seen


def test_short_chains_are_reported(incomplete):
    with pytest.warns(jsc.JSetClassWarning, match="Gibbs may not have converged"):
        jsc.BayesSetClassifier(inference="gibbs", draws=10).fit(*incomplete)


@pytest.mark.slow
def test_64_bits_give_the_same_probabilities(incomplete):
    narrow = models.fit(*incomplete, inference="gibbs", family="student")[1].log_f
    with jax.enable_x64(True):
        model, wide = models.fit(*incomplete, inference="gibbs", family="student")
    assert model.draws()["nu"].dtype == np.float64
    assert np.abs(models.class_proba(narrow) - models.class_proba(wide.log_f)).max() < 0.02


@pytest.mark.parametrize("inference", ["auto", "gibbs"])
def test_complete_normal_rows_get_the_closed_form_and_take_missing_values_later(
    inference, tmp_path
):
    X, y = oracles.blobs(np.random.default_rng(4), [30, 20], gap=1)
    exact = jsc.BayesSetClassifier(inference="exact").fit(X, y)
    clf = jsc.load(jsc.save(jsc.BayesSetClassifier(inference=inference).fit(X, y), tmp_path))
    np.testing.assert_array_equal(clf.loo_proba_, exact.loo_proba_)
    assert not clf.loo_proba_error_.any() and not clf.predict_proba_error(X).any()
    prior, seen = clf.model_.prior, [0, 2]
    expected = [oracles.niw_log_predictive(X, X[y == c], prior, seen) for c in (0, 1)]
    found = clf.model_.log_likelihood(X * [1, np.nan, 1]).log_f
    np.testing.assert_allclose(found.T, expected)
    assert clf.predict_table(X * [1, np.nan, 1])["traits_used"].eq(2).all()
    if inference == "auto":
        assert "closed form" in clf.summary()
        return
    _, _, df, scale = oracles.niw_posterior(X[y == 1], prior)
    drawn = clf.model_.draws()["covariance"][:, :, 1].mean(axis=(0, 1))
    np.testing.assert_allclose(drawn, scale / (df - 4), atol=0.02 * scale.max() / df)


@pytest.mark.parametrize("family", ["normal", "student"])
@pytest.mark.slow
def test_a_gibbs_fit_is_saved_whole(incomplete, family, tmp_path):
    X, y = incomplete
    clf = jsc.BayesSetClassifier(inference="auto", family=family, draws=200).fit(X, y)
    for copy in (jsc.load(jsc.save(clf, tmp_path)), pickle.loads(pickle.dumps(clf))):
        np.testing.assert_array_equal(copy.predict_proba(X), clf.predict_proba(X))
        np.testing.assert_array_equal(copy.loo_proba_error_, clf.loo_proba_error_)
        np.testing.assert_array_equal(copy.model_.draws()["mean"], clf.model_.draws()["mean"])
        assert copy.summary() == clf.summary()
    assert "Gibbs" in clf.summary()
