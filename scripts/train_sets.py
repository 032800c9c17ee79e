#!/usr/bin/env python3
"""Learn a projection of the traits for small sets, beside one learnt for log loss.

The rows are scikit-learn's handwritten digits. A third trains the projection, a third calibrates b,
and the last third judges the sets. See docs/how-to/studies.md.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from jsetclass import models, rewards, tuning

CLASSES = 10
BLOCKS = np.arange(CLASSES)
DELTA = 0.05
SOFTNESS = 0.5
BATCH = 300
LEARNING_RATE = 0.002


def log_loss(proba: jax.Array, y: jax.Array) -> jax.Array:
    return -jnp.log(proba[jnp.arange(len(y)), y] + 1e-9).mean()


def soft_size(proba: jax.Array, y: jax.Array) -> jax.Array:
    choice = tuning.choose_b(proba, y, BLOCKS, 0.5, "covered", DELTA)
    return rewards.Composite(choice.a, choice.b, BLOCKS).soft(proba, SOFTNESS).sum(axis=1).mean()


@partial(jax.jit, static_argnums=(0, 1))
def trained(objective: Callable[..., Any], steps: int, start: Any, X: Any, y: Any) -> jax.Array:
    """Each step leaves out each row of a random batch, so another row sets b each time."""
    optimiser = optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, steps))

    def loss(projection: jax.Array, rows: jax.Array) -> jax.Array:
        log_f = models.leave_one_out(X[rows] @ projection, y[rows], CLASSES)
        return objective(models.class_proba(log_f), y[rows])

    def step(before: tuple[jax.Array, Any], key: jax.Array) -> tuple[Any, None]:
        projection, state = before
        rows = jax.random.permutation(key, len(y))[:BATCH]
        change, state = optimiser.update(jax.grad(loss)(projection, rows), state)
        return (projection + change, state), None

    keys = jax.random.split(jax.random.key(0), steps)
    return jax.lax.scan(step, (start, optimiser.init(start)), keys)[0][0]


def judged(Z: np.ndarray, y: np.ndarray, thirds: list[np.ndarray]) -> tuple[float, float, float]:
    """The mean size, the coverage and the log loss, on rows that nothing has seen."""
    train, calibration, test = thirds
    model = models.fit(Z[train], y[train], inference="exact")[0]
    held, new = (models.class_proba(model.log_likelihood(Z[own]).log_f) for own in thirds[1:])
    choice = tuning.choose_b(held, y[calibration], BLOCKS, 0.5, "covered", DELTA, None, "marginal")
    sets = np.asarray(rewards.Composite(choice.a, choice.b, BLOCKS).decide(new))
    covered = sets[np.arange(len(test)), y[test]]
    return sets.sum(axis=1).mean(), covered.mean(), float(log_loss(new, y[test]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dimensions", type=int, default=2)
    parser.add_argument("--splits", type=int, default=10)
    parser.add_argument("--steps", type=int, default=200)
    arguments = parser.parse_args()
    X, y = load_digits(return_X_y=True)
    X = (X - X.mean(axis=0)) / 16
    found: dict[str, list[Any]] = {}
    for split in range(arguments.splits):
        thirds = np.array_split(np.random.default_rng(split).permutation(len(y)), 3)
        rows = (X[thirds[0]], y[thirds[0]])
        lda = LinearDiscriminantAnalysis(solver="eigen", shrinkage=0.2).fit(*rows)
        start = lda.scalings_[:, : arguments.dimensions]
        start = start / np.linalg.norm(start, axis=0)
        projections = {"LDA, the start": start} | {
            f"trained for {name}": np.asarray(trained(objective, arguments.steps, start, *rows))
            for name, objective in (("log loss", log_loss), ("soft size", soft_size))
        }
        for name, projection in projections.items():
            found.setdefault(name, []).append(judged(X @ projection, y, thirds))
    print(f"{'Projection':<24}{'mean size':>18}{'coverage':>18}{'log loss':>18}")
    by_size, by_loss = (
        np.array(found[f"trained for {name}"]) for name in ("soft size", "log loss")
    )
    for name, results in (found | {"size less log loss": by_size - by_loss}).items():
        mean, error = (
            np.mean(results, axis=0),
            np.std(results, axis=0, ddof=1) / len(results) ** 0.5,
        )
        print(f"{name:<24}", *(f"{m:8.3f} +- {e:.3f}" for m, e in zip(mean, error, strict=True)))


if __name__ == "__main__":
    main()
