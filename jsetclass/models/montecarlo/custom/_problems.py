"""Poses each class for a custom model, once the model has passed its checks.

The model is run on padded classes, on folds and on tiles of new rows. So its prior must not depend
on the rows, and a row's density must not depend on the other rows.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jsetclass._arrays import Array
from jsetclass.models.data import Dataset, Rows
from jsetclass.models.montecarlo._nuts import padded_length
from jsetclass.models.montecarlo.custom._code import PROBE_ROWS, CustomCode, custom_code, rows_like
from jsetclass.models.montecarlo.custom._draws import CustomDraws
from jsetclass.models.montecarlo.custom._sites import is_factor, sites_of
from jsetclass.models.montecarlo.custom._target import CustomTarget, PaddedRows

ROWS_TRIED = 4
THETAS_TRIED = 4


def _latent_shapes(code: CustomCode, width: int, n: int) -> tuple[tuple[str, tuple[int, ...]], ...]:
    from numpyro.distributions.transforms import biject_to

    shapes = []

    def visit(rows: Float[Array, "n q+d"]) -> None:
        for name, site in sites_of(code.model, code.q, rows, {}).items():
            if site["is_observed"] and name not in code.by_row and not is_factor(site):
                raise ValueError(
                    f"the observed site {name!r} has no log density for each row; keep rows "
                    "as its first batch axis, outside to_event"
                )
            if site["is_observed"]:
                continue
            if site["fn"].support.is_discrete:
                raise ValueError(
                    f"the latent site {name!r} is discrete, which NUTS cannot draw; sum it out"
                )
            transform = biject_to(site["fn"].support)
            shapes.append((name, transform.inverse_shape(jnp.shape(site["value"]))))

    jax.eval_shape(visit, rows_like(width, n))
    return tuple(shapes)


@partial(jax.jit, static_argnums=0)
def _together_and_alone(
    target: CustomTarget, thetas: Float[Array, "tried dimension"], rows: Float[Array, "n q+d"]
) -> Any:
    """The latent values, the prior and the last rows' densities: among all rows, and each alone."""

    def at(theta: Array) -> Any:
        def on(rows: Array) -> tuple[Any, Array]:
            prior, by_row = target.log_densities(theta, rows)
            return (target.constrain(theta, rows)[0], prior), by_row

        latent, by_row = on(rows)
        copies = jnp.repeat(rows[-ROWS_TRIED:, None], 3, axis=1)
        latent_alone, by_row_alone = jax.vmap(on)(copies)
        latent = jax.tree.map(lambda a, b: jnp.broadcast_to(a, b.shape), latent, latent_alone)
        return (latent, latent_alone), (by_row[-ROWS_TRIED:], by_row_alone[:, 0])

    return jax.vmap(at)(thetas)


def _agree(first: Any, second: Any) -> bool:
    close = partial(np.allclose, rtol=1e-3, atol=1e-3, equal_nan=True)
    return all(jax.tree.leaves(jax.tree.map(close, first, second)))


def _refuse_statistics(target: CustomTarget, rows: Rows) -> None:
    rng = np.random.default_rng(0)
    extremes = np.append(rows.argmin(axis=0), rows.argmax(axis=0))
    some = np.append(np.resize(rng.permutation(extremes), 24), rng.choice(len(rows), 24))
    thetas = rng.uniform(-1, 1, (THETAS_TRIED, target.dimension))
    latent, by_row = jax.device_get(_together_and_alone(target, thetas, rows[some]))
    if not _agree(*latent):
        cause = "prior depends on the rows that it is given"
    elif not _agree(*by_row):
        cause = "density of a row depends on the other rows"
    else:
        return
    raise ValueError(
        f"the NumPyro model's {cause}, as through x.mean(), x.min(), a sum over rows or len(x); "
        "compute such numbers outside the model, and let it read them as constants"
    )


def checked_target(model: Callable[..., Any], q: int, rows: Rows) -> CustomTarget:
    width = rows.shape[1]
    try:
        code = custom_code(model, q, width)
    except TypeError as error:
        if "integer" not in str(error):
            raise
        raise ValueError(
            f"the NumPyro model needs integers, but gets its rows as floats ({error}); convert a "
            "column with .astype(int) before you index with it"
        ) from error
    shapes, for_more_rows = (_latent_shapes(code, width, n) for n in PROBE_ROWS)
    if not code.by_row:
        raise ValueError(
            "the NumPyro model observes nothing row by row; give a sample site obs=x, or a factor "
            "a value for each row"
        )
    if not shapes or shapes != for_more_rows:
        raise ValueError(
            "the NumPyro model must have latent sites, and none with a value for each row; "
            "integrate those out (a negative binomial, say, for a Poisson with a gamma rate)"
        )
    target = CustomTarget(code, shapes)
    _refuse_statistics(target, rows)
    return target


@partial(jax.jit, static_argnums=0)
def _constrain_all(
    target: CustomTarget, theta: Float[Array, "N L dimension"], rows: Float[Array, "n q+d"]
) -> dict[str, Array]:
    return jax.vmap(jax.vmap(lambda one: target.constrain(one, rows)[0]))(theta)


class CustomProblems:
    default_warmup = 500

    def __init__(self, model: Callable[..., Any], data: Dataset) -> None:
        self.rows = data.rows
        self.members = data.members
        self.target = checked_target(model, data.q, data.rows)

    def problem(self, c: int, left_out: np.ndarray) -> tuple[PaddedRows, np.ndarray]:
        everyone = self.members[c]
        rows = np.resize(self.rows[everyone], (padded_length(len(everyone)), self.rows.shape[1]))
        present = np.zeros(len(rows), bool)
        present[: len(everyone)] = ~np.isin(everyone, left_out)
        return PaddedRows(rows, present), self.rows[everyone[np.arange(500) * len(everyone) // 500]]

    def draws(self, theta: np.ndarray, context: list[np.ndarray]) -> CustomDraws:
        values = jax.device_get(_constrain_all(self.target, theta, self.rows[:1]))
        code = self.target.code
        return CustomDraws(values, np.stack(context), code.q, code.model, code=code)
