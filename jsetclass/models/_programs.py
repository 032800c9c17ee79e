"""The one fit of which ``infer``, ``cross_validate`` and ``leave_one_out`` are views.

NumPy rows are fitted step by step from the host, and all others by one program where they live.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import Array, PyTree, is_traced, namespace
from jsetclass._invalid import is_class, nan_unless
from jsetclass._progress import shown
from jsetclass.models._arguments import Arguments, Family, Shared, valid_cells
from jsetclass.models._chains import Health
from jsetclass.models._info import Info, exact_result, judged
from jsetclass.models._method import CUSTOM, Method
from jsetclass.models._posterior import Parts, Posterior, Sampled, posterior_of
from jsetclass.models.conjugate import (
    Folds,
    Posteriors,
    Prior,
    Sample,
    direct_draws,
    fitted,
    in_standard_units,
    is_estimated,
    root_of_given_prior,
)
from jsetclass.models.data import Columns, refuse_coarse, standardise, survives_rounding, too_coarse
from jsetclass.models.sampling import (
    FitInputs,
    Host,
    Scheme,
    draw_classes,
    draws_of_a_chain,
    left_out_likelihoods,
)
from jsetclass.models.sampling.built_in import (
    draws_at,
    log_jacobian,
    named_draws,
    own_priors,
    prepared,
    sampled_folds,
)
from jsetclass.models.sampling.custom import with_remedies

EXACT = frozenset([Method.CLOSED_FORM])


class Wanted(NamedTuple):
    """The folds of a ``scheme``, if there is one; their ``info``; and the ``posterior``."""

    scheme: Scheme | None
    info: bool = False
    posterior: bool = False


class Found(NamedTuple):
    """What was not wanted is ``None``. ``draws`` are by name, with their weights: axes (N, L)."""

    health: Health
    log_f: Any = None
    info: Info | None = None
    draws: Any = None
    exact: Posteriors | None = None
    sampled: Sampled | None = None


def _in_closed_form(family: Family, wanted: Wanted, by_row: Any, shared: Shared) -> Found:
    (rows, y, fold), settings, scheme = by_row, family.settings, wanted.scheme
    xp, sample = namespace(rows), Sample(rows, y, settings.n_classes, shared.prior)
    ones = xp.ones(settings.n_classes, rows.dtype)
    found = Found(Health(ones, np.inf * ones, xp.zeros(len(ones), int)))
    if scheme is not None:
        folds = Folds(sample, fold if scheme.n_folds else None, scheme.n_folds or 0)
        exact = folds.left_out()
        found = found._replace(
            log_f=exact.log_f, info=exact_result(exact.log_f)[1] if wanted.info else None
        )
        if Method.NUTS_ON_STATISTICS in family.methods:
            sampled = sampled_folds(folds, exact, (settings, shared.key_data, Host()))
            found = found._replace(health=sampled.health, log_f=sampled.log_f)
    if not wanted.posterior:
        return found
    own, n_draws = fitted(sample), settings.chains * draws_of_a_chain(settings)
    if xp is np:  # What a device's floats lose of the origin goes into the root.
        with np.errstate(over="ignore"):
            narrow = own.origin.astype(engine.float_type())
        own = own.about(np.where(np.isfinite(narrow), narrow, own.origin))
    as_they_are = Columns.as_they_are(rows)._replace(kept=own.kept)
    draws = named_draws(direct_draws(own, n_draws, shared.key_data), None, own.origin, as_they_are)
    weights = xp.full((len(ones), n_draws), 1 / n_draws, ones.dtype)
    return found._replace(draws=(draws, weights), exact=own)


def _in_standard_units(family: Family, wanted: Wanted, by_row: Any, shared: Shared) -> Found:
    """The same for NumPy rows that are sampled, whose own units float32 might not hold."""
    scaling = standardise(by_row[0], 0)
    if not len(scaling.kept):
        return _in_closed_form(family._replace(methods=EXACT), wanted, by_row, shared)
    prior = shared.prior and in_standard_units(shared.prior, scaling, family.settings.n_classes)
    rows = scaling.apply(by_row[0])
    found = _in_closed_form(family, wanted, (rows, *by_row[1:]), shared._replace(prior=prior))
    return found._replace(log_f=found.log_f + scaling.log_jacobian(rows, None))


def _by_sampling(family: Family, wanted: Wanted, by_row: Any, shared: Shared, host: Host) -> Found:
    """A built-in family is first standardised, and given its priors."""
    (rows, y, fold), settings, scheme = by_row, family.settings, wanted.scheme
    model: Any = shared.model
    prior = units = None
    if model is None:
        if scheme is not None and is_estimated(shared.prior, family.q):
            scheme = own_priors(scheme, len(y))
        static = (settings.n_classes, family.q, family.name == "student", scheme or Scheme(None))
        model, rows, prior, units = prepared(by_row, shared.prior, *static)
        if not engine.under_transform():
            rows, prior, units = jax.device_get((rows, prior, units))
    inputs = FitInputs(model, rows, y, fold, shared.key_data, prior)
    if scheme is None:
        drawn, health = draw_classes(inputs, settings, host)
        found = Found(health)
    else:
        folds, health, kept = left_out_likelihoods(inputs, settings, scheme, host, wanted.posterior)
        log_f, info = judged(folds, health)
        found = Found(
            health, log_f if units is None else log_f + log_jacobian(rows, units, family.q), info
        )
        if kept is None:
            return found
        drawn = kept
    draws = model.draws(drawn.theta) if units is None else draws_at(model, drawn.theta, units)
    return found._replace(draws=(draws, drawn.weights[..., 0]), sampled=Sampled(drawn, units))


@jax.custom_jvp
def _refusing_gradient(inputs: PyTree) -> PyTree:
    return inputs


@_refusing_gradient.defjvp
def _no_gradient(primals: Any, tangents: Any) -> Any:
    raise ValueError(
        "NUTS has no gradient; differentiate the normal family on complete rows without "
        "covariates, or put jax.lax.stop_gradient around the rows and the prior"
    )


@jax.custom_jvp
def _zero_with_nan_gradient(total: Float[Array, ""]) -> Float[jax.Array, ""]:
    return jnp.zeros_like(total)


_zero_with_nan_gradient.defjvps(lambda tangent, *_: np.nan * tangent)


def _by_either(family: Family, wanted: Wanted, by_row: Any, shared: Shared) -> Found:
    """Traced normal rows may hold NaN, so both methods are compiled.

    The closed form has a gradient, so nothing can be refused, and that of a table with missing
    values is NaN.
    """
    (rows, *others), is_complete = by_row, ~jnp.isnan(by_row[0]).any()
    exact = _in_closed_form(family, wanted, (jnp.nan_to_num(rows), *others), shared)
    sample = jax.jit(partial(_by_sampling, family, wanted, host=Host()))
    arguments = lax.stop_gradient((by_row, shared))

    def with_sampled() -> Found:
        found = sample(*arguments)
        zero = _zero_with_nan_gradient(sum(map(jnp.sum, jax.tree.leaves((rows, shared.prior)))))
        found = jax.tree.map(lambda x: x + zero if x.dtype.kind == "f" else x, found)
        both = jax.tree.map(partial(jnp.where, is_complete), exact[:4], found[:4])
        return Found._make([*both, exact.exact, found.sampled])

    def without() -> Found:
        unused = sample.eval_shape(*arguments).sampled
        return exact._replace(sampled=jax.tree.map(jnp.zeros_like, unused))

    # Under vmap a choice by table would run both. So the batch decides whether NUTS runs at all.
    return engine.either(~is_complete, with_sampled, without)


def _are_valid(family: Family, rows: Any, y: Any, prior: Prior | None) -> Bool[jax.Array, ""]:
    """Whether the same arguments would have passed their checks outside a transform."""
    is_valid = valid_cells(
        rows, family.q, family.name != CUSTOM and Method.NUTS in family.methods
    ).all()
    is_valid &= is_class(y, family.settings.n_classes).all()
    if family.name != CUSTOM:
        is_valid &= ~too_coarse(rows, y, family.settings.n_classes).any()
    if prior is None:
        return is_valid
    with jax.numpy_rank_promotion("allow"):
        kappa = root_of_given_prior(prior, jnp.ones(rows.shape[1] - family.q, bool)).kappa
    for values in jax.tree.leaves((prior, kappa)):
        is_valid &= jnp.isfinite(values).all()
    return is_valid


class Result(NamedTuple):
    health: Health
    log_f: Any
    info: Any
    posterior: Any


def _result(family: Family, found: Found, rows: Any, is_valid: Any, suits: bool = True) -> Result:
    posterior: Posterior | None = None
    if found.draws is not None:
        is_exact = ~namespace(rows).isnan(rows).any() & (found.exact is not None)
        parts = Parts(found.exact, found.sampled, is_exact, is_valid, np.array(suits))
        posterior = posterior_of(
            family, (*found.draws, found.health), parts, rows.shape[1] - family.q
        )
    return Result(found.health, found.log_f, found.info, posterior)


def _program(family: Family, wanted: Wanted, by_row: Any, shared: Shared) -> Result:
    rows, y, fold = by_row = (by_row[0].astype(engine.float_type()), *by_row[1:])
    if Method.NUTS not in family.methods:
        found = _in_closed_form(family, wanted, by_row, shared)
    elif Method.CLOSED_FORM in family.methods:
        found = _by_either(family, wanted, by_row, shared)
    else:
        found = _by_sampling(family, wanted, by_row, shared, Host())
    is_valid = _are_valid(family, rows, y, shared.prior)
    is_valid &= is_class(fold, (wanted.scheme and wanted.scheme.n_folds) or len(y)).all()
    marked = (found.log_f, found.draws, found.health.r_hat)
    log_f, draws, r_hat = jax.tree.map(partial(nan_unless, is_valid), marked)
    info = found.info and found.info._replace(reliable=found.info.reliable & is_valid)
    found = found._replace(
        health=found.health._replace(r_hat=r_hat), log_f=log_f, info=info, draws=draws
    )
    return _result(family, found, rows, is_valid)


def _as_one_program(given: Arguments, wanted: Wanted, fold: Any) -> Result:
    family, rows, y, shared = given
    engine.refuse_emulated_floats("models.infer, cross_validate or leave_one_out")
    if family.name != CUSTOM:
        refuse_coarse(rows, y, family.settings.n_classes, family.q)
    if Method.CLOSED_FORM not in family.methods:
        rows, model, prior = _refusing_gradient((rows, shared.model, shared.prior))
        shared = shared._replace(model=model, prior=prior)
    has_chains = family.methods != EXACT
    by_row = wanted.scheme is not None
    return engine.in_place(_program, (family, wanted), (rows, y, fold), shared, by_row, has_chains)


def _from_the_host(given: Arguments, wanted: Wanted, fold: Any, host: Host) -> Result:
    """Here a fit can show progress, and say why a user's model fails."""
    family, rows, y, shared = given._replace(y=np.asarray(given.y))
    if Method.NUTS not in family.methods:
        rows, shared, suits = np.asarray(rows, float), jax.device_get(shared), True
        method = _in_closed_form if family.methods == EXACT else _in_standard_units
        found = method(family, wanted, (rows, y, fold), shared)
        if own := found.exact:
            variance = np.sum(np.linalg.inv(own.root)[:, 1:, 1:] ** 2, axis=2) / own.df[:, None]
            suits = survives_rounding(rows[:, own.kept], variance.max(axis=0)[own.kept] ** 0.5)
        return _result(family, found, rows, np.array(True), suits)

    def of_model(model: Any, host: Host) -> Result:
        found = _by_sampling(family, wanted, (rows, y, fold), shared._replace(model=model), host)
        if (
            found.log_f is not None
            and not (is_possible := np.isfinite(found.log_f.max(axis=1))).all()
        ):
            raise ValueError(
                f"row {is_possible.argmin()} is impossible under its class; check that its values "
                "are ones the model can produce"
            )
        return jax.device_get(_result(family, found, rows, np.array(True)))

    if shared.model is not None:
        return with_remedies(of_model, shared.model, rows, y, host)
    refuse_coarse(rows, y, family.settings.n_classes, family.q)
    rows = rows.astype(engine.float_type())
    return of_model(None, host)


def result_of(
    given: Arguments,
    wanted: Wanted,
    fold: Int[Array, "n"] | None = None,
    progress: Any = None,
    across_hosts: bool = False,
) -> Result:
    """Outside a transform, it warns of chains that have failed."""
    family, fold = given.family, np.arange(len(given.y), dtype=np.int32) if fold is None else fold
    if is_resident := given.is_resident or is_traced(fold):
        found = _as_one_program(given, wanted, fold)
    else:
        with shown(progress) as report:
            found = _from_the_host(given, wanted, fold, Host(report, across_hosts))
    if not is_traced(found.health) and family.methods != EXACT:
        names = [f"class {c}" for c in range(family.settings.n_classes)]
        # The host turns to 64 bits by itself, and one program cannot.
        in_32_bits = is_resident and family.name == CUSTOM and engine.float_type() == np.float32
        if message := jax.device_get(found.health).warning(names, in_32_bits):
            checks.warn(message)
    return found
