"""A user's NumPyro model as a ``ClassModel``.

It is traced on one row. The steps that depend only on the parameters then run once for each draw,
those that depend only on the row once for each row, and just the rest for every pair of the two.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jsetclass import _engine as engine
from jsetclass._arrays import Array, PyTree
from jsetclass.models.sampling.custom._function import Function
from jsetclass.models.sampling.custom._program import Program, traced
from jsetclass.models.sampling.custom._quick import reduced
from jsetclass.models.sampling.custom._sites import Site, checks_of, is_factor, log_prob

# The numbers of a program's two arguments.
THETA, ROWS = 0, 1
# The trace finds out how much of theta the sites take, so it is given more than any could.
ROOM = 2**30


class SiteTerms(NamedTuple):
    """What a trace gives of one sample site. As a program's result, it holds values' numbers."""

    log_prob: Any
    scale: Any
    checks: dict[str, Any]


class TracedSites(NamedTuple):
    """The result of a trace. ``values`` are those of the latent and the deterministic sites."""

    terms: dict[str, SiteTerms]
    values: dict[str, Any]
    log_jacobians: list[Any]


class Trace(NamedTuple):
    """A model's program of theta and rows, with what only NumPyro could tell while it ran."""

    program: Program
    read: tuple[Array, ...]
    latent: dict[str, tuple[int, ...]]  # the shape of each one's part of theta, in order
    observed: tuple[str, ...]  # but for factors
    plates: dict[str, int]

    def shape_of(self, number: int) -> tuple[int, ...]:
        return self.program.types[number].shape


def trace_of(function: Function, n: int, constrained: bool = False, checked: bool = True) -> Trace:
    """On n rows. A theta that is ``constrained`` holds the latent sites' own values."""
    from numpyro.distributions.transforms import biject_to

    latent: dict[str, tuple[int, ...]] = {}
    observed: list[str] = []
    plates: dict[str, int] = {}

    def sites_at(theta: Array, rows: Array) -> TracedSites:
        found, used = TracedSites({}, {}, []), 0

        def value_of(site: Site) -> Array:
            nonlocal used
            shape = site["fn"].shape(site["kwargs"]["sample_shape"])
            transform = None if constrained else biject_to(site["fn"].support)
            latent[site["name"]] = shape = transform.inverse_shape(shape) if transform else shape
            free = jax.lax.slice(theta, [used], [used := used + int(np.prod(shape))]).reshape(shape)
            if transform is None:
                return free
            found.log_jacobians.append(
                transform.log_abs_det_jacobian(free, value := transform(free))
            )
            return value

        for name, site in function.trace(rows, value_of).items():
            if site["type"] == "plate":
                plates[name] = site["args"][0]
            if name in latent or site["type"] == "deterministic":
                found.values[name] = site["value"]
            if site["type"] == "sample":
                checks = checks_of(site) if checked else {}
                found.terms[name] = SiteTerms(log_prob(site), site["scale"], checks)
                observed.extend([name] * (site["is_observed"] and not is_factor(site)))
        return found

    like = partial(jax.ShapeDtypeStruct, dtype=engine.float_type())
    program, read = traced(sites_at, like((ROOM,)), like((n, function.width)))
    return Trace(program, read, latent, tuple(observed), plates)


def _sum(terms: Array) -> Float[Array, ""]:
    total = reduced("reduce_sum", terms, range(np.ndim(terms)))
    return jnp.sum(terms) if total is None else total


def _total(terms: list[SiteTerms], scaled: bool) -> Float[Array, ""]:
    """An invalid argument, or a value outside the support, is impossible."""
    each = (t.log_prob * t.scale if scaled and t.scale is not None else t.log_prob for t in terms)
    total = reduce(jnp.add, map(_sum, each))
    checks = [holds for own in terms for holds in own.checks.values()]
    return jnp.where(reduce(jnp.logical_and, checks, ~jnp.isnan(total)), total, -np.inf)


def _tests_for_nan(equation: Any) -> bool:
    name, inputs = equation.primitive.name, equation.invars
    if name in ("scan", "jit"):
        return any(map(_tests_for_nan, equation.params["jaxpr"].eqns))
    return name == "is_finite" or (name == "ne" and inputs[0] is inputs[1])


@dataclass(frozen=True)
class Layout:
    """Which sites are observed ``by_row``, and which values are ``kept`` as a posterior's draws.

    The program is of so many ``copies`` of one row. Each of those sites has the rows on an axis.
    """

    program: Program
    latent: tuple[tuple[str, tuple[int, ...]], ...]
    by_row: tuple[str, ...]
    row_axes: tuple[int, ...]
    kept: tuple[str, ...]
    copies: int
    function: Function = field(compare=False)

    @cached_property
    def of_rows(self) -> list[SiteTerms]:
        return [self.program.result.terms[name] for name in self.by_row]

    @cached_property
    def of_prior(self) -> list[SiteTerms]:
        return [own for name, own in self.program.result.terms.items() if name not in self.by_row]

    @cached_property
    def takes_missing(self) -> bool:
        """Whether the model looks for NaN in its rows. If not, it might take one for a number."""
        program = self.program
        of_theta, of_row = program.following(THETA), program.following(ROWS)
        return any(
            _tests_for_nan(step.equation)
            and not of_row.isdisjoint(step.inputs)
            and (of_theta.isdisjoint(step.inputs) or step.equation.primitive.name == "scan")
            for step in program.steps_to([own.log_prob for own in self.of_rows], ())
        )

    @cached_property
    def shared(self) -> tuple[list[int], list[int]]:
        """The values of theta alone, and of the row alone, that the other steps take in."""
        program, results = self.program, jax.tree.leaves(self.of_rows)
        of_theta, of_row = program.following(THETA), program.following(ROWS)
        # A broadcast is cheaper to repeat than to keep.
        repeated = {
            step.outputs[0]
            for step in program.steps
            if step.equation.primitive.name == "broadcast_in_dim"
        }
        alone = (of_theta ^ of_row) - repeated
        taken = alone & {*results, *(i for s in program.steps_to(results, alone) for i in s.inputs)}
        return sorted(taken & of_theta), sorted(taken & of_row)


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["read"],
    meta_fields=["layout", "scaled", "quick"],
)
@dataclass(frozen=True, eq=False)
class TracedModel:
    """``read`` holds the arrays that it reads, which may be traced. Every class has the same."""

    read: tuple[Array, ...]
    layout: Layout
    scaled: bool = True  # whether ``handlers.scale`` applies to the rows
    quick: bool = True  # whether a CPU may use ``_quick``, which rounds differently

    @property
    def dimension(self) -> int:
        return sum(int(np.prod(shape)) for _, shape in self.layout.latent)

    @property
    def float_type(self) -> np.dtype:
        """That in which it was traced."""
        return self.layout.program.types[THETA].dtype

    @property
    def predictive(self) -> "TracedModel | None":
        """As in ``numpyro.infer.log_likelihood``, a scale is no part of a row's density."""
        has_scale = self.scaled and any(own.scale is not None for own in self.layout.of_rows)
        return replace(self, scaled=False) if has_scale else None

    @property
    def takes_missing(self) -> bool:
        return self.layout.takes_missing

    @property
    def is_summed(self) -> bool:
        return False

    def of_class(self, c: Any, prior: Any = 0) -> "TracedModel":
        return self

    def values_of(self, wanted: PyTree, theta: Any = None, row: Any = None) -> PyTree:
        """These values of the program, at one theta and one row."""
        given = {} if theta is None else {THETA: theta}
        if row is not None:
            given[ROWS] = jnp.broadcast_to(row, (self.layout.copies, len(row)))
        return self._run(wanted, given)

    def _run(self, wanted: PyTree, given: dict[int, Array], by_row: Any = ()) -> PyTree:
        quick = self.quick and engine.on_cpu()
        return self.layout.program.run(wanted, given, self.read, quick, by_row)

    def _floats(self, values: list[Array]) -> list[Array]:
        return [x if x.dtype.kind in "fc" else x.astype(self.float_type) for x in values]

    def features(self, rows: Float[Array, "T q+d"]) -> PyTree:
        def of_row(row: Array) -> list[Array]:
            return self.values_of(self.layout.shared[1], row=row) or [row[0]]

        return jax.vmap(of_row, out_axes=-1)(rows)

    def parameters(self, theta: Float[Array, "dimension"]) -> tuple[PyTree, Float[Array, ""]]:
        layout = self.layout
        wanted = (layout.shared[0], layout.of_prior, layout.program.result.log_jacobians)
        values, terms, log_jacobians = self.values_of(wanted, theta)
        terms += [SiteTerms(own, None, {}) for own in log_jacobians]
        return self._floats(values) or [theta[0]], _total(terms, True)

    def log_density(self, values: PyTree, features: PyTree) -> Float[Array, "T"]:
        layout, (of_theta, of_row) = self.layout, self.layout.shared
        given = dict(zip(of_theta, values, strict=False)) | dict(
            zip(of_row, features, strict=False)
        )
        terms = self._run(layout.of_rows, given, of_row)
        has_rows = layout.program.following(ROWS)
        axes = jax.tree.map(lambda number: -1 if number in has_rows else None, layout.of_rows)
        total = jax.vmap(_total, (axes, None), axis_size=features[0].shape[-1])(terms, self.scaled)
        return total / layout.copies

    def draws(self, theta: Float[Array, "N L D"]) -> dict[str, Array]:
        """The latent sites, and the deterministic ones that do not depend on the rows."""
        if engine.under_transform():
            return _draws(None, self, theta)
        return engine.call_compiled(_draws, None, self, theta)


def _draws(_: None, model: TracedModel, theta: Float[Array, "N L D"]) -> dict[str, Array]:
    wanted = {name: model.layout.program.result.values[name] for name in model.layout.kept}
    with engine.full_precision():
        return jax.vmap(jax.vmap(partial(model.values_of, wanted)))(theta)
