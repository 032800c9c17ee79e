"""The normal family on complete rows, against its closed form.

All use d = 4, to share compiled code.
"""

import as_the_paper
import jax
import numpy as np
import oracles
import pytest
from scipy import special

import jsetclass as jsc
from jsetclass import models


@pytest.fixture(scope="module")
def penguins():
    X, y, blocks = jsc.datasets.load_penguins()
    return X, y, as_the_paper.Bayes(blocks, draws=1000).fit(X, y)


def test_draws_have_the_conjugate_moments(penguins):
    X, y, clf = penguins
    draws = clf.model_.draws()
    assert draws["covariance"].shape == (4, 1000, 6, 4, 4)
    for c, label in enumerate(clf.classes_):
        mean, kappa, df, scale = oracles.niw_posterior(X[y == label].to_numpy(), clf.model_.prior)
        covariance, sd = scale / (df - 5), np.sqrt(np.diag(scale) / (df - 5))
        mu, sigma = (
            draws["mean"][:, :, c].reshape(-1, 4),
            draws["covariance"][:, :, c].reshape(-1, 4, 4),
        )
        np.testing.assert_allclose((mu.mean(0) - mean) / (sd / kappa**0.5), 0, atol=0.08)
        np.testing.assert_allclose(mu.std(0), sd / kappa**0.5, rtol=0.08)
        np.testing.assert_allclose((sigma.mean(0) - covariance) / np.outer(sd, sd), 0, atol=0.012)
        np.testing.assert_allclose(
            sigma.std(0).diagonal(), sd**2 * np.sqrt(2 / (df - 7)), rtol=0.08
        )


def test_arviz_reads_the_draws(penguins):
    import arviz

    draws = penguins[2].model_.draws()
    data = (
        arviz.from_dict(posterior=draws)
        if arviz.__version__ < "1"
        else arviz.from_dict({"posterior": draws})
    )
    assert float(arviz.rhat(data, var_names=["mean"])["mean"].max()) < 1.01


def test_penguins_match_the_closed_form(penguins):
    X, y, clf = penguins
    exact = as_the_paper.Bayes(clf.blocks, inference="exact").fit(X, y)
    assert not clf.model_.health.poor().any()
    assert 1e-5 < np.abs(clf.loo_proba_ - exact.loo_proba_).max() < 0.05
    assert np.abs(clf.predict_proba(X) - exact.predict_proba(X)).max() < 0.05
    assert np.mean(clf.loo_status_ == "trusted") > 0.95


def test_the_default_draws_are_few_and_their_weights_make_them_precise(penguins):
    X, y, clf = penguins
    found, exact = (
        as_the_paper.Bayes(clf.blocks, inference=how).fit(X, y) for how in ("nuts", "exact")
    )
    assert found.model_.draws()["mean"].shape[:2] == (4, 256)
    for ours, right in [
        (found.loo_proba_, exact.loo_proba_),
        (found.predict_proba(X), exact.predict_proba(X)),
    ]:
        assert 1e-5 < np.abs(ours - right).max() < 0.01
    assert np.mean(found.loo_status_ == "trusted") > 0.7


def test_the_weights_carry_each_folds_own_prior():
    """The same draws under the whole table's prior are several times further from real refits."""
    X, y = oracles.blobs(np.random.default_rng(5), [10] * 6, d=4, gap=0.7)
    model, found = models.fit(X, y)
    leaky, right = models.fit(X, y, prior=model.prior)[1], oracles.refit_everything(X, y)
    drawn = (found.status == 0) & (leaky.status == 0)
    ours, theirs = (np.abs(own.log_f - right)[drawn].mean() for own in (found, leaky))
    assert drawn.mean() > 0.1 and ours < theirs / 2


def test_simulated_outliers_are_repaired_and_counted():
    rng = np.random.default_rng(0)
    X, y = oracles.blobs(rng, [200, 40, 12, 1], d=4)
    X[[0, 1, 205]] += 25 * rng.normal(size=(3, 4))
    new = X * rng.choice([1, 3, 1e3, 1e25], (len(X), 1))
    clf, exact = (as_the_paper.Bayes(inference=how).fit(X, y) for how in ("nuts", "exact"))
    assert np.abs(clf.loo_proba_ - exact.loo_proba_).max() < 0.05
    assert np.abs(clf.predict_proba(new) - exact.predict_proba(new)).max() < 0.05
    assert set(clf.loo_status_[[0, 1, 205]]) == {"closed form"}
    assert set(clf.predict_status(new)) == {"trusted", "closed form"}
    assert f"{np.sum(clf.loo_status_ == 'closed form')} closed form" in clf.summary()


def test_a_second_fit_compiles_nothing_and_repeats_itself(penguins, compilations):
    X, y, clf = penguins
    clf.predict_set(X)
    with compilations() as seen:
        again = as_the_paper.Bayes(clf.blocks, draws=1000).fit(X, y)
        other = as_the_paper.Bayes(clf.blocks, draws=1000, random_state=1).fit(X[5:], y[5:])
        for n in (1, 7, 300):
            other.predict_set(X[:n])
    assert seen == []
    np.testing.assert_array_equal(again.loo_proba_, clf.loo_proba_)
    assert not np.array_equal(other.model_.draws()["mean"], clf.model_.draws()["mean"])
    with compilations() as seen:
        jax.jit(lambda x: x + 37)(1.0)
    assert seen, "the counter must be able to see a compilation"


def test_retuning_never_samples(penguins, monkeypatch):
    X, y, clf = penguins
    fresh = as_the_paper.Bayes(clf.blocks, class_prior="flat", delta=0.1).fit(X, y)
    changed = as_the_paper.Bayes(clf.blocks).fit(X, y)
    monkeypatch.setattr(models, "fit", None)
    assert (
        changed.retune(class_prior="flat", delta=0.1).reward_.b == fresh.reward_.b != clf.reward_.b
    )
    assert len(changed.sweep()) == 2 * 3 * 2 * 4


@pytest.mark.parametrize("loo", ["importance", "refit"])
@pytest.mark.parametrize("grouped", [False, True])
def test_literal_and_grouped_loo_match_a_scipy_refit(loo, grouped):
    rng = np.random.default_rng(1)
    X, y = oracles.blobs(rng, [10] * 6, d=4, gap=0.7)
    groups = rng.integers(25, size=60) if grouped else None
    found = models.fit(X, y, loo=loo, groups=groups)[1]
    expected = special.softmax(oracles.refit_everything(X, y, groups), axis=1)
    assert np.abs(models.class_proba(found.log_f) - expected).max() < 0.05
    assert np.mean(found.status[np.arange(60), y] == 0) > 0.3


def test_missing_values_at_prediction_equal_scipys_marginals(penguins):
    X, y, clf = penguins
    new = X[::10].to_numpy(copy=True)
    new[::2] *= 1.2
    for seen in ([0], [1, 3], [0, 2, 3]):
        incomplete = np.where(np.isin(range(4), seen), new, np.nan)
        expected = [
            oracles.niw_log_predictive(new, X[y == c].to_numpy(), clf.model_.prior, seen)
            for c in clf.classes_
        ]
        found = clf.model_.log_likelihood(incomplete).log_f
        np.testing.assert_allclose(found, np.transpose(expected), atol=0.25)
        assert np.abs(special.softmax(found, 1) - special.softmax(expected, 0).T).max() < 0.05
    np.testing.assert_allclose(clf.predict_proba(np.full((1, 4), np.nan))[0], clf.class_prior_)


def test_chains_move_at_a_billion_rows_a_class():
    """The prior stands for the rows."""
    X, y = oracles.blobs(np.random.default_rng(4), [10] * 6, d=4, gap=0)
    model = models.fit(X, y, prior=models.Prior(np.zeros(4), 1e9, 1e9, 1e9 * np.eye(4)))[0]
    assert not model.health.poor().any()
    np.testing.assert_allclose(model.draws()["mean"].std(axis=(0, 1)), 1e9**-0.5, rtol=0.08)


def test_64_bit_jax_gives_the_same_sets():
    X, y, blocks = jsc.datasets.load_penguins()
    narrow = as_the_paper.Bayes(blocks, inference="exact").fit(X, y)
    arguments = (
        narrow.loo_proba_,
        narrow.classes_.searchsorted(y),
        [0, 0, 1, 1, 2, 2],
        [0.1, 0.3],
        [0.2, 1.0],
    )
    with jax.enable_x64(True):
        wide, rates = (
            as_the_paper.Bayes(blocks, inference="exact").fit(X, y),
            jsc.tuning.grid(*arguments),
        )
    np.testing.assert_array_equal(wide.predict_set(X), narrow.predict_set(X))
    assert rates.non_reward.dtype == np.float64
    np.testing.assert_allclose(rates.non_reward, jsc.tuning.grid(*arguments).non_reward, atol=1e-7)


def test_stuck_short_and_diverging_chains_are_reported():
    health = models.Health(*np.array([[1, np.inf, 1, 1], [500, 500, 20, 500], [0, 0, 0, 3]]))
    assert health.poor().tolist() == [False, True, True, True]
    assert "b: R-hat inf" in health.warning("abcd")
    X, y = oracles.blobs(np.random.default_rng(3), [9, 9], d=4)
    with pytest.warns(jsc.JSetClassWarning, match="may not have converged.*Raise draws and warmup"):
        as_the_paper.Bayes(draws=10, warmup=5).fit(X, y)


@pytest.mark.slow
def test_the_folds_of_a_large_table_with_a_tiny_class_and_a_slip_are_the_closed_forms():
    X, y = oracles.blobs(np.random.default_rng(1), [400_000, 300_000, 30, 4], d=4, gap=1.0)
    X[0, 1] = 9999
    found, exact = (models.fit(X, y, inference=how)[1] for how in ("nuts", "exact"))
    assert np.abs(models.class_proba(found.log_f) - models.class_proba(exact.log_f)).max() < 0.05
    assert found.status[0, 0] == 1 and 0.1 < np.mean(found.status == 0) < 0.99


@pytest.mark.parametrize("unit", [1e-150, 1e150])
def test_leave_one_out_samples_rows_in_any_units(unit):
    X, y = oracles.blobs(np.random.default_rng(6), [10] * 6, d=4, gap=0.7)
    found = models.leave_one_out(X * unit, y, 6, key=jax.random.key(0)) + 4 * np.log(unit)
    np.testing.assert_allclose(found, models.fit(X, y)[1].log_f, atol=1e-4)
