"""Each class's moments in coordinates of its own, in which its posterior is about round.

A far row makes its class's scatter matrix too ill-conditioned for float32. So the rows are
whitened, and their scatter is formed again, up to three times in all. This is shifted CholeskyQR3
(Fukaya et al., arXiv 1809.11085), with a shift in the second pass too.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jsetclass._engine import unless_idle
from jsetclass.models.conjugate._algebra import (
    among,
    congruent,
    diagonal,
    outer,
    product,
    whitening,
)
from jsetclass.models.conjugate._niw import Prior, prior_gram
from jsetclass.models.conjugate.device._moments import (
    by_class,
    gram_of_members,
    members,
    of_own_class,
    sum_over_rows,
)
from jsetclass.models.conjugate.device._predictive import Posteriors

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
    """``gram`` is that of each class's w = (1, frame @ (x - origin)).

    A point u in the own units of the prior that the frames were made for is at shift + basis @ u.
    """

    kept: Bool[Array, "d"]
    origin: Float[Array, "N d"]
    frame: Float[Array, "N d d"]
    gram: Float[Array, "N p p"]
    shift: Float[Array, "N d"]
    basis: Float[Array, "N d d"]

    def under(self, priors: Prior) -> Posteriors:
        """The priors are in those units."""
        mean = self.shift + product(self.basis, priors.mean[..., None])[..., 0]
        priors = priors._replace(mean=mean, scale=congruent(self.basis, priors.scale))
        gram = self.gram + prior_gram(priors, jnp.zeros_like(self.origin))
        root = whitening(among(jnp.append(True, self.kept), gram))
        root = jnp.concatenate([root[..., :1], product(root[..., 1:], self.frame)], axis=-1)
        return Posteriors(self.kept, self.origin, root, priors.df + self.gram[:, 0, 0])


def frames_of(
    X: Float[Array, "n d"], y: Int[Array, "n"], n_classes: int, like: RootPrior
) -> Frames:
    """For priors that are ``like`` this one, or wider."""
    kept = like.kept

    def sums(x: Float[Array, "d m"], y: Int[Array, "m"]) -> tuple[Array, Array]:
        member = members(y, n_classes)
        return member.sum(axis=1), by_class(x, member).T

    n, total = sum_over_rows(sums, X, y)
    share = (like.kappa / (like.kappa + n))[:, None]
    origin = lax.stop_gradient(share * like.mean + (1 - share) * total / jnp.maximum(n, 1)[:, None])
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
            return lax.map(lambda c: gram_of_members(product(c[0], x * c[1]), c[1]), each)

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
        lambda x, y: by_class(jnp.abs(residuals(x, y)), members(y, n_classes)), X, y
    )
    size = jnp.where(kept, size.T + jnp.abs(pulls).sum(axis=-1), 1)
    first = lax.stop_gradient(jnp.eye(len(kept), dtype=X.dtype) / size[..., None])
    state = (first, first, jnp.pad(first, ((0, 0), (1, 0), (1, 0))), jnp.array(True))
    _, frame, gram, _ = lax.fori_loop(0, PASSES, lambda _, s: unless_idle(s[-1], refined, s), state)
    in_frame = product(frame, others)
    return Frames(kept, origin, frame, gram, in_frame[..., -1], in_frame[..., :-1])
