"""Running a program where the caller's arrays already are: on devices, or under a transform."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec as P, Sharding

from jsetclass._arrays import PyTree, is_traced
from jsetclass._engine import _devices
from jsetclass._engine._batches import in_turns
from jsetclass._engine._memory import budget
from jsetclass._engine._operations import unfused
from jsetclass._forks import refuse_fork

# While a program is traced: how its rows are split over devices, if they are.
row_split: ContextVar[NamedSharding | None] = ContextVar("jsetclass_row_split", default=None)


@jax.jit
def _probe() -> bool:
    return False


def _is_plainly_eager() -> bool:
    """A shortcut through JAX's internals, which saves compiling the probe."""
    try:
        from jax.extend.core import find_top_trace

        return type(find_top_trace(())).__name__ == "EvalTrace"
    except (ImportError, TypeError):
        return False


def under_transform(*trees: PyTree) -> bool:
    """Whether a caller's ``jit`` or ``vmap`` is tracing us, even with only constant arguments."""
    return is_traced(trees) or (not _is_plainly_eager() and is_traced(_probe()))


def is_resident(*trees: PyTree) -> bool:
    """Whether the answer is wanted as JAX arrays: some argument is one, or we are being traced."""
    return bool(_resident(trees)) or under_transform()


def _resident(tree: PyTree) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


@contextmanager
def near(rows: Any) -> Iterator[None]:
    """If these rows live on one device, use only that device inside this block."""
    if isinstance(rows, jax.Array) and not is_traced(rows) and len(rows.devices()) == 1:
        with jax.default_device(*rows.devices()):
            yield
    else:
        yield


def _on_platform_of(array: jax.Array) -> AbstractContextManager[Any]:
    """An array on a GPU host's CPU gets the CPU's algorithms."""
    platform = next(iter(array.devices())).platform
    is_default = platform == _devices.local_devices()[0].platform
    return nullcontext() if is_default else jax.default_device(platform)


def _first_axes(home: Sharding, count: int) -> Sharding:
    """The same devices, with only the first ``count`` axes still split."""
    if not isinstance(home, NamedSharding) or count >= len(home.spec):
        return home
    return NamedSharding(home.mesh, P(*home.spec[:count]))


def _automatic(home: Sharding) -> Sharding:
    """The same layout, with the compiler left to lay out whatever is computed from it."""
    if isinstance(home, NamedSharding):
        return NamedSharding(Mesh(home.mesh.devices, home.mesh.axis_names), home.spec)
    if len(home.device_set) == 1:
        return home
    devices = sorted(home.device_set, key=str)
    return NamedSharding(Mesh(np.array(devices), ("rows",)), P())


class _Setting(NamedTuple):
    """What a program's tiles and branches depend on, beside its arguments."""

    split: NamedSharding | None
    platform: str
    budget: int
    has_chains: bool

    @property
    def room_for_batch(self) -> int:
        """The bytes that the members of a ``vmap`` may take together, as for a tile.

        A TPU takes minutes to compile a wide batch of small tables, so there they go one by one.
        So do Markov chains on a CPU, which in lockstep would wait for the slowest. Other work on a
        CPU is quickest if it stays near the size of the cache.
        """
        if self.platform == "tpu" or (self.platform == "cpu" and self.has_chains):
            return 0
        return min(self.budget // 4, 2**26) if self.platform == "cpu" else self.budget // 4


@partial(jax.jit, static_argnums=(0, 1, 2))
def _compiled(
    program: Callable[..., Any],
    static: tuple[Hashable, ...],
    setting: _Setting,
    rows: PyTree,
    shared: PyTree,
) -> PyTree:
    def run(rows: PyTree, shared: PyTree) -> PyTree:
        token = row_split.set(setting.split)
        try:
            with jax.numpy_rank_promotion("allow"):
                return unfused(program(*static, *unfused((rows, shared))))
        finally:
            row_split.reset(token)

    return in_turns(run, setting.room_for_batch, rows, shared, has_chains=setting.has_chains)


def _home_of(home: Sharding, lead: Any, by_row: bool, result: Any) -> Sharding:
    """A result that has a row for each of ``lead``'s is split as that is."""
    if not by_row or result.shape[:1] != lead.shape[:1]:
        return _first_axes(home, 0)
    return _first_axes(home, lead.ndim if result.shape == lead.shape else 1)


def _traced(run: Callable[..., Any], rows: PyTree, shared: PyTree, by_row: bool) -> PyTree:
    """Where shardings are part of the types, say what ours are and leave the rest open."""
    for array in _resident((rows, shared)):
        home = jax.typeof(array).sharding
        if AxisType.Explicit in home.mesh.axis_types:
            whole = jax.sharding.auto_axes(run, out_sharding=_first_axes(home, 0))
            split = by_row and any(array is leaf for leaf in _resident(rows))
            out = jax.tree.map(
                partial(_home_of, home, array, split), jax.eval_shape(whole, rows, shared)
            )
            return jax.sharding.auto_axes(run, out_sharding=out)(rows, shared)
    return run(rows, shared)


def in_place(
    program: Callable[..., Any],
    static: tuple[Hashable, ...],
    rows: PyTree,
    shared: PyTree,
    by_row: bool = False,
    has_chains: bool = False,
) -> PyTree:
    """``program(*static, rows, shared)``, compiled, on the devices of the first JAX array.

    The arrays in ``rows`` share their first axis. A result that is ``by_row`` is split over the
    devices as they are, and any other is whole on each device.
    """
    refuse_fork()

    def compiled(split: NamedSharding | None) -> Callable[..., PyTree]:
        setting = _Setting(split, _devices.platform(), budget(), has_chains)
        return partial(_compiled, program, static, setting)

    if under_transform(rows, shared):
        run = compiled(row_split.get())
        return _traced(run, rows, shared, by_row)
    arrays = _resident((rows, shared))
    if not arrays:
        return compiled(None)(*jax.device_put((rows, shared)))
    lead = max(arrays, key=lambda array: (array.committed, len(array.devices())))
    home = lead.sharding
    if not any(lead is leaf for leaf in _resident(rows)):
        home = _first_axes(home, 0)
    split = _first_axes(_automatic(home), 1)
    rows = jax.device_put(rows, split)
    shared = jax.device_put(shared, _first_axes(split, 0))
    known = split if isinstance(split, NamedSharding) and any(split.spec) else None
    # A mesh that the caller has set would insist on its own kind of axes.
    with jax.set_mesh(None), _on_platform_of(lead):
        found = compiled(known)(rows, shared)

    def send_home(result: jax.Array) -> jax.Array:
        return jax.device_put(result, _home_of(home, lead, by_row, result))

    return jax.tree.map(send_home, found)
