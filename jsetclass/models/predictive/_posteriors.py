"""Forms that a fitted family takes: a closed form, draws, or both."""

from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from jsetclass._progress import Progress, stage
from jsetclass.models._likelihood import CLOSED_FORM, DOUBTFUL, Likelihood
from jsetclass.models.conjugate import ClosedForm
from jsetclass.models.data import Rows
from jsetclass.models.predictive._elliptical_draws import EllipticalDraws
from jsetclass.models.predictive._moments_first import (
    MIN_BEFORE_CLOSED_FORM,
    NormalClasses,
    normal_mean,
)
from jsetclass.models.predictive._monte_carlo import (
    Draws,
    error_of_weak,
    mean_over_draws,
    stable_mean,
)

# A Monte Carlo mean that rests on fewer effective draws is not trusted.
MIN_EFFECTIVE_DRAWS = 200

# This posterior is round whatever the data, so NUTS always needs about this many draws for one
# independent draw of a density.
NUTS_CORRELATION = 1.2

Own: TypeAlias = Int[np.ndarray, "n"] | None


class Posterior(Protocol):
    """All classes, fitted. Rows are in standard units."""

    @property
    def closed_form(self) -> ClosedForm | None: ...

    @property
    def draws(self) -> Draws | None: ...

    def log_likelihood(self, rows: Rows, progress: Progress) -> Likelihood:
        """The predictive density."""

    def outlier_p_values(self, rows: Rows) -> Float[np.ndarray, "n N"]:
        """The chance that a new row of each class lies further out, if the model holds."""


@dataclass(frozen=True, eq=False)
class Exact:
    """Any draws serve only ``Model.draws``."""

    closed_form: ClosedForm
    draws: Draws | None = None

    def of_classes(self, classes: slice) -> "Exact":
        return Exact(self.closed_form.take((classes,)))

    def log_likelihood(self, rows: Rows, progress: Progress) -> Likelihood:
        log_f = self.closed_form.log_likelihood(rows)
        return Likelihood(log_f, np.zeros(log_f.shape, np.int8))

    def outlier_p_values(self, rows: Rows) -> Float[np.ndarray, "n N"]:
        return self.closed_form.outlier_p_values(rows)


@dataclass(frozen=True, eq=False)
class Sampled:
    """A mean that rests on too few draws is marked doubtful."""

    draws: Draws
    closed_form = None

    def log_likelihood(self, rows: Rows, progress: Progress, own: Own = None) -> Likelihood:
        """With ``own``, each row is first left out of that class."""
        advance = stage(progress, "likelihood", len(rows))
        mean = mean_over_draws(self.draws, rows, own, stable_mean, advance)
        weak = ~(mean.effective >= MIN_EFFECTIVE_DRAWS)
        return Likelihood(mean.log_f, weak * np.int8(DOUBTFUL), error_of_weak(mean, weak))

    def outlier_p_values(self, rows: Rows) -> Float[np.ndarray, "n N"]:
        return self.draws.outlier_p_values(rows)


@dataclass(frozen=True, eq=False)
class SampledWithClosedForm:
    """A mean that rests on too few draws is replaced by the exact value."""

    draws: Draws
    closed_form: ClosedForm

    def of_classes(self, classes: slice) -> "SampledWithClosedForm":
        assert isinstance(self.draws, EllipticalDraws)
        return type(self)(self.draws.of_classes(classes), self.closed_form.take((classes,)))

    def log_likelihood(self, rows: Rows, progress: Progress, own: Own = None) -> Likelihood:
        """With ``own``, each row is first left out of that class."""
        advance = stage(progress, "likelihood", len(rows))
        shape = (len(rows), len(self.closed_form.df))
        log_f = np.empty(shape)
        effective = np.empty(shape, np.float32)
        classes = np.full(len(rows), -1, np.int32) if own is None else own.astype(np.int32)
        size = np.minimum(self.closed_form.df, self.closed_form.gram[:, 0, 0])
        for index, part, densities in self.draws.densities(rows):
            where = slice(None) if len(index) == len(rows) else index
            found = normal_mean(part, classes[where], NormalClasses(densities, size), advance)
            log_f[where], effective[where] = found[:2]
        weak = ~(effective >= MIN_BEFORE_CLOSED_FORM)
        if weak.any():
            repair = weak.any(axis=1)
            exact = self.closed_form.log_likelihood(
                rows[repair], None if own is None else own[repair]
            )
            log_f[weak] = exact[weak[repair]]
            effective[weak] = np.inf
        variance = np.maximum(1 / effective - 1 / self.draws.shape[1], 0)
        error = np.sqrt(NUTS_CORRELATION * variance)
        return Likelihood(log_f, weak * np.int8(CLOSED_FORM), error, repaired=True)

    def outlier_p_values(self, rows: Rows) -> Float[np.ndarray, "n N"]:
        return self.closed_form.outlier_p_values(rows)


def posterior_of(closed_form: ClosedForm | None, draws: Draws | None) -> Posterior:
    """The posterior that has these parts."""
    if draws is not None:
        return Sampled(draws) if closed_form is None else SampledWithClosedForm(draws, closed_form)
    if closed_form is None:
        raise ValueError("a posterior needs a closed form or draws")
    return Exact(closed_form)
