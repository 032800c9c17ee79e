"""From what was asked for and the rows' moments to the prior in use."""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from jsetclass.models.conjugate._by_level import level_priors
from jsetclass.models.conjugate._empirical_bayes import default_priors, pooled_fit
from jsetclass.models.conjugate._niw import Moments, Prior, of_columns
from jsetclass.models.data import Levels


class ByLevel(NamedTuple):
    """The default prior, for classes that are the strata of so many levels."""

    n_levels: int


# The user's prior, or which default to estimate.
Recipe: TypeAlias = Prior | ByLevel | None


def recipe_for(given: Prior | None, levels: Levels | None) -> Recipe:
    return ByLevel(levels.size) if levels and given is None else given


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
