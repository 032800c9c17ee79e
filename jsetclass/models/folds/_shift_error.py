"""How far the stand-in's account of a fold's own prior may be off.

The stand-in is exact for complete normal rows, and rougher the more there is to complete. The
constants come from comparing it with chains under each fold's own prior.
"""

import numpy as np
from jaxtyping import Float

from jsetclass.models.folds._stand_in import StandIn

# Shares of the shift: for each root of the share of cells that censoring leaves unknown, and for
# heavy tails.
OF_BOUNDS = 0.7
OF_TAILS = 0.06
ROWS_A_TRAIT = 10


def _odds_of_spread(stand_in: StandIn) -> Float[np.ndarray, "n"]:
    """Each row's part in the classes' pooled scatter, over the other rows', where that is most."""
    em = stand_in.em
    assert em is not None
    scatter = em.moments.within()
    offset = (em.moments.mean() - em.moments.origin)[stand_in.y]
    residual = (em.filled[:, 1:] - offset) * np.sqrt(em.weight)[:, None]
    share = np.max(residual**2 / np.diag(scatter).clip(min=1e-300), axis=1)
    if len(share) > ROWS_A_TRAIT * len(scatter):
        share = np.sum(residual @ np.linalg.pinv(scatter, hermitian=True) * residual, axis=1)
    return share / np.maximum(1 - share, 1e-9)


def shift_error(stand_in: StandIn, shift: Float[np.ndarray, "n N"]) -> Float[np.ndarray, "n N"]:
    missing = np.isnan(stand_in.rows[:, stand_in.q :])
    rough = np.abs(shift) * OF_TAILS * (stand_in.nu is not None)
    if stand_in.bounds and stand_in.em:
        # Under another prior all bounded cells would move. So every class can be off, by as much
        # as the row's own has shifted.
        own = shift[np.arange(len(shift)), stand_in.y, None]
        of_bounds = OF_BOUNDS * np.sqrt(max(stand_in.em.unknown.mean(), 0) / stand_in.d)
        rough = np.hypot(rough, of_bounds * np.hypot(shift, own))

    # An outlier has widened what the pilot filled in for all other rows, and stays in their cells
    # when it is taken out. That lowers its squared distance, n * odds, by about this share.
    odds = _odds_of_spread(stand_in)
    leak = -np.expm1(-missing.mean(axis=0).max() * odds)
    of_outliers = np.minimum(len(odds) * odds * leak / 4, 1e4)
    return np.hypot(rough, of_outliers[:, None]).astype(np.float32)
