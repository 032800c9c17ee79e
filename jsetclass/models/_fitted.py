"""A fitted model, and the likelihoods it gives."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._engine import near
from jsetclass._pickling import PickledBySchema
from jsetclass._progress import Progress
from jsetclass.models.families import why_no_gaps
from jsetclass.models.predictive import TRUSTED, ClosedForm, Likelihood, Posterior
from jsetclass.models.prior import Prior
from jsetclass.models.product import Product
from jsetclass.models.rows import Rows, Scaling, as_table
from jsetclass.models.samplers import Health
from jsetclass.models.strangers import Reference, Yardstick, oddest_trait, traits_to_blame


def refuse_gaps(table: Rows, q: int, family: str, inference: str) -> None:
    if (why := why_no_gaps(family, inference)) and np.isnan(table).any():
        row, column = np.argwhere(np.isnan(table))[0]
        raise ValueError(f"row {row}, trait {column - q} is missing (NaN). {why}")


def likelihood_in_user_units(likelihood: Likelihood, rows: Rows, scaling: Scaling) -> Likelihood:
    """Convert, in place, the likelihood of standard rows. A row with no traits gets f = 1."""
    log_f, status = likelihood
    log_f += scaling.log_jacobian(rows)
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
    def traits(self) -> np.ndarray:
        """The columns of X in use. The others are constant, or copies of these."""
        return self.scaling.traits

    def log_likelihood(
        self, X: Any, covariates: Any = None, progress: Progress = None
    ) -> Likelihood:
        """The posterior predictive log density of each row under each class."""
        rows = self._rows(X, covariates)
        with near(X):
            found = self.posterior.log_likelihood(rows, progress)
        return likelihood_in_user_units(found, rows, self.scaling)

    def outlier_p_values(self, X: Any, covariates: Any = None) -> Float[np.ndarray, "n N"]:
        """For each row and class, the chance that a new row of that class lies further out."""
        rows = self._rows(X, covariates)
        if self.reference is None:
            return self.posterior.outlier_p_values(rows)
        return Yardstick(self.outline, self.reference).p_values(rows)

    def strangers(self, X: Any, covariates: Any, level: float) -> Strangers:
        """The rows whose outlier p-value is below ``level`` for every class."""
        rows = self._rows(X, covariates)
        yardstick = Yardstick(self.outline, self.reference)
        if self.reference is None:
            found = self.posterior.outlier_p_values(rows).max(axis=1) < level
        else:
            found = yardstick.strangers(rows, level)
        oddest = self.traits[oddest_trait(yardstick.classes, rows[found])]
        return Strangers(found, oddest)

    def traits_to_blame(self, X: Any, covariates: Any, level: float) -> Int[np.ndarray, "few"]:
        """The columns of X that most make these rows strangers."""
        yardstick = Yardstick(self.outline, self.reference)
        return self.traits[traits_to_blame(yardstick, self._rows(X, covariates), level)]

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

    def _rows(self, X: Any, covariates: Any) -> Rows:
        table, q = as_table(X, covariates)
        if (q, table.shape[1] - q) != (self.scaling.n_covariates, self.scaling.n_traits):
            raise ValueError(
                f"got {table.shape[1] - q} traits and {q} covariates; give the "
                f"{self.scaling.n_traits} traits and {self.scaling.n_covariates} covariates "
                "that the model was fitted on"
            )
        refuse_gaps(table, q, self.family, self.asked)
        return self.scaling.apply(table)
