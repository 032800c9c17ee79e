"""From the classes' draws to each row's likelihoods without its fold: weights, then refits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._arrays import Array, PyTree, namespace
from jsetclass._progress import Progress
from jsetclass.models._likelihood import DOUBTFUL, REFITTED, TRUSTED
from jsetclass.models.montecarlo._mean import MIN_EFFECTIVE_DRAWS, error_of_weak
from jsetclass.models.montecarlo._nuts import padded_length
from jsetclass.models.montecarlo.pipeline._draws import ChainSettings, FitInputs, Host
from jsetclass.models.montecarlo.pipeline._folds import (
    Folds,
    cell_count,
    without_each_fold,
    without_each_row,
)
from jsetclass.models.montecarlo.pipeline._model import DrawnModel, FoldTable
from jsetclass.models.montecarlo.pipeline._refits import Refits, with_redrawn_cells

# A refit serves a few rows only, so it needs fewer draws than its class. R-hat needs two chains.
REFIT_CHAINS = 2


class Scheme(NamedTuple):
    """How rows are left out. With ``n_folds`` of ``None``, one at a time."""

    n_folds: int | None
    n_cells: int  # from ``cell_count``
    refits: int = 0  # at most
    every_fold: bool = False  # whether to refit even the folds that need none


class Estimates(NamedTuple):
    """For each row and class: log f without the row's fold, and how it was found."""

    log_f: Float[Array, "n N"]
    error: Float[Array, "n N"]
    status: Int[Array, "n N"]
    pareto_k: Float[Array, "n N"]
    refitted: Bool[Array, "n N"]


def weighted_folds(
    densities: PyTree, table: FoldTable, scheme: Scheme, progress: Progress = None
) -> Folds:
    if scheme.n_folds is None:
        return without_each_row(densities, table, progress)
    return without_each_fold(densities, table, scheme.n_folds, scheme.n_cells, progress)


def estimates_of(folds: Folds, refitted: Bool[Array, "n N"]) -> Estimates:
    """A mean that rests on too few draws is doubtful, whatever its weights."""
    xp = namespace(folds)
    folds, refitted = (folds, refitted) if xp is jnp else jax.device_get((folds, refitted))
    weak = ~(folds.mean.effective >= MIN_EFFECTIVE_DRAWS)
    status = xp.where(weak, DOUBTFUL, folds.status).astype(np.int8)
    error = error_of_weak(folds.mean, weak, xp)
    return Estimates(folds.mean.log_f, error, status, folds.pareto_k, refitted)


def left_out_likelihoods(
    fit: FitInputs, densities: DrawnModel, settings: ChainSettings, scheme: Scheme, host: Host
) -> Estimates:
    """From the draws of the whole classes."""
    folds = weighted_folds(densities, fit.table, scheme, host.progress)
    if scheme.every_fold:
        is_cell = ~(folds.pareto_k == -np.inf)
        folds = folds._replace(status=namespace(folds).where(is_cell, DOUBTFUL, folds.status))
        refits = Refits(scheme.refits, TRUSTED)
    else:
        settings = settings._replace(chains=min(settings.chains, REFIT_CHAINS))
        refits = Refits(scheme.refits, REFITTED)
    return estimates_of(*with_redrawn_cells(folds, densities, fit, settings, refits, host))


def padded_table(
    rows: Float[np.ndarray, "n q+d"],
    y: Int[np.ndarray, "n"],
    folds: Int[np.ndarray, "n"] | None,
    n_classes: int,
) -> tuple[FoldTable, Scheme]:
    """For the host, on which similar tables then share compiled code. ``folds`` count from 0."""
    length = padded_length(len(y))
    fold = np.arange(length) if folds is None else np.resize(folds, length)
    y = np.pad(y, (0, length - len(y)), constant_values=-1)
    table = FoldTable(np.resize(rows, (length, rows.shape[1])), y, fold)
    table = jax.tree.map(lambda x: x.astype(jax.dtypes.canonicalize_dtype(x.dtype)), table)
    if folds is None:
        return table, Scheme(None, length)
    return table, Scheme(length, cell_count(table.y, table.fold, n_classes, length))
