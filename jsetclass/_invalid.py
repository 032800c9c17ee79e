"""Bad values under a caller's ``jit`` or ``vmap``, where no error can be raised for them.

A check turns a bad number into NaN, and each result that rests on a bad value is NaN too. A set
cannot be NaN. So a bad row gets the empty set, and the traced array of sets is noted here with its
valid rows, for any rate that is then taken of it. The note cannot travel with the array, since
users are promised plain booleans. A rate of sets that they have altered takes a bad row for a miss.
"""

import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool

from jsetclass._arrays import Array, Labels, Sets, is_traced

# By the identity of each traced array of sets, for as long as that array lives.
_valid_rows: dict[int, Bool[Array, "*n"]] = {}


def nan_unless(is_valid: Any, values: Any) -> Any:
    """Known values have been checked already, so they come back as they are."""
    if not is_traced(is_valid):
        return values
    # A CPU's compiler drops the choice of a constant NaN if an exp follows, so compute one.
    zero = lax.stop_gradient(values) - lax.stop_gradient(values)
    with jax.numpy_rank_promotion("allow"):
        return jnp.where(is_valid, values, jnp.divide(zero, zero))


def is_class(y: Labels, n_classes: int) -> Bool[Array, "*n"]:
    return (y >= 0) & (y < n_classes)


def empty_unless(is_valid: Bool[Array, "*#n"], sets: jax.Array) -> jax.Array:
    is_valid = jnp.broadcast_to(is_valid, sets.shape[:-1])
    sets = sets & is_valid[..., None]
    _valid_rows[id(sets)] = is_valid
    weakref.finalize(sets, _valid_rows.pop, id(sets))
    return sets


def valid_rows(sets: Sets) -> Any:
    """What ``empty_unless`` noted of these very sets, or else True."""
    return _valid_rows.get(id(sets), np.True_)
