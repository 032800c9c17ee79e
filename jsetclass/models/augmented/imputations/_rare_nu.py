"""Degrees of freedom for imputations, with the rare values over-represented.

A far row's density falls like a power nu of its distance, so it comes almost wholly from values of
nu that a chain may never visit. Given a draw of the other parameters, nu is drawn again from a
grid: mostly by its posterior and sometimes evenly, with a weight that makes up for that. This is
defensive importance sampling (Hesterberg 1995).
"""

import numpy as np
from jaxtyping import Float
from scipy import special

from jsetclass.models.augmented._em import NU_RATE, NU_SHAPE

GRID = 24
EVEN_SHARE = 0.25
NU_RANGE = (0.3, 250.0)
# A larger class pins nu down, and the grid would cost more than all the rest.
MOST_ROWS_FOR_GRID = 400


def nu_grid(nu: Float[np.ndarray, "L"]) -> Float[np.ndarray, "grid"]:
    """Far beyond the draws on both sides."""
    ends = np.log(nu).mean() + np.array([-12, 8]) * max(np.log(nu).std(), 0.03)
    low = max(np.exp(ends[0]), min(NU_RANGE[0], nu.min() / 2))
    return np.geomspace(low, min(np.exp(ends[1]), NU_RANGE[1]), GRID)


def drawn_nu(
    grid: Float[np.ndarray, "grid"],
    distances: list[tuple[int, Float[np.ndarray, "m L"]]],
    count: int,
    rng: np.random.Generator,
) -> tuple[Float[np.ndarray, "L"], Float[np.ndarray, "L"]]:
    """nu and its log weight, from rows' numbers of traits and their squared distances."""
    log_p = np.tile(NU_SHAPE * np.log(grid) - NU_RATE * grid, (count, 1))
    for k, distance in distances:
        constant = (
            special.gammaln((grid + k) / 2) - special.gammaln(grid / 2) - k / 2 * np.log(grid)
        )
        narrow = np.minimum(distance, 1e30).astype(np.float32)
        logs = [np.log(1 + narrow * np.float32(1 / nu)).sum(axis=0) for nu in grid]
        log_p += len(distance) * constant - (grid + k) / 2 * np.transpose(logs)
    log_p = special.log_softmax(log_p, axis=1)
    proposal = (1 - EVEN_SHARE) * np.exp(log_p) + EVEN_SHARE / GRID
    chosen = np.sum(np.cumsum(proposal, axis=1)[:, :-1] < rng.random((count, 1)), axis=1)
    return grid[chosen], (log_p - np.log(proposal))[np.arange(count), chosen]
