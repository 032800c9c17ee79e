"""Each class's posterior as a pytree, and the likelihoods that it gives new rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import Array, ArrayLike, is_traced
from jsetclass._invalid import nan_unless
from jsetclass.models._arguments import checked_classes, checked_table, valid_cells
from jsetclass.models._arviz import as_tree, pointwise
from jsetclass.models._chains import Health
from jsetclass.models._fitted import ClassPosteriors
from jsetclass.models._request import WHY_NO_GAPS, refuse_missing
from jsetclass.models.conjugate import ClosedForm, Posteriors, of_new_rows
from jsetclass.models.data import Dataset, Standardiser, survives_rounding
from jsetclass.models.sampling import Drawn, estimates_of_new_rows
from jsetclass.models.sampling._model import JointlyDrawn
from jsetclass.models.sampling.built_in import log_jacobian, standard_rows


class Parts(NamedTuple):
    """As in ``ClassPosteriors``. Traced normal rows have both kinds, one of only zeros."""

    exact: Posteriors | None
    drawn: Drawn | None
    units: Standardiser | None
    is_exact: Bool[Array, ""]
    is_valid: Bool[Array, ""]
    suits_devices: Bool[Array, ""]  # a fit on the host may need more digits than those have

    @property
    def takes_missing(self) -> bool:
        return self.own_model is None or self.own_model.takes_missing

    @property
    def own_model(self) -> Any:
        is_own = self.drawn and self.exact is None and self.units is None
        return self.drawn.model if self.drawn and is_own else None


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["draws", "weights", "info", "_parts"],
    meta_fields=["_n_covariates", "_n_traits"],
)
@dataclass(frozen=True, eq=False)
class Posterior:
    """What ``infer`` returns. It is a pytree, so it can pass in and out of ``jit`` and ``vmap``.

    Attributes:
        draws: each parameter's draws (chain, draw, class, ...), as ArviZ wants them. They are a
            NumPyro model's latent sites, and its deterministic ones that do not depend on the rows;
            or ``mean``, with ``covariance`` or else ``scale`` and ``nu``, and with covariates
            ``slopes``. A joint model's draws and weights have no axis of classes.
        weights: (chain, draw, class), which sum to 1 in each class. The draws are the posterior's
            without them too, but a weighted mean has several times less error.
        info: the chains' ``Health``: by class, ``r_hat``, ``ess``, ``divergences`` and
            ``reliable``.
    """

    draws: dict[str, Array]
    weights: Float[Array, "chain draw N"]
    info: Health
    _parts: Parts = field(repr=False)
    _n_covariates: int = field(repr=False)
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

    def to_arviz(
        self,
        X: ArrayLike | None = None,
        y: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
    ) -> Mapping[str, Any]:
        """The draws as ArviZ takes them, for ``az.summary``, ``az.loo`` and its plots.

        ArviZ knows no weights, so the draws are resampled by theirs, in order.

        Args:
            X: the fitted rows, if ``az.loo`` is to have their log likelihoods.
            y: their class numbers, (n,).
            covariates: their covariates (n, q), if the model has any.

        Returns:
            The group ``posterior``, and given X ``log_likelihood``: an ``InferenceData``, or from
            ArviZ 1.0 on a ``DataTree``.
        """
        if is_traced(self) or np.ndim(self._parts.is_valid):
            raise ValueError("to_arviz takes one posterior, outside jit and vmap")
        if (X is None) != (y is None):
            raise ValueError(
                "the log likelihoods need both the rows and their classes; give X and y"
            )
        host, log_lik = jax.device_get(self), None
        if X is not None:
            rows = np.asarray(self._checked(X, covariates)[0], float)
            y = np.asarray(checked_classes(y, len(rows), len(host.info.r_hat)))
            own = host._parts.own_model and host._parts.drawn
            units, q = host._parts.units, self._n_covariates
            at = np.zeros(q) if units is None else units.centre[:q]
            log_lik = pointwise(own, host.draws, rows, y, at)
        return as_tree(host.draws, host.weights, log_lik, y)

    def _of_new_rows(self, X: Any, covariates: Any) -> Any:
        rows, q = self._checked(X, covariates)
        return _where_they_live(q, rows, self._parts)

    def _checked(self, X: Any, covariates: Any) -> tuple[Array, int]:
        if np.ndim(self._parts.is_valid):
            raise ValueError("this is a batch of posteriors; call its methods under jax.vmap")
        model = self._parts.own_model
        rows, q = checked_table(X, covariates, model and model.layout.function.shape)
        if not self._parts.takes_missing and not checks.passes_on_device(jnp.isfinite, rows):
            refuse_missing(np.asarray(rows)[:, q:], WHY_NO_GAPS)
        if (rows.shape[1] - q, q) != (self._n_traits, self._n_covariates):
            raise ValueError(
                f"got {rows.shape[1] - q} traits and {q} covariates; give the {self._n_traits} "
                f"traits and {self._n_covariates} covariates that the model was fitted on"
            )
        return rows, q


def _where_they_live(q: int, rows: Any, parts: Parts) -> tuple[Array, Array]:
    """A model that has needed 64 bits is run in them."""
    model = parts.drawn and parts.drawn.model
    floats = engine.float_type()
    is_resident = engine.is_resident(rows, parts)
    if parts.exact and not is_resident and parts.is_exact and parts.is_valid:
        classes, origin = ClosedForm.of(parts.exact)
        log_f = classes.log_likelihood(rows[:, np.asarray(parts.exact.kept)] - origin)
        return log_f, np.zeros_like(log_f)
    with jax.enable_x64(bool(np.float64 in (floats, getattr(model, "float_type", floats)))):
        if parts.own_model and not is_resident and parts.is_valid:
            return estimates_of_new_rows(parts.drawn, rows)
        found = engine.in_place(_predictive, (q,), rows, parts, by_row=True)
        found = jax.tree.map(lambda x: x.astype(floats), found)
    return found if is_resident else jax.device_get(found)


def _predictive(q: int, rows: Any, parts: Any) -> tuple[Array, Array]:
    """log f of new rows, and its standard error."""

    def exact() -> tuple[Array, Array]:
        log_f = engine.map_rows(of_new_rows, rows, parts.exact, 32 * parts.exact.root.size)
        return log_f, jnp.zeros_like(log_f)

    def sampled() -> tuple[Array, Array]:
        classes, units = parts.drawn, parts.units
        own = rows if units is None else standard_rows(rows, units)
        log_f, error = estimates_of_new_rows(classes, own)
        return log_f if units is None else log_f + log_jacobian(own, units, q), error.astype(
            log_f.dtype
        )

    if parts.exact is None or parts.drawn is None:
        found = sampled() if parts.exact is None else exact()
    else:
        both = partial(jax.tree.map, partial(jnp.where, parts.is_exact))
        found = lax.cond(
            engine.in_any_member(~parts.is_exact), lambda: both(exact(), sampled()), exact
        )
    is_valid = valid_cells(rows, q, parts.takes_missing)[:, None]
    is_valid &= parts.is_valid & parts.suits_devices
    return nan_unless(is_valid, found[0]), nan_unless(is_valid, found[1])


def _suits_devices(exact: Posteriors | None, rows: Any) -> bool:
    if exact is None or is_traced(exact):
        return True
    variance = np.sum(np.linalg.inv(exact.root)[:, 1:, 1:] ** 2, axis=2) / exact.df[:, None]
    return survives_rounding(rows[:, exact.kept], variance.max(axis=0)[exact.kept] ** 0.5)


def posterior_of(classes: ClassPosteriors, health: Health, data: Dataset, chains: int) -> Posterior:
    def by_chain(value: Array) -> Array:
        if isinstance(classes.drawn, JointlyDrawn):
            return value[0].reshape(chains, -1, *value.shape[2:])
        value = value.reshape(len(value), chains, -1, *value.shape[2:])
        return value.transpose(1, 2, 0, *range(3, value.ndim))

    draws, weights = jax.tree.map(by_chain, classes[:2])
    flags = (classes.exact is not None, True, _suits_devices(classes.exact, data.rows))
    parts = Parts._make([*classes[2:], *map(engine.active_namespace().asarray, flags)])
    return Posterior(draws, weights, health, parts, data.q, data.d)


def of_either(exact: Posterior, sampled: Posterior, pick: Callable[[Any, Any], Any]) -> Posterior:
    """It has the parts of both. ``pick`` takes one of their arrays, or the other."""
    both = ((own.draws, own.weights, own.info, own._parts.is_exact) for own in (exact, sampled))
    draws, weights, info, is_exact = jax.tree.map(pick, *both)
    parts = sampled._parts._replace(exact=exact._parts.exact, is_exact=is_exact)
    parts = parts._replace(is_valid=exact._parts.is_valid, suits_devices=exact._parts.suits_devices)
    return replace(sampled, draws=draws, weights=weights, info=info, _parts=parts)


def marked(own: Posterior, is_valid: Bool[Array, ""]) -> Posterior:
    """With NaN for its numbers, unless it ``is_valid``."""
    numbers = (own.draws, own.weights, own.info.r_hat)
    draws, weights, r_hat = jax.tree.map(partial(nan_unless, is_valid), numbers)
    info, parts = own.info._replace(r_hat=r_hat), own._parts._replace(is_valid=is_valid)
    return replace(own, draws=draws, weights=weights, info=info, _parts=parts)
