"""Three NumPyro models with no closed form, beside NumPyro itself. The rows are simulated."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import lax
from jax.nn import logsumexp
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, log_likelihood

import jsetclass as jsc
from benchmarks.measure import Timing, compare, timed

CHAINS = 4
DRAWS = 500
WARMUP = 200
CLASSES = 4
ROWS = 220
FOLDS = 10
# Refits take the same time in every fold.
FOLDS_REFITTED = 3

Y = np.repeat(np.arange(CLASSES), ROWS)
FOLD = np.arange(len(Y)) % FOLDS


def _by_trait(name: str, prior: Any) -> Any:
    return numpyro.sample(name, prior.expand([3]).to_event(1))


def counts(x: Any) -> None:
    mean, shape = _by_trait("mean", dist.LogNormal(2, 1)), _by_trait("shape", dist.LogNormal(1, 1))
    numpyro.sample("x", dist.NegativeBinomial2(mean, shape).to_event(1), obs=x)


def heavy_tails(x: Any) -> None:
    centre, scale = _by_trait("centre", dist.Normal(0, 5)), _by_trait("scale", dist.HalfNormal(3))
    nu = numpyro.sample("nu", dist.Gamma(2, 0.1))
    numpyro.sample("x", dist.StudentT(nu, centre, scale).to_event(1), obs=x)


def lifetimes(x: Any) -> None:
    scale, shape = (
        _by_trait("scale", dist.LogNormal(1, 1)),
        _by_trait("shape", dist.LogNormal(1, 1)),
    )
    numpyro.sample("x", dist.Weibull(scale, shape).to_event(1), obs=x)


def _simulated() -> dict[str, tuple[Callable[..., Any], np.ndarray]]:
    rng = np.random.default_rng(0)
    size = rng.lognormal(2, 0.5, (CLASSES, 3))[Y]
    return {
        "negative binomial": (counts, rng.negative_binomial(5, 5 / (5 + size)).astype(float)),
        "independent t's": (heavy_tails, size / 3 + rng.standard_t(4, size.shape)),
        "Weibull": (lifetimes, size * rng.weibull(3, size.shape)),
    }


@partial(jax.jit, static_argnums=(0, 1))
def _by_numpyro(model: Any, chains: str, key: Any, rows: Any, scored: Any, is_own: Any) -> Any:
    """One class's draws, and its log f at the ``scored`` rows. Its own are left out by weights."""

    def run(key: Any, count: int) -> Any:
        settings = {"num_warmup": WARMUP, "num_samples": DRAWS, "num_chains": count}
        mcmc = MCMC(NUTS(model), **settings, chain_method="vectorized", progress_bar=False)
        mcmc.run(key, rows)
        return mcmc.get_samples()

    if chains == "vectorised":
        draws = run(key, CHAINS)
    else:
        draws = lax.map(partial(run, count=1), jax.random.split(key, CHAINS))
        draws = jax.tree.map(jnp.concatenate, draws)
    sign = jnp.where(is_own, -1, 1)
    by_draw = log_likelihood(model, draws, scored)["x"]
    return draws, sign * (logsumexp(sign * by_draw, axis=0) - np.log(CHAINS * DRAWS))


def _least_ess(draws: dict[str, Any]) -> float:
    """Of draws (chain, draw, ...). No more count than there are."""
    each = [effective_sample_size(np.asarray(value)).min() for value in draws.values()]
    return min(*each, CHAINS * DRAWS)


def _line(name: str, ours: Timing, peer: Timing, right: Any, fewer_draws: float) -> dict[str, Any]:
    """If we have fewer effective draws than the peer, our time is raised in proportion."""
    log_f, info = ours.result
    rows = info.reliable & ~np.isnan(right[:, 0])
    gap = np.abs(jsc.models.class_proba(log_f[rows]) - jsc.models.class_proba(right[rows]))
    ours = ours._replace(later=ours.later * max(fewer_draws, 1))
    name += f"; {np.sum(~info.reliable)} rows marked"
    return compare(name, ours, peer, gap.max(), 0.02)


def _beside_numpyro(name: str, model: Callable[..., Any], X: np.ndarray) -> list[dict[str, Any]]:
    key = jax.random.key(0)
    members = [np.equal(Y, c) for c in range(CLASSES)]

    def plain_loo(chains: str) -> Any:
        return [_by_numpyro(model, chains, key, X[own], X, own) for own in members]

    by_chains = {way: timed(partial(plain_loo, way), 1) for way in ("vectorised", "sequential")}
    best = min(by_chains, key=lambda way: by_chains[way].later)
    draws, left_out = zip(*by_chains[best].result, strict=True)
    by_chain = jax.tree.map(lambda x: x.reshape(CHAINS, DRAWS, -1), draws)
    peer_ess = min(map(_least_ess, by_chain))

    def refit(own: np.ndarray, fold: int) -> Any:
        inside = np.equal(FOLD, fold)
        return _by_numpyro(model, best, key, X[own & ~inside], X[inside], False)[1]

    first = timed(partial(refit, members[0], 0), 0)
    refits = timed(lambda: [[refit(own, k) for own in members] for k in range(FOLDS_REFITTED)], 0)
    later = refits.later * FOLDS / FOLDS_REFITTED
    by_refits = np.full((len(Y), CLASSES), np.nan)
    for k, found in enumerate(refits.result):
        by_refits[np.equal(FOLD, k)] = np.transpose(found)

    ours = partial(jsc.models.cross_validate, X, Y, CLASSES, model, draws=DRAWS)
    by_row, by_fold = timed(ours, 2), timed(partial(ours, folds=FOLD), 2)
    our_ess = _least_ess(jsc.models.infer(X, Y, CLASSES, model, draws=DRAWS).draws)
    sizes = f"ESS {our_ess:.0f} and {peer_ess:.0f}"
    return [
        _line(
            f"{name}, LOO: NumPyro's {best} chains and log_likelihood under jit; {sizes}",
            *(by_row, by_chains[best], np.transpose(left_out), peer_ess / our_ess),
        ),
        _line(
            f"{name}, ten folds: NumPyro refits, compiled once ({FOLDS_REFITTED} timed, scaled)",
            by_fold,
            *(Timing(first.first + later, later, None), by_refits, peer_ess / our_ess),
        ),
    ]


def custom_model() -> list[dict[str, Any]]:
    """Your own model: NUTS fit and folds of 880 rows, 4 x 500 draws"""
    return [line for name, case in _simulated().items() for line in _beside_numpyro(name, *case)]
