"""Joint models, and coverage of other rows: python -m benchmarks.research FOLDER STUDY

STUDY is joint, long-tail or shift. FOLDER holds the real tables.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from numpyro.infer import MCMC, NUTS, log_likelihood
from scipy import special

import jsetclass as jsc
from benchmarks.markdown import print_header, print_row
from benchmarks.measure import timed
from benchmarks.real_tables import plain_tables
from jsetclass import models, rewards, tuning

CLASSES, MOST_OF_A_CLASS = 15, 6
SEEDS = 6
SPLITS = 10


def _root(d: int) -> jax.Array:
    sd = sample("sd", dist.LogNormal(-1, 1).expand([d]))
    return sd[:, None] * sample("shape", dist.LKJCholesky(d, 2.0))


def one_class(x: Any) -> None:
    mean = sample("mean", dist.Normal(0, 1.5).expand([x.shape[1]]))
    sample("x", dist.MultivariateNormal(mean, scale_tril=_root(x.shape[1])), obs=x)


def shared_covariance(n_classes: int, x: Any, y: Any) -> None:
    means = sample("means", dist.Normal(0, 1.5).expand([n_classes, x.shape[1]]))
    sample("x", dist.MultivariateNormal(means[y], scale_tril=_root(x.shape[1])), obs=x)


def _rare_classes(folder: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    """A few rows of each of a table's first classes, in its first four traits, standardised."""
    table = next(own for own in plain_tables(folder) if own.name == name)
    X, y = np.asarray(table.X, float)[:, :4], table.y
    rows = np.concatenate([np.flatnonzero(y == c)[:MOST_OF_A_CLASS] for c in range(CLASSES)])
    X = np.log(X[rows]) if name == "avonet" else X[rows]
    return (X - X.mean(axis=0)) / X.std(axis=0), y[rows]


def _shared_spread(x: Any, y: Any) -> None:
    means = sample("means", dist.Normal(0, 3).expand([4, 3]))
    sd, nu = sample("sd", dist.LogNormal().expand([3])), sample("nu", dist.Gamma(2, 0.1))
    sample("x", dist.StudentT(nu, means[y], sd).to_event(1), obs=x)


def _by_numpyro(model: Any, X: Any, y: Any, chains: str, draws: int) -> Callable[[int], Any]:
    """Its chains and the left-out likelihoods of every class, as one compiled program."""

    @jax.jit
    def run(key: jax.Array) -> jax.Array:
        settings = {"num_warmup": 200, "num_samples": draws, "num_chains": 4}
        chain = MCMC(NUTS(model), chain_method=chains, progress_bar=False, **settings)
        chain.run(key, X, y)
        found = chain.get_samples()
        by_class = jax.vmap(lambda c: log_likelihood(model, found, X, 0 * y + c)["x"], out_axes=2)
        log_f = by_class(jnp.arange(y.max() + 1))
        ratio = -jnp.take_along_axis(log_f, y[None, :, None], axis=2)
        return jax.nn.logsumexp(log_f + ratio, axis=0) - jax.nn.logsumexp(ratio, axis=0)

    return lambda seed: run(jax.random.key(seed))


def _print_speed(name: str, model: Any, X: np.ndarray, y: np.ndarray) -> None:
    """The error is the spread of the probabilities over seeds."""

    def ours(seed: int) -> Any:
        return models.cross_validate(
            X, y, y.max() + 1, model, joint=True, key=jax.random.key(seed)
        )[0]

    def measured(call: Callable[[int], Any]) -> tuple[Any, float]:
        timing = timed(partial(call, 0), 3)
        proba = special.softmax(np.array([call(seed) for seed in range(SEEDS)]), axis=2)
        return timing, float(np.sqrt(proba.var(axis=0, ddof=1).mean()))

    own, error = measured(ours)
    ways = {
        how: measured(_by_numpyro(model, X, y, how, 500)) for how in ("sequential", "vectorized")
    }
    how = min(ways, key=lambda way: ways[way][0].later)
    (peer, its_error), draws = ways[how], int(500 * (ways[how][1] / error) ** 2)
    as_precise = timed(partial(_by_numpyro(model, X, y, how, draws), 0), 1)
    print_row(
        name,
        f"{own.first:.2g}; {own.later:.2g}",
        f"{peer.first:.2g}; {peer.later:.2g}",
        f"{error:.4f}; {its_error:.4f}",
        f"{peer.later / own.later:.1f}x",
        f"{as_precise.later / own.later:.1f}x",
    )


def _figure(line: Any, name: str, digits: int) -> str:
    value, diff, se = (line[name + end] for end in ("", "_diff", "_se"))
    return f"{value:.{digits}f}" + (f" ({diff:+.{digits}f} ± {se:.{digits}f})" if se else "")


def joint(folder: Path) -> None:
    shared = partial(shared_covariance, CLASSES)
    print_header(
        "Joint model", "Ours: first; later (s)", "NumPyro", "Errors", "Ratio", "At equal error"
    )
    rng, labels = np.random.default_rng(0), np.arange(880) % 4
    rows = rng.normal(0, 1.2, (4, 3))[labels] + rng.standard_t(5, (880, 3))
    _print_speed("Shared t: 880 simulated rows, 16 parameters", _shared_spread, rows, labels)
    _print_speed(
        "Shared covariance: avonet, 70 parameters", shared, *_rare_classes(folder, "avonet")
    )
    print()
    print_header("Data", "Covariance", "Log loss", "Set size", "elpd", "Weight", "Rows marked")
    for table in ("avonet", "leaf"):
        fit = partial(models.cross_validate, *_rare_classes(folder, table), CLASSES)
        found = {
            "shared": fit(shared, joint=True),
            "by class": fit(one_class, draws=4000, target_accept_prob=0.95),
        }
        for name, line in jsc.compare(found, fit.args[1], delta=0.1).iterrows():
            figures = map(partial(_figure, line), ("log_loss", "set_size", "elpd"), (2, 2, 0))
            marked = 1 - found[name][1].reliable.mean()
            print_row(table, name, *figures, f"{line.weight:.2f}", f"{marked:.0%}")


def _ours(known: np.ndarray, y: np.ndarray, new: np.ndarray, **more: Any) -> np.ndarray:
    blocks = np.arange(known.shape[1])
    choice = tuning.choose_b(known, y, blocks, 0.5, "covered", 0.1, **more)
    return np.asarray(rewards.Composite(choice.a, choice.b, blocks).decide(new))


def _by_crepes(known: np.ndarray, y: np.ndarray, new: np.ndarray, bins: Any = None) -> np.ndarray:
    """``bins`` are the Mondrian categories of the known and the new rows; or ``"class"``."""
    from crepes import ConformalClassifier

    scores = 1 - known[np.arange(len(y)), y].astype(float)
    if bins != "class":
        fitted = ConformalClassifier().fit(scores, bins=bins and bins[0])
        p = fitted.predict_p(1 - new.astype(float), bins=bins and bins[1], smoothing=False)
        return p > 0.1
    fitted, columns = ConformalClassifier().fit(scores, bins=y), []
    for c, own in enumerate(new.T.astype(float)):
        columns.append(fitted.predict_p(1 - own[:, None], np.full(len(own), c), smoothing=False))
    return np.hstack(columns) > 0.1


def long_tailed(seed: int, n: int, n_classes: int = 1000) -> tuple[np.ndarray, np.ndarray]:
    """A classifier's true probabilities, where the k-th class has a share of k^-0.9."""
    rng, share = np.random.default_rng(seed), np.arange(1, n_classes + 1) ** -0.9
    y = rng.choice(n_classes, n, p=share / share.sum())
    z = rng.standard_normal((n, n_classes), np.float32)
    z[np.arange(n), y] += 3.8
    return np.asarray(models.class_proba(3.8 * z, share)), y


def long_tail(_: Path) -> None:
    def some(rows: int, rule: Any) -> Any:
        return lambda known, y, new: rule(known, y, new[:rows])

    rules = {
        '`"marginal"`': partial(_ours, guarantee="marginal"),
        '`"per_class"`': partial(_ours, guarantee="per_class"),
        '`"clustered"`': partial(_ours, guarantee="clustered"),
        "crepes, by class (200 new rows)": some(200, partial(_by_crepes, bins="class")),
    }
    print_header("Rule", "Covered", "Rare classes covered", "Set size")
    for name, rule in rules.items():
        figures = []
        for seed in range(SPLITS):
            (known, y), (new, truth) = long_tailed(seed, 20_000), long_tailed(100 + seed, 10_000)
            sets = rule(known, y, new)
            truth = truth[: len(sets)]
            covered, is_rare = sets[np.arange(len(sets)), truth], np.bincount(y, None, 1000) < 9
            figures.append(
                (covered.mean(), covered[is_rare[truth]].mean(), sets.sum(axis=1).mean())
            )
        covered, rare, size = np.mean(figures, axis=0)
        print_row(name, f"{covered:.1%}", f"{rare:.1%}", f"{size:.2f}")


def shifted(seed: int, n: int, shift: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Ten classes, which are harder to tell apart as a normal covariate grows."""
    rng = np.random.default_rng(seed)
    x, y, z = rng.normal(shift, 1, n), rng.integers(10, size=n), rng.standard_normal((n, 10))
    apart = 4 * special.expit(0.5 - x)[:, None]
    return special.softmax(apart * (z + apart * np.eye(10)[y]), axis=1), y, x


def shift(_: Path) -> None:
    figures: dict[str, list[tuple[float, float]]] = {}
    for seed in range(SPLITS):
        (known, y, x), (new, truth, new_x) = shifted(seed, 2000, 0), shifted(100 + seed, 2000, 1)
        edges = np.quantile(x, [0.2, 0.4, 0.6, 0.8])
        weights = {"row_weights": np.exp(x - 0.5), "new_weights": np.exp(new_x - 0.5)}
        found = {
            "no weights": _ours(known, y, new),
            "`row_weights` and `new_weights`": _ours(known, y, new, **weights),
            "crepes": _by_crepes(known, y, new),
            "crepes, in five bins of the covariate": _by_crepes(
                known, y, new, (np.digitize(x, edges), np.digitize(new_x, edges))
            ),
        }
        for name, sets in found.items():
            own = sets[np.arange(len(sets)), truth].mean(), sets.sum(axis=1).mean()
            figures.setdefault(name, []).append(own)
    print_header("Rule", "Covered", "Set size")
    for name, each in figures.items():
        covered, size = np.mean(each, axis=0)
        print_row(name, f"{covered:.1%}", f"{size:.2f}")


if __name__ == "__main__":
    studies = {"joint": joint, "long-tail": long_tail, "shift": shift}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("study", choices=studies)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jsc.JSetClassWarning)
    studies[arguments.study](arguments.folder)
