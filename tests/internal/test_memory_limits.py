"""The budget follows the limits of a container or a job, and programs keep to it.

No public call shows the budget, or takes a made-up machine.
"""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import oracles
import psutil
import pytest
from joblib import Parallel, delayed

import jsetclass as jsc
from jsetclass import models, tuning
from jsetclass._engine import _memory, _tiles, map_rows

MB = 2**20
V1 = "memory.limit_in_bytes"


@pytest.fixture
def budget_with(tmp_path, monkeypatch):
    """The default budget on a made-up machine, with these control groups and variables."""
    for name in os.environ:
        if name.startswith(("SLURM_", "JSETCLASS_MEMORY")):
            monkeypatch.delenv(name)
    monkeypatch.setattr(_memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(_memory, "OWN_CGROUPS", tmp_path / "own")

    def budget(files, variables):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        _memory.host_memory.cache_clear()
        return jsc._engine.budget()

    yield budget
    _memory.host_memory.cache_clear()


@pytest.mark.parametrize(
    ("files", "variables"),
    [
        ({"own": "0::/", "memory.max": 600 * MB}, {}),
        ({"own": "0::/job/step", "job/memory.max": 600 * MB, "job/step/memory.max": "max"}, {}),
        ({"own": "0::/unit", "unit/memory.high": 600 * MB, "unit/memory.max": 900 * MB}, {}),
        ({"own": "5:cpu:/\n4:memory:/docker/1f", f"memory/{V1}": 600 * MB}, {}),
        ({"own": "4:memory:/a", f"memory/{V1}": 2**63 - 4096, f"memory/a/{V1}": 600 * MB}, {}),
        ({}, {"SLURM_MEM_PER_NODE": "600"}),
        ({}, {"SLURM_MEM_PER_CPU": "150", "SLURM_CPUS_ON_NODE": "4"}),
    ],
)
def test_the_budget_is_half_of_the_least_limit(budget_with, files, variables):
    assert budget_with(files, variables) == 300 * MB


def test_with_no_limit_it_is_half_of_the_machine(budget_with):
    found = budget_with({"own": "0::/", "memory.max": "max"}, {"SLURM_MEM_PER_NODE": "0"})
    assert found == psutil.virtual_memory().total // 2


GRID_UNDER_ULIMIT = """
import jax, numpy as np, psutil, jsetclass as jsc
jax.numpy.ones(2).block_until_ready()
limit = psutil.Process().memory_info().vms + 2**31
psutil.Process().rlimit(psutil.RLIMIT_AS, (limit, limit))
for size in (100, 10_000):
    costs = np.linspace(0, 1, size)
    print(jsc.tuning.grid([[0.6, 0.4]], [0], [0, 1], costs, costs).non_reward.shape, flush=True)
"""


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="this system enforces no ulimit -v")
def test_a_grid_that_ulimit_has_no_room_for_is_refused_and_does_not_abort():
    run = subprocess.run([sys.executable, "-c", GRID_UNDER_ULIMIT], capture_output=True, text=True)
    assert run.stdout == "(4, 100, 100)\n"
    assert run.stderr.splitlines()[-1].startswith("ValueError: a grid of 10,000 x 10,000 cells")


@pytest.mark.parametrize(
    "batched",
    [jax.vmap, lambda f: jax.vmap(jax.jit(f)), lambda f: lambda x: jax.vmap(jax.vmap(f))(x[None])],
    ids=["vmap", "vmap of jit", "vmap of vmap"],
)
def test_a_batch_keeps_to_the_budget(batched):
    def likelihood(X):
        return models.gaussian_log_likelihood(X, X[:2, None] + np.zeros((4000, 1)), roots)

    roots = np.tile(np.eye(3, dtype=np.float32), (2, 4000, 1, 1))
    with jsc.memory_budget("64MB"):
        lowered = jax.jit(batched(likelihood)).lower(np.zeros((101, 500, 3), np.float32))
    assert lowered.compile().memory_analysis().temp_size_in_bytes < 64 * MB


def test_members_that_take_turns_get_their_own_answers():
    rng = np.random.default_rng(0)
    proba, y = map(
        np.stack, zip(*(oracles.labelled_rows(rng, 50, 3) for _ in range(7)), strict=True)
    )
    a, b = np.linspace(0, 1, 30), np.geomspace(0.1, 10, 200)

    def rates(proba, y):
        return tuning.grid(proba, y, [0, 0, 1], a, b).non_reward

    with jsc.memory_budget("16MB"):
        found = jax.vmap(rates)(proba, y)
        assert re.search(r"f32\[[23],[34],50,3\]", str(jax.make_jaxpr(jax.vmap(rates))(proba, y)))
    np.testing.assert_allclose(found, list(map(rates, proba, y)), atol=1e-6)


@pytest.fixture
def accelerator_tiles(monkeypatch):
    """The shapes and bytes of the chunks that an accelerator would be sent."""
    sent = []
    monkeypatch.setattr(_tiles, "on_cpu", lambda: False)

    def shard(tree, devices):
        sent.append(sum(leaf.nbytes for leaf in jax.tree.leaves(tree)))
        return jax.device_put(tree)

    monkeypatch.setattr(_tiles, "shard", shard)
    return sent


@pytest.mark.parametrize("n", [1, 333, 5000])
def test_transfers_are_in_proportion_to_the_rows(accelerator_tiles, n):
    found = map_rows(lambda rows, _: 2 * rows, np.ones((n, 3)), None, 24, using="jax")
    assert (found == 2).all() and sum(accelerator_tiles) <= 4 * 12 * max(n, 64) + 4


def test_a_wide_likelihood_keeps_to_the_budget_with_an_accelerators_tiles(accelerator_tiles):
    shapes = [(200_000, 100), (2, 500, 100), (2, 500, 100, 100)]
    arrays = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
    with jsc.memory_budget("1GB"):
        compiled = jax.jit(models.gaussian_log_likelihood).lower(*arrays).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2**30


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_the_budget_reaches_joblibs_workers(backend):
    def budgets():
        return set(Parallel(2, backend)(delayed(jsc._engine.budget)() for _ in range(2)))

    usual = budgets()
    with jsc.memory_budget("3MB"):
        assert budgets() == {3 * 2**20}
    assert budgets() == usual


def test_the_budget_is_read_from_a_variable_and_a_bad_one_is_refused(budget_with):
    assert budget_with({}, {"JSETCLASS_MEMORY": "2 MB"}) == 2 * MB
    with pytest.raises(ValueError, match="like '2GB'"), jsc.memory_budget("lots"):
        pass
