"""Intervals in the models, against SciPy and plain Gibbs chains. All rows are simulated."""

from functools import cache

import numpy as np
import oracles
import plain_censored
import pytest
from scipy import special, stats

from jsetclass import models

PRIOR = models.Prior(np.zeros(3), 0.3, 8.0, 4 * np.eye(3))
INF = np.inf
NAN = np.nan


def softmax(log_f):
    return special.softmax(log_f, axis=1)


def no_bounds(X):
    return models.Bounds(np.full(X.shape, NAN), np.full(X.shape, NAN))


def below(X, limit):
    return models.Bounds(np.where(limit > X, -INF, NAN), np.where(limit > X, limit, NAN))


def test_intervals_have_scipys_probabilities():
    X, y = oracles.blobs(np.random.default_rng(0), [30, 12, 4], d=4, gap=0.6)
    X = X * [1, 10, 0.1, 1] + [0, 50, 0, 0]
    cells = [
        [(-INF, -0.5), 52, 0.02, 0.3],
        [0.2, (400, INF), NAN, 0.3],  # far out in every class
        [(0.1, 0.1001), 45, 0.1, NAN],
        [(-INF, 0), (45, 55), 0.1, NAN],
        [(-INF, 0.4), (-INF, 50), (0, INF), 1.0],
        [(-1, 0), (50, INF), (-0.1, 0.2), (-INF, 1)],
    ]
    low, high = np.transpose([[np.resize(cell, 2) for cell in row] for row in cells], (2, 0, 1))
    bounds = models.Bounds(np.where(low < high, low, NAN), np.where(low < high, high, NAN))
    rows = np.where(low < high, NAN, low)
    model = models.fit(X, y, inference="auto")[0]
    found = model.log_likelihood(rows, bounds=bounds)
    expected = np.empty((6, 3))
    for c in range(3):
        mean, kappa, df, scale = oracles.niw_posterior(X[y == c], model.prior)
        law = (mean, scale * (kappa + 1) / (kappa * (df - 3)), df - 3)
        ends = zip(*plain_censored.ends_of(rows, bounds), strict=True)
        expected[:, c] = [plain_censored.scipy_box(*row, *law) for row in ends]
    np.testing.assert_allclose(found.log_f[:3], expected[:3], atol=0.003)
    assert np.all(np.abs(found.log_f - expected) < 3 * found.error + 0.003)
    np.testing.assert_allclose(softmax(found.log_f), softmax(expected), atol=0.005)
    alone = model.log_likelihood(rows[4:5], bounds=bounds.take(slice(4, 5)))
    np.testing.assert_allclose(alone.log_f[0], found.log_f[4])


@cache
def table():
    """A limit, rounding and empty cells; a class wholly below a limit, and one lacking a trait."""
    X, y = oracles.blobs(np.random.default_rng(0), [16, 8, 6], gap=0.7)
    low, high = bounds = below(X, np.array([np.quantile(X[:, 0], 0.45), -INF, -INF]))
    rounded = np.arange(30) % 3 > 0
    low[rounded, 1] = np.floor(X[rounded, 1])
    high[rounded, 1] = low[rounded, 1] + 1
    low[y == 1, 2], high[y == 1, 2] = -INF, X[y == 1, 2].max() + 0.2
    gaps = np.zeros(X.shape, bool)
    gaps[np.arange(0, 30, 4), np.arange(8) % 3] = gaps[y == 2, 1] = True
    return np.where(gaps | bounds.cells, NAN, X), y, bounds.without(gaps)


@pytest.mark.parametrize(
    ("family", "n_folds", "length"),
    [
        ("normal", 30, (12, 400)),
        ("student", 10, (12, 400)),
        pytest.param("normal", 10, (24, 1200), marks=pytest.mark.slow),
        pytest.param("student", 30, (24, 1200), marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_folds_match_a_plain_chain_for_each(family, n_folds, length):
    X, y, bounds = table()
    fold = np.arange(30) % n_folds
    folds = [np.flatnonzero(fold == i) for i in range(n_folds)]
    f = plain_censored.left_out(
        X, bounds, y, folds, [PRIOR] * n_folds, family == "student", *length
    )
    expected = np.log(f[np.argsort(np.concatenate(folds))])
    groups = fold if n_folds < 30 else None
    model, found = models.fit(
        X, y, family=family, prior=PRIOR, bounds=bounds, groups=groups, draws=2000
    )
    assert model.inference == "gibbs" and not model.health.poor().any()
    assert np.abs(softmax(found.log_f) - softmax(expected)).max() < 0.05
    assert abs(np.mean((found.log_f - expected)[np.arange(30), y])) < 0.03


@pytest.mark.parametrize("family", ["normal", "student"])
def test_a_line_cut_into_intervals_adds_up_to_the_row_without_that_trait(family):
    X, y, bounds = table()
    model = models.fit(X, y, family=family, prior=PRIOR, bounds=bounds)[0]
    for trait in range(3):
        rows = np.tile([0.3, -0.2, 0.5], (4, 1))
        rows[:, trait] = NAN
        pieces = no_bounds(rows)
        pieces.low[:3, trait], pieces.high[:3, trait] = [-INF, -1, 0.5], [-1, 0.5, INF]
        log_f, error = (found := model.log_likelihood(rows, bounds=pieces)).log_f, found.error
        total = special.logsumexp(log_f[:3], axis=0)
        assert np.all(np.abs(total - log_f[3]) < 0.02 + 2 * error.max(axis=0))


def test_narrow_intervals_give_the_closed_form_with_each_folds_own_prior():
    X, y = oracles.blobs(np.random.default_rng(1), [14, 10, 6], gap=0.7)
    found = models.fit(X * NAN, y, bounds=(X - 5e-4, X + 5e-4))[1]
    expected = models.leave_one_out(X, y, 3) + 3 * np.log(1e-3)
    np.testing.assert_allclose(softmax(found.log_f), softmax(expected), atol=0.02)
    assert abs(np.mean(found.log_f - expected)) < 0.02


def test_a_class_is_learnt_from_below_its_limit():
    rng = np.random.default_rng(2)
    y = np.repeat([0, 1], 600)
    X = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 1200) + np.outer(y, [1, -0.5])
    model = models.fit(X, y, bounds=below(X, 0.3))[0]
    draws = model.draws()
    np.testing.assert_allclose(draws["mean"].mean(axis=(0, 1)), [[0, 0], [1, -0.5]], atol=0.15)
    covariance = draws["covariance"].mean(axis=(0, 1))
    np.testing.assert_allclose(covariance, [[[1, 0.6], [0.6, 1]]] * 2, atol=0.2)


def test_an_outlier_is_one_only_if_its_whole_interval_is_far():
    X, y = oracles.blobs(np.random.default_rng(3), [40, 40])
    model = models.fit(X, y, inference="auto")[0]
    rows = np.tile(X[y == 0].mean(axis=0), (3, 1))
    bounds = no_bounds(rows)
    bounds.low[:, 1], bounds.high[:, 1] = [-INF, -500, -INF], [500, INF, -500]
    p = model.outlier_p_values(rows, None, bounds)
    assert p[:2, 0].min() > 0.5 and p[2].max() < 1e-4


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"inference": "exact"}, "inference='exact', takes no intervals; inference='auto' does"),
        ({"family": lambda x: None}, "NumPyro model takes no intervals"),
        ({"bounds": (np.zeros(3), np.ones(3))}, r"a pair \(low, high\), each with X's shape"),
        ({"bounds": (np.ones((30, 3)),) * 2}, "1 to 1 in row 0, column 0; give low < high"),
    ],
)
def test_what_cannot_take_intervals_says_so(settings, message):
    X, y, bounds = table()
    with pytest.raises(ValueError, match=message):
        models.fit(X, y, **{"bounds": bounds} | settings)


def test_a_rank_that_no_class_varies_in_is_likely_but_not_certain():
    X, y = oracles.blobs(np.random.default_rng(4), [15, 15, 15], gap=0.5)
    bounds = no_bounds(X)
    bounds.low[:, 0], bounds.high[:, 0] = np.where(y > 0, 0.5, -INF), np.where(y > 0, INF, 0.5)
    model, found = models.fit(X, y, bounds=bounds, draws=500)
    assert np.mean(found.log_f.argmax(axis=1)[y == 0] == 0) == 1
    alone = model.log_likelihood(X[:1] * NAN, bounds=bounds.take(slice(1)))
    assert np.all((np.exp(alone.log_f[0, 1:]) > 1e-4) & (np.exp(alone.log_f[0, 1:]) < 0.1))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("ends", [(-INF, 1e300), (-1e9, 1e12)])
def test_an_interval_that_holds_everything_is_a_missing_value(ends):
    X, y = oracles.blobs(np.random.default_rng(5), [15, 15], gap=0.7)
    X[0, 0] = NAN
    bounds = no_bounds(X)
    bounds.low[0, 0], bounds.high[0, 0] = ends
    model, found = models.fit(X, y, bounds=bounds, prior=PRIOR)
    expected = models.fit(X, y, inference="gibbs", prior=PRIOR)[1]
    np.testing.assert_allclose(softmax(found.log_f), softmax(expected.log_f), atol=0.02)
    bounds.low[1:3, 1], bounds.high[1:3, 1] = [1e300, 1e9], [INF, 1e9 + 1]
    assert model.outlier_p_values(X, None, bounds)[1:3].max() < 0.001
    assert np.isfinite(model.log_likelihood(X, bounds=bounds).log_f).all()


@pytest.mark.slow
def test_a_fold_of_coarse_ranks_is_a_fit_on_the_other_rows_prior_included():
    X, y = oracles.blobs(np.random.default_rng(6), [10, 10, 10], d=5, gap=0.6)
    bounds = models.Bounds(np.where(X > 0, 0, -INF), np.where(X > 0, INF, 0))
    found = softmax(models.fit(X, y, bounds=bounds)[1].log_f)
    for out in (np.arange(30) == row for row in np.argsort(found.max(axis=1))[:5]):
        model = models.fit(X[~out], y[~out], bounds=bounds.take(~out))[0]
        expected = softmax(model.log_likelihood(X[out], bounds=bounds.take(out)).log_f)
        np.testing.assert_allclose(found[out], expected, atol=0.03)


@pytest.mark.parametrize(
    ("a", "b"), [(-1, 2), (-INF, 0.3), (-INF, -40), (25, INF), (6, 6.5), (-9, INF), (1, 1.001)]
)
def test_an_interval_of_one_trait_has_scipys_probability_however_far_or_narrow(a, b):
    X = np.random.default_rng(6).normal(size=(400, 1))
    prior = models.Prior(np.zeros(1), 1.0, 3.0, np.eye(1))
    model = models.fit(X, np.zeros(400, int), inference="auto", prior=prior)[0]
    mean, kappa, df, scale = oracles.niw_posterior(X, prior)
    law = stats.t(df, mean[0], np.sqrt(scale[0, 0] * (kappa + 1) / kappa / df))
    right = np.log(law.sf(a) - law.sf(b) if a > 0 else law.cdf(b) - law.cdf(a))
    found = model.log_likelihood(
        [[NAN]], bounds=models.Bounds(np.full((1, 1), a), np.full((1, 1), b))
    )
    assert abs(found.log_f[0, 0] - right) < 4 * found.error[0, 0] + 1e-3
