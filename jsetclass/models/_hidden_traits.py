"""What the fitted rows would have been given, had they lacked some traits."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._groups import group_numbers
from jsetclass.models._state import ModelState
from jsetclass.models.categories import left_out_by_trait
from jsetclass.models.conjugate import conjugate_or_surrogate, with_conditional_draws
from jsetclass.models.data import Bounds, Dataset, as_table, patterns, truncated_quantile
from jsetclass.models.ensemble import case_of

# The priors are factored again for each pattern of missing values, so there are fewer than in a
# fit.
EFFORT = 0.05


def with_missing_drawn(
    model: ModelState,
    X: Float[np.ndarray, "n d"],
    covariates: Any,
    y: Int[np.ndarray, "n"],
    bounds: Bounds | None = None,
) -> Float[np.ndarray, "n d"]:
    """Labelled rows with their missing values drawn, so that any of their traits can be hidden.

    A censored cell gets a draw that is blind to the row's class, or it would tell more than it did.
    """
    table, q, bounds = given = as_table(X, covariates, bounds)
    if categories := model.categories:
        X = X.copy()
        X[:, categories.columns] = categories.frequencies.drawn(categories.codes(given), y)
        table, q, bounds = as_table(X, covariates, bounds)
    if not len(model.measured) or not (bounds or np.isnan(X[:, model.measured]).any()):
        return X
    rows = model.scaling.apply(table)
    if within := model.scaling.apply_to_bounds(bounds):
        cells = within.cells
        rows[cells] = truncated_quantile(
            *within.take(cells), np.random.default_rng(1).random(cells.sum())
        )
    drawn = model.scaling.undo(
        with_conditional_draws(model.closed_form, rows, model.strata(covariates, y)), table
    )
    unknown = np.isnan(table) | bounds.cells if bounds else np.isnan(table)
    return np.where(unknown, drawn, table)[:, q:]


class ClosedFormWithoutTraits:
    """A closed form on some complete rows of a model, that leaves them out with traits hidden."""

    def __init__(
        self, model: ModelState, X: Any, covariates: Any, y: Int[np.ndarray, "n"], groups: Any
    ) -> None:
        rows = model.scaling.apply(as_table(X, covariates).values)
        strata = model.strata(covariates, y)
        counts = np.bincount(strata, minlength=len(model.closed_form.df))
        groups = group_numbers(groups, len(y))
        d = len(model.measured)
        data = Dataset(rows, strata, d, counts, groups, levels=model.levels, is_standard=False)
        self.fit = conjugate_or_surrogate(data, model.given, heavy=model.closed_form.nu is not None)
        self.folds = self.fit.folds(effort=EFFORT)

    def log_f(self, hidden: Bool[np.ndarray, "d"]) -> Float[np.ndarray, "n N"]:
        """Left-out log likelihoods, up to a constant. ``hidden`` is over the measured traits."""
        data = self.fit.data
        rows = data.rows.copy()
        rows[:, data.q + np.flatnonzero(hidden)] = np.nan
        log_f = self.folds.left_out(rows).log_f
        return data.levels.picked(log_f, data.y) if data.levels else log_f


class FewerTraits:
    """A model's surrogate on some complete rows, that leaves them out with any traits hidden.

    A predictor that sees what a normal cannot has ``learners`` for each fold instead, which are
    fitted here unless they are given.
    """

    def __init__(
        self,
        model: ModelState,
        X: Any,
        covariates: Any,
        y: Int[np.ndarray, "n"],
        groups: Any,
        learners: Any = None,
    ) -> None:
        table = as_table(X, covariates)
        self.y, self.n_classes = y, len(model.counts)
        self.groups = group_numbers(groups, len(y))
        self.is_measured = np.isin(model.traits, model.measured)
        self.codes = model.categories.codes(table) if model.categories else np.zeros((len(y), 0))
        rows = np.hstack([model.scaling.apply(table.values), self.codes])
        self.by_fold = model.predictor.by_fold(rows, y, self.groups, learners)
        self.learners = self.by_fold and self.by_fold.learners
        self._given = (model, X, covariates, y, groups)

    @cached_property
    def _closed_form(self) -> ClosedFormWithoutTraits:
        return ClosedFormWithoutTraits(*self._given)

    @cached_property
    def _by_category(self) -> list[Float[np.ndarray, "n N"]]:
        return [left_out_by_trait(own, self.y, self.n_classes, self.groups) for own in self.codes.T]

    def log_f(self, hidden: Bool[np.ndarray, "#n d"]) -> Float[np.ndarray, "n N"]:
        """Left-out log likelihoods, up to a constant. ``hidden`` is over the model's ``traits``."""
        measured, categorical = hidden[..., self.is_measured], hidden[..., ~self.is_measured]
        if self.by_fold:
            return self.by_fold.log_f(np.concatenate([measured, categorical], axis=-1))
        log_f = np.zeros((len(self.y), self.n_classes))
        if not measured.all():
            log_f += self._closed_form.log_f(measured)
        for trait in np.flatnonzero(~categorical):
            log_f += self._by_category[trait]
        return log_f


def trials_of_hiding(
    model: ModelState, missing: Bool[np.ndarray, "n d"], m: int, for_a_rate: bool = False
) -> Iterator[tuple[Bool[np.ndarray, "#m d"], Int[np.ndarray, "some"]]]:
    """Traits to hide in m labelled rows, each time with the new rows for which that stands.

    Each pattern of missing values has its own trial. If the model cannot afford so many, the
    rarer patterns of each case share one, in which each labelled row gets one of them at random.
    That is right on average, and so will do for nearly all patterns if it is only ``for_a_rate``.
    """
    found = [pair for pair in patterns(missing) if pair[0].any() and not pair[0].all()]
    d = missing.shape[1]
    most = model.predictor.most_patterns(m, d, for_a_rate) or len(found)
    found.sort(key=lambda pair: -len(pair[1]))
    yield from found[:most]
    if found[most:]:
        rare = np.sort(np.concatenate([index for _, index in found[most:]]))
        case = case_of(np.where(missing[rare], np.nan, 0), d)
        for index in (rare[case == one] for one in np.unique(case)):
            yield missing[np.random.default_rng(0).choice(index, m)], index
