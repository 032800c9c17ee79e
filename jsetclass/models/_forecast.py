"""Roughly how long a fit will take, from the table's shape alone.

The constants are seconds on one core of a 2.0 GHz Xeon. They tell seconds from
minutes and minutes from hours, and no more.
"""

from typing import NamedTuple

import numpy as np

from jsetclass import _engine as engine
from jsetclass._groups import fold_count
from jsetclass._wording import setting
from jsetclass.models._request import CUSTOM, Request
from jsetclass.models.conjugate import EM_BATCHES
from jsetclass.models.data import Dataset
from jsetclass.models.ensemble import MOST_CENTRES, split_count

LEAPFROGS = 15
FEWER_DRAWS = 250


class Forecast(NamedTuple):
    """``faster`` is a setting that would save much of the time, with the seconds then."""

    seconds: float
    faster: tuple[str, float] | None


def _seconds(data: Dataset, request: Request) -> float:
    p = 1 + data.q + data.d
    cells = data.n * data.n_classes
    folds = fold_count(data.n, data.groups)
    refits = folds if request.loo == "refit" else 0
    seconds = 2 + cells * (3e-7 + 1e-10 * p**2)
    if request.family == "auto":
        p += 0 if data.codes is None else 2 * data.codes.shape[1]  # about so many indicators
        a_fold = 0.05 + data.n_classes * (1e-3 + 2e-8 * p**3) + 2e-6 * min(data.n, 50_000) * p
        pairs = data.n * np.minimum(data.counts, MOST_CENTRES).sum()
        ensemble = max(refits, 10) * a_fold + pairs * (4e-9 + 2e-10 * p)
        ensemble *= 1 if refits else split_count(data.missing, folds)
        return seconds + ensemble * (1 if data.is_complete else 2.5)
    if not data.d:
        return seconds
    heavy = request.family == "student"
    if request.inference != "nuts" and data.is_complete and not heavy:
        return seconds

    # The work of one step of all classes. A refit draws about one class again.
    is_conjugate = request.family == "normal" and data.is_complete
    each = request.usual_draws
    draws = request.chains * each
    steps = request.chains * (each + (request.warmup or 100)) / engine.concurrent_batches()
    refit_steps = steps * refits / data.n_classes
    if request.family == CUSTOM or is_conjugate:
        of_rows = 2e-8 * data.n * p if request.family == CUSTOM else 0
        a_step = LEAPFROGS * (of_rows + data.n_classes * (2e-6 + 3e-8 * p**2))
        a_density = 4e-9 * p if request.family == CUSTOM else 1e-11 * p**2
        return seconds + 6 + (steps + refit_steps) * a_step + cells * draws * a_density

    unknown = data.missing | data.bounds.cells[:, data.q :] if data.bounds else data.missing
    of_rows = 2e-7 * (data.n if heavy else unknown.any(axis=1).sum()) * (1 + p**2 / 400)
    sweep = (
        data.n_classes * (5e-6 + 5e-8 * p**2) + of_rows + 1e-8 * np.sum(unknown.sum(axis=1) ** 2)
    )
    seconds += cells * (1e-5 + 2e-8 * p**2) + 5e-5 * data.n_classes * np.sum(
        unknown & ~data.missing
    )
    seconds += sweep * (draws + 200 * (folds if refits or data.folds_are_given else EM_BATCHES))
    if request.inference == "gibbs":
        return seconds
    vectors = data.missing.sum() + (data.n if heavy else data.missing.any(axis=1).sum())
    a_vector = (6e-8 + 1e-9 * p**2) * (1 + data.missing.sum(axis=1).max() / 4)
    return (
        seconds
        + 6
        + LEAPFROGS * steps * (data.n_classes * (3e-5 + 5e-8 * p**3) + vectors * a_vector)
    )


def forecast(data: Dataset, request: Request) -> Forecast:
    seconds = float(_seconds(data, request))
    automatic = request._replace(inference="auto").settled(not data.is_complete, bool(data.bounds))
    options = {
        setting(inference="auto"): automatic,
        setting(loo="importance"): request._replace(loo="importance"),
        setting(draws=FEWER_DRAWS): request._replace(draws=FEWER_DRAWS),
    }
    for change, other in options.items():
        if other != request and (quicker := float(_seconds(data, other))) < 0.7 * seconds:
            return Forecast(seconds, (change, quicker))
    return Forecast(seconds, None)
