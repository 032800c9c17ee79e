"""The coordinates in which statistics are summed. Only float32 needs any but the standard ones.

A far row makes its class's scatter matrix too ill-conditioned for it. So each class's rows are
whitened, and their scatter is formed again, up to three times in all. This is shifted CholeskyQR3
(Fukaya et al., arXiv 1809.11085), with a shift in the second pass too. The default prior is
estimated in axes that all classes share.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jsetclass._arrays import namespace
from jsetclass._engine import unless_idle
from jsetclass.models._algebra import (
    among,
    congruent,
    diagonal,
    gram_of,
    grams_by_class,
    members,
    of_own_class,
    outer,
    product,
    sum_over_rows,
    sums_by_class,
    whitening,
    with_design,
)
from jsetclass.models.conjugate._empirical_bayes import Axes
from jsetclass.models.conjugate._niw import Moments, Prior, prior_gram
from jsetclass.models.conjugate._posteriors import Posteriors
from jsetclass.models.data import Standardiser

PASSES = 3
# The share of the diagonal that is added to it before whitening, in units of the floats' eps.
SHIFT = 1000
# A frame will do if no column's variance is over this many times what the earlier ones leave.
MOST_INFLATION = 10


class RootPrior(NamedTuple):
    """A prior over the ``kept`` columns, in the table's units, whose scale is root @ root'."""

    kept: Bool[Array, "d"]
    mean: Float[Array, "#N d"]
    kappa: Float[Array, "#N"]
    df: Float[Array, "#N"]
    root: Float[Array, "#N d d"]

    @classmethod
    def below_default(cls, columns: Standardiser, axes: Axes) -> "RootPrior":
        """A default prior's scale is at least this one's, and its mean never pulls a class far."""
        root = columns.spread[:, None] * axes.restore
        return cls(columns.kept, columns.centre[None], jnp.full(1, 1e-6), jnp.ones(1), root[None])

    @property
    def in_own_units(self) -> Prior:
        """Those in which its mean is 0 and its scale the identity."""
        d = len(self.kept)
        return Prior(jnp.zeros((1, d)), self.kappa, self.df, jnp.eye(d)[None], np.zeros((0, d)))


def root_of_given_prior(prior: Prior, kept: Bool[Array, "d"]) -> RootPrior:
    """The user's, marginalised onto the kept columns. One that the host would refuse is NaN."""
    d = len(kept)
    scale = among(kept, jnp.reshape(prior.scale, (-1, d, d)))
    sd = jnp.sqrt(diagonal(scale))
    correlation = scale / outer(sd)
    root = product(correlation, whitening(correlation).mT)
    # A matrix that is not symmetric and positive definite differs from the square of any root.
    is_valid = jnp.allclose(product(root, root.mT), correlation, atol=1e-3)
    is_valid &= jnp.all(prior.kappa > 0) & jnp.all(prior.df > d - 1)
    return RootPrior(
        kept=kept,
        mean=jnp.reshape(prior.mean, (-1, d)),
        kappa=jnp.where(is_valid, jnp.ravel(prior.kappa), np.nan),
        df=jnp.ravel(prior.df) - (d - kept.sum()),
        root=sd[..., None] * root,
    )


class Frames(NamedTuple):
    """``gram`` is that of each class's ``count`` rows w = (1, frame @ (v - origin)).

    A point u in the units of the priors is at shift + basis @ u. With no ``basis``, those are the
    standard units, and the frame is a diagonal. ``kept`` is of the traits.
    """

    kept: Bool[Any, "d"]
    origin: Float[Any, "N q+d"]
    frame: Any
    count: Int[Any, "N"]
    gram: Float[Any, "N p p"]
    shift: Float[Any, "N q+d"]
    basis: Float[Array, "N d d"] | None

    @classmethod
    def plain(cls, moments: Moments, columns: Standardiser, q: int) -> "Frames":
        origin = columns.centre + moments.origin * columns.spread
        count, gram = moments.rows, moments.gram
        return cls(columns.kept[q:], origin, 1 / columns.spread, count, gram, -moments.origin, None)

    def gram_under(self, prior: Prior, level: Any) -> tuple[Any, Any]:
        """The posteriors' Gram matrices and df, under ``Priors``."""
        if self.basis is not None:
            mean = product(self.basis, prior.mean[..., None])[..., 0]
            prior = prior._replace(mean=mean, scale=congruent(self.basis, prior.scale))
        return self.gram + prior_gram(prior, -self.shift - level), prior.df + self.count

    def in_rows_units(self, root: Float[Any, "*B N p p"]) -> Any:
        """A matrix that acts on w, as one that acts on (1, v - origin)."""
        slopes = root[..., 1:]
        slopes = slopes * self.frame if self.basis is None else product(slopes, self.frame)
        return namespace(root).concatenate([root[..., :1], slopes], axis=-1)

    def used(self) -> Bool[Any, "p"]:
        return with_design(self.kept, self.gram.shape[-1])

    def posteriors(self, gram: Float[Any, "*B N p p"], df: Float[Any, "*B N"]) -> Posteriors:
        root = self.in_rows_units(whitening(among(self.used(), gram)))
        return Posteriors(self.kept, self.origin, root, df)


def in_pooled_axes(
    X: Float[Array, "n d"], y: Int[Array, "n"], n_classes: int, columns: Standardiser
) -> tuple[Float[Array, "d n"], Axes, Moments]:
    """Each row from its class's mean, in axes in which the pooled covariance is about I."""
    kept, centre, spread, _ = columns
    d = len(kept)
    # Measured from one of its rows, a trait that is constant in a class is exactly 0.
    example = X[members(y, n_classes).argmax(axis=1)].T

    def from_example(x: Float[Array, "d m"], y: Int[Array, "m"]) -> Float[Array, "d m"]:
        return jnp.where(kept[:, None], (x - of_own_class(example, y)) / spread[:, None], 0)

    def from_origin(x: Float[Array, "d m"], y: Int[Array, "m"]) -> Float[Array, "d m"]:
        return jnp.where(y >= 0, from_example(x, y) - of_own_class(offset, y), 0)

    count, total = sum_over_rows(
        lambda x, y: sums_by_class(jnp.where(y >= 0, from_example(x, y), 0), y, n_classes), X, y
    )
    offset = total / jnp.maximum(count, 1)
    origin = jnp.where(kept & (count[:, None] > 0), (example.T - centre) / spread, 0).T + offset

    n = count.sum()
    pooled = sum_over_rows(lambda x, y: gram_of(from_origin(x, y), y >= 0), X, y)[1:, 1:] / n
    variance = jnp.maximum(jnp.diagonal(pooled), 1e-12)
    variance = jnp.where(jnp.diagonal(pooled) > 0, variance, 1e-4)
    shrunk = pooled * jnp.minimum(n / (n + d + 1), 1 - 1e-4)
    covariance = jnp.where(np.eye(d, dtype=bool), jnp.where(kept, variance, 1), shrunk)
    whiten = whitening(covariance)

    def grams(x: Float[Array, "d m"], y: Int[Array, "m"]) -> Float[Array, "N p p"]:
        return grams_by_class(product(whiten, from_origin(x, y)), y, n_classes)

    moments = Moments(count, product(whiten, origin).T, sum_over_rows(grams, X, y))
    axes = Axes(whiten, product(covariance, whiten.T))
    return product(whiten, from_origin(X.T, y)), axes, moments


def frames_of(
    X: Float[Array, "n d"], y: Int[Array, "n"], n_classes: int, like: RootPrior
) -> Frames:
    """For priors that are ``like`` this one, or wider."""
    kept = like.kept

    n, total = sum_over_rows(lambda x, y: sums_by_class(x, y, n_classes), X, y)
    share = (like.kappa / (like.kappa + n))[:, None]
    origin = lax.stop_gradient(
        share * like.mean + (1 - share) * total.T / jnp.maximum(n, 1)[:, None]
    )
    # The posterior's scale is about the scatter of a class's rows and of these d + 1 vectors.
    root = jnp.broadcast_to(like.root, (n_classes, *like.root.shape[1:]))
    others = jnp.concatenate([root, (like.mean - origin)[..., None]], axis=-1) * kept[:, None]
    pulls = others * jnp.where(
        np.arange(len(kept) + 1) < len(kept), 1, like.kappa[:, None, None] ** 0.5
    )

    def residuals(x: Float[Array, "d m"], y: Int[Array, "m"]) -> Float[Array, "d m"]:
        return jnp.where(kept[:, None], x - of_own_class(origin.T, y), 0)

    def grams(frame: Float[Array, "N d d"]) -> Float[Array, "N p p"]:
        def of_rows(x: Float[Array, "d m"], y: Int[Array, "m"]) -> Float[Array, "N p p"]:
            x = residuals(x, y)
            each = (frame, members(y, n_classes))
            return lax.map(lambda c: gram_of(product(c[0], x * c[1]), c[1]), each)

        return sum_over_rows(of_rows, X, y)

    def refined(state: tuple[Array, ...]) -> tuple[Array, ...]:
        frame = state[0]
        gram, in_frame = grams(frame), product(frame, pulls)
        scale = among(kept, gram[:, 1:, 1:] + product(in_frame, in_frame.mT))
        whiten = whitening(scale * (1 + SHIFT * jnp.finfo(X.dtype).eps * jnp.eye(len(kept))))
        is_rough = jnp.any(diagonal(whiten) ** 2 * diagonal(scale) > MOST_INFLATION)
        return lax.stop_gradient(product(whiten, frame)), frame, gram, is_rough

    # In the first frame no square overflows.
    size = sum_over_rows(
        lambda x, y: sums_by_class(jnp.abs(residuals(x, y)), y, n_classes)[1], X, y
    )
    size = jnp.where(kept, size.T + jnp.abs(pulls).sum(axis=-1), 1)
    first = lax.stop_gradient(jnp.eye(len(kept), dtype=X.dtype) / size[..., None])
    state = (first, first, jnp.pad(first, ((0, 0), (1, 0), (1, 0))), jnp.array(True))
    _, frame, gram, _ = lax.fori_loop(0, PASSES, lambda _, s: unless_idle(s[-1], refined, s), state)
    in_frame = product(frame, others)
    return Frames(kept, origin, frame, n, gram, in_frame[..., -1], in_frame[..., :-1])
