"""The mean of normal densities over draws, with passes over the draws only where they tell.

A draw's log density is c . features. Over the draws it has a centre, mean(c) . features, and a
variance v = features' cov(c) features, and the log of the mean density is centre + v / 2 up to
terms in v^1.5. That takes F^2 products, in place of L * F products and L exponentials.
"""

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
from jsetclass.models.draws._elliptical import EllipticalDraws, NormalDensity, SplitRows
from jsetclass.models.draws._mean import row_bytes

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


def judged_mean(mean: Any, draws: EllipticalDraws) -> tuple[Any, Any]:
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
        log_f[where], (weak[where], error[where]) = mean.log_f, judged_mean(mean, draws)
    if len(some := np.flatnonzero(weak.any(axis=1))):
        log_f[weak] = closed_form.log_likelihood(rows[some])[weak[some]]
    return Likelihood(log_f, weak * np.int8(CLOSED_FORM), error, repaired=True)
