"""Categorical traits, in every built-in family. All rows are simulated."""

import pickle
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jsetclass as jsc
from jsetclass import models
from jsetclass.report import write_report

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
Classifier = partial(
    jsc.BayesSetClassifier, inference="auto", draws=50, guarantee="marginal", progress=False
)
FAMILIES = ["normal", "student", "auto"]
LEGS = np.array([[0.8, 0.15, 0.05], [0.1, 0.8, 0.1], [0.2, 0.1, 0.7]])


def birds(seed, n=150):
    rng = np.random.default_rng(seed)
    y = np.arange(n) % 3
    legs = (rng.random((n, 1)) > LEGS.cumsum(axis=1)[y]).sum(axis=1)
    X = pd.DataFrame({"legs": np.array(["grey", "pink", "black"], object)[legs]})
    X["wing"] = rng.normal(66 + 0.7 * y)
    X["notch"] = rng.random(n) < 0.2 + 0.3 * y
    X["idle"] = pd.Categorical(rng.integers(25, size=n))
    X.loc[rng.random(n) < 0.1, "legs"] = None
    return X, y


X, Y = birds(0)
NEW, TRUTH = birds(1, 3000)


def log_loss(proba, y):
    return -np.log(proba[np.arange(len(y)), y]).mean()


@pytest.fixture(scope="module", params=[(f, n) for f in FAMILIES for n in (True, False)], ids=str)
def fitted(request):
    family, has_numbers = request.param
    return Classifier(family=family).fit(X if has_numbers else X.drop(columns="wing"), Y)


PRIOR_ROWS = 0.25 * 4.0 ** np.arange(9)


def plain_log_proba(code, y, n_classes):
    """By scipy's Dirichlet-multinomial, for the categories that occur."""
    counts = np.array(
        [[np.sum((code == k) & (y == c)) for k in np.unique(code)] for c in range(n_classes)]
    )
    share = counts.sum(axis=0) / counts.sum()
    evidence = [
        sum(
            stats.dirichlet_multinomial.logpmf(own, rows * share, own.sum())
            for own in counts
            if own.any()
        )
        for rows in PRIOR_ROWS
    ]
    each = [
        (counts + rows * share) / (counts.sum(axis=1, keepdims=True) + rows) for rows in PRIOR_ROWS
    ]
    return dict(
        zip(
            np.unique(code), np.log(np.tensordot(special.softmax(evidence), each, 1)).T, strict=True
        )
    )


@pytest.mark.parametrize("groups", [None, np.arange(60) // 4, np.arange(60) % 7])
def test_frequencies_and_their_folds_are_the_plain_ones(groups):
    rng = np.random.default_rng(2)
    y = np.append(rng.integers(3, size=59), 3)
    code = np.where(rng.random(60) < 0.6, y, rng.integers(12, size=60)).astype(float)
    code[::11] = np.nan
    seen = ~np.isnan(code)
    model, folds = jsc.models.fit(code[:, None], y, categorical=[0], groups=groups)
    whole, left_out = model.log_likelihood(code[:, None]).log_f, folds.log_f
    fold = np.arange(60) if groups is None else groups
    for i in range(60):
        for found, rows in ((whole, seen), (left_out, seen & (fold != fold[i]))):
            expected = plain_log_proba(code[rows], y[rows], 4).get(code[i], np.zeros(4))
            np.testing.assert_allclose(found[i], expected, atol=1e-8)


def test_it_nears_the_true_log_loss_and_its_rates_hold(fitted):
    new = NEW[fitted.feature_names_in_]
    legs = new["legs"].map({"grey": 0, "pink": 1, "black": 2})
    log_f = np.where(legs.isna().to_numpy()[:, None], 0, np.log(LEGS.T[legs.fillna(0).astype(int)]))
    log_f += stats.bernoulli.logpmf(new[["notch"]].astype(int), [0.2, 0.5, 0.8])
    if "wing" in new:
        log_f += stats.norm.logpdf(new[["wing"]], [66, 66.7, 67.4])
    loss = log_loss(fitted.predict_proba(new), TRUTH)
    assert loss < log_loss(special.softmax(log_f, axis=1), TRUTH) + 0.06
    assert log_loss(fitted.loo_proba_, Y) == pytest.approx(loss, abs=0.12)
    assert fitted.predict_set(new)[np.arange(len(TRUTH)), TRUTH].mean() > 0.92


def test_an_unseen_category_is_a_missing_value_and_is_named(fitted):
    new = NEW[fitted.feature_names_in_][:5]
    with pytest.warns(jsc.JSetClassWarning, match="'blue' was not seen in fitting"):
        unseen = fitted.predict_table(new.assign(legs="blue"))
    pd.testing.assert_frame_equal(unseen, fitted.predict_table(new.assign(legs=None)))
    blank = pd.DataFrame(np.nan, [0], new.columns)
    np.testing.assert_allclose(fitted.predict_proba(blank), 1 / 3)
    assert fitted.predict_set(blank).all()


def test_it_is_saved_explained_and_reported(fitted, tmp_path):
    new = NEW[fitted.feature_names_in_][:40]
    for copy in (jsc.load(jsc.save(fitted, tmp_path)), pickle.loads(pickle.dumps(fitted))):
        pd.testing.assert_frame_equal(copy.predict_table(new), fitted.predict_table(new))
    assert "for: legs pink" in str(fitted.identify(legs="pink"))
    assert fitted.identify(notch=True).next_traits.index[0] == "legs"
    assert "Categorical" in fitted.summary()
    if fitted.family != "student":
        share = (X.legs[Y == 0].dropna() == "grey").mean()
        assert f"grey {share:.0%}" in write_report(fitted, tmp_path / "report.html").read_text()


@pytest.mark.parametrize("family", ["normal", "auto"])
def test_categories_that_only_name_animals_tell_nothing_in_the_folds(family):
    rng = np.random.default_rng(3)
    animal = np.arange(240) // 4
    y = rng.permutation(np.arange(60) % 2)[animal]
    table = pd.DataFrame({"name": animal.astype(str).astype(object) + "x"})
    table["noise"] = pd.Categorical(rng.integers(80, size=240))
    clf = Classifier(family=family).fit(table, y, groups=animal)
    assert log_loss(clf.loo_proba_, y) > np.log(2) - 0.03


def test_auto_finds_what_only_two_traits_tell_together():
    rng = np.random.default_rng(4)
    table = pd.DataFrame(rng.choice(["a", "b"], (600, 4)))
    y = (table[0] == table[1]).to_numpy() * 1
    clf = Classifier(family="auto").fit(table[:200], y[:200])
    assert log_loss(clf.predict_proba(table[200:]), y[200:]) < 0.1


def test_auto_takes_ordered_categories_and_censored_cells():
    def table(seed, n):
        rng = np.random.default_rng(seed)
        y = np.arange(n) % 2
        lead = np.exp(rng.normal(1.5 * y))
        score = pd.cut(rng.normal(1.5 * y), [-9, 0, 1, 9], labels=["low", "mid", "high"])
        return pd.DataFrame(
            {"lead": np.where(lead < 1, "<1", lead.astype(object)), "fat": score}
        ), y

    auto = Classifier(family="auto").fit(*table(0, 800))
    new, truth = table(1, 2000)
    means = np.array([0, 1.5])
    lead = np.log(pd.to_numeric(new["lead"], errors="coerce").to_numpy())[:, None]
    log_f = np.where(np.isnan(lead), stats.norm.logcdf(0, means), stats.norm.logpdf(lead, means))
    scores = np.diff(stats.norm.cdf([[-9], [0], [1], [9]], means), axis=0)
    best = special.softmax(log_f + np.log(scores[new["fat"].cat.codes]), axis=1)
    assert log_loss(auto.predict_proba(new), truth) < log_loss(best, truth) + 0.03
    assert auto.predict_set(new)[np.arange(2000), truth].mean() > 0.92
    wide, missing = (auto.predict_proba(new[:9].assign(lead=cell)) for cell in ("<500", np.nan))
    np.testing.assert_allclose(wide, missing)


def test_slips_among_numbers_are_still_errors_and_codes_are_checked():
    with pytest.raises(ValueError, match="'1..5' is not a number"):
        Classifier().fit(pd.DataFrame({"wing": ["1..5"] * 5 + ["1.5", "2", "3"]}), [0, 1] * 4)
    with pytest.raises(ValueError, match="row 1, trait 0 is no category's code"):
        models.fit([[0], [0.5]], [0, 1], categorical=[0])


def test_an_empty_covariate_is_a_category_of_its_own():
    sex = np.array(["F", "M", None], object)[np.arange(len(Y)) // 3 % 3]
    empty, spelled = (X.assign(sex=own) for own in (sex, pd.Series(sex).fillna("unknown")))
    one, other = (Classifier(covariates="sex").fit(own, Y) for own in (empty, spelled))
    np.testing.assert_allclose(one.predict_proba(empty), other.predict_proba(spelled))
    assert one.identify(wing=66).set == one.identify(wing=66, sex="unknown").set


def test_identify_says_that_a_sum_of_other_traits_is_not_used():
    table = X[["wing"]].assign(tail=X.wing[::-1].to_numpy(), total=lambda t: t.sum(axis=1))
    table["total"] = table["wing"] + table["tail"]
    assert "Not used: total" in str(Classifier().fit(table, Y).identify(total=133, tail=66))


def test_the_command_line_takes_text_when_it_is_named_or_all_there_is(command, no_report):
    table = X.drop(columns="idle").assign(species=Y, site=np.array(["x", "y", "y"])[Y])
    table["genus"] = np.array(["Sylvia", "Sylvia", "Iduna"])[Y]
    table.to_csv("birds.csv", index=False)
    table.drop(columns="wing").to_csv("words.csv", index=False)

    def fit(arguments):
        said = command(f"fit {arguments} --label species --inference exact --out m --overwrite")
        return said, jsc.load("m").traits_

    said, traits = fit("birds.csv")
    assert traits == ["wing"] and "add --categorical legs,notch" in said
    assert fit("words.csv")[1] == ["legs", "notch"]
    assert fit("birds.csv --traits wing,site")[1] == ["wing", "site"]
    assert fit("birds.csv --categorical all")[1] == ["wing", "legs", "notch"]
    assert fit("birds.csv --categorical legs")[1] == ["wing", "legs"]
    assert "for: legs pink" in command("identify m legs=PINK")
    Path("new.csv").write_text("wing,legs\n66,Grey\n66,grey\n66,\n66,blue\n")
    with warnings.catch_warnings(action="always"):
        assert "'blue' was not seen" in command("predict m new.csv --out sets.csv")
    assert pd.read_csv("sets.csv")["traits_used"].tolist() == [2, 2, 1, 1]
