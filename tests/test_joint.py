"""One model for all classes, against exact Gaussian answers. The rows are simulated."""

import pickle

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample
from scipy import special, stats

import jsetclass as jsc
from jsetclass import models

N, OBSERVERS = 3, 12
Y = np.arange(48) % N
rng = np.random.default_rng(0)
OBSERVER = rng.permutation(np.arange(48) % OBSERVERS)
VARIANCE = np.diag([4.0] * N + [2.25] * OBSERVERS)
DESIGN = np.hstack([np.eye(N)[Y], np.eye(OBSERVERS)[OBSERVER]])
X = (DESIGN @ np.append([-2, 0, 2], rng.normal(0, 1.5, OBSERVERS)) + rng.normal(size=48))[:, None]


def by_observer(x, y, covariates):
    means = sample("means", dist.Normal(0, 2).expand([N]))
    biases = sample("biases", dist.Normal(0, 1.5).expand([OBSERVERS]))
    sample("x", dist.Normal(means[y] + biases[covariates[:, 0].astype(int)]), obs=x[:, 0])


def posterior(kept):
    covariance = np.linalg.inv(np.linalg.inv(VARIANCE) + DESIGN[kept].T @ DESIGN[kept])
    return covariance @ DESIGN[kept].T @ X[kept, 0], covariance


def exact(fold=None):
    """Each row's log density in each class, without its fold if there are folds."""
    found = []
    for i, x in enumerate(X[:, 0]):
        mean, covariance = posterior(Y >= 0 if fold is None else fold != fold[i])
        posed = np.hstack([np.eye(N), np.tile(DESIGN[i, N:], (N, 1))])
        sd = np.sqrt(1 + np.diag(posed @ covariance @ posed.T))
        found.append(stats.norm(posed @ mean, sd).logpdf(x))
    return np.array(found)


def gap(found, right):
    return np.abs(special.softmax(np.asarray(found), 1) - special.softmax(right, 1)).max(axis=1)


def cross_validated(rows=X, **more):
    return models.cross_validate(rows, Y, N, by_observer, covariates=OBSERVER, joint=True, **more)


@pytest.mark.parametrize("fold", [np.arange(48), np.arange(48) // 12, OBSERVER])
def test_a_fold_is_left_out_of_every_class(fold):
    folds = None if fold.max() == 47 else fold
    assert cross_validated(folds=folds, draws=2000)[1].reliable.mean() > 0.8
    log_f, info = cross_validated(folds=folds)
    assert info.r_hat.shape == (N,)
    assert gap(log_f, exact(fold))[info.reliable].max() < 0.03
    assert np.median(np.abs(log_f - exact(fold))) < 0.03
    assert gap(exact(), exact(fold)).max() > 0.1


def test_its_posterior_has_no_axis_of_classes():
    found = models.infer(X, Y, N, by_observer, covariates=OBSERVER, joint=True)
    assert found.draws["means"].shape == (4, 256, N) and found.weights.shape == (4, 256)
    mean = np.einsum("kd,kdc->c", found.weights, found.draws["means"])
    np.testing.assert_allclose(mean, posterior(Y >= 0)[0][:N], atol=0.01)
    assert gap(found.log_likelihood(X, OBSERVER), exact()).max() < 0.01
    again = pickle.loads(pickle.dumps(found))
    np.testing.assert_array_equal(*(own.log_likelihood(X, OBSERVER) for own in (again, found)))


@pytest.mark.slow
def test_it_runs_under_jit_and_vmap():
    def study(rows):
        log_f, info, found = cross_validated(rows, return_posterior=True)
        return log_f, info.reliable, found.log_likelihood(rows, OBSERVER)

    log_f, reliable, of_new = jax.jit(jax.vmap(study))(np.stack([X, np.nan * X]))
    assert reliable[0].mean() > 0.7 and not reliable[1].any() and np.isnan(log_f[1]).all()
    assert gap(log_f[0], exact(np.arange(48)))[reliable[0]].max() < 0.03
    assert gap(of_new[0], exact()).max() < 0.01


@pytest.mark.parametrize("traced", [False, True])
def test_draws_from_another_sampler(traced):
    draws = np.random.default_rng(1).multivariate_normal(*posterior(Y >= 0), (4, 2000))
    means = draws[..., None, :N] + draws[..., N + OBSERVER, None]
    log_lik, right = stats.norm(means).logpdf(X), exact(np.arange(48))

    def of_draws(log_lik):
        return models.cross_validate_draws(log_lik, Y, joint=True)

    log_f, info = (jax.jit(of_draws) if traced else of_draws)(log_lik)
    assert info.reliable.mean() > 0.8 and gap(log_f, right)[info.reliable].max() < 0.03
    assert gap(models.cross_validate_draws(log_lik, Y)[0], right).max() > 0.05


def test_the_estimator_is_saved_like_any_other(tmp_path):
    table, labels = np.column_stack([X, OBSERVER]), np.array(list("abc"))[Y]
    clf = jsc.BayesSetClassifier(family=by_observer, joint=True, covariates=[1], class_prior="flat")
    clf.fit(table, labels)
    assert np.quantile(gap(np.log(clf.loo_proba_), exact(np.arange(48))), 0.9) < 0.02
    assert gap(np.log(clf.predict_proba(table)), exact()).max() < 0.01
    assert clf.model_.draws()["means"].shape[2:] == (N,) and "custom family" in clf.summary()
    new = np.vstack([table, [60, 0]])
    sets = clf.predict_set(new)
    assert sets[:-1].any(axis=1).all() and not sets[-1].any()
    jsc.save(clf, tmp_path / "joint.jsetclass")
    opened = jsc.load(tmp_path / "joint.jsetclass", family=by_observer)
    for again in (opened, pickle.loads(pickle.dumps(clf))):
        assert again.joint and again.predict_table(new).equals(clf.predict_table(new))


def test_what_cannot_be_joint_is_refused():
    with pytest.raises(ValueError, match="joint=True is for your own NumPyro model"):
        models.cross_validate(X, Y, N, joint=True)
    with pytest.raises(ValueError, match=r"called as model\(x, covariates\).*joint=True"):
        models.cross_validate(X, Y, N, by_observer, covariates=OBSERVER)

    def counting(x, y):
        sample("x", dist.Normal(sample("mean", dist.Normal()) + (y == 0).sum()), obs=x[:, 0])

    with pytest.raises(ValueError, match="depends on the other rows"):
        models.infer(X, Y, N, counting, joint=True)


@pytest.mark.parametrize("form", ["numbers", "indicators", "regression"])
def test_a_model_may_not_count_the_class_prior_again(form):
    def observing_y(x, y):
        logits = sample("logits", dist.Normal().expand([N]))
        if form == "regression":
            sample("kind", dist.Categorical(logits=logits * x), obs=y)
            return
        if form == "numbers":
            sample("kind", dist.Categorical(logits=logits), obs=y)
        else:
            sample("kind", dist.Multinomial(logits=logits), obs=jax.nn.one_hot(y, N))
        sample("x", dist.Normal(), obs=x[:, 0] - logits[y])

    with pytest.raises(ValueError, match="'kind' observes the class"):
        models.cross_validate(X, Y, N, observing_y, joint=True)


def test_a_model_of_the_class_given_the_traits_runs_as_its_refusal_says():
    y = (X[:, 0] + np.random.default_rng(2).logistic(size=48) > 2).astype(int)
    shares = np.bincount(y) / len(y)

    def regression(x, y):
        logit = sample("slope", dist.Normal(0, 2)) * (x[:, 0] - 2)
        factor("y", dist.Bernoulli(logits=logit).log_prob(y) - jax.numpy.log(shares)[y])

    log_f = models.infer(X, y, 2, regression, joint=True).log_likelihood(X)
    slopes = np.linspace(-6, 6, 2001)
    chance = special.expit(slopes[:, None] * (X[:, 0] - 2))
    weights = stats.norm(0, 2).pdf(slopes) * np.where(y, chance, 1 - chance).prod(axis=1)
    right = weights @ chance / weights.sum()
    np.testing.assert_allclose(models.class_proba(log_f, shares)[:, 1], right, atol=0.005)


def test_an_array_by_class_may_not_be_too_short():
    genus = np.array([0, 0, 1])

    def fitted(mean_of):
        def model(x, y):
            means = sample("means", dist.Normal().expand([2]))
            sample("x", dist.Normal(mean_of(means, y)), obs=x[:, 0])

        return models.infer(X, Y, N, model, joint=True).log_likelihood(X)

    for short in (lambda means, y: means[y], lambda means, y: means[None][:, y][0]):
        with pytest.raises(ValueError, match="among 2 entries, but there are 3 classes"):
            fitted(short)
    with pytest.raises(ValueError, match=r"through jnp\.asarray before you index"):
        fitted(lambda means, y: means[genus[y]])
    log_f = fitted(lambda means, y: means[jax.numpy.asarray(genus)[y]])
    np.testing.assert_allclose(log_f, fitted(lambda means, y: means[y // 2]), atol=0.01)
