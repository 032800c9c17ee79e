"""All that a fitted model knows, and what the package asks of it. Users see it as a ``Model``."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._engine import near
from jsetclass._progress import Progress
from jsetclass.models._chains import Health
from jsetclass.models._likelihood import TRUSTED, Likelihood, joined
from jsetclass.models._predictor import Predictor, StandardRows
from jsetclass.models._request import (
    CUSTOM,
    WHY_NO_GAPS,
    refuse_missing,
    refuse_unknowns,
    why_no_bounds,
    why_no_gaps,
)
from jsetclass.models.categories import CategoricalTraits
from jsetclass.models.conjugate import ClosedForm, Conjugate, Prior
from jsetclass.models.data import Bounds, Levels, Rows, Scaling, as_table, patterns
from jsetclass.models.draws import Draws, Parameters
from jsetclass.models.outliers import OutlierScore, Reference, TraitLimits, traits_to_blame


def likelihood_in_user_units(
    likelihood: Likelihood, rows: Rows, scaling: Scaling, bounds: Bounds | None = None
) -> Likelihood:
    """A likelihood of standard rows, converted. A row with no traits gets f = 1."""
    log_f = likelihood.log_f + scaling.log_jacobian(rows, bounds)
    likelihood = likelihood._replace(log_f=log_f)
    missing = np.isnan(rows[:, len(scaling.covariates) :])
    if missing.any() and (blank := missing.all(axis=1, keepdims=True)).any():
        likelihood = likelihood._replace(
            log_f=np.where(blank, 0, log_f),
            status=np.where(blank, TRUSTED, likelihood.status),
            error=np.where(blank, 0, likelihood.error),
        )
    log_f = likelihood.log_f
    if np.isfinite(log_f).all():
        return likelihood
    if (impossible := np.flatnonzero(~np.isfinite(log_f.max(axis=1)))).size:
        raise ValueError(
            f"row {impossible[0]} is impossible under every class; check that its values are "
            "ones the model can produce"
        )
    return likelihood


def closed_form_of(predictor: Predictor) -> ClosedForm | None:
    return predictor.closed_form if isinstance(predictor, Conjugate | Draws) else None


class _AtLevel(NamedTuple):
    """The new rows at one level of ``covariance_by``, or all of them at level 0."""

    where: Bool[np.ndarray, "n"]
    level: int
    rows: StandardRows


class Outliers(NamedTuple):
    found: Bool[np.ndarray, "n"]
    oddest: Int[np.ndarray, "found"]  # a column of X for each


@dataclass(frozen=True, eq=False)
class ModelState:
    """New rows are given as ``X``, ``covariates`` and ``bounds``, as in ``fit``."""

    family: str
    inference: str  # "nuts", "gibbs" or "exact"
    asked: str  # the same, or "auto"
    counts: Int[np.ndarray, "N"]  # rows in each class
    prior: Prior | None
    given: Prior | None  # what the user set of the prior, in standard units
    health: Health | None
    chains: int
    scaling: Scaling
    levels: Levels | None  # the prior, predictor and surrogate are then of strata
    categories: CategoricalTraits | None
    predictor: Predictor
    parameters: Parameters | None  # the sampler's draws
    surrogate: ClosedForm | None  # where a built-in family's predictor has no closed form
    reference: Reference | None  # for outliers, like the ``limits``
    limits: TraitLimits | None

    @property
    def is_custom(self) -> bool:
        return self.family == CUSTOM

    @cached_property
    def closed_form(self) -> ClosedForm:
        """The classes in closed form: the predictor's own, or the nearest thing to it."""
        if classes := closed_form_of(self.predictor) or self.surrogate:
            return classes
        assert self.parameters is not None
        return self.parameters.surrogate()

    @property
    def _has_only_draws(self) -> bool:
        return isinstance(self.predictor, Draws) and self.predictor.exact is None

    @property
    def why_no_gaps(self) -> str | None:
        """Why it refuses new rows with missing values; ``None`` if it takes them."""
        if self.parameters and not self.parameters.takes_missing:
            return WHY_NO_GAPS
        return why_no_gaps(self.family, self.asked)

    @property
    def why_no_bounds(self) -> str | None:
        """Why it refuses new rows with censored values; ``None`` if it takes them."""
        if self._has_only_draws and not self.is_custom:
            return "This model has kept no imputations, which intervals need; fit it again"
        return why_no_bounds(self.family, self.asked)

    @property
    def measured(self) -> np.ndarray:
        return self.scaling.traits

    @property
    def traits(self) -> np.ndarray:
        return (
            np.union1d(self.measured, self.categories.columns) if self.categories else self.measured
        )

    def log_likelihood(
        self, X: Any, covariates: Any, bounds: Bounds | None, progress: Progress = None
    ) -> Likelihood:
        found = []
        for where, at, rows in self._by_level(X, covariates, bounds):
            with near(X):
                own = self._predictors[at].log_likelihood(rows, progress)
            if self.predictor.reads_codes:
                log_f = own.log_f + self.scaling.log_jacobian(rows.values, rows.bounds)
                return own._replace(log_f=log_f)
            own = likelihood_in_user_units(own, rows.values, self.scaling, rows.bounds)
            if self.categories and rows.codes is not None:
                own = own._replace(log_f=own.log_f + self.categories.frequencies.log_f(rows.codes))
            found.append((where, own))
        return joined(found)

    def as_rough_density(self) -> "ModelState":
        """A quick model for averages over many rows. A predictor that is no density gives way."""
        predictor = self.predictor.rough()
        if predictor is None and self.categories and not len(self.measured):
            predictor = self.categories.frequencies
        predictor = predictor or Conjugate(self.counts, self.closed_form)
        return replace(self, predictor=predictor)

    def outlier_p_values(
        self, X: Any, covariates: Any, bounds: Bounds | None
    ) -> Float[np.ndarray, "n N"]:
        parts = self._by_level(X, covariates, bounds)
        p = np.ones((len(parts[0].where), len(self.counts)))
        for where, at, rows in parts if len(self.measured) else ():
            p[where] = self._p_values(at, rows)
        return p

    def outliers(
        self, X: Any, covariates: Any, bounds: Bounds | None, level: float, among: Any = True
    ) -> Outliers:
        """The rows whose p-value is below ``level`` in every class, with their oddest traits.

        ``among`` is booleans (n, N) or (N,), which mark the classes that count.
        """
        parts = self._by_level(X, covariates, bounds)
        oddest = np.full(len(parts[0].where), -1)
        among = np.broadcast_to(among, (len(oddest), len(self.counts)))
        for where, at, all_rows in parts if len(self.measured) else ():
            for ruled_out, own in patterns(~among[where]):
                rows, score = all_rows.take(own), self._score(at).of_classes(~ruled_out)
                if self.reference is None:
                    found = self._p_values(at, rows)[:, ~ruled_out].max(axis=1) < level
                else:
                    found = score.outliers(rows.values, rows.bounds, level)
                rows = rows.take(found)
                index = np.flatnonzero(where)[own][found]
                oddest[index] = score.oddest_trait(rows.values, rows.bounds)
        return Outliers(oddest >= 0, self.measured[oddest[oddest >= 0]])

    def traits_to_blame(
        self, X: Any, covariates: Any, bounds: Bounds | None, level: float
    ) -> Int[np.ndarray, "few"]:
        """The few columns of X that most make these rows outliers."""
        _, at, rows = max(self._by_level(X, covariates, bounds), key=lambda x: x.where.sum())
        return self.measured[traits_to_blame(self._score(at), rows.values, rows.bounds, level)]

    def strata(self, covariates: Any, y: Int[np.ndarray, "n"]) -> Int[np.ndarray, "n"]:
        """Each labelled row's place in the ``closed_form``: its class, at its level if any."""
        if self.levels is None:
            return y
        return self.levels.strata(np.asarray(covariates).reshape(len(y), -1), y)

    def variances(self) -> Float[np.ndarray, "N d"]:
        """Of each measured trait within each class, in the data's units."""
        classes, d = self.closed_form, self.closed_form.d
        scatter = np.sum(np.linalg.cholesky(classes.gram)[:, -d:, -d:] ** 2, axis=2)
        return scatter / (classes.df - d + 1)[:, None] * self.scaling.spread[-d:] ** 2

    def level_spreads(self) -> Float[np.ndarray, "G"]:
        """Each level's sd over the least one's, as a geometric mean over classes and directions."""
        classes = self.closed_form
        diagonal = np.einsum("cii->ci", np.linalg.cholesky(classes.gram))[:, -classes.d :]
        log_sd = np.log(diagonal).mean(axis=1) - np.log(classes.df - classes.d + 1) / 2
        by_level = log_sd.reshape(-1, len(self.counts)).mean(axis=1)
        return np.exp(by_level - by_level.min())

    @cached_property
    def _predictors(self) -> list[Predictor]:
        """For each level. They are kept, with whatever they have sent to a device."""
        if self.levels is None:
            return [self.predictor]
        assert isinstance(self.predictor, Conjugate | Draws)
        at_each = map(self.levels.classes_at, range(self.levels.size))
        return list(map(self.predictor.of_classes, at_each))

    def _score(self, at: int) -> OutlierScore:
        own = self.levels.classes_at(at) if self.levels else slice(None)
        return OutlierScore(self.closed_form.take((own,)), self.reference, self.limits)

    def _p_values(self, at: int, rows: StandardRows) -> Float[np.ndarray, "n N"]:
        if self._has_only_draws and self.parameters:
            return self.parameters.outlier_p_values(rows.values)
        return self._score(at).p_values(rows.values, rows.bounds)

    def _by_level(self, X: Any, covariates: Any, bounds: Any) -> list[_AtLevel]:
        """The rows, checked and in the model's own units."""
        given = as_table(X, covariates, bounds)
        table, q = given.values, given.q
        if (q, table.shape[1] - q) != (self.scaling.n_covariates, self.scaling.n_traits):
            raise ValueError(
                f"got {table.shape[1] - q} traits and {q} covariates; give the "
                f"{self.scaling.n_traits} traits and {self.scaling.n_covariates} covariates "
                "that the model was fitted on"
            )
        unmeasured = np.setdiff1d(np.arange(self.scaling.n_traits), self.measured)
        refuse_unknowns(
            given.without(unmeasured) if self.categories else given, self.family, self.asked
        )
        refuse_missing(table[:, q:], self.why_no_gaps if self.is_custom else None)
        if given.bounds and self.why_no_bounds:
            raise ValueError(self.why_no_bounds)
        rows = StandardRows(
            self.scaling.apply(table),
            self.scaling.apply_to_bounds(given.bounds),
            self.categories.codes(given) if self.categories else None,
        )
        if self.levels is None or not len(table):
            return [_AtLevel(np.ones(len(table), bool), 0, rows)]
        level = self.levels.of(table)
        return [_AtLevel(level == own, own, rows.take(level == own)) for own in np.unique(level)]
