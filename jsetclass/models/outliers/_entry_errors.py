"""Fitted values that look like slips: a placeholder, a lost decimal point, another unit.

They are judged by medians and quantiles, trait by trait, since one slip would hide another from
anything that rests on a covariance.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from jsetclass.models.data import evenly_spaced, indices_by

# In robust sd. A positive trait must be FAR as it is or in logs, and ODD in both. A value that is
# usual in other classes must be twice as far.
FAR = 8.0
ODD = 6.0
# Where heavy tails are expected, a value must be this much further out.
HEAVY = 5.0
ROWS_A_CLASS = 2000


def _quantile(values: Float[np.ndarray, "n d"], share: float) -> Float[np.ndarray, "d"]:
    """The lower quantile of each column, missing values aside; 0 for an empty column."""
    rank = (share * (np.sum(~np.isnan(values), axis=0) - 1)).astype(int).clip(min=0)
    return np.nan_to_num(np.sort(values, axis=0)[rank, np.arange(values.shape[1])])


def _repeats(values: Float[np.ndarray, "n d"]) -> Bool[np.ndarray, "n d"]:
    """The cells whose value another cell of the column has had."""
    order = np.argsort(values, axis=0)
    again = np.diff(np.take_along_axis(values, order, axis=0), axis=0, prepend=np.nan) == 0
    repeats = np.empty(values.shape, bool)
    np.put_along_axis(repeats, order, again, axis=0)
    return repeats


def _least_sd(
    values: Float[np.ndarray, "m d"], deviation: Float[np.ndarray, "m d"]
) -> Float[np.ndarray, "d"]:
    """A trait's resolution; or if most rows have their class's one value, its other values' sd."""
    distinct = np.where(_repeats(values), np.nan, values)
    resolution = _quantile(np.diff(np.sort(distinct, axis=0), axis=0, append=np.nan), 0.25)
    spread = _quantile(np.abs(distinct - _quantile(distinct, 0.5)), 0.5) / 0.67
    return np.where(_quantile(deviation, 0.6) > 0, resolution, np.maximum(resolution, spread))


class _Usual:
    """Each class's centre and robust sd, from a sample of rows. No tail goes ``beyond`` so many."""

    def __init__(
        self, values: Float[np.ndarray, "m d"], members: list[np.ndarray], beyond: float
    ) -> None:
        shape = (len(members), values.shape[1])
        self.centre = np.zeros(shape)
        own_sd = np.zeros(shape)
        count = np.zeros(shape)
        deviation = np.full(values.shape, np.nan)
        for c, own in enumerate(members):
            if len(own) >= 3:
                count[c] = np.sum(~np.isnan(values[own]), axis=0)
                self.centre[c] = (_quantile(values[own], 0.5) - _quantile(-values[own], 0.5)) / 2
                deviation[own] = np.where(
                    count[c] >= 3, np.abs(values[own] - self.centre[c]), np.nan
                )
                own_sd[c] = (
                    _quantile(deviation[own], 0.75) / 1.15
                )  # 1.15 and 1.44: a normal's quantiles
        shared = _quantile(deviation, 0.85) / 1.44 * np.where(count < 15, 1.0, 0.5)
        sd = np.maximum(np.maximum(own_sd, shared), _least_sd(values, deviation))
        sd = np.where((count >= 3) & (sd > 0), sd, np.inf)

        # Few rows give a poor sd, and in a long-tailed trait far values are the rule.
        freedom = np.maximum(np.sum(count - 1, axis=0, where=count >= 3) / 2, 1)
        for_few_rows = -special.stdtrit(freedom, 1e-3 / values.size) / FAR
        for c, own in enumerate(members):
            deviation[own] /= sd[c]
        # A placeholder in many rows is no tail.
        deviation[(deviation > beyond) | ((deviation > ODD) & _repeats(values))] = np.nan
        tail = _quantile(deviation, max(min(0.97, 1 - 6 / len(values)), 0.5))
        self.sd = sd * np.maximum(np.maximum(for_few_rows, 3 * tail / FAR), 1)

    def distance(self, values: Float[np.ndarray, "n d"], y: np.ndarray) -> Float[np.ndarray, "n d"]:
        return np.abs(values - self.centre[y]) / self.sd[y]


def entry_errors(
    traits: Float[np.ndarray, "n d"],
    y: Int[np.ndarray, "n"],
    covariates: Float[np.ndarray, "n q"] | None = None,
    heavy: bool = False,
) -> Bool[np.ndarray, "n d"]:
    """Which cells lie absurdly far from the rest of their class. It takes three values to tell."""
    errors = np.zeros(traits.shape, bool)
    if not len(y):
        return errors
    members = [own[evenly_spaced(len(own), ROWS_A_CLASS)] for own in indices_by(y, y.max() + 1)]
    sample = np.concatenate(members)
    members = indices_by(y[sample], len(members))
    allowance = HEAVY if heavy else 1.0
    plain = _Usual(traits[sample], members, beyond=40).distance(traits, y) / allowance
    rows = np.flatnonzero((plain > ODD).any(axis=1))
    if not rows.size:
        return errors

    plain = plain[rows]
    positive = _quantile(traits[sample], 0.05) > 0
    logs = np.log(np.maximum(traits[np.append(sample, rows)], 1e-300))
    usual = _Usual(logs[: len(sample)], members, beyond=12)
    in_logs = np.where(positive, usual.distance(logs[len(sample) :], y[rows]), plain)
    low = _quantile(traits[sample], 0.01)
    high = -_quantile(-traits[sample], 0.01)
    far = np.where((low < traits[rows]) & (traits[rows] < high), 2 * FAR, FAR)
    errors[rows] = (np.minimum(plain, in_logs) > ODD) & (np.maximum(plain, in_logs) > far)
    if covariates is not None:
        errors &= ~_follows_a_category(errors, covariates)
    return errors


def _follows_a_category(
    errors: Bool[np.ndarray, "n d"], covariates: Float[np.ndarray, "n q"]
) -> Bool[np.ndarray, "n d"]:
    """The cells of a category most of whose rows are far in that trait, as nestlings may be."""
    follows = np.zeros(errors.shape, bool)
    for column in covariates.T:
        for value in (column.min(), column.max()):
            alike = errors[column == value]
            follows[column == value] |= (alike.sum(axis=0) >= 2) & (alike.mean(axis=0) >= 0.5)
    return follows
