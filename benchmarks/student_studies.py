"""A simulation study of true coverage with the Student-t, as one program and as a loop."""

import os
import time
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec as P

import jsetclass as jsc
from benchmarks import paper
from benchmarks.measure import WARBLER_BLOCKS, WARBLER_COUNTS, Timing, compare, timed
from benchmarks.processes import in_new_process

STUDIES = 200
# The loop's time is linear in its studies.
STUDIES_IN_THE_LOOP = 15

_rng = np.random.default_rng(0)
Y = np.repeat(np.arange(4), WARBLER_COUNTS)
NEW_Y = _rng.choice(Y, 500)
_MEANS = _rng.normal(size=(4, 3))


def _simulated(y: np.ndarray) -> np.ndarray:
    shape = (STUDIES, len(y))
    return _MEANS[y] + _rng.normal(size=(*shape, 3)) / np.sqrt(_rng.chisquare(5, (*shape, 1)) / 5)


TABLES, NEW = _simulated(Y), _simulated(NEW_Y)


def _coverage(X: jax.Array, new: jax.Array, seed: jax.Array) -> jax.Array:
    left_out, _, posterior = jsc.models.cross_validate(
        X, Y, 4, "student", key=jax.random.key(seed), return_posterior=True
    )
    choice = jsc.tuning.choose_b(
        jsc.models.class_proba(left_out), Y, WARBLER_BLOCKS, 0.5, "covered", guarantee=None
    )
    log_f = posterior.log_likelihood(new)
    reward = jsc.rewards.Composite(choice.a, choice.b, WARBLER_BLOCKS)
    return reward.decide(jsc.models.class_proba(log_f))[np.arange(len(NEW_Y)), NEW_Y].mean()


def _as_one_program() -> Timing:
    """A program's chains keep one core busy, so each core is made a device, as the manual says."""
    jax.config.update("jax_num_cpu_devices", int(np.gcd(os.cpu_count() or 1, STUDIES)))
    by_study = NamedSharding(Mesh(jax.devices(), ("study",)), P("study"))
    arguments = jax.device_put((TABLES, NEW, np.arange(STUDIES)), by_study)
    started = time.perf_counter()
    program = jax.jit(jax.vmap(_coverage)).lower(*arguments).compile()
    compiling = time.perf_counter() - started
    run = timed(lambda: np.asarray(program(*arguments)), 0)
    return run._replace(first=compiling + run.first)


def _by_estimator(inference: str, tables: slice) -> np.ndarray:
    estimator = paper.Classifier(
        WARBLER_BLOCKS, family="student", inference=inference, class_prior="flat", progress=False
    )
    pairs = zip(TABLES[tables], NEW[tables], strict=True)
    sets = np.array([estimator.fit(X, Y).predict_set(new) for X, new in pairs])
    return sets[:, np.arange(len(NEW_Y)), NEW_Y].mean(axis=1)


def student_studies() -> list[dict[str, Any]]:
    """200 simulated Student-t studies of 882 rows, to coverage on 500 new ones, under vmap"""
    ours = in_new_process(_as_one_program)
    lines = []
    for inference in ("nuts", "gibbs"):
        first = timed(partial(_by_estimator, inference, slice(-3, None)), 0)
        loop = timed(partial(_by_estimator, inference, slice(STUDIES_IN_THE_LOOP)), 0)
        later = loop.later * STUDIES / STUDIES_IN_THE_LOOP
        difference = np.abs(ours.result[:STUDIES_IN_THE_LOOP] - loop.result).max()
        name = f"a loop over the estimator, by {inference} ({STUDIES_IN_THE_LOOP} timed, scaled)"
        lines.append(
            compare(name, ours, Timing(first.first + later, later, None), difference, 0.02)
        )
    return lines
