"""A fitted model, and the likelihoods it gives."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jsetclass import _checks as checks
from jsetclass._progress import Progress, stage
from jsetclass.models._conjugate import Conjugate
from jsetclass.models._gaussian import quick_mean
from jsetclass.models._monte_carlo import Draws, predictive, stable_mean
from jsetclass.models._nuts import Health
from jsetclass.models._prior import Prior
from jsetclass.models._scaling import Scaling

# A Monte Carlo mean that rests on fewer effective draws is not trusted ...
MIN_EFFECTIVE_DRAWS = 200
# ... which matters to a row if that class has more than this probability.
MATTERS = 1e-3
# Where the closed form can step in, the bar is higher. NUTS's draws are correlated, and among
# 20,000 rows a bar of 200 let errors in probability reach 0.048.
MIN_BEFORE_CLOSED_FORM = 500

STATUS = ("trusted", "closed form", "smoothed", "refitted", "doubtful")
TRUSTED, CLOSED_FORM, SMOOTHED, REFITTED, DOUBTFUL = range(5)


class Likelihood(NamedTuple):
    """``log_f`` (n, N), and how each entry was obtained, as a position in ``STATUS``."""

    log_f: np.ndarray
    status: np.ndarray

    def row_status(self, proba: np.ndarray) -> np.ndarray:
        """For each row, one of "trusted", "closed form", "smoothed", "refitted" and "doubtful".

        It is the worst status among the classes whose probability is over 0.001.
        """
        return np.array(STATUS, object)[(self.status * (proba > MATTERS)).max(axis=1)]


def as_table(X: Any, covariates: Any) -> tuple[np.ndarray, int]:
    """Covariates and traits side by side, and the number of covariates."""
    X = np.asarray(checks.numeric("X", X), np.float64)
    if X.ndim != 2 or X.shape[1] == 0:
        raise ValueError(f"X has shape {X.shape}; give a table of rows by traits")
    if np.isinf(X).any():
        row, column = np.argwhere(np.isinf(X))[0]
        raise ValueError(f"X is infinite in row {row}, column {column}; correct it, or make it NaN")
    if covariates is None:
        return X, 0
    covariates = checks.in_range("covariates", covariates)
    if covariates.ndim not in (1, 2) or len(covariates) != len(X):
        raise ValueError(
            f"covariates has shape {covariates.shape}; give one row for each of X's {len(X)}"
        )
    table = np.column_stack([covariates, X])
    return table, table.shape[1] - X.shape[1]


def refuse_gaps(table: np.ndarray, q: int, family: str, inference: str) -> None:
    if (inference == "exact" or family == "custom") and np.isnan(table).any():
        row, column = np.argwhere(np.isnan(table))[0]
        raise ValueError(f"row {row}, trait {column - q} is missing (NaN). {why_no_gaps(family)}")


def why_no_gaps(family: str) -> str:
    if family == "custom":
        return "Your own NumPyro model needs complete rows; family='normal' and 'student' take gaps"
    return "The closed form, inference='exact', needs complete rows; inference='nuts' takes gaps"


@dataclass(frozen=True, eq=False)
class Model:
    """What ``fit`` returns. ``prior`` is in the data's units and covers the kept ``traits``."""

    family: str
    counts: np.ndarray  # rows in each class, on all hosts
    prior: Prior | None
    health: Health | None
    chains: int
    _scaling: Scaling
    _conjugate: Conjugate | None
    _draws: Draws | None

    def __repr__(self) -> str:
        return f"Model(family={self.family!r}, inference={self.inference!r}, traits={self.traits.tolist()})"

    @property
    def inference(self) -> str:
        return "exact" if self._draws is None else "nuts"

    @property
    def traits(self) -> np.ndarray:
        """The columns of X in use. The others are constant, or copies of these."""
        return self._scaling.traits

    def log_likelihood(
        self, X: Any, covariates: Any = None, progress: Progress = None
    ) -> Likelihood:
        """The posterior predictive log density of each row under each class."""
        rows = self._rows(X, covariates)
        return self._finish(rows, self._likelihood(rows, None, progress))

    def outlier_p_values(self, X: Any, covariates: Any = None) -> np.ndarray:
        """For each row and class, the chance that a new row of that class lies further out; (n, N)."""
        source: Any = self._conjugate or self._draws
        return source.outlier_p_values(self._rows(X, covariates))

    def draws(self) -> dict[str, np.ndarray]:
        """Posterior draws in the data's units, each (chain, draw, class, ...), as ArviZ reads them."""
        if self._draws is None:
            raise ValueError("inference='exact' makes no draws; fit with inference='nuts'")
        return {
            name: np.moveaxis(value.reshape(len(value), self.chains, -1, *value.shape[2:]), 0, 2)
            for name, value in self._draws.parameters(self._scaling).items()
        }

    @property
    def _least_effective(self) -> int:
        return MIN_BEFORE_CLOSED_FORM if self._conjugate else MIN_EFFECTIVE_DRAWS

    def _rows(self, X: Any, covariates: Any) -> np.ndarray:
        table, q = as_table(X, covariates)
        if (q, table.shape[1] - q) != (self._scaling.n_covariates, self._scaling.n_traits):
            raise ValueError(
                f"got {table.shape[1] - q} traits and {q} covariates; give the "
                f"{self._scaling.n_traits} traits and {self._scaling.n_covariates} covariates "
                "that the model was fitted on"
            )
        refuse_gaps(table, q, self.family, self.inference)
        return self._scaling.apply(table)

    def _likelihood(
        self, rows: np.ndarray, own: np.ndarray | None, progress: Progress
    ) -> Likelihood:
        """In standard units.

        Means on too few draws take the closed form, or are marked doubtful.
        """
        exact = self._conjugate
        if self._draws is None:
            assert exact is not None
            log_f = exact.log_likelihood(rows, own)
            return Likelihood(log_f, np.zeros(log_f.shape, np.int8))
        advance = stage(progress, "likelihood", len(rows))
        log_f, effective = predictive(
            self._draws, rows, own, quick_mean if exact else stable_mean, advance
        )
        weak = ~(effective >= self._least_effective)
        if exact and (repair := weak.any(axis=1)).any():
            log_f[weak] = exact.log_likelihood(rows[repair], None if own is None else own[repair])[
                weak[repair]
            ]
        return Likelihood(log_f, weak * np.int8(CLOSED_FORM if exact else DOUBTFUL))

    def _finish(self, rows: np.ndarray, likelihood: Likelihood) -> Likelihood:
        log_f, status = likelihood
        log_f += self._scaling.log_jacobian(rows)
        blank = np.isnan(rows[:, -len(self.traits) :]).all(axis=1)
        log_f[blank] = 0
        status[blank] = TRUSTED
        if (impossible := np.flatnonzero(~np.isfinite(log_f.max(axis=1)))).size:
            raise ValueError(
                f"row {impossible[0]} is impossible under every class; check that its values are "
                "ones the model can produce"
            )
        return likelihood
