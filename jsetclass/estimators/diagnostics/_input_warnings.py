"""Warnings about the rows that an estimator is given."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, UInt64
from scipy import sparse

from jsetclass._checks import listed
from jsetclass._frames import WEIGHTS_ARE_BY_CLASS, as_frame, cell
from jsetclass._wording import setting
from jsetclass.estimators.inputs import Columns, Inputs, assumed_limits, short
from jsetclass.models._state import ModelState

CELLS_NAMED = 6
# Classes whose sd differ by this factor strain the one scale of the default prior.
UNLIKE_SPREADS = 5.0
# At this many times their own sd, two classes whose true probability is 0.97 get about 0.75.
WIDENED = 2.5
# With so many rows, a class's own sd is seldom off by half.
ROWS_FOR_A_SPREAD = 10
# Too few classes, or rows, to matter to a rate.
FEW = 0.1

HASHED_COLUMNS = 256
# A class's rates are in doubt if this many of its distinct rows, and this share, are repeated.
FEWEST_REPEATS = 3
LEAST_SHARE = 0.05


def lone_group_warnings(groups: np.ndarray, y: np.ndarray, classes: np.ndarray) -> list[str]:
    if not groups.any():
        raise ValueError(
            "groups has only one value, so nothing is left to fit on; give each animal its own "
            f"({WEIGHTS_ARE_BY_CLASS})"
        )
    alone = pd.Series(groups).groupby(y).nunique().to_numpy() == 1
    if not alone.any():
        return []
    return [
        f"the class {listed(classes[alone])} has a single group, so when that is left out only "
        "the prior remains and its rates will look poor; add another group, or merge the class"
    ]


def cells_named(cells: Bool[np.ndarray, "n d"], columns: Columns, X: Any, inputs: Inputs) -> str:
    """Where the first few of these cells are, and what they hold."""
    frame = columns.frame(X)
    rows, which = np.nonzero(cells)

    def name(row: int, trait: int) -> str:
        assert columns.traits is not None
        position = columns.traits[trait]
        (value,) = columns.reading(position).spelled(inputs.take([row]).cells(trait))
        return f"{cell(frame.iloc[:, position], row)} is {short(value)}"

    named = list(map(name, rows[:CELLS_NAMED].tolist(), which.tolist()))
    more = f"; and {len(rows) - CELLS_NAMED} more" if len(rows) > CELLS_NAMED else ""
    return "; ".join(named) + more


def entry_error_warnings(
    errors: Bool[np.ndarray, "n d"], family: str, columns: Columns, X: Any, inputs: Inputs
) -> list[str]:
    """Of the far values that were fitted. They could be real, or the label could be wrong."""
    if not errors.any():
        return []
    remedy = "correct or remove them"
    if family == "normal":
        remedy += (
            f"; if they are real, use {setting(family='student')} with {setting(inference='auto')}"
        )
    return [
        "some values lie so far from the rest of their class that they look like entry errors "
        f"({cells_named(errors, columns, X, inputs)}); {remedy}"
    ]


def limit_warnings(columns: Columns) -> list[str]:
    assumed = {
        columns.trait_name(trait): reading
        for trait, reading in enumerate(columns.readings or ())
        if reading.assumed and reading.below_limit and np.isfinite(reading.limit)
    }
    return [assumed_limits(assumed)] if assumed else []


def unmeasured_trait_warnings(
    model: ModelState, columns: Columns, classes: np.ndarray
) -> list[str]:
    if model.limits is None or model.limits.has.all():
        return []
    lacks = ~model.limits.has
    traits = np.flatnonzero(lacks.any(axis=0))
    named = [
        f"the class {listed(classes[lacks[:, j]], 4)} has no value of the trait "
        f"{listed([columns.trait_name(model.measured[j])])}"
        for j in traits[:CELLS_NAMED]
    ]
    more = f"; and so for {len(traits) - len(named)} more traits" * (len(traits) > len(named))
    return [
        f"{'; '.join(named)}{more}. The model can only guess at such a trait in such a class, and "
        "the reported rates may not hold for new rows of it that have one; measure it in a few "
        "rows, or leave the trait out"
    ]


def unlike_spread_warnings(
    model: ModelState, inputs: Inputs, y: Int[np.ndarray, "n"], classes: np.ndarray
) -> list[str]:
    """The default prior has one scale for all classes, which can be far from some classes' own."""
    if model.family != "normal" or model.given is not None or not len(model.measured):
        return []
    variance = pd.DataFrame(inputs.traits[:, model.measured]).groupby(y).var()
    family = "student" if model.levels else "auto"
    return _narrowed(model, variance, classes, family) or _widened(model, variance, inputs, classes)


def _widened(
    model: ModelState, variance: pd.DataFrame, inputs: Inputs, classes: np.ndarray
) -> list[str]:
    """Far wider classes widen the tight ones, which then blur into each other."""
    if inputs.bounds or model.levels:  # the rows' variances are then not the model's
        return []
    times = np.sqrt((model.variances() / variance.where(variance > 0)).median(axis=1).to_numpy())
    tight = np.flatnonzero((times > WIDENED) & (model.counts >= ROWS_FOR_A_SPREAD))
    if len(tight) < 2 or model.counts[tight].sum() < FEW * model.counts.sum():
        return []
    widest = listed(classes[[(variance / variance.mean()).mean(axis=1).idxmax()]])
    return [
        f"the class {widest} varies so much more than the others that the model gives the class "
        f"{listed(classes[tight])} up to {times[tight].max():.0f} times its own sd. The normal "
        "family's probabilities are then poor, and outliers go unmarked; take logarithms of the "
        f"traits, or for the probabilities use {setting(family='auto')}"
    ]


def _narrowed(
    model: ModelState, variance: pd.DataFrame, classes: np.ndarray, family: str
) -> list[str]:
    """A class with no more rows than traits takes its spread in most directions from the prior.

    Far tighter classes pull that down, and each further row of the wide class then makes its
    likelihoods worse. So its folds, which have one row less, flatter it.
    """
    short = (model.counts <= len(model.measured)) & (model.counts > 1)
    sd = np.sqrt((variance / variance.mean()).mean(axis=1).to_numpy())
    if not short.any() or not (sd > 0).any():
        return []
    tight = np.quantile(sd[sd > 0], FEW, method="nearest")
    wide = np.flatnonzero(short & (sd > UNLIKE_SPREADS * tight))
    if model.counts[wide].sum() < FEW * model.counts.sum():
        return []
    tightest = listed(classes[sd == tight], 1)
    return [
        f"the class {listed(classes[wide])} has no more rows than there are traits, and up to "
        f"{sd[wide].max() / tight:.0f} times the sd of the class {tightest}. The normal family's "
        "probabilities are then poor, and new rows may be missed far more often than left-out "
        f"ones; use {setting(family=family)}, or fewer traits"
    ]


def fingerprints(
    X: Any, y: Int[np.ndarray, "n"], columns: slice = slice(None)
) -> UInt64[np.ndarray, "n"] | None:
    """A hash of each labelled row's ``columns``, if X is of a kind that can be hashed."""
    try:
        if sparse.issparse(X):
            chosen = np.zeros((X.shape[1], 1))
            chosen[columns] = 1
            X = X @ (chosen * np.random.RandomState(0).random_sample(chosen.shape))
            columns = slice(None)
        elif not hasattr(X, "columns"):
            X = np.asarray(X).reshape(len(y), -1)
            X = X if X.shape[1] <= HASHED_COLUMNS else X[:, :: X.shape[1] // HASHED_COLUMNS]
        frame = as_frame(X).iloc[:, columns]
        # A column must hash the same whether or not its numbers happen to be whole.
        whole = frame.select_dtypes(["integer", "bool"]).columns
        frame = frame.astype(dict.fromkeys(whole, float)) if whole.size else frame
        rows = pd.util.hash_pandas_object(frame, index=False).to_numpy()
    except (TypeError, ValueError):
        return None
    return rows + y.astype(np.uint64)


def were_fitted(
    offered: UInt64[np.ndarray, "m"] | None, fitted: UInt64[np.ndarray, "n"] | None
) -> bool:
    """Whether more rows match fitted ones than would by chance, as coarse measurements do."""
    if offered is None or fitted is None:
        return False
    by_chance = pd.Series(fitted).duplicated(keep=False).mean()
    matches = np.isin(offered, fitted).sum()
    expected = by_chance * len(offered)
    noise = np.sqrt(expected * (1 - by_chance) * (1 + len(offered) / len(fitted)))
    return bool(matches > expected + 4 * noise + 0.05 * len(offered) * (1 - by_chance) + 1)


def _finely_measured(
    X: Any, y: Int[np.ndarray, "n"], distinct: Int[np.ndarray, "m"]
) -> Bool[np.ndarray, "m"]:
    """Which of the distinct rows are told from all the others by either half of the columns.

    The rest are coarse, or mostly missing values. They repeat by chance, and new rows do so just as
    often.
    """
    fine = np.ones(len(distinct), bool)
    for half in (np.s_[::2], np.s_[1::2]):
        found = fingerprints(X, y, half)
        if found is None:
            return np.zeros_like(fine)
        fine &= ~pd.Series(found[distinct]).duplicated(keep=False).to_numpy()
    return fine


class Copies(NamedTuple):
    text: str
    groups: Int[np.ndarray, "n"]


def copies_in(
    X: Any,
    y: Int[np.ndarray, "n"],
    seen: UInt64[np.ndarray, "n"] | None,
    fold: Int[np.ndarray, "n"] | None,
    classes: np.ndarray,
) -> Copies | None:
    """The rows' exact copies in other folds, if they are many. Such a row is no new row.

    ``seen`` are X's fingerprints. Without ``fold``, each row is a fold of its own.
    """
    if seen is None or np.sum(np.diff(np.sort(seen)) == 0) < FEWEST_REPEATS:
        return None
    fold = np.arange(len(y)) if fold is None else fold
    _, distinct, kind = np.unique(seen, return_index=True, return_inverse=True)
    in_several_folds = np.bincount(kind, fold != fold[distinct][kind]) > 0
    repeated = in_several_folds & _finely_measured(X, y, distinct)
    repeats = np.bincount(y[distinct[repeated]], minlength=len(classes))
    sizes = np.bincount(y[distinct], minlength=len(classes))
    many = repeats >= np.maximum(LEAST_SHARE * sizes, FEWEST_REPEATS)
    if not many.any():
        return None
    text = (
        f"only {sizes[many].sum():,} of the {many[y].sum():,} rows of the class "
        f"{listed(classes[many])} are distinct; the others repeat them exactly"
    )
    return Copies(text, pd.factorize(np.where(repeated[kind], kind, -1 - np.arange(len(y))))[0])


def repeat_warnings(copies: Copies | None) -> list[str]:
    if copies is None:
        return []
    return [
        f"{copies.text}. A row that is left out is then known by its copy, and new rows may be "
        "missed far more often; keep one of each, or put the copies of a row in one group"
    ]
