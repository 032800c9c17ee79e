"""Each class is a multivariate t, with its own degrees of freedom."""

from jsetclass.models.families._by_completions import fit_by_completions
from jsetclass.models.families._interface import FittedFamily, Inference, Training


class Student:
    name = "student"
    elliptical = True
    has_closed_form = False
    samples = True

    def fit(self, training: Training, inference: Inference) -> FittedFamily:
        return fit_by_completions(training, inference, heavy=True)
