"""A pilot fit, and so a default prior, that has not seen some rows."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jsetclass.models.augmented import EM_ROUNDS, EMFit, OneClass, fit_by_em
from jsetclass.models.conjugate import ByLevel, for_columns, moment_seconds
from jsetclass.models.data import Bounds, Rows, indices_by, standardise
from jsetclass.models.folds._stand_in import StandIn


def prior_seconds(stand_in: StandIn, by_pilot: bool) -> float:
    """The same, for a stand-in's priors."""
    n, width = stand_in.rows.shape
    p = width + 1
    seconds = moment_seconds(len(stand_in.moments.rows), p)
    by_level = isinstance(stand_in.given, ByLevel)
    seconds *= 1 + by_level
    if not by_pilot:
        return seconds
    incomplete = np.isnan(stand_in.rows).any(axis=1).sum()
    of_rows = (
        incomplete * (1e-6 + 5e-8 * p**2) + n * 2e-8 * p + n * 4e-7 * (stand_in.nu is not None)
    )
    if stand_in.bounds:
        of_rows += 1e-3 + stand_in.bounds.cells.any(axis=1).sum() * (2e-6 + 5e-8 * p**2)
    return EM_ROUNDS * (2e-3 * (1 + by_level) + 3 * seconds + 2 * of_rows)


class OtherRows(NamedTuple):
    """Like any fit, it keeps only the ``columns`` that still vary, and centres the covariates."""

    columns: Int[np.ndarray, "kept"]
    shift: Float[np.ndarray, "kept"]
    rows: Float[np.ndarray, "n kept"]
    members: list[np.ndarray]
    d: int
    bounds: Bounds | None
    em: EMFit | None  # none if no trait is left

    @classmethod
    def of(cls, stand_in: StandIn, left_out: Int[np.ndarray, "m"]) -> "OtherRows":
        others = np.delete(np.arange(len(stand_in.y)), left_out)
        rows = stand_in.rows[others]
        bounds = stand_in.bounds and stand_in.bounds.take(others).if_any()
        members = indices_by(stand_in.y[others], len(stand_in.moments.rows))
        scaling = standardise(rows, stand_in.q, across_hosts=False, bounds=bounds)
        shift = scaling.centre * (scaling.kept < stand_in.q)
        rows = rows[:, scaling.kept] - shift
        d = len(scaling.traits)
        given = for_columns(stand_in.given, scaling.kept, stand_in.q)
        bounds = bounds and bounds.take(np.s_[:, scaling.kept]).if_any()
        heavy = stand_in.nu is not None
        em = fit_by_em(rows, members, d, heavy, given, bounds=bounds) if d else None
        return cls(scaling.kept, shift, rows, members, d, bounds, em)

    def one_class(self, c: int, like: OneClass) -> OneClass:
        """Over all columns: a dropped trait is one that the class never has."""
        assert self.em is not None
        one = OneClass.of_em(self.em, self.rows, self.d, c, self.members[c], self.bounds)
        place = np.eye(like.p)[np.append(0, self.columns + 1)]
        source = np.s_[:, place.argmax(axis=0)]
        return one._replace(
            origin=(one.origin + self.shift) @ place[1:, 1:],
            filled=one.filled @ place,
            seen=one.seen @ place[-self.d :, -like.d :] > 0,
            missing_gram=place.T @ one.missing_gram @ place,
            prior_gram=place.T @ one.prior_gram @ place + np.diag(1 - place.sum(axis=0)),
            prior_df=one.prior_df + like.d - self.d,
            bounds=one.bounds and one.bounds.take(source).without(~place.any(axis=0)),
        )

    def as_seen(self, rows: Rows, q: int) -> Rows:
        """Rows for ``one_class``: a dropped trait is hidden, and a dropped covariate is 0."""
        kept = np.isin(np.arange(rows.shape[1]), self.columns)
        return np.where(kept, rows, np.where(np.arange(len(kept)) < q, 0, np.nan))
