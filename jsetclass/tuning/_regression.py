"""Costs that depend on covariates, by quantile regression (the Discussion's first point)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float
from scipy import special

from jsetclass import _checks as checks
from jsetclass._arrays import Array, ArrayLike
from jsetclass._choices import COVERAGE, Criterion
from jsetclass._engine import matmul
from jsetclass.metrics._weights import row_weights
from jsetclass.tuning._intervals import ray_of, summarise
from jsetclass.tuning._rule import checked_rule

LINKS = {
    "log": (np.log, np.exp),
    "logit": (special.logit, special.expit),
    "identity": (np.array, np.array),
}
STEPS = 2000


class CostRegression(NamedTuple):
    """A cost that depends on covariates x: the inverse link of intercept + x @ slopes.

    Attributes:
        intercept: one number.
        slopes: one for each covariate, (q,).
        link: ``"log"``, ``"identity"`` or ``"logit"``.
    """

    intercept: float
    slopes: np.ndarray
    link: str

    def cost(self, covariates: ArrayLike) -> np.ndarray:
        """The cost of each row.

        Args:
            covariates: numbers (n, q).

        Returns:
            A column (n, 1), which broadcasts against probabilities.
        """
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
    proba: ArrayLike,
    y: ArrayLike,
    blocks: ArrayLike,
    covariates: ArrayLike,
    eps: ArrayLike,
    criterion: Criterion = "covered",
    delta: float = 0.05,
    weights: ArrayLike | None = None,
    link: str = "log",
) -> CostRegression:
    """Let b depend on covariates, so that about ``delta`` of the rows miss at every value of them.

    It is a quantile regression of the rows' thresholds.

    Args:
        proba: class probabilities (n, N), of rows that the model was not fitted on.
        y: each row's true class number, (n,).
        blocks: each class's block number, (N,); or the levels (H, N) of a class tree.
        covariates: numbers (n, q), with no constant column.
        eps: the ratio a / b; for a class tree, one ratio for each of its H levels.
        criterion: ``"covered"`` or ``"block_covered"``.
        delta: the share of rows that may be missed.
        weights: how much each class counts in a rate, (N,). By default every row counts alike.
        link: ``"log"`` or ``"identity"``.

    Returns:
        b(x), for ``Composite(eps * b, b, blocks)``. For a class tree it is the ``scale`` of
        ``Tree``.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> age = np.arange(400) % 2
        >>> p = rng.beta(9 - 6 * age, 1)  # rows of age 1 are harder
        >>> proba, y = np.column_stack([p, 1 - p]), np.zeros(400, int)
        >>> b = regress_b(proba, y, [0, 1], age[:, None], eps=0.5).cost([[0], [1]])
        >>> bool(b[0, 0] > b[1, 0])
        True
    """
    checks.one_of("the criterion for costs that depend on covariates", criterion, COVERAGE)
    checks.one_of("link", link, ("log", "identity"))
    blocks, eps = ray_of(blocks, eps)
    rule = checked_rule(eps, criterion, delta, None)
    rows, partition = summarise(proba, y, blocks)
    thresholds = rows.on_ray(rule.eps, criterion).high
    return regress(
        thresholds, covariates, row_weights(weights, rows.y, len(partition.index)), rule.delta, link
    )


def regress_c(
    proba: ArrayLike,
    y: ArrayLike,
    covariates: ArrayLike,
    delta: float = 0.05,
    weights: ArrayLike | None = None,
    link: str = "logit",
) -> CostRegression:
    """Let the cut-off of ``rewards.Threshold`` depend on covariates.

    Args:
        proba: class probabilities (n, N), of rows that the model was not fitted on.
        y: each row's true class number, (n,).
        covariates: numbers (n, q), with no constant column.
        delta: the share of rows that may be missed.
        weights: how much each class counts in a rate, (N,). By default every row counts alike.
        link: ``"logit"``, ``"log"`` or ``"identity"``.

    Returns:
        c(x), the conditional delta-quantile of the true class's probability.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> age = np.arange(400) % 2
        >>> p = rng.beta(9 - 6 * age, 1)  # rows of age 1 are harder
        >>> proba, y = np.column_stack([p, 1 - p]), np.zeros(400, int)
        >>> c = regress_c(proba, y, age[:, None]).cost([[0], [1]])
        >>> bool(c[0, 0] > c[1, 0])
        True
    """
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
