"""How many bits the kernels compute with."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

# GPUs and TPUs round matrix products to fewer bits unless asked not to.
matmul = partial(jnp.matmul, precision=lax.Precision.HIGHEST)
einsum = partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def float_type() -> np.dtype:
    """float32, unless the caller has switched JAX to 64 bits."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))
