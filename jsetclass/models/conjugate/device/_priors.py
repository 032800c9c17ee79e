"""The default prior, without covariates, for each of a tile of folds."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from jsetclass._engine import unfused, vector_width
from jsetclass._groups import shuffled
from jsetclass.models.conjugate._empirical_bayes import EXCESS_DF
from jsetclass.models.conjugate._update import batch_count, moment_seconds, run_length
from jsetclass.models.conjugate.device._algebra import (
    LEAST_SHARE,
    applied,
    bounded_log_gamma,
    congruent,
    diagonal,
    identity,
    outer,
    product,
    repeat,
    scatter,
    summed,
    tridiagonal,
    whitening,
)
from jsetclass.models.conjugate.device._moments import ClassMoments, Units


def _candidate_excesses() -> Float[Array, "81"]:
    # A copy, since JAX remembers a constant's type by its identity, even if 64 bits are switched.
    return jnp.asarray(EXCESS_DF.copy())


class Priors(NamedTuple):
    """A column that is not kept has mean 0 and scale 1, and counts for nothing."""

    mean: Float[Array, "d #N B"]
    kappa: Float[Array, "#N B"]
    df: Float[Array, "#N B"]
    scale: Float[Array, "d d #N B"]


class Others(NamedTuple):
    """The rows outside each batch."""

    rows: Int[Array, "N B"]
    mean: Float[Array, "d N B"]
    scatter: Float[Array, "d d N B"]

    @classmethod
    def of(
        cls, classes: ClassMoments, z: Float[Array, "d m B"], member: Bool[Array, "N m B"]
    ) -> "Others":
        """``member`` says which class each row z of each batch is in."""
        if z.shape[1] == 1:
            total = z * member[:, 0]
            gram = z[:, None] * total
        else:
            total = product(z, member.swapaxes(0, 1).astype(z.dtype))
            gram = jnp.moveaxis(lax.map(lambda own: scatter(z, own), member), 0, 2)
        rows = classes.rows[:, None] - member.sum(axis=1)
        total = classes.total[..., None] - total
        offset = total / jnp.maximum(rows, 1)
        spread = classes.gram[..., None] - gram - total[:, None] * offset
        return cls(rows, classes.origin[..., None] + offset, jnp.where(rows > 1, spread, 0))


def _evidence_of_counts(rows: Int[Array, "*each"], kept: Bool[Array, "d"]) -> Array:
    """(*each, 81): the terms of a class's log marginal likelihood that depend only on its size."""
    excess = _candidate_excesses()
    d = kept.sum()

    def add_trait(j: int, total: Array) -> Array:
        k = jnp.maximum(d + 1 - j, 1).astype(excess.dtype)
        term = bounded_log_gamma(excess + rows[..., None], k) - bounded_log_gamma(excess, k)
        return total + jnp.where(j < d, term, 0)

    first = -d * (d + 1) / 4 * jnp.log1p(rows[..., None] / excess)
    return lax.fori_loop(0, len(kept), add_trait, first)


def evidence_without_one_row(classes: ClassMoments, units: Units) -> Float[Array, "N 81"]:
    """The evidence of the counts, by the class that loses a row: few values, and dear ones."""
    rows = jnp.maximum(classes.rows - jnp.arange(2)[:, None], 0)
    whole, less = _evidence_of_counts(rows, units.kept)
    return whole.sum(axis=0) + (less - whole)


def _evidence_of_spread(
    spread: Float[Array, "d d N B"], rows: Int[Array, "N B"], d: Int[Array, ""]
) -> Float[Array, "B 81"]:
    """The other terms: -(df + n) / 2 * log det((excess * I + spread) / (excess + n)).

    Where a class is like the others that matrix is near I, so nothing large has to cancel.
    """
    middle, before = (part[..., None] for part in tridiagonal(spread))
    excess = _candidate_excesses()
    n = rows[..., None]

    def next_pivot(j: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        pivot, total = state
        own = jnp.maximum(middle[j] - before[j] / pivot, 0)
        ratio = (excess + own) / (excess + n)
        # log1p, from the cheaper log and what rounding took from its argument.
        lost = jnp.where(ratio > 0.5, ((own - n) / (excess + n) - (ratio - 1)) / ratio, 0)
        return excess + own, total + jnp.log(ratio) + lost

    ones = jnp.ones((*rows.shape, len(excess)), spread.dtype)
    log_det = repeat(len(spread), next_pivot, (ones, jnp.zeros_like(ones)))[1]
    return -summed((excess + d + 1 + n) / 2 * log_det)


def _covariance(
    others: Others, units: Units, classes: ClassMoments
) -> tuple[Float[Array, "d d B"], Bool[Array, "B"]]:
    """The pooled covariance, shrunk towards its diagonal in the table's own columns.

    The second result says whether enough of each column was left for it to be precise.
    """
    kept = units.kept[:, None]
    n = others.rows.sum(axis=0)
    d = kept.sum()
    freedom = jnp.maximum(n - (others.rows > 0).sum(axis=0), 0)
    restore = units.restore[..., None]
    pooled = summed(jnp.moveaxis(others.scatter, 2, 0))
    within = diagonal(congruent(restore, pooled))
    full = diagonal(congruent(restore, classes.gram.sum(axis=2, keepdims=True)))
    means = applied(restore[..., None], others.mean)
    centre = jnp.sum(others.rows * means, axis=1, keepdims=True) / jnp.maximum(n, 1)
    overall = (within + jnp.sum(others.rows * (means - centre) ** 2, axis=1)) / jnp.maximum(n, 1)

    # In these units each column of the whole table has an overall variance of 1.
    varies = full > 0
    is_enough = (within >= LEAST_SHARE * full) & (overall >= LEAST_SHARE)
    is_precise = is_enough.all(axis=0, where=kept)
    within /= jnp.maximum(freedom, 1)
    shrinkage = jnp.maximum((d + 1) / (freedom + d + 1), 1e-5)
    # A trait that no class varies in gets a small share of its overall variance.
    instead = jnp.where(freedom > 0, 1e-4, 1.0) * overall - (1 - shrinkage) * within
    added = jnp.where(kept, jnp.where(varies, shrinkage * within, instead), 0)
    added = congruent(units.whiten[..., None], identity(pooled) * added)
    covariance = (1 - shrinkage) * pooled / jnp.maximum(freedom, 1) + added
    return jnp.where(outer(kept) & is_precise, covariance, identity(pooled)), is_precise


def priors_without(
    z: Float[Array, "d m B"],
    member: Bool[Array, "N m B"],
    units: Units,
    classes: ClassMoments,
    of_counts: Float[Array, "B 81"] | None = None,
) -> tuple[Priors, Bool[Array, "B"]]:
    """The prior of the rows outside each batch z, and whether subtracting left it precise."""
    others = Others.of(classes, z, member)
    covariance, is_precise = _covariance(others, units, classes)
    return priors_of(others, covariance, units.kept, of_counts), is_precise


def priors_of(
    others: Others,
    covariance: Float[Array, "d d B"],
    columns: Bool[Array, "d"],
    of_counts: Float[Array, "B 81"] | None = None,
) -> Priors:
    """From the classes' moments in these ``columns``, and the covariance that they share."""
    if of_counts is None:
        of_counts = _evidence_of_counts(others.rows, columns).sum(axis=0)
    whiten = whitening(covariance)[:, :, None]
    kept = columns[:, None]
    d = kept.sum()
    rows = others.rows
    n_classes = (rows > 0).sum(axis=0)
    means = jnp.where(kept[:, None] & (rows > 0), others.mean, 0)
    centre = means.sum(axis=1, keepdims=True) / jnp.maximum(n_classes, 1)
    offsets = applied(whiten, (means - centre) * (rows > 0))
    between = summed(summed(offsets**2)) / jnp.maximum(d * jnp.maximum(n_classes - 1, 1), 1)
    kappa = 1 / jnp.maximum(between, 1)

    spread = congruent(whiten, others.scatter) + kappa * rows / (kappa + rows) * outer(offsets)
    spread = jnp.where(outer(kept)[:, :, None], spread, identity(spread) * rows)
    evidence = of_counts + _evidence_of_spread(spread, rows, d)
    is_best = evidence == unfused(evidence.max(axis=1, keepdims=True))
    excess = jnp.where(is_best, _candidate_excesses(), np.inf).min(axis=1)
    scale = (excess * covariance)[:, :, None]
    return Priors(centre, kappa[None], (excess + d + 1)[None], scale)


class BatchLayout(NamedTuple):
    """Which rows share a prior: the host's batches, as a rectangle of row numbers.

    ``rows`` is the rectangle, with n for padding. Row i lies at rows[batch[i], place[i]].
    Where each row is a batch, the table as it lies is the rectangle, and there is no ``place``.
    """

    rows: Int[Array, "batches m"]
    batch: Int[Array, "n"]
    place: Int[Array, "n"] | None

    @classmethod
    def stratified(cls, y: Int[Array, "n"], n_classes: int, d: int) -> "BatchLayout":
        n = len(y)
        row = jnp.arange(n)
        count = batch_count(n, d, n, moment_seconds(n_classes, d + 1))
        if count == n:
            return cls(row[:, None], row, None)
        run = run_length(n, count)
        order = jnp.asarray(shuffled(len(y[::run])))
        order = order[jnp.argsort(y[::run][order], stable=True)]
        runs = jnp.pad(run * order, (0, -len(order) % count), constant_values=n).reshape(-1, count)
        rows = jnp.minimum(runs.T[..., None] + np.arange(run), n).reshape(count, -1)
        padding = -rows.shape[1] % vector_width() if run > 1 else 0
        rows = jnp.pad(rows, ((0, 0), (0, padding)), constant_values=n)
        turn = jnp.zeros_like(order).at[order].set(jnp.arange(len(order)))[row // run]
        return cls(rows, turn % count, turn // count * run + row % run)

    @property
    def real(self) -> Bool[Array, "batches m"]:
        """False for padding."""
        return self.rows < len(self.batch)

    def split(self, values: Shaped[Array, "n *each"]) -> Shaped[Array, "batches m *each"]:
        return values[:, None] if self.place is None else values.at[self.rows].get(mode="clip")

    def joined(self, values: Shaped[Array, "batches m *each"]) -> Shaped[Array, "n *each"]:
        return values[:, 0] if self.place is None else values[self.batch, self.place]
