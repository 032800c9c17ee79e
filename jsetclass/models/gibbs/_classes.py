"""Classes as a sampler takes them. They may belong to different folds, and may repeat as chains."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass.models._algebra import whitening
from jsetclass.models.conjugate import ConjugateFit, RoughClasses, Surrogate
from jsetclass.models.conjugate.predictive import Imputations
from jsetclass.models.data import Bounds, Rows, joined_bounds, totals_by, with_constant
from jsetclass.models.draws import EllipticalDraws

# A row is far if it makes up so many times its fair share of the spread.
FAR = 4


def mass_of(fit: ConjugateFit) -> Float[np.ndarray, "n"]:
    """How many rows of its class each is worth to a sampler. With heavy tails that is about 1."""
    data = fit.data
    if not isinstance(fit, Surrogate) or fit.nu is not None:
        return np.ones(data.n)
    share = fit.influence(np.arange(data.n), whitening(fit.rough().gram))
    mass = data.counts[data.y] * share / np.maximum(1 - share, 1e-6)
    return np.where(mass > FAR * fit.moments.gram.shape[-1], mass, 1)


@dataclass(frozen=True, eq=False)
class Classes:
    """J classes, with their rows w = (1, v - origin) sorted by class. Each row has some trait.

    A missing value is NaN, and a censored cell lies within its ``bounds``. Each row's ``mass``
    is from ``mass_of``.
    """

    rough: RoughClasses
    d: int
    y: Int[np.ndarray, "n"]
    w: Float[np.ndarray, "n p"]
    bounds: Bounds | None
    mass: Float[np.ndarray, "n"]

    @classmethod
    def of(
        cls,
        rough: RoughClasses,
        d: int,
        y: Int[np.ndarray, "n"],
        rows: Rows,
        bounds: Bounds | None,
        mass: Float[np.ndarray, "n"],
    ) -> "Classes":
        order = np.argsort(y, kind="stable")
        order = order[~np.isnan(rows[order, -d:]).all(axis=1)]
        origin = rough.origin[y[order]]
        bounds = bounds and bounds.take(order).less(origin).padded(1).if_any()
        return cls(
            rough, d, y[order].astype(int), with_constant(rows[order] - origin), bounds, mass[order]
        )

    @classmethod
    def joined(cls, parts: Sequence["Classes"]) -> "Classes":
        starts = np.cumsum([0, *map(len, parts)])
        y = np.concatenate([part.y + start for part, start in zip(parts, starts, strict=False)])
        rough, w, mass = jax.tree.map(
            lambda *x: np.concatenate(x), *((own.rough, own.w, own.mass) for own in parts)
        )
        bounds = joined_bounds([(own.w, own.bounds) for own in parts])
        return cls(rough, parts[0].d, y, w, bounds, mass)

    def __len__(self) -> int:
        return len(self.rough.origin)

    def take(self, which: Int[np.ndarray, "some"]) -> "Classes":
        sizes = self.sizes[which]
        y = np.repeat(np.arange(len(which)), sizes)
        rows = np.arange(len(y)) + (np.cumsum(self.sizes)[which] - np.cumsum(sizes))[y]
        bounds = self.bounds and self.bounds.take(rows).if_any()
        return Classes(self.rough.take(which), self.d, y, self.w[rows], bounds, self.mass[rows])

    @cached_property
    def sizes(self) -> Int[np.ndarray, "J"]:
        return np.bincount(self.y, minlength=len(self))

    @cached_property
    def seen(self) -> Float[np.ndarray, "J d"]:
        """How many rows have each trait."""
        return totals_by(~np.isnan(self.w[:, -self.d :]), self.y, len(self))

    @cached_property
    def unknown(self) -> Bool[np.ndarray, "n d"]:
        """The cells to impute. A trait that a class never has keeps its prior, and needs none."""
        missing = np.isnan(self.w[:, -self.d :]) & (self.seen > 0)[self.y]
        return missing | self.bounds.cells[:, -self.d :] if self.bounds else missing

    @cached_property
    def changes(self) -> Bool[np.ndarray, "n"]:
        """The rows that differ from one imputation to the next."""
        return (self.unknown.sum(axis=1) > 0) | (self.rough.nu is not None)

    @cached_property
    def are_conjugate(self) -> Bool[np.ndarray, "J"]:
        return (np.bincount(self.y, self.changes, len(self)) == 0) & (self.rough.nu is None)

    @cached_property
    def order(self) -> Int[np.ndarray, "J p"]:
        """Each class's columns, with the traits that the most mass has first."""
        first = self.w.shape[1] - self.d
        seen = totals_by(~np.isnan(self.w[:, first:]) * self.mass[:, None], self.y, len(self))
        seen = np.pad(seen, ((0, 0), (first, 0)), constant_values=np.inf)
        return np.argsort(-seen, axis=1, kind="stable")

    def in_order(self) -> "Classes":
        """With the columns in that ``order``. The origins stay as they are."""
        at = (np.arange(len(self))[:, None, None], self.order[:, :, None], self.order[:, None])
        rough = self.rough._replace(gram=self.rough.gram[at], prior_gram=self.rough.prior_gram[at])
        cells = (np.arange(len(self.y))[:, None], self.order[self.y])
        return Classes(
            rough, self.d, self.y, self.w[cells], self.bounds and self.bounds.take(cells), self.mass
        )

    def imputations(
        self,
        j: int,
        gram: Float[np.ndarray, "L p p"],
        log_weight: Float[np.ndarray, "L"],
        nu: Float[np.ndarray, "L"] | None,
    ) -> Imputations:
        """From class j's imputed Gram matrices, whose columns are in its ``order``."""
        has = self.seen[j] > 0
        columns = np.argsort(self.order[j, : gram.shape[-1] - np.sum(~has)])
        prior_df = float(self.rough.prior_df[j])
        return Imputations(
            origin=self.rough.origin[j],
            has=has,
            root=whitening(gram[:, columns[:, None], columns]),
            log_weight=log_weight,
            df=prior_df + int(self.sizes[j]),
            nu=nu,
            prior_gram=self.rough.prior_gram[j],
            prior_df=prior_df,
        )

    def parameters(
        self,
        root: Float[np.ndarray, "J L d p"],
        nu: Float[np.ndarray, "J L"] | None,
        dtype: np.dtype,
    ) -> EllipticalDraws:
        """From roots whose columns are in each class's ``order``."""
        df = self.rough.prior_df + self.sizes
        factor = np.linalg.cholesky(self.in_order().rough.gram)
        factor[..., :1] /= factor[:, :1, :1]
        factor[..., 1:] /= np.sqrt(df)[:, None, None]
        restore = np.argsort(self.order[:, 1:], axis=1)
        whiten = np.take_along_axis(np.linalg.inv(factor[:, 1:, 1:]), restore[:, None], axis=2)
        centre = self.rough.origin + np.take_along_axis(factor[:, 1:, 0], restore, axis=1)
        log_det = np.log(np.linalg.diagonal(root[..., -self.d :])).sum(axis=-1)
        root, log_det = (root @ factor[:, None]).astype(dtype), log_det.astype(dtype)
        return EllipticalDraws(
            centre, whiten, df, root, log_det, nu if nu is None else nu.astype(dtype)
        )
