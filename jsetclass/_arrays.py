"""Array types, and the one test that decides between NumPy and JAX.

In shapes, n is rows, d traits, q covariates, p = 1 + q + d, N classes, L draws and T the rows of
one tile. The shapes are for the reader; nothing checks them at run time.
"""

from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Bool, Float, Int, Real

# On the host or on a device, or traced. Code that needs one of them says which.
Array: TypeAlias = jax.Array | np.ndarray
# What a public function takes: those, a number, nested lists, or a pandas object.
ArrayLike: TypeAlias = jax.Array | npt.ArrayLike
# Any nesting of tuples, dicts and records with arrays at its leaves.
PyTree: TypeAlias = Any

Proba: TypeAlias = Float[Array, "*n N"]
Sets: TypeAlias = Bool[Array, "*n N"]
Labels: TypeAlias = Int[Array, "*n"]
Blocks: TypeAlias = Int[Array, "N"]
# One number, or numbers by row or by class that broadcast against probabilities.
Cost: TypeAlias = float | Real[Array, "*#n #N"]


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: PyTree) -> ModuleType:
    """``jax.numpy`` if a caller's transform is tracing any argument, and otherwise ``numpy``.

    A public function asks once, and hands the answer to its formulas as ``xp``.
    """
    return jnp if is_traced(*trees) else np
