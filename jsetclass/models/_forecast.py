"""How long a fit will take, from the table's shape alone.

The constants are seconds on one core of the Xeon in docs/performance.md. They are good to a
factor of two or three there, which is enough to tell seconds from hours.
"""

from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass import _engine as engine
from jsetclass.models.augmented.gibbs import gibbs_seconds, layout_of
from jsetclass.models.data import indices_by, pattern_numbers
from jsetclass.models.ensemble import MOST_CENTRES, stacking_fold_count
from jsetclass.models.families import Family, Inference, settled
from jsetclass.models.montecarlo import LARGE_FOLD, ROWS_A_FEATURE

LEAPFROGS = 15
FEWER_DRAWS = 250
# For each bounded cell and class, with the further terms that a usual share of them needs.
SECONDS_OF_WALKS = 5e-5


class Forecast(NamedTuple):
    """``faster`` is a setting that would save much of the time, with the seconds then."""

    seconds: float
    faster: tuple[str, float] | None


class _TableShape(NamedTuple):
    seen: list[Bool[np.ndarray, "m d"]]  # by class
    folds: Int[np.ndarray, "N"]  # that hold rows of each class
    p: int
    patterns: int
    censored: list[Bool[np.ndarray, "m d"]] | None  # by class

    @property
    def cells(self) -> int:
        return sum(map(len, self.seen)) * len(self.seen)


def _closed_form(table: _TableShape) -> float:
    """It is also every other fit's honest folds, and its choice of b for each pattern of gaps."""
    p = table.p
    by_class = len(table.seen) * (2e-4 + 1e-8 * p**3)
    return 2 + table.cells * (3e-7 + 1e-10 * p**2) + by_class * table.patterns


def _nuts_step(table: _TableShape, family: Family, by_rows: bool) -> Float[np.ndarray, "N"]:
    """One leapfrog step of each class."""
    p = table.p
    rows = np.array([len(seen) for seen in table.seen])
    if not family.elliptical:
        return 1e-5 + 2e-8 * rows * p
    if not by_rows:
        return np.full(len(rows), 2e-6 + 3e-8 * p**2)
    n_missing = [np.sum(~seen, axis=1) for seen in table.seen]
    vectors = np.array(
        [np.sum((own + 1)[(own > 0) | (not family.has_closed_form)]) for own in n_missing]
    )
    most_missing = max(own.max() for own in n_missing)
    return 1e-5 + 1e-9 * p**3 + vectors * (6e-8 + 1e-9 * p**2) * (1 + most_missing / 4)


def _completions(
    table: _TableShape, heavy: bool, sweep: Float[np.ndarray, "N"], draws: int
) -> float:
    """The likelihoods, and the fresh chains of folds that are surely too large."""
    first_pass = table.cells * 16 * (3e-7 + 3e-7 * heavy + 1e-9 * table.p**2)
    walked = sum(cells.sum() for cells in table.censored or ())
    first_pass += walked * len(table.seen) * SECONDS_OF_WALKS
    rarest = np.array(
        [np.min(seen.sum(axis=0), initial=len(seen), where=seen.any(axis=0)) for seen in table.seen]
    )
    large = np.where(table.folds <= 2 * table.p, table.folds, rarest * (rarest <= 1 / LARGE_FOLD))
    return 3 + first_pass + draws * sweep.sum() + 400 * large @ sweep


def _product(table: _TableShape, has_missing: bool, every_fold: bool) -> float:
    """The candidates' fits to each part, and their kernels."""
    sizes = np.array([len(seen) for seen in table.seen])
    n = sizes.sum()
    parts = table.folds.sum() if every_fold else stacking_fold_count(n, n)
    each = 0.03 + len(sizes) * (1e-3 + 2e-8 * table.p**3) + 2e-6 * min(n, 50_000) * table.p
    pairs = n * np.minimum(sizes, MOST_CENTRES).sum() + 50 * table.cells
    return (parts * each + pairs * (4e-9 + 2e-10 * table.p)) * (4 if has_missing else 1)


def _cells_by_draws(table: _TableShape, family: Family) -> float:
    """In a large normal class the draws' moments answer for nearly every row."""
    sizes = np.array([len(seen) for seen in table.seen])
    large = family.elliptical & (sizes >= ROWS_A_FEATURE * table.p * (table.p + 1) / 2)
    return sizes.sum() * np.where(large, 0.02, 1).sum()


def _seconds(table: _TableShape, family: Family, how: Inference, has_missing: bool) -> float:
    how = settled(how, family, has_missing, bool(table.censored))
    seconds = _closed_form(table)
    if not family.samples:
        return seconds + _product(table, has_missing, how.loo == "refit")
    if how.method == "exact":
        return seconds
    draws = how.chains * how.draws
    steps = how.chains * (how.draws + (how.warmup or 100)) / engine.concurrent_batches()
    heavy = not family.has_closed_form
    by_completions = family.elliptical and (heavy or has_missing or bool(table.censored))
    runs = 1 + table.folds * (how.loo == "refit" and (by_completions or how.method == "nuts"))
    if by_completions or how.method == "gibbs":
        layouts = [
            layout_of(seen[: len(seen) * by_completions], heavy, cells)
            for seen, cells in zip_longest(table.seen, table.censored or ())
        ]
        sweep = gibbs_seconds(layouts, table.p, heavy)
        seconds += by_completions * _completions(table, heavy, sweep, draws)
        if how.method == "gibbs":
            return seconds + 2 + steps * runs @ sweep
    else:
        each = 1e-9 + 2e-11 * table.p**2 if family.elliptical else 4e-9 * table.p
        seconds += _cells_by_draws(table, family) * draws * each
    return seconds + 6 + LEAPFROGS * steps * runs @ _nuts_step(table, family, by_completions)


def forecast(
    X: Float[np.ndarray, "n d"],
    y: Int[np.ndarray, "n"],
    q: int,
    groups: Int[np.ndarray, "n"] | None,
    family: Family,
    how: Inference,
    censored: Bool[np.ndarray, "n d"] | None = None,
) -> Forecast:
    """X holds the traits in use, beside which there are q covariates."""
    seen = ~np.isnan(X)
    has_missing = not seen.all()
    members = [own for own in indices_by(y, y.max() + 1) if len(own)]
    table = _TableShape(
        seen=[seen[own] for own in members],
        folds=np.array([len(own if groups is None else set(groups[own])) for own in members]),
        p=1 + q + seen.shape[1],
        patterns=len(pattern_numbers(np.packbits(seen, axis=1))[0]) if has_missing else 1,
        censored=None if censored is None else [censored[own] for own in members],
    )
    seconds = _seconds(table, family, how, has_missing)
    options = {
        "inference='auto'": how._replace(method="auto"),
        "loo='importance'": how._replace(loo="importance"),
        f"draws={FEWER_DRAWS}": how._replace(draws=FEWER_DRAWS),
    }
    for setting, other in options.items():
        if (quicker := _seconds(table, family, other, has_missing)) < 0.7 * seconds:
            return Forecast(float(seconds), (setting, float(quicker)))
    return Forecast(float(seconds), None)
