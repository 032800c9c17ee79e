"""Which columns a fit keeps: the rule of ``data._collinear``.

A column that a fit would drop cannot leave an array of fixed shape, so it is masked.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jsetclass._engine import matmul, sum_rows
from jsetclass.models._small_matrices import product, summed
from jsetclass.models.data import FEWEST_ROWS, is_exact_fit, precision_of, rounding_variance

# With more rows a column than this, repeated rows are not looked for.
MOST_REPEATS = 10


class Columns(NamedTuple):
    """A row's ``leverage`` is 1 if some kept column is constant, or a copy, without that row."""

    kept: Bool[Array, "d"]
    centre: Float[Array, "d"]
    spread: Float[Array, "d"]  # the sd; 1 for a column that is not kept
    leverage: Float[Array, "n"]


class _Standard(NamedTuple):
    """The table, and how its ``used`` rows make columns of mean 0 and length 1."""

    X: Float[Array, "n d"]
    used: Bool[Array, "n"]
    centre: Float[Array, "d"]
    width: Float[Array, "d"]  # in units of the range, no square can overflow or vanish
    mean: Float[Array, "d"]  # what rounding has left of it
    length: Float[Array, "d"]

    @classmethod
    def of(cls, X: Float[Array, "n d"], used: Bool[Array, "n"]) -> "_Standard":
        """A constant column has length 0."""
        n = used.sum()
        least = jnp.min(X, axis=0, where=used[:, None], initial=jnp.inf)
        width = jnp.max(X, axis=0, where=used[:, None], initial=-jnp.inf) - least
        rough = cls(X, used, least, jnp.where(width > 0, width, 1), 0 * least, jnp.ones_like(least))
        rough = rough._replace(centre=least + rough.width * rough.sum(lambda x: x.sum(axis=1)) / n)
        total, squares = rough.sum(lambda x: (x.sum(axis=1), jnp.sum(x**2, axis=1)))
        length = jnp.sqrt(jnp.where(width > 0, squares - total**2 / n, 1)) * (width > 0)
        return rough._replace(mean=total / n, length=length)

    def columns(self, X: Float[Array, "m d"], used: Bool[Array, "m"]) -> Float[Array, "d m"]:
        x = ((X - self.centre) / self.width - self.mean) / jnp.where(
            self.length > 0, self.length, 1
        )
        return jnp.where(used, x.T, 0)

    def sum(self, kernel: Callable[[Float[Array, "d m"]], Any]) -> Any:
        """A sum over the rows, from the ``kernel`` that gives it for some of them."""
        return sum_rows(
            lambda present, X, used: kernel(self.columns(X, present & used)), self.X, self.used
        )

    def products(self, weights: Float[Array, "d"]) -> tuple[Float[Array, "d"], Float[Array, ""]]:
        """Of the combination weights @ columns: with each column, and with itself."""

        def of_rows(x: Float[Array, "d m"]) -> tuple[Array, Array]:
            combined = matmul(weights, x)
            return matmul(x, combined), jnp.sum(combined**2)

        return self.sum(of_rows)


def _reach(table: _Standard, varies: Bool[Array, "d"]) -> Int[Array, ""]:
    """So many of the columns may fit another by chance."""
    same = (table.X[:, None] == table.X[None, :]).all(axis=2, where=varies) & table.used
    distinct = jnp.sum(table.used & ~jnp.tril(same, -1).any(axis=1))
    return jnp.where(varies.sum() >= distinct, distinct // 2, varies.sum())


class _Basis(NamedTuple):
    """The kept columns so far. Those within reach are made orthonormal by weights @ columns."""

    kept: Bool[Array, "d"]
    weights: Float[Array, "d d"]
    in_pairs: Float[Array, "#n"]  # each row's largest leverage in a fit of one column on another


def _independent_columns(
    table: _Standard, varies: Bool[Array, "d"], rounding: Float[Array, "d"]
) -> _Basis:
    """Those that are no linear function of earlier ones, by Gram and Schmidt."""
    n, d = table.X.shape
    may_be_wide = n <= MOST_REPEATS * d
    reach = _reach(table, varies) if may_be_wide else d
    one_column = jnp.eye(d, dtype=rounding.dtype)

    def next_column(j: Int[Array, ""], basis: _Basis) -> _Basis:
        def less_shared(_: Array, weights: Float[Array, "d"]) -> Float[Array, "d"]:
            return weights - matmul(
                matmul(basis.weights, table.products(weights)[0]), basis.weights
            )

        # The second pass takes out what rounding left.
        weights = lax.fori_loop(0, 2, less_shared, one_column[j])
        within_reach = basis.kept.sum() < reach
        if may_be_wide:
            # Beyond the reach, only a copy of one other column is real evidence.
            shared = table.products(one_column[j])[0] * basis.kept
            nearest = one_column[jnp.abs(shared).argmax()] * basis.kept
            weights = jnp.where(within_reach, weights, one_column[j] - shared * nearest)

        own = table.products(weights)[1]
        is_copy = is_exact_fit(own, jnp.sum(weights**2 * rounding), jnp)
        keep = varies[j] & ~(is_copy & (table.used.sum() >= FEWEST_ROWS))
        weights *= keep / jnp.sqrt(jnp.where(is_copy, 1, own))
        in_pairs = basis.in_pairs
        if may_be_wide:
            in_pair = _leverage(jnp.stack([nearest, weights]), table)
            in_pairs = jnp.maximum(in_pairs, in_pair * ~within_reach)
        weights = basis.weights.at[j].set(weights * within_reach)
        return _Basis(basis.kept.at[j].set(keep), weights, in_pairs)

    in_pairs = jnp.zeros(n if may_be_wide else 1, rounding.dtype)
    return lax.fori_loop(0, d, next_column, _Basis(jnp.zeros(d, bool), 0 * one_column, in_pairs))


def _leverage(weights: Float[Array, "k d"], table: _Standard) -> Float[Array, "n"]:
    """In a fit on a constant and on the orthonormal columns that these weights give."""
    return 1 / table.used.sum() + summed(product(weights, table.columns(table.X, table.used)) ** 2)


def columns_of(
    X: Float[Array, "n d"], used: Bool[Array, "n"], least_spread: Float[Array, "d"] | float = 0.0
) -> Columns:
    """Judged on the ``used`` rows. A column whose sd is ``least_spread`` or less is constant."""
    table = _Standard.of(X, used)
    spread = table.width * table.length / jnp.sqrt(used.sum())
    varies = spread > least_spread
    mean = varies * table.centre / jnp.where(varies, spread, 1)
    basis = _independent_columns(table, varies, rounding_variance(mean, precision_of(X, jnp)))
    leverage = jnp.maximum(_leverage(basis.weights, table), basis.in_pairs)
    return Columns(basis.kept, table.centre, jnp.where(basis.kept, spread, 1), leverage)
