"""The cross-validation script on several devices, and in two processes on this machine."""

import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import oracles
import pytest

from jsetclass import models

SCRIPT = Path(__file__).parents[1] / "scripts/cross_validate.py"
X, Y = oracles.blobs(np.random.default_rng(0), [40, 30, 20])


def start(out, *flags, devices=1):
    environment = os.environ | {
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": str(devices),
        "GLOO_SOCKET_IFNAME": "lo",
    }
    command = [sys.executable, SCRIPT, "--rows", 2503, "--grid", 7, 33, "--weights", "class"]
    command += ["--out", out, *flags]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(list(map(str, command)), env=environment, text=True, **pipes)


def on_two_hosts(out, *flags):
    with socket.create_server(("127.0.0.1", 0)) as free:
        flags += ("--coordinator", f"127.0.0.1:{free.getsockname()[1]}", "--hosts", 2, "--host")
    return [start(out, *flags, host) for host in (0, 1)]


def finish(*processes, code=0):
    try:
        printed = ["".join(process.communicate(timeout=300)) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [code] * len(processes), printed
    return printed


def assert_same(out, right):
    with np.load(out) as found, np.load(right) as right:
        np.testing.assert_allclose(found["non_reward"], right["non_reward"], atol=1e-6)
        for name in ("chosen_b", "temperature"):
            assert found[name] == pytest.approx(right[name], rel=1e-3)


@pytest.fixture(scope="module")
def one_device(tmp_path_factory):
    out = tmp_path_factory.mktemp("one") / "rates.npz"
    finish(start(out))
    return out


@pytest.mark.slow
def test_four_devices_give_the_one_device_answer(one_device, tmp_path):
    (printed,) = finish(start(tmp_path / "rates", devices=4))
    assert "2,503 simulated rows, 231 cells, 4 devices on 1 hosts" in printed
    assert "process 0 has 4 x cpu" in printed
    assert_same(tmp_path / "rates.npz", one_device)


@pytest.mark.slow
def test_two_processes_give_the_one_device_answer(one_device, tmp_path):
    printed = finish(*on_two_hosts(tmp_path / "rates.npz"))
    assert "2,503 simulated rows, 231 cells, 2 devices on 2 hosts" in printed[0]
    assert_same(tmp_path / "rates.npz", one_device)


def test_earlier_results_are_kept_under_the_name_that_numpy_gave_them(one_device):
    before = one_device.read_bytes()
    assert "exists already" in finish(start(one_device.with_suffix("")), code=1)[0]
    assert one_device.read_bytes() == before


def parts(folder, second):
    np.savez(folder / "part0", X=X[::2], y=Y[::2], blocks=[0, 0, 1])
    if second is not None:
        np.savez(folder / "part1", X=second, y=Y[1::2], blocks=[0, 0, 1])
    return "--inference", "exact", "--data", folder / "part{host}.npz"


@pytest.mark.parametrize(
    ("second", "cause"),
    [(np.where(X[1::2] > 2, np.nan, X[1::2]), "missing (NaN)"), (None, "part1.npz")],
    ids=["a missing value", "no file"],
)
def test_a_fault_on_one_host_stops_both_with_its_cause(tmp_path, second, cause):
    printed = finish(*on_two_hosts(tmp_path / "rates", *parts(tmp_path, second)), code=1)
    assert all(cause in text for text in printed) and "host 1 has stopped" in printed[0]


MODEL = """
import numpyro, numpyro.distributions as dist
def level(x, age):
    mean = numpyro.sample("mean", dist.Normal(0, 5).expand([3]).to_event(1))
    numpyro.sample("x", dist.Normal(mean + age / 10, 1), obs=x)
"""


@pytest.mark.slow
def test_two_processes_share_the_chains_of_a_model_file(tmp_path):
    (tmp_path / "mine.py").write_text(MODEL)
    by_row = {"X": X, "y": Y, "covariates": np.arange(90.0) % 3, "folds": np.arange(90) % 7}
    for name, part in (("0", slice(35)), ("1", slice(35, None)), ("all", slice(None))):
        np.savez(tmp_path / name, blocks=[0, 0, 1], **{key: x[part] for key, x in by_row.items()})
    flags = ("--model", f"{tmp_path}/mine.py:level", "--folds", "data", "--data")
    finish(start(tmp_path / "one", *flags, tmp_path / "all.npz"))
    finish(*on_two_hosts(tmp_path / "two", *flags, tmp_path / "{host}.npz"))
    assert_same(tmp_path / "two.npz", tmp_path / "one.npz")


def test_a_number_of_folds_is_the_array_functions(tmp_path):
    np.savez(tmp_path / "rows", X=X, y=Y, blocks=[0, 0, 1])
    finish(start(tmp_path / "rates", "--folds", 3, "--data", tmp_path / "rows.npz"))
    right = models.best_temperature(models.cross_validate(X, Y, 3, n_folds=3)[0], Y, [4, 3, 2])
    assert np.load(tmp_path / "rates.npz")["temperature"] == pytest.approx(right, rel=1e-4)


LATE_HOST = """
import sys, time, jax, numpy as np, jsetclass as jsc
host = int(sys.argv[2])
jax.distributed.initialize(sys.argv[1], 2, host, coordinator_bind_address=sys.argv[1])
jax.devices()
time.sleep(45 * host)
proba = np.array([[0.8, 0.2], [0.6, 0.4], [0.3, 0.7], [0.6, 0.4]])[host::2]
rule = ("covered", 0.25, None, None)
print(jsc.tuning.choose_b(proba, [0, 1], [0, 1], 0.5, *rule, across_hosts=True).b)
"""


def two_programs(code):
    with socket.create_server(("127.0.0.1", 0)) as free:
        command = [sys.executable, "-c", code, f"127.0.0.1:{free.getsockname()[1]}"]
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "GLOO_SOCKET_IFNAME": "lo"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return [subprocess.Popen([*command, n], env=environment, text=True, **pipes) for n in "01"]


@pytest.mark.slow
def test_a_slow_host_is_waited_for():
    assert all("1.49999" in text for text in finish(*two_programs(LATE_HOST)))


TWO_HALVES = """
import sys, jax, numpy as np
from jsetclass import models
host = int(sys.argv[2])
jax.distributed.initialize(sys.argv[1], 2, host, coordinator_bind_address=sys.argv[1])
y, animal = np.arange(40) % 2, np.arange(40) // 4
X = np.random.default_rng(0).normal(size=(40, 2)) + y[:, None]
X[3, 0] = np.nan
low, high = np.full((2, 40, 2), np.nan)
low[30, 1], high[30, 1] = -np.inf, 0
own = slice(16, None) if host else slice(16)
def left_out(rows, **more):
    bounds = models.Bounds(low[rows], high[rows]) if host or not more else None
    more |= {"bounds": bounds, "groups": animal[rows], "inference": "auto"}
    return models.fit(X[rows], y[rows], **more)
found, right = left_out(own, across_hosts=True)[1].log_f, left_out(slice(None))[1].log_f
print(len(found), np.allclose(found, right[own]))
"""


def test_hosts_with_groups_missing_values_and_intervals_get_their_rows_of_one_fit():
    first, second = finish(*two_programs(TWO_HALVES))
    assert "16 True" in first and "24 True" in second


@pytest.mark.parametrize(
    ("tasks", "gpus"), [("1(x2)", [0, 1, 2, 3]), ("1,1", [0, 1, 2, 3]), ("4(x2)", None)]
)
def test_a_nodes_only_task_takes_all_its_gpus(monkeypatch, tasks, gpus):
    monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", tasks)
    monkeypatch.setenv("SLURM_GPUS_ON_NODE", "4")
    assert runpy.run_path(str(SCRIPT))["all_gpus_of_a_lone_task"]() == gpus
