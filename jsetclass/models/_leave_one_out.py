"""Leave-one-out as a function of arrays, for programs under ``jit`` and ``vmap``."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, UInt32

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import Array, ArrayLike, is_traced
from jsetclass._groups import Groups
from jsetclass._invalid import is_class, nan_unless
from jsetclass.models._arguments import checked_prior, key_data_of, static_count
from jsetclass.models._chains import Sampler
from jsetclass.models._fit import dataset_of, given_prior, method_for
from jsetclass.models._method import Request, check_size, checked_request
from jsetclass.models._state import likelihood_in_user_units
from jsetclass.models.conjugate import Prior
from jsetclass.models.conjugate.device import (
    columns_of,
    each_row_left_out,
    fitted,
    refuse_coarse,
    root_of_given_prior,
    too_coarse,
)
from jsetclass.models.data import RawTable, as_table
from jsetclass.models.montecarlo import noise_of_draws
from jsetclass.models.montecarlo._normal import NormalProblems


def _checked_rows(X: Any, y: Any, n_classes: int) -> tuple[Float[Array, "n d"], Int[Array, "n"]]:
    X = checks.numeric("X", X, stay=True)
    if X.ndim != 2 or X.shape[1] == 0 or len(X) < 2:
        raise ValueError(f"X has shape {X.shape}; give a table of two or more rows by traits")
    if not checks.passes_on_device(jnp.isfinite, X) and not np.isfinite(X).all():
        row, column = np.argwhere(np.isnan(as_table(X, None).values))[0]
        raise ValueError(
            f"row {row}, trait {column} is missing (NaN), and leave_one_out needs complete rows; "
            "models.cross_validate and models.fit(X, y, inference='auto') take missing values"
        )
    y = checks.class_numbers(y, n_classes, stay=True)
    if y.shape != X.shape[:1]:
        raise ValueError(f"X has {len(X)} rows and y shape {y.shape}; give one class a row")
    return X, y


def normal_folds_on_host(
    X: np.ndarray,
    y: np.ndarray,
    n_classes: int,
    prior: Prior | None,
    request: Request,
    folds: Groups = None,
) -> Float[np.ndarray, "n N"]:
    """What ``fit`` does for its folds."""
    data, scaling = dataset_of(
        RawTable(np.asarray(X, float), 0, None), y, n_classes, request, folds
    )
    if not data.d:
        return np.zeros((len(y), n_classes))
    found = method_for(data, request)(data, given_prior(prior, data, scaling), request)
    names = [f"class {c}" for c in range(n_classes)]
    if found.health and (message := found.health.warning(names)):
        checks.warn(message)
    return likelihood_in_user_units(found.left_out, data.rows, scaling).log_f


def normal_folds_on_device(
    n_classes: int,
    sampler: Sampler | None,
    rows: tuple[Float[Array, "n d"], Int[Array, "n"]],
    shared: tuple[Prior | None, UInt32[jax.Array, "2"] | None],
) -> Float[Array, "n N"]:
    """Each row's log likelihoods without it, by the closed form or with a ``sampler`` by NUTS.

    All are NaN if a value is not finite or too coarse, a class number is out of range, or the
    prior is invalid.
    """
    X, y = jnp.asarray(rows[0], engine.float_type()), jnp.asarray(rows[1])
    given, key_data = shared
    log_f = each_row_left_out(X, y, n_classes, given)
    if sampler is not None and key_data is not None:
        posteriors = fitted(X, y, n_classes, columns_of(X, jnp.ones(len(X), bool)), given)
        log_f += noise_of_draws(X, y, posteriors, sampler, key_data)

    prior = given and root_of_given_prior(given, jnp.ones(X.shape[1], bool))
    is_valid = is_class(y, n_classes).all() & ~too_coarse(X, y, n_classes).any()
    for values in jax.tree.leaves((X, given, prior and prior.kappa)):
        is_valid &= jnp.isfinite(values).all()
    return nan_unless(is_valid, log_f)


def leave_one_out(
    X: ArrayLike,
    y: ArrayLike,
    n_classes: int,
    prior: Prior | None = None,
    key: jax.Array | None = None,
    *,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
) -> Array:
    """Each row's log likelihood in the normal family, from a fit on the other rows.

    It works under ``jit``, and under ``vmap`` over X, y, the prior's fields and the key. There a
    bad value gives NaN. A ``jax.Array`` stays on its devices and is computed in their precision,
    and NumPy arrays get float64 from the host.

    In float32 a probability agrees with the estimator's to about 0.002. A row whose log likelihoods
    are all below -1,000 has too few digits left.

    On a device, copies among the columns are found slightly otherwise. With hardly more rows than
    traits, a fold may keep a column that the estimator drops. With over ten rows a trait, rows
    count as distinct; if no more of them are than there are traits, the last traits are dropped.
    A dropped column still counts for how many folds of a large table share a prior. Beside a rare
    class, other batches have moved a probability by 0.03.

    Args:
        X: complete rows (n, d). For missing values, covariates, folds and other families, use
            ``cross_validate``.
        y: class numbers (n,). A class with no rows predicts by its prior.
        n_classes: N, as a plain number.
        prior: by default it is estimated again for each fold.
        key: ``None`` for the closed form. With ``jax.random.key(s)``, NUTS makes the draws that
            ``fit`` makes with ``seed=s``.
        chains: how many chains NUTS runs for each class.
        draws: the draws of each chain.
        warmup: each chain's steps before its draws.

    Returns:
        log f, (n, N).

    Examples:
        >>> X = [[0.1], [0.4], [0.2], [2.0], [2.4], [1.9]]
        >>> leave_one_out(X, [0, 0, 0, 1, 1, 1], 2).argmax(axis=1).tolist()
        [0, 0, 0, 1, 1, 1]
    """
    n_classes = static_count("n_classes", n_classes, 1)
    inference = "exact" if key is None else "nuts"
    request = checked_request("normal", inference, "importance", chains, draws, warmup)
    X, y = _checked_rows(X, y, n_classes)
    check_size(n_classes, X.shape[1], request)
    prior = checked_prior(prior, n_classes, X.shape[1])
    key_data = None if key is None else key_data_of(key)
    if engine.is_resident(X) or is_traced(y, prior, key_data):
        engine.refuse_emulated_floats("leave_one_out")
        refuse_coarse(X, y, n_classes)
        sampler = None if key is None else request.sampler(NormalProblems.default_warmup)
        static = (n_classes, sampler)
        return engine.in_place(
            normal_folds_on_device, static, (X, y), (prior, key_data), by_row=True
        )
    high, low = (0, 0) if key_data is None else map(int, np.asarray(key_data))
    return normal_folds_on_host(
        np.asarray(X), np.asarray(y), n_classes, prior, request._replace(seed=high << 32 | low)
    )
