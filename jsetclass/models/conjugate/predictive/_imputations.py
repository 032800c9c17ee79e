"""One class's imputations, and each one's closed-form density."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass.models._algebra import whitening
from jsetclass.models.conjugate._closed_form import ClosedForm
from jsetclass.models.conjugate.predictive._absent_traits import AbsentTraits
from jsetclass.models.conjugate.predictive._ghk import ghk_path, latent_tiles
from jsetclass.models.conjugate.predictive._marginals import Observed, Scales
from jsetclass.models.data import Bounds, Rows, patterns, with_constant

# So many rows that all lack a trait repay integrating it out once, and not row by row.
MANY_ALIKE = 200
# So does a single row that lacks so many traits, and more than it has.
MANY_MISSING = 24


def _by_columns_used(
    missing: Bool[np.ndarray, "n p"],
    rows: Int[np.ndarray, "m"],
    columns: Bool[np.ndarray, "p"],
    first: int,
) -> Iterator[tuple[Int[np.ndarray, "some"], Bool[np.ndarray, "p"]]]:
    """Some of the ``rows``, and those of the ``columns`` over which to work them out."""
    lacks = missing[np.ix_(rows, columns)].sum(axis=1)
    has = columns[first:].sum() - lacks
    is_sparse = (lacks >= MANY_MISSING) & (lacks > has) & (has > 0)
    if is_sparse.any():
        for lacking, own in patterns(missing[rows[is_sparse]]):
            yield rows[is_sparse][own], columns & ~lacking
    rows = rows[~is_sparse]
    used = columns & ~missing[rows].all(axis=0)
    yield rows, used if len(rows) >= MANY_ALIKE and used[first:].any() else columns


class Imputations(NamedTuple):
    """For each imputation, the inverse Cholesky factor of the class's posterior Gram matrix.

    That is over the traits that the class ``has``. The others keep their prior given those, and are
    never imputed. A class whose rows need no imputing has one root.
    """

    origin: Float[np.ndarray, "q+d"]
    has: Bool[np.ndarray, "d"]
    root: Float[np.ndarray, "L s s"]
    log_weight: Float[np.ndarray, "L"]
    df: Any  # a number; or (L,), if it is several classes that have been ``joined``
    nu: Float[np.ndarray, "L"] | None
    prior_gram: Float[np.ndarray, "p p"]
    prior_df: float

    @classmethod
    def of_closed_form(cls, classes: ClosedForm, c: int) -> "Imputations":
        gram = classes.gram[c]
        df = float(classes.df[c])
        has = np.ones(classes.d, bool)
        return cls(classes.origin[c], has, whitening(gram)[None], np.zeros(1), df, None, gram, df)

    @classmethod
    def joined(cls, classes: Sequence["Imputations"], count: int) -> "Imputations":
        """``count`` of each class's, end to end. The classes have the same prior and traits."""
        first, columns = classes[0], classes[0].columns
        if len(classes) == 1:
            return first.at_most(count)
        at = np.arange(count) % len(first.root)
        root = np.array([own.root[at] for own in classes])
        shift = np.array([np.append(0, first.origin - own.origin)[columns] for own in classes])
        root[..., 0] += np.einsum("clij,cj->cli", root, shift)
        return first._replace(
            root=np.concatenate(root),
            log_weight=np.concatenate([own.log_weight[at] for own in classes]),
            df=np.repeat([own.df for own in classes], count),
            nu=None if first.nu is None else np.concatenate([own.nu[at] for own in classes]),  # type: ignore[index]
        )

    @property
    def first(self) -> int:
        return len(self.prior_gram) - len(self.has)

    @property
    def columns(self) -> Bool[np.ndarray, "p"]:
        return np.append(np.ones(self.first, bool), self.has)

    def at_most(self, count: int) -> "Imputations":
        nu = None if self.nu is None else self.nu[:count]
        return self._replace(root=self.root[:count], log_weight=self.log_weight[:count], nu=nu)

    def is_exact(self, rows: Rows, bounds: Bounds | None) -> Bool[np.ndarray, "n"]:
        """Where one term is the whole answer."""
        seen = ~np.isnan(rows[:, self.first - 1 :])
        if len(self.root) > 1:
            return ~seen.any(axis=1)
        exact = seen[:, self.has].all(axis=1) | ~seen[:, ~self.has].any(axis=1)
        return exact & ~bounds.cells.any(axis=1) if bounds else exact

    def log_terms(
        self,
        rows: Rows,
        uniforms: Float[np.ndarray, "2+d L"],
        bounds: Bounds | None,
        own_weight: Float[np.ndarray, "n L"] | None,
    ) -> Iterator[tuple[Int[np.ndarray, "m"], Float[np.ndarray, "m L"]]]:
        """Tiles of rows, with their log likelihood under each imputation and its ``uniforms``.

        Where a row has an ``own_weight`` above 0, it is first taken out of the imputation.
        """
        scales = Scales.of(self.root, self.first, self.df - len(self.has) + 1, self.nu)
        count = uniforms.shape[1]
        w = with_constant(rows - self.origin)
        missing = np.isnan(w)
        bounds = bounds and bounds.less(self.origin).padded(1).if_any()
        w[missing | bounds.cells if bounds else missing] = 0
        columns = self.columns
        has_more = ~missing[:, ~columns].all(axis=1)

        plain = np.flatnonzero(~has_more)
        for alike, used in _by_columns_used(missing, plain, columns, self.first):
            marginal = scales if used[columns].all() else scales.over(used[columns])
            own = np.ix_(alike, used)
            for tile in latent_tiles(missing[own], bounds and bounds.take(own), marginal, count):
                index = alike[tile.rows]
                seen = Observed(marginal.roots, w[index][:, used], tile.latent)
                at = marginal.position(seen)
                if own_weight is not None:
                    at = at.without_itself(own_weight[index].astype(float))
                yield index, ghk_path(seen, at, tile, uniforms[: len(tile.low)]).log_terms()
        if (more := np.flatnonzero(has_more)).size:
            beyond = AbsentTraits(scales, columns, self.prior_gram, self.prior_df, uniforms)
            for some, terms in beyond.log_terms(
                w[more], missing[more], bounds and bounds.take(more)
            ):
                yield more[some], terms
