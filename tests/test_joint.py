"""One model for all classes, against exact Gaussian answers. The rows are simulated."""

import pickle

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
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
    log_f, info = cross_validated(folds=None if fold.max() == 47 else fold)
    assert info.reliable.mean() > 0.7 and info.r_hat.shape == (N,)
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
