"""The last step for a family with a closed form: the exact value."""

from dataclasses import dataclass

from jsetclass.models._likelihood import CLOSED_FORM, Likelihood
from jsetclass.models.conjugate import ClosedForm
from jsetclass.models.data import Rows
from jsetclass.models.folds._by_draws import Fold


@dataclass(frozen=True)
class Downdate:
    """Subtract each fold's rows from its class's Gram matrix. It settles every fold."""

    closed_form: ClosedForm
    rows: Rows

    def __call__(self, folds: list[Fold], found: Likelihood) -> list[Fold]:
        for c, left_out, wanted in folds:
            own = self.closed_form.without(c, self.rows[left_out])
            found.log_f[wanted, c] = own.log_likelihood(self.rows[wanted])[:, 0]
            found.status[wanted, c] = CLOSED_FORM
            found.error[wanted, c] = 0
        return []
