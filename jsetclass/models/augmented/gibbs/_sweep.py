"""One Gibbs sweep over P classes at once.

It draws nu and the scale, the weights, the missing values, any censored cells, and the parameters.

As for NUTS, a class's parameters are a root R (d, p) that takes a whitened row to a standard
residual. Row j of R is the regression of trait j on those before it, with traits in order of how
often the class has them. A row's *depth* is its last trait. Missing values past it are integrated
out, not drawn: the row just takes no part in those regressions. So a monotone pattern of missing
values costs no mixing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int, UInt32

from jsetclass._arrays import Array
from jsetclass._engine import einsum, matmul, segment_sum
from jsetclass.models.augmented.gibbs._censored import (
    SLICE_NUMBERS,
    CensoredCells,
    Offsets,
    moved_within,
    shifted,
)
from jsetclass.models.augmented.gibbs._tails import TAIL_NUMBERS, Tails, move_tails
from jsetclass.models.augmented.gibbs._triangular import solved, upper_factors
from jsetclass.models.augmented.gibbs._variates import GAMMA_NUMBERS, Noise, gamma, noise_for


class Blocks(NamedTuple):
    """B blocks of m rows, which share their class and depth, and lack up to k traits."""

    # Orthonormal directions of a row's missing values, then the row.
    vectors: Float[Array, "B k+1 p m"]
    traits: Float[Array, "B m"]  # how many each row has; 0 for padding
    owner: Int[Array, "B"]
    tier: Int[Array, "B"]
    depth: Int[Array, "B"]


class Pack(NamedTuple):
    """Q tiers in all: one for each depth in a class. A tier sums the rows that deep or deeper."""

    fixed: Float[Array, "Q p p"]  # the Gram matrix of the prior, and of rows that never change
    deeper: Int[Array, "steps Q"]  # the tier 1, 2, 4, ... further on in its class; Q for none
    tier_of: Int[Array, "P d"]  # the tier that each trait is regressed on
    powers: Float[Array, "P d"]  # the chi-squared degrees of freedom of R's diagonal
    tails: Tails | None
    blocks: tuple[Blocks, ...]
    censored_cells: CensoredCells | None = None


class State(NamedTuple):
    root: Float[Array, "P d p"]
    log_nu: Float[Array, "P"]
    offsets: tuple[Offsets, ...] = ()  # for each kind of block, if any cell is censored


class _Conditional(NamedTuple):
    """A Cholesky factor of the Gram matrix of a row's missing directions and its residual."""

    factor: Float[jax.Array, "k+1 k+1 rows"] | None  # transposed
    distance: Float[Array, "B m"]  # squared, over the traits that the row has


def _own_root(root: Float[Array, "P d p"], blocks: Blocks) -> Float[Array, "B d p"]:
    """The regressions that each block takes part in."""
    return root[blocks.owner] * (jnp.arange(root.shape[1]) < blocks.depth[:, None])[..., None]


def _at_offsets(blocks: Blocks, censored_cells: CensoredCells, offsets: Offsets) -> Blocks:
    moves = matmul(censored_cells.axes[blocks.owner].mT, offsets)
    return blocks._replace(vectors=jnp.asarray(blocks.vectors).at[:, -1].add(moves))


def _conditional(root: Float[Array, "P d p"], blocks: Blocks) -> _Conditional:
    d = root.shape[1]
    size = blocks.vectors.shape[1]
    own_root = _own_root(root, blocks)
    if size == 1:
        residuals = matmul(own_root, blocks.vectors[:, 0])
        return _Conditional(None, einsum("bdm,bdm->bm", residuals, residuals))
    residuals = einsum("bdp,bkpm->dkbm", own_root, blocks.vectors).reshape(d, size, -1)

    def add_trait(gram: jax.Array, residual: jax.Array) -> tuple[jax.Array, None]:
        return gram + residual[:, None] * residual[None], None

    def eliminate(j: Int[Array, ""], gram: jax.Array) -> jax.Array:
        # A row with fewer than k missing values has zeros for the rest.
        row = gram[j] * jnp.where(gram[j, j] > 0, lax.rsqrt(gram[j, j]), 0)
        below = row * (jnp.arange(size)[:, None] > j)
        return (gram - below[:, None] * below[None]).at[j].set(row)

    gram = lax.scan(add_trait, jnp.zeros((size, *residuals.shape[1:]), root.dtype), residuals)[0]
    factor = lax.fori_loop(0, size - 1, eliminate, gram)
    return _Conditional(factor, jnp.maximum(factor[-1, -1], 0).reshape(blocks.traits.shape))


def _imputed_rows(
    blocks: Blocks,
    factor: Float[jax.Array, "k+1 k+1 rows"] | None,
    weight: Float[Array, "B m"],
    noise: Float[Array, "k B m"],
) -> Float[Array, "B p m"]:
    """The rows with their missing values drawn, by back substitution."""
    rows = blocks.vectors[:, -1]
    if factor is not None:
        k = len(noise)

        def draw_missing(right: jax.Array, j: Int[Array, ""]) -> tuple[jax.Array, jax.Array]:
            value = jnp.where(factor[j, j] > 0, right[j] / factor[j, j], 0)
            return right - factor[:k, j] * value, value

        right = (noise * lax.rsqrt(weight)).reshape(k, -1) - factor[:k, k]
        values = lax.scan(draw_missing, right, jnp.arange(k), reverse=True)[1].reshape(noise.shape)
        rows += einsum("kbm,bkpm->bpm", values, blocks.vectors[:, :k])
    return rows


def _drawn_root(
    pack: Pack, gram: Float[jax.Array, "Q p p"], of_diagonal: Noise, of_rest: Noise
) -> Float[Array, "P d p"]:
    """Bartlett's decomposition, with row j whitened by the Gram matrix of its own tier."""
    d, p = of_rest.normal.shape[-2:]
    diagonal = jnp.sqrt(2 * gamma(pack.powers / 2, of_diagonal))
    standard = of_rest.normal[0] * np.tri(d, p, p - d - 1, np.float32)
    standard += diagonal[..., None] * np.eye(d, p, p - d, np.float32)
    return solved(upper_factors(gram), pack.tier_of, standard)


class SweepNoise(NamedTuple):
    """All the random numbers of one sweep, by the step that uses them."""

    diagonal: Noise
    off_diagonal: Noise
    tails: Noise
    rows: list[Noise]  # for each size of block
    censored: list[Noise]  # likewise, if any cell is censored
    shift: Noise | None


def noise_for_sweep(pack: Pack, key: UInt32[Array, "2"]) -> SweepNoise:
    n_classes, d = pack.powers.shape
    weights = GAMMA_NUMBERS if pack.tails else 0
    sizes: list[tuple[int, int, tuple[int, ...]]] = [
        (GAMMA_NUMBERS, GAMMA_NUMBERS, (n_classes, d)),
        (1, 0, (n_classes, d, pack.fixed.shape[-1])),
        (0, TAIL_NUMBERS if pack.tails else 0, (n_classes,)),
    ]
    sizes += [
        (weights + own.vectors.shape[1] - 1, weights, own.traits.shape) for own in pack.blocks
    ]
    if pack.censored_cells:
        shapes = [low.shape for low in pack.censored_cells.low] + [
            (*pack.censored_cells.is_loose.shape, 1)
        ]
        sizes += [(0, SLICE_NUMBERS, shape) for shape in shapes]
    drawn = iter(noise_for(key, sizes, pack.fixed.dtype))
    return SweepNoise(
        diagonal=next(drawn),
        off_diagonal=next(drawn),
        tails=next(drawn),
        rows=[next(drawn) for _ in pack.blocks],
        censored=[next(drawn) for _ in pack.blocks] if pack.censored_cells else [],
        shift=next(drawn, None),
    )


def sweep(pack: Pack, state: State, noise: SweepNoise) -> State:
    if censored_cells := pack.censored_cells:
        pairs = zip(pack.blocks, state.offsets, strict=True)
        pack = pack._replace(
            blocks=tuple(_at_offsets(own, censored_cells, at) for own, at in pairs)
        )
    conditionals = [_conditional(state.root, blocks) for blocks in pack.blocks]
    log_nu = state.log_nu
    scale: Array = jnp.ones_like(log_nu)  # multiplies the root
    if pack.tails:
        rows = [
            (blocks.owner, blocks.traits, given.distance)
            for blocks, given in zip(pack.blocks, conditionals, strict=True)
        ]
        prior_gram = pack.fixed[pack.tier_of[:, 0]]
        prior_energy = jnp.sum(matmul(state.root, prior_gram) * state.root, axis=(1, 2)) / 2
        log_nu, scale = move_tails(
            pack.tails, log_nu, prior_energy, rows, noise.tails.log_uniform.T
        )

    added = jnp.zeros_like(pack.fixed)
    offsets = []
    for i, (blocks, given) in enumerate(zip(pack.blocks, conditionals, strict=True)):
        own = noise.rows[i]
        own_scale = scale[blocks.owner, None]
        weight: Array = jnp.ones_like(given.distance)
        if pack.tails:
            nu = jnp.exp(log_nu[blocks.owner, None])
            weight = 2 * gamma((nu + blocks.traits) / 2, own) / (nu + own_scale**2 * given.distance)
        of_missing = own.normal[len(own.log_uniform) :] / own_scale
        w = _imputed_rows(blocks, given.factor, weight, of_missing)
        if censored_cells:
            root = _own_root(state.root, blocks) * own_scale[..., None]
            axes = censored_cells.axes[blocks.owner]
            room = (
                censored_cells.low[i] - state.offsets[i],
                censored_cells.high[i] - state.offsets[i],
            )
            moves = moved_within(
                matmul(axes, root.mT), matmul(root, w), weight, room, noise.censored[i]
            )
            offsets.append(state.offsets[i] + moves)
            w += matmul(axes.mT, moves)
        added += segment_sum(matmul(w * weight[:, None], w.mT), blocks.tier, len(added))
    for deeper in pack.deeper:
        added += jnp.take(added, deeper, axis=0, mode="fill", fill_value=0)
    root = _drawn_root(pack, added + pack.fixed, noise.diagonal, noise.off_diagonal)
    if censored_cells:
        assert noise.shift is not None
        owners = [blocks.owner for blocks in pack.blocks]
        root, offsets = shifted(censored_cells, owners, root, offsets, noise.shift)
    return State(root, log_nu, tuple(offsets))
