"""Would the ensemble clearly beat a fitted model? One cheap candidate on some rows tells."""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special
from scipy.spatial.distance import cdist

from jsetclass._groups import Groups
from jsetclass.models._temperature import best_temperature
from jsetclass.models.data import drawn_from_columns
from jsetclass.models.ensemble._stacking import Scored, best_weights, softened

FEWEST_FOR_A_TRIAL = 100
SCORED_ROWS = 400
CENTRES = 1500
# A clear gain is this share of the loss, this much a row, and this many standard errors.
LEAST_SHARE_GAINED = 0.2
LEAST_GAIN = 0.02
LEAST_Z = 2.5
# No one row's loss counts for more.
LARGEST_LOSS = 12.0


class Gain(NamedTuple):
    """Log losses."""

    before: float
    after: float


def _by_neighbours(
    X: Float[np.ndarray, "m d"], y: Int[np.ndarray, "m"], fold: Int[np.ndarray, "m"], n_classes: int
) -> Float[np.ndarray, "scored N"]:
    """The first rows' log f by L1 kernels on the rows of other folds.

    A missing value is drawn from its column. One value for all would show which rows lack a
    trait, and the ensemble takes no evidence from that.
    """
    X = drawn_from_columns(X, np.isnan(X), np.random.default_rng(0))
    X = X - np.nanmean(X, axis=0)
    X = np.nan_to_num(X / np.nanstd(X, axis=0))
    d = X.shape[1]
    others = fold[:SCORED_ROWS, None] != fold
    distance = np.where(others, 0.05 * d + cdist(X[:SCORED_ROWS], X, "cityblock"), 1e30)
    kernel = (distance.min(axis=1, keepdims=True) / distance).astype(np.float32) ** (d + 5)
    member = np.eye(n_classes, dtype=np.float32)[y]
    total = np.einsum("ij,jc->ic", kernel, member, optimize=True)
    return np.log(total / np.maximum(member.sum(axis=0), 1) + 1e-30)


def clear_gain(
    X: Float[np.ndarray, "n d"],
    y: Int[np.ndarray, "n"],
    groups: Groups,
    log_f: Float[np.ndarray, "n N"],
    tempered: bool,
) -> Gain | None:
    """``log_f`` is the model's, left out. If it is ``tempered``, it gets its best temperature."""
    if len(y) < FEWEST_FOR_A_TRIAL:
        return None
    counts = np.bincount(y)
    some = np.random.default_rng(0).choice(len(y), min(len(y), CENTRES), replace=False)
    own, truth = log_f[some[:SCORED_ROWS]], y[some[:SCORED_ROWS]]
    temperature = best_temperature(own, truth, counts) if tempered else 1.0

    def losses(proba: Float[np.ndarray, "scored N"]) -> Float[np.ndarray, "scored"]:
        return -np.log(proba[np.arange(len(truth)), truth] + np.exp(-LARGEST_LOSS))

    before = losses(special.softmax(own / temperature + np.log(counts), axis=1))
    if before.mean() < LEAST_GAIN:
        return None
    fold = some if groups is None else groups[some]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of an empty trait
        local = _by_neighbours(X[some], y[some], fold, len(counts))
    scored = Scored.of(np.array([softened(own), softened(local)]), truth, counts)
    share = np.ones(len(truth))
    after = losses(scored.loss(best_weights(scored, share), share)[1])
    gain = before - after
    noise = gain.std() / np.sqrt(len(gain))
    if gain.mean() < max(LEAST_SHARE_GAINED * before.mean(), LEAST_GAIN, LEAST_Z * noise):
        return None
    return Gain(float(before.mean()), float(after.mean()))
