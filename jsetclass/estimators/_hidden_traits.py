"""Costs for rows that lack traits.

A b that covers rows with all traits covers too few of those with fewer. So the same traits are
hidden in the tuning rows and b is chosen again; the row meets the smaller of the two. The idea is
the missing-data augmentation of Zaffran, Dieuleveut, Josse & Romano (arXiv 2306.02732).
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._choices import COVERAGE
from jsetclass.estimators._cross_fitting import weighed_without
from jsetclass.estimators._records import Evidence, Fit, Record, RowCosts, proba_of
from jsetclass.models._hidden_traits import trials_of_hiding
from jsetclass.tuning._rule import Rule


class Hidden(NamedTuple):
    """Tuning rows with some traits hidden, and the rule and class weights that suit them."""

    proba: Float[np.ndarray, "m N"]
    y: Int[np.ndarray, "m"]
    scale: Float[np.ndarray, "m"]
    rule: Rule
    weights: Float[np.ndarray, "N"] | None


def _fit_in_use(record: Record) -> Fit:
    return record.fit.with_reserve if record.tuning.rule.is_by_class else record.fit


def rows_to_hide_in(record: Record) -> Evidence:
    """The tuning rows. Their ``kept`` ones are those in which traits are hidden."""
    rows = record.tuning.calibration or record.fit.folds
    return rows.with_reserve() if record.tuning.rule.is_by_class else rows


def patterns_to_hide(
    record: Record, missing: Bool[np.ndarray, "n d"], for_a_rate: bool = False
) -> Iterable[tuple[Any, Any]]:
    """Those of ``trials_of_hiding``; none for a model that has kept no rows."""
    kept = rows_to_hide_in(record).kept
    if not kept:
        return ()
    return trials_of_hiding(record.fit.model_source.model, missing, len(kept.index), for_a_rate)


def kept_proba(record: Record, hidden: Bool[np.ndarray, "#m d"]) -> Float[np.ndarray, "m N"]:
    """The probabilities of the tuning rows that are kept, with these traits hidden."""
    fit = _fit_in_use(record)
    tuned = record.tuning
    kept = rows_to_hide_in(record).kept
    assert kept and tuned.weighing
    if not tuned.calibration:
        return weighed_without(fit.folds, kept.index, fit.log_f_without(hidden), tuned.weighing)
    of_all = np.zeros(kept.traits.shape, bool)
    of_all[:, fit.source.traits] = hidden
    log_f = fit.model_source.likelihood(kept.inputs.hiding(of_all)).log_f
    return proba_of(log_f, tuned.weighing.of_rows(kept.index))


def with_traits_hidden(record: Record, hidden: Bool[np.ndarray, "#m d"]) -> Hidden:
    fit = record.fit
    tuned = record.tuning
    rows = rows_to_hide_in(record)
    kept = rows.kept
    assert kept
    proba = kept_proba(record, hidden)
    rule = tuned.rule
    weights: np.ndarray | None = tuned.class_weights
    use = np.ones(len(proba), bool)
    by_row = np.allclose(
        tuned.class_weights * len(rows.y), np.bincount(rows.y, minlength=len(fit.classes))
    )
    if by_row and not rule.is_by_class:
        rule = rule._replace(guarantee="marginal")
        weights = None
        use = kept.sampled
    # A sample has fewer rows of each group, and so less to discount.
    rule = rule._replace(
        design_effect=1 + (rule.design_effect - 1) * kept.sampled.sum() / len(rows.y)
    )
    scale = np.broadcast_to(np.ravel(record.tuning_scale()), len(rows.y))[kept.index]
    return Hidden(proba[use], rows.y[kept.index][use], scale[use], rule, weights)


def _b_without(record: Record, hidden: Bool[np.ndarray, "#m d"]) -> Any:
    known = record.tuning.b_by_pattern
    if (key := hidden.tobytes()) not in known:
        known[key] = record.tuning.choose(*with_traits_hidden(record, hidden)).b
    return known[key]


def widened(
    record: Record,
    b: RowCosts,
    scale: Any,
    missing: Bool[np.ndarray, "n d"] | None,
    for_a_rate: bool = False,
) -> RowCosts:
    """Lower the ``b`` of rows that lack traits. A row with none gets 0, and so every class.

    The tuning rows' own b is only ``for_a_rate``, and may be found more cheaply.
    """
    choice = record.tuning.costs.choice
    if missing is None or choice is None:
        return b
    covers = record.tuning.rule.criterion in COVERAGE
    patterns = patterns_to_hide(record, missing, for_a_rate) if covers else ()
    limits = [(index, _b_without(record, hidden)) for hidden, index in patterns]
    width = max(map(np.size, [choice.b, *(limit for _, limit in limits)]))
    b = np.array(np.broadcast_to(choice.b if b is None else b, (len(missing), width)))
    scale = np.broadcast_to(scale, (len(missing), 1))
    b[missing.all(axis=1)] = 0
    for index, limit in limits:
        b[index] = np.minimum(b[index], limit * scale[index])
    return b
