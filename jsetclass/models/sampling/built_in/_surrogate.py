"""The conjugate surrogate in JAX: the twin of ``conjugate._em``.

EM fills and weighs the rows. Their moments give the default prior, and say what each fold's own
prior would change. Gram matrices are of w = (1, v - origin), with an origin for each class.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jsetclass import _engine as engine
from jsetclass._engine import matmul
from jsetclass.models._small_matrices import (
    applied,
    diagonal,
    identity,
    marginal_distance,
    outer,
    product,
    summed,
    whitening,
)
from jsetclass.models.conjugate import (
    Moments,
    Position,
    Prior,
    default_priors,
    overlaid,
    pooled_fit,
    prior_gram,
)
from jsetclass.models.conjugate._em import EM_ROUNDS, NU_GRID, NU_RATE, NU_SHAPE
from jsetclass.models.conjugate.device import members, of_own_class
from jsetclass.models.draws import student_constant

# Folds beyond so many share their priors. A prime, so that a table's cycles do not align with it.
MOST_PRIORS = 101
# What keeps collinear columns apart in float32, in units of their spread.
RIDGE = 1e-4
# With heavy tails, chains under each fold's own prior have differed from its shift by this share.
OF_TAILS = 0.06


class RowMoments(NamedTuple):
    """Each row as EM expects it. ``spread`` is the covariance of its missing traits."""

    rows: Float[Array, "q+d n"]
    weight: Float[Array, "n"]
    spread: Float[Array, "d d n"]

    def origins(self, y: Int[Array, "n"], n_classes: int) -> Float[Array, "N q+d"]:
        total = engine.segment_sum((self.rows * self.weight).T, y, n_classes)
        return total / jnp.maximum(engine.segment_sum(self.weight, y, n_classes), 1e-30)[:, None]

    def w(self, origin: Float[Array, "N q+d"], y: Int[Array, "n"]) -> Float[Array, "p n"]:
        return jnp.pad(self.rows - of_own_class(origin.T, y), ((1, 0), (0, 0)), constant_values=1)

    def grams(self, w: Float[Array, "p n"], part: Int[Array, "n"], parts: int) -> Array:
        """(parts, p, p)."""
        first = len(w) - len(self.spread)
        each = outer(w) * self.weight + jnp.pad(self.spread, ((first, 0), (first, 0), (0, 0)))
        return jnp.moveaxis(engine.segment_sum(each, part, parts, axis=2), -1, 0)


class Conjugate(NamedTuple):
    """Each class's prior, and its posterior: ``gram`` and ``df`` include the prior's."""

    prior_gram: Float[Array, "N p p"]
    prior_df: Float[Array, "N"]
    gram: Float[Array, "N p p"]
    df: Float[Array, "N"]


def whitening_of_each(grams: Float[Array, "N p p"]) -> Float[Array, "N p p"]:
    return jnp.moveaxis(whitening(jnp.moveaxis(grams, 0, -1)), -1, 0)


def _default_prior(moments: Moments, kept: Bool[Array, "d"]) -> Prior:
    """Of standard rows. What EM has filled in for a trait that is not kept counts for nothing."""
    q = moments.origin.shape[1] - len(kept)
    used = jnp.append(jnp.ones(1 + q, bool), kept)
    one = Moments(
        moments.rows[None], (moments.origin * used[1:])[None], (moments.gram * outer(used))[None]
    )
    found = default_priors(one, pooled_fit(one, q, jnp.ones_like(one.origin[:, 0]), 1e-10, kept))
    prior = Prior(*(field[0, 0] for field in found))
    # The kept traits' marginal then has the df that was found for them.
    return prior._replace(df=prior.df + jnp.sum(~kept))


class TracedSurrogate(NamedTuple):
    """``given`` is the user's prior. ``nu`` is ``None`` for the normal family."""

    rows: RowMoments
    y: Int[Array, "n"]
    origin: Float[Array, "N q+d"]
    nu: Float[Array, "N"] | None
    kept: Bool[Array, "d"]
    given: Prior | None

    def conjugate(self, count: Int[Array, "N"], gram: Float[Array, "N p p"]) -> Conjugate:
        """Of classes with these moments, under the prior that they make."""
        prior = overlaid(self.given, _default_prior(Moments(count, self.origin, gram), self.kept))
        of_prior = prior_gram(prior, self.origin)
        df = jnp.broadcast_to(prior.df, count.shape).astype(gram.dtype)
        return Conjugate(of_prior, df, gram + of_prior, df + count)

    def of_all_rows(self) -> Conjugate:
        n_classes = len(self.origin)
        gram = self.rows.grams(self.rows.w(self.origin, self.y), self.y, n_classes)
        return self.conjugate(members(self.y, n_classes).sum(axis=1), gram)


def _likeliest_nu(
    distance: Float[Array, "n"], k: Int[Array, "n"], y: Int[Array, "n"], n_classes: int
) -> Float[Array, "N"]:
    """Each class's nu at the mode of its log."""
    nu = jnp.asarray(NU_GRID.copy())
    k, distance = k[:, None], distance[:, None]
    terms = student_constant(nu, k) - (nu + k) / 2 * jnp.log1p(distance / nu)
    log_p = engine.segment_sum(terms, y, n_classes) + NU_SHAPE * jnp.log(nu) - NU_RATE * nu
    return engine.take(nu, log_p.argmax(axis=1))


def _em_round(fit: TracedSurrogate, missing: Bool[Array, "d n"]) -> TracedSurrogate:
    d, n = missing.shape
    n_classes, y = len(fit.origin), fit.y
    classes = fit.of_all_rows()
    root = whitening_of_each(classes.gram)[:, -d:] * jnp.sqrt(classes.df)[:, None, None]
    root = of_own_class(root.reshape(n_classes, -1).T, y).reshape(d, -1, n)
    residual = applied(root, fit.rows.w(fit.origin, y))
    distance, move, whiten = marginal_distance(root[:, -d:], residual, missing)
    spread = product(whiten.swapaxes(0, 1), whiten) * outer(missing)
    weight, nu = fit.rows.weight, fit.nu
    if nu is not None:
        k = d - missing.sum(axis=0)
        nu = _likeliest_nu(distance, k, y, n_classes)
        weight = (engine.take(nu, y) + k) / (engine.take(nu, y) + distance)
    moved = fit.rows.rows + jnp.pad(move, ((len(fit.rows.rows) - d, 0), (0, 0)))
    rows = RowMoments(moved, weight, spread)
    return fit._replace(rows=rows, origin=rows.origins(y, n_classes), nu=nu)


def surrogate_by_em(
    rows: Float[Array, "n q+d"],
    y: Int[Array, "n"],
    n_classes: int,
    heavy: bool,
    kept: Bool[Array, "d"],
    given: Prior | None,
) -> TracedSurrogate:
    """A missing value starts at its class's mean, with the variance within classes."""
    d = len(kept)
    seen = ~jnp.isnan(rows)
    total, count = (engine.segment_sum(x, y, n_classes) for x in (jnp.nan_to_num(rows), seen * 1.0))
    origin = total / jnp.maximum(count, 1)
    expected = of_own_class(origin.T, y)
    filled = jnp.where(seen.T, rows.T, expected)
    variance = jnp.sum((filled - expected) ** 2, axis=1) / jnp.maximum(seen.sum(axis=0), 1)
    missing = ~seen.T[-d:]
    spread = jnp.eye(d)[..., None] * missing * variance[-d:, None]
    nu = jnp.full(n_classes, NU_GRID[-1], rows.dtype) if heavy else None
    start = RowMoments(filled, jnp.ones_like(filled[0]), spread)
    first = TracedSurrogate(start, y, origin, nu, kept, given)
    return lax.fori_loop(0, EM_ROUNDS, lambda _, fit: _em_round(fit, missing), first)


def _log_predictive(
    w: Float[Array, "p T"], gram: Float[Array, "p p T"], v: Array, nu: Array | None, d: int
) -> Float[Array, "T"]:
    """Each row has its own Gram matrix."""
    seen = ~jnp.isnan(w)
    whiten = whitening(jnp.where(outer(seen), gram, identity(gram)))
    z = applied(whiten, jnp.where(seen, w, 0))
    k, leverage = seen[-d:].sum(axis=0), summed(z[:-d] ** 2)
    half_log_det = -summed(jnp.log(diagonal(whiten)[-d:]))
    ratio = summed(z[-d:] ** 2) / (1 + leverage)
    return Position(leverage, ratio, half_log_det, v, nu, k).log_density()  # type: ignore[return-value]


def _tile_of_shifts(tile: tuple[Array, Array], shared: Any) -> Float[Array, "T N"]:
    rows, batch = tile
    by_class, kept = shared

    def one_class(item: Any) -> Float[Array, "T"]:
        grams, df, origin, nu = item
        w = jnp.pad((rows - origin).T, ((1, 0), (0, 0)), constant_values=1)
        grams, v = jnp.moveaxis(grams[:, batch], 1, -1), df[:, batch] - len(kept) + 1
        own, whole = jax.vmap(lambda gram, v: _log_predictive(w, gram, v, nu, len(kept)))(grams, v)
        return own - whole

    return lax.map(one_class, by_class).T


def shift_of_own_priors(
    fit: TracedSurrogate, rows: Float[Array, "n q+d"], fold: Int[Array, "n"], n_folds: int
) -> Float[Array, "n N"]:
    """What a prior that has not seen a row's fold, in place of the table's, adds to its log f.

    It is the twin of ``conjugate.prior_shift``. Each batch of folds is left out by adding up the
    others, so nothing has to cancel.
    """
    n_classes, batches = len(fit.origin), min(n_folds, MOST_PRIORS)
    part, parts = fold % batches * n_classes + fit.y, batches * n_classes
    grams = fit.rows.grams(fit.rows.w(fit.origin, fit.y), part, parts)
    counts = engine.segment_sum(jnp.ones_like(part), part, parts).reshape(batches, n_classes)
    grams = matmul(1 - jnp.eye(batches), grams.reshape(batches, -1))
    whole = fit.of_all_rows()
    grams, counts = grams.reshape(batches, *whole.gram.shape), counts.sum(axis=0) - counts
    own = jax.vmap(fit.conjugate)(counts, grams)
    both = (
        jnp.stack([own.gram, grams + whole.prior_gram]),
        jnp.stack([own.df, counts + whole.prior_df]),
    )
    by_class = (*(jnp.moveaxis(x, 2, 0) for x in both), fit.origin, fit.nu)
    size = 64 * whole.gram[0].size
    return engine.map_rows(_tile_of_shifts, (rows, fold % batches), (by_class, fit.kept), size)


def error_of_shift(
    fit: TracedSurrogate,
    rows: Float[Array, "n q+d"],
    shift: Float[Array, "n N"],
    fold: Int[Array, "n"],
) -> Float[Array, "n N"]:
    """How far the surrogate's shift may be from the model's.

    An outlier stays in what EM has filled in for other rows. The host runs EM again without its
    fold. Here all the rows that share that fold's prior get an error instead.
    """
    w = fit.rows.w(fit.origin, fit.y)
    scatter = fit.rows.grams(w, jnp.zeros_like(fit.y), 1)[0, 1:, 1:]
    scatter += jnp.diag(RIDGE * jnp.diag(scatter) + (jnp.diag(scatter) == 0))
    share = fit.rows.weight * summed(matmul(whitening(scatter), w[1:]) ** 2)
    odds = share / jnp.maximum(1 - share, RIDGE)
    missing = jnp.max(jnp.isnan(rows[:, -len(fit.kept) :]).mean(axis=0) * fit.kept)
    leak = -jnp.expm1(-missing * odds)
    batch = fold % MOST_PRIORS
    in_prior = engine.take(engine.segment_max(leak, batch, MOST_PRIORS), batch)[:, None]
    of_outliers = jnp.hypot(
        (len(rows) * odds * leak / 4)[:, None], in_prior * (jnp.abs(shift) + jnp.sqrt(in_prior))
    )
    return jnp.hypot(shift * OF_TAILS * (fit.nu is not None), of_outliers)
