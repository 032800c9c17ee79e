"""Likelihoods from imputations, against plain Gibbs chains. All rows are simulated."""

from functools import cache

import numpy as np
import oracles
import pytest
from scipy import special, stats

import jsetclass as jsc
from benchmarks import plain_gibbs
from jsetclass import models

PRIOR = models.Prior(np.zeros(3), 0.3, 8.0, 4 * np.eye(3))


def softmax(log_f):
    return special.softmax(log_f, axis=1)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_far_out_the_density_falls_like_a_power_of_the_distance():
    X, y = oracles.blobs(np.random.default_rng(2), [20])
    model = models.fit(X, y, family="student", inference="gibbs", prior=PRIOR)[0]
    distance = np.array([1e10, 1e19, 1e28])
    log_f = model.log_likelihood(np.outer(distance, [1, 0, 0])).log_f[:, 0]
    slopes = np.diff(log_f) / np.diff(np.log(distance))
    # A t in three traits has the slope -3 - nu, and ever smaller nu take over.
    assert -3 - np.quantile(model.draws()["nu"], 0.01) < slopes[0] <= slopes[1] < -3


@cache
def table():
    """Missing values of all kinds, a class that lacks a trait, and a class of two rows."""
    rng = np.random.default_rng(0)
    X, y = oracles.blobs(rng, [20, 8, 2], gap=0.7)
    new = X[::3] + rng.normal(size=(10, 3))
    new[np.arange(6), np.arange(6) % 3] = np.nan
    X[np.arange(0, 30, 3), np.arange(10) % 3], X[y == 1, 2] = np.nan, np.nan
    return X, y, new


@cache
def plain_folds(family, n_folds):
    X, y, _ = table()
    folds = [np.flatnonzero(np.arange(30) % n_folds == g) for g in range(n_folds)]
    log_f = plain_gibbs.left_out(X, y, folds, [PRIOR] * n_folds, family == "student", 8, 400)
    return log_f[np.argsort(np.concatenate(folds))]


@cache
def plain_predictions(family):
    X, y, new = table()
    return plain_gibbs.log_likelihood(X, y, PRIOR, family == "student", new, 64, 200)


@pytest.mark.parametrize("family", ["normal", "student"])
@pytest.mark.parametrize(
    ("inference", "n_folds", "loo"),
    [
        ("gibbs", 30, "importance"),
        ("gibbs", 15, "importance"),
        pytest.param("nuts", 30, "importance", marks=pytest.mark.slow),
        pytest.param("gibbs", 15, "refit", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_folds_and_predictions_match_a_plain_chain_for_each(family, inference, n_folds, loo):
    X, y, new = table()
    groups = np.arange(30) % n_folds if n_folds < 30 else None
    # At the default number of NUTS's draws, the class of two rows errs by half of the bound below.
    draws = 1000 if inference == "nuts" else None
    model, found = models.fit(
        X, y, family=family, inference=inference, prior=PRIOR, groups=groups, loo=loo, draws=draws
    )
    for own, expected in (
        (found, plain_folds(family, n_folds)),
        (model.log_likelihood(new), plain_predictions(family)),
    ):
        assert "doubtful" not in own.row_status(softmax(own.log_f))
        assert np.abs(softmax(own.log_f) - softmax(expected)).max() < 0.03
        assert np.abs(np.mean(own.log_f - expected, axis=0)).max() < 0.04


def test_a_class_with_no_missing_values_is_exact_far_out():
    rng = np.random.default_rng(1)
    y = np.repeat([0, 1, 2], [1000, 6, 30])
    X = rng.normal(size=(1036, 2)) * np.array([1, 0.1, 1])[y, None] + 60 * (y == 2)[:, None]
    X[-1, 0] = np.nan
    far = np.column_stack([np.linspace(5, 9, 9), np.zeros(9)])
    model = models.fit(X, y, inference="gibbs")[0]
    found = model.log_likelihood(far)
    exact = [oracles.niw_log_predictive(far, X[y == c], model.prior) for c in (0, 1)]
    np.testing.assert_allclose(found.log_f[:, :2].T, exact, rtol=1e-9)
    assert not found.error[:, :2].any()


@pytest.mark.slow
def test_a_far_row_of_a_student_class_comes_from_its_rare_small_nu(monkeypatch):
    X, y = oracles.blobs(np.random.default_rng(2), [20])
    far = np.array([[300.0, 0, 0], [0, np.nan, -2000.0]])
    settings = {"family": "student", "inference": "gibbs", "prior": PRIOR, "draws": 4000}
    fits = [models.fit(X, y, seed=seed, **settings)[0] for seed in range(4)]
    found = special.logsumexp([own.log_likelihood(far).log_f[:, 0] for own in fits], axis=0, b=0.25)

    # The oracle's chains are led to small nu, and weighted back.
    def lead(nu):
        return -4 * np.log(np.clip(nu, 1, 12))

    monkeypatch.setattr(plain_gibbs, "NU_PRIOR", plain_gibbs.NU_PRIOR + lead(plain_gibbs.NU_GRID))
    kept = plain_gibbs._kept_sweeps(
        X, np.ones((64, 20)), plain_gibbs.priors_of([PRIOR] * 64), True, 200, 0
    )
    pooled = plain_gibbs.Posterior(*map(np.concatenate, kept))
    weights = special.softmax(-lead(pooled.nu))
    expected = [
        special.logsumexp(plain_gibbs.log_predictive(pooled, x[None, None], 160)[:, 0], b=weights)
        for x in far
    ]
    np.testing.assert_allclose(found, expected, atol=1)


def test_covariates_and_a_trait_that_a_class_never_had_match_the_mean_over_draws():
    rng = np.random.default_rng(3)
    X, y, new = table()
    model = models.fit(
        X, y, inference="gibbs", prior=PRIOR, covariates=(age := rng.normal(size=30)), draws=4000
    )[0]
    draws = {name: np.concatenate(value[:, :, 1]) for name, value in model.draws().items()}
    found = model.log_likelihood(new, np.full(10, 0.7))
    mean = draws["mean"] + (0.7 - age.mean()) * draws["slopes"][:, 0]
    for x, log_f, error in zip(new, found.log_f[:, 1], found.error[:, 1], strict=True):
        seen = ~np.isnan(x)
        root = np.linalg.cholesky(draws["covariance"][:, seen][:, :, seen])
        z = np.linalg.solve(root, (x - mean)[:, seen, None])[..., 0]
        terms = np.sum(stats.norm.logpdf(z) - np.log(np.einsum("lii->li", root)), axis=1)
        assert log_f == pytest.approx(
            special.logsumexp(terms, b=1 / 16_000), abs=3 * float(error) + 0.1
        )


@pytest.mark.parametrize(("inference", "gaps"), [("gibbs", True), ("nuts", False)])
@pytest.mark.slow
def test_standard_errors_are_the_spread_between_seeds(inference, gaps):
    X, y = oracles.blobs(np.random.default_rng(5), [40, 40], gap=0.5)
    if gaps:
        X[np.arange(0, 80, 2), np.arange(40) % 3] = np.nan
    settings = {"inference": inference, "prior": PRIOR}
    fits = [jsc.BayesSetClassifier(random_state=seed, **settings).fit(X, y) for seed in range(12)]
    for proba, error in (
        ([own.loo_proba_ for own in fits], [own.loo_proba_error_ for own in fits]),
        ([own.predict_proba(X) for own in fits], [own.predict_proba_error(X) for own in fits]),
    ):
        assert np.sqrt(
            np.var(proba, axis=0, ddof=1).sum() / np.square(error).mean(axis=0).sum()
        ) == pytest.approx(1, abs=0.3)


def test_a_rows_answer_does_not_depend_on_the_others():
    X, y, new = table()
    model = models.fit(X, y, family="student", inference="gibbs", prior=PRIOR)[0]
    alone = [model.log_likelihood(x[None]).log_f[0] for x in new]
    np.testing.assert_allclose(model.log_likelihood(new).log_f, alone, rtol=1e-9)


@pytest.mark.parametrize("family", ["normal", "student"])
@pytest.mark.slow
def test_many_rows_that_lack_the_same_traits_get_the_answers_of_a_few(family):
    X, y, _ = table()
    rng = np.random.default_rng(1)
    age = rng.normal(size=(30, 1))
    model = models.fit(X, y, family=family, inference="gibbs", covariates=age)[0]

    def log_f(new, low, age):
        return model.log_likelihood(new, age, bounds=models.Bounds(low, low + 1)).log_f

    for lacking in ([0], [2], [1, 2], [0, 1, 2]):
        new = rng.normal(size=(300, 3))
        new[::7, 1] = np.nan
        new[:, lacking] = np.nan
        low = np.full(new.shape, np.nan)
        low[::2, 0] = new[::2, 0] - 0.5
        rows = (new, low, rng.normal(size=(300, 1)))
        few = log_f(*(part[:20] for part in rows))
        np.testing.assert_allclose(log_f(*rows)[:20], few, rtol=1e-7)


def test_a_likelihood_that_may_be_far_too_low_is_marked_although_its_probability_is_nil():
    log_f, status = np.array([[0.0, -30.0]] * 2), np.zeros((2, 2), np.int8)
    found = models.Likelihood(log_f, status, np.array([[0, 12.0], [0, 3.0]]))
    assert found.row_status(softmax(log_f)).tolist() == ["doubtful", "trusted"]
    assert len(found) == 2 and found._replace(log_f=log_f + 1).error is found.error


def test_what_stays_doubtful_is_warned_of_and_more_draws_end_that():
    X, y, _ = table()
    clf = jsc.BayesSetClassifier(inference="gibbs", prior=PRIOR, delta=0.2)
    # So low a temperature magnifies every error.
    with pytest.warns(jsc.JSetClassWarning, match=r"of 30 left-out rows are doubtful.*more draws"):
        clf.set_params(temperature=0.1).fit(X, y)
    doubtful = clf.loo_status_ == "doubtful"
    np.testing.assert_array_equal(doubtful, clf.loo_proba_error_.max(axis=1) > 0.01)
    assert f"{doubtful.sum()} rows stay doubtful" in clf.summary()

    far = 4 * np.random.default_rng(6).normal(size=(300, 3))
    with pytest.warns(jsc.JSetClassWarning, match=r"of 300 rows are doubtful"):
        marked = far[clf.retune(temperature=1).predict_status(far) == "doubtful"]
    for method in (clf.predict, clf.predict_proba, clf.predict_set, clf.predict_table):
        with pytest.warns(jsc.JSetClassWarning) as caught:
            method(marked)
        assert sum("doubtful" in str(own.message) for own in caught) == 1
    longer = clf.set_params(draws=16_000).fit(X, y)
    assert np.mean(longer.predict_status(marked) == "doubtful") < 0.5


def test_a_mislabelled_row_that_is_ordinary_in_other_classes_is_not_doubtful():
    rng = np.random.default_rng(0)
    y = np.repeat([0, 1, 2], [12, 60, 60])
    X = rng.normal(size=(132, 3)) + np.array([40, -1, 1])[y, None]
    X[1::9, 1] = np.nan
    X[0] = 0
    found = models.fit(X, y, inference="gibbs", prior=PRIOR._replace(kappa=1e-4))[1]
    proba = softmax(found.log_f)
    plain = plain_gibbs.log_likelihood(
        X[1:], y[1:], PRIOR._replace(kappa=1e-4), False, X[:1], 16, 200
    )
    np.testing.assert_allclose(proba[0], softmax(plain)[0], atol=0.01)
    assert proba[0].max() < 0.9 and found.row_status(proba)[0] != "doubtful"


def test_the_fold_of_an_absurd_value_is_that_of_the_other_rows():
    X, y, _ = table()
    X = np.vstack([X, [1e7, 0, 1]])
    groups = np.append(np.arange(30), 1)
    found = models.fit(X, np.append(y, 0), inference="gibbs", prior=PRIOR, groups=groups)[1]
    assert found.log_f[1, 0] == pytest.approx(plain_folds("normal", 30)[1, 0], abs=0.1)
    assert np.isfinite(found.log_f).all()


def test_rows_with_few_of_many_traits_get_the_marginal_density():
    """One missing cell hardly moves the posterior, so the closed form is nearly the answer."""
    rng = np.random.default_rng(0)
    y = np.arange(400) % 2
    X = rng.standard_normal((400, 30)) + rng.standard_normal((400, 1)) + y[:, None]
    prior = jsc.models.Prior(np.zeros(30), 1.0, 40, np.eye(30))
    new = np.where(rng.random((20, 30)) < 0.1, X[:20], np.nan)
    exact = jsc.models.infer(X, y, 2, prior=prior, draws=10).log_likelihood(new)
    X[0, 0] = np.nan
    model = jsc.models.fit(X, y, inference="gibbs", prior=prior, draws=32)[0]
    np.testing.assert_allclose(model.log_likelihood(new).log_f, exact, atol=0.05)
