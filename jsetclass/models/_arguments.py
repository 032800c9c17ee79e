"""The arguments that the array functions share, checked once at their edge."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import Array, is_traced, namespace
from jsetclass._groups import dealing_order
from jsetclass.models._request import (
    Method,
    Request,
    check_size,
    checked_request,
    refuse_unknowns,
)
from jsetclass.models.conjugate import Prior, in_standard_units
from jsetclass.models.data import Bounds, Sizes, as_table, unscaled
from jsetclass.models.sampling.custom import TracedModel, checked_model


def checked_prior(prior: Any, n_classes: int, d: int, q: int = 0) -> Prior | None:
    """Of a traced field, only the shape can be checked."""
    if prior is None:
        return None
    known = prior
    if isinstance(prior, Prior):
        names = Prior._fields if q else Prior._fields[:4]
        fields = {
            name: checks.numeric(f"the prior's {name}", value)
            for name, value in zip(names, prior, strict=False)
            if value is not None or name not in Prior._field_defaults
        }
        prior = Prior(**fields)
        traced = {name: field for name, field in fields.items() if is_traced(field)}
        known = prior._replace(**{name: _valid(name, traced[name].shape, d) for name in traced})
    in_standard_units(known, unscaled(q, d), n_classes)
    return prior


def _valid(name: str, shape: tuple[int, ...], d: int) -> np.ndarray:
    """A value of this shape that the prior's field may have."""
    if name in ("scale", "slope_precision") and len(shape) > 1:
        return np.broadcast_to(np.eye(shape[-2], shape[-1]), shape)
    return np.full(shape, d + 1.0)


def key_data_of(key: Any) -> UInt32[Array, "2"]:
    typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    data = jax.random.key_data(key) if typed else key
    if getattr(data, "dtype", None) != np.uint32 or data.ndim != 1 or len(data) < 2:
        raise ValueError(f"key is {key!r:.60}; give one key such as jax.random.key(0), or None")
    return data if len(data) == 2 else data[-2:]


def static_count(name: str, value: Any, least: int) -> int:
    if is_traced(value):
        raise ValueError(f"{name} is traced, but it sets a shape; name it in jit's static_argnames")
    return checks.whole(name, value, least)


def checked_table(X: Any, covariates: Any, shape: Any = None) -> tuple[Float[Array, "n q+d"], int]:
    """Covariates and traits side by side, and q. JAX arrays stay where they are.

    Rows that are no vectors must have this ``shape``, and are flattened.
    """
    X = checks.numeric("X", X, stay=True)
    if shape is not None:
        if X.shape[1:] != shape or not X.ndim:
            raise ValueError(f"X has shape {X.shape}; give rows of shape {shape}, as in the fit")
        X = X.reshape(len(X), int(np.prod(shape)))
    if X.ndim != 2 or X.shape[1] == 0:
        raise ValueError(f"X has shape {X.shape}; give a table of rows by traits")
    if not checks.passes_on_device(_is_no_infinity, X):
        as_table(X, None)  # which names the cell
    if covariates is None:
        return X, 0
    covariates = checks.in_range("covariates", covariates, stay=True)
    if covariates.ndim not in (1, 2) or len(covariates) != len(X):
        raise ValueError(
            f"covariates has shape {covariates.shape}; give one row for each of X's {len(X)}"
        )
    xp: Any = jnp if engine.is_resident(X, covariates) else np
    table = xp.column_stack([covariates, X])
    return table, table.shape[1] - X.shape[1]


def _is_no_infinity(X: Array) -> jax.Array:
    return ~jnp.isinf(X)


def valid_cells(rows: Float[Array, "n q+d"], q: int, takes_missing: bool) -> Bool[jax.Array, "n"]:
    """Whether each row would have passed ``checked_table``."""
    may_miss = takes_missing & (np.arange(rows.shape[1]) >= q)[None, :]
    return (jnp.isfinite(rows) | (jnp.isnan(rows) & may_miss)).all(axis=1)


def checked_classes(y: Any, n: int, n_classes: int) -> Int[Array, "n"]:
    y = checks.class_numbers(y, n_classes, stay=True)
    if y.shape != (n,) or n < 2:
        raise ValueError(
            f"there are {n} rows and y has shape {y.shape}; give two or more labelled rows"
        )
    return y


def checked_folds(folds: Any, n_folds: Any, y: Int[Array, "n"]) -> tuple[Int[Array, "n"], Sizes]:
    """Each row's fold, counted from 0."""
    n = len(y)
    if folds is None and n_folds is None:
        return np.arange(n, dtype=np.int32), Sizes()
    if n_folds is not None:
        n_folds = static_count("n_folds", n_folds, 2)
    longest = n if folds is not None else -(-n // n_folds)
    if folds is None:
        folds = namespace(y).argsort(dealing_order(y if is_traced(y) else np.asarray(y))) % n_folds
    folds = jnp.asarray(folds) if is_traced(folds) else np.asarray(folds)
    if folds.shape != (n,) or folds.dtype.kind not in "iu":
        raise ValueError(
            f"folds has shape {folds.shape} and type {folds.dtype}; give a whole number for each "
            f"of {n} rows, or n_folds alone for a stratified split"
        )
    if is_traced(folds) and n_folds is None:
        raise ValueError(
            "folds is traced, so its count is unknown; give n_folds, as a plain number"
        )
    if not is_traced(folds):
        numbers, folds = np.unique(folds, return_inverse=True)
        if n_folds is not None and not 0 <= numbers[0] <= numbers[-1] < n_folds:
            raise ValueError(
                f"folds runs from {numbers[0]} to {numbers[-1]}; number them 0 to {n_folds - 1}, "
                "or leave n_folds out"
            )
        if (n_folds := len(numbers)) == 1:
            raise ValueError("all rows are in one fold, which leaves none to fit; give two or more")
        longest = int(np.bincount(folds).max())
    return folds.astype(np.int32), Sizes(n_folds, min(engine.padded_length(longest), n))


def array_request(
    family: Any,
    inference: Any,
    prior: Any,
    key: Any,
    sampling: tuple[Any, Any, Any, Any],
    joint: Any = False,
    **more: Any,
) -> Request:
    """``sampling`` is chains, draws, warmup and target_accept_prob. ``more`` are other fields."""
    *counts, acceptance = sampling
    if isinstance(family, str) and family == "auto":
        raise ValueError(
            "family='auto' is fitted on the host, and cannot be traced; use 'normal', 'student' or "
            "a NumPyro model, or call models.fit outside jit and vmap"
        )
    for name, value in zip(("chains", "draws", "warmup"), counts, strict=True):
        static_count(name, 1 if value is None else value, 1)
    checks.one_of("inference", inference, ("auto", "exact", "nuts"))
    request = checked_request(
        family, inference, "importance", *sampling[:3], has_prior=prior is not None, joint=joint
    )
    if is_traced(acceptance):
        raise ValueError("target_accept_prob is traced; name it in jit's static_argnames")
    if acceptance is not None:
        acceptance = checks.share("target_accept_prob", acceptance, 0.9)
    key_data = request.key_data if key is None else key_data_of(key)
    return request._replace(key=key_data, target_accept_prob=acceptance, **more)


class Plan(NamedTuple):
    """What is static in a call. The ``request`` has lost its model and key to ``Shared``."""

    request: Request
    methods: tuple[Method, ...]  # two, for normal rows that are traced and so may hold NaN
    n_classes: int
    q: int
    sizes: Sizes


class Shared(NamedTuple):
    """The arrays that are not by row: a user's ``model`` or else the ``prior``, and the key."""

    model: TracedModel | None
    prior: Prior | None
    key: UInt32[Array, "2"]


class Arguments(NamedTuple):
    plan: Plan
    by_row: tuple[Float[Array, "n q+d"], Int[Array, "n"], Int[Array, "n"]]  # rows, y and folds
    shared: Shared
    is_resident: bool  # whether it runs as one program. A key alone does not make it so


def _methods(request: Request, rows: Array, needs_rows: bool, is_complete: bool) -> tuple[Any, ...]:
    """A fit that ``needs_rows`` cannot take statistics in their place."""
    has_missing = [False] if is_complete or request.inference == "exact" else [False, True]
    if not is_traced(rows):
        is_finite = checks.passes_on_device(jnp.isfinite, rows)
        has_missing = [not is_finite and bool(np.isnan(rows).any())]
    if any(has_missing) and request.inference == "exact":
        refuse_unknowns(as_table(rows, None), request.family, "exact")
    if request.inference == "nuts":  # One sampler is enough to compile.
        has_missing = has_missing[-1:]
    return tuple(dict.fromkeys(request.method(own or needs_rows) for own in has_missing))


def checked_arguments(
    request: Request,
    X: Any,
    y: Any,
    n_classes: Any,
    prior: Any,
    covariates: Any = None,
    folds: tuple[Any, Any] = (None, None),
    is_complete: bool = False,
) -> Arguments:
    """``folds`` comes with ``n_folds``. If X ``is_complete``, a traced NaN is a bad value."""
    if isinstance(X, Bounds):
        raise ValueError("censored values cannot be traced; use models.fit(X, y, bounds=...)")
    n_classes = static_count("n_classes", n_classes, 1)
    X = checks.numeric("X", X, stay=True)
    shape = X.shape[1:] if request.model and X.ndim != 2 else None
    rows, q = checked_table(X, covariates, shape)
    if request.inference == "exact" and q:
        raise ValueError(
            "the array functions have no closed form with covariates; use inference='auto', or "
            "models.fit(X, y, covariates=..., inference='exact')"
        )
    y = checked_classes(y, len(rows), n_classes)
    fold, sizes = checked_folds(*folds, y)
    # A CPU has no use for the bound, and would compile again whenever it changed.
    if isinstance(y, np.ndarray) and not engine.on_cpu():
        sizes = sizes._replace(of_a_class=engine.padded_length(int(np.bincount(y).max())))
    model = request.model and checked_model(
        request.model, q, rows, shape, n_classes * request.joint
    )
    shared = Shared(model, checked_prior(prior, n_classes, rows.shape[1] - q, q), request.key)
    is_resident = engine.is_resident(rows) or is_traced(y, fold, shared)
    # In a program, a fold has no fixed shape in which its statistics could reweight the draws.
    has_ragged_folds = is_resident and bool(sizes.n_groups) and request.inference == "nuts"
    methods = _methods(request, rows, q > 0 or has_ragged_folds, is_complete)
    inference = "exact" if methods == (Method.CLOSED_FORM,) else "nuts"
    check_size(n_classes, rows.shape[1], request._replace(inference=inference))
    plan = Plan(request._replace(model=None, key=None), methods, n_classes, q, sizes)
    return Arguments(plan, (rows, y, fold), shared, is_resident)
