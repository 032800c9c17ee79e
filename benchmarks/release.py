"""The same calls in this tree and in a release, each in a process of its own."""

import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

import jsetclass as jsc
from benchmarks.measure import (
    WARBLER_BLOCKS,
    WARBLER_COUNTS,
    Timing,
    compare,
    normal_classes,
    timed,
)
from benchmarks.processes import (
    FIRST_RELEASE,
    SECOND_RELEASE,
    PeerMissingError,
    in_new_process,
    in_release,
)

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
        (in_release(FIRST_RELEASE, job, *arguments), in_new_process(job, *arguments))
        for _ in range(runs)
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


def _seconds_outside_xla() -> float:
    """This process's CPU time so far, less that of XLA's threads, which Linux knows by name."""
    total = time.process_time()
    for thread in psutil.Process().threads():
        if Path(f"/proc/self/task/{thread.id}/comm").read_text().startswith("tf_"):
            total -= thread.user_time + thread.system_time
    return total


def _host_seconds(rows_a_class: int, d: int, family: str) -> Timing:
    """The CPU takes a GPU's branches. BLAS gets one thread, since idle ones spin."""
    X, y = normal_classes([rows_a_class] * 10, d)
    estimator = jsc.BayesSetClassifier(np.arange(10) // 2, family=family, progress=False)
    devices = import_module("jsetclass._engine._devices")
    # The release asks each device for its platform, and this tree has one function for that.
    gpus = [mock.Mock(platform="gpu", memory_stats=dict)]
    as_gpu = (
        {"platform": lambda: "gpu"}
        if hasattr(devices, "platform")
        else {"local_devices": lambda: gpus}
    )
    seconds = []
    with mock.patch.multiple(devices, **as_gpu), threadpool_limits(1):
        for _ in range(3):
            before = _seconds_outside_xla()
            estimator.fit(X, y)
            seconds.append(_seconds_outside_xla() - before)
    return Timing(seconds[0], min(seconds[1:]), estimator.loo_proba_)


def _on_the_host(*arguments: Any) -> list[dict[str, Any]]:
    if not Path("/proc/self/task").exists():
        raise PeerMissingError("only Linux tells XLA's threads from others")
    theirs = in_release(SECOND_RELEASE, _host_seconds, *arguments)
    ours = in_new_process(_host_seconds, *arguments)
    difference = np.abs(ours.result - theirs.result).max()
    return [compare(f"commit {SECOND_RELEASE}", ours, theirs, difference, 0.02)]


def host_seconds_nuts() -> list[dict[str, Any]]:
    """CPU seconds outside XLA, on an accelerator's branches: the NUTS fit of a million rows"""
    return _on_the_host(100_000, 3, "normal")


def host_seconds_auto() -> list[dict[str, Any]]:
    """The same for family="auto": 20,000 rows, 10 classes, d = 8"""
    return _on_the_host(2000, 8, "auto")
