"""Classes that answer with a mean density over draws of their parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float

from jsetclass._progress import Progress, stage
from jsetclass.models._likelihood import DOUBTFUL, Likelihood, Mean, error_of_weak
from jsetclass.models._predictor import Predictor, StandardRows, by_censoring
from jsetclass.models.conjugate import ClosedForm, Conjugate
from jsetclass.models.data import Rows, Scaling
from jsetclass.models.draws._elliptical import EllipticalDraws
from jsetclass.models.draws._normal_moments import normal_likelihood


class Parameters(Protocol):
    """Draws of each class's parameters: of a built-in family, or of a user's NumPyro model."""

    @property
    def fewest_effective(self) -> int:
        """A mean that rests on fewer effective draws is weak."""

    @property
    def takes_missing(self) -> bool:
        """Whether a new row may lack traits."""

    def mean_density(self, rows: Rows, advance: Callable[[int], Any]) -> Mean: ...

    def outlier_p_values(self, rows: Rows) -> Float[np.ndarray, "n N"]:
        """The chance that a new row of each class lies further out, if the model holds."""

    def surrogate(self) -> ClosedForm:
        """Each class's rough centre and spread, which is enough to name a row's oddest trait."""

    def by_name(self, scaling: Scaling) -> dict[str, np.ndarray]:
        """Each parameter in the user's units, (N, L, ...)."""


@dataclass(frozen=True, eq=False)
class Draws(Predictor):
    """A weak mean is doubtful, unless there is an ``exact`` form of the same posterior.

    That then gives its value, and answers censored rows.
    """

    parameters: Parameters
    exact: Conjugate | None = None

    @property
    def closed_form(self) -> ClosedForm | None:
        return self.exact.closed_form if self.exact else None

    def of_classes(self, own: slice) -> "Draws":
        assert isinstance(self.parameters, EllipticalDraws) and self.exact
        return Draws(self.parameters.of_classes(own), self.exact.of_classes(own))

    def log_likelihood(self, rows: StandardRows, progress: Progress) -> Likelihood:
        draws, exact, closed_form = self.parameters, self.exact, self.closed_form
        if exact is None:
            mean = draws.mean_density(rows.values, stage(progress, "likelihood", len(rows.values)))
            weak = ~(mean.effective >= draws.fewest_effective)
            log_f = np.asarray(mean.log_f, float)
            return Likelihood(log_f, weak * np.int8(DOUBTFUL), error_of_weak(mean, weak))

        def by_draws(values: Rows) -> Likelihood:
            assert isinstance(draws, EllipticalDraws) and closed_form
            return normal_likelihood(draws, closed_form, values, progress)

        return by_censoring(rows, lambda some: exact.log_likelihood(some, progress), by_draws)
