"""The normal and the Student-t, with covariates and missing values, as a ``ClassModel``.

A draw is a root (d, p), triangular in its last d columns, that takes w = (1, v - origin) to a
standard residual. Theta is that root in the frame of the surrogate's
posterior, where the prior is a normal density times a power of each diagonal entry.
"""

from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jsetclass._arrays import namespace
from jsetclass._engine import in_any_member, matmul
from jsetclass.models._small_matrices import (
    applied,
    diagonal,
    marginal_distance,
    outer,
    product,
    summed,
)
from jsetclass.models.conjugate import Prior, _algebra as algebra, is_estimated
from jsetclass.models.conjugate._em import NU_RATE, NU_SHAPE
from jsetclass.models.draws import student_constant
from jsetclass.models.sampling.built_in._surrogate import (
    TracedSurrogate,
    error_of_shift,
    shift_of_own_priors,
    surrogate_by_em,
    whitening_of_each,
)
from jsetclass.models.sampling.built_in._units import RowUnits

# In standard units. Beyond this, float32 could not square a residual.
FURTHEST_ROW = 1e12
# With so few columns, a product that is written out fuses with the density's other steps.
MOST_WRITTEN_OUT = 8


class Root(NamedTuple):
    """One draw. ``constant`` is the log density's, for rows with 0, 1, ..., d traits."""

    root: Float[Array, "d p"]
    constant: Float[Array, "d+1"]
    nu: Float[Array, ""] | None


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
    """``log_nu`` is the surrogate's, and ``None`` for the normal family."""

    origin: Any  # (*N, q + d), on the host or traced like the others
    frame: Any  # (*N, p, p)
    prior_gram: Float[Array, "*N p p"]  # in the frame
    prior_powers: Float[Array, "*N d"]
    powers: Float[Array, "*N d"]  # of the surrogate's posterior
    log_nu: Float[Array, "*N"] | None

    @classmethod
    def of(cls, surrogate: TracedSurrogate) -> "EllipticalModel":
        classes = surrogate.of_all_rows()
        frame = whitening_of_each(classes.gram)
        d = len(surrogate.kept)
        prior_powers, powers = (
            df[:, None] - d + 1 + np.arange(d) for df in (classes.prior_df, classes.df)
        )
        prior_gram = matmul(frame, matmul(classes.prior_gram, frame.mT))
        log_nu = None if surrogate.nu is None else jnp.log(surrogate.nu)
        return cls(surrogate.origin, frame, prior_gram, prior_powers, powers, log_nu)

    @property
    def dimension(self) -> int:
        d, p = self.powers.shape[-1], self.frame.shape[-1]
        return d * p - d * (d - 1) // 2 + (self.log_nu is not None)

    @property
    def predictive(self) -> None:
        return None

    def features(self, rows: Any) -> Float[Array, "q+d T"]:
        return rows.T

    def of_class(self, c: Any) -> "EllipticalModel":
        return jax.tree.map(lambda leaf: leaf[c], self)

    def parameters(self, theta: Any) -> tuple[Root, Float[Array, ""]]:
        d, p = len(self.powers), len(self.frame)
        root, s = roots_at(theta, self.powers, p)
        log_diagonal = s + jnp.log(self.powers) / 2
        log_prior = (
            jnp.sum(self.prior_powers * s) - jnp.sum(root * matmul(root, self.prior_gram)) / 2
        )

        log_det = jnp.sum(log_diagonal + jnp.log(jnp.diag(self.frame)[-d:]))
        root, traits = matmul(root, self.frame), np.arange(d + 1)
        if self.log_nu is None:
            return Root(root, log_det - traits / 2 * np.log(2 * np.pi), None), log_prior
        log_nu = self.log_nu + theta[-1] / 2
        nu = jnp.exp(log_nu)
        constant = log_det + student_constant(nu, traits)
        return Root(root, constant, nu), log_prior + NU_SHAPE * log_nu - NU_RATE * nu

    def log_density(self, values: Root, columns: Any) -> Float[Array, "T"]:
        """A missing trait is integrated out exactly."""
        d = len(self.powers)
        missing = jnp.isnan(columns)
        w = jnp.where(missing, 0, columns - self.origin[:, None]).clip(-FURTHEST_ROW, FURTHEST_ROW)

        def residual(values: Root) -> Float[Array, "d T"]:
            level, slopes = values.root[:, :1], values.root[:, 1:]
            if len(w) > MOST_WRITTEN_OUT:
                return level + matmul(slopes, w)
            return sum((slopes[:, j, None] * w[j] for j in range(len(w))), level)

        def tail(nu: Array | None, distance: Array, k: Array | int) -> Float[Array, "T"]:
            return distance / 2 if nu is None else (nu + k) / 2 * jnp.log(1 + distance / nu)

        def of_complete(values: Root) -> Float[Array, "T"]:
            return values.constant[d] - tail(values.nu, summed(residual(values) ** 2), d)

        def of_incomplete(values: Root) -> Float[Array, "T"]:
            root, k = values.root[:, -d:, None], d - missing.sum(axis=0)
            fixed = lax.stop_gradient((root, residual(values)))
            _, move, whiten = marginal_distance(*fixed, missing[-d:])
            # By Fisher's identity, the gradient is that of the complete row's expected log density.
            # So the missing traits' mean and covariance are held fixed.
            covariance = product(whiten.swapaxes(0, 1), whiten) * outer(missing[-d:])
            spread = jnp.sum(covariance * product(root.swapaxes(0, 1), root), axis=(0, 1)) / 2
            log_det = summed(jnp.log(diagonal(whiten))) - (spread - lax.stop_gradient(spread))
            distance = summed((residual(values) + applied(root, move)) ** 2)
            constant = jnp.where(k == np.arange(d + 1)[:, None], values.constant[:, None], 0)
            return summed(constant) + log_det - tail(values.nu, distance, k)

        return lax.cond(in_any_member(missing.any()), of_incomplete, of_complete, values)


def named_draws(root: Any, nu: Any, origin: Any, units: RowUnits) -> dict[str, Any]:
    """As ``Model.draws`` names them, in the user's units. A trait that is not kept gets NaN.

    ``root`` is (N, L, d, p), in NumPy or traced.
    """
    xp, d, q = namespace(root), len(units.kept), units.q
    # Whitening the precision gives an upper root of the covariance.
    whiten = algebra.whitening(algebra.product(root[..., -d:].mT, root[..., -d:]))
    covariance = algebra.product(whiten.mT, whiten)
    trend = -algebra.product(covariance, algebra.product(root[..., -d:].mT, root[..., :-d])).mT
    slopes = trend[..., 1:, :]
    mean = origin[:, None, q:] + trend[..., 0, :] - xp.sum(origin[:, None, :q, None] * slopes, 2)
    unit = xp.where(units.kept, units.spread[q:], np.nan)
    found = {"mean": units.centre[q:] + mean * unit}
    found["covariance" if nu is None else "scale"] = covariance * xp.outer(unit, unit)
    if q:
        found["slopes"] = slopes * unit / units.spread[:q, None]
    return found if nu is None else found | {"nu": nu}


@jax.jit
def draws_at(model: EllipticalModel, theta: Float[Array, "N L D"], units: RowUnits) -> Any:
    """``named_draws`` of each class's theta."""
    with jax.numpy_rank_promotion("allow"):
        values = jax.vmap(lambda own, theta: jax.vmap(own.parameters)(theta)[0])(model, theta)
        return named_draws(values.root, values.nu, model.origin, units)


class Prepared(NamedTuple):
    """A table in standard units, with the model of its classes and that model's surrogate."""

    model: EllipticalModel
    rows: Float[Array, "n q+d"]
    units: RowUnits
    surrogate: TracedSurrogate


@partial(jax.jit, static_argnums=(2, 3, 4))
def prepared(
    rows: Float[Array, "n q+d"],
    y: Int[Array, "n"],
    n_classes: int,
    q: int,
    heavy: bool,
    given: Prior | None,
) -> Prepared:
    with jax.numpy_rank_promotion("allow"):
        units = RowUnits.of(rows, q)
        rows = units.apply(rows)
        given = None if given is None else units.of_prior(given)
        surrogate = surrogate_by_em(rows, y, n_classes, heavy, units.kept, given)
        return Prepared(EllipticalModel.of(surrogate), rows, units, surrogate)


@partial(jax.jit, static_argnums=2)
def fold_correction(table: Prepared, fold: Int[Array, "n"], n_folds: int) -> tuple[Array, Array]:
    """What to add to log f for each fold's own prior and the user's units, and that sum's error."""
    with jax.numpy_rank_promotion("allow"):
        of_units = table.units.log_jacobian(table.rows)
        if not is_estimated(table.surrogate.given, table.units.q):
            return of_units, jnp.zeros_like(of_units)
        shift = shift_of_own_priors(table.surrogate, table.rows, fold, n_folds)
        return of_units + shift, error_of_shift(table.surrogate, table.rows, shift, fold)
