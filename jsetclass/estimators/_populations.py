"""A record's answers for new rows whose class shares are not those of the fitted table.

The shares become the class prior, the tuning rows are weighted to match them, and b is chosen
again (Podkopaev & Ramdas, arXiv 2103.03323). Nothing is fitted.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._groups import Groups
from jsetclass._wording import setting
from jsetclass.estimators._class_shares import Shares, estimate_shares, shares_by_em
from jsetclass.estimators._cross_fitting import fold_proba
from jsetclass.estimators._hidden_traits import kept_proba, patterns_to_hide, rows_to_hide_in
from jsetclass.estimators._records import Record, Weighing, proba_of
from jsetclass.estimators._tune import for_population, with_costs
from jsetclass.estimators.inputs import shares_of
from jsetclass.models.data import indices_by, pattern_numbers

# Choosing b takes some milliseconds on a small table. With more distinct priors than this, all
# rows share one choice.
MOST_POPULATIONS = 100


def _counted_shares(record: Record) -> Float[np.ndarray, "N"]:
    counts = np.maximum(np.bincount(record.fit.folds.y, minlength=len(record.fit.classes)), 1)
    return counts / counts.sum()


def weighing_under(record: Record, shares: Float[np.ndarray, "*n N"]) -> Weighing:
    """Another classifier's own prior is taken to be the shares of the rows that tuned it."""
    if own := record.tuning.weighing:
        return own._replace(class_prior=shares, counted=False)
    return Weighing(shares, 1.0, own_prior=_counted_shares(record))


def shares_for(record: Record, class_prior: Any) -> Float[np.ndarray, "#n N"]:
    """The shares that the user's ``class_prior`` stands for."""
    if is_estimate(class_prior):
        raise ValueError(
            f"{setting(class_prior='estimate')} needs a sample of new rows, as a prediction of "
            "many has; estimate the shares from one, and give those"
        )
    counted = _counted_shares(record)
    own = record.tuning.weighing.class_prior if record.tuning.weighing else counted
    return shares_of(class_prior, record.fit.classes, own, counted)


def is_estimate(class_prior: Any) -> bool:
    return isinstance(class_prior, str) and class_prior == "estimate"


def tuned_for(record: Record, shares: Float[np.ndarray, "#n N"]) -> Record:
    """One choice of b for all rows. If their shares differ, it holds on average over them.

    Each tuning row then gets the shares of a new row, drawn with the chance that the new row is
    of its class. So the tuning rows meet the priors that new rows of their classes will.
    """
    mean = shares.mean(axis=0)
    y = (record.tuning.calibration or record.fit.folds).y
    if not mean[y].any():
        raise ValueError(
            "class_prior allows no class that has rows to tune on; allow another class, or "
            "calibrate on rows of these"
        )
    if len(shares) == 1:
        return for_population(record, weighing_under(record, mean), mean)
    rng = np.random.default_rng(0)
    shares = shares[np.lexsort(shares.T)]  # so that the new rows' order changes nothing
    drawn = np.zeros(len(y), int)
    for c, own in enumerate(indices_by(y, len(mean))):
        if mean[c]:
            drawn[own] = rng.choice(len(shares), len(own), p=shares[:, c] / shares[:, c].sum())
    return for_population(record, weighing_under(record, shares[drawn]), mean)


def with_rates_for(record: Record, class_prior: Any) -> Record:
    """The record for one population, in which each tuning row has the b that it would meet."""
    shares = shares_for(record, class_prior)
    if len(shares) > 1:
        raise ValueError(
            f"class_prior has {len(shares)} rows, but a rate belongs to one population; give one"
        )
    record = tuned_for(record, shares)
    return record if record.tuning.costs.choice is None else with_costs(record)


class Populations(NamedTuple):
    """New rows, and the class shares that they are answered under.

    Attributes:
        weighing: gives the new rows their probabilities.
        record: the estimator's own.
        shares: one row for all new rows, or one for each. ``None`` is the record's own prior.
    """

    weighing: Weighing | None
    record: Record
    shares: Float[np.ndarray, "#n N"] | None = None

    @classmethod
    def of(cls, record: Record, shares: np.ndarray | None, n: int) -> "Populations":
        if shares is None:
            return cls(record.tuning.weighing, record)
        if len(shares) not in (1, n):
            raise ValueError(
                f"class_prior has {len(shares)} rows and X has {n}; give one for all rows, or one "
                "for each"
            )
        return cls(
            weighing_under(record, shares[0] if len(shares) == 1 else shares), record, shares
        )

    def parts(self) -> list[tuple[Int[np.ndarray, "some"] | slice, Record]]:
        """The rows that have the same shares, each time with the record that is tuned for them."""
        if self.shares is None:
            return [(slice(None), self.record)]
        first, kind = pattern_numbers(self.shares)
        if not 1 < len(first) <= MOST_POPULATIONS:
            shares = self.shares if len(first) > 1 else self.shares[:1]
            return [(slice(None), tuned_for(self.record, shares))]
        tuned = [tuned_for(self.record, self.shares[[row]]) for row in first]
        return list(zip(indices_by(kind, len(first)), tuned, strict=True))


def shares_among(
    record: Record,
    values: Float[np.ndarray, "n N"],
    missing: Bool[np.ndarray, "n d"] | None,
    groups: Groups = None,
) -> Shares:
    """The estimated class shares of new rows with this evidence."""
    if missing is not None:
        measured = ~missing.all(axis=1)
        if not measured.any():
            raise ValueError("no row has a trait, so nothing tells the class shares; give some")
        values, missing = values[measured], missing[measured]
        groups = None if groups is None else np.unique(groups[measured], return_inverse=True)[1]
    flat = np.full(values.shape[1], 1 / values.shape[1])
    weighing = weighing_under(record, shares_by_em(proba_of(values, weighing_under(record, flat))))
    record = replace(record, tuning=replace(record.tuning, weighing=weighing))
    return estimate_shares(
        proba_of(values, weighing), groups, *_known_rows(record, missing, len(values))
    )


def _known_rows(
    record: Record, missing: Bool[np.ndarray, "n d"] | None, n: int
) -> tuple[Float[np.ndarray, "m N"], Int[np.ndarray, "m"], Groups]:
    """The tuning rows' probabilities, as if they lacked traits just as the n new rows do."""
    tuned = record.tuning
    rows = rows_to_hide_in(record)
    if rows.kept is None or (missing is None and rows.missing is None):
        if tuned.calibration:
            return proba_of(rows.values, tuned.weighing), rows.y, rows.groups
        return fold_proba(rows, tuned.weighing), rows.y, rows.groups
    patterns = [] if missing is None else list(patterns_to_hide(record, missing))
    complete = n - sum(len(index) for _, index in patterns)
    proba = complete * kept_proba(record, np.zeros(len(record.fit.source.traits), bool))
    for hidden, index in patterns:
        proba += len(index) * kept_proba(record, hidden)
    kept = rows.kept.index
    return proba / n, rows.y[kept], None if rows.groups is None else rows.groups[kept]
