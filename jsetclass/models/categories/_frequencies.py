"""Each class's probabilities of a trait's categories, and the same with rows left out.

A class's probabilities have a Dirichlet prior, centred on the categories' shares of all rows and
worth some number of rows. That number is unknown, and is averaged over ``PRIOR_ROWS`` by the
marginal likelihood. So a trait that is alike in all classes comes to say nothing.

A category that no row has is no evidence for any class, and counts as a missing value.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jsetclass import _checks as checks
from jsetclass._groups import Groups
from jsetclass._progress import Progress
from jsetclass.models._likelihood import Likelihood, exact_likelihood
from jsetclass.models._predictor import Predictor, StandardRows
from jsetclass.models.data import RawTable

Codes: TypeAlias = Float[np.ndarray, "n c"]

# From classes that share no category to classes that no table could tell apart.
PRIOR_ROWS = 0.25 * 4.0 ** np.arange(9)


def _counts(
    row: Int[np.ndarray, "m"], y: Int[np.ndarray, "m"], n_rows: int, n_classes: int
) -> Float[np.ndarray, "rows N"]:
    flat = np.bincount(row * n_classes + y, minlength=n_rows * n_classes)
    return flat.reshape(n_rows, n_classes).astype(float)


def _evidence_of_categories(
    counts: Float[np.ndarray, "K N"], total: Float[np.ndarray, "#K"] | float
) -> Float[np.ndarray, "K A"]:
    """Each category's term in the log marginal likelihood, among ``total`` rows."""
    share = counts.sum(axis=1) / np.maximum(total, 1)
    category, y = np.nonzero(counts)
    prior = share[category, None] * PRIOR_ROWS
    terms = special.gammaln(prior + counts[category, y, None]) - special.gammaln(prior)
    return np.column_stack([np.bincount(category, column, len(counts)) for column in terms.T])


def _evidence_of_classes(sizes: Float[np.ndarray, "*F N"]) -> Float[np.ndarray, "*F A"]:
    terms = special.gammaln(PRIOR_ROWS) - special.gammaln(PRIOR_ROWS + sizes[..., None])
    return terms.sum(axis=-2)


def _log_predictive(
    counts: Float[np.ndarray, "K N"],
    sizes: Float[np.ndarray, "#K N"],
    evidence: Float[np.ndarray, "#K A"],
) -> Float[np.ndarray, "K N"]:
    """Of each category in each class, where the classes have these ``sizes``."""
    share = counts.sum(axis=1, keepdims=True) / np.maximum(sizes.sum(axis=1, keepdims=True), 1)
    weights = special.softmax(evidence, axis=1).T[..., None]
    proba = sum(
        weight * (counts + rows * share) / (sizes + rows)
        for weight, rows in zip(weights, PRIOR_ROWS, strict=True)
    )
    return np.log(np.where(share > 0, proba, 1))


@dataclass(frozen=True, eq=False)
class Frequencies(Predictor):
    """The log probabilities of all traits' categories, one trait's ``sizes`` after another's.

    A category that no row had has 0 in every class.
    """

    log_proba: Float[np.ndarray, "K N"]
    sizes: Int[np.ndarray, "c"]
    reads_codes = True

    @classmethod
    def of(cls, codes: Codes, y: Int[np.ndarray, "n"], n_classes: int) -> Self:
        tables = []
        for column in codes.T:
            seen = ~np.isnan(column)
            code = column[seen].astype(int)
            counts = _counts(code, y[seen], code.max(initial=0) + 1, n_classes)
            sizes = counts.sum(axis=0, keepdims=True)
            evidence = _evidence_of_categories(counts, len(code)).sum(axis=0)
            tables.append(_log_predictive(counts, sizes, evidence + _evidence_of_classes(sizes)))
        return cls(np.vstack(tables), np.array([len(table) for table in tables]))

    def table(self, trait: int) -> Float[np.ndarray, "k N"]:
        start = self.sizes[:trait].sum()
        return self.log_proba[start : start + self.sizes[trait]]

    def known(self, codes: Codes) -> Codes:
        """The codes, with NaN for a category that no fitted row had."""
        inside = codes < self.sizes
        place = np.where(inside, codes, 0).astype(int) + np.cumsum(self.sizes) - self.sizes
        return np.where(inside & (self.log_proba.min(axis=1) < 0)[place], codes, np.nan)

    def log_f(self, codes: Codes) -> Float[np.ndarray, "n N"]:
        log_f = np.zeros((len(codes), self.log_proba.shape[1]))
        for trait, column in enumerate(codes.T):
            seen = column < self.sizes[trait]
            log_f[seen] += self.table(trait)[column[seen].astype(int)]
        return log_f

    def log_likelihood(self, rows: StandardRows, progress: Progress) -> Likelihood:
        assert rows.codes is not None
        return exact_likelihood(self.log_f(rows.codes))

    def drawn(self, codes: Codes, y: Int[np.ndarray, "n"]) -> Codes:
        """The codes, with each missing one drawn from its row's class."""
        codes = codes.copy()
        lots = np.random.default_rng(0).random(codes.shape)
        for trait, missing in enumerate(np.isnan(codes).T):
            table = self.table(trait)
            passed = np.cumsum(np.exp(table) * table.any(axis=1, keepdims=True), axis=0)
            found = np.sum(passed[:, y[missing]] < lots[missing, trait], axis=0)
            codes[missing, trait] = np.minimum(found, len(table) - 1)
        return codes


def _without_folds(
    counts: Float[np.ndarray, "K N"],
    code: Int[np.ndarray, "m"],
    y: Int[np.ndarray, "m"],
    fold: Int[np.ndarray, "m"],
) -> Float[np.ndarray, "m N"]:
    """What ``Frequencies.of`` gives these rows, from the ``counts`` less those of their fold.

    A fold changes the marginal likelihood only through its size and the categories that it has.
    """
    n_categories, n_classes = counts.shape
    pairs, pair = np.unique(fold * n_categories + code, return_inverse=True)
    pair_fold, category = np.divmod(pairs, n_categories)
    left = counts[category] - _counts(pair, y, len(pairs), n_classes)
    sizes = counts.sum(axis=0) - _counts(fold, y, fold.max() + 1, n_classes)
    total = sizes.sum(axis=1)

    totals, which = np.unique(total, return_inverse=True)
    as_they_were = np.array([_evidence_of_categories(counts, one) for one in totals])
    evidence = _evidence_of_classes(sizes) + as_they_were.sum(axis=1)[which]
    change = _evidence_of_categories(left, total[pair_fold])
    np.add.at(evidence, pair_fold, change - as_they_were[which[pair_fold], category])
    return _log_predictive(left, sizes[pair_fold], evidence[pair_fold])[pair]


def left_out_by_trait(
    column: Float[np.ndarray, "n"], y: Int[np.ndarray, "n"], n_classes: int, groups: Groups
) -> Float[np.ndarray, "n N"]:
    """One trait's log probability for each row, from a fit without that row, or its group."""
    log_f = np.zeros((len(y), n_classes))
    if not (seen := ~np.isnan(column)).any():
        return log_f
    code, y = column[seen].astype(int), y[seen].astype(int)
    counts = _counts(code, y, code.max() + 1, n_classes)
    if groups is not None:
        fold = np.unique(groups[seen], return_inverse=True)[1]
        log_f[seen] = _without_folds(counts, code, y, fold)
        return log_f
    # Rows of one class and one category all get the same.
    kinds, kind = np.unique(code * n_classes + y, return_inverse=True)
    log_f[seen] = _without_folds(counts, *np.divmod(kinds, n_classes), np.arange(len(kinds)))[kind]
    return log_f


# Which of a table's columns are categorical traits, and their codes.

MOST_CATEGORIES = 100_000


def checked_columns(columns: Any, table: RawTable) -> Int[np.ndarray, "c"]:
    """The columns of X that are named as categorical, in order, once their codes are checked."""
    n_traits = table.values.shape[1] - table.q
    named = np.array([checks.whole("categorical", one, 0) for one in np.ravel(columns)], int)
    if (named >= n_traits).any():
        raise ValueError(
            f"categorical names column {named.max()}, but X has {n_traits}; number them from 0"
        )
    named = np.unique(named)
    _codes_in(table, named)
    return named


def _codes_in(table: RawTable, columns: Int[np.ndarray, "c"]) -> Codes:
    codes = table.values[:, table.q + columns]
    bad = (codes < 0) | (codes >= MOST_CATEGORIES) | (codes % 1 > 0)
    if table.bounds:
        bad |= table.bounds.cells[:, table.q + columns]
    if bad.any():
        row, trait = np.argwhere(bad)[0]
        raise ValueError(
            f"row {row}, trait {columns[trait]} is no category's code; number the categories "
            f"0, 1, 2, ... below {MOST_CATEGORIES:,}, with NaN for a missing one"
        )
    return codes


class CategoricalTraits(NamedTuple):
    """The categorical ``columns`` of X that are in use, and their frequencies."""

    columns: Int[np.ndarray, "c"]
    frequencies: Frequencies

    @classmethod
    def of(
        cls, table: RawTable, named: Int[np.ndarray, "named"], y: np.ndarray, n_classes: int
    ) -> "CategoricalTraits | None":
        """A column is of no use if it has one category, or if no two rows share one."""
        counts = [
            np.unique(column[~np.isnan(column)], return_counts=True)[1]
            for column in _codes_in(table, named).T
        ]
        columns = named[np.array([len(own) > 1 and own.max() > 1 for own in counts], bool)]
        if not len(columns):
            return None
        return cls(columns, Frequencies.of(_codes_in(table, columns), y, n_classes))

    def codes(self, table: RawTable) -> Codes:
        """Those of a table's rows. A category that fitting did not see is a missing value."""
        return self.frequencies.known(_codes_in(table, self.columns))
