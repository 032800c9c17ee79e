"""Whole fits on 882 simulated rows of 4 classes and 3 traits, beside the plain way to do each."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jsetclass as jsc
from benchmarks.kernels import scipy_likelihood
from benchmarks.measure import (
    WARBLER_BLOCKS,
    WARBLER_COUNTS,
    Timing,
    compare,
    normal_classes,
    timed,
)

X, Y = normal_classes(WARBLER_COUNTS)
FOLDS_TIMED = (0, 500, 881)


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

    def plain() -> Any:
        means = []
        for c in range(len(WARBLER_COUNTS)):
            mcmc = MCMC(
                NUTS(_plain_model),
                num_warmup=150,
                num_samples=1000,
                num_chains=4,
                chain_method="vectorized",
                progress_bar=False,
            )
            mcmc.run(jax.random.key(c), X[np.equal(Y, c)], *prior)
            means.append(mcmc.get_samples()["mu"].mean(axis=0))
        return np.array(means)

    peer = timed(plain, 1)
    draws = estimator.model_.draws()["mean"]
    difference = np.abs((draws.mean(axis=(0, 1)) - peer.result) / draws.std(axis=(0, 1))).max()
    return [
        compare(
            "one MCMC.run a class (difference: means, in sd)",
            ours,
            peer,
            80,
            difference,
            0.15,
            first_target=4,
        )
    ]


def loo() -> list[dict[str, Any]]:
    """LOO for all 882 folds, sampling included"""
    ours = timed(lambda: jsc.models.fit(X, Y))
    model, found = ours.result

    def fold(row: int) -> np.ndarray:
        """New draws by our compiled NUTS for the class that changes; then SciPy for the row."""
        keep = np.equal(Y, Y[row]) & (np.arange(len(Y)) != row)
        fresh = jsc.models.fit(X[keep], 0 * Y[keep], prior=model.prior, seed=row)[0].draws()
        mean, covariance = (
            fresh[name].reshape(1, 4000, *fresh[name].shape[3:]) for name in ("mean", "covariance")
        )
        return scipy_likelihood(X[[row]], mean, np.linalg.cholesky(covariance))[0, 0]

    fold(1)
    some = timed(lambda: [fold(row) for row in FOLDS_TIMED], 0)
    factor = len(Y) / len(FOLDS_TIMED)
    peer = Timing(some.first * factor, some.later * factor, None)
    difference = np.abs(
        np.array(some.result) - [found.log_f[row, Y[row]] for row in FOLDS_TIMED]
    ).max()
    return [
        compare(
            "new draws and SciPy for each fold (3 folds timed, scaled to 882)",
            ours,
            peer,
            500,
            difference,
            0.15,
        )
    ]


def closed_form() -> list[dict[str, Any]]:
    """Closed-form fit with LOO and tuning"""
    from mapie.classification import CrossConformalClassifier
    from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis
    from sklearn.model_selection import LeaveOneOut

    def with_mapie() -> Any:
        return CrossConformalClassifier(
            QuadraticDiscriminantAnalysis(), 0.95, cv=LeaveOneOut()
        ).fit_conformalize(X, Y)

    estimator = jsc.BayesSetClassifier(WARBLER_BLOCKS, inference="exact")
    ours = timed(lambda: estimator.fit(X, Y), 20)
    peer = timed(with_mapie, 2)
    differ = np.mean(ours.result.predict(X) != peer.result.predict(X))
    return [
        compare(
            "MAPIE's cross-conformal QDA (difference: share of labels)",
            ours,
            peer,
            50,
            differ,
            0.03,
        )
    ]
