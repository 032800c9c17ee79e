"""``infer`` and ``cross_validate`` of NumPyro models, against conjugate oracles.

The rows are simulated. Each model and shape compiles NUTS once, so tests share them.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from jsetclass import BayesSetClassifier, JSetClassWarning, models, tuning

Y = np.repeat([0, 1, 2], [45, 15, 4])
COUNTS = np.random.default_rng(0).poisson(np.array([[4, 9], [7, 6], [5, 12]])[Y])
COUNTS[0] = [24, 1]
ROWS = np.arange(len(Y))


def counts(x):
    rate = numpyro.sample("rate", dist.Gamma(2.0, 0.2).expand([x.shape[1]]).to_event(1))
    numpyro.sample("x", dist.Poisson(rate), obs=x)


def gamma_poisson(x, rows):
    rate = 0.2 + len(rows)
    return stats.nbinom(2 + rows.sum(axis=0), rate / (rate + 1)).logpmf(x).sum(axis=-1)


def refitted(predictive, X, y, folds):
    """Each row's exact likelihoods, from the rows outside its fold."""
    classes = range(y.max() + 1)
    return np.array(
        [
            [predictive(x, X[(y == c) & (folds != k)]) for c in classes]
            for x, k in zip(X, folds, strict=True)
        ]
    )


def proba_gap(log_f, right):
    return np.abs(special.softmax(log_f, axis=-1) - special.softmax(right, axis=-1)).max(axis=-1)


@pytest.mark.parametrize(
    "folds", [None, ROWS % 10, ROWS // 2 * 7, ROWS // 16], ids=["rows", "ten", "pairs", "blocks"]
)
@pytest.mark.slow
def test_folds_are_the_gamma_poissons(folds):
    log_f, info = models.cross_validate(COUNTS, Y, 3, counts, folds=folds)
    right = refitted(gamma_poisson, COUNTS, Y, ROWS if folds is None else folds)
    assert info.reliable.mean() > 0.75 and proba_gap(log_f, right)[info.reliable].max() < 0.02
    matters = special.softmax(right, axis=1) > 1e-3
    assert (np.abs(log_f - right) < 5 * info.error + 1e-3)[matters].all()
    assert info.refitted[Y == 2].all() and (info.r_hat < 1.05).all() and not info.divergences.any()


def test_the_worst_folds_are_refitted_first_and_the_rest_are_marked():
    none, one = (models.cross_validate(COUNTS, Y, 3, counts, refits=most)[1] for most in (0, 1))
    assert not none.refitted.any() and not none.reliable[Y == 2].any()
    assert one.refitted.sum() == 1 and none.pareto_k[one.refitted] >= none.pareto_k[Y == 2].max()


def test_new_rows_and_draws_are_the_gamma_poissons():
    posterior = models.infer(COUNTS, Y, 3, counts, key=jax.random.key(1))
    new = np.array([[4, 9], [7, 6], [0, 14], [60, 9]])
    right = np.transpose([gamma_poisson(new, COUNTS[np.equal(Y, c)]) for c in range(3)])
    found, error = posterior.log_likelihood(new), posterior.log_likelihood_error(new)
    np.testing.assert_allclose(found[:3], right[:3], atol=0.1)
    assert (np.abs(found - right)[:3] < 4 * error[:3] + 1e-3).all()
    assert error[3].min() > 5 * error[:2].max()
    rate = posterior.draws["rate"]
    assert rate.shape == (4, 256, 3, 2) and posterior.info.reliable.all()
    exact = stats.gamma(2 + COUNTS[Y == 2, 0].sum(), scale=1 / 4.2)
    assert stats.kstest(rate[:, ::4, 2, 0].ravel(), exact.cdf).pvalue > 0.001
    np.testing.assert_allclose(jax.jit(lambda own: own.log_likelihood(new))(posterior), found, 1e-5)
    assert not np.array_equal(models.infer(COUNTS, Y, 3, counts).draws["rate"], rate)
    with pytest.raises(ValueError, match="give the 2 traits and 0 covariates"):
        posterior.log_likelihood(new[:, :1])


def test_one_set_of_draws_serves_the_folds_the_posterior_and_the_estimator():
    log_f, _, posterior = models.cross_validate(COUNTS, Y, 3, counts, return_posterior=True)
    model, left_out = models.fit(COUNTS, Y, family=counts)
    np.testing.assert_array_equal(model.draws()["rate"], posterior.draws["rate"])
    np.testing.assert_allclose(left_out.log_f, log_f, rtol=1e-6)


def test_the_samplers_settings_are_honoured():
    def run(**settings):
        return models.infer(COUNTS, Y, 3, counts, **settings)

    assert run(chains=3, draws=70).draws["rate"].shape == (3, 70, 3, 2)
    stays = [
        np.mean(np.diff(run(target_accept_prob=own, warmup=200).draws["rate"], axis=1) == 0)
        for own in (0.4, 0.95)
    ]
    assert stays[0] > 0.2 and stays[1] < 0.05
    with pytest.raises(ValueError, match="target_accept_prob is 1; give a number strictly"):
        run(target_accept_prob=1)


def test_progress_is_reported_and_every_stage_ends():
    said = []
    info = models.cross_validate(COUNTS, Y, 3, counts, progress=lambda *own: said.append(own))[1]
    refits = [own[1:] for own in said if own[0] == "refitting folds"]
    assert sum(done for done, _ in refits) == refits[0][1] == info.refitted.sum()
    assert said[:2] == [("finding the modes", 0, 1), ("finding the modes", 1, 1)]
    chains = said[2 : [name for name, *_ in said].index("likelihood")]
    assert sum(done for _, done, _ in chains) % 12 == 0 and len(chains) > 2


def test_a_masked_cell_is_missing_and_a_masked_label_is_refused():
    X = np.ma.masked_equal(np.where(ROWS[:, None] == [3, 7], -999, COUNTS), -999)
    found, right = (
        models.fit(own, Y, inference="auto", draws=50)[1]
        for own in (X, X.astype(float).filled(np.nan))
    )
    np.testing.assert_array_equal(found.log_f, right.log_f)
    with pytest.raises(ValueError, match="row 3, trait 0 is missing"):
        models.cross_validate(X, Y, 3, counts)
    y = np.ma.array(Y, mask=ROWS == 5)
    with pytest.raises(ValueError, match="y is masked in row 5"):
        models.cross_validate(COUNTS, y, 3)
    with pytest.raises(ValueError, match="y is missing .* in row 5"):
        BayesSetClassifier(inference="exact").fit(COUNTS, y)


def test_a_row_that_its_class_cannot_produce_is_refused():
    with pytest.raises(ValueError, match="row 5 is impossible"):
        models.cross_validate(np.where(ROWS[:, None] == 5, -1, COUNTS), Y, 3, counts)


def successes(x, trials, strength):
    share = numpyro.sample("share", dist.Beta(strength, strength))
    numpyro.sample("x", dist.Binomial(trials, share), obs=x)


@pytest.mark.slow
def test_studies_under_vmap_over_tables_classes_folds_keys_and_priors_are_the_beta_binomials():
    rng = np.random.default_rng(1)
    y = np.stack([rng.permutation(Y) for _ in range(4)])
    trials = rng.integers(5, 30, len(Y))
    tables = rng.binomial(trials, np.array([0.3, 0.5, 0.8])[y]).astype(float)
    tables[3, 7] = np.inf
    folds, strengths = rng.integers(8, size=y.shape), np.array([1.0, 2.0, 50.0, 1.0])

    def study(X, y, folds, strength, key):
        family = partial(successes, strength=strength)
        log_f, info = models.cross_validate(
            X[:, None], y, 3, family, key=key, covariates=trials, folds=folds, n_folds=8
        )
        return log_f, info, tuning.choose_b(models.class_proba(log_f), y, None, 0.5, "covered").b

    keys = jax.random.split(jax.random.key(0), 4)
    log_f, info, b = jax.jit(jax.vmap(study))(tables, y, folds, strengths, keys)
    for i, strength in enumerate(strengths[:3]):

        def beta_binomial(x, rows, strength=strength):
            won, tried = rows.sum(axis=0)
            return stats.betabinom(x[1], strength + won, strength + tried - won).logpmf(x[0])

        right = refitted(beta_binomial, np.column_stack([tables[i], trials]), y[i], folds[i])
        assert info.reliable[i].mean() > 0.75
        assert proba_gap(log_f[i], right)[info.reliable[i]].max() < 0.02
    assert np.isfinite(b[:3]).all() and info.r_hat.shape == (4, 3)
    assert np.isnan(log_f[3]).all() and np.isnan(b[3]) and not info.reliable[3].any()


def funnel(x):
    """Neal's funnel in ten latent numbers, of which the rows see only the sum."""
    log_sd = numpyro.sample("log_sd", dist.Normal(0, 1.5))
    parts = numpyro.sample("parts", dist.Normal(0, jnp.exp(log_sd)).expand([9]).to_event(1))
    numpyro.sample("x", dist.Normal(parts.sum(), 1), obs=x[:, 0])


def funnel_predictive(x, rows):
    log_sd = np.linspace(-9, 9, 2001)
    variance = 9 * np.exp(2 * log_sd)
    log_weight = stats.norm.logpdf(log_sd, 0, 1.5)
    log_weight += stats.norm.logpdf(rows.mean(), 0, np.sqrt(variance + 1 / len(rows)))
    precision = 1 / variance + len(rows)
    each = stats.norm.logpdf(x[0], rows.sum() / precision, np.sqrt(1 + 1 / precision))
    return special.logsumexp(each + special.log_softmax(log_weight))


def two_modes(x):
    """The rows tell only the size of the root, and its sign sets their spread."""
    root = numpyro.sample("root", dist.Normal(0, 2))
    numpyro.sample("x", dist.Normal(root**2, jnp.where(root > 0, 0.5, 2)), obs=x[:, 0])


def two_modes_predictive(x, rows):
    root = np.linspace(-5, 5, 4000)
    law = stats.norm(root**2, np.where(root > 0, 0.5, 2))
    log_weight = stats.norm.logpdf(root, 0, 2) + law.logpdf(rows).sum(axis=0)
    return special.logsumexp(law.logpdf(x[0]) + special.log_softmax(log_weight))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
@pytest.mark.parametrize(
    ("family", "predictive", "level"),
    [(funnel, funnel_predictive, 0), (two_modes, two_modes_predictive, 6)],
)
def test_a_hard_posterior_is_right_or_marked(family, predictive, level):
    y = np.arange(24) % 2
    for seed in range(3):
        X = np.random.default_rng(seed).normal(level + y, 0.85)[:, None]
        log_f, info = models.cross_validate(X, y, 2, family, key=jax.random.key(seed), refits=4)
        gap = proba_gap(log_f, refitted(predictive, X, y, np.arange(24)))
        assert (gap[info.reliable] < 0.03).all()
        assert (
            info.reliable.any()
            or ((info.r_hat > 1.05) | (info.divergences > 0) | (info.ess < 100)).any()
        )


@pytest.mark.slow
def test_a_posterior_with_no_mode_gets_a_full_warm_up():
    def family(x):
        # Flat over a wide range, in units that differ by a thousand times.
        free = numpyro.sample("free", dist.ImproperUniform(dist.constraints.real, (), (2,)))
        numpyro.factor("walls", -jnp.sum(jax.nn.softplus(jnp.abs(free * np.array([1, 1e-3])) - 30)))
        counts(x)

    posterior = models.infer(COUNTS, Y, 3, family)
    assert posterior.draws["free"].std(axis=(0, 1, 2)) == pytest.approx([17.4, 17_400], rel=0.1)
    assert posterior.info.reliable.all()


@pytest.mark.slow
def test_chains_in_different_modes_warn_and_mark_every_row():
    X = np.random.default_rng(0).normal(9, 0.85, (24, 1))
    with pytest.warns(JSetClassWarning, match="NUTS may not have converged"):
        assert not models.cross_validate(X, np.arange(24) % 2, 2, two_modes)[1].reliable.any()


def branching(x):
    counts(x if x[0, 0] > 0 else -x)


def centred(x):
    numpyro.sample("x", dist.Normal(numpyro.sample("mean", dist.Normal(x.mean(), 1))), obs=x)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda X, k: models.infer(X, Y, 3, "auto"), "family='auto' .* cannot be traced"),
        (
            lambda X, k: models.infer(X, Y, 3, branching),
            "cannot trace the NumPyro model.*jnp.where",
        ),
        (lambda X, k: models.infer(X, Y, 3, centred), "prior depends on the rows"),
        (lambda X, k: models.infer(X, Y, k, counts), "n_classes is traced"),
        (lambda X, k: models.infer(X, Y, 3, counts, draws=k), "draws is traced"),
        (lambda X, k: models.infer(models.Bounds(X, X), Y, 3), "censored values cannot be traced"),
        (lambda X, k: models.infer(X, Y, 3, counts, prior=k), "put your priors in your NumPyro"),
        (lambda X, k: models.cross_validate(X, Y, 3, folds=ROWS % k), "give n_folds"),
        (lambda X, k: models.cross_validate(X, Y, 3, n_folds=k), "n_folds is traced"),
        (lambda X, k: models.cross_validate(X, Y, 3, folds=ROWS / 2), "give a whole number for"),
        (lambda X, k: models.cross_validate(X, Y, 3, folds=0 * ROWS), "all rows are in one fold"),
        (lambda X, k: models.cross_validate(X, Y, 3, folds=ROWS, n_folds=5), "number them 0 to 4"),
        (lambda X, k: models.cross_validate(X, Y, 3, across_hosts=True), "does not work under jit"),
        (
            lambda X, k: jax.grad(lambda X: models.infer(X, Y, 3, "student").info.r_hat[0])(X),
            "NUTS has no gradient",
        ),
    ],
)
def test_what_cannot_be_traced_is_refused_by_name(call, cause):
    with pytest.raises(ValueError, match=cause):
        jax.jit(call)(COUNTS.astype(float), 3)


def test_missing_values_are_refused_for_a_numpyro_model():
    with pytest.raises(ValueError, match="row 0, trait 0 is missing.*needs complete rows"):
        models.cross_validate(np.where(COUNTS > 20, np.nan, COUNTS), Y, 3, counts)
