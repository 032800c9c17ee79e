"""Slow, obvious twins of the fast paths. They share no code with the package."""

import collections
import itertools

import numpy as np
from scipy import special, stats


def all_sets(n_classes):
    return np.array(list(itertools.product([False, True], repeat=n_classes)))


def payoff_table(reward, n_classes):
    return np.array([[reward(s, i) for i in range(n_classes)] for s in all_sets(n_classes)], float)


def dyadic_rows(rng, n, n_classes, total=16):
    """Probabilities in sixteenths: exact in float32, and full of ties, zeros and ones."""
    shapes = rng.dirichlet(np.full(n_classes, 0.5), n)
    return np.array([rng.multinomial(total, shape) for shape in shapes]) / total


def labelled_rows(rng, n, n_classes, concentration=0.5):
    proba = rng.dirichlet(np.full(n_classes, concentration), n)
    return proba, (proba.cumsum(1) > rng.random((n, 1))).argmax(1)


def composite_reward(a, b, blocks):
    def reward(s, i):
        inside = np.sum(s & (blocks == blocks[i]))
        return s[i] - a * max(inside - 1, 0) - b * (s.sum() - inside)

    return reward


def composite_sets(proba, a, b, blocks):
    sets = np.zeros(proba.shape, bool)
    for i, block in enumerate(blocks):
        mates = np.flatnonzero(blocks == block)
        first = mates[proba[:, mates].argmax(1)] == i
        P, Q = proba[:, mates].sum(1), proba[:, blocks != block].sum(1)
        sets[:, i] = proba[:, i] >= Q * b + P * a * ~first
    return sets


def tree_sets(proba, costs, levels):
    """Each class's share of the expected cost, summed over the possible truths."""
    distance = np.sum(levels[:, :, None] != levels[:, None, :], axis=0)
    mates = distance == 0
    first = np.where(mates, proba[:, None, :], -1).argmax(axis=2) == np.arange(proba.shape[1])
    return proba >= proba @ costs[distance] - first * costs[0] * (proba @ mates)


def rates(sets, y, blocks, weights=None):
    missed = np.zeros(4)
    for s, i in zip(np.asarray(sets), y, strict=True):
        chosen, block = set(np.flatnonzero(s)), set(np.flatnonzero(blocks == blocks[i]))
        earned = [chosen == {i}, i in chosen and chosen <= block, i in chosen, bool(chosen & block)]
        missed += ~np.array(earned) * (
            1 / len(y) if weights is None else weights[i] / np.sum(y == i)
        )
    return missed


def niw_posterior(rows, prior):
    n = len(rows)
    mean = rows.mean(0) if n else prior.mean
    gap, kappa = mean - prior.mean, prior.kappa + n
    scale = (
        prior.scale + (rows - mean).T @ (rows - mean) + prior.kappa * n / kappa * np.outer(gap, gap)
    )
    return (prior.kappa * prior.mean + n * mean) / kappa, kappa, prior.df + n, scale


def niw_log_predictive(x, rows, prior, seen=slice(None)):
    mean, kappa, df, scale = niw_posterior(rows, prior)
    df = df - len(mean) + 1
    shape = scale * (kappa + 1) / (kappa * df)
    return stats.multivariate_t(mean[seen], shape[seen][:, seen], df).logpdf(x[..., seen])


def refit_each_fold(X, y, prior, groups=None):
    groups = np.arange(len(y)) if groups is None else groups
    return np.array(
        [
            [niw_log_predictive(x, X[(y == c) & (groups != g)], prior) for c in range(y.max() + 1)]
            for x, g in zip(X, groups, strict=True)
        ]
    )


def blobs(rng, counts, d=3, gap=2.0):
    """Simulated normal classes, each with its own mean and covariance."""
    parts = [
        rng.normal(size=(n, d)) @ (np.eye(d) + 0.3 * rng.normal(size=(d, d)))
        + gap * rng.normal(size=d)
        for n in counts
    ]
    return np.vstack(parts), np.repeat(np.arange(len(counts)), counts)


Prior = collections.namedtuple("Prior", "mean kappa df scale")


def likeliest(evidence):
    """The top of a parabola in the log, through the best three of 25 values from 1 to 10,000."""
    nodes = np.linspace(0, np.log(1e4), 25)
    values = np.array([evidence(np.exp(node)) for node in nodes])
    three = np.clip(values.argmax(), 1, 23) + np.arange(-1, 2)
    a, b, _ = np.polyfit(nodes[three], values[three], 2)
    return np.exp(np.clip(-b / 2 / a, *nodes[three[::2]]) if a < 0 else nodes[values.argmax()])


def default_prior(X, y):
    """The manual's recipe, with the evidence for each df from determinants."""
    classes = [X[y == c] for c in np.unique(y)]
    d, freedom = X.shape[1], len(X) - len(classes)
    pooled = sum((own - own.mean(0)).T @ (own - own.mean(0)) for own in classes) / freedom
    share = (d + 1) / (freedom + d + 1)
    covariance = (1 - share) * pooled + share * np.diag(np.diag(pooled))
    means = np.array([own.mean(0) for own in classes])
    offsets = means - means.mean(0)
    between = np.sum(offsets @ np.linalg.inv(covariance) * offsets) / d / max(len(classes) - 1, 1)

    def evidence(prior):
        total = 0
        for own in classes:
            _, _, df, scale = niw_posterior(own, prior)
            total += special.gammaln((df - np.arange(d)) / 2).sum()
            total -= special.gammaln((prior.df - np.arange(d)) / 2).sum()
            total += prior.df / 2 * np.linalg.slogdet(prior.scale)[1]
            total -= df / 2 * np.linalg.slogdet(scale)[1]
        return total

    def prior_at(excess):
        return Prior(means.mean(0), 1 / max(between, 1), excess + d + 1, excess * covariance)

    return prior_at(likeliest(lambda excess: evidence(prior_at(excess))))


def refit_everything(X, y, groups=None):
    """Each fold from its other rows alone, prior included. Nothing fitted is borrowed."""
    groups = np.arange(len(y)) if groups is None else groups
    log_f = np.empty((len(y), y.max() + 1))
    for group in np.unique(groups):
        out = groups == group
        prior = default_prior(X[~out], y[~out])
        for c in range(y.max() + 1):
            log_f[out, c] = niw_log_predictive(X[out], X[~out & (y == c)], prior)
    return log_f


def mean_over_draws(draws, X, covariates=None):
    """log f (n, N) of a built-in family from its named draws, by SciPy; and each term (n, N, L).

    Covariates are measured from the fitted rows' mean.
    """
    draws = {name: np.concatenate(value) for name, value in draws.items()}
    scale = draws.get("scale", draws.get("covariance"))
    terms = np.zeros((len(X), *scale.shape[1::-1]))
    for (i, x), (c, k) in itertools.product(enumerate(X), np.ndindex(terms.shape[1:])):
        seen = ~np.isnan(x)
        mean = draws["mean"][k, c] + (
            0 if covariates is None else covariates[i] @ draws["slopes"][k, c]
        )
        nu = draws["nu"][k, c] if "nu" in draws else np.inf
        law = stats.multivariate_t(mean[seen], scale[k, c][np.ix_(seen, seen)], nu)
        terms[i, c, k] = law.logpdf(x[seen])
    return special.logsumexp(terms, axis=2, b=1 / terms.shape[2]), terms
