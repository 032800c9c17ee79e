"""Cross-validation from the pointwise log likelihoods of another sampler's draws."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import Array, ArrayLike, is_traced
from jsetclass._invalid import is_class
from jsetclass.models._arguments import checked_classes, checked_folds
from jsetclass.models._chains import Health, diagnose
from jsetclass.models._fitted import Fitted
from jsetclass.models._info import CrossValidation, info_of, unless_invalid
from jsetclass.models._likelihood import DOUBTFUL, MIN_EFFECTIVE_DRAWS
from jsetclass.models.sampling import Estimates, SortedRows, equal_weights, weighted_folds
from jsetclass.models.sampling._joint import by_row_and_class, in_every_class

# The tail of fewer has under five weights to fit.
FEWEST_DRAWS = 25


class _Given(NamedTuple):
    """As a ``sampling.Drawn``, for rows that hold their own log densities (N, L)."""

    c: Int[Array, "N"]
    weights: Float[Array, "N L 1+B"]

    @property
    def predictive(self) -> "_Given":
        return self

    def log_density(self, j: Any, rows: Float[Array, "T N L"]) -> Float[Array, "T L"]:
        return rows[:, j]


def _health_of_sums(log_lik: Float[Array, "n N L"], is_own: Any, chains: int) -> Health:
    """Of each class's log likelihood of its own rows."""
    xp, (_, n_classes, n_draws) = engine.active_namespace(), log_lik.shape
    sums = xp.sum(log_lik, axis=0, where=is_own[..., None], dtype=float)
    sums = sums[:, : n_draws // chains * chains].reshape(n_classes, chains, -1, 1)
    return diagnose(sums, xp.zeros((n_classes, chains), int), moved=True)


class _Plan(NamedTuple):
    n_folds: int | None
    chains: int
    joint: bool


def _of_draws(plan: _Plan, by_row: Any) -> CrossValidation:
    xp, (log_lik, y, fold), n_folds = engine.active_namespace(), by_row, plan.n_folds
    n, n_columns, n_draws = log_lik.shape
    if plan.joint:
        log_lik, (_, y, fold) = log_lik.reshape(-1, 1, n_draws), in_every_class(y, fold, n_columns)
        n_folds = n_folds or n
    table = SortedRows.of(log_lik, y, fold, is_joint=plan.joint)
    n_classes = table.rows.shape[1]
    given = _Given(xp.arange(n_classes), xp.asarray(equal_weights(n_classes, n_draws)))
    folds = weighted_folds(given, table, n_folds, smooth=True)
    health = _health_of_sums(table.rows, table.y[:, None] == given.c, plan.chains)
    # If a row is impossible under only some draws, then a parameter bounds the data. Without a
    # fold that parameter may lie where no draw has been, and in any class, whether or not it shows.
    is_impossible = table.rows == -np.inf
    has_moving_support = (is_impossible.any(axis=2) & ~is_impossible.all(axis=2)).any()
    is_doubtful = health.poor() | (has_moving_support & (folds.pareto_k > -np.inf))
    folds = folds._replace(status=xp.where(is_doubtful, DOUBTFUL, folds.status))
    found = Estimates.of(folds, table.place, MIN_EFFECTIVE_DRAWS)
    if plan.joint:
        found, health = by_row_and_class(found, health, n_columns)
    return found.log_f, info_of(Fitted.by_weights(found, health))


def _program(plan: _Plan, by_row: Any, _: None) -> CrossValidation:
    log_lik, y, fold = by_row
    is_valid = is_class(y, log_lik.shape[1]) & is_class(fold, plan.n_folds or len(y))
    with engine.full_precision():
        found = _of_draws(plan, by_row)
    return unless_invalid(jnp.all(is_valid) & jnp.all(log_lik < np.inf), found)


def cross_validate_draws(
    log_lik: ArrayLike,
    y: ArrayLike,
    folds: ArrayLike | None = None,
    n_folds: int | None = None,
    *,
    joint: bool = False,
) -> CrossValidation:
    """``cross_validate`` from the draws of any other sampler, such as Stan or PyMC.

    Fit each class to its own rows, or one ``joint`` model to all, under a prior that has not seen
    them. Nothing can be refitted here, so a fold that importance sampling cannot carry is only
    marked. It works under ``jit`` and ``vmap``.

    Args:
        log_lik: (chains, draws, n, N), the log density of every row under each draw of each class.
            Without the first axis, the draws are taken as four chains end to end.
        y: class numbers (n,).
        folds: each row's fold (n,), as whole numbers. By default each row is a fold of its own.
        n_folds: given alone, the number of folds of a stratified split. It is also needed if
            ``folds`` is traced, which must then count from 0.
        joint: whether the draws are of one model for all classes. A row's density in a class is
            then that with its label set to the class.

    Returns:
        log f (n, N), and an ``Info``. Its ``r_hat`` and ``ess`` are those of each class's summed
        log likelihood. Divergences cannot be seen here and count as 0, so read your sampler's.

    Examples:
        >>> y = np.arange(40) % 2
        >>> x = y + np.linspace(-0.3, 0.3, 40)
        >>> mean = np.random.default_rng(0).normal([0, 1], 0.05, (1000, 2))
        >>> log_f, info = cross_validate_draws(-8 * (x[:, None] - mean[:, None]) ** 2, y)
        >>> bool((log_f.argmax(axis=1) == y).all()), bool(info.reliable.all())
        (True, True)
    """
    log_lik = checks.numeric("log_lik", log_lik, stay=True)
    shape, chains = log_lik.shape, len(log_lik) if log_lik.ndim == 4 else 4
    if (
        log_lik.ndim not in (3, 4)
        or np.prod(shape[:-2]) < max(FEWEST_DRAWS, 4 * chains)
        or not shape[-1]
    ):
        raise ValueError(
            f"log_lik has shape {shape}; give (chains, draws, rows, classes) or (draws, rows, "
            f"classes), with at least {FEWEST_DRAWS} draws and 4 in each chain"
        )
    log_lik = log_lik.reshape(np.prod(shape[:-2]), *shape[-2:])
    n, n_classes = log_lik.shape[1:]
    y = checked_classes(y, n, n_classes)
    if not is_traced(log_lik, y):
        _refuse_impossible_draws(log_lik, y)
    fold, (n_folds, *_) = checked_folds(folds, n_folds, y)
    by_row, plan = (
        (log_lik.transpose(1, 2, 0), y, fold),
        _Plan(n_folds, chains, checks.flag("joint", joint)),
    )
    if engine.is_resident(by_row):
        return engine.in_place(_program, (plan,), by_row, None, by_row=True)
    with np.errstate(all="ignore"):
        return _of_draws(plan, by_row)


def _refuse_impossible_draws(log_lik: Float[Array, "L n N"], y: Int[Array, "n"]) -> None:
    if checks.passes_on_device(jnp.isfinite, log_lik):
        return
    log_lik = np.asarray(log_lik)
    is_own = np.asarray(y)[:, None] == np.arange(log_lik.shape[2])
    if (bad := ~(log_lik < np.inf) | (is_own & (log_lik == -np.inf))).any():
        draw, row, c = np.argwhere(bad)[0]
        raise ValueError(
            f"log_lik is {log_lik[draw, row, c]} at draw {draw}, row {row}, class {c}; give log "
            "densities, which may be -inf only outside a row's own class"
        )
