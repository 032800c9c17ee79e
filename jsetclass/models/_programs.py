"""What ``infer`` and ``cross_validate`` share: which method runs, where, and what is valid."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import Array, PyTree
from jsetclass._invalid import is_class
from jsetclass._progress import shown
from jsetclass.models._arguments import Arguments, Family, Shared, valid_cells
from jsetclass.models._chains import Health
from jsetclass.models._method import CUSTOM
from jsetclass.models.conjugate import Prior
from jsetclass.models.conjugate.device import refuse_coarse, root_of_given_prior, too_coarse
from jsetclass.models.sampling import FitInputs, Host
from jsetclass.models.sampling.built_in import Prepared, prepared
from jsetclass.models.sampling.custom import with_remedies

T = TypeVar("T")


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


def as_one_program(program: Callable[..., Any], given: Arguments, static: Any, by_row: Any) -> Any:
    """``program(family, static, (rows, y, by_row), shared)``, compiled, where the rows live."""
    family = given.family
    engine.refuse_emulated_floats("models.infer or cross_validate")
    rows, shared = given.rows, given.shared
    if family.name != CUSTOM:
        refuse_coarse(rows, given.y, family.settings.n_classes, family.q)
    if not family.may_be_exact:
        rows, model, prior = _refusing_gradient((rows, shared.model, shared.prior))
        shared = shared._replace(model=model, prior=prior)
    return engine.in_place(
        program,
        (family, static),
        (rows, given.y, by_row),
        shared,
        by_row is not None,
        family.may_be_sampled,
    )


def exact_or_sampled(
    family: Family,
    exact: Callable[..., Any],
    sampled: Callable[..., Any],
    rows: Any,
    shared: Shared,
) -> Any:
    """One of two functions of the rows and ``shared``, whose results have the same shapes.

    Traced normal rows need both to be compiled. The closed form has a gradient, so nothing can be
    refused, and that of a table with missing values is NaN.
    """
    if not (family.may_be_exact and family.may_be_sampled):
        return (exact if family.may_be_exact else sampled)(rows, shared)

    def without_gradient() -> Any:
        found = sampled(*lax.stop_gradient((rows, shared)))
        zero = _zero_with_nan_gradient(sum(map(jnp.sum, jax.tree.leaves((rows, shared.prior)))))
        return jax.tree.map(lambda x: x + zero if x.dtype.kind == "f" else x, found)

    is_complete = ~jnp.isnan(rows).any()
    # Under vmap a choice by table would run both. So the batch decides whether NUTS runs at all.
    found = exact(jnp.where(jnp.isnan(rows), 0, rows), shared)
    return lax.cond(
        engine.in_any_member(~is_complete),
        lambda: jax.tree.map(partial(jnp.where, is_complete), found, without_gradient()),
        lambda: found,
    )


@partial(jax.jit, static_argnums=0)
def are_valid(family: Family, rows: Any, y: Any, prior: Prior | None) -> Bool[jax.Array, ""]:
    """Whether the same arguments would have passed their checks outside a transform."""
    is_valid = valid_cells(rows, family.q, family.name != CUSTOM and family.may_be_sampled).all()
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


def posed(family: Family, by_row: Any, shared: Shared) -> tuple[FitInputs, Prepared | None]:
    """From rows, classes and folds. A built-in family is standardised, and given its prior."""
    rows, y, fold = by_row
    if shared.model is not None:
        return FitInputs(shared.model, rows, y, fold, shared.key_data), None
    heavy, n_classes = family.name == "student", family.settings.n_classes
    built_in = prepared(rows, y, n_classes, family.q, heavy, shared.prior)
    return FitInputs(built_in.model, built_in.rows, y, fold, shared.key_data), built_in


def sampled_from_host(
    fit: Callable[[Arguments, Host], T], given: Arguments, progress: Any, across_hosts: bool = False
) -> T:
    """``fit`` outside a transform, where it can show progress and say why a user's model fails."""
    given = given._replace(y=np.asarray(given.y))
    with shown(progress) as report:
        host = Host(report, across_hosts)
        if given.shared.model is None:
            refuse_coarse(given.rows, given.y, given.family.settings.n_classes, given.family.q)
            return fit(given._replace(rows=given.rows.astype(engine.float_type())), host)

        def of_model(model: Any, host: Host) -> T:
            return fit(given._replace(shared=given.shared._replace(model=model)), host)

        return with_remedies(of_model, given.shared.model, given.rows, given.y, host)


def warn_of_chains(health: Health, family: Family, is_resident: bool) -> None:
    """Outside a transform. The host turns to 64 bits by itself, and one program cannot."""
    names = [f"class {c}" for c in range(family.settings.n_classes)]
    in_32_bits = is_resident and family.name == CUSTOM and engine.float_type() == np.float32
    if message := Health(*map(np.asarray, health)).warning(names, in_32_bits):
        checks.warn(message)
