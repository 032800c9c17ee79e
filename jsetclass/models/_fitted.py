"""A fitted model, and the likelihoods it gives."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jsetclass._pickling import PickledBySchema
from jsetclass._progress import Progress
from jsetclass.models.families import why_no_gaps
from jsetclass.models.predictive import TRUSTED, Likelihood, Posterior
from jsetclass.models.prior import Prior
from jsetclass.models.rows import Rows, Scaling, as_table
from jsetclass.models.samplers import Health


def refuse_gaps(table: Rows, q: int, family: str, inference: str) -> None:
    if (why := why_no_gaps(family, inference)) and np.isnan(table).any():
        row, column = np.argwhere(np.isnan(table))[0]
        raise ValueError(f"row {row}, trait {column - q} is missing (NaN). {why}")


def likelihood_in_user_units(likelihood: Likelihood, rows: Rows, scaling: Scaling) -> Likelihood:
    """Convert, in place, the likelihood of standard rows. A row with no traits gets f = 1."""
    log_f, status = likelihood
    log_f += scaling.log_jacobian(rows)
    blank = np.isnan(rows[:, -len(scaling.traits) :]).all(axis=1)
    log_f[blank] = 0
    status[blank] = TRUSTED
    if (impossible := np.flatnonzero(~np.isfinite(log_f.max(axis=1)))).size:
        raise ValueError(
            f"row {impossible[0]} is impossible under every class; check that its values are "
            "ones the model can produce"
        )
    return likelihood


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

    def __repr__(self) -> str:
        traits = self.traits.tolist()
        return f"Model(family={self.family!r}, inference={self.inference!r}, traits={traits})"

    @property
    def inference(self) -> str:
        return "exact" if self.posterior.draws is None else "nuts"

    @property
    def traits(self) -> np.ndarray:
        """The columns of X in use. The others are constant, or copies of these."""
        return self.scaling.traits

    def log_likelihood(
        self, X: Any, covariates: Any = None, progress: Progress = None
    ) -> Likelihood:
        """The posterior predictive log density of each row under each class."""
        rows = self._rows(X, covariates)
        found = self.posterior.log_likelihood(rows, None, progress)
        return likelihood_in_user_units(found, rows, self.scaling)

    def outlier_p_values(self, X: Any, covariates: Any = None) -> Float[np.ndarray, "n N"]:
        """For each row and class, the chance that a new row of that class lies further out."""
        return self.posterior.outlier_p_values(self._rows(X, covariates))

    def draws(self) -> dict[str, np.ndarray]:
        """Posterior draws in the data's units, each (chain, draw, class, ...), as ArviZ wants."""
        if self.posterior.draws is None:
            raise ValueError("inference='exact' makes no draws; fit with inference='nuts'")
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
        refuse_gaps(table, q, self.family, self.inference)
        return self.scaling.apply(table)
