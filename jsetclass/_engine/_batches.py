"""What our programs do differently under a caller's ``vmap``.

A program sizes its tiles for one member of the batch, and ``vmap`` would multiply them by the
number of members. So the members take turns, as many at once as the memory budget has room for.
"""

from collections.abc import Callable
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Bool

from jsetclass._arrays import PyTree

# Were nothing fused, our programs would hold 3 to 11 times their largest array at once.
ARRAYS_AT_ONCE = 12


@custom_vmap
def in_any_member(condition: Bool[jax.Array, ""]) -> Bool[jax.Array, ""]:
    """The condition; under ``vmap``, whether it holds for any member of the batch.

    ``lax.cond`` runs both branches if its condition differs by member. On this one it still skips.
    """
    return condition


@in_any_member.def_vmap
def _in_whole_batch(size: int, batched: Any, condition: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_member(condition.any()), False


def _by_turns(function: Callable[..., Any], width: int, members: PyTree, devices: int) -> PyTree:
    """``vmap(function)(members)``, for about ``width`` of them at once.

    The batch may be split over the devices, so a turn takes equally many from each device's part.
    """
    size = len(jax.tree.leaves(members)[0])
    turns = -(-size // (max(width // devices, 1) * devices))
    if turns == size:
        return lax.map(function, members)
    if turns <= 1:
        return jax.vmap(function)(members)
    width = -(-size // (turns * devices)) * devices

    def in_rounds(x: jax.Array) -> jax.Array:
        x = jnp.pad(x, [(0, turns * width - size)] + [(0, 0)] * (x.ndim - 1), mode="edge")
        return x.reshape(width, turns, *x.shape[1:]).swapaxes(0, 1)

    found = lax.map(jax.vmap(function), jax.tree.map(in_rounds, members))
    return jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(-1, *x.shape[2:])[:size], found)


def is_laid_out_by_compiler() -> bool:
    """Whether the caller has set a mesh, outside a ``shard_map``."""
    mesh = jax.sharding.get_abstract_mesh()
    return mesh.size > 1 and not mesh.manual_axes


def _together(function: Callable[..., Any], width: int, members: PyTree) -> PyTree:
    # Inside a caller's shard_map, the batch is one device's own.
    is_manual = jax.sharding.get_abstract_mesh().manual_axes
    return _by_turns(function, width, members, 1 if is_manual else jax.device_count())


def _apart(function: Callable[..., Any], width: int, members: PyTree) -> PyTree:
    """Each device takes its own members, or every step of a chain would wait for all devices."""
    if is_laid_out_by_compiler():
        return _together(function, width, members)
    leaves = jax.tree.leaves(members)
    mesh = max((jax.typeof(leaf).sharding.mesh for leaf in leaves), key=lambda mesh: mesh.size)
    if mesh.size <= 1 or mesh.manual_axes:
        return _by_turns(function, width, members, 1)
    size, spec = len(leaves[0]), jax.P(mesh.axis_names)
    members = jax.tree.map(
        lambda x: x[np.arange(size + -size % mesh.size) % size] if size % mesh.size else x, members
    )
    found = jax.shard_map(
        lambda own: _by_turns(function, width, own, 1),
        mesh=mesh,
        in_specs=spec,
        out_specs=spec,
        check_vma=False,
    )(members)
    return jax.tree.map(lambda x: x[:size], found)


def _largest_array(jaxpr: Any) -> int:
    """In bytes, of all that a traced program makes."""
    steps = getattr(jaxpr, "jaxpr", jaxpr).eqns  # JAX 0.10 wraps some in a ClosedJaxpr
    inside = [own for step in steps for own in jax.tree.leaves(step.params) if hasattr(own, "eqns")]
    made = [x.aval.size * x.aval.dtype.itemsize for step in steps for x in step.outvars]
    return max([1, *made, *map(_largest_array, inside)])


def _of_some(
    function: Callable[..., Any], leaves: Any, chosen: list[bool]
) -> tuple[Any, list[Any]]:
    """``function(*leaves)`` as a function of a list of the chosen leaves, and that list."""

    def of_chosen(some: list[Any]) -> PyTree:
        rest = iter(some)
        return function(*(next(rest) if is_chosen else x for x, is_chosen in pairs))

    pairs = list(zip(leaves, chosen, strict=True))
    return of_chosen, [x for x, is_chosen in pairs if is_chosen]


def _with_batching_rule(function: Callable[..., Any], width: int, share: Any) -> Callable[..., Any]:
    ruled = custom_vmap(function)

    @ruled.def_vmap
    def for_batch(size: int, batched: list[bool], *arguments: Any) -> tuple[PyTree, PyTree]:
        def of_batch(*leaves: Any) -> PyTree:
            of_member, members = _of_some(function, leaves, batched)
            return share(of_member, width, members)

        # Under a further vmap, this whole batch is one member.
        found = _with_batching_rule(of_batch, width // max(size, 1), share)(*arguments)
        return found, jax.tree.map(lambda _: True, found)

    return ruled


def in_turns(
    function: Callable[..., Any], room: int, *arguments: PyTree, has_chains: bool = False
) -> PyTree:
    """``function(*arguments)``. Under ``vmap``, as many members run at once as ``room`` bytes hold.

    With no room, each device takes one at a time. The function must close over no traced array.
    """
    leaves, structure = jax.tree.flatten(arguments)

    @jax.jit
    def of_leaves(*leaves: Any) -> PyTree:
        return function(*jax.tree.unflatten(structure, leaves))

    # JAX cannot transpose a batching rule, so derivatives are those of the plain function.
    def derivative(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
        moving = [not isinstance(tangent, SymbolicZero) for tangent in tangents]
        of_moving, point = _of_some(of_leaves, primals, moving)
        return jax.jvp(of_moving, (point,), (list(compress(tangents, moving)),))

    # vmap names its mesh even if there is none. Doing so here saves it a second trace.
    with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
        width = room // (ARRAYS_AT_ONCE * _largest_array(of_leaves.trace(*leaves).jaxpr))
        differentiable = jax.custom_jvp(
            _with_batching_rule(of_leaves, width, _apart if has_chains else _together)
        )
        differentiable.defjvp(derivative, symbolic_zeros=True)
        return differentiable(*leaves)
