"""Lowering for accelerators, and the same answer on several devices and hosts."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import oracles
import pytest

import jsetclass as jsc
from jsetclass import models, rewards, tuning
from jsetclass.models.predictive import _monte_carlo, _normal_mean, _quadratic
from jsetclass.models.prior import OneClass, pilot_fit
from jsetclass.models.samplers import RowProblems, _nuts
from jsetclass.models.samplers._on_statistics import NormalTarget, diagonal_powers
from jsetclass.models.samplers.gibbs import _chains, _packing

SCRIPT = Path(__file__).parents[1] / "scripts/cross_validate.py"
BLOCKS = np.array([0, 0, 1])
PROBA, Y = oracles.labelled_rows(np.random.default_rng(0), 3000, 3)


def chains(target, problem):
    run = jax.vmap(
        lambda number, problem: _nuts._chain(target, 10, 10, (number, problem), 0), (0, None)
    )
    return run, (np.arange(4, dtype=np.uint32), problem)


def student_classes():
    X, y = oracles.blobs(np.random.default_rng(0), [9, 9])
    X[[0, 1], [0, 1]], members = np.nan, [np.flatnonzero(y == c) for c in (0, 1)]
    pilot = pilot_fit(X, members, 3, True, None)
    return [OneClass.of_pilot(pilot, X, 3, c, own) for c, own in enumerate(members)]


def row_chains():
    family = RowProblems(student_classes())
    return chains(family.target, family.problem(0, np.zeros(0, int))[0])


def gibbs_chain():
    classes = student_classes()
    layouts = _chains._layouts(classes)
    shape = _packing.shape_for(layouts)
    pack = _packing.packed(classes, layouts, shape, np.float32)[0]
    state = _chains._start(classes, shape, np.random.default_rng(0))

    def run(key):
        return _chains._segment(
            (key, *jax.tree.map(jax.numpy.asarray, (pack, state))), np.uint32(0)
        )[0].root

    return run, (np.zeros(2, np.uint32),)


def loo_tile(nu, mean):
    def run(rows, own, root):
        frame = _quadratic.Frame(np.zeros((2, 3, 2)), np.ones((2, 3, 3)))
        density = _quadratic.density_of(frame, root, np.zeros((2, 50)), nu, 3.0)
        return _monte_carlo._mean_tile((rows, own), (density, mean))[:2]

    return run, (np.zeros((8, 3, 2)), np.zeros(8, int), np.ones((2, 50, 3, 4)))


KERNELS = {
    "likelihood": lambda: (
        models.gaussian_log_likelihood,
        (PROBA, np.ones((2, 50, 3)), np.ones((2, 50, 3, 3))),
    ),
    "normal loo": lambda: loo_tile(None, _normal_mean.quick_mean),
    "student loo": lambda: loo_tile(np.ones((2, 50)), _monte_carlo.stable_mean),
    "grid": lambda: (tuning.grid, (PROBA, Y, BLOCKS, np.ones(4), np.ones(9), np.ones(3))),
    "composite": lambda: (rewards.Composite(0.1, 0.2, BLOCKS).decide, (PROBA,)),
    "size": lambda: (rewards.Utility.f_beta(3).decide, (PROBA,)),
    "knapsack": lambda: (rewards.BlockPenalty(lambda k, i, o: i + o, BLOCKS).decide, (PROBA,)),
    "nuts": lambda: chains(NormalTarget(3, 4), diagonal_powers(20, 3)),
    "nuts on rows": row_chains,
    "gibbs": gibbs_chain,
}


@pytest.mark.parametrize("name", KERNELS)
def test_kernels_lower_for_accelerators_in_float32_and_full_precision(name):
    function, arguments = KERNELS[name]()
    text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments).mlir_module()
    assert "f64>" not in text
    assert "callback" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert name.startswith("nuts") or all("HIGHEST" in line for line in products)


def start(out, *flags, devices=1):
    environment = os.environ | {
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": str(devices),
        "GLOO_SOCKET_IFNAME": "lo",
    }
    command = [
        sys.executable,
        SCRIPT,
        "--rows",
        "2503",
        "--grid",
        "7",
        "33",
        "--weights",
        "class",
        "--out",
        out,
    ]
    return subprocess.Popen(
        [*command, *map(str, flags)], env=environment, stdout=subprocess.PIPE, text=True
    )


def finish(out, *processes):
    try:
        printed = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return printed[0], np.load(out)["non_reward"]


@pytest.fixture(scope="module")
def one_device(tmp_path_factory):
    out = tmp_path_factory.mktemp("one") / "rates.npz"
    return finish(out, start(out))[1]


def test_four_devices_give_the_one_device_answer(one_device, tmp_path):
    printed, rates = finish(tmp_path / "rates.npz", start(tmp_path / "rates.npz", devices=4))
    assert "2,503 simulated rows, 231 cells, 4 devices on 1 hosts" in printed
    np.testing.assert_allclose(rates, one_device, atol=1e-6)


GIBBS_FIT = """
import numpy as np, jsetclass as jsc
y = np.arange(60) % 2
X = np.random.default_rng(0).normal(y[:, None], size=(60, 2))
X[::7, 0], X[3::7, 1] = np.nan, np.nan
model = jsc.models.fit(X, y, inference="gibbs", chains=3, draws=20)[0]
print(*model.draws()["mean"].ravel())
"""


@pytest.mark.slow
def test_gibbs_on_two_devices_makes_the_one_device_draws():
    def draws(devices):
        environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": devices}
        printed = subprocess.check_output(
            [sys.executable, "-c", GIBBS_FIT], env=environment, timeout=300
        )
        return np.array(printed.split(), float)

    np.testing.assert_allclose(draws("2"), draws("1"), atol=1e-4)


def test_two_processes_give_the_one_device_answer(one_device, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        flags = ("--coordinator", f"127.0.0.1:{free.getsockname()[1]}", "--hosts", 2, "--host")
    out = tmp_path / "rates.npz"
    printed, rates = finish(out, *(start(out, *flags, host) for host in (0, 1)))
    assert "2,503 simulated rows, 231 cells, 2 devices on 2 hosts" in printed
    np.testing.assert_allclose(rates, one_device, atol=1e-6)


def test_tiles_follow_the_memory_budget(monkeypatch):
    usual = jsc._engine.rows_per_tile(16_000)
    with jsc.memory_budget("1MB"):
        assert jsc._engine.rows_per_tile(16_000) == 16 < usual
    monkeypatch.setenv("JSETCLASS_MEMORY", "2 MB")
    assert jsc._engine.rows_per_tile(16_000) == 32
    with pytest.raises(ValueError, match="like '2GB'"), jsc.memory_budget("lots"):
        pass
