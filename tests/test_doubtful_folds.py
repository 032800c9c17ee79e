"""Folds of tables with missing values and entry errors, against independent integrals.

Rows are simulated like crabs: five lengths that nearly all follow one size. Where a class has at
most two missing values, the oracle sums over them on a grid, and needs no chain.
"""

from itertools import islice

import numpy as np
import pytest
from scipy import special

import jsetclass as jsc
from benchmarks import plain_gibbs
from benchmarks.measure import default_prior, slips
from jsetclass import models

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
LENGTHS = np.array([15.0, 13, 32, 36, 14])
PRIOR = models.Prior(LENGTHS, 0.5, 8.0, 2 * (np.outer(LENGTHS, LENGTHS) / 25 + 0.15 * np.eye(5)))
# The oracle's grid is fine near a trait's usual length, and reaches far beyond any entry error.
NODES = np.linspace(-7.5, 7.5, 301)


def crabs(seed, counts):
    rng = np.random.default_rng(seed)
    y = np.repeat(np.arange(len(counts)), counts)
    shapes = LENGTHS * (1 + 0.02 * rng.normal(size=(len(counts), 5)))
    return shapes[y] * rng.normal(1, 0.2, (len(y), 1)) + 0.35 * rng.normal(size=(len(y), 5)), y


def exact_log_f(x, rows, prior):
    """The log density of a row in a class, with the class's missing values summed out."""
    w = np.column_stack([np.ones(len(rows)), rows - prior.mean])
    gram = np.diag(np.append(prior.kappa, np.zeros(5)))
    gram[1:, 1:] = prior.scale
    whole = ~np.isnan(w).any(axis=1)
    gram += w[whole].T @ w[whole]
    log_weight = np.zeros(())
    for row in w[~whole]:
        (j,) = np.flatnonzero(np.isnan(row))
        others = np.delete(np.arange(6), j)
        usual = row[others] @ np.linalg.lstsq(w[whole][:, others], w[whole, j])[0]
        filled = np.tile(row, (len(NODES), 1))
        filled[:, j] = usual + np.sinh(NODES)
        gram = gram[..., None, :, :] + filled[:, :, None] * filled[:, None]
        log_weight = log_weight[..., None] + np.log(np.cosh(NODES))

    df = prior.df + len(rows)
    log_weight = log_weight - df / 2 * np.linalg.slogdet(gram)[1]
    seen = np.flatnonzero(np.append(True, ~np.isnan(x)))
    gram, new = gram[..., seen[:, None], seen], np.append(1, x - prior.mean)[seen]
    k, v, kappa = len(seen) - 1, df - 4, prior.kappa + len(rows)
    before = np.linalg.slogdet(gram)[1] - np.log(kappa)
    after = np.linalg.slogdet(gram + np.outer(new, new))[1] - np.log(kappa + 1)
    log_t = special.gammaln((v + k) / 2) - special.gammaln(v / 2)
    log_t += (v + k - 1) / 2 * before - (v + k) / 2 * after - k / 2 * np.log(np.pi + np.pi / kappa)
    return special.logsumexp(log_weight + log_t) - special.logsumexp(log_weight)


def exact_fold(X, y, i, left_out, prior=None):
    X_rest, y_rest = np.delete(X, left_out, axis=0), np.delete(y, left_out)
    prior = prior or default_prior(X_rest, y_rest)
    return np.array([exact_log_f(X[i], X_rest[y_rest == c], prior) for c in range(y.max() + 1)])


def with_a_far_row():
    """Row 0's third length is ten times too large, and two rows of each class lack that length."""
    X, y = crabs(0, [40, 40])
    X[[5, 6, 45, 46], 2] = np.nan
    X[0, 2] *= 10
    X[0, 4] = np.nan
    return X, y


def assert_errors_cover(found, expected):
    """Row 0 would move its class's missing values, so a mean over imputations falls short."""
    assert np.all(np.abs(found.log_f[0] - expected) < 3 * found.error[0])
    proba = special.softmax(found.log_f, axis=1)
    is_right = np.abs(proba[0] - special.softmax(expected)).max() < 0.05
    assert is_right or found.row_status(proba)[0] == "doubtful"


@pytest.mark.parametrize("grouped", [False, True])
def test_an_entry_errors_own_fold_is_right_or_marked(grouped):
    X, y = with_a_far_row()
    groups = np.arange(80) // 2 if grouped else None
    found = models.fit(X, y, inference="gibbs", groups=groups)[1]
    expected = exact_fold(X, y, 0, [0, 1] if grouped else [0])
    assert_errors_cover(found, expected)


def stepping_stones(x, rows, prior, stones=128, sweeps=500):
    """The log density of a complete row, from plain chains that give it more and more weight."""
    weight = np.geomspace(1e-5, 1, stones)
    kept = np.column_stack([np.append(0, weight[:-1]), np.ones((stones, len(rows)))])
    priors = plain_gibbs.priors_of([prior] * stones)
    rng = np.random.default_rng(0)
    chains = plain_gibbs.imputations(np.vstack([x, rows]), kept, priors, False, rng)
    step = weight - kept[:, 0]
    terms = []
    for at in islice(chains, 100, 100 + sweeps):
        residual = (x - at.mean)[..., None]
        distance = (residual.mT @ np.linalg.solve(at.scale, residual)).ravel()
        stays = at.kappa / (at.kappa + step)
        ratios = len(x) / 2 * np.log(stays[1:] * weight[1:] / weight[:-1])
        ratios -= (at.df / 2 * np.log1p(step * stays * distance))[1:]
        wide = at._replace(kappa=1 / (1 / at.kappa + 1 / weight[0] - 1))
        terms.append(np.append(plain_gibbs.log_predictive(wide, x[None, None], 1)[0], ratios))
    return special.logsumexp(terms, axis=0, b=1 / sweeps).sum()


def test_so_it_is_among_many_missing_values():
    rng = np.random.default_rng(4)
    y = np.repeat([0, 1], [60, 50])
    X = 20 + y[:, None] + 2 * rng.normal(size=(110, 1)) + 0.5 * rng.normal(size=(110, 3))
    X[rng.random(X.shape) < 0.15] = np.nan
    X[0] = [20, 21, 200]
    found = models.fit(X, y, inference="gibbs")[1]
    prior = default_prior(X[1:], y[1:])
    expected = [stepping_stones(X[0], X[1:][y[1:] == c], prior) for c in (0, 1)]
    assert_errors_cover(found, expected)


def test_an_entry_error_in_an_incomplete_row_leaves_the_other_rows_right():
    X, y = crabs(1, [40, 40])
    new = X[2:8] * [1, 1, 1, np.nan, 1]
    X[0, 3] *= 10
    X[0, 0] = X[1, 4] = np.nan
    model, found = models.fit(X, y, inference="gibbs", prior=PRIOR)
    rows = [2, 3, 40, 41, 42]
    expected = [exact_fold(X, y, i, [i], PRIOR) for i in rows]
    assert np.all(np.abs(found.log_f[rows] - expected) < 3 * found.error[rows] + 0.01)
    expected = [exact_log_f(x, X[y == 0], PRIOR) for x in new]
    np.testing.assert_allclose(model.log_likelihood(new).log_f[:, 0], expected, atol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("inference", ["gibbs", "nuts"])
def test_few_folds_of_a_dirty_table_stay_doubtful(inference):
    X, y = crabs(9, [50] * 4)
    rng = np.random.default_rng(9)
    X[rng.random(X.shape) < 0.08] = np.nan
    cells = rng.choice(np.flatnonzero(~np.isnan(X)), 6, replace=False)
    X.flat[cells] *= rng.choice([0.1, 0.2, 5, 10], 6)
    clf = jsc.BayesSetClassifier(family="normal", inference=inference).fit(X, y)
    assert np.mean(clf.loo_status_ == "doubtful") <= 0.02


@pytest.mark.slow
def test_folds_that_share_a_prior_are_close_to_those_that_have_their_own():
    """An entry error widens the prior, so no other row may be left out of it together with one."""
    X, y = slips()
    shared, own = (
        models.fit(X, y, inference="gibbs", loo=how)[1] for how in ("importance", "refit")
    )
    proba = special.softmax([shared.log_f, own.log_f], axis=2)
    marked = (shared.row_status(proba[0]) == "doubtful") | (own.row_status(proba[1]) == "doubtful")
    assert marked.mean() < 0.03
    assert np.abs(proba[0] - proba[1])[~marked].max() < 0.05
