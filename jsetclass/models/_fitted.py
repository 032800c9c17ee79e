"""A fitted model, and the likelihoods it gives."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._engine import near
from jsetclass._format import HEADER, refuse_newer
from jsetclass._pickling import PickledBySchema
from jsetclass._progress import Progress
from jsetclass.models._classes import LevelClasses, outline_of
from jsetclass.models._likelihood import TRUSTED, Likelihood, joined
from jsetclass.models._method import Posterior
from jsetclass.models._saved import model_fields, write_model
from jsetclass.models.augmented.imputations import Imputed
from jsetclass.models.conjugate import ByLevel, ClosedForm, Prior, Recipe
from jsetclass.models.data import Bounds, Levels, RawTable, Rows, Scaling, as_table
from jsetclass.models.ensemble import Ensemble
from jsetclass.models.families import why_no_bounds, why_no_gaps
from jsetclass.models.montecarlo import Health, Sampled
from jsetclass.models.outliers import Reference


def refuse_unknowns(given: RawTable, family: str, inference: str) -> None:
    table, q, bounds = given
    if bounds and (why := why_no_bounds(family, inference)):
        row, column = np.argwhere(bounds.cells)[0]
        raise ValueError(f"row {row}, trait {column - q} is an interval. {why}")
    if (why := why_no_gaps(family, inference)) and np.isnan(table).any():
        row, column = np.argwhere(np.isnan(table))[0]
        raise ValueError(f"row {row}, trait {column - q} is missing (NaN). {why}")


def likelihood_in_user_units(
    likelihood: Likelihood, rows: Rows, scaling: Scaling, bounds: Bounds | None = None
) -> Likelihood:
    """Convert, in place, the likelihood of standard rows. A row with no traits gets f = 1."""
    log_f, status = likelihood
    log_f += scaling.log_jacobian(rows, bounds)
    missing = np.isnan(rows[:, -len(scaling.traits) :])
    blank = missing.all(axis=1) if missing.any() else slice(0)
    log_f[blank] = 0
    status[blank] = TRUSTED
    if likelihood.error.flags.writeable:
        likelihood.error[blank] = 0
    if np.isfinite(log_f).all():
        return likelihood
    if (impossible := np.flatnonzero(~np.isfinite(log_f.max(axis=1)))).size:
        raise ValueError(
            f"row {impossible[0]} is impossible under every class; check that its values are "
            "ones the model can produce"
        )
    return likelihood


def recipe_for(given: Prior | None, levels: Levels | None) -> Recipe:
    return ByLevel(levels.size) if levels and given is None else given


class _Part(NamedTuple):
    where: Bool[np.ndarray, "n"]
    classes: LevelClasses
    rows: Rows
    bounds: Bounds | None


class Strangers(NamedTuple):
    found: Bool[np.ndarray, "n"]
    oddest: Int[np.ndarray, "found"]  # a column of X for each


@dataclass(frozen=True, eq=False)
class Model(PickledBySchema):
    """What ``fit`` returns. ``prior`` is in the data's units and covers the kept ``traits``."""

    family: str
    counts: Int[np.ndarray, "N"]  # rows in each class, on all hosts
    prior: Prior | None
    health: Health | None
    chains: int
    scaling: Scaling
    posterior: Posterior
    inference: str  # "nuts", "gibbs" or "exact"
    asked: str  # the same, or "auto"
    stand_in: ClosedForm | None = None  # where the posterior has no closed form of its own
    reference: Reference | None = None
    given: Prior | None = None  # what the user set of the prior, in standard units
    levels: Levels | None = None  # the prior, posterior and stand-in are then of strata

    def __repr__(self) -> str:
        traits = self.traits.tolist()
        return f"Model(family={self.family!r}, inference={self.inference!r}, traits={traits})"

    def __getstate__(self) -> dict[str, Any]:
        return HEADER | {"model": write_model(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        refuse_newer(state, "this pickle")
        vars(self).update(model_fields(state["model"]))

    @property
    def why_no_gaps(self) -> str | None:
        """Why it refuses new rows with gaps; ``None`` if it takes them."""
        return why_no_gaps(self.family, self.asked)

    @property
    def why_no_bounds(self) -> str | None:
        if isinstance(self.posterior, Sampled) and self.prior:
            return "This model has kept no imputations, which intervals need; fit it again"
        return why_no_bounds(self.family, self.asked)

    @property
    def traits(self) -> np.ndarray:
        """The columns of X in use. The others are constant, or copies of these."""
        return self.scaling.traits

    def log_likelihood(
        self, X: Any, covariates: Any = None, progress: Progress = None, *, bounds: Any = None
    ) -> Likelihood:
        """The posterior predictive log density of each row under each class.

        With ``bounds``, as in ``fit``, it is the density of a row's numbers times the probability
        of its intervals given them.
        """
        found = []
        for where, classes, rows, within in self._parts(X, covariates, bounds):
            with near(X):
                own = classes.log_likelihood(rows, within, progress)
            found.append((where, likelihood_in_user_units(own, rows, self.scaling, within)))
        return joined(found)

    def rough(self) -> "Model":
        """One that stops refining its likelihoods early, for averages over many rows."""
        posterior = self.posterior
        return (
            replace(self, posterior=posterior.rough()) if isinstance(posterior, Imputed) else self
        )

    def outlier_p_values(
        self, X: Any, covariates: Any = None, bounds: Any = None
    ) -> Float[np.ndarray, "n N"]:
        """For each row and class, the chance that a new row of that class lies further out."""
        parts = self._parts(X, covariates, bounds)
        p = np.empty((len(parts[0].where), len(self.counts)))
        for where, classes, rows, within in parts:
            p[where] = classes.outlier_p_values(rows, within)
        return p

    def strangers(self, X: Any, covariates: Any, bounds: Any, level: float) -> Strangers:
        """The rows whose outlier p-value is below ``level`` for every class."""
        parts = self._parts(X, covariates, bounds)
        oddest = np.empty(len(parts[0].where), int)
        for where, classes, rows, within in parts:
            oddest[where] = classes.oddest_of_outliers(rows, within, level)
        return Strangers(oddest >= 0, self.traits[oddest[oddest >= 0]])

    def traits_to_blame(
        self, X: Any, covariates: Any, bounds: Any, level: float
    ) -> Int[np.ndarray, "few"]:
        """The columns of X that most make these rows strangers."""
        most = max(self._parts(X, covariates, bounds), key=lambda part: len(part.rows))
        return self.traits[most.classes.traits_to_blame(most.rows, most.bounds, level)]

    def strata(self, covariates: Any, y: Int[np.ndarray, "n"]) -> Int[np.ndarray, "n"]:
        """Each labelled row's place in the ``outline``: its class, at its level if it has one."""
        return self.levels.strata(np.reshape(covariates, (len(y), -1)), y) if self.levels else y

    def level_spreads(self) -> Float[np.ndarray, "G"]:
        """Each level's sd over the least one's: a geometric mean over classes and directions."""
        classes = self.outline
        diagonal = np.einsum("cii->ci", np.linalg.cholesky(classes.gram))[:, -classes.d :]
        log_sd = np.log(diagonal).mean(axis=1) - np.log(classes.df - classes.d + 1) / 2
        by_level = log_sd.reshape(-1, len(self.counts)).mean(axis=1)
        return np.exp(by_level - by_level.min())

    @property
    def product(self) -> Ensemble | None:
        """The candidates and weights of ``family="auto"``."""
        return self.posterior if isinstance(self.posterior, Ensemble) else None

    @property
    def outline(self) -> ClosedForm:
        """The classes in closed form: the posterior's own, or the nearest thing to it."""
        return outline_of(self.posterior, self.stand_in)

    def draws(self) -> dict[str, np.ndarray]:
        """Posterior draws in the data's units, each (chain, draw, class, ...), as ArviZ wants.

        With ``covariance_by``, an axis of levels follows that of the classes.
        """
        if self.product:
            raise ValueError("family='auto' makes no draws; fit with family='normal' or 'student'")
        if self.posterior.draws is None:
            raise ValueError(
                "the closed form, inference='exact', makes no draws; fit with "
                "inference='nuts' or 'gibbs'"
            )
        levels = (self.levels.size,) if self.levels else ()

        def arranged(value: np.ndarray) -> np.ndarray:
            value = value.reshape(*levels, len(self.counts), self.chains, -1, *value.shape[2:])
            return np.moveaxis(value, (0, 1), (3, 2)) if levels else np.moveaxis(value, 0, 2)

        found = self.posterior.draws.parameters(self.scaling)
        return {name: arranged(value) for name, value in found.items()}

    @cached_property
    def _by_level(self) -> list[LevelClasses]:
        posterior: Any = self.posterior
        if self.levels is None:
            return [LevelClasses(posterior, self.stand_in, self.reference, self.counts)]
        return [
            LevelClasses(
                posterior.of_classes(own), self.outline.take((own,)), self.reference, self.counts
            )
            for own in map(self.levels.classes_at, range(self.levels.size))
        ]

    def _parts(self, X: Any, covariates: Any, bounds: Any) -> list[_Part]:
        """A caller's rows, checked, in the model's own units, and level by level."""
        table, q, bounds = given = as_table(X, covariates, bounds)
        if (q, table.shape[1] - q) != (self.scaling.n_covariates, self.scaling.n_traits):
            raise ValueError(
                f"got {table.shape[1] - q} traits and {q} covariates; give the "
                f"{self.scaling.n_traits} traits and {self.scaling.n_covariates} covariates "
                "that the model was fitted on"
            )
        refuse_unknowns(given, self.family, self.asked)
        if bounds and self.why_no_bounds:
            raise ValueError(self.why_no_bounds)
        rows = self.scaling.apply(table)
        bounds = self.scaling.apply_to_bounds(bounds)
        if self.levels is None or not len(rows):
            return [_Part(np.ones(len(rows), bool), self._by_level[0], rows, bounds)]
        level = self.levels.of(table)
        at_each = [(level == own, self._by_level[own]) for own in np.unique(level)]
        return [
            _Part(where, classes, rows[where], bounds and bounds.take(where).if_any())
            for where, classes in at_each
        ]
