"""From what was asked for and the rows' moments to the prior in use."""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from jsetclass.models.conjugate._by_level import level_priors
from jsetclass.models.conjugate._empirical_bayes import default_priors, pooled_fit
from jsetclass.models.conjugate._niw import Moments, Prior, of_columns

MIN_BATCHES = 10
# Sharing a prior moves log odds by about sqrt(d / (n * batches)) for each sd between two classes.
LEAST_PRECISION = 250_000
# What is left of a sum of squares after subtracting, if under this share of it, is rounding.
ROUNDING = 1e-12
# A large table is dealt in runs of neighbouring rows, which memory serves faster.
RUNS_A_BATCH = 1000


class ByLevel(NamedTuple):
    """The default prior, for classes that are the strata of so many levels."""

    n_levels: int


# The user's prior, or which default to estimate.
Recipe: TypeAlias = Prior | ByLevel | None


def estimated_priors(
    recipe: Recipe,
    moments: Moments,
    q: int,
    variance: Float[np.ndarray, "B q+d"],
    rounding: Float[np.ndarray, "q+d"] | float = 0.0,
) -> Prior:
    """The priors of B tables. The other arguments are those of ``pooled_fit``."""
    pooled = pooled_fit(moments, q, variance, rounding)
    if isinstance(recipe, ByLevel):
        return level_priors(moments, pooled, recipe.n_levels)
    return _overlaid(recipe, default_priors(moments, pooled))


def _overlaid(given: Prior | None, default: Prior) -> Prior:
    """The user's prior, with whatever it leaves open taken from the default."""
    if given is None:
        return default
    return Prior(
        *(fallback if own is None else own for own, fallback in zip(given, default, strict=True))
    )


def is_estimated(recipe: Recipe, q: int) -> bool:
    """Whether any of the prior comes from the rows."""
    return not isinstance(recipe, Prior) or (q > 0 and any(field is None for field in recipe))


def for_columns(recipe: Recipe, columns: Int[np.ndarray, "kept"], q: int) -> Recipe:
    return of_columns(recipe, columns, q) if isinstance(recipe, Prior) else recipe


def prior_in_use(recipe: Recipe, moments: Moments, q: int) -> Prior:
    """The whole prior of one table of standard rows."""
    one_table = Moments(*(field[None] for field in moments))
    given = recipe if isinstance(recipe, Prior) else None
    variance = np.ones((1, moments.origin.shape[1]))
    found = estimated_priors(None if given else recipe, one_table, q, variance)
    prior = Prior(*(field[0, 0] if field.shape[1] == 1 else field[0] for field in found))
    if not isinstance(recipe, ByLevel):
        prior = prior._replace(kappa=float(prior.kappa), df=float(prior.df))
    return _overlaid(given, prior)


def _seconds_allowed(n: int) -> tuple[float, float]:
    """What priors may take anyway, and at most. Small tables need them most."""
    return min(500 / n, 0.2), float(np.clip(2000 / n, 1, 8))


def batch_count(rows: int, d: int, folds: int, seconds: float, effort: float = 1.0) -> int:
    """How many priors to estimate, at these nominal ``seconds`` each. ``rows`` is of all hosts."""
    free, most = _seconds_allowed(rows)
    affordable = effort * np.clip(LEAST_PRECISION * d / rows, free / seconds, most / seconds)
    return min(folds, max(int(affordable), MIN_BATCHES))


def run_length(n: int, batches: int) -> int:
    return max(n // (RUNS_A_BATCH * batches), 1)


def moment_seconds(n_classes: int, p: int) -> float:
    """What one prior takes from moments. It is nominal, so that no result depends on a clock."""
    return n_classes * (4e-6 + 1e-7 * p**2 + 3e-10 * p**3)
