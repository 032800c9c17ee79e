"""A table's sufficient statistics, and the priors and posteriors that they give."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._arrays import Array, namespace
from jsetclass.models._algebra import (
    congruent,
    diagonal,
    grams_by_class,
    least_pivot,
    of_own_class,
    outer,
    sum_over_rows,
    sums_by_class,
)
from jsetclass.models.conjugate._empirical_bayes import (
    Axes,
    Recipe,
    estimated_priors,
    is_estimated,
    overlaid,
)
from jsetclass.models.conjugate._frames import (
    Frames,
    RootPrior,
    frames_of,
    in_pooled_axes,
    root_of_given_prior,
)
from jsetclass.models.conjugate._niw import Moments, Prior, in_units_of
from jsetclass.models.conjugate._posteriors import Posteriors
from jsetclass.models.data import Standardiser, columns_of, own_variances


def least_share(dtype: Any) -> float:
    """A subtraction must leave this much of a sum of squares, for four good digits or for ten."""
    return 1e-3 if dtype == np.float32 else 1e-6


class Sample(NamedTuple):
    """Complete rows, with ``q`` covariates first, and the ``recipe`` of their prior.

    Rows that EM has made have a ``weight``, and each ``lacks`` some spread, by its class.
    ``rounding`` is the variance that earlier floats may have added to each column.
    """

    rows: Float[Any, "n q+d"]
    y: Int[Any, "n"]
    n_classes: int
    recipe: Recipe
    q: int = 0
    rounding: Any = 0.0
    weight: Float[np.ndarray, "n"] | None = None
    lacks: Float[np.ndarray, "N p p"] | None = None
    nu: Float[np.ndarray, "N"] | None = None

    @property
    def prior_is_estimated(self) -> bool:
        return is_estimated(self.recipe, self.q)


def moments_of(
    sample: Sample, y: Int[Array, "n"], columns: Standardiser
) -> tuple[Float[Array, "w n"], Moments]:
    """Of the rows that have a class in y, in standard units; and each from its class's mean."""
    xp, (kept, centre, spread, _) = namespace(sample, y, columns), columns
    x = sample.rows.T if xp is not np else np.array(sample.rows.T, order="C")
    x -= centre[:, None]
    x *= (kept / spread)[:, None]
    count, total = sum_over_rows(lambda x, y: sums_by_class(x, y, sample.n_classes), x.T, y)
    origin = total / xp.maximum(count, 1)
    x -= of_own_class(origin, y)
    gram = grams_by_class(x, y, sample.n_classes, sample.weight)
    return x, Moments(count, origin.T, gram + count[:, None, None] * lacking(sample, columns))


def lacking(sample: Sample, columns: Standardiser) -> Any:
    """What a row of each class adds to a Gram matrix beside its own products."""
    return 0 if sample.lacks is None else sample.lacks / outer(np.append(1, columns.spread))


class Priors(NamedTuple):
    """What B tables say of their priors. Each holds at its table's mean ``level`` of covariates."""

    prior: Prior
    level: Float[Array, "B 1 q+d"]


class Statistics(NamedTuple):
    """The ``moments`` from which a prior is estimated, and the ``frames`` to which it is added.

    In float32 those are in coordinates of their own, as ``_frames`` explains. The ``recipe`` is in
    the units that the frames expect.
    """

    columns: Standardiser
    recipe: Recipe
    frames: Frames
    moments: Moments | None
    axes: Axes | None

    @classmethod
    def of(
        cls, sample: Sample, for_prior: Any, for_classes: Any, columns: Standardiser
    ) -> tuple["Statistics", Any]:
        """From each row's class for the two, or -1. It also gives the rows of the moments."""
        X, n_classes, recipe = sample.rows, sample.n_classes, sample.recipe
        if X.dtype != np.float32:
            recipe = in_units_of(recipe, columns, sample.q) if isinstance(recipe, Prior) else recipe
            z, moments = moments_of(sample, for_prior, columns)
            own = (
                moments if for_classes is for_prior else moments_of(sample, for_classes, columns)[1]
            )
            return cls(columns, recipe, Frames.plain(own, columns, sample.q), moments, None), z
        if isinstance(recipe, Prior):
            prior = root_of_given_prior(recipe, columns.kept)
            frames = frames_of(X, for_classes, n_classes, prior)
            return cls(columns, prior.in_own_units, frames, None, None), None
        z, axes, moments = in_pooled_axes(X, for_prior, n_classes, columns)
        frames = frames_of(X, for_classes, n_classes, RootPrior.below_default(columns, axes))
        return cls(columns, None, frames, moments, axes), z

    @property
    def q(self) -> int:
        return len(self.columns.kept) - len(self.frames.kept)

    def _scatters(self, moments: Moments) -> tuple[Array, Array, Array]:
        """Within classes and overall, of the columns; and overall in the ``axes``."""
        within, overall = moments.within(), moments.overall()[1]
        if self.axes is None:
            return within, overall, overall
        return congruent(self.axes.restore, within), congruent(self.axes.restore, overall), overall

    def leaves_enough(self, rest: Moments) -> Bool[Array, "B"]:
        """Whether the moments that a subtraction has left are precise, and keep all the columns."""
        assert self.moments is not None
        xp, kept = namespace(self), self.columns.kept
        whole, after = self._scatters(self.moments), self._scatters(rest)
        least, noise = least_share(whole[0].dtype), max(least_pivot(whole[0].dtype), 3e-8)

        def standard(scatter: Array, whole: Array) -> Array:
            size = xp.where(kept, diagonal(whole), 1)
            # What the subtraction has rounded must not make the matrix indefinite.
            scatter = scatter + 1e-13 * size * np.eye(len(kept), dtype=bool)
            return scatter / outer(xp.sqrt(xp.maximum(diagonal(scatter), least * size)))

        def shares(scatters: tuple[Array, ...]) -> tuple[Array, ...]:
            overall, in_axes = map(standard, scatters[1:], whole[1:])
            return *map(diagonal, scatters[:2]), own_variances(overall, self.columns, in_axes)

        (within, overall, own), left = shares(whole), shares(after)
        is_enough = (left[0] >= least * within) & (left[1] >= least * overall)
        is_enough &= (left[2] >= least * own + 30 * noise) | (own < 300 * noise)
        return (is_enough | ~kept).all(axis=-1)

    def priors(self, moments: Moments | None = None, of_counts: Any = None) -> Priors:
        """Of B tables' moments, and by default of this one's."""
        xp, q, kept = namespace(self), self.q, self.frames.kept
        if isinstance(self.recipe, Prior) and not is_estimated(self.recipe, q):
            return Priors(self.recipe, xp.zeros((1, 1, len(self.columns.kept))))
        assert self.moments is not None
        moments = jax.tree.map(lambda x: x[None], self.moments) if moments is None else moments

        level = (moments.overall()[0] - self.moments.overall()[0])[:, None] * (
            np.arange(len(self.columns.kept)) < q
        )
        moments = moments._replace(origin=moments.origin - level) if q else moments
        kept = None if xp is np and kept.all() else kept
        variance = diagonal(self._scatters(moments)[1]) / moments.rows.sum(-1).clip(1)[..., None]
        recipe = None if isinstance(self.recipe, Prior) else self.recipe
        found = estimated_priors(recipe, moments, q, variance, kept, self.axes, of_counts)
        return Priors(found, level)

    def gram_under(self, priors: Priors) -> tuple[Any, Any]:
        """The classes' Gram matrices in their frames, and df. What the user has given prevails."""
        given = self.recipe if isinstance(self.recipe, Prior) else None
        return self.frames.gram_under(overlaid(given, priors.prior), priors.level)

    def under(self, priors: Priors) -> Posteriors:
        gram, df = self.gram_under(priors)
        return self.frames.posteriors(gram, namespace(gram, df).broadcast_to(df, gram.shape[:-2]))

    def posteriors(self) -> Posteriors:
        """The classes under their own table's prior."""
        found = self.under(self.priors())
        shape = self.frames.gram.shape
        return found._replace(root=found.root.reshape(shape), df=found.df.reshape(shape[0]))


def fitted(sample: Sample) -> Posteriors:
    """Of rows without covariates."""
    return Statistics.of(sample, sample.y, sample.y, columns_of(sample.rows))[0].posteriors()
