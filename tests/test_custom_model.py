"""A user's own NumPyro model is right, or is refused by cause. All rows are simulated."""

import gc
import weakref

import jax
import jax.numpy as jnp
import joblib
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jsetclass as jsc
from jsetclass import models
from jsetclass.models.montecarlo.custom import _stale

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
Y = np.arange(60) % 2
X = np.random.default_rng(0).normal(size=(60, 1)) + 2 * Y[:, None]
NEW = np.array([[0.0], [1.0], [2.5]])


def level(x, prior=lambda x: dist.Normal(0, 3), centre=lambda x, mu: mu):
    numpyro.sample("x", dist.Normal(centre(x, numpyro.sample("mu", prior(x))), 1), obs=x)


def exact(rows, precision, new=NEW):
    """A normal mean with unit noise, under a normal prior around 0."""
    precision = precision + len(rows)
    return stats.norm(rows.sum() / precision, np.sqrt(1 + 1 / precision)).logpdf(new[:, 0])


def assert_exact(model, precision, rows=X):
    expected = np.transpose([exact(rows[np.equal(Y, c)], precision) for c in (0, 1)])
    np.testing.assert_allclose(model.log_likelihood(NEW).log_f, expected, atol=0.05)


@pytest.mark.slow
def test_simulated_outlier_p_values_have_their_stated_error():
    model = models.fit(X, Y, family=level)[0]
    new = np.linspace(-2, 4, 25)[:, None]
    means = model.draws()["mu"].reshape(-1, 2)
    # The score is the distance from the mean of a few draws; new rows come from all draws.
    centre = means[:: len(means) // 32].mean(axis=0)
    distance = np.abs(new - centre)[:, None]
    right = stats.norm.sf(centre + distance, means) + stats.norm.cdf(centre - distance, means)
    right = right.mean(axis=1)
    stated_error = np.sqrt(right * (1 - right) / 20_000)
    assert (np.abs(model.outlier_p_values(new) - right) <= 4 * stated_error + 1 / 20_000).all()


def summed_factor(x):
    level(x)
    numpyro.factor("all", -jnp.sum(x**2))


@pytest.mark.parametrize(
    ("family", "cause"),
    [
        (lambda x: level(x, lambda x: dist.Uniform(x.min(), x.max())), "prior depends on the rows"),
        (lambda x: level(x, lambda x: dist.Normal(0, len(x))), "prior depends on the rows"),
        (summed_factor, "prior depends on the rows"),
        (lambda x: level(x, centre=lambda x, mu: x.mean() + mu), "depends on the other rows"),
        (lambda x: level(x, centre=lambda x, mu: jnp.roll(x, 1) * mu), "depends on the other rows"),
        (lambda x: level(x, centre=lambda x, mu: mu * jnp.ones(3)[x]), r"\.astype\(int\)"),
    ],
)
def test_statistics_of_the_rows_are_refused(family, cause):
    with pytest.raises(ValueError, match=cause):
        models.fit(X, Y, family=family)


@pytest.mark.slow
def test_a_changed_value_gives_the_new_posterior_and_an_old_fit_notices(compilations):
    given = {"prior sd": np.array([3.0]), "noise": 1.0}

    def family(x):
        mu = numpyro.sample("mu", dist.Normal(0, given["prior sd"]).to_event(1))
        numpyro.sample("x", dist.Normal(mu, given["noise"]), obs=x)

    vague = models.fit(X, Y, family=family)[0]
    with compilations() as seen:
        models.fit(X, Y, family=family)
    assert seen == []
    given["prior sd"][0] = 0.2
    assert_exact(models.fit(X, Y, family=family)[0], 25)
    assert_exact(vague, 1 / 9)
    given["noise"] = 2.0
    with pytest.raises(ValueError, match="no longer gives the densities.*fit again"):
        vague.log_likelihood(NEW)


def test_factors_improper_priors_and_deterministic_sites():
    def family(x):
        mu = numpyro.sample("mu", dist.ImproperUniform(dist.constraints.real, (), ()))
        numpyro.deterministic("twice", 2 * mu)
        numpyro.factor("prior", -2 * mu**2)
        numpyro.factor(
            "rows", stats.norm.logpdf(0) - numpyro.deterministic("gap", x[:, 0] - mu) ** 2 / 2
        )

    model, loo = models.fit(X, Y, family=family)
    assert_exact(model, 4)
    assert loo.log_f[0, 0] == pytest.approx(exact(X[Y == 0][1:], 4, X[:1])[0], abs=0.03)
    draws = model.draws()
    assert set(draws) == {"mu", "twice"}
    np.testing.assert_allclose(draws["twice"], 2 * draws["mu"])
    p = model.outlier_p_values([[2.0], [12.0]])
    assert p[0, 1] > 0.1 and p[1].max() < 0.001


@pytest.mark.slow
def test_a_distribution_that_cannot_be_drawn_from_still_marks_outliers():
    class Undrawable(dist.Normal):
        sample = dist.Distribution.sample

    def family(x):
        numpyro.sample("x", Undrawable(numpyro.sample("mu", dist.Normal(0, 3)), 1), obs=x)

    table = jsc.BayesSetClassifier(family=family).fit(X, Y).predict_table([[1.0], [30.0]])
    assert table["stranger"].tolist() == [False, True]


@pytest.mark.slow
def test_categories_and_masked_cells_outside_the_support():
    rng = np.random.default_rng(1)
    rows = np.column_stack([rng.binomial(2, 0.3 + 0.4 * Y), rng.poisson(3 + 2 * Y)])
    rows[::7, 1] = -1

    def family(x):
        shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)))
        rate = numpyro.sample("rate", dist.Gamma(2.0, 0.5))
        numpyro.sample("kind", dist.Categorical(shares), obs=x[:, 0])
        with numpyro.handlers.mask(mask=x[:, 1] != -1):
            numpyro.sample("count", dist.Poisson(rate), obs=x[:, 1])

    def closed_form(own):
        counts = own[own[:, 1] >= 0, 1]
        law = stats.nbinom(2 + counts.sum(), (0.5 + len(counts)) / (1.5 + len(counts)))
        shares = (1 + np.bincount(own[:, 0], minlength=3)) / (3 + len(own))
        return np.log(shares[rows[:, 0]]) + np.where(rows[:, 1] >= 0, law.logpmf(rows[:, 1]), 0)

    clf = jsc.BayesSetClassifier(family=family).fit(rows, Y)
    expected = special.softmax([closed_form(rows[np.equal(Y, c)]) for c in (0, 1)], axis=0).T
    np.testing.assert_allclose(clf.predict_proba(rows), expected, atol=0.02)
    assert clf.predict_table([[0, 3], [0, 90], [1, -1]])["stranger"].tolist() == [
        False,
        True,
        False,
    ]
    for impossible in ([0.5, 3], [3, 3], [0, -2]):
        with pytest.raises(ValueError, match="impossible under every class"):
            clf.predict([impossible])


@pytest.mark.slow
def test_large_counts_are_told_to_use_64_bits_and_then_work():
    rows = np.random.default_rng(2).poisson(2e6 + 3000 * Y)[:, None]

    def family(x):
        numpyro.sample("x", dist.Poisson(numpyro.sample("rate", dist.Gamma(2.0, 1e-6))), obs=x)

    clf = jsc.BayesSetClassifier(family=family, chains=2, draws=20, warmup=50)
    assert "need 64 bits" in " ".join(clf.fit(rows, Y).warnings_)
    with jax.enable_x64(True):
        clf.set_params(chains=4, draws=1000, warmup=None)
        assert not clf.fit(rows, Y).model_.health.poor().any()
        rate = clf.model_.draws()["rate"].mean((0, 1))
    np.testing.assert_allclose(rate, [rows[np.equal(Y, c)].mean() for c in (0, 1)], atol=50)


@pytest.mark.slow
def test_fits_in_threads():
    def fit(shift):
        return models.fit(X + shift, Y, family=lambda x: level(x))[0]

    shifts = (0, 0.2, 0.4)
    fitted = joblib.Parallel(3, backend="threading")(map(joblib.delayed(fit), shifts))
    for model, shift in zip(fitted, shifts, strict=True):
        assert_exact(model, 1 / 9, X + shift)
    assert numpyro.primitives._PYRO_STACK == []


def test_compiled_code_does_not_pile_up(monkeypatch):
    def family(x):
        level(x)

    models.fit(X, Y, family=family)[0].log_likelihood(NEW)
    alive = weakref.ref(family)
    del family
    monkeypatch.setattr(_stale, "MODELS_KEPT", 0)
    _stale.refresh(level)
    gc.collect()
    assert alive() is None
