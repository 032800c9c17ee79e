"""The conjugate update of a ``Dataset``, and its folds."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jsetclass._progress import Progress
from jsetclass.models._algebra import among, with_design
from jsetclass.models.conjugate._closed_form import ClosedForm
from jsetclass.models.conjugate._empirical_bayes import Recipe, prior_in_use, recipe_for
from jsetclass.models.conjugate._folds import Folds
from jsetclass.models.conjugate._niw import Moments, Prior, prior_gram
from jsetclass.models.conjugate._statistics import Sample, moments_of
from jsetclass.models.conjugate.predictive import Conjugate
from jsetclass.models.data import Dataset, Rows, Standardiser, reach_of


class RoughClasses(NamedTuple):
    """Each class's prior, and a conjugate posterior near its own, for a sampler to start from."""

    origin: Float[Any, "N q+d"]
    prior_gram: Float[Any, "N p p"]
    prior_df: Float[Any, "N"]
    gram: Float[Any, "N p p"]
    df: Float[Any, "N"]
    nu: Float[Any, "N"] | None

    @classmethod
    def of(cls, moments: Moments, prior: Prior, nu: Any, kept: Any = None) -> "RoughClasses":
        """In the traits that are not ``kept``, both Gram matrices are the identity."""
        count, origin, gram = moments
        of_prior, df = prior_gram(prior, origin), prior.df + 0.0 * count
        if kept is not None:
            of_prior = among(with_design(kept, gram.shape[-1]), of_prior)
        return cls(origin, of_prior, df, gram + of_prior, df + count, nu)

    def take(self, classes: Any) -> "RoughClasses":
        return jax.tree.map(lambda field: field[classes], self)

    def closed_form(self, d: int) -> ClosedForm:
        return ClosedForm(self.origin, self.gram, self.df, d, self.nu)


@dataclass(frozen=True, eq=False)
class ConjugateFit:
    """A table's sufficient statistics, and the ``prior`` that the ``recipe`` makes of them.

    It is for complete normal rows. ``Surrogate`` extends it to the others.
    """

    data: Dataset
    recipe: Recipe

    @staticmethod
    def of(data: Dataset, given: Prior | None) -> "ConjugateFit":
        return ConjugateFit(data, recipe_for(given, data.levels))

    @cached_property
    def moments(self) -> Moments:
        return moments_of(self.sample(), self.data.y, Standardiser.as_they_are(self.data.rows))[1]

    @cached_property
    def prior(self) -> Prior:
        return prior_in_use(self.recipe, self.moments, self.data.q)

    @property
    def nu(self) -> Float[np.ndarray, "N"] | None:
        """The Student-t's degrees of freedom, which a normal has none of."""
        return None

    def points(self) -> Rows:
        """The rows, with each censored cell at its expected value."""
        return self.data.rows

    def rough(self) -> RoughClasses:
        return RoughClasses.of(self.moments, self.prior, self.nu)

    def closed_form(self) -> ClosedForm:
        return self.rough().closed_form(self.data.d)

    def for_new_rows(self) -> ClosedForm:
        return self.closed_form()

    def sample(self) -> Sample:
        data = self.data
        return Sample(data.rows, data.y, data.n_classes, self.recipe, data.q, data.rounding)

    def folds(self, progress: Progress = None, effort: float = 1) -> Folds:
        """``effort`` scales the number of priors."""
        data, sample, columns = self.data, self.sample(), None
        if data.is_standard:
            reach = reach_of(sample.rows, np.ones(data.n, bool), sample.rows.shape[1])
            columns = Standardiser.as_they_are(sample.rows)._replace(reach=reach)
        groups = (data.groups, data.sizes.n_groups or 0)
        return Folds(
            sample, *groups, effort=effort, order=data.order, columns=columns, progress=progress
        )

    def predictor(self) -> Conjugate:
        return Conjugate(self.data.class_counts, self.closed_form())
