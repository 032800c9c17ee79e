"""Timing, and the simulated data that the benchmarks share."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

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
