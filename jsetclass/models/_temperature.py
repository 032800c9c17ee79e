"""The temperature with the least log loss, by Newton's method on u = log T inside a bracket.

With g = log f - log f of the true class, a row's loss is log sum(prior * exp(g / T)) plus a
constant. Its derivatives in 1 / T are the mean and the variance of g under the row's probabilities.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import Array, ArrayLike, Labels, namespace
from jsetclass._invalid import is_class, nan_unless
from jsetclass.models._probabilities import log_prior_of

TEMPERATURES = (0.2, 1000.0)
# The prior's sd on log T, below and above T = 1.
SHARPER = 1.0
FLATTER = 3.0
# Newton's error is about the square of its last step.
LAST_STEP = 1e-5
MOST_STEPS = 60
# A temperature that would gain less than this in the summed loss is left at 1.
NO_GAIN = 1e-6
# A lead in log f is held to this size, whose square float32 can hold.
LARGEST_LEAD = 1e15


class _Search(NamedTuple):
    u: Any = 0.0
    low: Any = float(np.log(TEMPERATURES[0]))
    high: Any = float(np.log(TEMPERATURES[1]))
    step: Any = np.inf
    count: Any = 0

    def goes_on(self) -> Any:
        return (abs(self.step) > LAST_STEP) & (self.count < MOST_STEPS)

    def advanced(self, moments: Float[Array, "2"], xp: ModuleType) -> "_Search":
        """One step, given the summed mean and variance of g at ``u``."""
        u = self.u
        mean = moments[0] * xp.exp(-u)
        variance = moments[1] * xp.exp(-2 * u)
        precision = xp.where(xp.where(u == 0, mean, u) < 0, SHARPER**-2, FLATTER**-2)
        slope = u * precision - mean
        curvature = mean + variance + precision
        low = xp.where(slope < 0, u, self.low)
        high = xp.where(slope > 0, u, self.high)

        newton = u - slope / xp.where(curvature > 0, curvature, np.nan)
        # Far from the optimum the loss is exponential in u, and Newton's steps would only creep.
        sound = (low <= newton) & (newton <= high) & (abs(newton - u) < 0.7 * abs(self.step))
        found = xp.where(sound, newton, (low + high) / 2)
        found = xp.where((self.count == 0) & (slope**2 < 2 * NO_GAIN * curvature), 0, found)
        found = xp.where(xp.isnan(slope), np.nan, found)
        return _Search(found, low, high, found - u, self.count + 1)


def _leads(rows: tuple[Float[Array, "n N"], Labels], log_prior: Float[Array, "N"]) -> Any:
    """A row whose own class is ruled out has the same infinite loss at any T, and gets no leads."""
    (log_f, y), xp = rows, namespace(rows)
    own = engine.column_at(log_f, y)
    ruled_out = own + engine.take(log_prior, y) == -np.inf
    with np.errstate(invalid="ignore"):
        return xp.where(ruled_out, 0, xp.clip(log_f.T - own, -LARGEST_LEAD, LARGEST_LEAD)).T


def _moments(chunk: tuple[Array, Array], shared: tuple[Array, Any]) -> Float[Array, "2"]:
    (lead, present), (log_prior, u), xp = chunk, shared, namespace(chunk)
    # NumPy is slow along a short axis.
    lead = np.ascontiguousarray(lead.T, float) if xp is np else lead.T * present
    score = lead * xp.exp(-u) + log_prior[:, None]
    weight = xp.exp(score - score.max(axis=0))
    total = weight.sum(axis=0)
    mean = (weight * lead).sum(axis=0) / total
    variance = (weight * (lead - mean) ** 2).sum(axis=0) / total
    return xp.stack([mean.sum(), variance.sum()])


def _searched(rows: tuple[Array, Labels], log_prior: Array, across_hosts: bool = False) -> Any:
    xp = engine.active_namespace()
    rows = xp.asarray(rows[0]), xp.asarray(rows[1])
    size = 16 * len(log_prior)
    lead = engine.map_rows(_leads, rows, log_prior, size, using="numpy")

    def advance(search: _Search) -> _Search:
        shared = (log_prior, search.u)
        moments = engine.map_rows(_moments, lead, shared, size, using="numpy", summed=True)
        return search.advanced(engine.sum_hosts(moments, across_hosts), xp)

    return xp.exp(engine.repeat_while(_Search.goes_on, advance, _Search()).u)


def _program(rows: tuple[Array, Labels], log_prior: Float[Array, "N"]) -> jax.Array:
    is_valid = (rows[0] < np.inf).all() & is_class(rows[1], len(log_prior)).all()
    return nan_unless(is_valid, _searched(rows, log_prior))


def best_temperature(
    log_f: ArrayLike,
    y: ArrayLike,
    class_prior: ArrayLike | None = None,
    *,
    across_hosts: bool = False,
) -> float | jax.Array:
    """The temperature with the least log loss on left-out rows.

    A normal prior on log T, with sd 1 below T = 1 and 3 above, is added to the summed loss. Without
    it, classes that are never confused would drive T to its bound. It works under ``jit`` and
    ``vmap``.

    Args:
        log_f: left-out log likelihoods, or a network's logits, (n, N).
        y: each row's true class number, (n,).
        class_prior: how common each class is, (N,). It need not sum to 1. ``None`` is flat.
        across_hosts: if true, every process of a ``jax.distributed`` job calls this with its own
            rows, and all get the result for all rows.

    Returns:
        T, from 0.2 to 1000. Outside ``jit`` it is a float.

    Examples:
        >>> too_sure = np.tile([20.0, 0.0], (100, 1))  # and a quarter of them are wrong
        >>> round(best_temperature(too_sure, np.repeat([0, 1], [75, 25])))
        18
    """
    with engine.on_all_hosts(across_hosts):
        log_f = checks.numeric("log_f", log_f, stay=True)
        y = checks.labelled("log_f", log_f, y, allow_no_rows=across_hosts)
        log_prior = log_prior_of(class_prior, log_f.shape[1])
        traced = engine.under_transform(log_f, y, log_prior)
        if across_hosts:
            engine.same_on_all_hosts(traced, class_prior=np.exp(log_prior))
        if not across_hosts and (traced or engine.is_resident(log_f)):
            found = engine.in_place(_program, (), (log_f, y), log_prior)
        else:
            found = _searched((log_f, y), log_prior, across_hosts)
        if traced:
            return found
        if np.isnan(found := float(jax.device_get(found))):
            raise ValueError("log_f holds NaN or +inf; give log likelihoods, with -inf for f = 0")
        return found
