"""Every fold in closed form, under its own default prior or under a given one.

A fold's moments are the table's less its own. If the fold holds nearly all of some direction's
spread, as a row with a far cell does, the difference is only rounding. For such a fold the table is
gone through again without it, by the same compiled code.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jsetclass import _engine as engine
from jsetclass._invalid import nan_unless
from jsetclass.models.conjugate._empirical_bayes import (
    EXCESS_DF,
    default_priors,
    evidence_of_counts,
    pooled_fit,
)
from jsetclass.models.conjugate._niw import Moments, Prior
from jsetclass.models.conjugate._update import ROUNDING
from jsetclass.models.conjugate.device._batches import BatchLayout
from jsetclass.models.conjugate.device._columns import Columns, columns_of
from jsetclass.models.conjugate.device._frames import (
    Frames,
    RootPrior,
    frames_of,
    root_of_given_prior,
)
from jsetclass.models.conjugate.device._moments import (
    LEAST_SHARE,
    NO_CLASS,
    Units,
    gram_of_members,
    in_units,
    members,
)
from jsetclass.models.conjugate.device._predictive import Posteriors, downdated, rows_left_out

# What a row still needs: its class without it; a prior without its batch; or the first pass.
NEEDS_CLASS, NEEDS_PRIOR, NEEDS_ALL = np.arange(1, 4, dtype=np.int32)


class _Table(NamedTuple):
    """What the default prior is estimated from, and the classes that it is added to."""

    units: Units
    moments: Moments
    frames: Frames

    @classmethod
    def of(
        cls, X: Array, for_prior: Array, for_classes: Array, n_classes: int, columns: Columns
    ) -> tuple["_Table", Float[Array, "d n"]]:
        """From each row's class for the two, or ``NO_CLASS``. It also gives the rows in units."""
        z, units, moments = in_units(X, for_prior, n_classes, columns)
        root = units.spread[:, None] * units.axes.restore
        # A default prior's scale is at least this, and its mean never pulls a class far.
        like = RootPrior(units.kept, units.centre[None], jnp.full(1, 1e-6), jnp.ones(1), root[None])
        return cls(units, moments, frames_of(X, for_classes, n_classes, like)), z

    def under_prior_of(self, moments: Moments, of_counts: Any = None) -> Posteriors:
        """For B tables' moments."""
        variance = self.units.variances(moments)[1]
        pooled = pooled_fit(moments, 0, variance, 0.0, self.units.kept, self.units.axes)
        return self.frames.under(default_priors(moments, pooled, of_counts))


def fitted(
    X: Float[Array, "n d"],
    y: Int[Array, "n"],
    n_classes: int,
    columns: Columns,
    given: Prior | None,
) -> Posteriors:
    """The posteriors from the rows that have a class."""
    if given is not None:
        prior = root_of_given_prior(given, columns.kept)
        return frames_of(X, y, n_classes, prior).under(prior.in_own_units)
    table = _Table.of(X, y, y, n_classes, columns)[0]
    found = table.under_prior_of(jax.tree.map(lambda x: x[None], table.moments))
    return found._replace(root=found.root[0], df=found.df[0])


def _columns_without(X: Array, out: Bool[Array, "n"], kept: Array, spread: Array) -> Columns:
    """Of those that the whole table has ``kept``, where they have this ``spread``."""
    # The host takes a column for constant where a fold leaves so little of its sum of squares.
    least_spread = spread * jnp.sqrt(ROUNDING * len(out) / jnp.sum(~out))
    return columns_of(X, ~out, jnp.where(kept, least_spread, np.inf))


def _for_dropped(spread: Float[Array, "d"], kept: Bool[Array, "d"]) -> Float[Array, ""]:
    """As on the host, a column that only a fold drops still counts for its unit in log f."""
    return -jnp.sum(jnp.log(spread) * ~kept)


def each_fold_left_out(
    X: Array, y: Array, n_classes: int, given: Prior | None, fold: Array, n_folds: int
) -> Float[Array, "n N"]:
    """Each fold is scored by a prior and classes that are fitted to the other rows."""
    whole = columns_of(X, jnp.ones(len(X), bool))

    @partial(jax.checkpoint, prevent_cse=False)
    def next_fold(log_f: Array, number: Array) -> tuple[Array, None]:
        out = fold == number
        columns = _columns_without(X, out, whole.kept, whole.spread) if given is None else whole
        others = jnp.where(out, NO_CLASS, y)
        found = rows_left_out(X, others, fitted(X, others, n_classes, columns, given)).log_f
        return jnp.where(
            out[:, None], found + _for_dropped(whole.spread, columns.kept), log_f
        ), None

    return lax.scan(next_fold, jnp.zeros((len(y), n_classes), X.dtype), jnp.arange(n_folds))[0]


def _tile_of_batches(tile: tuple[Array, ...], shared: Any) -> tuple[Array, Array]:
    """log f (B, m, N), and what each row still needs (B, m)."""
    x, z, for_prior, for_classes, wanted = tile
    table, by_lost_class = shared
    whole, n_classes = table.moments, len(table.moments.rows)

    def answered(_: Any) -> tuple[Array, Array]:
        member = members(for_prior, n_classes)
        if z.shape[1] == 1:
            own = gram_of_members(z.mT[:, None], member.swapaxes(0, 1))
        else:
            own = lax.map(partial(gram_of_members, z.mT), member).swapaxes(0, 1)
        rows = whole.rows - member.sum(axis=-1).T
        rest = Moments(
            rows, whole.origin, jnp.where(rows[..., None, None] > 0, whole.gram - own, 0)
        )
        has_prior = table.units.leaves_enough(rest, whole)
        # A fold that is to be done again must not spoil the gradient meanwhile.
        rest = rest._replace(gram=jnp.where(has_prior[:, None, None, None], rest.gram, whole.gram))
        of_counts = None if by_lost_class is None else by_lost_class[for_prior[:, 0]]
        log_f, is_precise = downdated(x.mT, for_classes, table.under_prior_of(rest, of_counts))
        return log_f.mT, jnp.where(has_prior[:, None], NEEDS_CLASS * ~is_precise, NEEDS_PRIOR)

    nothing = jnp.zeros((*wanted.shape, n_classes), x.dtype), jnp.zeros(wanted.shape, np.int32)
    return engine.unless_idle(wanted.any(), answered, nothing)


def _under_own_priors(
    X: Array,
    classes: tuple[Array, Array],
    n_classes: int,
    columns: Columns,
    batches: BatchLayout,
    wanted: Bool[Array, "n"],
) -> tuple[Float[Array, "n N"], Int[Array, "n"]]:
    d, m = X.shape[1], batches.rows.shape[1]
    table, z = _Table.of(X, *classes, n_classes, columns)
    by_lost_class = None
    if m == 1:  # These terms are dear, and there are only so many. The last is for NO_CLASS.
        rows = jnp.maximum(table.moments.rows - jnp.arange(2)[:, None], 0)
        whole, less = evidence_of_counts(rows[..., None], columns.kept)
        by_lost_class = whole.sum(axis=0) + jnp.pad(less - whole, ((0, 1), (0, 0)))
    of_batches = [jnp.where(batches.real, batches.split(y), NO_CLASS) for y in classes]
    tiles = (batches.split(X), batches.split(z.T), *of_batches, batches.split(wanted))
    size = 16 * (n_classes * (3 * (d + 1) ** 2 + len(EXCESS_DF)) + m * (d + n_classes))
    log_f, needs = engine.map_rows(_tile_of_batches, tiles, (table, by_lost_class), size)
    return batches.joined(log_f), batches.joined(needs)


class _Pending(NamedTuple):
    """The left-out likelihoods so far, and the whole table's columns once those are known."""

    log_f: Float[Array, "n N"]
    needs: Int[Array, "n"]
    kept: Bool[Array, "d"]
    spread: Float[Array, "d"]


def each_row_left_out(
    X: Float[Array, "n d"], y: Int[Array, "n"], n_classes: int, given: Prior | None
) -> Float[Array, "n N"]:
    """A row that stays pending gets NaN."""
    n, d = X.shape
    batches = BatchLayout.stratified(y, n_classes, d)
    whole = None if given is None else columns_of(X, jnp.ones(n, bool))

    @partial(jax.checkpoint, prevent_cse=False)
    def next_pass(so_far: _Pending) -> _Pending:
        row, need = so_far.needs.argmax(), so_far.needs.max()
        is_first = need == NEEDS_ALL
        in_batch = (batches.batch == batches.batch[row]) & ~is_first
        is_alone = (need == NEEDS_CLASS) | (in_batch.sum() == 1)
        alone = is_alone & (jnp.arange(n) == row)
        wanted = (is_first | jnp.where(is_alone, alone, in_batch)) & (need > 0)
        for_prior, for_classes = (jnp.where(out, NO_CLASS, y) for out in (in_batch, alone))
        if whole is None:
            columns = _columns_without(X, in_batch, so_far.kept, so_far.spread * ~is_first)
            log_f, needs = _under_own_priors(
                X, (for_prior, for_classes), n_classes, columns, batches, wanted
            )
            needs = jnp.where(is_first & (1 - columns.leverage < LEAST_SHARE), NEEDS_PRIOR, needs)
            kept, spread = engine.choose(is_first, (columns.kept, columns.spread), so_far[2:])
            log_f += _for_dropped(spread, columns.kept)
        else:
            log_f, is_precise = rows_left_out(
                X, for_classes, fitted(X, for_classes, n_classes, whole, given)
            )
            needs, (kept, spread) = ~is_precise * NEEDS_CLASS, so_far[2:]
        log_f, needs = engine.choose(wanted, (log_f, needs), so_far[:2])
        return _Pending(log_f, needs, kept, spread)

    def step(_: int, so_far: _Pending) -> _Pending:
        is_pending = engine.in_any_member(so_far.needs.any())
        return lax.cond(is_pending, next_pass, lambda same: same, so_far)

    # The leverages in a class, and in the whole table, each sum to at most d + 1. That bounds the
    # passes, and a loop with a bound has a gradient.
    most = 1 + 2 * min(n, (n_classes + 1) * (d + 1))
    nothing = jnp.zeros((n, n_classes), X.dtype)
    first = _Pending(nothing, jnp.full(n, NEEDS_ALL), jnp.ones(d, bool), jnp.ones(d, X.dtype))
    found = lax.fori_loop(0, most, step, first)
    return nan_unless(found.needs[:, None] <= 0, found.log_f)
