"""The normal and the Student-t, with covariates and missing values, as a ``ClassModel``.

A draw is a root (d, p), triangular in its last d columns, that takes w = (1, v - origin) to a
standard residual. Theta is that root in the frame of the surrogate's
posterior, where the prior is a normal density times a power of each diagonal entry.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jsetclass._arrays import namespace
from jsetclass._engine import float_type, matmul
from jsetclass.models import _algebra as algebra
from jsetclass.models._fitted import ClassPosteriors
from jsetclass.models.conjugate import NU_RATE, NU_SHAPE, RoughClasses, named_draws
from jsetclass.models.data import Standardiser
from jsetclass.models.draws import Root, log_density
from jsetclass.models.sampling._model import Drawn

# It makes the parameters of a trait that is not kept about standard normal.
IDLE_POWER = 100.0


def roots_at(theta: Any, powers: Any, p: int) -> tuple[Any, Any]:
    """Roots (..., d, p) in their frames, and the log of each diagonal entry over its usual size.

    A squared diagonal entry is about chi-squared with its ``powers``. A small class gets a smaller
    unit for its log, since there the density ends in a steep wall.
    """
    xp, d = namespace(theta, powers), powers.shape[-1]
    s = theta[..., :d] / xp.sqrt(2 * powers + 4)
    # Rows are padded and stacked, since the gradient of an index is a scatter.
    ends, lead = d + np.cumsum([0, *range(p - d, p)]), [(0, 0)] * (theta.ndim - 1)
    free = [xp.pad(theta[..., a:b], [*lead, (0, p - b + a)]) for a, b in pairwise(ends)]
    diagonal = (xp.exp(s) * xp.sqrt(powers))[..., None]
    return xp.stack(free, axis=-2) + np.eye(d, p, p - d) * diagonal, s


class EllipticalModel(NamedTuple):
    """The leading axes are for the priors and the classes. The normal has no ``log_nu``.

    In the frame, the surrogate's Gram matrix is the identity, and the prior's is that less
    ``of_rows``. Complete normal rows may have joined the prior. If all have, that is ``None``. A
    trait that is not ``kept`` is 0 in every row, and its parameters play no part.
    """

    kept: Bool[Any, "*each d"]
    origin: Float[Any, "*each q+d"]
    frame: Float[Any, "*each p p"]
    of_rows: Float[Any, "*each p p"] | None
    prior_powers: Float[Any, "*each d"]
    powers: Float[Any, "*each d"]  # of the surrogate's posterior
    log_nu: Float[Any, "*each"] | None

    @classmethod
    def of(cls, classes: RoughClasses, kept: Any, is_summed: bool = False) -> "EllipticalModel":
        """The ``classes`` have an axis for the priors."""
        xp, frame = namespace(classes, kept), algebra.whitening(classes.gram)
        prior_powers, powers = (
            xp.where(kept, df[..., None] - kept.sum() + xp.cumsum(kept), IDLE_POWER)
            for df in (classes.prior_df, classes.df)
        )
        of_rows = None if is_summed else algebra.congruent(frame, classes.gram - classes.prior_gram)
        log_nu = None if classes.nu is None else xp.log(classes.nu)
        kept = xp.broadcast_to(kept, powers.shape)
        return cls(kept, classes.origin, frame, of_rows, prior_powers, powers, log_nu)

    def narrowed(self) -> "EllipticalModel":
        """In the floats of the devices."""
        return jax.tree.map(lambda x: x.astype(float_type()) if x.dtype.kind == "f" else x, self)

    @property
    def dimension(self) -> int:
        d, p = self.powers.shape[-1], self.frame.shape[-1]
        return d * p - d * (d - 1) // 2 + (self.log_nu is not None)

    @property
    def predictive(self) -> None:
        return None

    @property
    def is_summed(self) -> bool:
        return self.of_rows is None

    def features(self, rows: Any) -> Float[Array, "q+d T"]:
        return rows.T

    def of_class(self, c: Any, prior: Any = 0) -> "EllipticalModel":
        return jax.tree.map(lambda leaf: leaf[prior, c], self)

    def roots(self, theta: Float[Any, "*each L D"]) -> tuple[Any, Any, Any]:
        """Each draw's root, the log of its determinant, and its nu. It also takes NumPy arrays."""
        xp, d, kept = namespace(self, theta), self.powers.shape[-1], self.kept[..., None, :]
        root, s = roots_at(theta, self.powers[..., None, :], self.frame.shape[-1])
        usual = xp.log(self.powers) / 2 + xp.log(xp.diagonal(self.frame, 0, -2, -1)[..., -d:])
        root = algebra.matrix_product(root, self.frame[..., None, :, :])
        nu = None if self.log_nu is None else xp.exp(self.log_nu[..., None] + theta[..., -1] / 2)
        return (
            (root * kept[..., None]).astype(theta.dtype),
            xp.sum((s + usual[..., None, :]) * kept, axis=-1),
            nu,
        )

    def parameters(self, theta: Any) -> tuple[Root, Float[Array, ""]]:
        d, p = len(self.powers), len(self.frame)
        root, s = roots_at(theta, self.powers, p)
        # Terms as large as the powers have cancelled inside expm1.
        of_diagonal = (self.prior_powers - self.powers) * s - self.powers * (
            jnp.expm1(2 * s) / 2 - s
        )
        free = theta[d : len(theta) - (self.log_nu is not None)]
        log_prior = jnp.sum(of_diagonal) - jnp.sum(free**2) / 2
        if self.of_rows is not None:
            log_prior += jnp.sum(root * matmul(root, self.of_rows)) / 2

        values = Root.of(*jax.tree.map(lambda x: x[0], self.roots(theta[None])))
        if values.nu is not None:
            log_prior += NU_SHAPE * jnp.log(values.nu) - NU_RATE * values.nu
        return values, log_prior

    def log_density(self, values: Root, columns: Any) -> Float[Array, "T"]:
        return log_density(values, columns - self.origin[:, None], self.kept.sum())


@jax.jit
def _draws_at(model: EllipticalModel, theta: Float[Array, "N L D"], units: Standardiser) -> Any:
    with jax.numpy_rank_promotion("allow"):
        classes = model.of_class(slice(None))
        root, _, nu = classes.roots(theta)
        return named_draws(root, nu, classes.origin, units)


def classes_of(drawn: Drawn, units: Standardiser) -> ClassPosteriors:
    draws = _draws_at(drawn.model, drawn.theta, units)
    return ClassPosteriors(draws, drawn.weights[..., 0], None, drawn, units)
