"""Run by test_devices.py, in a process that has four virtual devices."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracles
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
from scipy import stats

from jsetclass import memory_budget, models, rewards, tuning

BLOCKS = np.array([0, 0, 1])
X, Y = oracles.blobs(np.random.default_rng(0), [50, 40, 30], d=2, gap=1.0)
PRIOR = models.Prior(np.zeros(2), 1.0, 6.0, 3 * np.eye(2))
COSTS = np.array([0.1, 1.0])


def steps(X, y, prior):
    log_f = models.leave_one_out(X, y, 3, prior)
    proba = models.class_proba(log_f)
    choice = tuning.choose_b(proba, y, BLOCKS, 0.5, "covered")
    sets = rewards.Composite(choice.a, choice.b, BLOCKS).decide(proba)
    grid = tuning.grid(proba, y, BLOCKS, COSTS, COSTS).non_reward
    return (log_f, proba, sets), (grid, choice.b, models.best_temperature(log_f, y))


def check(home, prior=PRIOR, run=steps):
    rows = jax.device_put((X, Y), home)
    with jax.transfer_guard_device_to_host("disallow"):
        found = run(*rows, prior)
    for array in found[0]:
        assert array.sharding.is_equivalent_to(rows[0].sharding, 2), (array.sharding, home)
    assert found[1][0].devices() == rows[0].devices()
    for ours, right in zip(*map(jax.tree.leaves, (found, steps(X, Y, prior))), strict=True):
        np.testing.assert_allclose(np.asarray(ours, float), right, rtol=2e-3, atol=1e-4)


def split(kind):
    return NamedSharding(jax.make_mesh((4,), ("mine",), (kind,)), P("mine"))


devices = jax.devices()
assert len(devices) == 4
check(devices[2])
check(split(AxisType.Auto), prior=None)
check(split(AxisType.Explicit))
check(split(AxisType.Explicit), run=jax.jit(steps))

# A batch of tables that is split over the devices, and too large for the budget, takes turns.
tables = X + np.random.default_rng(1).normal(size=(64, *X.shape))
right = [models.leave_one_out(table, Y, 3, PRIOR) for table in tables]
for kind in (AxisType.Auto, AxisType.Explicit):
    with memory_budget("1MB"):
        folds = jax.jit(jax.vmap(lambda X: models.leave_one_out(X, Y, 3, PRIOR)))
        found = folds(jax.device_put(tables, split(kind)))
    np.testing.assert_allclose(found, right, rtol=2e-3, atol=1e-3)
    assert found.sharding.shard_shape(found.shape)[0] == 16

with jax.default_device(devices[3]):
    proba = models.class_proba(models.leave_one_out(X, Y, 3))
    assert rewards.Composite(0.1, 0.2, BLOCKS).decide(proba).devices() == {devices[3]}


def level(x):
    mean = numpyro.sample("mean", dist.Normal(0, 5).expand([2]).to_event(1))
    numpyro.sample("x", dist.Normal(mean, 1), obs=x)


def folds_of(X):
    return models.cross_validate(X, Y, 3, level, refits=0)


def assert_exact(log_f, X):
    kept = (np.arange(3) == Y[:, None]) * (1 - np.eye(len(Y)))[..., None]
    precision = 1 / 25 + kept.sum(axis=1)[..., None]
    right = stats.norm(np.einsum("ijc,jd->icd", kept, X) / precision, np.sqrt(1 + 1 / precision))
    right = models.class_proba(right.logpdf(X[:, None]).sum(axis=2))
    np.testing.assert_allclose(models.class_proba(np.asarray(log_f)), right, atol=0.02)


# The chains of one table are shared out, and so are the tables of a batch.
rows = jax.device_put(X, split(AxisType.Auto))
log_f, info = folds_of(rows)
assert log_f.sharding.is_equivalent_to(rows.sharding, 2) and info.r_hat.is_fully_replicated
assert_exact(log_f, X)
for kind in (AxisType.Auto, AxisType.Explicit):
    log_f = jax.jit(jax.vmap(folds_of))(jax.device_put(tables[:8], split(kind)))[0]
    assert log_f.sharding.shard_shape(log_f.shape)[0] == 2
    assert_exact(np.asarray(log_f)[5], tables[5])
