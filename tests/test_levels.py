"""A covariance for each class and level. All rows are simulated."""

import pickle
import re
from functools import partial

import numpy as np
import oracles
import pandas as pd
import plain_levels
import pytest
from scipy import special

import jsetclass as jsc
from benchmarks import spread
from jsetclass import models

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
Bayes = partial(jsc.BayesSetClassifier, covariance_by="age", inference="exact", progress=False)


def arrays(seed=0, n=45):
    """Three classes at three levels. Class 0 has no row at level 1, and none has at level 2."""
    rng = np.random.default_rng(seed)
    y = np.arange(n) % 3
    level = (rng.random(n) < 0.45) * (y > 0)
    X = 1.5 * np.eye(3)[y] + level[:, None] + rng.normal(size=(n, 3)) * (1 + level[:, None])
    return X, y, level


def fit(X, y, level, **settings):
    settings = {"inference": "exact", "covariance_by": 0, "n_levels": 3} | settings
    return models.fit(X, y, covariates=level, **settings)


def softmax(log_f):
    return special.softmax(log_f, axis=1)


@pytest.mark.parametrize(("seed", "n"), [(0, 45), (1, 14), (2, 300)])
def test_each_stratum_is_scipys_t_under_the_plain_recipes_prior(seed, n):
    X, y, level = arrays(seed, n)
    X = X * [1, 30, 0.01] + np.roll(X, 1, axis=1) * (y[:, None] == 1) * [1, 30, 0.01]
    model = fit(X, y, level)[0]
    priors = plain_levels.level_priors(X, y, level, 3)
    for name in oracles.Prior._fields:
        expected = [getattr(prior, name) for prior in priors]
        np.testing.assert_allclose(getattr(model.prior, name), expected, 1e-6, err_msg=name)
    for at in range(3):
        found = model.log_likelihood(X[:6], np.full(6, at)).log_f
        for c in range(3):
            own = X[(y == c) & (level == at)]
            expected = oracles.niw_log_predictive(X[:6], own, priors[3 * at + c])
            np.testing.assert_allclose(found[:, c], expected, atol=1e-6)


@pytest.mark.parametrize("groups", [None, np.arange(45) // 2])
def test_a_fold_is_a_fit_on_the_other_rows(groups):
    X, y, level = arrays()
    both = np.column_stack([level, np.random.default_rng(2).normal(size=45)])
    found = fit(X, y, both, groups=groups)[1].log_f
    fold = np.arange(45) if groups is None else groups
    for out in (fold == one for one in np.unique(fold)[::3]):
        model = fit(X[~out], y[~out], both[~out])[0]
        np.testing.assert_allclose(found[out], model.log_likelihood(X[out], both[out]).log_f, 1e-6)


def test_units_and_the_order_of_traits_and_levels_do_not_matter():
    X, y, level = arrays()
    other = fit(X[:, ::-1] * [1e3, 1, 1e-3] + 7, y, 2 - level)[1].log_f
    np.testing.assert_allclose(softmax(other), softmax(fit(X, y, level)[1].log_f), atol=1e-8)


@pytest.mark.parametrize(
    "settings",
    [
        {"inference": "nuts"},
        {"inference": "gibbs", "narrow": True, "groups": np.arange(45) // 2},
        pytest.param({"inference": "gibbs", "narrow": True}, marks=pytest.mark.slow),
        pytest.param({"inference": "nuts", "groups": np.arange(45) // 2}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_samplers_give_the_closed_form(settings):
    X, y, level = arrays()
    exact, expected = fit(X, y, level, groups=settings.get("groups"))
    settings = settings.copy()
    if settings.pop("narrow", False):
        near = np.where(np.arange(135).reshape(45, 3) % 4 == 0, X, np.nan)
        settings["bounds"] = (near - 1e-3, near + 1e-3)
    model, found = fit(X, y, level, **settings)
    np.testing.assert_allclose(softmax(found.log_f), softmax(expected.log_f), atol=0.03)
    new = np.arange(45) % 3
    predicted = [softmax(one.log_likelihood(X, new).log_f) for one in (model, exact)]
    np.testing.assert_allclose(*predicted, atol=0.03)
    assert model.health.r_hat.shape == (3,)
    mean = model.draws()["mean"].mean(axis=(0, 1))
    assert mean.shape == (3, 3, 3)
    np.testing.assert_allclose(mean[2, 0], X[(y == 2) & (level == 0)].mean(axis=0), atol=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("inference", ["gibbs", "nuts"])
def test_with_missing_values_and_heavy_tails_a_fold_is_near_a_fit_on_the_other_rows(inference):
    X, y, level = arrays(n=60)
    X[np.arange(0, 60, 5), np.arange(12) % 3] = np.nan
    found = softmax(fit(X, y, level, family="student", inference=inference)[1].log_f)
    for out in (np.arange(60) == row for row in np.argsort(found.max(axis=1))[:4]):
        model = fit(X[~out], y[~out], level[~out], family="student", inference="gibbs")[0]
        expected = softmax(model.log_likelihood(X[out], level[out]).log_f)
        np.testing.assert_allclose(found[out], expected, atol=0.05)


def test_a_given_prior_serves_each_level_and_a_fitted_one_can_be_given_back():
    X, y, level = arrays()
    prior = models.Prior(np.eye(3), 0.5, 8.0, 4 * np.eye(3))
    found = fit(X, y, level, prior=prior)[0].log_likelihood(X[:4], np.ones(4)).log_f[:, 2]
    own = oracles.Prior(np.eye(3)[2], *prior[1:4])
    expected = oracles.niw_log_predictive(X[:4], X[(y == 2) & (level == 1)], own)
    np.testing.assert_allclose(found, expected)
    first = fit(X, y, level)[0]
    again = fit(X, y, level, prior=first.prior)[0]
    np.testing.assert_allclose(*(one.log_likelihood(X, level).log_f for one in (first, again)))


def test_a_class_with_no_adults_borrows_their_shift_and_spread():
    X, y, level = arrays(n=3000)
    prior = fit(X, y, level)[0].prior
    np.testing.assert_allclose(prior.mean[3], [2.5, 1, 1], atol=0.3)
    np.testing.assert_allclose(prior.scale[3] / (prior.df[3] - 4), 4 * np.eye(3), atol=0.6)


def test_adults_who_vary_more_are_missed_less_often():
    found = pd.DataFrame([spread.trial(spread.CASES[0], seed) for seed in range(4)]).mean()
    assert found["covariates", "adults missed"] > 0.12
    assert found["covariance_by", "adults missed"] < 0.8 * found["covariates", "adults missed"]
    assert found["covariance_by", "log loss"] < 0.9 * found["covariates", "log loss"]
    assert 0.035 < found["covariance_by", "missed"] < 0.06
    assert found["and cost_covariates", "adults missed"] < 0.075


def test_the_estimator_tells_saves_and_answers_by_level(tmp_path):
    (X, y), (new, truth) = spread.tables(spread.CASES[0], 0)
    X["age"] = X["age"].cat.add_categories("nestling")
    clf = Bayes(inference="auto", covariates="age").fit(X, y)
    summary = " ".join(clf.summary().split())
    assert "each level of 'age': adult has" in summary and "no rows to try" in summary
    within = X.drop(columns="age").groupby([X["age"], y]).transform(lambda x: x - x.mean())
    adult, juvenile = (np.linalg.det(own.cov()) for _, own in within.groupby(X["age"]))
    expected = [(adult / juvenile) ** (1 / 6), 1]
    spreads = list(map(float, re.findall(r"has ([\d.]+) times the least sd", summary)))
    assert spreads[:2] == pytest.approx(expected, abs=0.03)
    assert any(
        "the level 'adult'" in text and "cost_covariates='age'" in text for text in clf.warnings_
    )
    assert not any("the level" in text for text in Bayes(cost_covariates="age").fit(X, y).warnings_)
    rows = new[:30].assign(age=["adult", "juvenile", "nestling"] * 10)
    rows.iloc[::4, 0] = np.nan
    for twin in (jsc.load(jsc.save(clf, tmp_path)), pickle.loads(pickle.dumps(clf))):
        pd.testing.assert_frame_equal(twin.predict_table(rows), clf.predict_table(rows))
        assert twin.summary() == clf.summary()
    assert f"of its {np.sum(new['age'] == 'adult'):,} rows" in " ".join(
        twin.calibrate(new, truth).summary().split()
    )
    far = X[y == 0][:1].assign(x0=lambda row: row["x0"] + 9)
    p = [clf.predict_outlier_p_values(far.assign(age=age))[0, 0] for age in ("adult", "juvenile")]
    assert p[0] > 100 * p[1]
    assert clf.identify(x0=0.0, age="adult").evidence.index.tolist() == ["x0"]


def test_one_level_is_the_plain_model():
    X, y, _ = arrays()
    plain = jsc.BayesSetClassifier(inference="exact").fit(X, y).loo_proba_
    np.testing.assert_allclose(Bayes().fit(pd.DataFrame(X).assign(age=3), y).loo_proba_, plain)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"family": "auto"},
            "covariance_by is for family='normal' and 'student', not family='auto'",
        ),
        ({"family": lambda x: None, "inference": "nuts"}, "not your own NumPyro model"),
        ({"covariance_by": ["age", "x0"]}, "names 2 columns; join them"),
        ({"covariance_by": "x0"}, "'x0', which has 800 levels"),
        ({"covariance_by": "sex"}, "'sex', which is no column of X"),
    ],
)
def test_what_cannot_work_is_refused_by_name(settings, message):
    X, y = spread.tables(spread.CASES[0], 0)[0]
    X = X if "covariance_by" not in settings else X.assign(age=X["age"].cat.codes)
    with pytest.raises(ValueError, match=message):
        Bayes(**settings).fit(X, y)


def test_a_level_must_be_known():
    X, y = spread.tables(spread.CASES[0], 0)[0]
    clf = Bayes().fit(X, y)
    with pytest.raises(ValueError, match="'Adult' was not seen in fitting; use one of 'adult'"):
        clf.predict(X.assign(age="Adult"))
    with pytest.raises(ValueError, match="the level 5 in column 0"):
        clf.model_.log_likelihood(np.zeros((1, 3)), [5])


def test_from_the_command_line(command, tmp_path):
    X, y = spread.tables(spread.CASES[0], 0)[0]
    X.assign(kind=y, age=X["age"].cat.codes + 1).to_csv(tmp_path / "x.csv", index=False)
    said = command("fit x.csv --label kind --covariance-by age --inference exact --out m")
    assert "--cost-covariates age too" in " ".join(said.split())
    assert "a covariance for each level of" in (tmp_path / "m/report.html").read_text()
    command("predict m x.csv --out sets.csv")
    found = pd.read_csv(tmp_path / "sets.csv").filter(like="p_")
    np.testing.assert_allclose(found, Bayes().fit(X, y).predict_proba(X), atol=1e-4)
    assert "this model also needs 'age'" in command("identify m x0=1")
    assert "It " in command("identify m x0=1 age=2")


def test_the_report_lists_the_wild_value_that_the_warning_names(tmp_path):
    X, y = spread.tables(spread.CASES[0], 0)[0]
    X.loc[7, "x1"] = 999
    clf = Bayes().fit(X, y)
    assert any("'x1', row 7 is 999" in warning for warning in clf.notes_)
    page = jsc.report.write_report(clf, tmp_path / "page.html").read_text()
    assert page.count("far from its class") == page.count("x1 is 999, far from its class") == 1
