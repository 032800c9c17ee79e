"""A posterior's draws, and its rows' log likelihoods, in the form that ArviZ takes."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jsetclass import _engine as engine
from jsetclass.models._algebra import whitening
from jsetclass.models.data import Rows
from jsetclass.models.draws import Root, log_density


def _of_built_in(draws: dict[str, np.ndarray], rows: Rows, q: int) -> Float[np.ndarray, "L m"]:
    """From one class's draws by name. A trait that the fit has dropped is NaN in those."""
    mean, kept = draws["mean"], ~np.isnan(draws["mean"][0])
    whiten = whitening(draws.get("scale", draws.get("covariance"))[:, kept][..., kept])  # type: ignore[index]
    centre = np.append(rows[:, :q].mean(axis=0), mean.mean(axis=0))
    slopes = draws["slopes"] if q else np.zeros((len(mean), 0, len(kept)))
    level = mean + (centre[:q] - draws["at"]) @ slopes - centre[q:]
    trend = np.concatenate([level[:, None], slopes], axis=1)[..., kept]
    root = np.concatenate([-whiten @ trend.mT, whiten], axis=-1)
    columns = (rows - centre)[:, np.append(np.ones(q, bool), kept)]
    shared = (root, np.log(np.linalg.diagonal(whiten)).sum(axis=1), draws.get("nu"))
    return engine.map_rows(_by_draw, columns, shared, 16 * root.size, using="jax").T


def _by_draw(rows: Any, draws: Any) -> Float[jax.Array, "T L"]:
    return jax.vmap(lambda *own: log_density(Root.of(*own), rows.T, len(own[0])))(*draws).T


def pointwise(
    drawn: Any, draws: dict[str, np.ndarray], rows: Rows, y: Int[np.ndarray, "n"], at: np.ndarray
) -> Float[np.ndarray, "L n"]:
    """Each row's log density under each draw of its class.

    A user's model has what was ``drawn``. A built-in family's means are ``at`` these covariates.
    """
    chains, count = next(iter(draws.values())).shape[:2]
    engine.require_memory(
        f"the log likelihoods of {len(y):,} rows", 16 * chains * count * len(y), "give fewer rows"
    )
    found = np.empty((chains * count, len(y)))
    for c in np.unique(y).tolist():
        if drawn:
            with jax.enable_x64(bool(drawn.model.float_type == np.float64)):
                found[:, y == c] = drawn.predictive.log_density(c, rows[y == c]).T
        else:
            own = {k: v[:, :, c].reshape(len(found), *v.shape[3:]) for k, v in draws.items()}
            own = {name: values.astype(float) for name, values in own.items()}
            found[:, y == c] = _of_built_in(own | {"at": at}, rows[y == c], len(at))
    return found


def as_tree(draws: dict[str, np.ndarray], weights: np.ndarray, log_lik: Any, y: Any) -> Any:
    """After systematic resampling (Kitagawa 1996), which keeps the draws in their order."""
    try:
        import arviz
        import xarray
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ; pip install arviz") from error

    (chains, count), is_joint = weights.shape[:2], weights.ndim == 2
    below = np.cumsum(weights.reshape(chains * count, -1), axis=0, dtype=float)
    points = (np.arange(len(below)) + 0.5) / len(below)
    picked = np.transpose([np.searchsorted(own, points * own[-1]) for own in below.T])

    def variable(name: str, values: np.ndarray) -> tuple[list[str], np.ndarray]:
        flat = values.reshape(len(picked), picked.shape[1], -1)
        axes = ["chain", "draw", *["class"] * (not is_joint)]
        axes += [f"{name}_dim_{i}" for i in range(values.ndim - len(axes))]
        return axes, np.take_along_axis(flat, picked[..., None], axis=0).reshape(values.shape)

    coords = {"chain": np.arange(chains), "draw": np.arange(count)}
    groups = {"posterior": {name: variable(name, values) for name, values in draws.items()}}
    if log_lik is not None:
        log_lik = np.take_along_axis(log_lik, picked[:, y % picked.shape[1]], axis=0)
        axes = ["chain", "draw", "row"]
        groups["log_likelihood"] = {"x": (axes, log_lik.reshape(chains, count, -1))}
    found: Any = {name: xarray.Dataset(variables, coords) for name, variables in groups.items()}
    is_old = arviz.__version__.startswith("0.")
    return arviz.InferenceData(**found) if is_old else xarray.DataTree.from_dict(found)
