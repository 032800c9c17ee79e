"""The same calls in this tree and in the first release, each in a process of its own."""

from collections.abc import Callable
from typing import Any

import numpy as np

import jsetclass as jsc
from benchmarks.measure import (
    WARBLER_BLOCKS,
    WARBLER_COUNTS,
    Timing,
    compare,
    normal_classes,
    timed,
)
from benchmarks.processes import in_first_release, in_new_process

PEER = "the first release"
PROCESSES = 3


def _million() -> tuple[np.ndarray, np.ndarray]:
    return normal_classes([100_000] * 10)


def _sweep() -> Timing:
    estimator = jsc.BayesSetClassifier(np.arange(10) // 2, inference="exact", progress=False)
    estimator.fit(*_million())
    return timed(lambda: estimator.sweep().non_reward.to_numpy(), 2)


def _temperature() -> Timing:
    X, y = _million()
    log_f = 2 * jsc.models.fit(X, y, inference="exact")[1].log_f
    return timed(lambda: jsc.models.best_temperature(log_f, y), 2)


def _first_fit(inference: str) -> Timing:
    import numpyro.infer  # noqa: F401  (imports are not timed)

    X, y = normal_classes(WARBLER_COUNTS)
    estimator = jsc.BayesSetClassifier(WARBLER_BLOCKS, inference=inference, progress=False)
    return timed(lambda: estimator.fit(X, y).loo_proba_, 0)


def _beside(job: Callable[..., Timing], allowed: float, *arguments: Any, runs: int = 1) -> Any:
    pairs = [
        (in_first_release(job, *arguments), in_new_process(job, *arguments)) for _ in range(runs)
    ]
    theirs, ours = (min(each, key=lambda timing: timing.later) for each in zip(*pairs, strict=True))
    return [compare(PEER, ours, theirs, np.abs(ours.result - theirs.result).max(), allowed)]


def sweep() -> list[dict[str, Any]]:
    """Sweep of 48 settings: a million rows, 10 classes"""
    return _beside(_sweep, 1e-4)


def temperature() -> list[dict[str, Any]]:
    """Temperature: a million rows, 10 classes"""
    return _beside(_temperature, 1e-3)


# The release's folds shared one prior, so its probabilities differ a little.
def first_closed_form() -> list[dict[str, Any]]:
    """First closed-form fit in a process, after imports: 882 rows"""
    return _beside(_first_fit, 0.1, "exact", runs=PROCESSES)


def first_nuts() -> list[dict[str, Any]]:
    """First NUTS fit in a process, after imports: 882 rows"""
    return _beside(_first_fit, 0.1, "nuts", runs=PROCESSES)
