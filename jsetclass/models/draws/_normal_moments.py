"""The mean of normal densities over draws, with passes over the draws only where they tell.

A draw's log density is c . features. Over the draws it has a centre, mean(c) . features, and a
variance v = features' cov(c) features, and the log of the mean density is centre + v / 2 up to
terms in v^1.5. That takes F^2 products, in place of L * F products and L exponentials.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jsetclass import _engine as engine
from jsetclass._arrays import Array, namespace
from jsetclass._engine import matmul
from jsetclass._progress import Progress, stage
from jsetclass.models._likelihood import CLOSED_FORM, Likelihood, Mean
from jsetclass.models.conjugate import ClosedForm
from jsetclass.models.data import Rows
from jsetclass.models.draws._elliptical import EllipticalDraws, NormalDensity, SplitRows, split
from jsetclass.models.draws._roots import row_bytes

# Where the closed form can step in, a mean needs this many effective draws. NUTS's draws are
# correlated, and among 20,000 rows a bar of 200 let errors in probability reach 0.048. Control
# variates remove much of that error.
FEWEST_PLAIN, FEWEST_WEIGHTED = 500, 250
# The normal family's posterior is round whatever the data, so NUTS always needs about this many
# draws for one independent draw of a density.
NUTS_CORRELATION = 1.2
# In a class with this many rows for each feature, log densities are near enough to normal.
ROWS_A_FEATURE = 50
# There, the moments serve for an entry with less variance, or less probability, than these.
SMALL_VARIANCE = 0.05
NEGLIGIBLE = 1e-4
# Effective draws are counted, unless their forecast is so many times above the bar or below it.
CLEARLY_ABOVE = 2.5
CLEARLY_BELOW = 8.0
# The rows that need a pass are taken in this many parts of a tile.
PARTS = 16


class NormalClasses(NamedTuple):
    densities: NormalDensity
    rows: Float[Array, "N"]  # what each class's posterior is worth: the less of its kappa and df

    @classmethod
    def of(cls, densities: NormalDensity, exact: Any) -> "NormalClasses":
        """``exact`` has the posteriors' ``gram`` and ``df``."""
        rows, xp = namespace(exact).minimum(exact.df, exact.gram[:, 0, 0]), namespace(exact)
        # Where no class is large enough for moments, a pass over the draws also gives the error.
        is_small = xp is np and rows.max() < ROWS_A_FEATURE * densities.typical.shape[1]
        if is_small and densities.changes is not None:
            densities = densities._replace(covariance=None)
        return cls(densities, rows)

    def row_bytes(self) -> int:
        n_classes, n_draws = self.densities.deviation.shape[:2]
        at_once = n_draws if self.densities.covariance is None else n_draws // PARTS
        return row_bytes(at_once, self.densities.frame.whiten.shape[-1]) + 32 * n_classes


def _fewest(is_weighted: bool) -> int:
    return FEWEST_WEIGHTED if is_weighted else FEWEST_PLAIN


def _sums_where(
    wanted: Bool[Array, "T"], density: NormalDensity, features: Float[Array, "F T"], power: int
) -> Float[jax.Array, "T"]:
    """``exp_sum``, at the ``wanted`` rows and a few others."""
    n = len(wanted)
    size = min(max(n // PARTS, 64), n)
    nothing = jnp.ones_like(features[0])

    def in_parts() -> jax.Array:
        place = jnp.where(wanted, jnp.cumsum(wanted) - 1, n)
        order = jnp.zeros(n, np.int32).at[place].set(jnp.arange(n, dtype=np.int32), mode="drop")

        def next_part(part: jax.Array, sums: jax.Array) -> jax.Array:
            rows = lax.dynamic_slice_in_dim(order, part * size, size)
            return sums.at[rows].set(density.exp_sum(features[:, rows], power))

        return lax.fori_loop(0, -(-wanted.sum() // size), next_part, nothing)

    return lax.cond(engine.in_any_member(jnp.any(wanted)), in_parts, lambda: nothing)


def _forecast_of_draws(
    n_draws: Any, excess: Float[Array, "T"], variance: Float[Array, "T"]
) -> jax.Array:
    """Of the effective draws. log(L / those) is K(2) - 2 K(1), for the cumulant function K.

    It takes K(t) = v t^2 / 2 / (1 + c t), with the c that gives K(1) = ``excess``.
    """
    c = jnp.maximum(variance / 2 / jnp.maximum(excess, 1e-3) - 1, -0.4)
    loss = jnp.where(variance < 0.02, variance, 2 * variance / (1 + 2 * c) - 2 * excess)
    return n_draws * jnp.exp(-jnp.maximum(loss, 0))


def _if_finite(log_f: Float[Array, "T"], effective: Float[Array, "T"]) -> Mean:
    return Mean(log_f, jnp.where(jnp.isfinite(log_f + effective), effective, 0))


def _mean_of_class(
    density: NormalDensity,
    features: Float[Array, "F T"],
    variance: Float[Array, "T"],
    wanted: Bool[Array, "T"],
) -> Mean:
    """Of exp(deviation @ features): by all draws where ``wanted``, and else by its moments."""
    total = _sums_where(wanted, density, features, 1)
    excess = jnp.where(wanted, jnp.log(total), variance / 2)
    effective = _forecast_of_draws(density.worth(), excess, variance)
    fewest = _fewest(density.log_weight is not None)
    above = (effective > CLEARLY_ABOVE * fewest) & (variance < 2)
    below = (effective < fewest / CLEARLY_BELOW) & (variance > 2)
    unclear = wanted & ~above & ~below & jnp.isfinite(total)
    squares = _sums_where(unclear, density, features, 2)
    return _if_finite(excess, jnp.where(unclear, total / squares * total, effective))


def _by_all_draws(rows: SplitRows, density: NormalDensity) -> Mean:
    mean, moves = density.exp_mean(features := density.frame.features(rows))
    error = None if moves is None else jnp.linalg.norm(moves, axis=1)
    return Mean(matmul(density.typical, features) + mean.log_f, mean.effective, error)


def normal_tile(
    tile: tuple[SplitRows, Int[Array, "T"], Bool[Array, "T"]], classes: NormalClasses
) -> Mean:
    """Each row is first left out of its ``own`` class, or of -1. Only moments can do that."""
    rows, own, present = tile
    densities = classes.densities
    if densities.covariance is None:
        return jax.tree.map(jnp.transpose, lax.map(partial(_by_all_draws, rows), densities))

    def moments(density: NormalDensity) -> tuple[Array, Array]:
        assert density.covariance is not None
        features = density.frame.features(rows)
        variance = jnp.sum(features * matmul(density.covariance, features), axis=0)
        return matmul(density.typical, features), jnp.maximum(variance, 0)

    centre, variance = lax.map(moments, densities)
    # Leaving a row out of its class turns mean(f) into 1 / mean(1 / f).
    sign = jnp.where(own[None, :] == jnp.arange(len(centre))[:, None], -1.0, 1.0)
    best_at_least = jnp.max(centre - variance * (sign < 0), axis=0, keepdims=True)
    at_most = centre + variance / 2 + 3 * jnp.sqrt(variance)
    by_moments = (variance <= SMALL_VARIANCE) | (at_most < best_at_least + np.log(NEGLIGIBLE))
    by_moments &= (classes.rows >= ROWS_A_FEATURE * densities.typical.shape[1])[:, None]

    def one_class(item: tuple[NormalDensity, Array, Array, Array]) -> Mean:
        density, sign, variance, wanted = item

        def by_draws() -> Mean:
            features = sign[None, :] * density.frame.features(rows)
            return _mean_of_class(density, features, variance, wanted)

        def by_moments_alone() -> Mean:
            n_draws = density.worth()
            return _if_finite(variance / 2, _forecast_of_draws(n_draws, variance / 2, variance))

        return lax.cond(engine.in_any_member(wanted.any()), by_draws, by_moments_alone)

    wanted = ~by_moments & present[None, :]
    found = lax.map(one_class, (densities, sign, variance, wanted))
    return Mean((centre + sign * found.log_f).T, found.effective.T)


def weakness_and_error(mean: Any, draws: EllipticalDraws) -> tuple[Any, Any]:
    """Which means are weak, and the others' errors.

    A mean that has no error gets one from its effective draws, which control variates stay below.
    """
    xp, weights = namespace(mean), draws.draw_weights
    weak = ~(mean.effective >= _fewest(weights is not None))
    if mean.error is not None:
        return weak, xp.where(weak, 0, mean.error)
    least = 1 / draws.shape[1] if weights is None else xp.sum(weights[..., 0] ** 2, axis=1)
    excess = 1 / xp.where(weak, np.inf, mean.effective) - least
    return weak, xp.sqrt(NUTS_CORRELATION * xp.maximum(excess, 0))


def normal_likelihood(
    draws: EllipticalDraws,
    closed_form: ClosedForm,
    rows: Rows,
    progress: Progress,
) -> Likelihood:
    """The means over draws of new rows. One that is weak gives way to the ``closed_form``."""
    advance = stage(progress, "likelihood", len(rows))
    shape = (len(rows), draws.shape[0])
    log_f = np.empty(shape)
    weak, error = np.empty(shape, bool), np.empty(shape, np.float32)
    for index, part, densities in draws.densities(rows):
        where = slice(None) if len(index) == len(rows) else index
        classes = NormalClasses.of(densities, closed_form)
        tiles = (part, np.full(len(part), -1, np.int32), np.ones(len(part), bool))
        size = classes.row_bytes()
        mean = engine.map_rows(
            normal_tile,
            tiles,
            classes,
            size,
            advance,
            using="jax",
            out_bytes=8 * shape[1],
            fused=True,
        )
        log_f[where], (weak[where], error[where]) = mean.log_f, weakness_and_error(mean, draws)
    if len(some := np.flatnonzero(weak.any(axis=1))):
        log_f[weak] = closed_form.log_likelihood(rows[some])[weak[some]]
    return Likelihood(log_f, weak * np.int8(CLOSED_FORM), error, repaired=True)


# Folds of complete normal rows, by reweighting the draws of the whole classes.
# A fold changes a class's posterior only through its Gram matrix and its df, whether by its rows or
# by its own prior. The log of the importance ratio (Gelfand, Dey & Chang 1992) is linear in those
# changes, with the coefficients of a row's log density. Rows that share a change make up a *line*.

LONGEST_LINE = 1024


def line_length(rows: int) -> int:
    """For folds of about so many rows. Few lengths occur, so that few compile."""
    return rows if rows < 16 else min(engine.padded_length(rows), LONGEST_LINE)


def _of_long_lines(lines: Any, shared: tuple[NormalClasses, Float[Array, "N L"]]) -> Mean:
    """Each line has weights of its own, and the moments that they give."""
    classes, log_det = shared

    def tilted(density: NormalDensity, log_det: Array, change: Float[Array, "F+1"]) -> Any:
        log_ratio = matmul(density.deviation, change[:-1]) + change[-1] * log_det
        return density.weighted(jax.nn.log_softmax(density.log_weight + log_ratio))

    def of_line(line: Any) -> Mean:
        *tile, change = line
        own = classes._replace(densities=jax.vmap(tilted)(classes.densities, log_det, change))
        mean = normal_tile(tuple(tile), own)
        return Mean(mean.log_f, jnp.minimum(mean.effective, own.densities.worth()[None]))

    return lax.map(of_line, lines)


def _of_short_lines(lines: Any, shared: tuple[NormalClasses, Float[Array, "N L"]]) -> Mean:
    """A change is added to the features, so that all lines share one product."""
    (rows, own, _, change), (classes, log_det) = lines, shared
    count, m = own.shape

    def of_class(item: tuple[Array, NormalDensity, Array, Array]) -> Mean:
        c, density, log_det, change = item
        features = density.frame.features(rows.reshape(count * m, -1, 2))
        wider = density._replace(deviation=jnp.column_stack([density.deviation, log_det]))
        # Leaving a row out of its class turns mean(f) into 1 / mean(1 / f).
        sign = jnp.where(own.ravel() == c, -1.0, 1.0)
        terms = jnp.pad(sign[None] * features, ((0, 1), (0, 0))) + jnp.repeat(change.T, m, axis=1)
        of_rows, moves = wider.exp_mean(terms)
        of_lines, common = jax.tree.map(lambda x: jnp.repeat(x, m, 0), wider.exp_mean(change.T))
        log_f = matmul(density.typical, features) + sign * (of_rows.log_f - of_lines.log_f)
        effective = jnp.minimum(of_rows.effective, of_lines.effective)
        return Mean(log_f, effective, jnp.linalg.norm(moves - common, axis=1))

    by_class = (jnp.arange(len(log_det)), classes.densities, log_det, change.swapaxes(0, 1))
    return jax.tree.map(lambda x: x.T.reshape(count, m, -1), lax.map(of_class, by_class))


def means_of_lines(
    rows: Float[Array, "B m q+d"],
    own: Int[Array, "B m"],
    real: Bool[Array, "B m"],
    change: tuple[Float[Array, "B N p p"], Float[Array, "B N"]],
    shared: tuple[NormalClasses, Float[Array, "N L"]],
    advance: Callable[[int], Any] = int,
) -> Mean:
    """Each row's mean density (B, m, N), once it has been left out of its ``own`` class, or -1.

    ``change`` is each line's in the classes' Gram matrices, in their frames, and in their df.
    ``shared`` has the classes, and the log determinant of each draw's root.
    """
    (gram, df), (classes, log_det) = change, shared
    xp, (i, j), m = namespace(change, shared), np.triu_indices(gram.shape[-1]), own.shape[1]
    features = xp.concatenate([gram[..., i, j], (df - gram[..., 0, 0])[..., None]], axis=-1)
    if m < LONGEST_LINE:  # Moments would cost more than they save.
        classes = classes._replace(densities=classes.densities._replace(covariance=None))
    shared = (classes, log_det - log_det.mean(axis=1, keepdims=True))
    kernel = _of_short_lines if classes.densities.covariance is None else _of_long_lines
    size = m * classes.row_bytes()
    lines = (split(rows), own, real, features)
    return engine.map_rows(
        kernel,
        lines,
        shared,
        size,
        advance,
        using="jax",
        out_bytes=8 * m * len(log_det),
        fused=True,
    )
