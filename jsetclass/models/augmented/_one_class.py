"""One class with missing values, censoring or heavy tails, as the samplers take it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass.models.augmented._em import EMFit
from jsetclass.models.conjugate import of_class, prior_gram
from jsetclass.models.data import Bounds, Dataset, most_seen_first
from jsetclass.models.draws import EllipticalDraws
from jsetclass.models.montecarlo import frame_of

# Rows that multiply a trait's sum of squares by this would spoil a fold's coordinates in float32.
ABSURD = 1e3


class OneClass(NamedTuple):
    """Its prior, and its rows as an EM fit has filled and weighed them. Each row has a trait."""

    c: int
    numbers: Int[np.ndarray, "m"]  # of its rows in the table, sorted
    origin: Float[np.ndarray, "q+d"]
    filled: Float[np.ndarray, "m p"]  # w = (1, v - origin)
    seen: Bool[np.ndarray, "m d"]
    weight: Float[np.ndarray, "m"]
    missing_gram: Float[np.ndarray, "p p"]  # the spread that an average row's filled values lack
    prior_gram: Float[np.ndarray, "p p"]
    prior_df: float
    nu: float | None  # EM's, for the Student-t
    bounds: Bounds | None = None  # of ``filled``; a censored cell counts as seen

    @classmethod
    def of_em(cls, em: EMFit, data: Dataset, c: int) -> "OneClass":
        seen = ~data.missing[data.members[c]]
        index = data.members[c][seen.any(axis=1)]
        bounds = data.bounds
        prior = of_class(em.prior, c)
        return cls(
            c=c,
            numbers=index,
            origin=em.moments.origin[c],
            filled=em.filled[index],
            seen=seen[seen.any(axis=1)],
            weight=em.weight[index],
            missing_gram=em.missing_gram[c] / max(em.moments.rows[c], 1),
            prior_gram=prior_gram(prior, em.moments.origin[c]),
            prior_df=float(prior.df),
            nu=float(em.nu[c]) if np.isfinite(em.nu[c]) else None,
            bounds=bounds and bounds.take(index).less(em.moments.origin[c]).padded(1).if_any(),
        )

    @classmethod
    def of_posterior(
        cls,
        c: int,
        origin: Float[np.ndarray, "q+d"],
        gram: Float[np.ndarray, "p p"],
        df: float,
        d: int,
    ) -> "OneClass":
        """A conjugate posterior is a prior with no rows left to see."""
        return cls(
            c=c,
            numbers=np.zeros(0, int),
            origin=origin,
            filled=np.zeros((0, len(gram))),
            seen=np.zeros((0, d), bool),
            weight=np.zeros(0),
            missing_gram=0 * gram,
            prior_gram=gram,
            prior_df=df,
            nu=None,
        )

    @property
    def d(self) -> int:
        return self.seen.shape[1]

    @property
    def p(self) -> int:
        return len(self.prior_gram)

    @property
    def df(self) -> float:
        return self.prior_df + len(self.numbers)

    @property
    def order(self) -> Int[np.ndarray, "d"]:
        return most_seen_first(self.seen)

    @property
    def is_conjugate(self) -> bool:
        """Whether it is normal, and all its rows have numbers for the same traits."""
        return self.nu is None and not self.bounds and bool((self.seen == self.seen[:1]).all())

    @property
    def censored(self) -> Bool[np.ndarray, "m d"]:
        return self.bounds.cells[:, -self.d :] if self.bounds else np.zeros_like(self.seen)

    def without(self, left_out: Int[np.ndarray, "rows"]) -> "OneClass":
        kept = ~np.isin(self.numbers, left_out)
        rest = self._replace(
            numbers=self.numbers[kept],
            filled=self.filled[kept],
            seen=self.seen[kept],
            weight=self.weight[kept],
            bounds=self.bounds and self.bounds.take(kept).if_any(),
        )
        if np.all(self._spread() <= ABSURD * rest._spread()):
            return rest
        # An absurd value is gone, and what EM filled in beside it must go too.
        filled = rest.filled * np.pad(rest.seen, ((0, 0), (self.p - self.d, 0)), constant_values=1)
        variance = np.append(np.zeros(self.p - self.d), rest._spread() / rest.df)
        return rest._replace(filled=filled, missing_gram=np.diag(variance) / 2)

    def _spread(self) -> Float[np.ndarray, "d"]:
        """Each trait's sum of squares, over the prior and the values that were seen."""
        seen = self.filled[:, -self.d :] * self.seen
        return np.diag(self.prior_gram)[-self.d :] + self.weight @ seen**2

    def rough_gram(self, among: Bool[np.ndarray, "m"] | slice = slice(None)) -> np.ndarray:
        """The prior's Gram matrix plus these rows', by EM."""
        w = self.filled[among]
        return self.prior_gram + w.T @ (w * self.weight[among, None]) + self.missing_gram * len(w)


class ClassFrame(NamedTuple):
    """z = whiten @ (v - centre). It is triangular with the traits in the class's ``order``."""

    centre: Float[np.ndarray, "q+d"]
    whiten: Float[np.ndarray, "q+d q+d"]
    df: float
    matrix: Float[np.ndarray, "p p"]  # takes w to (1, z)


def class_frame(one: OneClass) -> ClassFrame:
    first = one.p - one.d
    order = np.append(np.arange(first), first + one.order)
    offset, whiten = frame_of(one.rough_gram()[np.ix_(order, order)], np.asarray(one.df))
    restore = np.argsort(order[1:])
    offset = offset[restore]
    whiten = whiten[:, restore]
    matrix = np.eye(one.p)
    matrix[1:, 0] = -whiten @ offset
    matrix[1:, 1:] = whiten
    return ClassFrame(one.origin + offset, whiten, one.df, matrix)


def draws_in(
    frames: list[ClassFrame],
    root: Float[np.ndarray, "N L d p"],
    nu: Float[np.ndarray, "N L"] | None,
) -> EllipticalDraws:
    d = root.shape[2]
    centre = np.stack([frame.centre for frame in frames])
    whiten = np.stack([frame.whiten for frame in frames])
    df = np.array([frame.df for frame in frames])
    log_det = np.log(np.einsum("...ii->...i", root[..., -d:])).sum(axis=-1, dtype=float)
    log_det += np.linalg.slogdet(whiten[:, -d:, -d:])[1][:, None]
    return EllipticalDraws(centre, whiten, df, root, log_det.astype(root.dtype), nu)


class CensoredDraws(NamedTuple):
    """For some ``draws``, how far each class's censored cells lay from EM's values for them."""

    draws: Int[np.ndarray, "K"]
    offsets: tuple[Float[np.ndarray, "K _cells"], ...]


class AugmentedDraws(NamedTuple):
    """What a sampler has drawn. Only imputing needs the censored cells, so no model keeps them."""

    parameters: EllipticalDraws
    censored: CensoredDraws | None = None

    def take(self, c: int) -> "AugmentedDraws":
        cells = self.censored and CensoredDraws(self.censored.draws, (self.censored.offsets[c],))
        return AugmentedDraws(self.parameters.take(c), cells)
