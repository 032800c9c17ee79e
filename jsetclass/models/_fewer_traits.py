"""What the fitted rows would have been given, had they lacked some traits."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import linalg

from jsetclass._groups import group_numbers
from jsetclass.models._fitted import Model, recipe_for
from jsetclass.models.augmented import fit_by_em
from jsetclass.models.conjugate import ClosedForm, class_moments, placed_in
from jsetclass.models.data import (
    Bounds,
    Rows,
    as_table,
    indices_by,
    patterns,
    truncated_quantile,
    with_constant,
)
from jsetclass.models.ensemble import EnsembleWithoutTraits, case_of, patterns_afforded
from jsetclass.models.folds import StandIn, in_closed_form, under_own_priors

# The priors are factored again for each pattern of gaps, so there are fewer than in a fit.
EFFORT = 0.05


def with_missing_drawn(
    model: Model,
    X: Float[np.ndarray, "n d"],
    covariates: Any,
    y: Int[np.ndarray, "n"],
    bounds: Bounds | None = None,
) -> Float[np.ndarray, "n d"]:
    """Labelled rows with their gaps filled, so that each can stand for any pattern of gaps.

    A bounded cell gets a draw that is blind to the row's class, or it would tell more than it did.
    """
    table, q, bounds = as_table(X, covariates, bounds)
    if not bounds and not np.isnan(X[:, model.traits]).any():
        return X
    rows = model.scaling.apply(table)
    if within := model.scaling.apply_to_bounds(bounds):
        cells = within.cells
        rows[cells] = truncated_quantile(
            *within.take(cells), np.random.default_rng(1).random(cells.sum())
        )
    drawn = model.scaling.undo(_drawn(model.outline, rows, model.strata(covariates, y)), table)
    unknown = np.isnan(table) | bounds.cells if bounds else np.isnan(table)
    return np.where(unknown, drawn, table)[:, q:]


def with_cells_expected(
    model: Model,
    X: Float[np.ndarray, "n d"],
    covariates: Any,
    y: Int[np.ndarray, "n"],
    bounds: Bounds | None,
) -> Float[np.ndarray, "n d"]:
    """Labelled rows with each bounded cell at the value that their class expects of it."""
    if bounds is None:
        return X
    table, q, padded = as_table(X, covariates, bounds)
    if within := model.scaling.apply_to_bounds(padded):
        rows = placed_in(
            model.outline, model.strata(covariates, y), model.scaling.apply(table), within
        )
        table = model.scaling.undo(rows, table)
    return np.where(bounds.cells, table[:, q:], X)


def _drawn(classes: ClosedForm, rows: Rows, y: Int[np.ndarray, "n"]) -> Rows:
    """Each gap gets one draw from its class, given the rest of the row."""
    rng = np.random.default_rng(0)
    rows = rows.copy()
    for missing, index in patterns(rows):
        w = np.append(0, np.argsort(missing, kind="stable") + 1)
        known = len(w) - missing.sum()
        for c in np.unique(y[index]) if missing.any() else ():
            own = index[y[index] == c]
            factor = np.linalg.cholesky(classes.gram[c][np.ix_(w, w)])
            seen = with_constant((rows[own] - classes.origin[c])[:, ~missing])
            z = linalg.solve_triangular(factor[:known, :known], seen.T, lower=True)
            v = classes.df[c] - missing.sum() + 1
            spread = np.sqrt((1 + np.sum(z**2, axis=0)) / rng.chisquare(v, len(own)))
            z = np.vstack([z, spread * rng.standard_normal((missing.sum(), len(own)))])
            rows[np.ix_(own, missing)] = classes.origin[c, missing] + (factor[known:] @ z).T
    return rows


class ClosedFormWithoutTraits:
    """A closed form on some complete rows of a model, that leaves them out with traits hidden."""

    def __init__(
        self, model: Model, X: Any, covariates: Any, y: Int[np.ndarray, "n"], groups: Any
    ) -> None:
        classes = model.outline
        rows = model.scaling.apply(as_table(X, covariates)[0])
        d = classes.d
        y = model.strata(covariates, y)
        members = indices_by(y, len(classes.df))
        recipe = recipe_for(model.given, model.levels)
        self.levels = model.levels
        if classes.nu is None:
            moments = class_moments(
                rows, members, np.array(list(map(len, members))), across_hosts=False
            )
            self.stand_in = StandIn.of_moments(moments, rows, y, d, recipe)
        else:
            em = fit_by_em(rows, members, d, True, recipe)
            self.stand_in = StandIn.of_em(em, rows, y, d, recipe)
        self.groups = group_numbers(groups, len(y))
        self.priors = list(under_own_priors(self.stand_in, self.groups, effort=EFFORT))

    def log_f(self, hidden: Bool[np.ndarray, "d"]) -> Float[np.ndarray, "n N"]:
        """Left-out log likelihoods, up to a constant. ``hidden`` is over the model's ``traits``."""
        rows = self.stand_in.rows.copy()
        rows[:, self.stand_in.q + np.flatnonzero(hidden)] = np.nan
        log_f = in_closed_form(self.stand_in, self.groups, self.priors, rows).log_f
        return self.levels.picked(log_f, self.stand_in.y) if self.levels else log_f


def fewer_traits(
    model: Model, X: Any, covariates: Any, y: Int[np.ndarray, "n"], groups: Any
) -> ClosedFormWithoutTraits | EnsembleWithoutTraits:
    """No closed form can stand in for a product, which may see what a normal cannot."""
    if model.product is None:
        return ClosedFormWithoutTraits(model, X, covariates, y, groups)
    rows = model.scaling.apply(as_table(X, covariates)[0])
    return EnsembleWithoutTraits(model.product, rows, y, group_numbers(groups, len(y)))


def patterns_to_hide(
    model: Model, missing: Bool[np.ndarray, "n d"], m: int
) -> Iterator[tuple[Bool[np.ndarray, "#m d"], Int[np.ndarray, "some"]]]:
    """Traits to hide in m labelled rows, each time with the new rows for which that stands.

    Each pattern of gaps has its own trial. If a product cannot afford so many, the rarer patterns
    of each case share one, in which they are dealt to the labelled rows.
    """
    found = [pair for pair in patterns(missing) if pair[0].any() and not pair[0].all()]
    d = missing.shape[1]
    most = patterns_afforded(m, len(model.counts), d) if model.product else len(found)
    found.sort(key=lambda pair: -len(pair[1]))
    yield from found[:most]
    if found[most:]:
        rare = np.sort(np.concatenate([index for _, index in found[most:]]))
        case = case_of(np.where(missing[rare], np.nan, 0), d)
        for index in (rare[case == one] for one in np.unique(case)):
            yield missing[np.random.default_rng(0).choice(index, m)], index
