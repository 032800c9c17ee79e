"""A user's NumPyro model, traced, or refused by cause.

The model is run on padded classes, on folds and on tiles of new rows. So its prior must not depend
on the rows, and a row's density must not depend on the other rows.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jsetclass import _engine as engine
from jsetclass._arrays import Array, is_traced
from jsetclass.models.montecarlo.custom._model import (
    NumPyroModel,
    Program,
    constrained,
    model_of,
    traced_program,
)
from jsetclass.models.montecarlo.custom._sites import (
    SiteLayout,
    is_factor,
    log_prob_by_row,
    site_log_prob,
    sites_of,
)
from jsetclass.models.montecarlo.custom._stale import refresh

# Two row counts that no other axis is likely to have.
PROBE_ROWS = (101, 103)
ROWS_TRIED = 48
THETAS_TRIED = 4


class Custom(NamedTuple):
    """A user's model as it stands now: as NumPyro runs it, and as the pipeline does."""

    sites: SiteLayout
    model: NumPyroModel


def _site_shapes(model: Callable[..., Any], q: int, width: int, n: int) -> tuple[Any, Any]:
    """On n rows: each latent site's unconstrained shape, and whether each observed one is by row.

    A factor that is not is a part of the prior, and is left out.
    """
    from numpyro.distributions.transforms import biject_to

    latent: dict[str, tuple[int, ...]] = {}
    observed: dict[str, bool] = {}

    def visit(rows: Float[Array, "n q+d"]) -> None:
        for name, site in sites_of(model, q, rows, {}).items():
            if site["is_observed"]:
                by_row = site_log_prob(site).shape[:1] == (n,)
                observed.update({name: by_row} if by_row or not is_factor(site) else {})
            elif site["fn"].support.is_discrete:
                raise ValueError(
                    f"the latent site {name!r} is discrete, which NUTS cannot draw; sum it out"
                )
            else:
                transform = biject_to(site["fn"].support)
                latent[name] = transform.inverse_shape(jnp.shape(site["value"]))

    jax.eval_shape(visit, jax.ShapeDtypeStruct((n, width), engine.float_type()))
    return latent, observed


def _checked_sites(model: Callable[..., Any], q: int, width: int) -> SiteLayout:
    (latent, observed), (latent_of_more, observed_of_more) = (
        _site_shapes(model, q, width, n) for n in PROBE_ROWS
    )
    for name, is_by_row in (*observed.items(), *observed_of_more.items()):
        if not is_by_row:
            raise ValueError(
                f"the observed site {name!r} has no log density for each row; keep rows "
                "as its first batch axis, outside to_event"
            )
    by_row = tuple(name for name in observed if name in observed_of_more)
    if not by_row:
        raise ValueError(
            "the NumPyro model observes nothing row by row; give a sample site obs=x, or a factor "
            "a value for each row"
        )
    if not latent or latent != latent_of_more:
        raise ValueError(
            "the NumPyro model must have latent sites, and none with a value for each row; "
            "integrate those out (a negative binomial, say, for a Poisson with a gamma rate)"
        )
    return SiteLayout(model, id(model), q, tuple(latent.items()), by_row)


def traced_model(model: Callable[..., Any], q: int, width: int) -> Custom:
    """For rows of q covariates, and ``width`` columns in all."""
    refresh(model)
    try:
        sites = _checked_sites(model, q, width)
        return Custom(sites, model_of(sites, width))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            f"JAX cannot trace the NumPyro model ({type(error).__name__}); compute on its rows and "
            "sites with jax.numpy, and choose with jnp.where in place of 'if' or a boolean index"
        ) from error
    except TypeError as error:
        if "integer" not in str(error):
            raise
        raise ValueError(
            f"the NumPyro model needs integers, but gets its rows as floats ({error}); convert a "
            "column with .astype(int) before you index with it"
        ) from error


@partial(jax.jit, static_argnums=0)
def _together_and_alone(
    together: Program, read: Any, model: NumPyroModel, thetas: Array, rows: Array
) -> Any:
    def at(theta: Array) -> Any:
        prior, by_row = together(read, theta, rows)
        own_prior = model.parameters(theta)
        return (prior, own_prior), (by_row, model.log_density(own_prior[0], rows))

    with jax.numpy_rank_promotion("allow"):
        return jax.vmap(at)(thetas)


def _agree(first: Any, second: Any) -> bool:
    close = partial(np.allclose, rtol=1e-3, atol=1e-3, equal_nan=True)
    return all(jax.tree.leaves(jax.tree.map(close, first, second)))


def _rows_to_try(rows: Float[Array, "n q+d"], rng: np.random.Generator) -> np.ndarray:
    """The extreme rows and some others. For traced rows: counts, fractions and binary values."""
    if not isinstance(rows, np.ndarray):
        shape = (ROWS_TRIED // 3, rows.shape[1])
        return np.vstack(
            [rng.integers(1, 6, shape), rng.random(shape), rng.integers(2, size=shape)]
        )
    extremes = rng.permutation(np.append(rows.argmin(axis=0), rows.argmax(axis=0)))
    half = ROWS_TRIED // 2
    return rows[np.append(np.resize(extremes, half), rng.choice(len(rows), half))]


def _refuse_statistics(custom: Custom, rows: Float[Array, "n q+d"]) -> None:
    """The model must give on many rows at once what its programs give on each row alone."""
    sites, model = custom

    def on_all_rows(theta: Array, rows: Array) -> Any:
        prior = constrained(sites, theta, rows)
        return prior, log_prob_by_row(sites.at(rows, prior[0]), sites.by_row)

    rng = np.random.default_rng(0)
    tried = _rows_to_try(rows, rng).astype(engine.float_type())
    thetas = rng.uniform(-1, 1, (THETAS_TRIED, model.dimension)).astype(tried.dtype)
    together, read = traced_program(on_all_rows, thetas[0], tried)
    # A traced value is unknown, so the check reads 1 in its place.
    known = jax.tree.map(lambda x: np.ones(x.shape, x.dtype), (read, model))
    with jax.core.eval_context(), jax.transfer_guard("allow"):
        prior, by_row = jax.device_get(_together_and_alone(together, *known, thetas, tried))
    if not _agree(*prior):
        cause = "prior depends on the rows that it is given"
    elif not _agree(*by_row):
        cause = "density of a row depends on the other rows"
    else:
        return
    raise ValueError(
        f"the NumPyro model's {cause}, as through x.mean(), x.min(), a sum over rows or len(x); "
        "compute such numbers outside the model, and let it read them as constants"
    )


def checked_model(model: Callable[..., Any], q: int, rows: Float[Array, "n q+d"]) -> Custom:
    """``traced_model``, for a fit to these rows."""
    custom = traced_model(model, q, rows.shape[1])
    passed = engine.compiled_slot(custom.sites, jax.tree.structure(custom.model), is_traced(rows))
    if not passed:
        _refuse_statistics(custom, rows)
        passed.append(True)
    return custom
