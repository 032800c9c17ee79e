#!/usr/bin/env python3
"""Leave-one-out cross-validation on a large (a, b) grid, over all devices of one or several hosts.

Every host runs this with the same arguments, and holds only its own rows. See docs/accelerators.md.
"""

import argparse
import time
from pathlib import Path

import jax
import numpy as np


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data",
        help="an .npz with X (n, d), y (n,) and blocks (N,); {host} becomes the host's number",
    )
    parser.add_argument(
        "--rows", type=int, default=100_000, help="without --data: simulated rows, in all"
    )
    parser.add_argument("--grid", type=int, nargs=2, default=(100, 1000), metavar=("A", "B"))
    parser.add_argument("--inference", choices=("nuts", "exact"), default="nuts")
    parser.add_argument("--weights", choices=("observation", "class"), default="observation")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--out", type=Path, help="an .npz for a, b and non_reward, written by host 0"
    )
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
    if arguments.out and arguments.out.exists():
        parser.error(f"{arguments.out} exists already; choose another name")
    return arguments


def own_rows(arguments: argparse.Namespace) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    host = jax.process_index()
    hosts = jax.process_count()
    if arguments.data:
        if hosts > 1 and "{host}" not in arguments.data:
            raise SystemExit(
                "with several hosts, --data needs {host} in it, or all would count the same rows"
            )
        with np.load(arguments.data.replace("{host}", str(host))) as file:
            return file["X"], file["y"], file["blocks"]
    # Simulated in parts with seeds of their own, so that the data do not depend on the number of
    # hosts.
    means = 2 * np.random.default_rng(0).normal(size=(10, 3))
    X = [np.zeros((0, 3))]
    y = [np.zeros(0, int)]
    for start in range(1000 * host, arguments.rows, 1000 * hosts):
        rng = np.random.default_rng([1, start])
        y.append(rng.integers(10, size=min(1000, arguments.rows - start)))
        X.append(means[y[-1]] + rng.normal(size=(len(y[-1]), 3)))
    return np.concatenate(X), np.concatenate(y), np.arange(10) // 2


def main() -> None:
    arguments = parse()
    if arguments.coordinator:
        address = arguments.coordinator
        jax.distributed.initialize(
            address, arguments.hosts, arguments.host, coordinator_bind_address=address
        )
    elif arguments.cluster:
        jax.distributed.initialize()
    from jsetclass import models, tuning

    started = time.perf_counter()
    X, y, blocks = own_rows(arguments)
    settings = {"inference": arguments.inference, "draws": arguments.draws, "seed": arguments.seed}
    model, loo = models.fit(X, y, across_hosts=True, **settings)
    proba = models.class_proba(loo.log_f, class_prior=model.counts)
    a = np.linspace(0, 1, arguments.grid[0])
    b = np.geomspace(0.01, 100, arguments.grid[1])
    weights = np.ones(len(blocks)) if arguments.weights == "class" else None
    rates = np.asarray(tuning.grid(proba, y, blocks, a, b, weights, across_hosts=True).non_reward)
    if jax.process_index() == 0:
        print(
            f"{model.counts.sum():,} {'' if arguments.data else 'simulated '}rows, "
            f"{rates[0].size:,} cells, {jax.device_count()} devices on {jax.process_count()} "
            f"hosts: {time.perf_counter() - started:.1f} s"
        )
        for name, rate in zip(("exact", "within_block"), rates, strict=False):
            i, j = np.unravel_index(rate.argmin(), rate.shape)
            print(
                f"{name}: least non-reward rate {rate[i, j]:.4f}, at a = {a[i]:.3g}, b = {b[j]:.3g}"
            )
        if model.health and (
            warning := model.health.warning([f"class {i}" for i in range(len(blocks))])
        ):
            print(f"warning: {warning}")
        if arguments.out:
            np.savez(arguments.out, a=a, b=b, non_reward=rates)


if __name__ == "__main__":
    main()
