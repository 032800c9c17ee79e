"""What a release of JAX may take away costs only speed, or the one feature that needs it."""

import subprocess
import sys

import jax
import pytest

import jsetclass as jsc

FIT_WITHOUT_PRIVATE_NAMES = """
import sys
import jax, jax.extend.core, numpy as np, numpyro.infer
sys.modules["jax._src.distributed"] = None
sys.modules["jax.experimental.scheduling_groups"] = None
del jax.extend.core.find_top_trace

import jsetclass as jsc
y = np.arange(40) % 2
X = np.random.default_rng(0).normal(9.0 * y[:, None], size=(40, 2))
with jsc.on_all_hosts():
    print(jsc.BayesSetClassifier(draws=100).fit(X, y).score(X, y))
"""


def test_a_fit_needs_no_private_or_experimental_name():
    run = subprocess.run(
        [sys.executable, "-c", FIT_WITHOUT_PRIVATE_NAMES], capture_output=True, text=True
    )
    assert run.stdout == "1.0\n", run.stderr


def test_work_across_hosts_names_the_release_that_it_cannot_use(monkeypatch):
    monkeypatch.setattr(jax.distributed, "is_initialized", lambda: True)
    monkeypatch.setitem(sys.modules, "jax._src.distributed", None)
    with pytest.raises(RuntimeError, match=f"across_hosts .* JAX {jax.__version__} .* one host"):
        jsc.tuning.choose_c([[0.4, 0.6]], [1], across_hosts=True)
    assert jsc.tuning.choose_c([[0.4, 0.6]], [1], guarantee=None) == pytest.approx(0.6, rel=1e-5)
