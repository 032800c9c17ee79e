"""How time and memory grow.

Each point runs in a process of its own, so its peak memory is its own.
"""

from functools import partial
from typing import Any

import numpy as np

import jsetclass as jsc
from benchmarks import paper
from benchmarks.measure import network_output, normal_classes, peak_gigabytes, timed

FIT = {"rows": 10_000, "classes": 10, "draws": 1024}
GRID = {"rows": 1_000_000, "classes": 10, "blocks": 5, "cells": 100_000}

# Each series: the job, the setting that varies, its values, and the other settings.
SERIES: dict[str, tuple[str, str, tuple[int, ...], dict[str, int]]] = {
    "NUTS fit, by rows": ("fit", "rows", (10_000, 100_000, 1_000_000), FIT),
    "Closed-form fit, by rows": ("exact", "rows", (10_000, 100_000, 1_000_000), FIT),
    "NUTS fit, by classes": ("fit", "classes", (4, 16, 64), FIT),
    "NUTS fit, by draws": ("fit", "draws", (1024, 4096, 16_384), FIT),
    "Grid of a million rows, by cells": ("grid", "cells", (1000, 10_000, 100_000), GRID),
    "Grid of 50,000 rows in 100 blocks, by classes": (
        "grid",
        "classes",
        (100, 1000),
        GRID | {"rows": 50_000, "blocks": 100},
    ),
}


def fit(rows: int, classes: int, draws: int, inference: str = "nuts") -> Any:
    X, y = normal_classes([rows // classes] * classes)
    estimator = paper.Classifier(
        np.arange(classes) // 2, inference=inference, draws=draws // 4, progress=False
    )
    return lambda: estimator.fit(X, y)


def grid(rows: int, classes: int, blocks: int, cells: int) -> Any:
    proba, y = network_output(rows, classes)
    side = round((cells / 10) ** 0.5)
    a = np.linspace(0, 1, side)
    b = np.geomspace(0.01, 100, 10 * side)
    return lambda: jsc.tuning.grid(proba, y, np.arange(classes) % blocks, a, b).non_reward


def point(job: str, settings: dict[str, int]) -> dict[str, float]:
    timing = timed(
        {"fit": fit, "exact": partial(fit, inference="exact"), "grid": grid}[job](**settings), 1
    )
    return {"first": timing.first, "later": timing.later, "peak_gb": peak_gigabytes()}
