"""Whole programs as users write them, at the paper's size and at a million simulated rows."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from workloads import counts

from jsetclass import metrics, models, rewards, tuning


class Program(NamedTuple):
    function: Callable
    arguments: tuple
    in_64_bits: bool = False
    allowance: int = 1  # how many times the usual limit it may take to compile


class Size(NamedTuple):
    """``batch`` is how many tables there are under ``vmap``."""

    name: str
    rows: int
    traits: int
    blocks: np.ndarray
    batch: int


PAPER = Size("882 rows", 882, 3, np.array([0, 0, 1, 2]), 1000)
MILLION = Size("a million rows", 10**6, 3, np.arange(10) // 2, 16)
WIDE = Size("20 traits", 5000, 20, np.arange(12) // 3, 100)
A = np.linspace(0, 1, 100)
B = np.geomspace(0.01, 100, 1000)
KEY = jax.eval_shape(jax.random.key, 0)


def floats(*shape, dtype=np.float32):
    return jax.ShapeDtypeStruct(shape, dtype)


def batch_of(size, argument):
    return jax.ShapeDtypeStruct((size, *argument.shape), argument.dtype)


def study(blocks, X, y, key=None, prior=None):
    """From a table to tuned costs, their sets and rates, and the whole grid."""
    log_f = models.leave_one_out(X, y, len(blocks), prior, key)
    proba = models.class_proba(log_f, None, models.best_temperature(log_f, y))
    choice = tuning.choose_b(proba, y, blocks, 0.5, "covered")
    sets = rewards.Composite(choice.a, choice.b, blocks).decide(proba)
    rates = metrics.non_reward_rates(sets, y, blocks)
    return choice, rates, tuning.grid(proba, y, blocks, A, B).non_reward


def sampled_study(family, blocks, X, y, key, **settings):
    """From a table to tuned costs, by NUTS, importance sampling and refits."""
    log_f, info = models.cross_validate(X, y, len(blocks), family, key=key, **settings)
    choice = tuning.choose_b(models.class_proba(log_f), y, blocks, 0.5, "covered")
    return choice, info


def new_rows(family, n_classes, X, y, key):
    posterior = models.infer(X[:, 1:], y, n_classes, family, key=key, covariates=X[:, 0])
    return posterior.log_likelihood(X[::-1, 1:], X[:, 0]), posterior.draws


def gradient_of_soft_sets(blocks, logits, y):
    def size(logits):
        proba = models.class_proba(logits)
        choice = tuning.choose_b(proba, y, blocks, 0.5, "covered")
        return rewards.Composite(choice.a, choice.b, blocks).soft(proba, 0.1).mean()

    return jax.grad(size)(logits)


def _pipeline_programs():
    blocks, n_classes = PAPER.blocks, len(PAPER.blocks)
    X, y = floats(PAPER.rows, PAPER.traits), jax.ShapeDtypeStruct((PAPER.rows,), np.int32)
    of_counts = jax.vmap(partial(sampled_study, counts, blocks, n_folds=10), (0, None, 0))
    yield "counts in ten folds, x 16", Program(of_counts, (batch_of(16, X), y, batch_of(16, KEY)))
    yield (
        "Student-t, leave-one-out",
        Program(partial(sampled_study, "student", blocks, refits=0), (X, y, KEY)),
    )
    yield "new rows, with covariates", Program(partial(new_rows, "normal", n_classes), (X, y, KEY))
    draws = (floats(4000, PAPER.rows, n_classes), y)
    yield "another sampler's draws", Program(models.cross_validate_draws, draws)
    logits = floats(PAPER.rows, n_classes)
    yield "gradient of soft sets", Program(partial(gradient_of_soft_sets, blocks), (logits, y))


def every_rule(blocks, proba, y):
    """What a study may put in the place of its ``choose_b``."""
    by_class = np.ones(len(blocks))
    return (
        tuning.choose_b(proba, y, blocks, 0.5, "exact", weights=by_class),
        tuning.choose_b(proba, y, blocks, 0.5, "block_covered", guarantee="per_class"),
        tuning.choose_b(proba, y, blocks, 0.5, "covered", confidence=0.9),
        tuning.choose_c(proba, y),
        tuning.choose_mass(proba, y),
    )


def every_kind_of_set(blocks, proba):
    n_classes = len(blocks)
    kinds = [
        rewards.Tree([0.1, 0.2, 0.4], [blocks, blocks // 2]),
        rewards.Adaptive(0.9),
        rewards.Utility.f_beta(n_classes),
        rewards.Reject(0.8),
        rewards.BlockPenalty(lambda k, inside, outside: inside / 9 + outside / 3, blocks),
    ]
    return [reward.expected(reward.decide(proba), proba).mean() for reward in kinds]


def _programs(size):
    """Each with its arguments, and which of them differ within a batch."""
    n_classes = len(size.blocks)
    X = floats(size.rows, size.traits)
    y = jax.ShapeDtypeStruct((size.rows,), np.int32)
    proba = floats(size.rows, n_classes)
    matrix = (size.traits, size.traits)
    prior = models.Prior(floats(size.traits), floats(), floats(), floats(*matrix))
    draws = (floats(n_classes, 4000, size.traits), floats(n_classes, 4000, *matrix))
    whole = partial(study, size.blocks)
    return {
        "closed-form study": (whole, (X, y), (0, None)),
        "NUTS study": (whole, (X, y, KEY), (0, None, 0)),
        "study with a given prior": (whole, (X, y, None, prior), (0, 0, None, 0)),
        "other rules for b": (partial(every_rule, size.blocks), (proba, y), (0, 0)),
        "other sets": (partial(every_kind_of_set, size.blocks), (proba,), (0,)),
        "mean over draws": (models.gaussian_log_likelihood, (X, *draws), (0, 0, 0)),
    }


def alone(name, size):
    return f"{name}, {size.name}", Program(*_programs(size)[name][:2])


def under_vmap(name, size):
    function, arguments, axes = _programs(size)[name]
    batched = tuple(
        own if axis is None else jax.tree.map(partial(batch_of, size.batch), own)
        for own, axis in zip(arguments, axes, strict=True)
    )
    return f"{name}, {size.name}, x {size.batch:,}", Program(jax.vmap(function, axes), batched)


def in_64_bits(name, size):
    function, (table, y), _ = _programs(size)[name]
    table = floats(*table.shape, dtype=np.float64)
    return f"{name}, {size.name}, in 64 bits", Program(function, (table, y), True)


def whole_programs():
    closed_form, nuts, *others = _programs(PAPER)
    for name in (closed_form, nuts):
        yield alone(name, PAPER)
        yield under_vmap(name, PAPER)
    # The second holds all of the first, so these two stand for all four.
    yield alone(closed_form, MILLION)
    yield under_vmap(nuts, MILLION)
    # Compilers fail on many small tables and on one large one, so the rest get those two.
    for name in others:
        yield under_vmap(name, PAPER)
        yield alone(name, MILLION)
    yield under_vmap("closed-form study", WIDE)
    yield in_64_bits("other rules for b", PAPER)
    for name, program in _pipeline_programs():
        # These hold the mode's search, NUTS and its checks, and with refits all of that twice.
        yield f"pipeline: {name}", program._replace(allowance=3)
