"""Each class's posterior as a pytree, and the likelihoods that it gives new rows."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jsetclass import _engine as engine
from jsetclass._arrays import Array, ArrayLike
from jsetclass._invalid import nan_unless
from jsetclass.models._arguments import Family, checked_table, valid_cells
from jsetclass.models._chains import Health
from jsetclass.models._method import CUSTOM
from jsetclass.models.conjugate import ClosedForm, Posteriors, of_new_rows
from jsetclass.models.data import Columns
from jsetclass.models.sampling import Drawn, estimates_of_new_rows
from jsetclass.models.sampling.built_in import log_jacobian, standard_rows


class Sampled(NamedTuple):
    """``units`` are a built-in family's. A user's model sees the rows as they are."""

    classes: Drawn
    units: Columns | None


class Parts(NamedTuple):
    """Traced normal rows have both ``exact`` and ``sampled``, of which one holds only zeros."""

    exact: Posteriors | None
    sampled: Sampled | None
    is_exact: Bool[Array, ""]
    is_valid: Bool[Array, ""]
    suits_devices: Bool[Array, ""]  # a fit on the host may need more digits than those have


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["draws", "weights", "info", "_parts"],
    meta_fields=["_family", "_n_traits"],
)
@dataclass(frozen=True, eq=False)
class Posterior:
    """What ``infer`` returns. It is a pytree, so it can pass in and out of ``jit`` and ``vmap``.

    Attributes:
        draws: each parameter's draws (chain, draw, class, ...), as ArviZ wants them. They are a
            NumPyro model's latent sites, and its deterministic ones that do not depend on the rows;
            or ``mean``, with ``covariance`` or else ``scale`` and ``nu``, and with covariates
            ``slopes``.
        weights: (chain, draw, class), which sum to 1 in each class. The draws are the posterior's
            without them too, but a weighted mean has several times less error.
        info: the chains' ``Health``: by class, ``r_hat``, ``ess``, ``divergences`` and
            ``reliable``.
    """

    draws: dict[str, Array]
    weights: Float[Array, "chain draw N"]
    info: Health
    _parts: Parts = field(repr=False)
    _family: Family = field(repr=False)
    _n_traits: int = field(repr=False)

    def log_likelihood(
        self, X: ArrayLike, covariates: ArrayLike | None = None
    ) -> Float[Array, "m N"]:
        """The posterior predictive log density of new rows in each class.

        Args:
            X: the new rows' traits, (m, d).
            covariates: their covariates (m, q), if the model has any.

        Returns:
            log f, (m, N). Under ``jit`` a bad row gives NaN.
        """
        return self._of_new_rows(X, covariates)[0]

    def log_likelihood_error(
        self, X: ArrayLike, covariates: ArrayLike | None = None
    ) -> Float[Array, "m N"]:
        """The Monte Carlo error of ``log_likelihood``.

        Args:
            X: the new rows' traits, (m, d).
            covariates: their covariates (m, q), if the model has any.

        Returns:
            Standard errors (m, N). Over about 0.1, the mean rests on a few draws, and may be too
            low by far more than that.
        """
        return self._of_new_rows(X, covariates)[1]

    def _of_new_rows(self, X: Any, covariates: Any) -> Any:
        family = self._family
        if np.ndim(self._parts.is_valid):
            raise ValueError("this is a batch of posteriors; call its methods under jax.vmap")
        rows, q = checked_table(X, covariates, family.name != CUSTOM)
        if (rows.shape[1] - q, q) != (self._n_traits, family.q):
            raise ValueError(
                f"got {rows.shape[1] - q} traits and {q} covariates; give the {self._n_traits} "
                f"traits and {family.q} covariates that the model was fitted on"
            )
        return _where_they_live(family, rows, self._parts)


def _where_they_live(family: Family, rows: Any, parts: Parts) -> tuple[Array, Array]:
    """A model that has needed 64 bits is run in them."""
    model = parts.sampled and parts.sampled.classes.model
    floats = engine.float_type()
    is_resident = engine.is_resident(rows, parts)
    if parts.exact and not is_resident and parts.is_exact and parts.is_valid:
        classes, origin = ClosedForm.of(parts.exact)
        log_f = classes.log_likelihood(rows[:, np.asarray(parts.exact.kept)] - origin)
        return log_f, np.zeros_like(log_f)
    with jax.enable_x64(bool(np.float64 in (floats, getattr(model, "float_type", floats)))):
        if family.name == CUSTOM and parts.sampled and not is_resident and parts.is_valid:
            return estimates_of_new_rows(parts.sampled.classes, rows)
        found = engine.in_place(_predictive, (family,), rows, parts, by_row=True)
        found = jax.tree.map(lambda x: x.astype(floats), found)
    return found if is_resident else jax.device_get(found)


def _predictive(family: Family, rows: Any, parts: Any) -> tuple[Array, Array]:
    """log f of new rows, and its standard error."""

    def exact() -> tuple[Array, Array]:
        log_f = engine.map_rows(of_new_rows, rows, parts.exact, 32 * rows.shape[1] ** 2)
        return log_f, jnp.zeros_like(log_f)

    def sampled() -> tuple[Array, Array]:
        classes, units = parts.sampled
        own = rows if units is None else standard_rows(rows, units)
        log_f, error = estimates_of_new_rows(classes, own)
        return log_f if units is None else log_f + log_jacobian(own, units, family.q), error.astype(
            log_f.dtype
        )

    if parts.exact is None or parts.sampled is None:
        found = sampled() if parts.exact is None else exact()
    else:
        both = partial(jax.tree.map, partial(jnp.where, parts.is_exact))
        found = lax.cond(
            engine.in_any_member(~parts.is_exact), lambda: both(exact(), sampled()), exact
        )
    is_valid = valid_cells(rows, family.q, family.name != CUSTOM)[:, None]
    is_valid &= parts.is_valid & parts.suits_devices
    return nan_unless(is_valid, found[0]), nan_unless(is_valid, found[1])


def posterior_of(family: Family, found: Any, parts: Parts, d: int) -> Posterior:
    """``found`` has the draws and their weights, each with axes (N, L), and their health."""

    def by_chain(value: Array) -> Array:
        value = value.reshape(len(value), family.settings.chains, -1, *value.shape[2:])
        return value.transpose(1, 2, 0, *range(3, value.ndim))

    draws, weights = jax.tree.map(by_chain, found[:2])
    return Posterior(draws, weights, found[2], parts, family, d)
