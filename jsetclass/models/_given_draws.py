"""Cross-validation from the pointwise log likelihoods of another sampler's draws."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import Array, ArrayLike, is_traced
from jsetclass._invalid import is_class
from jsetclass.models._arguments import checked_classes, checked_folds
from jsetclass.models._chains import Health, diagnose_on_device
from jsetclass.models._info import CrossValidation, judged, unless_invalid
from jsetclass.models.montecarlo.pipeline import FoldTable, Scheme, estimates_of, weighted_folds

# The tail of fewer has under five weights to fit.
FEWEST_DRAWS = 25


@partial(jax.tree_util.register_dataclass, data_fields=["c"], meta_fields=["n_draws"])
@dataclass(frozen=True)
class _GivenDensity:
    """Each row holds its own log densities (N, L), of which this picks class ``c``'s."""

    c: Int[Array, "*N"]
    n_draws: int

    def log_density(self, rows: Float[Array, "T N L"]) -> Float[Array, "L T"]:
        return jnp.asarray(rows)[:, self.c].T


def _health_of_sums(log_lik: Float[Array, "L n N"], y: Int[Array, "n"]) -> Health:
    """Of each class's log likelihood of its own rows, with the draws cut into four chains."""
    member = y[:, None] == jnp.arange(log_lik.shape[2])[None, :]
    sums = jnp.where(member, log_lik, 0).sum(axis=1)[: len(log_lik) // 4 * 4]
    chains = sums.T.reshape(member.shape[1], 4, -1, 1)
    found = jax.vmap(diagnose_on_device, (0, None))(chains, jnp.zeros(4, int))
    # A class with no rows has no sum to judge.
    nothing = Health(np.array(1.0), np.array(np.inf), np.array(0))
    return jax.tree.map(partial(jnp.where, member.any(axis=0)), found, nothing)


def _program_of_draws(scheme: Scheme, by_row: Any, _: None) -> CrossValidation:
    table = FoldTable(*by_row)
    n, n_classes, n_draws = table.rows.shape
    folds = weighted_folds(_GivenDensity(jnp.arange(n_classes), n_draws), table, scheme)
    health = _health_of_sums(jnp.moveaxis(table.rows, 2, 0), table.y)
    found = judged(estimates_of(folds, jnp.zeros((n, n_classes), bool)), health)
    is_valid = is_class(table.y, n_classes) & is_class(table.fold, scheme.n_folds or n)
    return unless_invalid(jnp.all(is_valid) & jnp.all(table.rows < np.inf), found)


def cross_validate_draws(
    log_lik: ArrayLike, y: ArrayLike, folds: ArrayLike | None = None, n_folds: int | None = None
) -> CrossValidation:
    """``cross_validate`` from the draws of any other sampler, such as Stan or PyMC.

    Fit each class to its own rows, under a prior that has not seen them. Nothing can be refitted
    here, so a fold that importance sampling cannot carry is only marked. It works under ``jit`` and
    ``vmap``.

    Args:
        log_lik: (L, n, N), the log density of every row under each draw of each class, with the
            chains end to end.
        y: class numbers (n,).
        folds: each row's fold (n,), as whole numbers. By default each row is a fold of its own.
        n_folds: given alone, the number of folds of a stratified split. It is also needed if
            ``folds`` is traced, which must then count from 0.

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
    if log_lik.ndim != 3 or len(log_lik) < FEWEST_DRAWS or not log_lik.shape[2]:
        raise ValueError(
            f"log_lik has shape {log_lik.shape}; give (draws, rows, classes), with the chains end "
            f"to end and at least {FEWEST_DRAWS} draws"
        )
    n, n_classes = log_lik.shape[1:]
    y = checked_classes(y, n, n_classes)
    if not is_traced(log_lik, y):
        _refuse_impossible_draws(log_lik, y)
    fold, scheme = checked_folds(folds, n_folds, y, n_classes)
    by_row = (log_lik.transpose(1, 2, 0), y, fold)
    found = engine.in_place(_program_of_draws, (scheme,), by_row, None, by_row=True)
    return found if engine.is_resident(by_row) else jax.device_get(found)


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
