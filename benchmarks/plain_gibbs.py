"""A textbook Gibbs sampler in NumPy, for one class with missing values or heavy tails.

It is the peer of the benchmarks and the oracle of the tests, so it shares no code with jsetclass.
Its chains run side by side, each under its own prior and without its own rows.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

NU_GRID = np.geomspace(0.3, 200, 60)
# The log prior of log nu, for nu ~ Gamma(2, rate 0.1).
NU_PRIOR = 2 * np.log(NU_GRID) - 0.1 * NU_GRID


class Posterior(NamedTuple):
    """A normal-inverse-Wishart for each chain, with its degrees of freedom if tails are heavy."""

    mean: np.ndarray
    kappa: np.ndarray
    df: np.ndarray
    scale: np.ndarray
    weight: np.ndarray | None = None  # of each row
    nu: np.ndarray | None = None


def priors_of(priors: list[Any]) -> Posterior:
    return Posterior(*(np.array([prior[i] for prior in priors], float) for i in range(4)))


def _patterns(X: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The rows of each pattern, with the traits that they have and lack."""
    masks, which = np.unique(np.isnan(X), axis=0, return_inverse=True)
    return [
        (np.flatnonzero(which == i), np.flatnonzero(~mask), np.flatnonzero(mask))
        for i, mask in enumerate(masks)
    ]


def _updated(prior: Posterior, rows: np.ndarray, weight: np.ndarray) -> Posterior:
    kappa = prior.kappa + weight.sum(axis=1)
    total = prior.kappa[:, None] * prior.mean + np.sum(weight[..., None] * rows, axis=1)
    mean = total / kappa[:, None]
    centred = rows - mean[:, None]
    offset = (prior.mean - mean)[:, None]
    scale = prior.scale + centred.mT @ (weight[..., None] * centred)
    scale += prior.kappa[:, None, None] * offset.mT @ offset
    return Posterior(mean, kappa, prior.df + np.sum(weight > 0, axis=1), scale)


def _covariance(posterior: Posterior, rng: np.random.Generator) -> np.ndarray:
    chains, d = posterior.mean.shape
    bartlett = np.tril(rng.standard_normal((chains, d, d)), -1)
    bartlett[:, range(d), range(d)] = rng.chisquare(posterior.df[:, None] - np.arange(d)) ** 0.5
    root = np.linalg.solve(bartlett, np.linalg.cholesky(posterior.scale).mT)
    return root.mT @ root


def _drawn_nu(
    distance: np.ndarray, seen: np.ndarray, kept: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    nu = NU_GRID[:, None]
    constant = special.gammaln((nu + seen) / 2) - special.gammaln(nu / 2) - seen / 2 * np.log(nu)
    terms = constant - (nu + seen) / 2 * np.log1p(distance[:, None] / nu)
    log_p = NU_PRIOR + (terms @ kept[..., None])[..., 0]
    return NU_GRID[np.argmax(log_p + rng.gumbel(size=log_p.shape), axis=1)]


def imputations(
    X: np.ndarray, kept: np.ndarray, prior: Posterior, heavy: bool, rng: np.random.Generator
) -> Iterator[Posterior]:
    """The posterior given each sweep's imputation. ``kept`` (chains, rows) is 1 or 0."""
    chains, d = prior.mean.shape
    parts = _patterns(X)
    seen = np.sum(~np.isnan(X), axis=1)
    rows = np.where(np.isnan(X), prior.mean[:, None], X)
    weight = kept.astype(float)
    nu = None
    while True:
        posterior = _updated(prior, rows, weight)
        yield posterior._replace(weight=weight, nu=nu)
        covariance = _covariance(posterior, rng)
        inverses = [np.linalg.inv(covariance[:, has[:, None], has]) for _, has, _ in parts]

        # The mean is drawn with the missing values integrated out, or it would crawl in a rare
        # trait.
        precision = prior.kappa[:, None, None] * np.linalg.inv(covariance)
        pull = precision @ prior.mean[..., None]
        for (own, has, _), inverse in zip(parts, inverses, strict=True):
            precision[:, has[:, None], has] += weight[:, own].sum(axis=1)[:, None, None] * inverse
            pull[:, has] += inverse @ (weight[:, own] @ X[own][:, has])[..., None]
        pull += np.linalg.cholesky(precision) @ rng.standard_normal((chains, d, 1))
        mean = np.linalg.solve(precision, pull).mT

        residuals = [X[own][:, has] - mean[..., has] for own, has, _ in parts]
        if heavy:
            distance = np.empty(kept.shape)
            for (own, _, _), inverse, residual in zip(parts, inverses, residuals, strict=True):
                distance[:, own] = np.sum(residual @ inverse * residual, axis=-1)
            nu = _drawn_nu(distance, seen, kept, rng)
            weight = kept * rng.gamma((nu[:, None] + seen) / 2, 2 / (nu[:, None] + distance))
        for (own, has, lacks), inverse, residual in zip(parts, inverses, residuals, strict=True):
            if len(lacks):
                cross = covariance[:, has[:, None], lacks]
                slopes = inverse @ cross
                root = np.linalg.cholesky(covariance[:, lacks[:, None], lacks] - cross.mT @ slopes)
                noise = rng.standard_normal((chains, len(own), len(lacks))) @ root.mT
                noise /= np.sqrt(np.where(kept, weight, 1)[:, own, None])
                rows[:, own[:, None], lacks] = mean[..., lacks] + residual @ slopes + noise


def log_predictive(
    posterior: Posterior, X: np.ndarray, nodes: int, own: np.ndarray | None = None
) -> np.ndarray:
    """Each chain's t at rows that share their missing values: X is (1 or chains, rows, d).

    Rows that are the class's ``own``, by their numbers in it, are first taken out of it.
    """
    has = np.flatnonzero(~np.isnan(X[0, 0]))
    k = len(has)
    v = posterior.df[:, None, None] - X.shape[-1] + 1
    scale = posterior.scale[:, has[:, None], has]
    residual = X[..., has] - posterior.mean[:, None, has]
    distance = np.sum(residual @ np.linalg.inv(scale) * residual, axis=-1, keepdims=True)
    kappa = posterior.kappa[:, None, None]
    log_det = np.linalg.slogdet(scale)[1][:, None, None]
    if own is not None and posterior.weight is not None:
        weight = posterior.weight[:, own, None]
        stretch = kappa / (kappa - weight)
        share = 1 - weight * stretch * distance
        distance = stretch**2 * distance / share
        log_det = log_det + np.log(share)
        kappa = kappa - weight
        v = v - 1
    log_w, log_prior = np.zeros(1), np.zeros(1)
    if posterior.nu is not None:
        # The row's own weight is summed out on an even grid of its log.
        half = posterior.nu[:, None, None] / 2
        low = -np.log1p(distance * (v + k) / (2 * half)) - 1 - 8 / np.sqrt(half + k / 2)
        step = (np.log1p((k / 2 + 6 + 5 * np.sqrt(half + k / 2)) / half) - low) / nodes
        log_w = low + step * np.arange(nodes)
        log_prior = half * (np.log(half) + log_w - np.exp(log_w)) - special.gammaln(half)
        log_prior += np.log(step)
    widen = np.exp(-log_w) + 1 / kappa
    log_t = special.gammaln((v + k) / 2) - special.gammaln(v / 2) - k / 2 * np.log(np.pi * widen)
    log_t = log_t - (v + k) / 2 * np.log1p(distance / widen) - log_det / 2
    return special.logsumexp(log_t + log_prior, axis=-1)


def _kept_sweeps(
    X: np.ndarray, kept: np.ndarray, prior: Posterior, heavy: bool, sweeps: int, seed: int
) -> Posterior:
    """Fields (sweeps, chains, ...), after a warm-up. A conjugate class needs one sweep."""
    chain = imputations(X, kept, prior, heavy, np.random.default_rng(seed))
    warmup, sweeps = (50, sweeps) if heavy or np.isnan(X).any() else (0, 1)
    found = [next(chain) for _ in range(warmup + sweeps)][warmup:]
    return Posterior(*(np.array(field) for field in list(zip(*found, strict=True))[: 5 + heavy]))


def _mean_over(
    sweeps: Posterior, chains: np.ndarray, X: np.ndarray, nodes: int, own: bool = False
) -> np.ndarray:
    """The log of the mean density of rows X over all sweeps of these chains.

    If they are the class's ``own`` rows, each is left out by importance sampling.
    """
    pooled = Posterior(*(None if f is None else np.concatenate(f[:, chains]) for f in sweeps))
    count = len(pooled.df)
    sign = -1 if own else 1
    log_f = np.empty(len(X))
    for rows, _, _ in _patterns(X):
        for some in np.array_split(rows, min(len(rows) * count * nodes // 2**19 + 1, len(rows))):
            terms = log_predictive(pooled, X[None, some], nodes, some if own else None)
            log_f[some] = sign * (special.logsumexp(sign * terms, axis=0) - np.log(count))
    return log_f


def log_likelihood(
    X: np.ndarray,
    y: np.ndarray,
    prior: Any,
    heavy: bool,
    new: np.ndarray,
    chains: int = 32,
    sweeps: int = 250,
    nodes: int = 60,
    with_loo: bool = False,
) -> np.ndarray:
    """Of ``new`` rows, under each class. ``with_loo`` they are X, and its LOO is stacked on."""
    log_f = np.empty((1 + with_loo, len(new), y.max() + 1))
    every = np.arange(chains)
    nodes = nodes if heavy else 1
    for c in range(y.max() + 1):
        kept = np.ones((chains, np.sum(y == c)))
        found = _kept_sweeps(X[y == c], kept, priors_of([prior] * chains), heavy, sweeps, c)
        log_f[:, :, c] = _mean_over(found, every, new, nodes)
        if with_loo:
            log_f[1, y == c, c] = _mean_over(found, every, X[y == c], nodes, own=True)
    return np.concatenate(log_f)


def left_out(
    X: np.ndarray,
    y: np.ndarray,
    folds: list[Any],
    priors: list[Any],
    heavy: bool,
    chains: int = 2,
    sweeps: int = 1000,
    wanted: np.ndarray | None = None,
) -> np.ndarray:
    """Each fold's rows in turn, by chains of its own under its own prior.

    ``wanted`` is (folds, classes), and the other cells are minus infinity.
    """
    ends = np.cumsum([len(fold) for fold in folds])
    log_f = np.full((ends[-1], y.max() + 1), -np.inf)
    for c in range(y.max() + 1):
        some = np.arange(len(folds)) if wanted is None else np.flatnonzero(wanted[:, c])
        if not len(some):
            continue
        own = np.flatnonzero(y == c)
        kept = np.repeat([~np.isin(own, folds[i]) for i in some], chains, axis=0)
        prior = priors_of([priors[i] for i in np.repeat(some, chains)])
        found = _kept_sweeps(X[own], kept.astype(float), prior, heavy, sweeps, c)
        for j, i in enumerate(some):
            rows = slice(ends[i] - len(folds[i]), ends[i])
            log_f[rows, c] = _mean_over(found, j * chains + np.arange(chains), X[folds[i]], 120)
    return log_f
