"""The Student-t's density given an imputation, with the new row's own weight integrated out.

A row of weight w has the closed form's t, with 1/w + h in place of 1 + h. With s = log w and D
its squared distance, what depends on s is

    g(s) = (nu + k)/2 s - nu/2 w + v/2 log(1 + h w) - (v + k)/2 log(1 + (h + D) w).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from jsetclass._engine import chunks
from jsetclass.models._student_t import log_fall, log_peak
from jsetclass.models.conjugate._posteriors import Position

NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(6)
NODES_AT_ONCE = 2**14
# With a tiny nu, a cell drawn beyond a limit can lie so far out that its distance has no square.
FURTHEST = 1e100


class _Integrand(NamedTuple):
    h: Float[np.ndarray, "cells"]
    distance: Float[np.ndarray, "cells"]
    nu: Float[np.ndarray, "cells"]
    v: Float[np.ndarray, "cells"]
    k: int

    @classmethod
    def at(cls, position: Position) -> "_Integrand":
        assert position.nu is not None
        distance = position.ratio * (1 + position.leverage)
        cells = np.broadcast_arrays(position.leverage, distance, position.nu, position.v)
        h, distance, nu, v = (field.ravel() for field in cells)
        return cls(h, distance, nu, v, position.k)

    def take(self, cells: np.ndarray | slice) -> "_Integrand":
        return _Integrand(
            self.h[cells], self.distance[cells], self.nu[cells], self.v[cells], self.k
        )

    def g(self, s: Float[np.ndarray, "nodes cells"]) -> Float[np.ndarray, "nodes cells"]:
        h, distance, nu, v, k = self.h, self.distance, self.nu, self.v, self.k
        w = np.exp(s)
        total = (nu + k) / 2 * s
        total -= nu / 2 * w
        total += v / 2 * np.log1p(h * w)
        total -= log_fall((h + distance) * w, v, k)
        return total


class _Nodes(NamedTuple):
    """A quadrature of exp(g) for some cells: it is ``exp(peak)`` times the sum of ``shares``."""

    cells: Int[np.ndarray, "cells"]
    s: Float[np.ndarray, "nodes cells"]
    shares: Float[np.ndarray, "nodes cells"]
    peak: Float[np.ndarray, "cells"]


def _mode(cells: _Integrand) -> tuple[np.ndarray, np.ndarray, Bool[np.ndarray, "cells"]]:
    """The mode of g, its sd there, and whether it is the one clear mode."""
    h, distance, nu, v, k = cells.h, cells.distance, cells.nu, cells.v, cells.k
    distance = np.minimum(distance, FURTHEST)
    # The mode for h = 0 solves a quadratic. One step of Newton's method then allows for h.
    middle = nu + (v - nu) * distance
    wide = np.sqrt(middle**2 + 4 * nu * distance * (nu + k)) + np.abs(middle)
    w = np.where(middle > 0, 2 * (nu + k) / wide, wide / (2 * nu * np.maximum(distance, 1e-200)))
    a = 1 - 1 / (1 + h * w)
    b = 1 - 1 / (1 + (h + distance) * w)
    slope = (nu + k - nu * w + v * a - (v + k) * b) / 2
    curvature = np.maximum((nu * w - v * a * (1 - a) + (v + k) * b * (1 - b)) / 2, 0.1)
    sd = 1 / np.sqrt(curvature)
    clear = ((h < 0.5) | (nu > v)) & (np.abs(slope * sd) < 0.7) & (distance < FURTHEST)
    clear &= (v > 3 * nu + 10) | (b < 0.25) | (curvature > 3)
    return np.log(w) + slope / curvature, sd, clear


def _on_grids(cells: _Integrand, numbers: Int[np.ndarray, "cells"]) -> Iterator[_Nodes]:
    """Even grids over all s that can matter. A far row of a small class can have two modes."""
    h, distance, nu, v, k = cells.h, cells.distance, cells.nu, cells.v, cells.k
    shape = nu + k
    low = np.minimum(np.log(shape / (nu + (v + k) * (h + distance))), 0)
    low -= 0.5 + 12 / shape + 3 / np.sqrt(shape)
    high = np.log((shape + 10 + 5 * np.sqrt(shape)) / nu)
    band = np.ceil(2 * np.log2((high - low) * np.sqrt(shape / 5 + 0.7)))
    for own in np.unique(band):
        count = int(2 ** (own / 2)) + 2
        alike = np.flatnonzero(band == own)
        for some in (alike[cut] for cut in chunks(len(alike), max(NODES_AT_ONCE // count, 1))):
            step = (high - low)[some] / (count - 1)
            s = low[some] + step * np.arange(count)[:, None]
            g = cells.take(some).g(s)
            peak = g.max(axis=0)
            yield _Nodes(numbers[some], s, step * np.exp(g - peak), peak)


def _quadratures(cells: _Integrand) -> Iterator[_Nodes]:
    """Gauss-Hermite around a clear mode (Liu & Pierce 1994).

    Bent as for the log of a gamma variable, six nodes are enough.
    """
    unclear = np.ones(len(cells.h), bool)
    for cut in chunks(len(unclear), NODES_AT_ONCE // len(NODES)):
        mode, sd, clear = _mode(cells.take(cut))
        some = cut.start + np.flatnonzero(clear)
        unclear[some] = False
        sd = sd[clear]
        x = NODES[:, None] / 6 * sd
        s = mode[clear] + 6 * x * (1 + x * (x - 1))
        g = cells.take(some).g(s) + (NODES**2 / 2 + np.log(NODE_WEIGHTS))[:, None]
        peak = g.max(axis=0)
        yield _Nodes(some, s, np.exp(g - peak) * (1 + x * (3 * x - 2)) * sd, peak)
    yield from _on_grids(cells.take(unclear), np.flatnonzero(unclear))


def _constant(at: Position) -> np.ndarray:
    assert at.nu is not None
    of_weight = at.nu / 2 * np.log(at.nu / 2) - special.gammaln(at.nu / 2)
    return log_peak(at.v, at.k) - at.half_log_det + of_weight


def student_log_density(at: Position) -> Float[np.ndarray, "m L"]:
    log_integral = np.empty(at.ratio.size)
    for nodes in _quadratures(_Integrand.at(at)):
        log_integral[nodes.cells] = nodes.peak + np.log(nodes.shares.sum(axis=0))
    return _constant(at) + log_integral.reshape(at.ratio.shape)


def with_drawn_weight(
    at: Position, uniform: Float[np.ndarray, "L"]
) -> tuple[Float[np.ndarray, "m L"], Float[np.ndarray, "m L"]]:
    """The log density, and a draw of the row's weight given the row."""
    log_integral = np.empty(at.ratio.size)
    s = np.empty(at.ratio.size)
    uniform = np.broadcast_to(uniform, at.ratio.shape).ravel()
    for nodes in _quadratures(_Integrand.at(at)):
        below = np.cumsum(nodes.shares, axis=0)
        chosen = np.sum(below < uniform[nodes.cells] * below[-1], axis=0)
        s[nodes.cells] = nodes.s[chosen, np.arange(len(chosen))]
        log_integral[nodes.cells] = nodes.peak + np.log(below[-1])
    shape = at.ratio.shape
    return _constant(at) + log_integral.reshape(shape), np.exp(s).reshape(shape)
