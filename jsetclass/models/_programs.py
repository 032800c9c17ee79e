"""What ``infer`` and ``cross_validate`` share: which method runs, where, and what is valid."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import Array, PyTree
from jsetclass._invalid import is_class
from jsetclass.models._arguments import Arguments, Family, Shared, valid_cells
from jsetclass.models._chains import Health
from jsetclass.models._method import CUSTOM
from jsetclass.models.augmented.device import Prepared, prepared
from jsetclass.models.conjugate import Prior
from jsetclass.models.conjugate.device import root_of_given_prior
from jsetclass.models.montecarlo.pipeline import FitInputs, FoldTable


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
    is_valid = valid_cells(rows, family.q, family.name != CUSTOM).all()
    is_valid &= is_class(y, family.settings.n_classes).all()
    if prior is None:
        return is_valid
    with jax.numpy_rank_promotion("allow"):
        kappa = root_of_given_prior(prior, jnp.ones(rows.shape[1] - family.q, bool)).kappa
    for values in jax.tree.leaves((prior, kappa)):
        is_valid &= jnp.isfinite(values).all()
    return is_valid


def posed(family: Family, table: FoldTable, shared: Shared) -> tuple[FitInputs, Prepared | None]:
    """For the pipeline. A built-in family is first standardised, and given its prior."""
    if shared.model is not None:
        return FitInputs(shared.model, table, shared.key_data), None
    heavy, n_classes = family.name == "student", family.settings.n_classes
    built_in = prepared(table.rows, table.y, n_classes, family.q, heavy, shared.prior)
    return FitInputs(built_in.model, table._replace(rows=built_in.rows), shared.key_data), built_in


def warn_of_chains(health: Health, family: Family) -> None:
    """Outside a transform."""
    names = [f"class {c}" for c in range(family.settings.n_classes)]
    in_32_bits = family.name == CUSTOM and engine.float_type() == np.float32
    if message := Health(*map(np.asarray, health)).warning(names, in_32_bits):
        checks.warn(message)
