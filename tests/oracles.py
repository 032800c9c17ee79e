"""Slow, obvious twins of the fast paths. They share no code with the package."""

import itertools

import numpy as np
from scipy import stats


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
