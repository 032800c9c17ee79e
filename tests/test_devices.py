"""Lowering for accelerators, and the same answer on several devices and in workers."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracles
import pytest

from jsetclass import models, rewards, tuning

BLOCKS = np.array([0, 0, 1])
PROBA, Y = oracles.labelled_rows(np.random.default_rng(0), 3000, 3)


def custom_chains():
    def model(x):
        mean = numpyro.sample("mean", dist.Normal().expand([3]).to_event(1))
        numpyro.sample("x", dist.Normal(x[:, ::-1] @ jax.numpy.diag(mean)), obs=x)

    return lambda X: models.cross_validate(X, Y[:20], 3, model, n_folds=2), (PROBA[:20],)


KERNELS = {
    "likelihood": lambda: (
        models.gaussian_log_likelihood,
        (PROBA, np.ones((2, 50, 3)), np.ones((2, 50, 3, 3))),
    ),
    "grid": lambda: (tuning.grid, (PROBA, Y, BLOCKS, np.ones(4), np.ones(9), np.ones(3))),
    "composite": lambda: (rewards.Composite(0.1, 0.2, BLOCKS).decide, (PROBA,)),
    "size": lambda: (rewards.Utility.f_beta(3).decide, (PROBA,)),
    "knapsack": lambda: (rewards.BlockPenalty(lambda k, i, o: i + o, BLOCKS).decide, (PROBA,)),
    "nuts": lambda: (
        lambda X: models.leave_one_out(X, Y[:20], 3, key=jax.random.key(0)),
        (PROBA[:20, :2],),
    ),
    "nuts on a custom model": custom_chains,
}


def assert_suits_accelerators(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments).mlir_module()
    assert "f64>" not in text
    assert "callback" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("name", KERNELS)
def test_kernels_lower_for_accelerators_in_float32_and_full_precision(name):
    function, arguments = KERNELS[name]()
    assert_suits_accelerators(function, *arguments)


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


@pytest.mark.slow
def test_arrays_stay_on_their_devices():
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"}
    script = Path(__file__).with_name("on_four_devices.py")
    assert subprocess.run([sys.executable, script], env=environment, timeout=400).returncode == 0


FORKED_FIT = """
import multiprocessing, numpy as np, jax, jsetclass as jsc
def fit(inference):
    X = np.random.default_rng(0).normal(size=(20, 2))
    return jsc.BayesSetClassifier(inference=inference).fit(X, np.arange(20) % 2).choice_.b > 0
jax.numpy.ones(2).block_until_ready()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(fit, ["exact"]).get(60))
    pool.apply_async(fit, ["nuts"]).get(60)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_fit_in_a_forked_worker_gets_an_error_that_names_spawn():
    run = subprocess.run([sys.executable, "-c", FORKED_FIT], capture_output=True, text=True)
    assert run.stdout == "True\n"
    assert re.match("RuntimeError: .*forked.*'spawn'", run.stderr.splitlines()[-1])
