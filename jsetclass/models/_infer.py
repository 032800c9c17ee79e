"""Each class's posterior as a pytree, and the likelihoods that it gives new rows."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jsetclass import _engine as engine
from jsetclass._arrays import Array, ArrayLike, is_traced, namespace
from jsetclass._choices import NumPyroModel
from jsetclass._invalid import nan_unless
from jsetclass._progress import Progress
from jsetclass.models._arguments import (
    Arguments,
    Family,
    Shared,
    checked_arguments,
    checked_table,
    valid_cells,
)
from jsetclass.models._chains import Health
from jsetclass.models._fit import dataset_of, given_prior
from jsetclass.models._method import CUSTOM, checked_request
from jsetclass.models._programs import (
    are_valid,
    as_one_program,
    exact_or_sampled,
    posed,
    sampled_from_host,
    warn_of_chains,
)
from jsetclass.models.conjugate import ClosedForm, ConjugateFit, Prior
from jsetclass.models.conjugate.device import (
    Posteriors,
    columns_of,
    direct_draws,
    fitted,
    of_new_rows,
    survives_rounding,
)
from jsetclass.models.data import RawTable
from jsetclass.models.sampling import (
    Drawn,
    Host,
    draw_classes,
    draws_of_a_chain,
    estimates_of_new_rows,
)
from jsetclass.models.sampling.built_in import RowUnits, draws_at, named_draws


class _Sampled(NamedTuple):
    """``units`` are a built-in family's. A user's model sees the rows as they are."""

    classes: Drawn
    units: RowUnits | None


class _Parts(NamedTuple):
    """Traced normal rows have both ``exact`` and ``sampled``, of which one holds only zeros."""

    exact: Posteriors | None
    sampled: _Sampled | None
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
    _parts: _Parts = field(repr=False)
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


def _where_they_live(family: Family, rows: Any, parts: _Parts) -> tuple[Array, Array]:
    """A model that has needed 64 bits is run in them."""
    model = parts.sampled and parts.sampled.classes.model
    floats = engine.float_type()
    is_resident = engine.is_resident(rows, parts)
    if parts.exact and not is_resident and parts.is_exact and parts.is_valid:
        log_f = parts.exact.log_likelihood_on_host(rows)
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
        own = rows if units is None else units.apply(rows)
        log_f, error = estimates_of_new_rows(classes, own)
        return log_f if units is None else log_f + units.log_jacobian(own), error.astype(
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


def _by_sampling(
    family: Family,
    rows: Any,
    y: Any,
    shared: Shared,
    host: Host = Host(),  # noqa: B008
) -> tuple[Any, Health, _Sampled]:
    """The first result is the draws and their weights, each with axes (N, L)."""
    fit, built_in = posed(family, (rows, y, np.zeros(len(y), np.int32)), shared)
    classes, health = shared.drawn or draw_classes(fit, family.settings, host)
    if built_in is None:
        assert shared.model is not None
        draws, units = shared.model.draws(classes.theta), None
    else:
        draws, units = draws_at(built_in.model, classes.theta, built_in.units), built_in.units
    return (draws, classes.weights[..., 0]), health, _Sampled(classes, units)


def _with_direct_draws(
    family: Family, posteriors: Posteriors, shared: Shared
) -> tuple[Any, Health, Posteriors]:
    """Independent draws need no checks."""
    xp, settings = namespace(posteriors), family.settings
    n_draws = settings.chains * draws_of_a_chain(settings)
    root = direct_draws(posteriors, n_draws, shared.key_data)
    ones, by_trait = xp.ones_like(posteriors.df), xp.ones_like(posteriors.origin[0])
    draws = named_draws(
        root, None, posteriors.origin, RowUnits(0 * by_trait, by_trait, posteriors.kept)
    )
    health = Health(ones, np.inf * ones, xp.zeros(len(ones), int))
    return (draws, xp.full((len(ones), n_draws), 1 / n_draws, ones.dtype)), health, posteriors


def _in_closed_form(family: Family, X: Any, y: Any, shared: Shared) -> tuple[Any, ...]:
    columns = columns_of(X, jnp.ones(len(X), bool))
    posteriors = fitted(X, y, family.settings.n_classes, columns, shared.prior)
    return _with_direct_draws(family, posteriors, shared)


def _exactly_on_host(given: Arguments) -> Posterior:
    family, _, y, shared = given
    rows = np.asarray(given.rows, float)
    n_classes, d = family.settings.n_classes, rows.shape[1]
    request = checked_request("normal", "exact", "importance", 1, None, None)
    data, scaling = dataset_of(RawTable(rows, 0, None), np.asarray(y), n_classes, request)
    # Where no trait varies, every class is alike.
    classes = ClosedForm.around(
        np.zeros((n_classes, 0)), np.zeros((n_classes, 0, 0)), np.ones(n_classes) + d, 0
    )
    if data.d:
        classes = ConjugateFit.of(data, given_prior(shared.prior, data, scaling)).closed_form()
    found = _with_direct_draws(family, Posteriors.of(classes, scaling), shared)
    variance = np.linalg.diagonal(classes.gram)[:, 1:] / classes.df[:, None]
    suits = survives_rounding(rows[:, scaling.kept], scaling.spread * variance.max(axis=0) ** 0.5)
    return _posterior(family, (*found, None, np.array(True)), np.array(True), d, suits)


def _posterior(
    family: Family, found: Any, is_valid: Any, d: int, suits_devices: bool = True
) -> Posterior:
    draws, health, exact, sampled, is_exact = found

    def by_chain(value: Array) -> Array:
        return value.reshape(len(value), family.settings.chains, -1, *value.shape[2:]).transpose(
            1, 2, 0, *range(3, value.ndim + 1)
        )

    parts = _Parts(exact, sampled, is_exact, is_valid, np.array(suits_devices))
    draws, weights = jax.tree.map(by_chain, draws)
    return Posterior(draws, weights, health, parts, family, d)


def _program(family: Family, _: None, by_row: Any, shared: Shared) -> Posterior:
    rows, y, _ = by_row
    in_closed_form, by_sampling = partial(_in_closed_form, family), partial(_by_sampling, family)

    def unused(method: Any, may_be_used: bool) -> Any:
        if not may_be_used:
            return None
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(method, rows, y, shared)[2])

    def exact(rows: Array, shared: Shared) -> Any:
        return (
            *in_closed_form(rows, y, shared),
            unused(by_sampling, family.may_be_sampled),
            jnp.array(True),
        )

    def sampled(rows: Array, shared: Shared) -> Any:
        draws, health, found = by_sampling(rows, y, shared)
        return draws, health, unused(in_closed_form, family.may_be_exact), found, jnp.array(False)

    draws, health, *parts = exact_or_sampled(family, exact, sampled, rows, shared)
    is_valid = are_valid(family, rows, y, shared.prior)
    draws, r_hat = jax.tree.map(partial(nan_unless, is_valid), (draws, health.r_hat))
    found = (draws, health._replace(r_hat=r_hat), *parts)
    return _posterior(family, found, is_valid, rows.shape[1] - family.q)


def infer(
    X: ArrayLike,
    y: ArrayLike,
    n_classes: int,
    family: Literal["normal", "student"] | NumPyroModel = "normal",
    *,
    inference: Literal["auto", "exact", "nuts"] = "auto",
    key: jax.Array | None = None,
    prior: Prior | None = None,
    covariates: ArrayLike | None = None,
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    target_accept_prob: float | None = None,
    progress: bool | Progress = False,
) -> Posterior:
    """Each class's posterior, given its rows.

    The normal family on complete rows without covariates has a closed form, and NUTS draws any
    other. It works under ``jit`` and ``vmap``, as ``cross_validate`` does, but has no gradient
    through NUTS.

    Args:
        X: traits (n, d). For a built-in family, NaN is a missing value.
        y: class numbers (n,). A class with no rows predicts by its prior.
        n_classes: N, as a plain number.
        family: ``"normal"``, ``"student"``, or a NumPyro model of one class's rows: ``model(x)`` or
            ``model(x, covariates)``.
        inference: ``"auto"`` takes the closed form where there is one. Traced rows could hold NaN,
            so NUTS is then compiled too. ``"exact"`` saves that, and a missing value is then a bad
            one. ``"nuts"`` always samples.
        key: a random key. The default is ``jax.random.key(0)``.
        prior: the prior of a built-in family. By default it is estimated from all classes.
        covariates: numbers (n, q). A built-in family's mean depends linearly on them.
        chains: how many chains NUTS runs for each class.
        draws: the draws of each chain. By default NUTS makes 1,024 in all, and outside ``jit``
            doubles them while the chains have not mixed. The closed form makes 1,000 a chain.
        warmup: each chain's steps before its draws. By default there are 12 if the posterior is
            nearly normal, and otherwise 224.
        target_accept_prob: the acceptance rate that NUTS tunes its steps to. The default is 0.8.
            After a divergence it tries again with at least 0.9, and then 0.97.
        progress: whether to show bars on a terminal, once the work has taken a few seconds; or a
            function to call with a stage's name, the amount just done, and the stage's total. It
            needs NumPy rows, outside ``jit``.

    Returns:
        The posterior, with its ``log_likelihood``, ``draws``, ``weights`` and ``info``.

    Examples:
        >>> posterior = infer([[0.1], [0.4], [0.2], [2.0], [2.4], [1.9]], [0, 0, 0, 1, 1, 1], 2)
        >>> posterior.log_likelihood([[0.3], [2.2]]).argmax(axis=1).tolist()
        [0, 1]
    """
    sampling = (chains, draws, warmup, target_accept_prob)
    given = checked_arguments(X, y, n_classes, family, key, prior, covariates, inference, sampling)
    if given.is_resident or given.family.may_be_exact:
        posterior = posterior_in_place(given)
    else:
        posterior = sampled_from_host(sampled_posterior, given, progress)
    if not is_traced(posterior):
        warn_of_chains(jax.device_get(posterior.info), given.family, given.is_resident)
    return posterior


def posterior_in_place(given: Arguments) -> Posterior:
    """Of rows that are on a device, or have a closed form."""
    return (
        as_one_program(_program, given, None, None)
        if given.is_resident
        else _exactly_on_host(given)
    )


def sampled_posterior(given: Arguments, host: Host) -> Posterior:
    """Outside a transform."""
    family, rows, y, shared = given
    draws, health, sampled = _by_sampling(family, rows, y, shared, host)
    found = (draws, health, None, sampled, np.array(False))
    return jax.device_get(_posterior(family, found, np.array(True), rows.shape[1] - family.q))


def draws_of(posterior: Posterior) -> tuple[Drawn, Health] | None:
    """For the folds. A closed form has none."""
    sampled = posterior._parts.sampled
    return None if sampled is None else (sampled.classes, posterior.info)
