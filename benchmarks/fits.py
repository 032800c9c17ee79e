"""Whole fits on 882 simulated rows of 4 classes and 3 traits, beside the plain way to do each."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jsetclass as jsc
from benchmarks.measure import (
    WARBLER_BLOCKS,
    WARBLER_COUNTS,
    compare,
    normal_classes,
    timed,
)

X, Y = normal_classes(WARBLER_COUNTS)


def _plain_model(rows: Any, mean: Any, kappa: Any, df: Any, scale: Any) -> None:
    """The same normal-inverse-Wishart model, written the usual way."""
    import numpyro
    import numpyro.distributions as dist

    root = numpyro.sample("root", dist.WishartCholesky(df, scale_matrix=jnp.linalg.inv(scale)))
    precision = root @ root.T
    mu = numpyro.sample("mu", dist.MultivariateNormal(mean, precision_matrix=kappa * precision))
    numpyro.sample("rows", dist.MultivariateNormal(mu, precision_matrix=precision), obs=rows)


def nuts_fit() -> list[dict[str, Any]]:
    """Whole NUTS fit with LOO and tuning, 4 x 1,000 draws"""
    from numpyro.infer import MCMC, NUTS

    estimator = jsc.BayesSetClassifier(WARBLER_BLOCKS, progress=False)
    ours = timed(lambda: estimator.fit(X, Y))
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
    name = "NumPyro under jit, which only samples (difference: means, in sd)"
    return [compare(name, ours, peer, difference, 0.15)]


def loo() -> list[dict[str, Any]]:
    """LOO for all 882 folds, sampling included"""

    def proba(how: str) -> np.ndarray:
        return jsc.models.class_proba(jsc.models.fit(X, Y, loo=how)[1].log_f)

    ours = timed(lambda: proba("importance"))
    peer = timed(lambda: proba("refit"), 1)
    difference = np.abs(ours.result - peer.result).max()
    return [compare("new draws for each fold, by loo='refit'", ours, peer, difference, 0.05)]


def closed_form() -> list[dict[str, Any]]:
    """Closed-form fit with LOO and tuning"""
    from mapie.classification import CrossConformalClassifier
    from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis

    def with_mapie() -> Any:
        peer = CrossConformalClassifier(QuadraticDiscriminantAnalysis(), 0.95, cv=5)
        return peer.fit_conformalize(X, Y)

    estimator = jsc.BayesSetClassifier(WARBLER_BLOCKS, inference="exact")
    ours = timed(lambda: estimator.fit(X, Y), 20)
    peer = timed(with_mapie, 20)
    differ = np.mean(ours.result.predict(X) != peer.result.predict(X))
    name = "MAPIE's cross-conformal QDA on 5 folds (difference: share of labels)"
    return [compare(name, ours, peer, differ, 0.03)]
