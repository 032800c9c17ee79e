"""What a sampled answer says of itself is true. The rows are simulated, and the oracles exact."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats
from test_pipeline import counts, gamma_poisson, proba_gap, refitted

from jsetclass import JSetClassWarning, models

Y = np.arange(150) % 3
ROWS = np.arange(len(Y))
COUNTS = np.random.RandomState(0).poisson(np.array([[4, 9], [7, 6], [9, 12]])[Y])
TWO = np.arange(60) % 2


def by_quadrature(log_f, log_prior, y=TWO, power=1):
    """Leave-one-out, from each row's log density (nodes, n) on an even grid of the parameters."""
    columns = []
    for own in (y == c for c in range(y.max() + 1)):
        weight = (log_prior + power * log_f[:, own].sum(axis=1))[:, None] - power * log_f * own
        columns.append(special.logsumexp(weight + log_f, 0) - special.logsumexp(weight, 0))
    return np.transpose(columns)


@pytest.mark.parametrize("folds", [None, ROWS // 3 % 10], ids=["rows", "ten"])
def test_the_stated_error_is_the_real_one_over_seeds(folds):
    right = refitted(gamma_poisson, COUNTS, Y, ROWS if folds is None else folds)
    runs = [
        models.cross_validate(COUNTS, Y, 3, counts, key=jax.random.key(seed), folds=folds)
        for seed in range(30)
    ]
    real = np.sqrt(np.mean([(log_f - right) ** 2 for log_f, _ in runs], axis=0))
    stated = np.sqrt(np.mean([info.error**2 for _, info in runs], axis=0))
    assert 0.75 < np.median((real / stated)[special.softmax(right, axis=1) > 0.01]) < 1.33
    for log_f, info in runs:
        assert info.reliable.mean() > 0.98 and not info.divergences.any()
        assert proba_gap(log_f, right)[info.reliable].max() < 0.02


def test_weights_cut_the_error_of_a_mean_several_times():
    right = (2 + np.array([COUNTS[c::3].sum(axis=0) for c in range(3)])) / 50.2
    plain, weighted = [], []
    for seed in range(5):
        posterior = models.infer(COUNTS, Y, 3, counts, key=jax.random.key(seed), draws=64)
        rate, weights = posterior.draws["rate"], posterior.weights
        assert weights.shape == (4, 64, 3) and weights.min() > 0
        np.testing.assert_allclose(weights.sum(axis=(0, 1)), 1, rtol=1e-5)
        plain.append(rate.mean(axis=(0, 1)) - right)
        weighted.append(np.einsum("kdc,kdct->ct", weights, rate) - right)
    assert np.std(plain) > 10 * np.sqrt(np.mean(np.square(weighted)))


def test_draws_double_only_for_a_class_that_needs_them_and_never_if_they_are_given():
    y = np.repeat([0, 1, 2], [25, 25, 200])
    X = np.random.default_rng(0).poisson(np.array([[4, 9] * 12, [4.3, 8.6] * 12, [90, 60] * 12])[y])
    free, given = (models.cross_validate(X, y, 3, counts, draws=own)[1] for own in (None, 64))
    assert free.ess[:2].max() > 256 >= max(free.ess[2], *given.ess)
    assert free.reliable.mean() > given.reliable.mean()


def humps(x):
    parts = dist.Normal(jnp.array([0, 4.4]), 0.6)
    prior = dist.MixtureSameFamily(dist.Categorical(jnp.array([0.3, 0.7])), parts)
    numpyro.sample("x", dist.Normal(numpyro.sample("centre", prior), 10), obs=x)


def assert_humps_are_right_or_marked(seeds):
    """The rows are even between the humps, which chains seldom cross."""
    X = 2.2 + np.linspace(-8, 8, 8)[:, None]
    for seed in range(seeds):
        posterior = models.infer(X, np.zeros(8, int), 1, humps, key=jax.random.key(seed))
        upper = np.sum(posterior.weights * (posterior.draws["centre"] > 2.2))
        assert not posterior.info.reliable[0] or abs(upper - 0.7) < 0.15


@pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
def test_chains_that_seldom_cross_between_modes_are_right_or_marked():
    assert_humps_are_right_or_marked(40)


def walled(x):
    """Its posterior ends at a wall if the rows lie near 0."""
    centre = numpyro.sample("centre", dist.Normal(0, 30))
    numpyro.factor("wall", jnp.where(centre > 0, 0, -jnp.inf))
    numpyro.sample("x", dist.Normal(centre, 1), obs=x[:, 0])


def test_a_wall_gets_equal_weights_and_marks_only_the_rows_that_its_class_could_move():
    x = np.random.default_rng(0).normal(np.array([-0.2, 20, 21])[Y])
    with pytest.warns(JSetClassWarning, match=r"not have converged \(class 0: [^;]*\)"):
        log_f, info, posterior = models.cross_validate(
            x[:, None], Y, 3, walled, return_posterior=True
        )
    centre = np.arange(0.001, 25, 0.002)
    right = by_quadrature(stats.norm.logpdf(x, centre[:, None]), -(centre**2) / 1800, Y)
    assert info.reliable.tolist() == (Y > 0).tolist()
    assert proba_gap(log_f, right).max() < 0.02
    assert np.ptp(posterior.weights[..., 0]) == 0 < np.ptp(posterior.weights[..., 1])


def test_a_mixture_whose_parts_swap_their_labels_is_right_and_reliable():
    def family(x):
        parts = dist.Normal(numpyro.sample("centres", dist.Normal(0, 5).expand([2]).to_event(1)), 1)
        numpyro.sample(
            "x", dist.MixtureSameFamily(dist.Categorical(np.r_[0.5, 0.5]), parts), obs=x[:, 0]
        )

    rng = np.random.default_rng(5)
    x = rng.normal(np.where(rng.random(60) < 0.5, -3, 3) + TWO)
    a, b = (own.reshape(-1, 1) for own in np.meshgrid(*[np.linspace(-6, 6, 200)] * 2))
    each = np.logaddexp(stats.norm.logpdf(x, a), stats.norm.logpdf(x, b)) - np.log(2)
    log_f, info = models.cross_validate(x[:, None], TWO, 2, family)
    assert info.reliable.mean() > 0.95
    assert proba_gap(log_f, by_quadrature(each, -(a**2 + b**2)[:, 0] / 50)).max() < 0.02


def spreads(x):
    centre = numpyro.sample("centre", dist.Normal(0, 10))
    numpyro.sample("x", dist.Normal(centre, numpyro.sample("sd", dist.HalfNormal(1))), obs=x[:, 0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
def test_many_rare_classes_leave_most_rows_reliable_and_those_are_right():
    rng = np.random.default_rng(0)
    y = np.repeat(np.arange(12), np.r_[2, 3, rng.integers(6, 13, 10)])
    X = rng.normal(np.linspace(-20, 20, 12)[y], 0.8)[:, None]
    sd = np.geomspace(1e-3, 10, 1500)

    def log_evidence(x):
        spread = 100 + sd**2 / len(x)
        terms = (2 - len(x)) * np.log(sd) - sd**2 / 2 - len(x) * x.var() / (2 * sd**2)
        terms += stats.norm.logpdf(x.mean(), 0, np.sqrt(spread))
        return special.logsumexp(terms) - np.log(len(x)) / 2 - len(x) * np.log(2 * np.pi) / 2

    def predictive(x, rows):
        return log_evidence(np.append(rows, x)) - log_evidence(rows)

    log_f, info = models.cross_validate(X, y, 12, spreads)
    gap = proba_gap(log_f, refitted(predictive, X, y, np.arange(len(y))))
    assert info.reliable.mean() > 0.6 and gap[info.reliable].max() < 0.02


def near_poisson(x):
    mean, spread = (
        numpyro.sample("mean", dist.LogNormal(6, 1)),
        numpyro.sample("s", dist.HalfNormal(1)),
    )
    numpyro.sample("x", dist.NegativeBinomial2(mean, 1 / spread**2), obs=x[:, 0])


@pytest.mark.slow
def test_a_model_that_float32_rounds_too_coarsely_is_fitted_in_64_bits():
    x = np.random.default_rng(2).poisson(np.array([400, 420])[TWO])
    nodes = np.meshgrid(np.linspace(360, 460, 200), np.arange(0.0005, 0.2, 0.001))
    mean, s = (own.reshape(-1, 1) for own in nodes)
    each = stats.nbinom.logpmf(x, s**-2, 1 / (1 + mean * s**2))
    right = by_quadrature(each, (stats.lognorm.logpdf(mean, 1, scale=np.exp(6)) - s**2 / 2)[:, 0])
    log_f, info, posterior = models.cross_validate(
        x[:, None], TWO, 2, near_poisson, return_posterior=True
    )
    assert info.reliable.all() and proba_gap(log_f, right).max() < 0.01
    assert not jax.config.jax_enable_x64
    new = posterior.log_likelihood(x[:2, None])
    np.testing.assert_allclose([new[0, 1], new[1, 0]], [right[0, 1], right[1, 0]], atol=0.02)
    traced = jax.jit(lambda own, rows: own.log_likelihood(rows))(posterior, x[:2, None])
    np.testing.assert_allclose(traced, new, atol=1e-3)


def test_a_scale_tempers_the_posterior_and_not_the_predictive():
    def family(x):
        centre = numpyro.sample("centre", dist.Normal(0, 5))
        with numpyro.handlers.scale(scale=0.25):
            numpyro.sample("x", dist.Normal(centre, 1), obs=x[:, 0])

    x, centre = np.random.default_rng(0).normal(TWO), np.linspace(-3, 4, 2000)
    right = by_quadrature(stats.norm.logpdf(x, centre[:, None]), -(centre**2) / 50, power=0.25)
    log_f, info, posterior = models.cross_validate(
        x[:, None], TWO, 2, family, return_posterior=True
    )
    assert (np.abs(log_f - right) < 5 * info.error + 1e-3).all() and info.reliable.all()
    stored = models.fit(x[:, None], TWO, family=family)[0]
    for found in (posterior.log_likelihood(x[:1, None]), stored.log_likelihood(x[:1, None]).log_f):
        assert found[0, 1] == pytest.approx(right[0, 1], abs=0.01)


@pytest.mark.slow
def test_too_many_parameters_for_every_control_variate_are_right_or_marked():
    rng = np.random.default_rng(0)
    X = rng.poisson(rng.uniform(3, 30, 40) * rng.lognormal(0, 0.05, (3, 40))[Y])
    log_f, info = models.cross_validate(X, Y, 3, counts, refits=4)
    gap = proba_gap(log_f, refitted(gamma_poisson, X, Y, ROWS))
    assert info.r_hat.max() < 1.05 and not info.divergences.any()
    assert info.reliable.mean() > 0.8 and gap[info.reliable].max() < 0.03
