"""Whole fits on 882 simulated rows of 4 classes and 3 traits, beside the plain way to do each."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jsetclass as jsc
from benchmarks import paper
from benchmarks.measure import (
    WARBLER_BLOCKS,
    WARBLER_COUNTS,
    compare,
    normal_classes,
    timed,
)

X, Y = normal_classes(WARBLER_COUNTS)
DRAWS = 4000
ROWS_IN_CACHE = 32


def _plain_model(rows: Any, mean: Any, kappa: Any, df: Any, scale: Any) -> None:
    """The same normal-inverse-Wishart model, written the usual way."""
    import numpyro
    import numpyro.distributions as dist

    root = numpyro.sample("root", dist.WishartCholesky(df, scale_matrix=jnp.linalg.inv(scale)))
    precision = root @ root.T
    mu = numpyro.sample("mu", dist.MultivariateNormal(mean, precision_matrix=kappa * precision))
    numpyro.sample("rows", dist.MultivariateNormal(mu, precision_matrix=precision), obs=rows)


def _by_conjugate_draws(prior: Any, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Left-out probabilities and b from 4,000 exact draws a class, as an expert's NumPy would."""
    mean, kappa, df, scale = prior
    d = X.shape[1]
    i, j = np.triu_indices(d + 1)
    log_f = np.empty((len(X), len(WARBLER_COUNTS)))
    for c, n in enumerate(WARBLER_COUNTS):
        own = np.equal(Y, c)
        centre = (kappa * mean + X[own].sum(axis=0)) / (kappa + n)
        spread = scale + (X[own] - centre).T @ (X[own] - centre)
        spread += kappa * np.outer(mean - centre, mean - centre)
        whiten = np.linalg.inv(np.linalg.cholesky(spread))
        # Bartlett's root of the precision, beside the mean in the same units.
        root = rng.standard_normal((DRAWS, d, d + 1)) * np.tri(d, d + 1)
        root[..., 0] /= np.sqrt(kappa + n)
        diagonal = np.sqrt(rng.chisquare(df + n - d + 1 + np.arange(d), (DRAWS, d)))
        root[:, np.arange(d), np.arange(1, d + 1)] = diagonal
        terms = (root.mT @ root)[:, i, j] * np.where(i == j, -0.5, -1)
        terms[:, 0] += np.log(diagonal * np.diag(whiten)).sum(axis=1)
        w = np.column_stack([np.ones(len(X)), (X - centre) @ whiten.T])
        sign = np.where(own, -1, 1)
        features = w[:, i] * w[:, j] * sign[:, None]
        deviation = (terms - terms.mean(axis=0)).T.astype(np.float32)
        total = np.empty(len(X))
        for start in range(0, len(X), ROWS_IN_CACHE):
            rows = slice(start, start + ROWS_IN_CACHE)
            tile = features[rows].astype(np.float32) @ deviation
            total[rows] = np.exp(tile, out=tile) @ np.ones(DRAWS, np.float32)
        log_f[:, c] = sign * (features @ terms.mean(axis=0) + np.log(total.clip(max=1e38) / DRAWS))
    proba = special.softmax(log_f + np.log(WARBLER_COUNTS), axis=1)
    same = WARBLER_BLOCKS[Y][:, None] == WARBLER_BLOCKS
    truth = proba[np.arange(len(Y)), Y]
    follows = truth < (proba * same).max(axis=1)
    cost = (proba * ~same).sum(axis=1) + 0.5 * follows * (proba * same).sum(axis=1)
    return proba, np.quantile(truth / cost, 0.05, method="inverted_cdf")


def nuts_fit() -> list[dict[str, Any]]:
    """NUTS fit, LOO and tuning: 882 rows, 1,024 weighted draws a class"""
    from numpyro.infer import MCMC, NUTS

    estimator = paper.Classifier(WARBLER_BLOCKS, progress=False)
    ours = timed(lambda: estimator.fit(X, Y), 20)
    prior = estimator.model_.prior[:4]

    @jax.jit
    def class_mean(key: Any, rows: Any) -> Any:
        mcmc = MCMC(
            NUTS(_plain_model),
            num_warmup=150,
            num_samples=1000,
            num_chains=4,
            chain_method="vectorized",
            progress_bar=False,
        )
        mcmc.run(key, rows, *prior)
        return mcmc.get_samples()["mu"].mean(axis=0)

    def plain() -> Any:
        classes = range(len(WARBLER_COUNTS))
        return np.array([class_mean(jax.random.key(c), X[np.equal(Y, c)]) for c in classes])

    peer = timed(plain, 3)
    draws = estimator.model_.draws()["mean"]
    difference = np.abs((draws.mean(axis=(0, 1)) - peer.result) / draws.std(axis=(0, 1))).max()
    name = "NumPyro under jit, which only makes 4,000 draws (difference: means, in sd)"
    direct = timed(lambda: _by_conjugate_draws(prior, np.random.default_rng(0)), 20)
    return [
        compare(name, ours, peer, difference, 0.15),
        compare(
            "exact conjugate draws in NumPy, under one given prior",
            ours,
            direct,
            np.abs(estimator.loo_proba_ - direct.result[0]).max(),
            0.1,
        ),
    ]


def loo() -> list[dict[str, Any]]:
    """LOO for all 882 folds, sampling included"""

    def proba(how: str) -> np.ndarray:
        return jsc.models.class_proba(jsc.models.fit(X, Y, loo=how)[1].log_f)

    ours = timed(lambda: proba("importance"))
    peer = timed(lambda: proba("refit"), 1)
    difference = np.abs(ours.result - peer.result).max()
    return [compare("new draws for each fold, by loo='refit'", ours, peer, difference, 0.05)]


def closed_form() -> list[dict[str, Any]]:
    """Closed-form fit, LOO and tuning: 882 rows"""
    from mapie.classification import CrossConformalClassifier
    from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis

    def with_mapie() -> Any:
        peer = CrossConformalClassifier(QuadraticDiscriminantAnalysis(), 0.95, cv=5)
        return peer.fit_conformalize(X, Y)

    estimator = paper.Classifier(WARBLER_BLOCKS, inference="exact")
    ours = timed(lambda: estimator.fit(X, Y), 20)
    peer = timed(with_mapie, 20)
    differ = np.mean(ours.result.predict(X) != peer.result.predict(X))
    name = "MAPIE's cross-conformal QDA on 5 folds (difference: share of labels)"
    return [compare(name, ours, peer, differ, 0.03)]
