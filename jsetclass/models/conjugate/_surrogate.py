"""The conjugate surrogate: a closed form on the rows as EM has filled and weighed them.

It gives no likelihood of the model's own. It supplies the prior, and says how far a row lies from a
class.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from jsetclass.models.conjugate._closed_form import ClosedForm
from jsetclass.models.conjugate._em import EM_ROUNDS, EMFit, fit_by_em
from jsetclass.models.conjugate._empirical_bayes import recipe_for
from jsetclass.models.conjugate._fit import ConjugateFit
from jsetclass.models.conjugate._niw import Moments, Prior
from jsetclass.models.conjugate._statistics import Sample
from jsetclass.models.data import Dataset, Rows, stacks


@dataclass(frozen=True, eq=False)
class Surrogate(ConjugateFit):
    em: EMFit

    @property
    def moments(self) -> Moments:
        return self.em.moments

    @property
    def nu(self) -> Float[np.ndarray, "N"] | None:
        return self.em.classes.nu

    def points(self) -> Rows:
        data = self.data
        if not data.bounds:
            return data.rows
        return np.where(data.bounds.cells, self.em.filled_rows(data.y), data.rows)

    def sample(self) -> Sample:
        em, rows = self.em, self.em.filled_rows(self.data.y)
        lacks = em.rows.missing_gram / self.moments.rows.clip(1)[:, None, None]
        return super().sample()._replace(rows=rows, weight=em.rows.weight, lacks=lacks, nu=self.nu)

    def influence(
        self, index: Int[np.ndarray, "m"], root: Float[np.ndarray, "N p p"]
    ) -> np.ndarray:
        """The largest share of its class's Gram matrix that each row makes up, in any direction.

        ``root`` whitens those matrices.
        """
        found = np.empty(len(index))
        for classes, some, _ in stacks(self.data.y[index]):
            z = self.em.rows.w.T[index[some]] @ root[classes].mT
            found[some] = np.sum(z**2 * self.em.rows.weight[index[some], None], axis=-1)
        return found

    def for_new_rows(self) -> ClosedForm:
        """Filled cells say nothing of a class's mean, so a trait that it rarely has gets room."""
        classes = self.closed_form()
        d = self.data.d
        seen = np.zeros((self.data.n_classes, d))
        np.add.at(seen, self.data.y, ~self.data.missing)
        kappa = np.reshape(self.prior.kappa, (-1, 1))
        more = 1 / (kappa + seen) - 1 / (kappa + self.moments.rows[:, None])
        root = np.linalg.cholesky(classes.gram)[:, -d:, -d:]
        added = np.pad(more * np.sum(root**2, axis=-1), ((0, 0), (1 + self.data.q, 0)))
        return classes._replace(gram=classes.gram + added[..., None] * np.eye(added.shape[1]))


def conjugate_or_surrogate(
    data: Dataset, given: Prior | None, heavy: bool, rounds: int = EM_ROUNDS
) -> ConjugateFit:
    """The nearest thing to a closed form that these rows have."""
    if data.is_complete and not heavy:
        return ConjugateFit.of(data, given)
    recipe = recipe_for(given, data.levels)
    em = fit_by_em(data, heavy, recipe, rounds)
    return Surrogate(data, recipe, em)
