"""The built-in families in ``infer`` and ``cross_validate``, against real refits by ``models.fit``.

The rows are simulated.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy import special, stats

from benchmarks.measure import default_prior
from jsetclass import models, rewards, tuning

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")

X, Y = oracles.blobs(np.random.default_rng(0), [30, 24, 10], d=2, gap=1.0)
_rng = np.random.default_rng(1)
AGE = _rng.normal(5, 2, len(Y))
INCOMPLETE = np.where(_rng.random(X.shape) < 0.15, np.nan, X)
HEAVY = INCOMPLETE + 0.4 * AGE[:, None] + _rng.standard_t(2, X.shape) / 3
FOLDS = _rng.integers(8, size=len(Y))
PRIOR = models.Prior(np.zeros(2), 0.1, 5.0, np.array([[2.0, 0.5], [0.5, 3.0]]))


def gap(log_f, right):
    return np.abs(special.softmax(log_f, axis=-1) - special.softmax(right, axis=-1)).max(axis=-1)


def by_refits(X, covariates=None, **settings):
    log_f = np.empty((len(Y), 3))
    for inside in (np.equal(FOLDS, k) for k in range(8)):
        kept, held = (None if covariates is None else covariates[own] for own in (~inside, inside))
        model = models.fit(X[~inside], Y[~inside], covariates=kept, inference="auto", **settings)[0]
        log_f[inside] = model.log_likelihood(X[inside], held).log_f
    return log_f


@pytest.mark.parametrize("prior", [None, PRIOR], ids=["default", "given"])
def test_the_closed_form_has_folds_on_the_host_and_on_the_device(prior):
    far = np.where(X[3, 1] == X, 9999, X)
    dirty = X if prior else np.column_stack([X, X.sum(axis=1), far[:, 1] + AGE])
    right = by_refits(dirty, prior=prior)
    log_f, info = models.cross_validate(dirty, Y, 3, prior=prior, folds=FOLDS)
    np.testing.assert_allclose(log_f, right, rtol=1e-6)
    assert info.reliable.all() and not info.error.any() and (info.r_hat == 1).all()
    on_device = models.cross_validate(jnp.asarray(dirty), Y, 3, prior=prior, folds=FOLDS)[0]
    assert isinstance(on_device, jax.Array) and gap(on_device, right).max() < 0.005


@pytest.mark.parametrize("place", [np.asarray, jnp.asarray], ids=["host", "device"])
def test_the_closed_form_predicts_new_rows_with_missing_values_and_draws(place):
    posterior = models.infer(place(X), Y, 3, prior=PRIOR)
    model = models.fit(X, Y, prior=PRIOR, inference="auto")[0]
    right = model.log_likelihood(INCOMPLETE).log_f
    np.testing.assert_allclose(posterior.log_likelihood(INCOMPLETE), right, atol=1e-3)
    own = X[Y == 2]
    mean = own.sum(axis=0) / 10.1
    scale = PRIOR.scale + own.T @ own - 10.1 * np.outer(mean, mean)
    draws = {name: value[:, :, 2].reshape(4000, -1) for name, value in posterior.draws.items()}
    variance = stats.invgamma(14 / 2, scale=scale[0, 0] / 2)
    assert stats.kstest(draws["covariance"][:, 0], variance.cdf).pvalue > 0.001
    centre = stats.t(14, mean[1], np.sqrt(scale[1, 1] / 14 / 10.1))
    assert stats.kstest(draws["mean"][:, 1], centre.cdf).pvalue > 0.001


@pytest.mark.filterwarnings("error")
def test_numpy_rows_in_closed_form_compile_nothing_and_need_no_checks_of_chains(compilations):
    rows, y = X[1:], Y[1:]
    with compilations() as seen:
        log_f = models.infer(rows, y, 3, chains=1, draws=50).log_likelihood(X[:1])
        left_out = models.cross_validate(X, Y, 3)[0]
    assert not seen
    np.testing.assert_allclose(log_f, left_out[:1], rtol=1e-9)
    np.testing.assert_allclose(left_out, oracles.refit_everything(X, Y), rtol=1e-6)


def test_a_posterior_from_the_host_answers_under_jit():
    rows = np.column_stack([X + 1000, np.ones(len(X)), X.sum(axis=1)])
    posterior = models.infer(rows, Y, 3)
    found = jax.jit(lambda posterior, rows: posterior.log_likelihood(rows))(posterior, rows)
    np.testing.assert_allclose(found, posterior.log_likelihood(rows), atol=2e-3)


def test_the_closed_form_alone_can_be_traced_and_takes_no_missing_value():
    def log_f(X, inference="exact"):
        posterior = models.infer(X, Y, 3, inference=inference)
        return models.cross_validate(X, Y, 3, inference=inference)[0], posterior.log_likelihood(X)

    compiled = jax.jit(log_f)
    for found, right in zip(compiled(X), log_f(X, "auto"), strict=True):
        assert gap(found, right).max() < 1e-3
    assert np.isnan(compiled(INCOMPLETE)).all()
    with pytest.raises(ValueError, match="missing"):
        log_f(INCOMPLETE)
    with pytest.raises(ValueError, match="no closed form with covariates"):
        models.infer(X, Y, 3, inference="exact", covariates=AGE)
    with pytest.raises(ValueError, match="inference is 'gibbs'"):
        log_f(X, "gibbs")


@pytest.mark.slow
@pytest.mark.parametrize("how", ["numpy", "folds", "jax", "jax folds", "traced"])
def test_nuts_can_be_asked_for_where_there_is_a_closed_form(how):
    """The last two cases sample rows, and the others statistics. One trait is constant."""
    table = np.insert(X * [1e-3, 1, 50][: X.shape[1]] + 3, 1, 7.0, axis=1)
    folds = {"n_folds": 10} if "folds" in how else {}

    def run(table, inference="nuts"):
        return models.cross_validate(
            table, Y, 3, inference=inference, return_posterior=True, **folds
        )

    given = jnp.asarray(table) if "jax" in how else table
    log_f, info, posterior = (jax.jit(run) if how == "traced" else run)(given)
    right, _, exact = run(table, "exact")
    assert info.error.any() and info.reliable.mean() > 0.8
    assert gap(log_f, right)[info.reliable].max() < 0.02
    assert np.median(np.abs(log_f - right)) < 0.05
    for own in (posterior, models.infer(given, Y, 3, inference="nuts")):
        assert np.median(np.abs(own.log_likelihood(table) - exact.log_likelihood(table))) < 0.03
        assert own.log_likelihood_error(table).any() and own.info.reliable.all()
        mean = np.einsum("clk,clkd->kd", own.weights, own.draws["mean"])
        wanted, sd = exact.draws["mean"].mean((0, 1)), exact.draws["mean"].std((0, 1))
        assert np.isnan(mean[:, 1]).all() and np.nanmax(np.abs(mean - wanted) / sd) < 0.1


@pytest.mark.slow
def test_the_gradient_under_the_default_prior_is_that_of_the_hosts_differences():
    def total(X):
        return models.leave_one_out(X, Y, 3)[np.arange(len(Y)), Y].sum()

    direction = np.random.default_rng(2).normal(size=X.shape)
    right = (total(X + 1e-6 * direction) - total(X - 1e-6 * direction)) / 2e-6
    assert np.sum(jax.jit(jax.grad(total))(X) * direction) == pytest.approx(right, rel=2e-3)


def test_a_count_of_folds_alone_is_the_same_stratified_split_traced_or_not():
    def error_of(y):
        return models.cross_validate_draws(log_lik, y, n_folds=10)[0]

    log_lik = stats.norm.logpdf(X[:, :1], np.random.default_rng(0).normal(0, 0.2, (100, 1, 3)))
    np.testing.assert_allclose(jax.jit(error_of)(Y), error_of(Y), rtol=1e-5)


@pytest.mark.slow
def test_the_student_t_with_missing_values_and_covariates_is_that_of_real_refits():
    log_f, info = models.cross_validate(HEAVY, Y, 3, "student", covariates=AGE, folds=FOLDS)
    right = by_refits(HEAVY, AGE, family="student")
    assert info.reliable.mean() > 0.75 and gap(log_f, right)[info.reliable].max() < 0.03
    assert np.median(np.abs(log_f - right)) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("family", ["student", "normal"])
def test_a_table_with_an_entry_error_is_right_or_marked(family):
    rows = HEAVY.copy()
    rows[np.flatnonzero(~np.isnan(rows[:, 1]))[0], 1] = 300
    log_f, info = models.cross_validate(rows, Y, 3, family, covariates=AGE, folds=FOLDS)
    assert gap(log_f, by_refits(rows, AGE, family=family))[info.reliable].max() < 0.04
    assert info.reliable.mean() > 0.5


@pytest.mark.slow
def test_its_draws_and_new_rows_are_those_of_gibbs():
    prior = PRIOR._replace(slopes=np.zeros((1, 2)), slope_precision=np.ones((1, 1)))
    settings = {"family": "student", "prior": prior, "covariates": AGE}
    posterior = models.infer(HEAVY, Y, 3, **settings)
    model = models.fit(HEAVY, Y, inference="gibbs", **settings)[0]
    right = model.log_likelihood(HEAVY[::-1], AGE).log_f
    found = posterior.log_likelihood(HEAVY[::-1], AGE)
    assert gap(found, right).max() < 0.03 and np.median(np.abs(found - right)) < 0.02
    assert set(posterior.draws) == set(model.draws())
    for name, theirs in model.draws().items():
        ours, sd = posterior.draws[name], theirs.std(axis=(0, 1))
        mean = np.einsum("kdc,kdc...->c...", posterior.weights, ours)
        assert (np.abs(mean - theirs.mean(axis=(0, 1))) < 0.15 * sd).all(), name
        np.testing.assert_allclose(ours.std(axis=(0, 1)), sd, rtol=0.2)


@pytest.mark.slow
def test_no_folds_prior_has_seen_its_rows():
    """With many traits and no signal, a prior of the whole table would favour the true class."""
    y = np.arange(24) % 2
    leads = []
    for seed in range(6):
        noise = np.random.default_rng(seed).normal(size=(24, 8))
        noise[0, 0] = np.nan
        log_f = models.cross_validate(noise, y, 2, draws=500)[0]
        right = models.fit(noise, y, inference="gibbs")[1].log_f
        leaky = models.fit(noise, y, inference="gibbs", prior=default_prior(noise, y))[1].log_f
        leads.append([np.mean(own[np.arange(24), y]) for own in (log_f, right, leaky)])
    ours, honest, leaky = np.mean(leads, axis=0)
    assert leaky - honest > 0.5 and abs(ours - honest) < 0.1


@pytest.mark.slow
def test_one_program_serves_complete_and_incomplete_tables_under_vmap_over_priors():
    def study(X, strength):
        prior = PRIOR._replace(df=3 + strength, scale=strength * jnp.eye(2))
        log_f, info, posterior = models.cross_validate(
            X, Y, 3, prior=prior, folds=FOLDS, return_posterior=True
        )
        choice = tuning.choose_b(models.class_proba(log_f), Y, [0, 0, 1], 0.5, "covered")
        new = posterior.log_likelihood(INCOMPLETE[::-1])
        sets = rewards.Composite(choice.a, choice.b, [0, 0, 1]).decide(models.class_proba(new))
        return log_f, info, new, sets, posterior

    tables, strengths = np.stack([X, INCOMPLETE, X]), np.array([2.0, 20.0, -1.0])
    log_f, info, new, sets, posteriors = jax.jit(jax.vmap(study))(tables, strengths)
    for i, tolerance in enumerate((1e-3, 0.03)):
        prior = PRIOR._replace(df=3 + strengths[i], scale=strengths[i] * np.eye(2))
        assert gap(log_f[i], by_refits(tables[i], prior=prior))[info.reliable[i]].max() < tolerance
        model = models.fit(tables[i], Y, prior=prior, inference="auto")[0]
        assert gap(new[i], model.log_likelihood(INCOMPLETE[::-1]).log_f).max() < tolerance
    assert info.reliable[:2].mean() > 0.75 and not info.error[0].any() and info.error[1].any()
    assert np.isnan(log_f[2]).all() and np.isnan(new[2]).all() and not sets[2].any()
    assert posteriors.info.reliable.all(axis=1).tolist() == [True, True, False]
    with pytest.raises(ValueError, match="batch of posteriors"):
        posteriors.log_likelihood(X)


@pytest.mark.slow
def test_rows_that_share_priors_do_not_lose_an_entry_error_from_theirs():
    rng = np.random.default_rng(3)
    rows, y = oracles.blobs(rng, [150, 100, 12], d=2, gap=1.0)
    rows[rng.random(rows.shape) < 0.05] = np.nan
    rows[7] = [0, 999]
    log_f, info = models.cross_validate(rows, y, 3)
    right = models.fit(rows, y, inference="gibbs")[1]
    sure = info.reliable & (right.row_status(models.class_proba(right.log_f)) != "doubtful")
    assert sure.mean() > 0.9 and gap(log_f, right.log_f)[sure].max() < 0.05


def test_a_cpu_program_gives_lapack_no_batch_which_would_deadlock_its_devices():
    def study(X):
        return models.cross_validate(X, Y, 3, "student")[0]

    text = jax.jit(jax.vmap(study)).lower(np.stack([X, X])).as_text()
    shapes = re.findall(r"@lapack_\w+\(.*?: \(tensor<((?:\d+x)+)f32", text)
    assert shapes and all(shape.count("x") == 2 for shape in shapes)


@pytest.mark.slow
def test_a_program_takes_a_large_tables_classes_one_at_a_time_to_the_same_densities():
    rng, y = np.random.default_rng(2), np.arange(200_000) % 40
    rows = rng.normal(size=(40, 8))[y] + rng.normal(size=(len(y), 8))
    with jax.enable_x64(True):
        found = jax.jit(lambda rows: models.leave_one_out(rows, y, 40))(rows)
        np.testing.assert_allclose(found, models.leave_one_out(rows, y, 40), rtol=1e-8)
