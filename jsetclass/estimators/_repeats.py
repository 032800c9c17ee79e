"""Rows that were seen before: among the fitted rows, or beside them."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, UInt64
from scipy import sparse

from jsetclass._checks import listed
from jsetclass.estimators._frames import as_frame

HASHED_COLUMNS = 256
# A class's rates are in doubt if this many of its distinct rows, and this share, are repeated.
FEWEST_REPEATS = 3
LEAST_SHARE = 0.05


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

    The rest are coarse, or mostly gaps. They repeat by chance, and new rows do so just as often.
    """
    fine = np.ones(len(distinct), bool)
    for half in (np.s_[::2], np.s_[1::2]):
        found = fingerprints(X, y, half)
        if found is None:
            return np.zeros_like(fine)
        fine &= ~pd.Series(found[distinct]).duplicated(keep=False).to_numpy()
    return fine


def repeat_warnings(
    X: Any,
    y: Int[np.ndarray, "n"],
    seen: UInt64[np.ndarray, "n"] | None,
    fold: Int[np.ndarray, "n"] | None,
    classes: np.ndarray,
) -> list[str]:
    """A row that is left out beside its copy is no new row.

    ``seen`` are X's fingerprints. Without ``fold``, each row is a fold of its own.
    """
    if seen is None or np.sum(np.diff(np.sort(seen)) == 0) < FEWEST_REPEATS:
        return []
    fold = np.arange(len(y)) if fold is None else fold
    _, distinct, kind = np.unique(seen, return_index=True, return_inverse=True)
    in_several_folds = np.bincount(kind, fold != fold[distinct][kind]) > 0
    repeated = in_several_folds & _finely_measured(X, y, distinct)
    repeats = np.bincount(y[distinct[repeated]], minlength=len(classes))
    sizes = np.bincount(y[distinct], minlength=len(classes))
    many = repeats >= np.maximum(LEAST_SHARE * sizes, FEWEST_REPEATS)
    if not many.any():
        return []
    return [
        f"only {sizes[many].sum():,} of the {many[y].sum():,} rows of the class "
        f"{listed(classes[many])} are distinct; the others repeat them exactly. A row that is left "
        "out is then known by its copy, and new rows may be missed far more often; keep one of "
        "each, or put the copies of a row in one group"
    ]
