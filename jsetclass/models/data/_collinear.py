"""Which columns a fit keeps: those that vary, and are no linear copies of earlier ones.

An exact fit shows a copy only if the rows could have told against it. They cannot where there are
about as many sources as rows, and a repeated row is no further row. A fit is exact if it is off by
no more than rounding. A column cannot leave a traced array, so the answer is a mask.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jsetclass import _engine as engine
from jsetclass._arrays import Array, is_traced, namespace
from jsetclass.models._algebra import (
    among,
    diagonal,
    least_pivot,
    matrix_product,
    outer,
    pivots,
    whitening,
)

# A column is a copy if less than this share of its variance is its own.
OWN_VARIANCE = 1e-11
# Rounding may account for more than that, as in float32, but never for more than this.
MOST_ROUNDING = 1e-6
# In two rows, any column fits any other.
FEWEST_ROWS = 3
# A few rounded values often fit some other column by chance.
FEWEST_INCOMPLETE_ROWS = 6
# A range below this share of the column's whole range is rounding.
NO_RANGE = 1e-12
# The search for repeated rows starts with a sample of so many rows a column. Traced rows are
# searched only if they are no more than half of that.
SAMPLED = 20


class Standardiser(NamedTuple):
    """Only the first ``reach`` kept columns can show that another is their sum; ``None`` is all."""

    kept: Bool[Any, "w"]
    centre: Float[Any, "w"]
    spread: Float[Any, "w"]  # the sd; 1 for a column that is not kept
    reach: Any = None

    @classmethod
    def as_they_are(cls, rows: Float[Array, "n w"]) -> "Standardiser":
        """All kept, in the rows' own units."""
        ones = namespace(rows).ones(rows.shape[1], rows.dtype)
        return cls(ones > 0, 0 * ones, ones)


def rounding_variance(table: Float[Array, "n w"], mean: Float[Array, "w"]) -> Any:
    """What rounding can add to the variance of columns with this mean and a variance of 1.

    It allows for two roundings, since a sum has several. Values that float32 holds exactly may have
    been rounded to it.
    """
    xp, sample = namespace(table), table[:: len(table) // (SAMPLED * table.shape[1] + 1) + 1]
    with np.errstate(over="ignore"):
        # XLA may skip a cast to float32 and back.
        rounded = sample.astype(np.float32) if xp is np else lax.reduce_precision(sample, 8, 23)
    narrow = (xp.isnan(sample) | (rounded == sample)).all(axis=0)
    eps = xp.where(narrow, np.finfo(np.float32).eps, np.finfo(float).eps).astype(table.dtype)
    return (2 * eps) ** 2 * (mean**2 + 1)


def reach_of(X: Float[Array, "n w"], used: Bool[Array, "n"], width: Any) -> Any:
    """So many of a table's ``width`` varying columns may fit another by chance.

    That takes one fewer than there are distinct rows, or fewer still if the rows depend on each
    other, as when they were centred within batches. So a wide table is given a wide margin.
    """
    if is_traced(X, used):
        if 2 * len(X) > SAMPLED * X.shape[1]:
            return None
        xp, same = namespace(X, used), (X[:, None] == X[None, :]).all(axis=2) & used
        distinct = xp.sum(used & ~xp.tril(same, -1).any(axis=1))
        return xp.where(width >= distinct, distinct // 2, width)
    for step in (len(X) // (SAMPLED * X.shape[1] + 1) + 1, 1):
        rows = np.ascontiguousarray(X[::step][used[::step]] + 0.0)  # -0.0 is 0.0
        if (distinct := len(np.unique(rows.view(f"V{rows.itemsize * X.shape[1]}")))) > width:
            return None
    return distinct // 2


def _nearest(correlation: Float[Array, "*B w w"]) -> tuple[Any, Any]:
    """How much of each column's variance any one earlier column leaves; and their correlations."""
    earlier = namespace(correlation).tril(correlation, -1)
    return 1 - (earlier**2).max(axis=-1), earlier


def own_variances(
    scatter: Float[Array, "*B w w"], columns: Standardiser, in_any_axes: Any = None
) -> Float[Array, "*B w"]:
    """Roughly what the earlier columns leave of each kept one, for a diagonal of about 1 or less.

    ``in_any_axes`` is the same matrix after a triangular change of axes, which may be more precise.
    """
    xp, kept = namespace(scatter, columns), columns.kept
    near = kept if columns.reach is None else kept & (xp.cumsum(kept) <= columns.reach)
    found = pivots(among(near, scatter if in_any_axes is None else in_any_axes))
    if columns.reach is None:
        return found
    variance = xp.maximum(diagonal(scatter), least_pivot(scatter.dtype))
    in_pairs = _nearest(among(kept, scatter / outer(xp.sqrt(variance))))[0] * variance
    return xp.where(near | ~kept, found, in_pairs)


def _independent(
    correlation: Float[Array, "w w"],
    varying: Standardiser,
    rounding: Float[Array, "w"],
    scatter_of: Callable[[Array], Array] | None,
    kept: Bool[Array, "w"],
) -> Bool[Array, "w"]:
    """By Gram and Schmidt. ``rounding`` is a share of each column's variance."""
    xp, width = namespace(correlation), len(rounding)
    one_column = xp.eye(width, dtype=correlation.dtype)
    root, inner = None, correlation
    if correlation.dtype == np.float32 and scatter_of:
        # Its digits cannot show a copy, so the rows are whitened and summed again.
        shifted = correlation + 1e-4 * one_column
        whiten = whitening(shifted)
        root, inner = xp.tril(matrix_product(shifted, whiten.T)), scatter_of(whiten)

    def products(weights: Float[Array, "*k w"]) -> tuple[Any, Any]:
        """Of the combinations weights @ columns: with each column, and with themselves."""
        weights = weights if root is None else matrix_product(weights, root)
        pull = matrix_product(weights, inner)
        return pull if root is None else matrix_product(pull, root.T), xp.sum(
            pull * weights, axis=-1
        )

    def is_own(weights: Float[Array, "*k w"]) -> tuple[Any, Any]:
        own, by_rounding = products(weights)[1], xp.sum(weights**2 * rounding, axis=-1)
        return own >= xp.clip(by_rounding, OWN_VARIANCE, MOST_ROUNDING), own

    def next_column(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        j, kept, basis = state
        weights = one_column[j]
        for _ in range(2):  # The second pass takes out what rounding left.
            weights = weights - matrix_product(matrix_product(basis, products(weights)[0]), basis)
        keep, own = is_own(weights)
        weights = xp.where(keep & kept[j], weights / xp.sqrt(xp.maximum(own, OWN_VARIANCE)), 0)
        return j + 1, kept & (keep | (place != j)), xp.where(place[:, None] == j, weights, basis)

    place, reach = np.arange(width), width if varying.reach is None else varying.reach
    done, kept, _ = engine.repeat_while(
        lambda state: (state[0] < width) & (xp.sum(state[1] & (place < state[0])) < reach),
        next_column,
        (xp.zeros((), int), kept, 0 * one_column),
    )
    if varying.reach is None:
        return kept
    # Beyond the reach, only a copy of one other column is real evidence.
    earlier = _nearest(correlation)[1]
    nearest = earlier * (place == xp.abs(earlier).argmax(axis=1)[:, None])
    return kept & ((place < done) | is_own(one_column - nearest)[0])


class _Standard(NamedTuple):
    """The ``used`` rows of a table, with the mean and the range of what each column has there."""

    X: Float[Array, "n w"]
    used: Bool[Array, "n"]
    centre: Float[Array, "w"]
    width: Float[Array, "w"]  # in units of the range, no square can overflow or vanish
    varies: Bool[Array, "w"]
    seen: Int[Array, "w"]  # how many values each has

    @classmethod
    def of(cls, X: Float[Array, "n w"], used: Bool[Array, "n"]) -> "_Standard":
        xp = namespace(X, used)
        # NumPy is slow along a short axis.
        X = np.asfortranarray(X) if xp is np else lax.stop_gradient(X)
        seen = used & ~xp.isnan(X.T)
        least = xp.where(seen, X.T, np.inf).min(axis=1, initial=np.inf)
        most = xp.where(seen, X.T, -np.inf).max(axis=1, initial=-np.inf)
        varies = most - least > 4e-16 * xp.maximum(xp.abs(least), xp.abs(most))
        count, least = xp.maximum(seen.sum(axis=1), 1), xp.where(seen.any(axis=1), least, 0)
        rough = cls(X, used, least, xp.where(varies, most - least, 1), varies, count)
        return rough._replace(centre=least + rough.width * rough.sum(lambda z: z.sum(1)) / count)

    def values(self, X: Float[Array, "m w"], used: Bool[Array, "m"]) -> Float[Array, "w m"]:
        xp, z = namespace(X, used), (X.T - self.centre[:, None]) / self.width[:, None]
        return xp.where(used & self.varies[:, None] & ~xp.isnan(z), z, 0)

    def sum(self, kernel: Callable[[Float[Array, "w m"]], Any]) -> Any:
        """A sum over the rows, from the ``kernel`` that gives it for some of them."""

        def of_chunk(chunk: Any, _: None) -> Any:
            (X, used), present = chunk
            return kernel(self.values(X, present & used))

        rows, size = (self.X, self.used), 16 * self.X.shape[1]
        return engine.map_rows(of_chunk, rows, None, size, using="numpy", summed=True)

    def scatter(self, mixed: Callable[[Array], Array] = lambda z: z) -> Float[Array, "w w"]:
        def sums(z: Float[Array, "w m"]) -> tuple[Array, Array]:
            z = mixed(z)
            return z.sum(axis=1), matrix_product(z, z.T)

        total, gram = self.sum(sums)
        return gram - outer(total) / self.seen.max()

    def varying(self, scatter: Float[Array, "w w"], least_spread: Any = 0.0) -> Standardiser:
        xp = namespace(self)
        spread = self.width * xp.sqrt(xp.maximum(diagonal(scatter), 0) / self.seen)
        return Standardiser(self.varies & (spread > least_spread), self.centre, spread)


def _without_copies(
    scatter: Float[Array, "w w"],
    varying: Standardiser,
    rounding: Float[Array, "w"],
    table: _Standard | None = None,
) -> Bool[Array, "w"]:
    xp = namespace(scatter, varying)
    length = xp.sqrt(xp.where(varying.kept, diagonal(scatter), 1))
    correlation = among(varying.kept, scatter / outer(length))

    def scatter_of(whiten: Array) -> Array:
        assert table is not None
        return table.scatter(partial(matrix_product, whiten * varying.kept / length))

    suspect = max(30 * np.finfo(scatter.dtype).eps ** 0.5, 10 * MOST_ROUNDING)
    judge = partial(_independent, correlation, varying, rounding, table and scatter_of)
    is_suspect = own_variances(correlation, varying).min(initial=1) < suspect
    return engine.unless_idle(is_suspect, judge, varying.kept)


def _rounding_of(
    X: Float[Array, "n w"], varying: Standardiser, before: Any = 0.0
) -> Float[Array, "w"]:
    unit = namespace(varying).where(varying.kept, varying.spread, 1)
    return rounding_variance(X, varying.kept * varying.centre / unit) + before / unit / unit


def _with_kept(columns: Standardiser, kept: Bool[Array, "w"]) -> Standardiser:
    return columns._replace(kept=kept, spread=namespace(columns).where(kept, columns.spread, 1))


def columns_of(
    X: Float[Array, "n w"], used: Any = None, least_spread: Any = 0.0, rounding: Any = 0.0
) -> Standardiser:
    """Judged on the ``used`` rows, which are complete.

    A column whose sd is ``least_spread`` or less is constant. ``rounding`` is a variance that X may
    have gained before it was in its present floats.
    """
    used = namespace(X).ones(len(X), bool) if used is None else used
    table = _Standard.of(X, used)
    varying = table.varying(scatter := table.scatter(), least_spread)
    varying = varying._replace(reach=reach_of(table.X, used, varying.kept.sum()))
    kept = _without_copies(scatter, varying, _rounding_of(table.X, varying, rounding), table)
    return _with_kept(varying, kept | varying.kept & (used.sum() < FEWEST_ROWS))


def _copy_test(
    values: Float[Any, "n w"], known: Bool[np.ndarray, "n w"], rounding: Float[Any, "w"]
) -> Callable[[Bool[np.ndarray, "w"], int], bool]:
    """In the rows that have a column, it is tested against the kept ones that all those have."""

    @cache
    def part(rows: bytes) -> tuple[np.ndarray, np.ndarray, Any]:
        where = np.frombuffer(rows, bool)
        own = np.where(known[where].all(axis=0), values[where], 0)
        varies = np.ptp(own, axis=0) > NO_RANGE
        own -= own.mean(axis=0)
        return varies, own.T @ own / len(own), reach_of(own, where[where], varies.sum())

    def is_copy(earlier: Bool[np.ndarray, "w"], column: int) -> bool:
        where = known[:, column]
        if where.sum() < (FEWEST_ROWS if where.all() else FEWEST_INCOMPLETE_ROWS):
            return False
        if not np.any(earlier & known.all(axis=0, where=where[:, None])):
            return False
        varies, scatter, reach = (part if where.all() else part.__wrapped__)(where.tobytes())
        if not varies[column]:
            return False
        at = np.append(np.flatnonzero(earlier & varies), column)
        own, scatter = Standardiser(varies[at], None, None, reach), scatter[np.ix_(at, at)]
        return not _without_copies(scatter, own, rounding[at] / np.diag(scatter))[-1]

    return is_copy


def columns_of_incomplete(X: Float[Array, "n w"], beyond: Any = None) -> Standardiser:
    """For rows with NaN in them. Traced ones can show a copy only in those that are complete.

    Cells ``beyond`` a limit look alike whatever their values, so a copy must show without them too.
    """
    xp = namespace(X)
    table, seen = _Standard.of(X, xp.ones(len(X), bool)), ~xp.isnan(X)
    varying = table.varying(scatter := table.scatter())
    if xp is not np:
        complete = seen.all(axis=1)
        filled = xp.where(complete[:, None], X, X[complete.argmax()])
        is_enough = complete.all() | (complete.sum() > 2 * X.shape[1])
        is_copy = (filled != filled[0]).any(axis=0) & ~columns_of(filled, complete).kept
        return _with_kept(varying, varying.kept & ~(is_enough & is_copy))
    values = table.values(table.X, table.used).T
    rounding = _rounding_of(X, varying) * np.diag(scatter) / table.seen
    views = [seen] if beyond is None else [seen, seen & ~beyond]
    tests, kept = [_copy_test(values, own, rounding) for own in views], np.zeros(X.shape[1], bool)
    for column in np.flatnonzero(varying.kept).tolist():
        kept[column] = not all(is_copy(kept, column) for is_copy in tests)
    return _with_kept(varying, kept)
