"""How the array functions run a method, and what they show of its ``Fitted``.

NumPy rows are fitted step by step from the host, and all others by one program where they live.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import Array, PyTree, is_traced
from jsetclass._invalid import is_class, nan_unless
from jsetclass._progress import shown
from jsetclass.models._algebra import members
from jsetclass.models._arguments import Arguments, Plan, Shared, valid_cells
from jsetclass.models._chains import Health, exact_health
from jsetclass.models._info import info_of
from jsetclass.models._methods import METHODS
from jsetclass.models._posterior import marked, of_either, posterior_of
from jsetclass.models._request import CUSTOM, Method
from jsetclass.models.conjugate import root_of_given_prior
from jsetclass.models.data import Dataset, refuse_coarse, too_coarse
from jsetclass.models.sampling import draws_of_a_chain

EXACT = (Method.CLOSED_FORM,)


class Result(NamedTuple):
    """What was not requested is ``None``."""

    health: Health
    log_f: Any
    info: Any
    posterior: Any


def _by_method(method: Method, plan: Plan, with_info: bool, by_row: Any, shared: Shared) -> Result:
    (rows, y, fold), (request, _, n_classes, q, sizes) = by_row, plan
    counts = members(y, n_classes).sum(axis=1) if is_traced(y) else np.bincount(y, None, n_classes)
    groups = fold if sizes.n_groups else None
    data = Dataset(rows, y, rows.shape[1] - q, counts, groups, is_standard=False, sizes=sizes)
    request = request._replace(model=shared.model, key=shared.key)
    fitted = METHODS[method](data, shared.prior, request)
    health, left_out = fitted.health or exact_health(n_classes, rows.dtype), fitted.left_out
    return Result(
        health,
        left_out and left_out.log_f,
        info_of(fitted) if left_out and with_info else None,
        fitted.classes and posterior_of(fitted.classes, health, data, request.chains),
    )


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


def _by_either(plan: Plan, with_info: bool, by_row: Any, shared: Shared) -> Result:
    """Traced normal rows may hold NaN, so both methods are compiled.

    The closed form has a gradient, so nothing can be refused, and that of a table with missing
    values is NaN.
    """
    (rows, *others), is_complete = by_row, ~jnp.isnan(by_row[0]).any()
    request = plan.request._replace(draws=draws_of_a_chain(plan.request))
    complete = (jnp.nan_to_num(rows), *others)
    exact = _by_method(EXACT[0], plan._replace(request=request), with_info, complete, shared)
    sample = jax.jit(partial(_by_method, Method.NUTS_ON_ROWS, plan, with_info))
    arguments = lax.stop_gradient((by_row, shared))

    def merged(found: Result, pick: Any) -> Result:
        posterior = found.posterior and of_either(exact.posterior, found.posterior, pick)
        return Result._make([*jax.tree.map(pick, exact[:3], found[:3]), posterior])

    def with_sampled() -> Result:
        zero = _zero_with_nan_gradient(sum(map(jnp.sum, jax.tree.leaves((rows, shared.prior)))))
        found = jax.tree.map(lambda x: x + zero if x.dtype.kind == "f" else x, sample(*arguments))
        return merged(found, partial(jnp.where, is_complete))

    def without() -> Result:
        return merged(jax.tree.map(jnp.zeros_like, sample.eval_shape(*arguments)), lambda x, _: x)

    # Under vmap a choice by table would run both. So the batch decides whether NUTS runs at all.
    return engine.either(~is_complete, with_sampled, without)


def _are_valid(plan: Plan, by_row: Any, shared: Shared) -> Bool[jax.Array, ""]:
    """Whether the same arguments would have passed their checks outside a transform."""
    (rows, y, fold), n_classes, (model, prior, _) = by_row, plan.n_classes, shared
    takes_missing = model.takes_missing if model else Method.NUTS_ON_ROWS in plan.methods
    is_valid = valid_cells(rows, plan.q, takes_missing).all()
    is_valid &= is_class(y, n_classes).all() & is_class(fold, plan.sizes.n_groups or len(y)).all()
    if plan.request.family != CUSTOM:
        is_valid &= ~too_coarse(rows, y, n_classes).any()
    if prior is None:
        return is_valid
    with jax.numpy_rank_promotion("allow"):
        kappa = root_of_given_prior(prior, jnp.ones(rows.shape[1] - plan.q, bool)).kappa
    for values in jax.tree.leaves((prior, kappa)):
        is_valid &= jnp.isfinite(values).all()
    return is_valid


def _program(plan: Plan, with_info: bool, by_row: Any, shared: Shared) -> Result:
    by_row = (by_row[0].astype(engine.float_type()), *by_row[1:])
    fit: Any = _by_either if len(plan.methods) > 1 else partial(_by_method, plan.methods[0])
    health, log_f, info, posterior = fit(plan, with_info, by_row, shared)
    is_valid = _are_valid(plan, by_row, shared)
    log_f, r_hat = jax.tree.map(partial(nan_unless, is_valid), (log_f, health.r_hat))
    info = info and info._replace(reliable=info.reliable & is_valid)
    return Result(
        health._replace(r_hat=r_hat), log_f, info, posterior and marked(posterior, is_valid)
    )


def _as_one_program(given: Arguments, with_info: bool) -> Result:
    plan, (rows, y, fold), shared, _ = given
    engine.refuse_emulated_floats("models.infer, cross_validate or leave_one_out")
    if Method.CLOSED_FORM not in plan.methods:
        rows, model, prior = _refusing_gradient((rows, shared.model, shared.prior))
        shared = shared._replace(model=model, prior=prior)
    arguments = ((plan, with_info), (rows, y, fold), shared)
    return engine.in_place(_program, *arguments, plan.request.leaves_out, plan.methods != EXACT)


def _from_the_host(given: Arguments, with_info: bool, progress: Any) -> Result:
    """Here a fit can show progress, and say why a user's model fails."""
    plan, (rows, y, fold), (model, *others), _ = given
    by_row, shared = (np.asarray(rows, float), np.asarray(y), fold), jax.device_get(others)
    with shown(progress) as report:
        plan = plan._replace(request=plan.request._replace(progress=report))
        found = _by_method(plan.methods[0], plan, with_info, by_row, Shared(model, *shared))
    is_sampled = plan.methods != EXACT and found.log_f is not None
    if is_sampled and not (is_possible := np.isfinite(found.log_f.max(axis=1))).all():
        raise ValueError(
            f"row {is_possible.argmin()} is impossible under its class; check that its values are "
            "ones the model can produce"
        )
    return jax.device_get(found)


def result_of(given: Arguments, progress: Any = None, with_info: bool = True) -> Result:
    """Outside a transform, it warns of chains that have failed."""
    plan, (rows, y, _), _, is_resident = given
    is_custom = plan.request.family == CUSTOM
    if not is_custom and (is_resident or Method.NUTS_ON_ROWS in plan.methods):
        refuse_coarse(rows, y, plan.n_classes, plan.q)
    if is_resident:
        found = _as_one_program(given, with_info)
    else:
        found = _from_the_host(given, with_info, progress)
    if not is_traced(found.health) and plan.methods != EXACT:
        names = [f"class {c}" for c in range(plan.n_classes)]
        # The host turns to 64 bits by itself, and one program cannot.
        in_32_bits = is_resident and is_custom and engine.float_type() == np.float32
        if message := jax.device_get(found.health).warning(names, in_32_bits):
            checks.warn(message)
    return found
