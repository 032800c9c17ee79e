"""Timing, and the simulated data that the benchmarks share."""

import resource
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

import jsetclass as jsc

# The class sizes and blocks of the paper's warblers. The rows themselves are simulated.
WARBLER_COUNTS = (409, 414, 41, 18)
WARBLER_BLOCKS = np.array([0, 0, 1, 2])


class Timing(NamedTuple):
    first: float
    later: float
    result: Any


def timed(call: Callable[[], Any], repeats: int = 5) -> Timing:
    """The first call, and the best of ``repeats`` later ones.

    With none, the first stands for both.
    """
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - start)
    return Timing(seconds[0], min(seconds[1:] or seconds), result)


def compare(
    peer: str,
    ours: Timing,
    theirs: Timing,
    difference: float | None = None,
    allowed: float = 0.0,
) -> dict[str, Any]:
    """One line of the results. ``difference`` is the largest between the two answers."""
    return {
        "peer": peer,
        "ours_first": ours.first,
        "ours_later": ours.later,
        "peer_first": theirs.first,
        "peer_later": theirs.later,
        "ratio_first": theirs.first / ours.first,
        "ratio": theirs.later / ours.later,
        "difference": None if difference is None else float(difference),
        "agrees": difference is None or bool(difference <= allowed),
    }


def normal_classes(counts: Any, d: int = 3, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    y = np.repeat(np.arange(len(counts)), counts)
    means = 1.5 * rng.normal(size=(len(counts), d))
    return means[y] + rng.normal(size=(len(y), d)) @ (np.eye(d) + 0.2 * rng.normal(size=(d, d))), y


def network_output(n: int, n_classes: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Softmax probabilities in float32 that usually favour the true class."""
    rng = np.random.default_rng(seed)
    y = rng.integers(n_classes, size=n)
    proba = rng.standard_normal((n, n_classes), np.float32)
    proba[np.arange(n), y] += 1 + np.log(n_classes) / 2
    np.exp(2 * proba, out=proba)
    proba /= proba.sum(axis=1, keepdims=True)
    return proba, y


def slips() -> tuple[np.ndarray, np.ndarray]:
    """Strongly correlated traits, a tenth of cells empty, and four values ten times too large."""
    rng = np.random.default_rng(0)
    y = np.repeat(np.arange(4), [150, 100, 40, 20])
    means = 30 + 2 * rng.normal(size=(4, 1)) + 0.8 * rng.normal(size=(4, 5))
    X = means[y] + 2 * rng.normal(size=(len(y), 1)) + 0.6 * rng.normal(size=(len(y), 5))
    X[rng.random(X.shape) < 0.1] = np.nan
    X[rng.choice(len(y), 4, replace=False), rng.integers(5, size=4)] *= 10
    return X, y


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e6)


def proportional_proba(log_f: np.ndarray, y: np.ndarray) -> np.ndarray:
    return special.softmax(log_f + np.log(np.bincount(y)), axis=1)


def default_prior(X: np.ndarray, y: np.ndarray, family: str = "normal") -> jsc.models.Prior:
    """The one that a fit estimates. It does not depend on the draws, so there are few."""
    few = {"folds": np.arange(len(y)) % 2, "draws": 16, "warmup": 1}
    return jsc.models.fit(X, y, family=family, inference="gibbs", **few)[0].prior
