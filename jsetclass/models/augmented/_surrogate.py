"""The conjugate surrogate: a closed form on the rows as EM has filled and weighed them.

It gives no likelihood of the model's own. It says what a fold's own prior would change, and how
far a row lies from a class.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._progress import Progress, stage
from jsetclass.models.augmented._em import EM_ROUNDS, EMFit, fit_by_em
from jsetclass.models.augmented._one_class import OneClass
from jsetclass.models.conjugate import (
    ByLevel,
    ClosedForm,
    ConjugateFit,
    FoldPosteriors,
    Prior,
    batches_of,
    for_columns,
    recipe_for,
)
from jsetclass.models.data import Dataset, Rows, indices_by, standardise

# EM's filled cells and weights have seen every row too. With this few rows a trait that shows in
# the rates, and EM is run again for each batch of folds.
FEW_ROWS_A_TRAIT = 30
# The error of the surrogate's shift, as shares of it: for each root of the share of cells that
# censoring leaves unknown, and for heavy tails. They come from chains under each fold's own prior.
OF_CENSORING = 0.7
OF_TAILS = 0.06
# With fewer rows a trait, the pooled scatter is too poor to invert, and only its diagonal is used.
ROWS_A_TRAIT = 10
ROUGH_ROUNDS = 8


@dataclass(frozen=True, eq=False)
class Surrogate(ConjugateFit):
    em: EMFit
    is_rough: bool = False

    @staticmethod
    def by_em(
        data: Dataset, given: Prior | None, heavy: bool, is_rough: bool = False
    ) -> "Surrogate":
        """One that ``is_rough`` only judges outliers. Its EM is short, and is run only once."""
        recipe = recipe_for(given, data.levels)
        em = fit_by_em(data, heavy, recipe, ROUGH_ROUNDS if is_rough else EM_ROUNDS)
        return Surrogate(data, em.moments, em.prior, recipe, em, is_rough)

    @property
    def nu(self) -> Float[np.ndarray, "N"] | None:
        return self.em.nu if np.isfinite(self.em.nu).all() else None

    def points(self) -> Rows:
        data = self.data
        if not data.bounds:
            return data.rows
        expected = self.em.filled[:, 1:] + self.moments.origin[data.y]
        return np.where(data.bounds.cells, expected, data.rows)

    def row_weights(self, index: Int[np.ndarray, "*m"]) -> Float[np.ndarray, "*m 1"]:
        return self.em.weight[index, None]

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

    def _grams_of_stack(
        self, index: Int[np.ndarray, "B m"], real: Bool[np.ndarray, "B m"]
    ) -> Float[np.ndarray, "B p p"]:
        c = self.data.y[index[:, 0]]
        w = self.em.filled[index]
        share = real.sum(axis=1) / self.moments.rows[c]
        of_rows = w.mT @ (w * (real * self.em.weight[index])[..., None])
        return of_rows + share[:, None, None] * self.em.missing_gram[c]

    def em_seconds(self) -> float:
        """What one fit by EM takes, nominally."""
        data = self.data
        p = self.moments.gram.shape[-1]
        of_rows = data.missing.any(axis=1).sum() * (1e-6 + 5e-8 * p**2) + data.n * 2e-8 * p
        of_rows += data.n * 4e-7 * (self.nu is not None)
        if data.bounds:
            of_rows += 1e-3 + data.bounds.cells.any(axis=1).sum() * (2e-6 + 5e-8 * p**2)
        overhead = 4e-3 if isinstance(self.recipe, ByLevel) else 2e-3
        return EM_ROUNDS * (overhead + 3 * self.prior_seconds() + 2 * of_rows)

    def under_own_priors(
        self, progress: Progress = None, effort: float = 1.0
    ) -> Iterator[FoldPosteriors]:
        data = self.data
        if self.is_rough or not self.prior_is_estimated or data.n >= FEW_ROWS_A_TRAIT * data.d:
            yield from super().under_own_priors(progress, effort)
            return
        advance = stage(progress, "priors of folds", data.n)
        for index in indices_by(*batches_of(data, self.em_seconds(), effort)):
            others = OtherRows.of(self, index)
            origin = self.moments.origin[None, :, others.columns] - others.shift
            posteriors = self.under(others.em.prior, others.columns, origin) if others.em else None
            yield FoldPosteriors(index, np.zeros(len(index), np.int8), others.columns, posteriors)
            advance(len(index))

    def shift_error(self, shift: Float[np.ndarray, "n N"]) -> Float[np.ndarray, "n N"]:
        """How far its ``prior_shift`` may be from the model's."""
        data = self.data
        if not self.prior_is_estimated:
            return np.zeros(shift.shape, np.float32)
        rough = np.abs(shift) * OF_TAILS * (self.nu is not None)
        if data.bounds:
            # Under another prior all censored cells would move. So every class can be off, by as
            # much as the row's own has shifted.
            own = shift[np.arange(data.n), data.y, None]
            share = OF_CENSORING * np.sqrt(max(self.em.unknown.mean(), 0) / data.d)
            rough = np.hypot(rough, share * np.hypot(shift, own))

        # An outlier has widened what EM filled in for all other rows, and stays in their cells when
        # it is taken out. That lowers its squared distance, n * odds, by about this share.
        odds = self._odds_of_spread()
        leak = -np.expm1(-data.missing.mean(axis=0).max() * odds)
        of_outliers = np.minimum(data.n * odds * leak / 4, 1e4)
        return np.hypot(rough, of_outliers[:, None]).astype(np.float32)

    def _odds_of_spread(self) -> Float[np.ndarray, "n"]:
        """Each row's part in the pooled scatter over the other rows', where that is most."""
        scatter = self.moments.within()
        offset = (self.moments.mean() - self.moments.origin)[self.data.y]
        residual = (self.em.filled[:, 1:] - offset) * np.sqrt(self.em.weight)[:, None]
        share = np.max(residual**2 / np.diag(scatter).clip(min=1e-300), axis=1)
        if len(share) > ROWS_A_TRAIT * len(scatter):
            share = np.sum(residual @ np.linalg.pinv(scatter, hermitian=True) * residual, axis=1)
        return share / np.maximum(1 - share, 1e-9)


def conjugate_or_surrogate(
    data: Dataset, given: Prior | None, heavy: bool, is_rough: bool = False
) -> ConjugateFit:
    """The nearest thing to a closed form that these rows have."""
    if data.is_complete and not heavy:
        return ConjugateFit.of(data, given)
    return Surrogate.by_em(data, given, heavy, is_rough)


class OtherRows(NamedTuple):
    """An EM fit, and so a default prior, that has not seen some rows.

    Like any fit, it keeps only the ``columns`` that still vary, and centres the covariates.
    """

    columns: Int[np.ndarray, "kept"]
    shift: Float[np.ndarray, "kept"]
    data: Dataset
    em: EMFit | None  # none if no trait is left

    @classmethod
    def of(cls, surrogate: Surrogate, left_out: Int[np.ndarray, "m"]) -> "OtherRows":
        whole = surrogate.data
        others = np.delete(np.arange(whole.n), left_out)
        rows, y = whole.rows[others], whole.y[others]
        bounds = whole.bounds and whole.bounds.take(others).if_any()
        scaling = standardise(rows, whole.q, across_hosts=False, bounds=bounds)
        shift = scaling.centre * (scaling.kept < whole.q)
        data = Dataset(
            rows=rows[:, scaling.kept] - shift,
            y=y,
            d=len(scaling.traits),
            counts=np.bincount(y, minlength=whole.n_classes),
            bounds=bounds and bounds.take(np.s_[:, scaling.kept]).if_any(),
        )
        recipe = for_columns(surrogate.recipe, scaling.kept, whole.q)
        em = fit_by_em(data, surrogate.nu is not None, recipe) if data.d else None
        return cls(scaling.kept, shift, data, em)

    def one_class(self, like: OneClass) -> OneClass:
        """The class ``like`` it, over all columns: a dropped trait is one that it never has."""
        if self.em is None:
            return like.without(like.numbers)
        one = OneClass.of_em(self.em, self.data, like.c)
        place = np.eye(like.p)[np.append(0, self.columns + 1)]
        source = np.s_[:, place.argmax(axis=0)]
        return one._replace(
            origin=(one.origin + self.shift) @ place[1:, 1:],
            filled=one.filled @ place,
            seen=one.seen @ place[-one.d :, -like.d :] > 0,
            missing_gram=place.T @ one.missing_gram @ place,
            prior_gram=place.T @ one.prior_gram @ place + np.diag(1 - place.sum(axis=0)),
            prior_df=one.prior_df + like.d - one.d,
            bounds=one.bounds and one.bounds.take(source).without(~place.any(axis=0)),
        )

    def as_seen(self, rows: Rows, q: int) -> Rows:
        """Rows for ``one_class``: a dropped trait is hidden, and a dropped covariate is 0."""
        kept = np.isin(np.arange(rows.shape[1]), self.columns)
        return np.where(kept, rows, np.where(np.arange(len(kept)) < q, 0, np.nan))
