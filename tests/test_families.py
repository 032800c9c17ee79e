"""Families with no closed form: missing values, heavy tails, and a user's own model."""

import pickle

import numpy as np
import numpyro
import numpyro.distributions as dist
import oracles
import pytest
from scipy import special, stats

import jsetclass as jsc
from benchmarks.measure import default_prior
from jsetclass import models


def log_loss(proba, y):
    return -np.log(proba[np.arange(len(y)), y]).mean()


@pytest.fixture(scope="module")
def incomplete_penguins():
    X, y, blocks = jsc.datasets.load_penguins()
    X = X.mask(np.random.default_rng(0).random(X.shape) < 0.2)
    X.loc[y == "Chinstrap_male", "flipper_length_mm"] = np.nan
    X.iloc[0] = np.nan
    return X, y, jsc.BayesSetClassifier(blocks, draws=400).fit(X, y)


@pytest.mark.slow
def test_missing_values_beat_imputing_the_mean_even_with_a_trait_that_a_class_lacks(
    incomplete_penguins,
):
    X, y, clf = incomplete_penguins
    y = np.searchsorted(clf.classes_, y)
    # Imputing gives away the class that lacks a trait, by its constant value; judge on the others.
    known = clf.classes_[y] != "Chinstrap_male"
    imputed = jsc.BayesSetClassifier(inference="exact").fit(X.fillna(X.mean()), y)
    assert not clf.model_.health.poor().any()
    assert log_loss(clf.loo_proba_[known], y[known]) < 0.85 * log_loss(
        imputed.loo_proba_[known], y[known]
    )
    np.testing.assert_allclose(clf.loo_proba_[0], clf.class_prior_)


@pytest.fixture(scope="module")
def heavy_tails():
    rng = np.random.default_rng(1)

    def simulate(n):
        y = np.arange(n) % 2
        return stats.multivariate_t([0, 0], [[1, 0.6], [0.6, 1]], 3).rvs(n, rng) + y[:, None] * [
            40,
            -40,
        ], y

    X, y = simulate(500)
    return simulate, jsc.BayesSetClassifier(family="student", draws=400, outlier_level=0.05).fit(
        X, y
    )


def test_student_learns_its_degrees_of_freedom(heavy_tails):
    clf = heavy_tails[1]
    nu = clf.model_.draws()["nu"]
    assert not clf.model_.health.poor().any()
    assert np.all(np.abs(nu.mean((0, 1)) - 3) < 3 * nu.std((0, 1)))
    assert nu.std((0, 1)).max() < 1


def test_likelihood_with_missing_values_is_the_mean_of_scipys_marginals(heavy_tails):
    model = heavy_tails[1].model_
    X = np.array([[40.5, np.nan], [np.nan, -38.0], [1.0, 2.0], [300.0, 1.0]])
    expected, terms = oracles.mean_over_draws(model.draws(), X)
    by_batch = np.exp(terms - expected[..., None]).reshape(4, 2, 16, -1).mean(axis=3)
    found = model.log_likelihood(X)
    error = np.hypot(found.error, stats.sem(by_batch, axis=2))
    assert np.all(np.abs(found.log_f - expected) < 4 * error)


def test_outliers_under_heavy_tails_and_missing_values(heavy_tails):
    simulate, clf = heavy_tails
    X = simulate(8000)[0]
    X[::3, 0] = np.nan
    assert np.mean(~clf.predict_set(X).any(axis=1)) == pytest.approx(0.05, abs=0.015)
    assert not clf.predict_set([[20.0, 60.0]]).any()


def test_a_saved_model_with_draws_predicts_exactly_as_before(incomplete_penguins, tmp_path):
    X, _, clf = incomplete_penguins
    np.testing.assert_array_equal(
        jsc.load(jsc.save(clf, tmp_path)).predict_proba(X[:20]), clf.predict_proba(X[:20])
    )


def test_a_far_row_is_trusted(incomplete_penguins):
    rows = np.array([[45.0, 15, 215, 5000], [90.0, 5, 300, 9000]])
    found = incomplete_penguins[2].model_.log_likelihood(rows)
    assert found.row_status(models.class_proba(found.log_f)).tolist() == ["trusted"] * 2


@pytest.mark.slow
def test_a_class_with_no_missing_values_has_exact_folds_however_far_its_rows():
    X, y = oracles.blobs(np.random.default_rng(5), [12, 6], d=2, gap=1)
    X[0] += [7, -7]
    X[1] += [2, 2]
    X[13, 1] = np.nan
    prior = default_prior(X, y)
    quick, slow = (models.fit(X, y, loo=how, prior=prior)[1] for how in ("importance", "refit"))
    assert np.abs(models.class_proba(quick.log_f) - models.class_proba(slow.log_f)).max() < 0.03
    exact = [
        oracles.niw_log_predictive(X[i], np.delete(X[:12], i, axis=0), prior) for i in range(12)
    ]
    np.testing.assert_allclose(quick.log_f[:12, 0], exact)


def counts(x):
    rate = numpyro.sample("rate", dist.Gamma(2.0, 0.2).expand([x.shape[1]]).to_event(1))
    numpyro.sample("x", dist.Poisson(rate), obs=x)


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.slow
def test_custom_model_equals_the_gamma_poisson_closed_form(grouped, tmp_path):
    rng = np.random.default_rng(2)
    y = np.repeat([0, 1], [30, 6])
    X = rng.poisson(np.array([[4, 9], [7, 6]])[y])
    X[-1] = [19, 1]
    groups = np.arange(36) // 3 if grouped else np.arange(36)
    clf = jsc.BayesSetClassifier(family=counts, class_prior="flat").fit(
        X, y, groups if grouped else None
    )

    def closed_form(x, rows):
        rate = 0.2 + len(rows)
        return stats.nbinom(2 + rows.sum(0), rate / (rate + 1)).logpmf(x).sum(-1)

    folds = [
        [closed_form(X[i], X[(y == c) & (groups != groups[i])]) for c in (0, 1)] for i in range(36)
    ]
    assert np.abs(clf.loo_proba_ - special.softmax(folds, axis=1)).max() < 0.03
    assert clf.loo_status_[-1] != "trusted"
    predicted = special.softmax([closed_form(X, X[y == c]) for c in (0, 1)], axis=0).T
    assert np.abs(pickle.loads(pickle.dumps(clf)).predict_proba(X) - predicted).max() < 0.03
    assert clf.model_.draws()["rate"].shape == (4, 256, 2, 2)
    with pytest.raises(ValueError, match="family=counts"):
        jsc.load(jsc.save(clf, tmp_path))
    np.testing.assert_array_equal(
        jsc.load(tmp_path, family=counts).predict_proba(X), clf.predict_proba(X)
    )
    if not grouped:
        rate = rng.gamma(2 + X[:30].sum(0), 1 / 30.2, (4000, 2))
        assert np.mean(
            clf.predict_outlier_p_values(rng.poisson(rate))[:, 0] < 0.1
        ) == pytest.approx(0.1, abs=0.02)
        with pytest.raises(ValueError, match="row 1 is impossible under every class"):
            clf.predict([[1, 1], [-1, 2]])


def test_the_folds_of_outliers_are_repaired_and_match_scipy():
    rng = np.random.default_rng(2)
    y = np.repeat([0, 1], [30, 6])
    X = rng.poisson(np.array([[4, 9], [7, 6]])[y])
    X[:4, 0] = [18, 30, 45, 60]
    found = models.fit(X, y, family=counts)[1]
    exact = stats.nbinom(2 + X[:30].sum(0) - X[:30], 29.2 / 30.2).logpmf(X[:30]).sum(1)
    np.testing.assert_allclose(found.log_f[:30, 0], exact, atol=0.3)
    assert np.all(np.abs(found.log_f[:30, 0] - exact) < 5 * found.error[:30, 0])
    assert found.status[3, 0] in (2, 3)  # smoothed or refitted


class DensityOnly(dist.Normal):
    def sample(self, key, sample_shape=()):
        raise NotImplementedError


@pytest.mark.slow
def test_custom_model_that_cannot_simulate_rows_still_marks_outliers():
    def model(x):
        numpyro.sample("x", DensityOnly(numpyro.sample("mean", dist.Normal(0, 5)), 1), obs=x)

    y = np.arange(60) % 2
    X = np.random.default_rng(0).normal(2.0 * y)[:, None]
    clf = jsc.BayesSetClassifier(family=model, draws=200).fit(X, y)
    assert clf.predict_table([[1.0], [30.0]])["stranger"].tolist() == [False, True]


def one_for_each_row(x):
    numpyro.sample(
        "x", dist.Poisson(numpyro.sample("rate", dist.Exponential(1.0).expand(x.shape))), obs=x
    )


@pytest.mark.parametrize(
    ("settings", "gap", "message"),
    [
        (
            {"inference": "exact"},
            True,
            "column 1, row 2 is empty.*inference='nuts' takes missing values",
        ),
        ({"family": counts}, True, "NumPyro model needs complete rows"),
        (
            {"inference": "exact", "family": "student"},
            False,
            "student family has no closed form.*'nuts'",
        ),
        ({"inference": "exact", "loo": "refit"}, False, "use inference='nuts'"),
        ({"inference": "gibbs", "family": counts}, False, "model needs inference='nuts'"),
        ({"family": one_for_each_row}, False, "has a value for each row.*integrate it out"),
        ({"family": "cauchy"}, False, "choose one of 'normal', 'student'"),
    ],
)
def test_unsupported_combinations_are_refused_by_name(settings, gap, message):
    X, y = oracles.blobs(np.random.default_rng(3), [5, 5], d=2)
    X[2, 1] = np.nan if gap else 0
    with pytest.raises(ValueError, match=message):
        jsc.BayesSetClassifier(**settings).fit(X, y)


def test_a_trait_that_a_class_never_had_makes_no_outlier(incomplete_penguins):
    X, y, _ = jsc.datasets.load_penguins()
    p = incomplete_penguins[2].predict_outlier_p_values(X[y == "Chinstrap_male"])
    assert np.median(p[:, 3]) > 0.3
