"""Rows with bounds in a closed form, by a few walks.

The walks are the same from call to call, so a difference between two closed forms is far more
precise than either value. That is what a fold's own prior needs.
"""

import numpy as np
from jaxtyping import Float
from scipy import special

from jsetclass.models.augmented.imputations._ghk import ghk_path, latent_tiles, uniforms_for
from jsetclass.models.augmented.imputations._marginals import Observed, Removed, Scales, root_of
from jsetclass.models.conjugate import ClosedForm, Position
from jsetclass.models.data import Bounds, Rows, with_constant

WALKS = 8


def rough_log_likelihood(
    classes: ClosedForm,
    rows: Rows,
    bounds: Bounds,
    filled: Rows,
    weight: Float[np.ndarray, "n N"],
) -> Float[np.ndarray, "n N"]:
    """Each row is first taken out of the class that has counted it, ``filled``, with a ``weight``.

    Classes take the place of completions. Every row must have bounds.
    """
    n_classes = len(classes.df)
    root = root_of(classes.gram)
    root[..., :1] -= root[..., 1:] @ classes.origin[..., None]
    scales = Scales.of(root, root.shape[-1] - classes.d, 0.0, classes.nu)
    missing = np.isnan(with_constant(rows))
    bounds = bounds.padded(1)
    w = np.where(missing | bounds.cells, 0, with_constant(rows))
    uniforms = np.tile(uniforms_for(WALKS, classes.d), n_classes)

    def for_each_walk(field: np.ndarray) -> np.ndarray:
        return np.repeat(field, WALKS, axis=-1)

    log_f = np.empty(weight.shape)
    for tile in latent_tiles(missing, bounds, None, n_classes * WALKS):
        own = weight[tile.rows]
        removed = Removed(with_constant(filled[tile.rows])[..., None], own)
        seen = Observed(scales.roots, w[tile.rows], tile.latent, removed)
        at = scales.position(seen)._replace(v=classes.df - classes.d + 1 - (own > 0))
        nu = None if at.nu is None else for_each_walk(at.nu)
        leverage, ratio, half_log_det, v = map(for_each_walk, at[:4])
        at = Position(leverage, ratio, half_log_det, v, nu, at.k)
        seen.factor = for_each_walk(seen.factor)
        seen.b = for_each_walk(seen.b)
        within = ghk_path(seen, at, tile, uniforms[: len(tile.low)])
        terms = (within.at.log_density() - within.log_density).reshape(-1, n_classes, WALKS)
        log_f[tile.rows] = special.logsumexp(terms, axis=2) - np.log(WALKS)
    return log_f
