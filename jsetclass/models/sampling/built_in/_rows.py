"""A built-in family by NUTS on its rows, which may be traced: their units, model and priors."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jsetclass import _engine as engine
from jsetclass._arrays import namespace
from jsetclass._groups import dealing_order, shuffled
from jsetclass.models._algebra import grams_by_class, members, of_own_class, sums_by_class
from jsetclass.models._chains import Health
from jsetclass.models._fitted import Fitted
from jsetclass.models._request import Keeps, Request
from jsetclass.models.conjugate import (
    Moments,
    Prior,
    RoughClasses,
    em_batch_count,
    fit_by_em,
    in_units_of,
    is_estimated,
)
from jsetclass.models.data import Dataset, Standardiser, columns_of_incomplete, rank_in_class
from jsetclass.models.sampling import _fit as pipeline
from jsetclass.models.sampling._fit import SamplerInputs, sampled, sampler_of, scheme_of
from jsetclass.models.sampling._folds import Scheme
from jsetclass.models.sampling._nuts import ChainSettings
from jsetclass.models.sampling._rounds import PROBES, Host
from jsetclass.models.sampling.built_in._model import EllipticalModel, classes_of

# So many folds get a prior that no other shares.
APART = 4


def standard_rows(rows: Float[Any, "m q+d"], units: Standardiser) -> Float[Any, "m q+d"]:
    return namespace(rows, units).where(units.kept, (rows - units.centre) / units.spread, 0)


def log_jacobian(rows: Float[Any, "m q+d"], units: Standardiser, q: int) -> Float[Any, "m 1"]:
    """What turns a log density of these standard rows into one in the user's units."""
    xp = namespace(rows, units)
    return -xp.where(xp.isnan(rows[:, q:]), 0, xp.log(units.spread[q:])).sum(axis=1, keepdims=True)


def _own_priors(scheme: Scheme, n: int) -> Scheme:
    """With the batches of folds that get a prior of their own."""
    n_folds, count = scheme.n_folds or n, em_batch_count(n)
    if n_folds <= count + APART:
        return scheme._replace(n_priors=n_folds)
    return scheme._replace(
        n_priors=count + APART, longest=min(scheme.longest * -(-n_folds // count), n)
    )


def _batches(rows: Array, y: Array, fold: Array, n_classes: int, scheme: Scheme) -> Int[Array, "n"]:
    """The folds that sway the prior most are apart, or the rest of their batch would miss them."""
    if scheme.n_priors in (0, scheme.n_folds or len(y)):
        return fold
    count, seen = scheme.n_priors - APART, ~jnp.isnan(rows.T)
    total, size = (
        sums_by_class(x, y, n_classes)[1] for x in (jnp.where(seen, rows.T, 0), 1.0 * seen)
    )
    squares = jnp.where(seen, rows.T - of_own_class(total / size.clip(1), y), 0) ** 2
    share = jnp.max(squares / squares.sum(axis=1, keepdims=True).clip(1e-30), axis=0)
    is_apart = fold[:, None] == fold[lax.top_k(share, APART)[1]]
    if scheme.n_folds is None:
        turn = jnp.argsort(dealing_order(y))
    else:
        turn = jnp.asarray(shuffled(scheme.n_folds))[fold]
    return jnp.where(is_apart.any(axis=1), count + is_apart.argmax(axis=1), turn % count)


@partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _prepared(
    by_row: tuple[Float[Array, "n q+d"], Int[Array, "n"], Int[Array, "n"]],
    given: Prior | None,
    n_classes: int,
    q: int,
    heavy: bool,
    scheme: Scheme,
) -> tuple[EllipticalModel, Float[Array, "n q+d"], Int[Array, "n"], Standardiser]:
    """The model, the rows, the number of each one's prior, and their units.

    Each prior has its own frame, so that a draw means about as much under any of them.
    """
    (rows, y, fold), d = by_row, by_row[0].shape[1] - q

    def by_em(batch_number: Array) -> tuple[Any, Array]:
        own = jnp.where(batch == batch_number, -1, y)
        level = jnp.pad(jnp.mean(rows[:, :q], axis=0, where=own[:, None] >= 0), (0, d))
        data = Dataset(rows - level, own, d, members(own, n_classes).sum(axis=1))
        return fit_by_em(data, heavy, given, kept=units.kept[q:]), level

    def classes(batch_number: Array, prior: Prior, level: Array) -> RoughClasses:
        count, origin, gram = whole.moments
        if scheme.n_priors == (scheme.n_folds or len(y)):
            own = jnp.where(batch == batch_number, -1, y)
            left, count = count, members(own, n_classes).sum(axis=1)
            gram = grams_by_class(whole.rows.w[1:], own, n_classes, whole.rows.weight)
            gram += whole.rows.missing_gram * (count / left.clip(1))[:, None, None]
        moments = Moments(count[None], (origin + levels[0] - level)[None], gram[None])
        found = RoughClasses.of(moments, prior, None, units.kept[q:]).take(0)
        return found._replace(origin=origin + levels[0], nu=whole.classes.nu)

    with jax.numpy_rank_promotion("allow"), engine.full_precision():
        units = columns_of_incomplete(rows)
        # Each class has its own origin, and a far value's mean would cost the others their digits.
        units = units._replace(centre=units.centre * (jnp.arange(q + d) < q), reach=None)
        rows, given = standard_rows(rows, units), given and in_units_of(given, units, q)
        batch = _batches(rows, y, fold, n_classes, scheme)
        numbers, size = jnp.arange(-1, scheme.n_priors), 16 * len(y) * (q + d + 4) ** 2
        fits, levels = engine.map_rows(
            lambda some, _: jax.vmap(by_em)(some), numbers, None, size, using="jax"
        )
        whole = jax.tree.map(lambda x: x[0], fits)
        found = jax.vmap(classes)(numbers, fits.prior, levels)
        return (
            EllipticalModel.of(found, units.kept[q:]),
            rows,
            (1 + batch) * bool(scheme.n_priors),
            units,
        )


def fit(data: Dataset, given: Prior | None, request: Request) -> Fitted:
    (settings, host), scheme = sampler_of(data, request), scheme_of(data, request)
    if scheme is not None and is_estimated(given, data.q):
        scheme = _own_priors(scheme, data.n)
    by_row = (data.rows.astype(engine.float_type()), data.y, data.fold)
    static = (data.n_classes, data.q, request.family == "student", scheme or Scheme(None))
    model, rows, prior, units = _prepared(by_row, given, *static)
    if not engine.under_transform():
        rows, prior, units = jax.device_get((rows, prior, units))
    inputs = SamplerInputs(model, rows, data.y, data.fold, request.key_data, prior)
    found, drawn = sampled(inputs, settings, scheme, host, request.keeps is Keeps.POSTERIOR)
    if own := found.left_out:
        found = found._replace(
            left_out=own._replace(log_f=own.log_f + log_jacobian(rows, units, data.q))
        )
    return found if drawn is None else found._replace(classes=classes_of(drawn, units))


# The classes of ``models.fit``, drawn by the sampling pipeline.


def draw_classes(
    rough: RoughClasses,
    d: int,
    y: Int[np.ndarray, "n"],
    w: Float[np.ndarray, "n p"],
    request: Request,
) -> tuple[Float[np.ndarray, "N L d p"], Float[np.ndarray, "N L"] | None, Health]:
    """Each draw's root and nu, given the rows w = (1, v - origin).

    Complete normal rows join the prior as sufficient statistics. A few of each class stay rows,
    since the chains are judged by their densities.
    """
    summed = ~np.isnan(w).any(axis=1) & (rough.nu is None) & (rank_in_class(y) >= PROBES)
    own = y[summed]
    gram = rough.prior_gram + grams_by_class(w[summed, 1:].T, own, len(rough.gram))
    df = rough.prior_df + np.bincount(own, minlength=len(gram))
    classes = rough._replace(origin=0 * rough.origin, prior_gram=gram, prior_df=df).take(None)
    model = EllipticalModel.of(classes, np.ones(d, bool))
    y, rows = y[~summed], w[~summed, 1:]
    largest = int(np.bincount(y).max())
    settings = ChainSettings(
        len(gram), request.chains, request.draws, request.warmup, None, largest
    )
    inputs = pipeline.SamplerInputs(
        model.narrowed(), rows, y, np.zeros(len(y), np.int32), request.key_data
    )
    drawn, health = pipeline.draw_classes(inputs, settings, Host(request.progress))
    root, _, nu = model.of_class(slice(None)).roots(np.asarray(drawn.theta, float))
    return root, nu, jax.device_get(health)
