"""Folds from the imputations of the whole classes, by importance sampling.

Given an imputation, the closed form takes a row out of its class, or puts another prior in. The
imputation's weight is then the ratio of its marginal likelihoods. For a row that makes the mean a
harmonic one (Gelfand, Dey & Chang 1992).

A batch's prior is close to the table's. So the few imputations that are taken under both give the
ratio of a likelihood's two values precisely, and the many that it may need otherwise are taken
under the table's prior alone, where all batches share them.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from jsetclass import _engine as engine
from jsetclass.models._algebra import whitening
from jsetclass.models._likelihood import batch_error
from jsetclass.models.conjugate.predictive import Answer, Estimate, Imputations, mean_of
from jsetclass.models.data import Dataset
from jsetclass.models.gibbs._batches import Batch
from jsetclass.models.gibbs._chains import (
    ImputedClass,
    Length,
    in_parts,
    numbers_held,
    sample,
    seeded,
)
from jsetclass.models.gibbs._classes import Classes

# A prior's weights will do if they keep this share of the imputations effective.
LEAST_EFFECTIVE = 0.5

# A batch, and some of its rows.
_Piece: TypeAlias = tuple[Batch, Int[np.ndarray, "m"]]


def _log_evidence(one: Imputations) -> Float[np.ndarray, "L"]:
    """The log marginal likelihood of the imputed rows, up to what all imputations share."""
    logs, has = np.log(np.linalg.diagonal(one.root)), one.has.sum()
    df = one.df - len(one.has) + has
    return has * logs[:, : one.first].sum(axis=1) + df * logs[:, one.first :].sum(axis=1)


def _under_prior(
    one: Imputations, gram: Float[np.ndarray, "L s s"], prior_gram: np.ndarray, prior_df: float
) -> Imputations | None:
    """``None`` if the weights are too uneven. ``gram`` is that of each of ``one``'s roots."""
    change = (prior_gram - one.prior_gram)[np.ix_(one.columns, one.columns)]
    df = one.df - one.prior_df + prior_df
    found = one._replace(
        root=whitening(gram + change), df=df, prior_gram=prior_gram, prior_df=prior_df
    )
    log_weight = _log_evidence(found) - _log_evidence(one)
    if LEAST_EFFECTIVE * len(gram) * np.sum(special.softmax(log_weight) ** 2) > 1:
        return None
    return found._replace(log_weight=one.log_weight + log_weight)


class Shifted(NamedTuple):
    """An ``answer`` under the table's prior, and what a batch's prior adds to it."""

    answer: Answer
    shift: Float[np.ndarray, "m C"]
    error: Float[np.ndarray, "m C"]


@dataclass(frozen=True, eq=False)
class Reweighted:
    """``drawn`` has the model's imputations of each class. Where they are too few, new chains run.

    ``place`` is each row's among the rows of its class, or -1 if it is not to be taken out.
    """

    data: Dataset
    place: Int[np.ndarray, "n"]
    whole: Classes
    drawn: list[ImputedClass]
    thinning: Int[np.ndarray, "N"]
    rng: np.random.Generator

    @property
    def at_hand(self) -> Int[np.ndarray, "N"]:
        """How many imputations of each class take no new chains."""
        return np.array([len(own.imputations.root) for own in self.drawn])

    def _mean(
        self, classes: dict[int, ImputedClass], rows: Int[np.ndarray, "m"], count: int
    ) -> Estimate:
        data = self.data
        own_weight = np.zeros((len(rows), len(classes), count), np.float32)
        for i, (c, (_, weight)) in enumerate(classes.items()):
            own = (data.y[rows] == c) & (self.place[rows] >= 0)
            own_weight[own, i] = 1 if weight is None else weight[self.place[rows[own]], :count]
        each = [own.imputations for own in classes.values()]
        bounds = data.bounds and data.bounds.take(rows)
        return mean_of(
            each, data.rows[rows], count, bounds, own_weight if own_weight.any() else None
        )

    def _under_prior_of(
        self, batch: Batch, grams: dict[int, np.ndarray], count: int
    ) -> dict[int, ImputedClass]:
        """Those of the classes with ``grams`` whose weights can carry the batch's prior."""
        classes = np.array(list(grams))
        rough, own = self.whole.rough.take(classes), batch.rough.take(classes)
        prior_gram = batch._replace(rough=own).prior_gram(rough.origin)
        # Subtracting a far wider prior would leave only rounding.
        is_near = np.linalg.diagonal(rough.prior_gram) < 1e3 * np.linalg.diagonal(prior_gram)
        found = {}
        for i in np.flatnonzero(is_near.all(axis=1)):
            drawn = self.drawn[c := int(classes[i])]
            few = drawn.imputations.at_most(count)
            if one := _under_prior(few, grams[c], prior_gram[i], own.prior_df[i]):
                found[c] = drawn._replace(imputations=one)
        return found

    def _shifts(self, classes: list[int], pieces: list[_Piece], count: int) -> list[Shifted]:
        """Under the table's prior, the pieces' rows can all be taken together."""
        factors = (np.linalg.inv(self.drawn[c].imputations.root[:count]) for c in classes)
        grams = {c: factor @ factor.mT for c, factor in zip(classes, factors, strict=True)}
        every_row = np.concatenate([rows for _, rows in pieces])
        of_table = self._mean({c: self.drawn[c] for c in classes}, every_row, count)
        found, end = [], 0
        for batch, rows in pieces:
            end += len(rows)
            if carried := self._under_prior_of(batch, grams, count):
                cells = np.s_[end - len(rows) : end, np.isin(classes, list(carried))]
                before = Estimate(*(field[cells] for field in of_table))
                after = self._mean(carried, rows, count)
                error = batch_error(np.moveaxis(after.excess - before.excess, -1, 0), np)
                error = np.maximum(error, after.error - before.error)
                answer = Answer(rows, np.array(list(carried)), before, count)
                found.append(Shifted(answer, after.log_f - before.log_f, error))
        return found

    def shifts(
        self, batches: list[Batch], wanted: Bool[np.ndarray, "n N"], count: int, shares_prior: bool
    ) -> Iterator[Shifted]:
        """For the ``wanted`` cells, but for those whose batch's prior the weights cannot carry."""
        alike = defaultdict(list)
        for c in np.flatnonzero(wanted.any(axis=0)).tolist():
            one = self.drawn[c].imputations
            alike[None if shares_prior else c, one.has.tobytes(), len(one.root[:count])].append(c)

        def jobs() -> Iterator[tuple[list[int], list[_Piece]]]:
            for classes in alike.values():
                is_wanted, size = wanted[:, classes].sum(axis=1) > 0, len(classes) * count
                pieces = [
                    (batch, rows[part])
                    for batch in batches
                    if batch.keeps_every_column and len(rows := batch.rows[is_wanted[batch.rows]])
                    for part in in_parts(np.full(len(rows), size))
                ]
                sizes = np.array([size * len(rows) for _, rows in pieces])
                for part in in_parts(sizes) if pieces else ():
                    yield classes, [pieces[i] for i in part]

        for found in engine.side_by_side(lambda job: self._shifts(job[0], job[1], count), jobs()):
            yield from found

    def answers(self, counts: Int[np.ndarray, "n N"]) -> Iterator[Answer]:
        """Under the table's prior, from so many imputations for each cell, or 0 for none."""
        needed, at_hand = counts.max(axis=0), self.at_hand
        parts: list[tuple[list[int], Length | None]] = []
        alike = defaultdict(list)
        for c in np.flatnonzero(needed).tolist():
            if 1 < at_hand[c] < needed[c]:
                alike[Length.making(int(needed[c]), self.thinning[c])].append(c)
            else:
                parts.append(([c], None))
        for length, classes in alike.items():
            size = numbers_held(self.whole, length)[classes]
            parts += [(np.take(classes, part).tolist(), length) for part in in_parts(size)]

        def of_part(
            classes: list[int], length: Length | None, rng: np.random.Generator
        ) -> list[Answer]:
            each = [self.drawn[c] for c in classes]
            if length:
                each = sample(self.whole.take(np.array(classes)), length, rng)[0]
            found = []
            for c, drawn in zip(classes, each, strict=True):
                for count in np.unique(counts[counts[:, c] > 0, c]).tolist():
                    rows = np.flatnonzero(counts[:, c] == count)
                    for part in in_parts(np.full(len(rows), count)):
                        mean = self._mean({c: drawn}, rows[part], count)
                        found.append(Answer(rows[part], np.array([c]), mean, count))
            return found

        return seeded(of_part, parts, self.rng)
