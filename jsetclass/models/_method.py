"""What every method is asked, and what it gives back."""

from typing import TYPE_CHECKING, Protocol

import numpy as np
from jaxtyping import Float

from jsetclass._progress import Progress
from jsetclass.models._likelihood import Likelihood
from jsetclass.models.data import Rows

if TYPE_CHECKING:
    from jsetclass.models.conjugate import ClosedForm
    from jsetclass.models.montecarlo import Draws


class Posterior(Protocol):
    """All classes, fitted. Rows are in standard units."""

    @property
    def closed_form(self) -> "ClosedForm | None": ...

    @property
    def draws(self) -> "Draws | None": ...

    def log_likelihood(self, rows: Rows, progress: Progress) -> Likelihood:
        """The predictive density."""

    def outlier_p_values(self, rows: Rows) -> Float[np.ndarray, "n N"]:
        """The chance that a new row of each class lies further out, if the model holds."""
