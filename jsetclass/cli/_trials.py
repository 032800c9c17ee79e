"""The doctor's trials: each kernel on simulated rows, and its answer in float64 from the host."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from jsetclass import metrics, models, rewards, tuning
from jsetclass._choices import Inference

COUNTS = (400, 400, 120, 80)
# The ensemble compiles its kernels for so many copies of its rows.
MANY_TIMES = 100
BLOCKS = np.array([0, 0, 1, 2])
N = len(COUNTS)
Y = np.repeat(np.arange(N), COUNTS)
A = np.linspace(0, 1, 10)
B = np.geomspace(0.01, 100, 30)
# A rate may be off by one row, which float32 has put on the other side of a threshold.
ONE_ROW = 1.5 / len(Y)
MONTE_CARLO = 0.05

# What to run on the device, and the right answer.
Prepared: TypeAlias = tuple[Callable[[], Any], Any]


class KernelCheck(NamedTuple):
    name: str
    prepare: Callable[[], Prepared]
    allowed: float


@cache
def _rows() -> np.ndarray:
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(len(Y), 3)) @ (np.eye(3) + 0.3 * rng.normal(size=(3, 3)))
    return (50 + rng.normal(size=(N, 3))[Y] + noise).astype(np.float32).astype(float)


@cache
def _log_f() -> np.ndarray:
    return np.asarray(models.leave_one_out(_rows(), Y, N))


def _proba() -> np.ndarray:
    return special.softmax(_log_f(), axis=1)


def _plain_sets(a: float, b: float) -> np.ndarray:
    p = _proba()
    same = BLOCKS[:, None] == BLOCKS
    follows = p < (p[:, None] * same).max(axis=2)
    return p >= b * (p @ ~same) + a * (p @ same) * follows


def _plain_missed(a: float, b: float) -> float:
    return 1 - _plain_sets(a, b)[np.arange(len(Y)), Y].mean()


def _closed_form() -> Prepared:
    return partial(models.leave_one_out, jnp.asarray(_rows()), Y, N), _log_f()


def _likelihood() -> Prepared:
    rng = np.random.default_rng(1)
    mean = 50 + rng.normal(size=(N, 1, 3)) + 0.1 * rng.normal(size=(N, 200, 3))
    tril = np.eye(3) + 0.1 * np.tril(rng.uniform(-1, 1, (N, 200, 3, 3)))
    z = np.linalg.inv(tril) @ (_rows().T - mean[..., None])
    by_draw = stats.norm.logpdf(z).sum(axis=2) - np.linalg.slogdet(tril)[1][..., None]
    right = special.logsumexp(by_draw, axis=1, b=1 / 200).T
    return partial(models.gaussian_log_likelihood, jnp.asarray(_rows()), mean, tril), right


def _nuts() -> Prepared:
    X = jnp.asarray(_rows())
    key = jax.random.key(0)
    return lambda: models.class_proba(models.leave_one_out(X, Y, N, key=key)), _proba()


def _with_missing(inference: Inference) -> Prepared:
    """Three missing values among a thousand rows hardly move the other rows' probabilities."""
    X = _rows().copy()
    X[range(3), range(3)] = np.nan

    def run() -> Any:
        log_f = models.fit(X, Y, inference=inference, draws=250)[1].log_f
        return models.class_proba(log_f[3:])

    return run, _proba()[3:]


def _with_bounds() -> Prepared:
    """Nor do narrow intervals in place of one trait's numbers."""
    near = np.where([True, False, False], _rows(), np.nan)

    def run() -> Any:
        found = models.fit(_rows(), Y, bounds=models.Bounds(near - 0.01, near + 0.01), draws=250)[1]
        return models.class_proba(found.log_f)

    return run, _proba()


def _own_model() -> Prepared:
    """The README's model, whose left-out likelihoods are negative binomial."""
    import numpyro
    import numpyro.distributions as dist

    def counts(x: jax.Array) -> None:
        rate = numpyro.sample("rate", dist.Gamma(2.0, 0.2).expand([2]).to_event(1))
        numpyro.sample("x", dist.Poisson(rate), obs=x)

    X = np.random.default_rng(2).poisson(np.array([[4, 9], [7, 6], [9, 12], [3, 3]])[Y])
    member = Y[:, None, None] == np.arange(N)[:, None]
    totals = (member * X[:, None]).sum(axis=0) - member * X[:, None]
    rate = 0.2 + member.sum(axis=0) - member
    right = stats.nbinom(2 + totals, rate / (rate + 1)).logpmf(X[:, None]).sum(axis=2)

    def run() -> Any:
        return models.class_proba(models.cross_validate(X, Y, N, counts)[0])

    return run, special.softmax(right, axis=1)


def _candidates() -> Prepared:
    """The ensemble's kernels, which many rows send to the devices and few leave to NumPy."""
    rows = _rows()[::5]
    model = models.fit(rows, Y[::5], family="auto")[0]

    def proba(times: int) -> np.ndarray:
        log_f = model.log_likelihood(np.tile(rows, (times, 1))).log_f
        return special.softmax(log_f[: len(rows)], axis=1)

    return partial(proba, MANY_TIMES), proba(1)


def _probabilities() -> Prepared:
    return partial(models.class_proba, jnp.asarray(_log_f())), _proba()


def _temperature() -> Prepared:
    run = partial(models.best_temperature, jnp.asarray(2 * _log_f()), Y)
    return run, models.best_temperature(2 * _log_f(), Y)


def _choose_b() -> Prepared:
    proba = jnp.asarray(_proba())
    choose = partial(tuning.choose_b, proba, Y, BLOCKS, 0.5, "covered")
    return lambda: _plain_missed(*choose()[:2]), 0.05 - 1 / len(Y)


def _best_costs() -> Prepared:
    proba = jnp.asarray(_proba())
    right = tuning.best_costs(_proba(), Y, BLOCKS).non_reward
    return lambda: tuning.best_costs(proba, Y, BLOCKS).non_reward, right


def _grid() -> Prepared:
    proba = jnp.asarray(_proba())
    right = np.vectorize(_plain_missed)(A[:, None], B)
    return lambda: tuning.grid(proba, Y, BLOCKS, A, B).non_reward[2], right


def _study(X: Any) -> tuple[Any, Any]:
    """From a table to the rates of its tuned sets, and of the whole grid."""
    proba = models.class_proba(models.leave_one_out(X, Y, N))
    choice = tuning.choose_b(proba, Y, BLOCKS, 0.5, "covered")
    sets = rewards.Composite(choice.a, choice.b, BLOCKS).decide(proba)
    return metrics.non_reward_rates(sets, Y, BLOCKS), tuning.grid(proba, Y, BLOCKS, A, B).non_reward


def _studies() -> Prepared:
    """As one program over two tables. The second has a far cell, whose fold is fitted afresh."""
    tables = np.stack([_rows(), _rows()])
    tables[1, 0, 0] = 999
    program = jax.jit(jax.vmap(_study))

    def flat(rates: Any, grid: Any) -> np.ndarray:
        return np.column_stack([rates, np.reshape(grid, (len(tables), -1))])

    return lambda: flat(*program(tables)), flat(*zip(*map(_study, tables), strict=True))


def _sets(reward: rewards.Reward, right: np.ndarray) -> Prepared:
    proba = jnp.asarray(_proba())
    return lambda: (np.asarray(reward.decide(proba)) != right).any(axis=1).mean(), 0


def _composite() -> Prepared:
    return _sets(rewards.Composite(0.2, 0.5, BLOCKS), _plain_sets(0.2, 0.5))


def _by_size() -> Prepared:
    return _sets(rewards.MostProbable(2), stats.rankdata(-_proba(), axis=1) <= 2)


TRIALS = (
    KernelCheck("closed-form folds", _closed_form, 2e-3),
    KernelCheck("likelihood over draws", _likelihood, 2e-3),
    KernelCheck("class probabilities", _probabilities, 1e-5),
    KernelCheck("temperature", _temperature, 1e-3),
    KernelCheck("choice of b", _choose_b, ONE_ROW),
    KernelCheck("best costs", _best_costs, ONE_ROW),
    KernelCheck("grid of costs", _grid, ONE_ROW),
    KernelCheck("composite sets", _composite, ONE_ROW),
    KernelCheck("sets by size", _by_size, ONE_ROW),
    KernelCheck("a whole study, by vmap", _studies, 2 * ONE_ROW),
    KernelCheck("the automatic family", _candidates, 1e-3),
    KernelCheck("NUTS and its folds", _nuts, MONTE_CARLO),
    KernelCheck("NUTS on a NumPyro model", _own_model, 0.02),
    KernelCheck("NUTS with missing values", partial(_with_missing, "nuts"), MONTE_CARLO),
    KernelCheck("Gibbs with missing values", partial(_with_missing, "gibbs"), MONTE_CARLO),
    KernelCheck("Gibbs with intervals", _with_bounds, MONTE_CARLO),
)
