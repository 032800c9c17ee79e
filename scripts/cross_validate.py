#!/usr/bin/env python3
"""Cross-validation on a large (a, b) grid, over all devices of one or several hosts.

Every host runs this with the same arguments, and holds only its own rows. See docs/how-to/gpu.md.
"""

import argparse
import ipaddress
import os
import runpy
import socket
import sys
import time
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

import jsetclass as jsc
from jsetclass import models, tuning
from jsetclass._engine import host_number
from jsetclass.cli._interrupts import stopping_on_ctrl_c
from jsetclass.cli._messages import without_tracebacks

# Where launchers put a process's number. On a TPU, JAX's process_index follows the chips' wiring.
PROCESS_NUMBERS = ("SLURM_PROCID", "OMPI_COMM_WORLD_RANK", "TPU_WORKER_ID", "CLOUD_TPU_TASK_ID")
START_SECONDS = 3600


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data",
        help="an .npz with X (n, d), y (n,) and blocks (N,); {host} becomes the process's number",
    )
    parser.add_argument(
        "--rows", type=int, default=100_000, help="without --data: simulated rows, in all"
    )
    parser.add_argument("--grid", type=int, nargs=2, default=(100, 1000), metavar=("A", "B"))
    method = parser.add_mutually_exclusive_group()
    method.add_argument("--inference", choices=("nuts", "exact"), help="for complete normal rows")
    method.add_argument(
        "--family", choices=("normal", "student"), help="these take NaN, and covariates in --data"
    )
    method.add_argument(
        "--model", metavar="FILE[:NAME]", help="a Python file with a NumPyro function, 'model'"
    )
    parser.add_argument(
        "--folds",
        metavar="K",
        help="so many stratified folds, or 'data' for the array 'folds' in --data",
    )
    parser.add_argument("--weights", choices=("observation", "class"), default="observation")
    parser.add_argument(
        "--draws", type=int, help="of each chain. By default, as many as are needed"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="an .npz for the results, written by process 0")
    parser.add_argument(
        "--cluster", action="store_true", help="let JAX find the hosts (Slurm, Cloud TPU, Open MPI)"
    )
    parser.add_argument(
        "--coordinator", metavar="ADDRESS:PORT", help="host 0's address, when started by hand"
    )
    parser.add_argument("--hosts", type=int, help="with --coordinator: the number of processes")
    parser.add_argument(
        "--host", type=int, help="with --coordinator: this process's number, from 0"
    )
    arguments = parser.parse_args()
    if arguments.coordinator and None in (arguments.hosts, arguments.host):
        parser.error("--coordinator needs --hosts and --host")
    if arguments.folds and not (arguments.folds.isdigit() or arguments.folds == "data"):
        parser.error("--folds takes a number, or 'data'")
    if arguments.folds and arguments.inference:
        parser.error("--folds goes with --family or --model; leave --inference out")
    if arguments.out and arguments.out.suffix != ".npz":
        arguments.out = arguments.out.with_name(arguments.out.name + ".npz")  # as NumPy would
    return arguments


def listening_address(coordinator: str) -> str:
    """The one address that the coordinator's name stands for. It has no authentication."""
    name, _, port = coordinator.rpartition(":")
    name = name.strip("[]")
    found = {own[4][0] for own in socket.getaddrinfo(name, None, type=socket.SOCK_STREAM)}
    address = min(map(ipaddress.ip_address, found), key=lambda one: (one.version, one))
    # On Debian a machine's own name means 127.0.1.1, which the others cannot reach.
    if address.is_unspecified or (address.is_loopback and name not in ("localhost", str(address))):
        raise ValueError(
            f"--coordinator {name} means {address} on this machine, which is not one address that "
            "the other hosts reach; give host 0's IP address on your cluster's network"
        )
    return f"{address}:{port}" if address.version == 4 else f"[{address}]:{port}"


def join(arguments: argparse.Namespace) -> int:
    """Meet the other processes, and give this one's number as its launcher counts them."""
    if arguments.coordinator:
        jax.distributed.initialize(
            arguments.coordinator,
            arguments.hosts,
            arguments.host,
            coordinator_bind_address=listening_address(arguments.coordinator),
            initialization_timeout=START_SECONDS,
        )
    elif arguments.cluster:
        jax.distributed.initialize(
            local_device_ids=all_gpus_of_a_lone_task(), initialization_timeout=START_SECONDS
        )
    # The devices are found together, so this must not wait for a slow host's rows.
    jax.devices()
    if arguments.coordinator:
        return arguments.host
    if not arguments.cluster:
        return 0
    named = [os.environ[name] for name in PROCESS_NUMBERS if name in os.environ]
    return int(named[0]) if named else host_number()


def all_gpus_of_a_lone_task() -> list[int] | None:
    """Under Slurm JAX gives each task one GPU, even if it is its node's only task."""
    tasks = os.environ.get("SLURM_STEP_TASKS_PER_NODE", "").split(",")
    gpus = int(os.environ.get("SLURM_GPUS_ON_NODE", 0))
    alone = all(count.partition("(")[0] == "1" for count in tasks)
    return list(range(gpus)) if alone and gpus else None


def check_out(out: Path) -> None:
    if out.exists():
        raise ValueError(f"{out} exists already; choose another name")
    if not os.access(out.absolute().parent, os.W_OK):
        raise ValueError(f"{out.parent} is no folder that can be written to; choose another")


class Rows(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    blocks: np.ndarray
    covariates: np.ndarray | None = None
    folds: np.ndarray | None = None


def own_rows(arguments: argparse.Namespace, host: int) -> Rows:
    hosts = jax.process_count()
    if arguments.data:
        if hosts > 1 and "{host}" not in arguments.data:
            raise ValueError(
                "with several hosts, --data needs {host} in it, or all would count the same rows"
            )
        with np.load(arguments.data.replace("{host}", str(host))) as file:
            if absent := {"X", "y", "blocks"} - set(file):
                raise ValueError(f"{file.fid.name} lacks {sorted(absent)}; save X, y and blocks")
            return Rows(*map(file.get, Rows._fields))
    # Simulated in parts with seeds of their own, so that the data do not depend on the number of
    # hosts.
    means = 2 * np.random.default_rng(0).normal(size=(10, 3))
    X = [np.zeros((0, 3))]
    y = [np.zeros(0, int)]
    for start in range(1000 * host, arguments.rows, 1000 * hosts):
        rng = np.random.default_rng([1, start])
        y.append(rng.integers(10, size=min(1000, arguments.rows - start)))
        X.append(means[y[-1]] + rng.normal(size=(len(y[-1]), 3)))
    return Rows(np.concatenate(X), np.concatenate(y), np.arange(10) // 2)


def model_in(place: str) -> Any:
    file, _, name = place.partition(".py:")
    found = runpy.run_path(f"{file}.py" if name else file).get(name or "model")
    if not callable(found):
        raise ValueError(f"{file} has no function {name or 'model'!r}; name it as FILE.py:NAME")
    return found


def left_out(arguments: argparse.Namespace, rows: Rows, family: Any) -> tuple[Any, Any, Any]:
    """log f, the chains' health, and which rows are reliable if that is known."""
    if family is None:
        settings = {"draws": arguments.draws, "seed": arguments.seed, "across_hosts": True}
        model, loo = models.fit(rows.X, rows.y, inference=arguments.inference or "nuts", **settings)
        return loo.log_f, model.health, None
    given = arguments.folds == "data"
    log_f, info = models.cross_validate(
        rows.X,
        rows.y,
        len(rows.blocks),
        family,
        key=jax.random.key(arguments.seed),
        covariates=rows.covariates,
        folds=rows.folds if given else None,
        n_folds=None if given or not arguments.folds else int(arguments.folds),
        draws=arguments.draws,
        across_hosts=True,
    )
    return log_f, None, info.reliable


def total_of_hosts(counts: Any) -> np.ndarray:
    return np.reshape(process_allgather(counts), (-1, *np.shape(counts))).sum(axis=0)


def cross_validate(arguments: argparse.Namespace, host: int) -> None:
    started = time.perf_counter()
    with jsc.on_all_hosts():
        if arguments.out and host == 0:
            check_out(arguments.out)
        rows = own_rows(arguments, host)
        if arguments.folds == "data" and rows.folds is None:
            raise ValueError("--folds data needs an array 'folds' in --data; or give a number")
        family = arguments.family or (arguments.folds and "normal")
        family = model_in(arguments.model) if arguments.model else family
    y, blocks = rows.y, rows.blocks
    log_f, health, reliable = left_out(arguments, rows, family)
    counts = total_of_hosts(np.bincount(y, minlength=len(blocks)))
    doubtful = 0 if reliable is None else total_of_hosts(np.sum(~reliable))
    temperature = models.best_temperature(log_f, y, counts, across_hosts=True)
    proba = models.class_proba(log_f, counts, left_out=y)
    a = np.linspace(0, 1, arguments.grid[0])
    b = np.geomspace(0.01, 100, arguments.grid[1])
    weights = np.ones(len(blocks)) if arguments.weights == "class" else None
    rates = np.asarray(tuning.grid(proba, y, blocks, a, b, weights, across_hosts=True).non_reward)
    choice = tuning.choose_b(proba, y, blocks, 0.5, "covered", weights=weights, across_hosts=True)
    if host != 0:
        return
    print(
        f"{counts.sum():,} {'' if arguments.data else 'simulated '}rows, "
        f"{rates[0].size:,} cells, {jax.device_count()} devices on {jax.process_count()} "
        f"hosts: {time.perf_counter() - started:.1f} s"
    )
    for name, rate in zip(("exact", "within_block"), rates, strict=False):
        i, j = np.unravel_index(rate.argmin(), rate.shape)
        print(f"{name}: least non-reward rate {rate[i, j]:.4f}, at a = {a[i]:.3g}, b = {b[j]:.3g}")
    print(f"covered: 95% at a = {choice.a:.3g}, b = {choice.b:.3g}")
    print(f"the best temperature would be {temperature:.3g}")
    names = [f"class {i}" for i in range(len(blocks))]
    if health and (warning := health.warning(names)):
        print(f"warning: {warning}")
    if doubtful:
        print(f"warning: {doubtful:,} rows' probabilities may be off by 0.02; raise --draws")
    if arguments.out:
        with arguments.out.open("xb") as file:
            np.savez(file, a=a, b=b, non_reward=rates, chosen_b=choice.b, temperature=temperature)


def main() -> None:
    arguments = parse()
    with without_tracebacks():
        host = join(arguments)
    kinds = Counter(f"{device.device_kind} ({device.platform})" for device in jax.local_devices())
    found = ", ".join(f"{count} x {kind}" for kind, count in kinds.items())
    print(f"process {host} has {found}", file=sys.stderr, flush=True)
    with without_tracebacks():
        cross_validate(arguments, host)


if __name__ == "__main__":
    with stopping_on_ctrl_c():
        main()
