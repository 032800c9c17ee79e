"""Runs chains, and keeps their draws and imputations."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from jsetclass._engine import rows_at_once, side_by_side
from jsetclass.models._chains import leaders
from jsetclass.models._likelihood import BATCHES
from jsetclass.models.conjugate.predictive import Imputations
from jsetclass.models.gibbs._classes import Classes
from jsetclass.models.gibbs._sweep import Gibbs, Imputed

T = TypeVar("T")

WARMUP = 20


class Length(NamedTuple):
    """A step of a chain's ``warmup`` or ``draws`` takes ``thinning`` sweeps."""

    chains: int
    warmup: int
    draws: int
    imputations: int  # of all the chains together
    thinning: int = 1

    @classmethod
    def making(cls, imputations: int, thinning: int) -> "Length":
        """Chains that needed ``thinning`` only warm up longer, as their errors show the rest."""
        chains = 4 if imputations < 1024 else BATCHES * max(imputations // 4096, 1)
        return cls(chains, WARMUP * thinning, imputations // chains, imputations)


class ImputedClass(NamedTuple):
    """One class's imputations, and for the Student-t each of its rows' weight in each."""

    imputations: Imputations
    row_weights: Float[np.ndarray, "m L"] | None


class ChainDraws(NamedTuple):
    """The parameters of J classes, with each one's chains end to end."""

    root: Float[np.ndarray, "J L d p"]
    nu: Float[np.ndarray, "J L"] | None


def numbers_held(classes: Classes, length: Length) -> Float[np.ndarray, "J"]:
    """Roughly, while each class is sampled."""
    p = classes.w.shape[1]
    of_chain = p**2 + np.bincount(classes.y, p + classes.unknown.sum(axis=1) ** 2, len(classes))
    return length.chains * of_chain + length.imputations * p**2 / 4


def seeded(
    work: Callable[..., list[T]], parts: Sequence[tuple[Any, ...]], rng: np.random.Generator
) -> Iterator[T]:
    """All that ``work(*part, rng)`` finds, side by side. Each part gets its own generator."""
    calls = [(*part, own) for part, own in zip(parts, rng.spawn(len(parts)), strict=True)]
    for found in side_by_side(lambda arguments: work(*arguments), calls):
        yield from found


def in_parts(size: Float[np.ndarray, "J"]) -> Iterator[Int[np.ndarray, "some"]]:
    """Runs of jobs that hold so many numbers each. Where they end depends on no machine."""
    part = (np.cumsum(size) - size) // rows_at_once(1)
    return iter(np.split(np.arange(len(size)), np.flatnonzero(np.diff(part)) + 1))


def _spread_out(n_draws: int, count: int) -> Int[np.ndarray, "count"]:
    """The draw behind each imputation.

    The draws are cut into ``BATCHES`` chunks, which take turns. A chunk is gone through in
    halves, quarters and so on, so that the first few imputations are as unlike as they can be.
    """
    turn, chunk = np.divmod(np.arange(count), BATCHES)
    within = sum((turn >> bit & 1) / 2 ** (bit + 1) for bit in range(count.bit_length()))
    return ((chunk + within) * n_draws / BATCHES).astype(int)


def _end_to_end(steps: list[Any], count: int) -> Any:
    """From each step's arrays (count * chains, ...) to arrays (count, chains * steps, ...)."""
    return jax.tree.map(lambda *x: np.stack(x, axis=1).reshape(count, -1, *x[0].shape[1:]), *steps)


def sample(
    classes: Classes,
    length: Length,
    rng: np.random.Generator,
    is_kept: bool = False,
    given: ChainDraws | None = None,
    advance: Callable[[int], Any] = lambda _: None,
) -> tuple[list[ImputedClass], ChainDraws | None]:
    """Each class's imputations, of which a conjugate class has one.

    A fit that ``is_kept`` gives its draws too, and spends half its time on the rare values of nu
    that far rows need. If another sampler's draws are ``given``, each imputation is made from one.
    """
    count = len(classes)
    gibbs = Gibbs(classes.take(np.repeat(np.arange(count), length.chains)), rng)
    # Many short chains share a few starts, for the nested R-hat.
    starts = length.chains * np.arange(count)[:, None] + leaders(length.chains, length.draws)
    gibbs.root = gibbs.root[starts.ravel()]
    every = max(length.chains * length.draws // length.imputations, 1)
    imputed, draws = [], []
    for step in range(-length.warmup, length.draws):
        imputes = step >= 0 and step % every == 0
        if given:
            if not imputes:
                continue
            gibbs.root, gibbs.nu = jax.tree.map(
                lambda x, step=step: np.concatenate(x[:, step :: length.draws]), given
            )
        for _ in range(length.thinning - 1):
            gibbs.sweep()
        found = gibbs.sweep(with_rare_nu=imputes and is_kept)
        if imputes:
            imputed.append(found)
        if is_kept and step >= 0:
            draws.append(ChainDraws(gibbs.root, gibbs.nu))
        advance(count * (step >= 0))

    return _by_class(classes, imputed, length), _end_to_end(draws, count) if is_kept else None


def _by_class(classes: Classes, steps: list[Imputed], length: Length) -> list[ImputedClass]:
    gram, log_weight, nu = _end_to_end([step[:-1] for step in steps], len(classes))
    order = _spread_out(gram.shape[1], length.imputations)
    if nu is None:
        kept = (order[:1] if own else order for own in classes.are_conjugate)
        return [
            ImputedClass(classes.imputations(j, gram[j, at], log_weight[j, at], None), None)
            for j, at in enumerate(kept)
        ]
    chain, step = np.divmod(order, len(steps))
    ends = length.chains * np.cumsum(classes.sizes[:-1])
    weights = np.split(np.array([own.row_weights for own in steps]), ends, axis=1)
    return [
        ImputedClass(
            classes.imputations(j, gram[j, order], log_weight[j, order], nu[j, order]),
            own.reshape(len(steps), length.chains, -1)[step, chain].T,
        )
        for j, own in enumerate(weights)
    ]
