"""Comparing models, and handing draws to ArviZ. The rows are simulated."""

import arviz as az
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import sample
from scipy import special, stats
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

import jsetclass as jsc
from jsetclass import models

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
Y = np.arange(150) % 3
rng = np.random.default_rng(0)
X = Y[:, None] + rng.standard_t(5, (150, 2))
AGE = rng.normal(10, 1, 150)


def normal(x):
    means, sd = sample("means", dist.Normal(0, 5).expand([2])), sample("sd", dist.LogNormal())
    sample("x", dist.Normal(means, sd), obs=x)


def heavy(x, y):
    means = sample("means", dist.Normal(0, 5).expand([3, 2]))
    sample("x", dist.StudentT(5, means[y]), obs=x)


def exact(rows=X, y=Y, groups=None):
    return jsc.BayesSetClassifier([0, 0, 1], inference="exact", mend=False).fit(rows, y, groups)


def test_elpd_and_its_error_are_those_of_arviz():
    found = {
        "normal": models.cross_validate(X, Y, 3, normal, return_posterior=True),
        "heavy": models.cross_validate(X, Y, 3, heavy, return_posterior=True, joint=True),
    }
    ours = jsc.compare({name: own[0] for name, own in found.items()}, Y)
    by_arviz = {name: az.loo(own[2].to_arviz(X, Y), pointwise=True) for name, own in found.items()}
    unrounded = {} if az.__version__.startswith("0.") else {"round_to": "none"}
    theirs = az.compare(by_arviz, **unrounded)
    theirs = theirs.loc[ours.index].rename(columns={"elpd_loo": "elpd"})  # as ArviZ 1 has it
    np.testing.assert_allclose(ours.elpd, theirs.elpd, atol=0.6)
    np.testing.assert_allclose(ours.elpd_diff, -theirs.elpd_diff.abs(), atol=0.8)
    np.testing.assert_allclose(ours.elpd_se, theirs.dse, rtol=0.05)


def test_each_column_by_plain_sums():
    fits = {
        "normal": exact(),
        "logistic": jsc.SetClassifier(LogisticRegression(), [0, 0, 1]).fit(X, Y),
    }
    fits["auto"] = jsc.BayesSetClassifier([0, 0, 1]).fit(X, Y)
    table = jsc.compare(fits)
    assert table.log_loss.is_monotonic_increasing and table.elpd.notna().to_dict() == {
        "normal": True,
        "logistic": False,
        "auto": False,
    }
    assert table.elpd["normal"] == pytest.approx(
        models.leave_one_out(X, Y, 3)[np.arange(150), Y].sum()
    )
    own = pd.DataFrame({name: fit.loo_proba_[np.arange(150), Y] for name, fit in fits.items()})
    for name, fit in fits.items():
        differences = np.log(own[table.index[0]] / own[name])
        assert table.log_loss[name] == pytest.approx(log_loss(Y, fit.loo_proba_))
        assert table.log_loss_diff[name] == pytest.approx(differences.mean())
        assert table.log_loss_se[name] == pytest.approx(stats.sem(differences, ddof=0))
        assert table.set_size[name] == pytest.approx(fit.loo_sets_.sum(axis=1).mean())
    mixtures = np.random.default_rng(0).dirichlet(np.full(3, 0.3), 2000)
    assert table.weight.sum() == pytest.approx(1, abs=1e-5)
    assert np.log(own @ table.weight).mean() >= np.log(own @ mixtures.T).mean().max() - 1e-7


def test_copies_of_a_row_in_one_group_add_no_certainty():
    log_f = {"all": models.leave_one_out(X, Y, 3), "one": models.leave_one_out(X[:, :1], Y, 3)}
    proba = {name: special.softmax(own, axis=1) for name, own in log_f.items()}
    once, copied = jsc.compare(proba, Y), {name: own.repeat(4, 0) for name, own in proba.items()}
    grouped = jsc.compare(copied, Y.repeat(4), groups=np.arange(600) // 4)
    np.testing.assert_allclose(grouped.log_loss_se, once.log_loss_se)
    np.testing.assert_allclose(jsc.compare(copied, Y.repeat(4)).log_loss_se, once.log_loss_se / 2)
    as_logs = jsc.compare({name: np.log(own) for name, own in proba.items()}, Y)
    pd.testing.assert_frame_equal(as_logs, once)
    assert once.elpd.isna().all()


def test_an_estimator_and_its_log_f_agree():
    table = jsc.compare({"fit": exact(), "array": models.leave_one_out(X, Y, 3)})
    np.testing.assert_allclose(table[["log_loss_diff", "elpd_diff"]], 0, atol=1e-8)


def test_densities_of_other_traits_get_no_elpd():
    with pytest.warns(jsc.JSetClassWarning, match="'one' gets no elpd"):
        table = jsc.compare({"one": exact(X[:, :1]), "both": exact()})
    assert table.elpd.notna().to_dict() == {"both": True, "one": False}


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (lambda: exact(X[:90], Y[:90]), "other rows"),
        (lambda: exact(X[::-1], Y[::-1]), "other rows"),
        (lambda: exact(X + rng.normal(size=X.shape)), "other values in the same columns"),
        (lambda: exact(groups=np.arange(150) // 2), "different groups"),
        (lambda: np.zeros((90, 3)), "the same 150 rows"),
        (lambda: np.full((150, 3), np.nan), "no finite score"),
        (jsc.BayesSetClassifier, "not fitted"),
    ],
)
def test_fits_of_different_rows_are_refused(other, cause):
    with pytest.raises(ValueError, match=cause):
        jsc.compare({"first": exact(), "second": other()})


def test_arviz_gets_the_weighted_means():
    errors = []
    for seed in range(6):
        found = models.infer(X, Y, 3, normal, key=np.array([0, seed], np.uint32))
        right = np.einsum("kdc,kdct->ct", found.weights, found.draws["means"]).ravel()
        summary = az.summary(found.to_arviz(), var_names="means", round_to="none")
        errors.append(
            [summary["mean"] - right, found.draws["means"].mean(axis=(0, 1)).ravel() - right]
        )
    resampled, plain = np.std(errors, axis=(0, 2))
    assert resampled < 0.6 * plain and summary.r_hat.max() < 1.02


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"inference": "nuts"},
        pytest.param({"family": "student", "covariates": AGE}, marks=pytest.mark.slow),
    ],
)
def test_arviz_gets_a_built_in_familys_log_likelihoods(settings):
    rows = np.column_stack([1000 + X + AGE[:, None] * ("family" in settings), np.ones(150)])
    found = models.infer(rows, Y, 3, **settings)
    log_lik = found.to_arviz(rows, Y, settings.get("covariates")).log_likelihood["x"].values
    mean = special.logsumexp(log_lik, axis=(0, 1), b=1 / log_lik[..., 0].size)
    right = found.log_likelihood(rows, settings.get("covariates"))[np.arange(150), Y]
    assert np.median(np.abs(mean - right)) < 0.01


def test_given_draws_may_have_an_axis_of_chains():
    means = np.random.default_rng(0).normal(np.arange(3), 0.15, (2, 500, 3))
    log_lik = stats.norm(means[:, :, None]).logpdf(X[:, :1])
    log_f, info = models.cross_validate_draws(log_lik, Y)
    np.testing.assert_array_equal(
        log_f, models.cross_validate_draws(log_lik.reshape(-1, 150, 3), Y)[0]
    )
    sums = (log_lik * (Y[:, None] == np.arange(3))).sum(axis=2)
    np.testing.assert_allclose(
        info.r_hat, [az.rhat(own, method="split") for own in sums.transpose(2, 0, 1)], 1e-4
    )


def test_probabilities_as_people_keep_them():
    rng = np.random.default_rng(0)
    y, names = rng.integers(4, size=300), np.array(list("abcd"))
    proba = special.softmax(rng.normal(size=(300, 4)) / 2 + np.eye(4)[y], axis=1)
    named = pd.DataFrame(proba, columns=names)[names[::-1]]
    table = jsc.compare({"plain": proba, "rounded": proba.round(2), "named": named}, names[y])
    right = -np.log(proba[np.arange(300), y])
    np.testing.assert_allclose(table.log_loss, right.mean(), atol=0.003)
    assert table.elpd.isna().all()
    without_one = jsc.compare({"plain": proba[y != 1]}, y[y != 1])
    assert without_one.log_loss.item() == pytest.approx(right[y != 1].mean())
    with pytest.raises(ValueError, match="does not sum to 1"):
        jsc.compare({"halved": proba / 2}, y)
