"""From the user's units to standard ones, dropping columns that carry nothing of their own.

Inside ``models``, a row is v = (covariates, traits) in standard units, and w = (1, v).
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from jsetclass._engine import by_chunks, gather_hosts, sum_hosts
from jsetclass.models.data._censored import Bounds
from jsetclass.models.data._collinear import (
    distinct_rows,
    independent_columns,
    independent_columns_of_incomplete,
    precision_of,
    rounding_variance,
)

Rows: TypeAlias = Float[np.ndarray, "n q+d"]


class Scaling(NamedTuple):
    """Which columns of (covariates, traits) the model uses, and their centre and spread."""

    kept: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    n_covariates: int  # as the user gives them, before any is dropped
    n_traits: int

    @property
    def traits(self) -> np.ndarray:
        return self.kept[self.kept >= self.n_covariates] - self.n_covariates

    @property
    def covariates(self) -> np.ndarray:
        return self.kept[self.kept < self.n_covariates]

    def apply(self, table: Rows) -> Rows:
        rows = np.empty((len(table), len(self.kept)))

        def fill(chunk: slice) -> None:
            part = (table[chunk].T[self.kept] - self.centre[:, None]) / self.spread[:, None]
            # The clip keeps absurd values finite in float32; they are outliers of every class.
            np.clip(part, -1e30, 1e30, out=rows[chunk].T)

        by_chunks(fill, *rows.shape)
        return rows

    def apply_to_bounds(self, bounds: Bounds | None) -> Bounds | None:
        if bounds is None:
            return None
        low, high = (end[:, self.kept] for end in bounds)
        found = Bounds(*map(self.apply, bounds))
        # Rounding must not close an interval.
        above = np.maximum(found.high, found.low + 1e-12 * (1 + np.abs(found.low)))
        return Bounds(
            np.where(np.isinf(low), low, found.low), np.where(np.isinf(high), high, above)
        ).if_any()

    def rounding(self, table: Rows) -> Float[np.ndarray, "kept"]:
        """What the rounding of the table's floats can add to each standard column's variance."""
        return rounding_variance(self.centre / self.spread, precision_of(table)[self.kept])

    def undo(self, rows: Rows, table: Rows) -> Rows:
        """The ``table``, with these standard rows in its kept columns."""
        table = table.copy()
        table[:, self.kept] = self.centre + rows * self.spread
        return table

    def log_jacobian(self, rows: Rows, bounds: Bounds | None) -> Float[np.ndarray, "#n 1"]:
        """What turns a log density of standard rows into one in the user's units.

        The probability of an interval has no unit.
        """
        first = len(self.covariates)
        by_trait = -np.log(self.spread[first:, None])
        missing = np.isnan(rows[:, first:])
        if bounds:
            missing |= bounds.cells[:, first:]
        return ~missing @ by_trait if missing.any() else by_trait.sum(keepdims=True)


def unscaled(n_covariates: int, n_traits: int) -> Scaling:
    width = n_covariates + n_traits
    return Scaling(np.arange(width), np.zeros(width), np.ones(width), n_covariates, n_traits)


def standardise(
    table: Rows, n_covariates: int, across_hosts: bool, bounds: Bounds | None = None
) -> Scaling:
    """Mean 0 and variance 1 for each column that is neither constant nor a copy of earlier ones."""
    table = np.asfortranarray(table)  # NumPy is slow along a short axis
    seen = ~np.isnan(table)
    count = sum_hosts(seen.sum(axis=0), across_hosts)
    extremes = np.stack(
        [np.fmin.reduce(table, initial=np.inf), np.fmax.reduce(table, initial=-np.inf)]
    )
    extremes = gather_hosts(extremes) if across_hosts else extremes[None]
    low = extremes[:, 0].min(axis=0)
    high = extremes[:, 1].max(axis=0)
    varies = np.flatnonzero(high - low > 4e-16 * np.maximum(np.abs(low), np.abs(high)))
    seen = seen[:, varies]
    width = (high - low)[varies]
    low = low[varies]
    # In units of the range, no square can overflow or vanish.
    rows = np.zeros((len(table), 1 + len(varies)), order="F")
    rows[:, 0] = 1
    values = rows[:, 1:]
    complete = bool(seen.all())
    np.subtract(table[:, varies], low, out=values, where=complete or seen)
    values /= width
    mean = sum_hosts(values.sum(axis=0), across_hosts) / count[varies]
    np.subtract(values, mean, out=values, where=complete or seen)
    gram = sum_hosts(rows.T @ rows, across_hosts)
    variance = np.diag(gram)[1:] / count[varies]
    spread = np.sqrt(variance) * width
    centre = low + mean * width

    eps = precision_of(table)[varies]
    eps = gather_hosts(eps).min(axis=0) if across_hosts else eps
    rounding = variance * rounding_variance(centre / spread, eps)
    beyond = bounds.one_sided[:, varies] if bounds else None
    if complete and beyond is None and len(varies):
        n = gram[0, 0]
        scatter = gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) / n
        distinct = sum_hosts(np.array(distinct_rows(values)), across_hosts)
        kept = independent_columns(scatter, np.ones(len(varies), bool), n, int(distinct), rounding)
    else:
        kept = independent_columns_of_incomplete(values, seen, beyond, rounding)
    return Scaling(
        varies[kept], centre[kept], spread[kept], n_covariates, table.shape[1] - n_covariates
    )


def with_constant(rows: Rows) -> Float[np.ndarray, "n p"]:
    """w = (1, v) for each row v."""
    return np.column_stack([np.ones(len(rows)), rows])
