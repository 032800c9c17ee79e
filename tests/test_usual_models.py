"""Models as people write them. Each has one parameter, so that a sum over a grid refits it."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import jsetclass as jsc
from benchmarks import usual_models
from jsetclass import models

Y = np.arange(60) % 2
rng = np.random.default_rng(0)
X = Y[:, None] / 2 + rng.standard_normal((60, 4))
GAPS = np.where(rng.random(X.shape) < 0.2, np.nan, X)
GRID = np.linspace(-3, 3, 601)
SHARES = np.array([0.5, 0.3, 0.2])


def mean():
    return sample("mean", dist.Normal())


def plain(x):
    sample("x", dist.Normal(mean()), obs=x)


def masked(x):
    sample("x", dist.Normal(mean()).mask(~jnp.isnan(x)), obs=x)


def enumerated(x):
    centre = mean()
    with plate("traits", 2), plate("rows", len(x)):
        z = sample("z", dist.Categorical(SHARES), infer={"enumerate": "parallel"})
        sample("x", dist.Normal(centre + z), obs=x)


def scanned(x):
    drift = mean()

    def step(before, now):
        with handlers.mask(mask=~jnp.isnan(now)):
            sample("x", dist.Normal(drift + before / 2), obs=now)
        return jnp.nan_to_num(now), None

    scan(step, jnp.zeros(len(x)), x.T)


def of_cells(x):
    return np.nansum(stats.norm(GRID).logpdf(x.reshape(60, -1, 1)), axis=1)


def of_mixture(x):
    return special.logsumexp([of_cells(x - z) for z in range(3)], 0, SHARES[:, None, None])


CASES = {
    "numbers": (plain, X[:, 0], of_cells(X[:, 0])),
    "matrices": (plain, X.reshape(60, 2, 2), of_cells(X)),
    "masked": (masked, GAPS, of_cells(GAPS)),
    "enumerated": (enumerated, X[:, :2], of_mixture(X[:, 0]) + of_mixture(X[:, 1])),
    "scanned": (scanned, GAPS, of_cells(GAPS - np.nan_to_num(np.c_[0 * Y, GAPS[:, :3]]) / 2)),
}


def refitted(log_f, leaves_out=True):
    """``log_f`` is each row's log density at each point of the grid."""
    found = []
    for c in range(2):
        rest = log_f[c == Y].sum(axis=0) - log_f * (c == Y)[:, None] * leaves_out
        log_weight = special.log_softmax(rest + stats.norm.logpdf(GRID), axis=1)
        found.append(special.logsumexp(log_f + log_weight, axis=1))
    return np.transpose(found)


@pytest.mark.parametrize("name", CASES)
def test_it_gives_what_refits_give(name):
    model, rows, log_f = CASES[name]
    found, info, posterior = models.cross_validate(rows, Y, 2, model, return_posterior=True)
    assert info.reliable.all()
    assert (np.abs(found - refitted(log_f)) < 0.002 + 4 * info.error).all()
    assert np.abs(found - refitted(log_f)).mean() < 0.002
    assert np.abs(posterior.log_likelihood(rows) - refitted(log_f, False)).mean() < 0.002


@pytest.mark.slow
@pytest.mark.parametrize("name", ["matrices", "enumerated", "scanned"])
def test_it_runs_under_jit(name):
    model, rows, log_f = CASES[name]
    found = jax.jit(lambda x: models.cross_validate(x, Y, 2, model, refits=0)[0])(rows)
    np.testing.assert_allclose(found, refitted(log_f), atol=0.01)


@pytest.mark.parametrize("name", ["masked", "enumerated", "scanned"])
def test_the_estimator_takes_it_and_saves_it(name, tmp_path):
    model, rows, log_f = CASES[name]
    clf = jsc.BayesSetClassifier(family=model, class_prior="flat").fit(rows, Y)
    np.testing.assert_allclose(clf.loo_proba_, special.softmax(refitted(log_f), 1), atol=0.005)
    jsc.save(clf, tmp_path / "model.jsetclass")
    opened = jsc.load(tmp_path / "model.jsetclass", family=model)
    right = special.softmax(refitted(log_f, False), 1)
    np.testing.assert_allclose(opened.predict_proba(rows), right, atol=0.005)
    assert opened.predict_set(np.vstack([rows[:1], 50 + 0 * X[:1, : rows.shape[1]]])).any(
        1
    ).tolist() == [True, False]


def test_rows_that_lack_more_than_the_tuning_rows_are_warned_of():
    clf = jsc.BayesSetClassifier(family=masked).fit(X, Y)
    with pytest.warns(jsc.JSetClassWarning, match="lack more traits than any tuning row"):
        clf.predict_set(GAPS)


def test_a_model_that_would_take_nan_for_a_number_is_refused():
    def by_sign(x):
        sample("x", dist.Bernoulli(logits=mean()), obs=(x[:, 0] > 0) * 1.0)

    with pytest.raises(ValueError, match=r"is missing \(NaN\).*\.mask\("):
        models.cross_validate(GAPS, Y, 2, by_sign)
    posterior = models.infer(X, Y, 2, by_sign)
    with pytest.raises(ValueError, match=r"is missing \(NaN\).*\.mask\("):
        posterior.log_likelihood(GAPS)
    assert np.isnan(jax.jit(posterior.log_likelihood)(GAPS)[np.isnan(GAPS[:, 0])]).all()


def nan_in_the_gradient(x):
    centre = mean() * x[:, 1]
    sample("x", dist.Normal(centre).mask(~jnp.isnan(x[:, :2]).any(axis=1)), obs=x[:, 0])


def shared_switch(x):
    sample("x", dist.Normal(mean() + sample("z", dist.Bernoulli(0.5))), obs=x)


def with_a_count(x):
    centre = mean()
    with plate("rows", len(x)):
        sample("x", dist.Normal(centre + sample("z", dist.Poisson(1.0))), obs=x[:, 0])


def too_many_cases(x):
    centre = mean()
    with plate("traits", 4), plate("rows", len(x)):
        sample("x", dist.Normal(centre + sample("z", dist.Categorical(jnp.ones(5) / 5))), obs=x)


@pytest.mark.parametrize(
    ("model", "rows", "remedy"),
    [
        (nan_in_the_gradient, GAPS, r"gradient NaN; replace them"),
        (shared_switch, X, "shared by the rows.*a value for each row"),
        (with_a_count, X, "too many values.*logsumexp"),
        (too_many_cases, X, "625 cases.*MixtureSameFamily"),
        (usual_models.latent_for_each_row, X, "'z' has a value for each row.*integrate it out"),
        (usual_models.hidden_states_in_scan, X, "inside scan.*forward algorithm"),
    ],
)
def test_what_is_refused_is_told_how_to_be_rewritten(model, rows, remedy):
    with pytest.raises(ValueError, match=remedy):
        models.cross_validate(rows, Y, 2, model)


def test_new_rows_must_have_the_fitted_shape():
    with pytest.raises(ValueError, match=r"give rows of shape \(2, 2\)"):
        models.infer(X.reshape(60, 2, 2), Y, 2, plain).log_likelihood(X)
