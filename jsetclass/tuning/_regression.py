"""Costs that depend on covariates, by quantile regression (the Discussion's first point)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float
from scipy import special

from jsetclass import _checks as checks
from jsetclass._arrays import Array
from jsetclass._engine import matmul
from jsetclass.metrics import CRITERIA, row_weights
from jsetclass.tuning._intervals import ray_of, summarise
from jsetclass.tuning._rule import COVERAGE, checked_rule

LINKS = {
    "log": (np.log, np.exp),
    "logit": (special.logit, special.expit),
    "identity": (np.array, np.array),
}
STEPS = 2000


class CostRegression(NamedTuple):
    """cost(x) = inverse link of (intercept + x @ slopes)."""

    intercept: float
    slopes: np.ndarray
    link: str

    def cost(self, covariates: Any) -> np.ndarray:
        """Each row's cost as a column (n, 1), ready to broadcast against probabilities."""
        linear = self.intercept + _covariates(covariates, columns=len(self.slopes)) @ self.slopes
        with np.errstate(over="ignore"):
            return np.clip(LINKS[self.link][1](linear), 1e-30, 1e30)[:, None]


def _covariates(values: Any, rows: int | None = None, columns: int | None = None) -> np.ndarray:
    x = np.asarray(checks.in_range("covariates", values), np.float64)
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim != 2 or rows not in (None, len(x)) or columns not in (None, x.shape[1]):
        raise ValueError(
            f"covariates has shape {x.shape}; give shape ({rows or 'n'}, {columns or 'q'})"
        )
    return x


@jax.jit
def _descend(
    design: Float[Array, "n k"], target: Float[Array, "n"], weight: Float[Array, "n"], delta: float
) -> Float[Array, "k"]:
    """The beta with the least weighted pinball loss of target - design @ beta, by Adam."""
    import optax

    def gradient(beta: Float[Array, "k"]) -> Float[Array, "k"]:
        # The pinball loss's gradient needs only each residual's sign, so infinite targets are fine.
        return matmul(weight * ((target < matmul(design, beta)) - delta), design)

    optimiser = optax.adam(optax.exponential_decay(0.3, STEPS, 1e-4))

    def step(_: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        change, state = optimiser.update(gradient(carry[0]), carry[1])
        return optax.apply_updates(carry[0], change), state

    start = jnp.zeros(design.shape[1], design.dtype)
    return lax.fori_loop(0, STEPS, step, (start, optimiser.init(start)))[0]


def regress(
    values: np.ndarray, covariates: Any, weight: Float[Array, "n"], delta: float, link: str
) -> CostRegression:
    """The conditional lower ``delta``-quantile of ``values``."""
    x = _covariates(covariates, rows=len(values))
    with np.errstate(divide="ignore"):
        target = LINKS[link][0](values)
    finite = target[np.isfinite(target)]
    if finite.size == 0:
        return CostRegression(0.0, np.zeros(x.shape[1]), link)
    # A stratum whose quantile is infinite would pull its coefficient along without end.
    target = np.clip(target, finite.min() - 1, finite.max() + 1)
    centre, upper = np.quantile(target, [delta, (1 + delta) / 2])
    unit = upper - centre or 1.0
    # Uncorrelated columns of unit spread let one step size suit all coefficients.
    spread = np.where(x.std(axis=0) > 0, x.std(axis=0), np.inf)
    _, singular, axes = np.linalg.svd((x - x.mean(axis=0)) / spread, full_matrices=False)
    whiten = (
        axes.T / np.where(singular > 1e-8, singular, np.inf) * np.sqrt(len(x)) / spread[:, None]
    )
    design = np.column_stack([np.ones(len(x)), (x - x.mean(axis=0)) @ whiten])
    beta = unit * np.asarray(_descend(design, (target - centre) / unit, weight, delta), np.float64)
    slopes = whiten @ beta[1:]
    return CostRegression(float(centre + beta[0] - x.mean(axis=0) @ slopes), slopes, link)


def regress_b(
    proba: Any,
    y: Any,
    blocks: Any,
    covariates: Any,
    eps: Any,
    criterion: str = "covered",
    delta: float = 0.05,
    weights: Any = None,
    link: str = "log",
) -> CostRegression:
    """b(x) for ``Composite(eps * b, b, blocks)``, so that about ``delta`` of rows miss at every x.

    ``covariates`` is numeric, (n, q), with no constant column. ``link`` is ``"log"`` or
    ``"identity"``. A tree is as in ``choose_b``, and b(x) is then the ``scale`` of ``Tree``.
    """
    checks.one_of("the criterion for costs that depend on covariates", criterion, COVERAGE)
    checks.one_of("link", link, ("log", "identity"))
    blocks, eps = ray_of(blocks, eps)
    rule = checked_rule(eps, criterion, delta, None)
    rows, partition = summarise(proba, y, blocks)
    thresholds = rows.on_ray(rule.eps).high[CRITERIA.index(criterion)]
    return regress(
        thresholds, covariates, row_weights(weights, rows.y, len(partition.index)), rule.delta, link
    )


def regress_c(
    proba: Any,
    y: Any,
    covariates: Any,
    delta: float = 0.05,
    weights: Any = None,
    link: str = "logit",
) -> CostRegression:
    """c(x) for ``Threshold(c)``: the conditional delta-quantile of the true class's probability."""
    checks.one_of("link", link, LINKS)
    proba = checks.probabilities(proba)
    y = checks.labelled("proba", proba, y)
    p = proba[np.arange(len(y)), y].astype(np.float64)
    return regress(
        np.minimum(p, 1),
        covariates,
        row_weights(weights, y, proba.shape[1]),
        checks.share("delta", delta),
        link,
    )
