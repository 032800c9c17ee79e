"""Every fold in closed form, under a given prior or under one that has not seen its batch.

A fold's statistics are the table's less its own. If the fold holds nearly all of some direction's
spread, as a row with a far cell does, the difference is only rounding, and a fit without it may
even drop a column. For such a fold the table is gone through again without it, by the same steps.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jsetclass import _engine as engine
from jsetclass._arrays import Array, namespace
from jsetclass._groups import by_first_appearance, fold_count, stratified_split
from jsetclass._invalid import nan_unless
from jsetclass._progress import Progress
from jsetclass.models.conjugate._empirical_bayes import ByLevel
from jsetclass.models.conjugate._own_priors import Batches, Pass, batch_count, pass_over
from jsetclass.models.conjugate._posteriors import Distance
from jsetclass.models.conjugate._scores import scored_as_a_rectangle, scored_raggedly
from jsetclass.models.conjugate._statistics import Sample
from jsetclass.models.data import Rows, Standardiser, columns_of

# What a row still needs: its class without its fold; a prior without its batch; or the first pass.
NEEDS_CLASS, NEEDS_PRIOR, NEEDS_ALL = np.arange(1, 4, dtype=np.int32)
# A column is constant where a fold leaves less than this share of its sum of squares.
ROUNDING = 1e-12
# A batch of over so many times the mean size is refitted, so that the others need no such padding.
LARGE_BATCH = 16


class LeftOut(NamedTuple):
    """``refitted`` marks the rows of the later passes. Only NumPy rows get a ``distance``."""

    log_f: Float[Any, "n N"]
    refitted: Bool[Any, "n"]
    distance: Any  # of each row, from its own class


class Folds:
    """A ``sample``'s folds: its ``groups``, or else its rows. Their ``batches`` share priors.

    Traced groups have no fixed shape to be subtracted in, so each of the ``n_groups`` is refitted.
    ``effort`` scales the number of batches, and ``order`` is as in ``stratified_split``.
    ``columns`` are those of all the rows, if they are known.
    """

    def __init__(
        self,
        sample: Sample,
        groups: Any = None,
        n_groups: int = 0,
        *,
        effort: float = 1.0,
        order: slice | None = None,
        columns: Standardiser | None = None,
        progress: Progress = None,
    ) -> None:
        self.sample, self.groups, self.n_groups = sample, groups, n_groups
        self.xp = xp = namespace(sample, groups)
        self.fold = xp.arange(len(sample.y)) if groups is None else groups
        self.progress = progress
        self._passes: dict[Any, Pass] = {}
        subtracts = sample.prior_is_estimated and (xp is np or groups is None)
        # A program finds the columns in its first pass, so as to compile that step once.
        self.columns = columns or (None if subtracts and xp is not np else self._columns_of(None))
        self.batches = self._dealt(effort, order) if subtracts else None
        self.batch = self.fold if self.batches is None else self.batches.batch

    def _dealt(self, effort: float, order: slice | None) -> Batches:
        (n, width), y, groups = self.sample.rows.shape, self.sample.y, self.groups
        width, q = width if self.columns is None else int(self.columns.kept.sum()), self.sample.q
        # Priors by level take twice the work.
        n_classes = self.sample.n_classes * (1 + isinstance(self.sample.recipe, ByLevel))
        count = batch_count(n, fold_count(n, groups), (n_classes, q, width - q), effort)
        if groups is None:
            return Batches.stratified(y if order is None else by_first_appearance(y), count)
        batch = stratified_split(y, groups, count, order)
        return Batches.of(
            batch, count, min(int(np.bincount(batch).max()), LARGE_BATCH * -(-n // count))
        )

    def _columns_of(self, used: Any, least_spread: Any = 0.0) -> Standardiser:
        return columns_of(self.sample.rows, used, least_spread, self.sample.rounding)

    def first_pass(self) -> Pass:
        """The one of all rows, whose priors came by subtraction."""
        if (0, NEEDS_ALL) not in self._passes:
            y, columns = self.sample.y, self.columns or self._columns_of(None)
            self._passes[0, NEEDS_ALL] = pass_over(
                self.sample, (y, y), columns, self.batches, y >= 0, self.progress
            )
        return self._passes[0, NEEDS_ALL]

    def _next_pass(self, at: Any, state: tuple[LeftOut, Array, Array, Array]) -> Any:
        """The state has what each row needs, and the whole table's columns and their spreads."""
        (found, needs, kept, spread), xp, y = state, self.xp, self.sample.y
        row, need = needs.argmax(), needs.max()
        is_first = need == NEEDS_ALL
        in_batch, in_fold = ((own == own[row]) & ~is_first for own in (self.batch, self.fold))
        is_alone = (need == NEEDS_CLASS) | (in_batch == in_fold).all()
        wanted = (is_first | xp.where(is_alone, in_fold, in_batch)) & (need > 0)
        classes = (xp.where(in_batch, -1, y), xp.where(in_fold & is_alone, -1, y))

        columns = self.columns
        if columns is None or (self.sample.prior_is_estimated and (xp is not np or not is_first)):
            least = spread * ~is_first * xp.sqrt(ROUNDING * len(y) / xp.sum(~in_batch).clip(1))
            columns = self._columns_of(~in_batch, xp.where(kept, least, np.inf))
        kept, spread = engine.choose(is_first, (columns.kept, columns.spread), (kept, spread))
        # A column that only a fold drops still counts for its unit in log f.
        for_dropped = -xp.sum(xp.log(spread) * ~columns.kept)

        if xp is np and not columns.kept[self.sample.q :].any():
            found.log_f[wanted], found.distance.k[wanted] = for_dropped, 0
            return found._replace(refitted=found.refitted | wanted), needs * ~wanted, kept, spread
        if xp is not np:
            own = pass_over(self.sample, classes, columns, self.batches, wanted, None)
        elif is_first:
            own = self.first_pass()
        elif (row, need) in self._passes:
            own = self._passes[row, need]
        else:
            own = pass_over(self.sample, classes, columns, None, wanted, None)
            self._passes[row, need] = own
        is_whole = at is None and self.groups is None and self.sample.weight is None
        if xp is not np or (is_first and is_whole):
            log_f, is_precise, distance = scored_as_a_rectangle(own, classes[1], wanted)
            log_f += for_dropped
            log_f = log_f if xp is np else engine.choose(wanted, log_f, found.log_f)
            found = found._replace(log_f=log_f, distance=distance)
        else:
            by_row, into = (classes[1], self.groups), (found.log_f, found.distance)
            rows = self.sample.rows if at is None else at
            is_precise = scored_raggedly(own, by_row, wanted, rows, into)
            found.log_f[wanted if for_dropped else slice(0)] += for_dropped
        has_prior = own.is_precise[0 if own.batches is None else self.batch]
        needs = xp.where(wanted, xp.where(has_prior, NEEDS_CLASS * ~is_precise, NEEDS_PRIOR), needs)
        return found._replace(refitted=found.refitted | wanted & ~is_first), needs, kept, spread

    def left_out(self, at: Rows | None = None) -> LeftOut:
        """Each row's likelihoods without its fold, in the sample's units.

        ``at`` is the same NumPy rows with some traits missing. A traced row that the passes do not
        reach gets NaN.
        """
        xp, (n, width), dtype = self.xp, self.sample.rows.shape, self.sample.rows.dtype
        step = partial(self._next_pass, at)
        distance = Distance(np.zeros(n), np.zeros(n), np.ones(n)) if xp is np else None
        found = LeftOut(xp.zeros((n, self.sample.n_classes), dtype), xp.zeros(n, bool), distance)
        refits_all = xp is not np and self.groups is not None
        whole = self.columns or Standardiser(xp.ones(width, bool), None, xp.ones(width, dtype))
        state = (
            found,
            xp.full(n, NEEDS_CLASS if refits_all else NEEDS_ALL),
            whole.kept,
            whole.spread,
        )
        if xp is np:
            return engine.repeat_while(lambda state: state[1].any(), step, state)[0]

        def if_pending(_: int, state: Any) -> Any:
            is_pending = engine.in_any_member(state[1].any())
            return lax.cond(is_pending, checkpointed, lambda same: same, state)

        # The leverages in a class, and in the whole table, each sum to at most d + 1. That bounds
        # the passes, and a loop with a bound has a gradient.
        most = 1 + 2 * min(n, (self.sample.n_classes + 1) * (width + 1))
        checkpointed = jax.checkpoint(step, prevent_cse=False)
        found, needs, *_ = lax.fori_loop(
            0, self.n_groups if refits_all else most, if_pending, state
        )
        return found._replace(log_f=nan_unless(needs[:, None] <= 0, found.log_f))
