"""The whole cross-validation under ``jit`` and ``vmap``, beside the estimator and the oracles."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import saved_files
from scipy import optimize, special

import jsetclass as jsc
from jsetclass import models, rewards, tuning

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")

BLOCKS = np.array([0, 0, 1, 2])
X, Y = oracles.blobs(np.random.default_rng(0), [60, 50, 12, 8], gap=1.0)
PRIOR = models.Prior(X.mean(0), 0.5, 8.0, 4 * np.eye(3))
A, B = np.linspace(0, 1, 5), np.geomspace(0.1, 10, 7)


def program(X, y, key=None):
    log_f = models.leave_one_out(X, y, 4, key=key)
    proba = models.class_proba(log_f)
    return {
        "proba": proba,
        "temperature": models.best_temperature(log_f, y),
        "grid": tuning.grid(proba, y, BLOCKS, A, B).non_reward,
        "b": tuning.choose_b(proba, y, BLOCKS, 0.5, "covered").b,
        "c": tuning.choose_c(proba, y),
        "best": tuning.best_costs(proba, y, BLOCKS).non_reward,
    }


@pytest.mark.slow
def test_one_program_over_data_sets_gives_the_estimators_answers():
    rng = np.random.default_rng(1)
    tables = np.stack([oracles.blobs(rng, np.bincount(Y), gap=1.0)[0] for _ in range(3)])
    found = jax.jit(jax.vmap(program, (0, None)))(tables, Y)
    for i, table in enumerate(tables):
        clf = jsc.BayesSetClassifier(BLOCKS, inference="exact", class_prior="flat").fit(table, Y)
        proba = clf.loo_proba_
        np.testing.assert_allclose(found["proba"][i], proba, atol=2e-3)
        assert found["b"][i] == pytest.approx(clf.choice_.b, rel=0.01)
        assert found["c"][i] == pytest.approx(tuning.choose_c(proba, Y), rel=0.01)
        one_row = 1.01 / len(Y)
        best = tuning.best_costs(proba, Y, BLOCKS).non_reward
        assert found["best"][i] == pytest.approx(best, abs=one_row)
        grid = tuning.grid(proba, Y, BLOCKS, A, B).non_reward
        np.testing.assert_allclose(found["grid"][i], grid, atol=one_row)
        temperature = clf.retune(temperature="auto").temperature_
        assert found["temperature"][i] == pytest.approx(temperature, rel=1e-3)


@pytest.mark.parametrize(("counts", "d"), [([10, 7, 3], 2), ([6, 6], 15)])
@pytest.mark.slow
def test_device_folds_equal_a_refit_of_everything(counts, d):
    X, y = oracles.blobs(np.random.default_rng(2), counts, d)
    right = oracles.refit_everything(X, y)
    with jax.enable_x64():
        found = models.leave_one_out(jnp.asarray(X), y, len(counts))
    np.testing.assert_allclose(found, right, atol=1e-6)
    np.testing.assert_allclose(models.leave_one_out(X, y, len(counts)), right, atol=1e-6)


@pytest.mark.slow
def test_float32_folds_of_a_large_table_far_from_zero_equal_the_hosts():
    X, y = oracles.blobs(np.random.default_rng(3), [9000, 3000, 40])
    X = (X * [1e-3, 1, 1e4] + [0, 1e3, 0]).astype(np.float32)

    def proba(rows):
        return np.asarray(models.class_proba(models.leave_one_out(rows, y, 3)))

    np.testing.assert_allclose(proba(jnp.asarray(X)), proba(X), atol=2e-3)
    # A device counts a constant column when it sizes the batches, so these are not the host's.
    X = np.column_stack([X, np.full(len(y), 7, np.float32)])
    with jax.enable_x64():
        right = proba(jnp.asarray(X, float))
    np.testing.assert_allclose(proba(jnp.asarray(X)), right, atol=2e-3)


def test_vmap_over_priors():
    strengths = np.array([1.0, 30.0])

    def prior(strength):
        return PRIOR._replace(df=4 + strength, scale=strength * np.eye(3))

    found = jax.vmap(lambda s: models.leave_one_out(X, Y, 4, prior(s)))(strengths)
    right = [oracles.refit_each_fold(X, Y, prior(s)) for s in strengths]
    np.testing.assert_allclose(found, right, rtol=1e-4, atol=1e-3)


@pytest.mark.slow
def test_a_class_that_a_resample_lacks_predicts_by_the_prior_and_bad_values_give_nan():
    folds = jax.jit(models.leave_one_out, static_argnums=2)
    y = np.minimum(Y, 2)
    right = oracles.niw_log_predictive(X, X[:0], PRIOR)
    np.testing.assert_allclose(folds(X, y, 4, PRIOR)[:, 3], right, rtol=1e-4)
    np.testing.assert_allclose(
        models.leave_one_out(jnp.asarray(X), y, 4), models.leave_one_out(X, y, 4), atol=0.01
    )
    assert np.isnan(folds(np.where(X > 3, np.nan, X), y, 4, PRIOR)).all()
    assert np.isnan(folds(X, y + 2, 4, PRIOR)).all()


@pytest.mark.slow
def test_nuts_under_vmap_over_keys_is_the_fit_with_that_seed():
    keys = jax.vmap(jax.random.key)(np.arange(2))
    found = jax.jit(jax.vmap(lambda key: program(X, Y, key)["proba"]))(keys)
    exact = special.softmax(oracles.refit_everything(X, Y), axis=1)
    assert 1e-4 < np.abs(found[0] - found[1]).max() < 0.05
    for seed, proba in enumerate(found):
        fitted = models.fit(X, Y, seed=seed)[1].log_f
        assert np.abs(proba - exact).max() < 0.04
        assert np.abs(proba - models.class_proba(fitted)).max() < 0.03
    np.testing.assert_allclose(models.leave_one_out(X, Y, 4, key=keys[1]), fitted, atol=1e-9)


@pytest.mark.parametrize("key", [None, jax.random.key(0)], ids=["closed form", "nuts"])
def test_the_program_lowers_for_accelerators(key):
    lowered = jax.export.export(jax.jit(program), platforms=["cuda", "tpu"])(X, Y, key)
    text = lowered.mlir_module()
    assert "f64>" not in text and "callback" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


RULES = [
    *((criterion, None) for criterion in jsc.metrics.CRITERIA),
    ("covered", "marginal"),
    ("covered", "per_class"),
    ("block_covered", "per_class"),
]


@pytest.mark.parametrize(("criterion", "guarantee"), RULES)
def test_the_device_chooses_as_the_host_does(criterion, guarantee):
    rng = np.random.default_rng(4)
    smooth, y = oracles.labelled_rows(rng, 160, 4)
    weightings = [np.bincount(y)] + [np.ones(4), np.array([1, 5, 0, 2])] * (guarantee != "marginal")
    settings = [
        (proba.astype(np.float32), eps, delta, weights.astype(float))
        for proba in (smooth, oracles.dyadic_rows(rng, 160, 4))
        for eps, delta in [(0.0, 0.05), (0.5, 0.25), (2.0, 0.1)]
        for weights in weightings
    ]

    def choose(proba, eps, delta, weights):
        return tuning.choose_b(proba, y, BLOCKS, eps, criterion, delta, weights, guarantee)

    found = jax.jit(jax.vmap(choose))(*map(np.array, zip(*settings, strict=True)))
    for i, setting in enumerate(settings):
        right = choose(*setting)
        np.testing.assert_allclose(found.b[i], right.b, rtol=1e-5)
        assert found.non_reward[i] == pytest.approx(right.non_reward, abs=1e-6)
        assert found.unbounded[i] == right.unbounded
        sets = rewards.Composite(found.a[i], found.b[i], BLOCKS).decide(setting[0])
        rate = oracles.rates(sets, y, BLOCKS, setting[3] / setting[3].sum())
        assert rate[jsc.metrics.CRITERIA.index(criterion)] == pytest.approx(right.non_reward)


@pytest.mark.parametrize("sharpness", [0.3, 1, 40])
def test_the_temperature_is_scipys_on_the_host_and_on_the_device(sharpness):
    proba, y = oracles.labelled_rows(np.random.default_rng(5), 300, 4)
    log_f, prior = sharpness * np.log(proba), np.array([0.4, 0.3, 0.2, 0.1])

    def loss(u):
        log_p = special.log_softmax(log_f / np.exp(u) + np.log(prior), axis=1)
        return (u / (1 if u < 0 else 3)) ** 2 / 2 - log_p[np.arange(300), y].sum()

    right = np.exp(optimize.minimize_scalar(loss, bounds=(-1.6, 6.9), method="bounded").x)
    for function in (models.best_temperature, jax.jit(models.best_temperature)):
        assert function(log_f, y, prior) == pytest.approx(right, rel=1e-3)


@pytest.mark.parametrize("blocks", [np.arange(70), np.arange(70) // 3, np.arange(70) // 69])
def test_composite_sets_in_numpy_equal_the_kernels(blocks):
    rng = np.random.default_rng(6)
    proba = np.vstack([oracles.dyadic_rows(rng, 200, 70), np.eye(70)])
    for a, b in [(0.0, 0.0), (0.25, 0.125), (0.5, rng.integers(8, size=(270, 1)) / 16)]:
        right = oracles.composite_sets(proba, a, np.squeeze(b), blocks)
        for rows in (proba, jnp.asarray(proba)):
            np.testing.assert_array_equal(rewards.Composite(a, b, blocks).decide(rows), right)


def test_another_assignment_of_blocks_compiles_nothing(compilations):
    proba = jnp.asarray(oracles.labelled_rows(np.random.default_rng(7), len(Y), 4)[0])

    def everything(blocks):
        choice = tuning.choose_b(proba, Y, blocks, 0.5, "covered")
        rewards.Composite(choice.a, choice.b, blocks).decide(proba)
        tuning.grid(proba, Y, blocks, A, B)

    everything(BLOCKS)
    with compilations() as seen:
        for blocks in ([0, 1, 1, 0], [3, 2, 1, 0], [0, 0, 0, 0]):
            everything(np.array(blocks))
    assert not seen


def test_moments_stand_in_for_the_draws_only_where_that_changes_nothing():
    X, y = oracles.blobs(np.random.default_rng(8), [3000, 3000, 60], gap=1.0)
    clf = jsc.BayesSetClassifier(prior=PRIOR, draws=1000).fit(X, y)
    model, weights = clf.model_, saved_files.named(saved_files.saved(clf), "draw_weights")
    new = X[::40] * np.linspace(1, 3, 152)[:, None]
    mean, covariance = (
        v.reshape(4000, *v.shape[2:]) for v in map(model.draws().get, ("mean", "covariance"))
    )
    z = np.linalg.inv(np.linalg.cholesky(covariance)) @ (new.T - mean[..., None])
    by_draw = -(np.sum(z**2, axis=2) + np.linalg.slogdet(covariance)[1][..., None]) / 2
    plain = special.logsumexp(by_draw, axis=0, b=weights[..., 0].T[..., None]).T - 1.5 * np.log(
        2 * np.pi
    )
    log_f, status = model.log_likelihood(new)
    plain = np.where(status == 0, plain, log_f)
    assert (status[:, :2] == 0).mean() > 0.9
    assert np.abs(special.softmax(plain, axis=1) - models.class_proba(log_f)).max() < 1e-3
