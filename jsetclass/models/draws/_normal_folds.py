"""Folds of complete normal rows, by reweighting the draws of the whole classes.

A fold changes a class's posterior only through its Gram matrix and its df, whether by its rows or
by its own prior. The log of the importance ratio (Gelfand, Dey & Chang 1992) is linear in those
changes, with the coefficients of a row's log density. Rows that share a change make up a *line*.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jsetclass import _engine as engine
from jsetclass._arrays import Array, namespace
from jsetclass._engine import matmul
from jsetclass.models._likelihood import Mean
from jsetclass.models.draws._elliptical import NormalDensity, split
from jsetclass.models.draws._normal_moments import NormalClasses, normal_tile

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
