"""The devices that share the work: their precision, their compiled code, and their arrays."""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from functools import cache, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec as P

from jsetclass._arrays import PyTree
from jsetclass._engine._cores import cores
from jsetclass._forks import refuse_fork

# GPUs and TPUs round matrix products to fewer bits unless asked not to.
matmul = partial(jnp.matmul, precision=lax.Precision.HIGHEST)
einsum = partial(jnp.einsum, precision=lax.Precision.HIGHEST)

# A program may hold a user's model, so only so many are kept.
PROGRAMS_KEPT = 128


def local_devices() -> list[Any]:
    """This host's devices, or the one that the caller has named with ``jax.default_device``."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def device_count() -> int:
    return len(local_devices())


def platform() -> str:
    """The kind of device: cpu, gpu or tpu. Every branch on it starts here."""
    return local_devices()[0].platform


def on_cpu() -> bool:
    return platform() == "cpu"


def on_one_cpu() -> bool:
    """Whether NumPy has the same hardware as JAX, and so may do what it does faster."""
    return on_cpu() and device_count() == 1


def concurrent_batches() -> int:
    """How many single-threaded computations to keep running."""
    return min(cores(), 16) if on_one_cpu() else 1


def quick_compile() -> dict[str, Any]:
    """Options that halve a CPU's time to compile NUTS, whose small steps run no slower for it."""
    return _cpu_options() if on_cpu() else {}


@cache
def _cpu_options() -> dict[str, Any]:
    """Each XLA release knows other options, so each is tried by itself."""
    wanted = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_backend_optimization_level": 1,
    }
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({option: value})
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


def mesh(across_hosts: bool = False) -> Mesh | None:
    """The devices that share the work; ``None`` for just one."""
    devices = jax.devices() if across_hosts else local_devices()
    return Mesh(np.array(devices), ("rows",)) if len(devices) > 1 else None


def shard(tree: PyTree, devices: Mesh | None) -> PyTree:
    """Split the first axis of this host's arrays over its devices."""
    if devices is None:
        return jax.device_put(tree)
    sharding = NamedSharding(devices, P("rows"))
    return jax.tree.map(lambda x: jax.make_array_from_process_local_data(sharding, x), tree)


def replicate(tree: PyTree, devices: Mesh | None) -> PyTree:
    """Send what every chunk needs just once."""
    return jax.device_put(tree, devices and NamedSharding(devices, P()))


def spread(
    function: Callable[..., Any], devices: Mesh | None, summed: bool = False
) -> Callable[..., Any]:
    """Run ``function(rows, shared)`` on each device's rows; join the results, or sum them."""
    if devices is None:
        return function

    def local(rows: PyTree, shared: PyTree) -> PyTree:
        result = function(rows, shared)
        return lax.psum(result, "rows") if summed else result

    out = P() if summed else P("rows")
    return jax.shard_map(
        local, mesh=devices, in_specs=(P("rows"), P()), out_specs=out, check_vma=False
    )


def full_precision() -> AbstractContextManager[Any]:
    """The same for others' code, such as NumPyro's or a user's model, while it is traced."""
    return jax.default_matmul_precision("highest")


def float_type() -> np.dtype:
    """float32, unless the caller has switched JAX to 64 bits."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def has_64_bits() -> bool:
    """A TPU has to emulate them."""
    return platform() != "tpu"


def refuse_emulated_floats(what: str) -> None:
    """For a program that a TPU's compiler does not finish in 64 bits, which it has to emulate."""
    if not has_64_bits() and float_type() == np.float64:
        raise ValueError(
            f"{what} does not compile for a TPU in 64 bits; call it inside "
            "'with jax.enable_x64(False):', or outside jit on NumPy arrays, which get float64"
        )


@lru_cache(PROGRAMS_KEPT)
def _slot(*key: Hashable) -> list[Any]:
    return []


def compiled_slot(*key: Hashable) -> list[Any]:
    """A list to keep one program in, compiled for the devices in use.

    It is empty if the key is new, or long unused.
    """
    refuse_fork()
    return _slot(*local_devices(), on_cpu(), *key)
