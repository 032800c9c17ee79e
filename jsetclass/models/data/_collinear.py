"""Which columns are linear copies of earlier ones.

An exact fit shows a copy only if the rows could have told against it. They cannot where there are
about as many sources as rows, and a repeated row is no further row. A fit is exact if it is off by
no more than rounding. The host and the device both judge that by ``is_exact_fit``.
"""

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jsetclass._arrays import Array

# A column is a copy if less than this share of its variance is its own.
OWN_VARIANCE = 1e-11
# Rounding may account for more than that, as in float32, but never for more than this.
MOST_ROUNDING = 1e-6
# In two rows, any column fits any other.
FEWEST_ROWS = 3
# A few rounded values often fit some other column by chance.
FEWEST_INCOMPLETE_ROWS = 6
# A range below this share of the column's whole range is rounding.
NO_RANGE = 1e-12
# The search for repeated rows starts with a sample of so many rows a column.
SAMPLED = 20


def rounding_variance(mean: Any, eps: Any) -> Any:
    """What rounding can add to the variance of a column with this mean and a variance of 1.

    ``eps`` is that of its floats. It allows for two roundings, since a sum has several.
    """
    return (2 * eps) ** 2 * (mean**2 + 1)


def is_exact_fit(own: Any, rounding: Any, xp: ModuleType) -> Any:
    """Whether a column is a copy. Both arguments are shares of its variance.

    ``own`` is what its fit leaves, and ``rounding`` what the column's and its sources' can cause.
    """
    return own < xp.clip(rounding, OWN_VARIANCE, MOST_ROUNDING)


def precision_of(table: Float[Array, "n w"], xp: ModuleType = np) -> Any:
    """Each column's eps. Values that float32 holds exactly may have been rounded to it."""
    if table.dtype == np.float32:
        return xp.full(table.shape[1], np.finfo(np.float32).eps, np.float32)
    sample = table[:: _steps(*table.shape)[0]]
    with np.errstate(over="ignore"):
        # XLA may skip a cast to float32 and back.
        rounded = sample.astype(np.float32) if xp is np else lax.reduce_precision(sample, 8, 23)
    narrow = (xp.isnan(sample) | (rounded == sample)).all(axis=0)
    return xp.where(narrow, np.finfo(np.float32).eps, np.finfo(float).eps).astype(table.dtype)


def _steps(n: int, width: int) -> tuple[int, int]:
    """The steps between the rows that are searched: first for a sample, then for all."""
    return n // (SAMPLED * width + 1) + 1, 1


def _as_bytes(rows: Float[np.ndarray, "n w"]) -> np.ndarray:
    """Each row as one item."""
    rows = np.ascontiguousarray(rows + 0.0)  # -0.0 is 0.0
    return rows.view(np.dtype((np.void, rows.itemsize * rows.shape[1]))).ravel()


def repeats_outside(
    rows: Float[np.ndarray, "n w"], batch: Int[np.ndarray, "n"], n_batches: int
) -> Int[np.ndarray, "batches"]:
    """How many of the rows outside each batch repeat another of those.

    It may count too few where more rows than columns are distinct anyhow.
    """
    n, width = rows.shape
    for step in _steps(n, width):
        sample = _as_bytes(rows[::step])
        own = batch[::step]
        first, kind = np.unique(sample, return_index=True, return_inverse=True)[1:]
        in_one_batch = np.bincount(kind, own != own[first][kind], len(first)) == 0
        distinct = len(first) - np.bincount(own[first[in_one_batch]], minlength=n_batches)
        if step == 1 or distinct.min() > width:
            break
    return len(own) - np.bincount(own, minlength=n_batches) - distinct


def distinct_rows(rows: Float[np.ndarray, "n w"]) -> int:
    """Their number, or else some number that is above w as it is."""
    n, width = rows.shape
    for step in _steps(n, width):
        distinct = len(np.unique(_as_bytes(rows[::step])))
        if step == 1 or distinct > width:
            break
    return distinct


def _reach(width: int, distinct: int | Int[np.ndarray, "B"]) -> Int[np.ndarray, "*B"]:
    """So many of a table's columns may fit another by chance.

    That takes distinct - 1 of them, or fewer if the rows depend on each other, as when they were
    centred within batches. So a wide table is given a wide margin.
    """
    return np.where(width >= distinct, distinct // 2, width)


def _is_copy(
    scatter: Float[np.ndarray, "w w"],
    rounding: Float[np.ndarray, "w"],
    sources: list[int],
    column: int,
    reach: int,
) -> bool:
    """``rounding`` is what that can add to the diagonal of ``scatter``."""
    if not sources:
        return False
    total = scatter[column, column]
    shared = scatter[sources, column]
    if len(sources) >= reach:
        # Only a copy of one other column is real evidence.
        slopes = shared / np.diag(scatter)[sources]
        slopes *= np.arange(len(sources)) == np.argmax(shared * slopes)
    else:
        slopes = np.linalg.lstsq(scatter[np.ix_(sources, sources)], shared, rcond=1e-14)[0]
    by_rounding = rounding[column] + slopes**2 @ rounding[sources]
    return bool(is_exact_fit((total - shared @ slopes) / total, by_rounding / total, np))


def independent_columns(
    scatter: Float[np.ndarray, "w w"],
    varies: Bool[np.ndarray, "w"],
    n: int,
    distinct: int,
    rounding: Float[np.ndarray, "w"],
) -> list[int]:
    """The columns that vary and are no copies, from the scatter matrix of n complete rows.

    ``rounding`` is what that can add to each column's variance.
    """
    reach = int(_reach(int(varies.sum()), distinct))
    kept: list[int] = []
    for column in np.flatnonzero(varies).tolist():
        if n < FEWEST_ROWS or not _is_copy(scatter, n * rounding, kept, column, reach):
            kept.append(column)
    return kept


class _Part(NamedTuple):
    """Some rows of a table, in the columns that are known in all of them and vary there."""

    columns: Int[np.ndarray, "v"]
    scatter: Float[np.ndarray, "v v"]
    rounding: Float[np.ndarray, "v"]
    reach: int


@dataclass
class _KnownCells:
    values: Float[np.ndarray, "n w"]
    known: Bool[np.ndarray, "n w"]
    rounding: Float[np.ndarray, "w"]

    def _columns_in(self, where: Bool[np.ndarray, "n"]) -> Int[np.ndarray, "v"]:
        return np.flatnonzero(self.known.all(axis=0, where=where[:, None]))

    def _part(self, where: Bool[np.ndarray, "n"], columns: Int[np.ndarray, "v"]) -> _Part:
        rows = self.values[np.ix_(where, columns)]
        varies = np.ptp(rows, axis=0) > NO_RANGE
        rows = rows[:, varies]
        reach = int(_reach(rows.shape[1], distinct_rows(rows))) if varies.any() else 0
        rows -= rows.mean(axis=0)
        columns = columns[varies]
        return _Part(columns, rows.T @ rows, len(rows) * self.rounding[columns], reach)

    @cached_property
    def _whole(self) -> _Part:
        """All columns without missing values are judged on this one part."""
        everywhere = np.ones(len(self.known), bool)
        return self._part(everywhere, self._columns_in(everywhere))

    def is_copy(self, kept: list[int], column: int) -> bool:
        """In the rows that have the column, and of the kept columns that all those rows have."""
        where = self.known[:, column]
        if where.sum() < (FEWEST_ROWS if where.all() else FEWEST_INCOMPLETE_ROWS):
            return False
        if where.all():
            part = self._whole
        else:
            columns = self._columns_in(where)
            if not np.isin(columns, kept).any():
                return False
            part = self._part(where, columns)
        if column not in part.columns:
            return False
        sources = np.flatnonzero(np.isin(part.columns, kept)).tolist()
        place = part.columns.tolist().index(column)
        return _is_copy(part.scatter, part.rounding, sources, place, part.reach)


def independent_columns_of_incomplete(
    values: Float[np.ndarray, "n w"],
    seen: Bool[np.ndarray, "n w"],
    beyond: Bool[np.ndarray, "n w"] | None,
    rounding: Float[np.ndarray, "w"],
) -> list[int]:
    """The columns that are no copies. All vary, and ``values`` are in units of their range.

    Cells ``beyond`` a limit look alike whatever their values, so a copy must show without them too.
    """
    views = [_KnownCells(values, seen, rounding)]
    if beyond is not None:
        views.append(_KnownCells(values, seen & ~beyond, rounding))
    kept: list[int] = []
    for column in range(values.shape[1]):
        if not all(view.is_copy(kept, column) for view in views):
            kept.append(column)
    return kept


def may_lose_columns(
    scatter: Float[np.ndarray, "B w w"],
    varies: Bool[np.ndarray, "B w"],
    distinct: Int[np.ndarray, "B"],
    full: Float[np.ndarray, "w w"],
    rounding: Float[np.ndarray, "B w"],
) -> Bool[np.ndarray, "B"]:
    """A quick test of which parts of a table need ``independent_columns``.

    A column that is only just kept in the whole, whose scatter is ``full``, is kept in its parts
    too. ``rounding`` is a share of each column's variance in each part.
    """
    width = scatter.shape[-1]
    whole = varies.sum(axis=1) == width
    scatter = np.where(whole[:, None, None], scatter, np.eye(width))
    correlation = _correlation(scatter)
    slight = 2 * np.clip(2 * rounding.max(axis=1), OWN_VARIANCE, MOST_ROUNDING)
    suspect = ~whole | (np.tril(correlation**2, -1).max(axis=(1, 2)) > 1 - slight)
    reach = _reach(width, distinct).clip(min=1)
    for rank in np.unique(reach):
        own = reach == rank
        least = np.linalg.eigvalsh(correlation[own, :rank, :rank])[:, 0]
        before = np.linalg.eigvalsh(_correlation(full[:rank, :rank]))[0]
        suspect[own] |= least < np.minimum(slight[own], before / 10)
    return suspect


def _correlation(scatter: Float[np.ndarray, "*B w w"]) -> Float[np.ndarray, "*B w w"]:
    spread = np.sqrt(np.einsum("...ii->...i", scatter).clip(min=1e-300))
    return scatter / spread[..., :, None] / spread[..., None, :]
