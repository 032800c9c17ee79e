"""The normal-inverse-Wishart model: its prior, and its sufficient statistics.

Both are Gram matrices of rows w = (1, v - origin), so the posterior is their sum (Gelman et al.,
Bayesian Data Analysis, third edition, section 3.6, gives the usual form).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jsetclass import _checks as checks
from jsetclass._arrays import Array, namespace
from jsetclass.models._algebra import congruent, outer, plus_corner, product
from jsetclass.models.data import Scaling, Standardiser


class Prior(NamedTuple):
    """The normal-inverse-Wishart prior of a built-in family, in the data's units.

    Sigma ~ InverseWishart(df, scale), and mu ~ Normal(mean, Sigma / kappa). Each of the first four
    fields may have a leading axis of classes.

    Attributes:
        mean: the prior mean (d,). With covariates it holds at their average.
        kappa: how many rows the prior mean is worth.
        df: the degrees of freedom. A high value acts like LDA, and a low one like QDA.
        scale: the scale matrix (d, d).
        slopes: with q covariates, the centre (q, d) of the slopes' matrix normal prior. By default
            it is taken from the data.
        slope_precision: that prior's row precision (q, q), by default from the data. Its column
            covariance is Sigma.

    Examples:
        >>> prior = Prior(mean=np.zeros(2), kappa=0.1, df=5, scale=np.eye(2))
        >>> prior.df
        5
    """

    mean: Any
    kappa: Any
    df: Any
    scale: Any
    slopes: Any = None
    slope_precision: Any = None


def prior_gram(prior: Prior, origin: Float[Array, "*B N q+d"]) -> Any:
    """The prior as the Gram matrix of made-up rows. Adding the data's gives the posterior.

    Several priors have an axis B, then one of length 1 or N for the classes, ahead of each field.
    """
    xp, q = namespace(prior, origin), prior.slopes.shape[-2]
    offset = prior.mean - origin[..., q:]
    level = xp.broadcast_to(-origin[..., :q], (*offset.shape[:-1], q))
    anchor = xp.concatenate([xp.ones_like(offset[..., :1]), level, offset], axis=-1)
    gram = xp.asarray(prior.kappa)[..., None, None] * outer(anchor)
    if q:
        identity = xp.broadcast_to(np.eye(q), (*prior.slopes.shape[:-1], q))
        trend = xp.concatenate([identity, prior.slopes], axis=-1)
        gram = plus_corner(gram, congruent(trend.mT, prior.slope_precision))
    return plus_corner(gram, prior.scale)


# The fields that may differ by class, and the axes of one class's.
_AXES = {"mean": 1, "kappa": 0, "df": 0, "scale": 2}


def by_class(prior: Prior) -> dict[str, Any]:
    """The fields that have a leading axis of classes."""
    fields = prior._asdict()
    return {name: fields[name] for name, axes in _AXES.items() if np.ndim(fields[name]) > axes}


def stacked(priors: Sequence[Any]) -> Prior:
    """B tables' priors as one, whose fields have the axes (B, 1 or N, ...)."""
    fields = jax.tree.map(lambda *x: np.stack(x), *priors)._asdict()
    same = fields.keys() - by_class(priors[0]).keys()
    return Prior(**fields | jax.tree.map(lambda x: x[:, None], {own: fields[own] for own in same}))


def at_each_level(prior: Any, n_classes: int, n_levels: int) -> Any:
    """A user's prior for the strata: each has its class's, unless it is given its own."""
    if not isinstance(prior, Prior):
        return prior
    fields = {name: field for name, field in by_class(prior).items() if len(field) == n_classes}
    return prior._replace(**{name: np.concatenate([fields[name]] * n_levels) for name in fields})


def of_columns(prior: Prior, columns: Int[np.ndarray, "kept"], q: int) -> Prior:
    """A prior for q covariates and some traits, marginalised onto a few of those columns."""
    covariates = columns[columns < q]
    traits = columns[columns >= q] - q
    slopes = prior.slopes
    precision = prior.slope_precision
    return Prior(
        mean=prior.mean[..., traits],
        kappa=prior.kappa,
        df=prior.df - (prior.mean.shape[-1] - len(traits)),
        scale=prior.scale[..., traits[:, None], traits],
        slopes=None if slopes is None else slopes[np.ix_(covariates, traits)],
        slope_precision=None if precision is None else precision[np.ix_(covariates, covariates)],
    )


class Moments(NamedTuple):
    """Each class's row count, and the Gram matrix of its rows w = (1, v - origin).

    The origin lies near the class's mean, so that nothing cancels when the matrix is factored.
    A leading axis B holds several tables, such as one for each fold. A class may have no rows.
    """

    rows: Any  # (*B, N), in NumPy or traced like the others
    origin: Any  # (*#B, N, q + d)
    gram: Any  # (*B, N, p, p)

    def _offset(self) -> Float[np.ndarray, "*B N q+d"]:
        weight = namespace(self).where(self.rows > 0, self.gram[..., 0, 0], 1)
        return self.gram[..., 0, 1:] / weight[..., None]

    def mean(self) -> Float[np.ndarray, "*B N q+d"]:
        return self.origin + self._offset()

    def within(self) -> Float[np.ndarray, "*B q+d q+d"]:
        """The scatter of rows around their own class's mean."""
        return self.gram[..., 1:, 1:].sum(axis=-3) - product(
            self.gram[..., 0, 1:].mT, self._offset()
        )

    def scatters(self) -> Float[np.ndarray, "*B N q+d q+d"]:
        """The same, class by class."""
        return self.gram[..., 1:, 1:] - self.gram[..., 1:, :1] * self._offset()[..., None, :]

    def overall(self) -> tuple[Float[np.ndarray, "*B q+d"], Float[np.ndarray, "*B q+d q+d"]]:
        """The mean of all rows, and their scatter around it."""
        count = self.rows[..., None]
        means = self.mean()
        centre = (count * means).sum(axis=-2) / count.sum(axis=-2).clip(min=1)
        between = means - centre[..., None, :]
        return centre, self.within() + product(between.mT, count * between)


def in_units_of(prior: Prior, columns: Standardiser, q: int) -> Prior:
    """In the standard units of these columns, with the df of its marginal over the kept traits."""
    xp = namespace(prior, columns)
    across, spread, kept = columns.spread[:q, None], columns.spread[q:], columns.kept[q:]
    slopes, precision = prior.slopes if q else xp.zeros((0, len(kept))), prior.slope_precision
    return Prior(
        mean=xp.where(kept, (prior.mean - columns.centre[q:]) / spread, 0),
        kappa=prior.kappa,
        df=prior.df - xp.sum(~kept),
        scale=prior.scale / outer(spread),
        slopes=None if slopes is None else slopes * across / spread,
        slope_precision=None if precision is None or not q else precision / (across * across.T),
    )


def in_user_units(prior: Prior, scaling: Scaling) -> Prior:
    q = len(scaling.covariates)
    across = scaling.spread[:q, None]
    spread = scaling.spread[q:]
    return prior._replace(
        mean=scaling.centre[q:] + prior.mean * spread,
        scale=prior.scale * np.outer(spread, spread),
        slopes=prior.slopes * spread / across if q else None,
        slope_precision=prior.slope_precision * across * across.T if q else None,
    )


def _field(
    prior: Prior, name: str, shape: tuple[int, ...], n_classes: int | None = None
) -> np.ndarray:
    value = np.array(checks.in_range(f"the prior's {name}", getattr(prior, name)), np.float64)
    if value.shape not in (shape, (n_classes, *shape)):
        by_class = f", or {(n_classes, *shape)} to give each class its own" if n_classes else ""
        raise ValueError(
            f"the prior's {name} has shape {value.shape}; give shape {shape}{by_class}"
        )
    return value


def _refuse_unless_positive_definite(name: str, matrix: np.ndarray) -> None:
    try:
        np.linalg.cholesky(matrix)
        if np.allclose(matrix, matrix.mT, atol=1e-8 * np.abs(matrix).max(initial=0)):
            return
    except np.linalg.LinAlgError:
        pass
    raise ValueError(
        f"the prior's {name} is not symmetric and positive definite; give a covariance matrix"
    )


def in_standard_units(prior: Prior, scaling: Scaling, n_classes: int) -> Prior:
    """A user's prior, checked, and marginalised onto the traits that are kept."""
    if not isinstance(prior, Prior):
        raise ValueError(
            f"prior is {prior!r:.60}; give a jsetclass.models.Prior, or use class_prior for the "
            "classes' shares"
        )
    q, traits = len(scaling.covariates), scaling.traits
    # A fitted model's own prior covers only the kept traits, and must be usable again.
    given = len(traits) if np.shape(prior.mean)[-1:] == (len(traits),) else scaling.n_traits
    traits = traits if given == scaling.n_traits else np.arange(given)
    kappa, df = (_field(prior, name, (), n_classes) for name in ("kappa", "df"))
    if kappa.min() <= 0 or df.min() <= given - 1:
        raise ValueError(
            f"the prior has kappa {kappa} and df {df}; give kappa > 0 and df > {given - 1}"
        )
    mean = _field(prior, "mean", (given,), n_classes)
    scale = _field(prior, "scale", (given, given), n_classes)
    shapes = {
        "slopes": (scaling.n_covariates, given),
        "slope_precision": (scaling.n_covariates,) * 2,
    }
    trend = (
        None if getattr(prior, name) is None else _field(prior, name, shapes[name])
        for name in shapes
    )
    kept = np.append(scaling.covariates, scaling.n_covariates + traits)
    prior = of_columns(Prior(mean, kappa, df, scale, *trend), kept, scaling.n_covariates)
    found = in_units_of(prior, Standardiser(kept >= 0, scaling.centre, scaling.spread), q)
    for name in ("slope_precision", "scale"):
        if (matrix := getattr(found, name)) is not None:
            _refuse_unless_positive_definite(name, matrix)
    return found
