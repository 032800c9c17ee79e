"""A fitted model, and the likelihoods it gives."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._engine import near
from jsetclass._pickling import PickledBySchema
from jsetclass._progress import Progress
from jsetclass.models.completions import Completed, boxes_in_closed_form
from jsetclass.models.families import why_no_bounds, why_no_gaps
from jsetclass.models.intervals import Bounds
from jsetclass.models.predictive import TRUSTED, ClosedForm, Likelihood, Posterior, Sampled, joined
from jsetclass.models.prior import Prior
from jsetclass.models.product import Product
from jsetclass.models.rows import Given, Rows, Scaling, as_table
from jsetclass.models.samplers import Health
from jsetclass.models.strangers import (
    Reference,
    Yardstick,
    oddest_trait,
    placed_in_nearest,
    traits_to_blame,
)


def refuse_unknowns(given: Given, family: str, inference: str) -> None:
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

    def __repr__(self) -> str:
        traits = self.traits.tolist()
        return f"Model(family={self.family!r}, inference={self.inference!r}, traits={traits})"

    @property
    def why_no_gaps(self) -> str | None:
        """Why it refuses new rows with gaps; ``None`` if it takes them."""
        return why_no_gaps(self.family, self.asked)

    @property
    def why_no_bounds(self) -> str | None:
        if isinstance(self.posterior, Sampled) and self.prior:
            return "This model was saved in format 1, which takes no intervals; fit it again"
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
        rows, bounds = self.standard(X, covariates, bounds)
        with near(X):
            found = _likelihood(self.posterior, self.counts, rows, bounds, progress)
        return likelihood_in_user_units(found, rows, self.scaling, bounds)

    def outlier_p_values(
        self, X: Any, covariates: Any = None, bounds: Any = None
    ) -> Float[np.ndarray, "n N"]:
        """For each row and class, the chance that a new row of that class lies further out."""
        rows, bounds = self.standard(X, covariates, bounds)
        if self.reference is None and bounds is None:
            return self.posterior.outlier_p_values(rows)
        return Yardstick(self.outline, self.reference).p_values(rows, bounds)

    def strangers(self, X: Any, covariates: Any, bounds: Any, level: float) -> Strangers:
        """The rows whose outlier p-value is below ``level`` for every class."""
        rows = self._placed(X, covariates, bounds)
        yardstick = Yardstick(self.outline, self.reference)
        if self.reference is None:
            found = self.posterior.outlier_p_values(rows).max(axis=1) < level
        else:
            found = yardstick.strangers(rows, level)
        oddest = self.traits[oddest_trait(yardstick.classes, rows[found])]
        return Strangers(found, oddest)

    def traits_to_blame(
        self, X: Any, covariates: Any, bounds: Any, level: float
    ) -> Int[np.ndarray, "few"]:
        """The columns of X that most make these rows strangers."""
        yardstick = Yardstick(self.outline, self.reference)
        return self.traits[traits_to_blame(yardstick, self._placed(X, covariates, bounds), level)]

    @property
    def product(self) -> Product | None:
        """The candidates and weights of ``family="auto"``."""
        return self.posterior if isinstance(self.posterior, Product) else None

    @property
    def outline(self) -> ClosedForm:
        """The classes in closed form: the posterior's own, or the nearest thing to it."""
        if classes := self.posterior.closed_form or self.stand_in:
            return classes
        assert self.posterior.draws is not None
        return self.posterior.draws.outline()

    def draws(self) -> dict[str, np.ndarray]:
        """Posterior draws in the data's units, each (chain, draw, class, ...), as ArviZ wants."""
        if self.product:
            raise ValueError("family='auto' makes no draws; fit with family='normal' or 'student'")
        if self.posterior.draws is None:
            raise ValueError(
                "the closed form, inference='exact', makes no draws; fit with "
                "inference='nuts' or 'gibbs'"
            )
        return {
            name: np.moveaxis(value.reshape(len(value), self.chains, -1, *value.shape[2:]), 0, 2)
            for name, value in self.posterior.draws.parameters(self.scaling).items()
        }

    def _placed(self, X: Any, covariates: Any, bounds: Any) -> Rows:
        rows, bounds = self.standard(X, covariates, bounds)
        return placed_in_nearest(self.outline, rows, bounds) if bounds else rows

    def standard(self, X: Any, covariates: Any, bounds: Any) -> tuple[Rows, Bounds | None]:
        """A caller's rows, checked, and in the model's own units."""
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
        return self.scaling.apply(table), self.scaling.apply_to_bounds(bounds)


def _likelihood(
    posterior: Posterior,
    counts: Int[np.ndarray, "N"],
    rows: Rows,
    bounds: Bounds | None,
    progress: Progress,
) -> Likelihood:
    if bounds is None:
        return posterior.log_likelihood(rows, progress)
    if isinstance(posterior, Completed):
        return posterior.log_likelihood(rows, progress, bounds)
    assert posterior.closed_form is not None
    boxed = bounds.cells.sum(axis=1) > 0
    found = boxes_in_closed_form(
        posterior.closed_form, counts, rows[boxed], bounds.take(boxed), progress
    )
    if boxed.all():
        return found
    return joined([(boxed, found), (~boxed, posterior.log_likelihood(rows[~boxed], progress))])
