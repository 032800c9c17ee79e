"""Each class is a multivariate t, with its own degrees of freedom."""

from jsetclass.models.families._by_nuts import fit_row_by_row
from jsetclass.models.families._interface import FittedFamily, Inference, Training


class Student:
    name = "student"
    elliptical = True
    has_closed_form = False

    def fit(self, training: Training, inference: Inference) -> FittedFamily:
        return fit_row_by_row(training, inference, heavy=True)
