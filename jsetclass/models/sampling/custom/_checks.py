"""A user's NumPyro model, traced, or refused by cause.

The model is run on one row at a time, for classes, folds and new rows. So its prior must not depend
on the rows, and a row's density must not depend on the other rows.
"""

import copyreg
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jsetclass import _engine as engine
from jsetclass._arrays import Array, is_traced
from jsetclass.models._request import WHY_NO_GAPS, refuse_missing
from jsetclass.models.sampling._mode import scattered
from jsetclass.models.sampling._model import log_densities, with_classes
from jsetclass.models.sampling._rounds import Host, NoStartError, RoundingError
from jsetclass.models.sampling.custom._function import MANY, Function
from jsetclass.models.sampling.custom._model import (
    ROWS,
    THETA,
    Layout,
    Trace,
    TracedModel,
    trace_of,
)
from jsetclass.models.sampling.custom._program import Program
from jsetclass.models.sampling.custom._sites import SUPPORT, by_row

THETAS_TRIED = 4
# The steps by which JAX prepares an array for indexing with it.
TO_AN_INDEX = ("lt", "add", "select_n", "broadcast_in_dim", "convert_element_type")

T = TypeVar("T")


def _on_many_rows(function: Function, constrained: bool, alone: Trace | None) -> Trace:
    try:
        return trace_of(function, MANY, constrained, checked=False)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            f"JAX cannot trace the NumPyro model ({type(error).__name__}); compute on its rows and "
            "sites with jax.numpy, pass a NumPy array through jnp.asarray before you index it with "
            "them, and choose with jnp.where in place of 'if' or a boolean index"
        ) from error
    except (TypeError, ValueError) as error:
        if isinstance(error, TypeError) and "positional argument" in str(error):
            given = ", ".join(
                ["x", *["y"] * bool(function.classes), *["covariates"] * bool(function.q)]
            )
            raise ValueError(
                f"the NumPyro model is called as model({given}) here ({error}); it gets covariates "
                "if you give some, and each row's class y with joint=True"
            ) from error
        if isinstance(error, TypeError) and "integer" in str(error):
            raise ValueError(
                f"the NumPyro model needs integers, but gets its rows as floats ({error}); convert "
                "a column with .astype(int) before you index with it"
            ) from error
        if alone is None or str(MANY) not in str(error):
            raise
        fixed = [f"the plate {name!r} has size {n}" for name, n in alone.plates.items() if n > 1]
        raise ValueError(
            f"the NumPyro model does not run on {MANY} rows ({'; '.join(fixed) or error}), but "
            "each class and fold has its own number; give the rows' plate the size len(x), and "
            "pass arrays with a value for each row as covariates"
        ) from error


def _sites_by_row(alone: Trace, many: Trace) -> dict[str, int]:
    """With their axis of rows. The other sites, be they latent or not, belong to the prior."""
    if not alone.latent:
        raise ValueError("the NumPyro model has no latent site; give a parameter a prior")
    if grown := [name for name in many.latent if alone.latent.get(name) != many.latent[name]]:
        raise ValueError(
            f"the latent site {grown[0]!r} has a value for each row, which a new row would lack; "
            "integrate it out (a negative binomial, say, for a Poisson with a gamma rate, or one "
            "Normal with both variances), or for missing values use a mask"
        )
    axis_of, of_rows = {}, alone.program.following(ROWS)
    for name, terms in alone.program.result.terms.items():
        shapes = (
            alone.shape_of(terms.log_prob),
            many.shape_of(many.program.result.terms[name].log_prob),
        )
        axes = [i for i, (one, all_) in enumerate(zip(*shapes, strict=False)) if one != all_]
        if len(axes) > 1:
            raise ValueError(
                f"the site {name!r} broadcasts rows against rows: {MANY} of them give log "
                f"densities of shape {shapes[1]}; give its parameters, its plate and obs the same "
                "axes, as with obs=x[:, 0] for a mean of shape (n,)"
            )
        if len(shapes[0]) < len(shapes[1]) and MANY in shapes[1]:
            axes = [shapes[1].index(MANY)]
        if axes and shapes[1][axes[0]] == MANY:
            axis_of[name] = axes[0]
        elif name in alone.observed and (axes or terms.log_prob in of_rows):
            raise ValueError(
                f"the observed site {name!r} has no log density for each row; keep rows "
                "as a batch axis, outside to_event"
            )
        elif not of_rows.isdisjoint(jax.tree.leaves(terms)):
            raise _statistics_error("prior depends on the rows that it is given")
    if not axis_of:
        raise ValueError(
            "the NumPyro model observes nothing row by row; give a sample site obs=x, or a factor "
            "a value for each row"
        )
    return axis_of


def _statistics_error(cause: str) -> ValueError:
    return ValueError(
        f"the NumPyro model's {cause}, as through x.mean(), x.min(), a sum over rows or len(x); "
        "compute such numbers outside the model, and let it read them as constants"
    )


def _any_rows(width: int) -> Float[np.ndarray, "MANY width"]:
    """Counts, fractions and binary values."""
    rng, shape = np.random.default_rng(0), (MANY // 3 + 1, width)
    rows = np.vstack([rng.integers(1, 6, shape), rng.random(shape), rng.integers(2, size=shape)])
    return rows[:MANY].astype(engine.float_type())


def _rows_to_try(rows: Float[Array, "n q+d"]) -> Float[np.ndarray, "MANY q+d"]:
    """The extreme rows and some others, unless the rows are traced."""
    if not isinstance(rows, np.ndarray):
        return _any_rows(rows.shape[1])
    rng = np.random.default_rng(0)
    extremes = rng.permutation(np.append(rows.argmin(axis=0), rows.argmax(axis=0)))
    chosen = np.append(np.resize(extremes, MANY // 2), rng.choice(len(rows), MANY - MANY // 2))
    return rows[chosen].astype(engine.float_type())


def _thetas(dimension: int) -> Float[np.ndarray, "THETAS_TRIED D"]:
    tried = np.random.default_rng(0).uniform(-1, 1, (THETAS_TRIED, dimension))
    return tried.astype(engine.float_type())


def _together_and_alone(
    many: Program, read: Any, model: TracedModel, thetas: Array, rows: Array
) -> dict[str, tuple[Array, Array]]:
    """Each site's log density, from all the rows at once and from each alone."""

    def log_probs(program: Program) -> dict[str, Any]:
        return {name: terms[:2] for name, terms in program.result.terms.items()}

    def scaled(terms: tuple[Array, Any]) -> Array:
        return terms[0] * (1 if terms[1] is None else terms[1])

    def at(theta: Array) -> dict[str, tuple[Array, Array]]:
        layout, found = model.layout, {}
        together = many.run(log_probs(many), {THETA: theta, ROWS: rows}, read)
        alone = jax.vmap(lambda row: model.values_of(log_probs(layout.program), theta, row))(rows)
        axes = dict(zip(layout.by_row, layout.row_axes, strict=True))
        for name in together:
            each, whole = (
                jax.vmap(lambda own: scaled(own).sum())(alone[name]),
                scaled(together[name]),
            )
            if name in axes:
                found[name] = by_row(whole, axes[name]), each / layout.copies
            else:
                found[name] = whole.sum(), each[0]
        return found

    with engine.full_precision(), jax.numpy_rank_promotion("allow"):
        return jax.lax.map(at, thetas)


def _refuse_statistics(model: TracedModel, many: Trace, rows: Float[Array, "n q+d"]) -> None:
    """The model must give on many rows at once what it gives on each row alone."""
    # A traced value is unknown, so the check reads 1 in its place.
    known = jax.tree.map(
        lambda x: np.ones(x.shape, x.dtype) if is_traced(x) else x, (many.read, model)
    )
    with jax.core.eval_context():
        arguments = (
            known[0],
            replace(known[1], quick=False),
            _thetas(model.dimension),
            _rows_to_try(rows),
        )
        found = engine.call_compiled(_together_and_alone, many.program, *arguments)
    close = partial(np.allclose, rtol=1e-3, atol=1e-3, equal_nan=True)
    differ = {name for name, both in found.items() if not close(*both)}
    if differ - set(model.layout.by_row):
        raise _statistics_error("prior depends on the rows that it is given")
    if differ:
        raise _statistics_error("density of a row depends on the other rows")


def _refuse_misuse_of_y(program: Program, n_classes: int) -> None:
    """The program's arguments are x, y and any covariates."""
    of_y_alone, as_index = program.following(1) - program.following(0), {1}
    if names := [name for name, value in program.result.items() if value in of_y_alone]:
        raise ValueError(
            f"the site {names[0]!r} observes the class, so the class prior would count twice; "
            "leave that site out, and model x given y. For a model of y given x, write a factor "
            "of log p(y | x) less the log of that class's share of the rows"
        )
    for equation, inputs, outputs in program.steps:
        name = equation.primitive.name
        if name in TO_AN_INDEX and as_index.union(program.literals).issuperset(inputs):
            as_index.update(() if as_index.isdisjoint(inputs) else outputs)
        elif name == "gather" and inputs[1] in as_index:
            axis = equation.params["dimension_numbers"].start_index_map[0]
            if (size := program.types[inputs[0]].shape[axis]) < n_classes:
                raise ValueError(
                    f"the NumPyro model looks y up among {size} entries, but there are {n_classes} "
                    f"classes, and JAX would give the rest the last entry; make it {n_classes} long"
                )


def _model_of(function: Function, rows: Any, constrained: bool) -> TracedModel:
    """With ``rows``, it is checked on them."""
    alone, copies = None, 1
    # A model that squeezes its arrays loses an axis of one row. Any other fault shows again below.
    with suppress(Exception):
        alone = trace_of(function, copies, constrained)
    # The same function with the same steps has passed before.
    passed = engine.compiled_slot(
        alone and alone.program, id(function.model), rows is None, is_traced(rows)
    )
    if alone and passed:
        return TracedModel(alone.read, replace(passed[0], function=function))
    many = _on_many_rows(function, constrained, alone)
    if function.classes:
        _refuse_misuse_of_y(function.observing(engine.float_type()), function.classes)
    alone = alone or trace_of(function, copies := 2, constrained)
    axes, of_rows = _sites_by_row(alone, many), alone.program.following(ROWS)
    kept = tuple(
        name
        for name, own in alone.program.result.values.items()
        if isinstance(own, int)
        and own not in of_rows
        and alone.shape_of(own) == many.shape_of(many.program.result.values[name])
    )
    sites = (tuple(alone.latent.items()), tuple(axes), tuple(axes.values()))
    layout = Layout(alone.program, *sites, kept, copies, function)
    model = TracedModel(alone.read, layout)
    if rows is not None:
        _refuse_statistics(model, many, rows)
    passed[:] = [layout]
    return model


def checked_model(
    model: Callable[..., Any], q: int, rows: Float[Array, "n q+d"], shape: Any, classes: int
) -> TracedModel:
    """For a fit to these rows, whose first q columns are covariates. See ``Function``."""
    function = Function(model, q, rows.shape[1] + bool(classes), shape, classes)
    tried = with_classes(rows, np.arange(len(rows)) % classes) if classes else rows
    found = _model_of(function, tried, False)
    if not found.takes_missing and not is_traced(rows):
        refuse_missing(np.asarray(rows)[:, q:], WHY_NO_GAPS)
    return found


def model_of_values(function: Function) -> TracedModel:
    """For stored draws. Its theta is the latent sites' values, end to end."""
    return _model_of(function, None, True)


def _passed_checks(_: None, model: TracedModel, thetas: Array, rows: Array) -> Any:
    """For each site, and each of its checks: which rows pass it at some theta."""
    wanted = model.layout.program.result.terms

    def at(theta: Array, row: Array) -> Any:
        terms = model.values_of(wanted, theta, row)
        return {k: (t.checks, jnp.isfinite(t.log_prob).all()) for k, t in terms.items()}

    def of_row(row: Array) -> Any:
        return jax.tree.map(jnp.any, jax.vmap(at, (0, None))(thetas, row))

    with engine.full_precision():
        return jax.lax.map(of_row, rows, batch_size=64)


def _why_no_start(model: TracedModel, rows: np.ndarray, own: Int[np.ndarray, "m"]) -> str | None:
    """Of the class whose rows are ``own``."""
    thetas = scattered(model.dimension).reshape(-1, model.dimension)[::7]
    arguments = (x.astype(engine.float_type()) for x in (thetas, rows[own if len(own) else [0]]))
    found = engine.call_compiled(_passed_checks, None, model, *arguments)
    for name, (checks, is_finite) in found.items():
        for argument, passes in checks.items():
            if argument != SUPPORT and not passes.all():
                at = f" at row {own[passes.argmin()]}" if passes.any() else ""
                return (
                    f"the site {name!r} gets an invalid argument{at}, {argument}, at every value "
                    "of the parameters that was tried; give those a prior or a link that keeps it "
                    "valid, such as a Dirichlet for shares, a sigmoid for a probability or exp for "
                    "a rate"
                )
        if not (passes := is_finite & checks.get(SUPPORT, True)).all():
            if name not in model.layout.by_row:
                return f"the site {name!r} has no finite log density; check its value and its prior"
            return (
                f"row {own[passes.argmin()]} is impossible under its class, at the site {name!r}; "
                "check that its values are ones the model can produce"
            )
    if np.isnan(rows[own]).any():
        return (
            "the missing values make the model's gradient NaN; replace them before you compute "
            "with them, as in jnp.where(is_seen, x, 0)"
        )
    return None


def with_remedies(
    fit: Callable[[TracedModel, Host], T], model: TracedModel, rows: Any, y: Any, host: Host
) -> T:
    """``fit(model, host)`` outside a transform; again in 64 bits, if rounding hinders NUTS."""
    may_widen = engine.float_type() == np.float32 and engine.has_64_bits()
    try:
        return fit(model, host._replace(may_widen=may_widen))
    except NoStartError as error:
        own = np.flatnonzero(np.asarray(y) == error.c)
        raise ValueError(_why_no_start(model, np.asarray(rows), own) or str(error)) from None
    except RoundingError:
        pass
    with jax.enable_x64(True):
        return with_remedies(fit, _model_of(model.layout.function, None, False), rows, y, host)


def refuse_changes(now: Float[np.ndarray, "few"], then: Float[np.ndarray, "few"]) -> None:
    if now.shape != then.shape or not np.allclose(now, then, 1e-3, 1e-3):
        raise ValueError(
            "your NumPyro model no longer gives the densities that it gave when it was fitted: "
            "the function or a value that it reads has changed; restore that, or fit again"
        )


def _probe(model: TracedModel) -> Float[np.ndarray, "few"]:
    rows = _any_rows(model.layout.function.width)
    return np.vstack(log_densities(model, 0, _thetas(model.dimension), rows))


def _traced_again(function: Function, is_wide: bool, probe: np.ndarray) -> TracedModel:
    with jax.enable_x64(is_wide):
        model = _model_of(function, None, False)
        refuse_changes(_probe(model), probe)
    return model


def _pickled(model: TracedModel) -> tuple[Any, ...]:
    """A program cannot be pickled, so the function is."""
    with jax.enable_x64(is_wide := bool(model.float_type == np.float64)):
        return _traced_again, (model.layout.function, is_wide, _probe(model))


copyreg.pickle(TracedModel, _pickled)
