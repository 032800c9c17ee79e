"""The Gibbs sampler, and inference="auto". All rows are simulated."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import oracles
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

import jsetclass as jsc
from jsetclass import models
from jsetclass.models._chains import Sampler
from jsetclass.models.augmented import fit_by_em
from jsetclass.models.augmented._one_class import OneClass
from jsetclass.models.augmented.gibbs import Gibbs, _tails, _triangular, _variates
from jsetclass.models.data import Dataset

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
KEY = np.array([7, 11], np.uint32)


def classes_of(X, y, heavy=False):
    data = Dataset(X, y, X.shape[1], np.bincount(y))
    em = fit_by_em(data, heavy, None)
    return [OneClass.of_em(em, data, c) for c in range(data.n_classes)]


def test_the_generator_is_jaxs():
    counters = np.append(np.arange(50), np.zeros(50)).astype(np.uint32)
    np.testing.assert_array_equal(_variates.threefry(KEY, 50).ravel(), threefry_2x32(KEY, counters))


@pytest.mark.parametrize("shape", [0.3, 1.0, 4.0, 5e5])
def test_gamma_variates(shape):
    (noise,) = _variates.noise_for(KEY, [(3, 3, (200_000,))], np.float32)
    drawn = np.asarray(_variates.gamma(np.full(200_000, shape, np.float32), noise), float)
    assert stats.kstest(drawn, stats.gamma(shape).cdf).pvalue > 0.001


def test_the_ratio_of_gamma_functions_is_right_in_float32():
    x, a = np.meshgrid(np.geomspace(0.15, 500, 30), np.arange(9) / 2)
    expected = special.gammaln(x + a) - special.gammaln(x) - a * np.log(x)
    np.testing.assert_allclose(_tails._log_gamma_ratio(x, a), expected, atol=1e-4)


def test_triangular_loops():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(3, 20, 6))
    gram, right = jax.numpy.asarray(rows.mT @ rows), jax.numpy.asarray(rng.normal(size=(4, 6)))
    upper, which = np.linalg.cholesky(gram).mT, np.array([2, 0, 0, 1])
    found = _triangular.upper_factors(gram)
    np.testing.assert_allclose(found, upper, atol=1e-5)
    expected = np.linalg.solve(upper[which], right[..., None])[..., 0]
    np.testing.assert_allclose(_triangular.solved(found, which, right), expected, atol=1e-5)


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
        models.fit(X, y, family=family, inference=how, covariates=age, prior=prior)[0]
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
    health = Gibbs(classes_of(X, y), Sampler(4, 250, 50, 0), None).sample_classes()[1]
    assert health.ess.min() > 600


def test_wide_chains_side_by_side_do_not_wait_on_each_other():
    rng = np.random.default_rng(2)
    X, y = oracles.blobs(rng, [8] * 4, d=44)
    X[rng.random(X.shape) < 0.15] = np.nan
    pool = ThreadPoolExecutor(1)
    run = pool.submit(Gibbs(classes_of(X, y), Sampler(4, 50, 50, 0), None).sample_classes)
    assert np.isfinite(run.result(timeout=120)[0].parameters.root).all()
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
