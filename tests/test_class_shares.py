"""Sets, rates and estimates for a population whose class shares are not the table's."""

import pickle

import as_the_paper
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.ensemble import RandomForestClassifier
from sklearn.naive_bayes import GaussianNB

import jsetclass as jsc

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
NAMES = np.array(["blyth", "marsh", "paddy", "reed"])
MEANS = np.array([[0, 0], [6, 0], [7.5, 0], [6.7, 1.3]])
TABLE = [700, 100, 100, 100]
FIELD = np.array([0.1, 0.3, 0.3, 0.3])


def rows(seed, counts):
    y = np.repeat(range(4), counts)
    values = MEANS[y] + np.random.default_rng(seed).normal(size=(len(y), 2))
    return pd.DataFrame(values, columns=["wing", "bill"]), y


def bayes(**settings):
    settings = {"inference": "auto", "guarantee": "marginal", "progress": False} | settings
    return as_the_paper.Bayes(**settings)


def wrapper(**settings):
    return as_the_paper.Wrapper(GaussianNB(), **{"guarantee": "marginal"} | settings)


def missed(sets, y):
    return 1 - sets[np.arange(len(y)), y].mean()


@pytest.fixture(scope="module")
def clf():
    X, y = rows(0, TABLE)
    return bayes(allow_empty=False).fit(X, NAMES[y])


NEW, TRUTH = rows(1, [20] * 4)


@pytest.mark.parametrize("make", [bayes, wrapper])
@pytest.mark.parametrize("prior", [FIELD, "estimate"], ids=["given", "estimated"])
def test_sets_cover_the_population_that_is_named(make, prior):
    found = []
    for seed in range(12):
        fitted = make().fit(*rows(seed, TABLE))
        new, y = rows(100 + seed, (3000 * FIELD).astype(int))
        found.append(
            [
                missed(fitted.predict_set(new), y),
                missed(fitted.predict_set(new, class_prior=prior), y),
                fitted.rates(class_prior=FIELD).loc["covered", "rate"],
            ]
        )
    ignored, true, reported = np.mean(found, axis=0)
    assert ignored > 0.12
    assert 0.04 < true < 0.057 and 0.04 < reported <= 0.05


@pytest.mark.parametrize(
    "settings",
    [
        {"guarantee": None},
        {"guarantee": "per_class"},
        {"confidence": 0.8},
        {"temperature": "auto"},
        {"reward": jsc.rewards.Adaptive(None)},
        {"blocks": [0, 1, 1, 2]},
    ],
)
def test_other_rules_and_missing_values_follow_the_shares(settings):
    fitted = bayes(**settings).fit(*rows(0, [2100, 300, 300, 300]))
    new, y = rows(1, [0, 2000, 500, 1500])
    for X in (new, new.assign(bill=np.nan)):
        sets = fitted.predict_set(X, class_prior=[0, 4.0, 1, 3])
        assert 0.015 < missed(sets, y) < 0.07 and not sets[:, 0].any()


@pytest.mark.parametrize("criterion", ["covered", "block_covered"])
def test_weighted_sets_are_those_of_the_definition(criterion):
    """Podkopaev & Ramdas: weigh each row by new share over old, and count the new row too."""
    X, y = rows(0, [60, 30, 20, 40])
    fitted = wrapper(criterion=criterion, eps=1.0, delta=0.15, blocks=[0, 1, 2, 3]).fit(X, y)
    weight = FIELD / np.bincount(y)

    def scores(proba):
        proba = proba * weight / (proba @ weight)[:, None]
        return proba / (1 - proba)  # with one class a block, b is a cut-off on the odds

    known = scores(fitted.loo_proba_)[np.arange(len(y)), y[fitted.loo_rows_]]
    new = scores(fitted.predict_proba(NEW))
    no_better = (known <= new[..., None]) @ weight[y[fitted.loo_rows_]]
    p = (no_better + weight) / (1 + weight)
    np.testing.assert_allclose(fitted.predict_p_values(NEW, class_prior=FIELD), p, atol=1e-6)
    np.testing.assert_array_equal(fitted.predict_set(NEW, class_prior=FIELD), p > 0.15)


def test_probabilities_follow_bayes_rule(clf):
    expected = clf.predict_proba(NEW) / clf.class_prior_ * FIELD
    expected /= expected.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(clf.predict_proba(NEW, class_prior=FIELD), expected)
    np.testing.assert_array_equal(clf.predict(NEW, class_prior=FIELD), NAMES[expected.argmax(1)])


@pytest.mark.parametrize(
    "prior",
    [
        ["marsh", "reed"],
        {"reed", "marsh"},
        np.array(["reed", "marsh"]),
        pd.Series(["reed", "marsh", "reed"]),
        {"marsh": 2, "reed": 2},
        pd.Series({"reed": 0.5, "marsh": 0.5}),
        [0, 1, 0, 1],
        jnp.array([0, 0.5, 0, 0.5]),
        pd.DataFrame({"share": 0.5, "low": 0, "high": 1}, ["reed", "marsh"]),
        [False, True, False, True],
        [["marsh", "reed"]] * len(NEW),
        np.tile([False, True, False, True], (len(NEW), 1)),
        pd.DataFrame({"reed": 1.0, "marsh": 1.0}, NEW.index),
        pd.Series([{"marsh": 1, "reed": 1}] * len(NEW)),
    ],
)
def test_every_way_to_write_a_species_list(clf, prior):
    sets = clf.predict_set(NEW, class_prior=prior)
    np.testing.assert_array_equal(sets, clf.predict_set(NEW, class_prior=[0, 0.5, 0, 0.5]))
    assert not sets[:, [0, 2]].any() and sets.any(axis=1).all() and not sets[:, 1].all()


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        (["reed", "sedge"], "names 'sedge'"),
        ({"reed": 1, "sedge": 1}, "names 'sedge'"),
        ({"reed": -1}, "class 'reed'"),
        ({"reed": 0}, "zero for every class"),
        ([], "empty list"),
        ([1, 2], "one value for each"),
        (np.ones((3, 4)), "3 rows and X has 80"),
        (np.ones((80, 3)), "3 columns"),
        (np.zeros((80, 4)), "in row 0"),
        ([["reed"]] * 79 + [["sedge"]], "in row 79"),
    ],
)
def test_a_bad_prior_is_refused(clf, prior, cause):
    with pytest.raises(ValueError, match=cause):
        clf.predict_set(NEW, class_prior=prior)


def test_whole_numbers_that_could_be_classes_or_shares():
    fitted = bayes().fit(*rows(0, [50] * 4))
    assert not fitted.predict_set(NEW, class_prior=[1, 3])[:, [0, 2]].any()
    with pytest.raises(ValueError, match="could be the classes or their shares"):
        fitted.predict_set(NEW, class_prior=[0, 1, 2, 3])


def test_a_row_is_answered_under_its_own_list(clf):
    lists = [["marsh", "reed"], {"paddy": 3, "reed": 1}, ["paddy"], None] * 20
    table = clf.predict_table(NEW, class_prior=lists)
    for i, prior in enumerate(lists[:4]):
        alone = clf.predict_table(NEW[i::4], class_prior=prior or "proportional")
        pd.testing.assert_frame_equal(table[i::4], alone)


@pytest.mark.parametrize("calibrated", [False, True])
def test_sets_cover_when_every_row_has_shares_of_its_own(calibrated):
    fitted = bayes().fit(*rows(0, [2100, 600, 600, 600]))
    if calibrated:
        fitted.calibrate(*rows(2, [500] * 4))
    rng = np.random.default_rng(0)
    shares = rng.dirichlet([0.2, 0.6, 0.6, 0.6], 6000)
    y = (shares.cumsum(axis=1) < rng.random((6000, 1))).sum(axis=1)
    new = pd.DataFrame(MEANS[y] + rng.normal(size=(6000, 2)), columns=NEW.columns)
    new.loc[::3, "bill"] = np.nan
    sets = fitted.predict_set(new, class_prior=shares)
    assert 0.035 < missed(sets, y) < 0.06
    assert sets.sum() < 0.85 * fitted.predict_set(new, class_prior=shares.mean(axis=0)).sum()


def test_a_classifier_that_gives_zero_to_every_listed_class():
    forest = as_the_paper.Wrapper(RandomForestClassifier(10, random_state=0)).fit(
        *rows(0, [40] * 4)
    )
    proba = forest.predict_proba(NEW[:20], class_prior={1, 2})
    np.testing.assert_allclose(proba[:, 1:3].sum(axis=1), 1)


def test_a_bird_of_an_unlisted_class_is_an_outlier(clf):
    bird = {"wing": -1.0, "bill": 0.0}
    assert not clf.identify(bird).stranger
    found = clf.identify(bird, class_prior=["paddy", "reed"])
    assert found.stranger and found.odd_trait == "wing" and found.ruled_out == ("blyth", "marsh")
    assert "every class that the prior allows" in str(found)
    assert "far more like blyth, which the prior rules out" in str(found)
    assert clf.identify(wing=6.0, class_prior=["paddy", "reed"]).resembles is None
    assert clf.identify(wing=6.9, class_prior=["paddy", "reed"]).set in [
        ("paddy", "reed"),
        ("reed", "paddy"),
    ]
    assert clf.identify(wing=6.9, class_prior=["paddy"]).set == ("paddy",)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"guarantee": None},
        {"guarantee": "per_class"},
        {"temperature": "auto"},
        {"guarantee": None, "weights": "rare"},
        {"guarantee": "per_class", "criterion": "block_covered", "blocks": [0, 1, 1, 2]},
    ],
)
@pytest.mark.parametrize(
    "prior", [{"blyth": 1, "marsh": 1, "paddy": 0, "reed": 1}, {*NAMES} - {"paddy"}]
)
def test_a_class_with_no_prior_is_in_no_set(settings, prior, tmp_path):
    X, y = rows(0, [300] * 4)
    fitted = bayes(**settings).fit(X, NAMES[y]).retune(class_prior=prior)
    new, truth = rows(1, [1000, 1000, 0, 1000])
    for again in (jsc.load(jsc.save(fitted, tmp_path)), pickle.loads(pickle.dumps(fitted))):
        sets = again.predict_set(new)
        assert not sets[:, 2].any() and 0.025 < missed(sets, truth) < 0.075
        assert again.class_prior == prior and "Ruled out   'paddy'" in again.summary()
    assert fitted.class_weights_[2] == 0 and not any("paddy" in w for w in fitted.warnings_)


def test_the_report_does_not_blame_the_rows_of_a_class_that_is_ruled_out(tmp_path):
    X, y = rows(0, [60] * 4)
    fitted = bayes(class_prior=["blyth", "marsh"]).fit(X, NAMES[y])
    page = jsc.report.write_report(fitted, tmp_path / "page.html").read_text()
    assert "No fitted row stands out" in page and "all traits is wrong for 0.0%" in page


def test_a_prior_at_fit_says_whose_rate_is_reported():
    fitted = bayes(class_prior=FIELD).fit(*rows(0, TABLE))
    new, y = rows(1, (5000 * FIELD).astype(int))
    (warning,) = (text for text in fitted.warnings_ if "prior's shares" in text)
    stated = float(warning.split("these sets miss ")[1].split("%")[0]) / 100
    assert stated == pytest.approx(missed(fitted.predict_set(new), y), abs=0.04)
    assert stated > 0.1 and "Population" in fitted.summary()


@pytest.mark.parametrize(("guarantee", "words"), [(None, "far more"), ("marginal", "every set")])
def test_a_common_class_with_few_rows_is_named(guarantee, words):
    fitted = bayes(guarantee=guarantee).fit(*rows(0, [100, 100, 100, 6]))
    with pytest.warns(jsc.JSetClassWarning, match=f"class 3 has 70% .* only 6 rows.*{words}"):
        sets = fitted.predict_set(NEW, class_prior=[0.1, 0.1, 0.1, 0.7])
    assert sets[:, 3].all() == bool(guarantee)


@pytest.mark.parametrize(
    ("make", "table", "size", "hidden"),
    [
        (bayes, 40, 2000, []),
        (bayes, 400, 60, []),
        (bayes, 150, 500, ["bill"]),
        (lambda: bayes(temperature=0.3), 150, 500, []),
        (wrapper, 100, 500, []),
    ],
)
@pytest.mark.slow
def test_intervals_of_class_shares_hold(make, table, size, hidden):
    shares = np.array([0.0, 0.6, 0.1, 0.3])
    held, widths, estimates = [], [], []
    for seed in range(25):
        counts = np.random.default_rng(seed).multinomial(size, shares)
        new = rows(100 + seed, counts)[0].assign(**dict.fromkeys(hidden, np.nan))
        found = make().fit(*rows(seed, [table] * 4)).class_shares(new)
        held.append((found["low"] <= shares) & (shares <= found["high"]))
        widths.append(found["high"] - found["low"])
        estimates.append(found["share"])
    assert np.mean(held, axis=0).min() >= 0.88 and np.mean(held) > 0.93
    np.testing.assert_allclose(np.mean(estimates, axis=0), shares, atol=0.07)
    if table >= 100 and not hidden:  # elsewhere the shares are barely identified
        assert (np.mean(widths, axis=0)[1:] < 6.5 * np.std(estimates, axis=0)[1:]).all()


def test_classes_that_are_never_confused_get_clopper_and_pearsons_interval():
    X, y = rows(0, [3000, 3000, 0, 0])
    found = bayes().fit(X.assign(wing=X.wing + 50 * y), y)
    new, y = rows(1, [34, 6, 0, 0])
    found = found.class_shares(new.assign(wing=new.wing + 50 * y)).loc[1]
    exact = stats.binomtest(6, 40).proportion_ci()
    np.testing.assert_allclose(found, [6 / 40, exact.low, exact.high], atol=0.02)


def test_an_estimate_from_a_few_rows_says_that_it_is_rough(clf):
    with pytest.warns(jsc.JSetClassWarning, match="say little about the class shares"):
        clf.predict_set(NEW[::30], class_prior="estimate")


def test_copies_of_a_row_in_one_group_narrow_no_interval(clf):
    once = clf.class_shares(NEW)
    copies = clf.class_shares(pd.concat([NEW] * 10), groups=np.tile(NEW.index, 10))
    np.testing.assert_allclose(copies, once, atol=0.05)


def test_the_command_line_takes_lists_shares_and_estimates(clf, command, tmp_path):
    model = jsc.save(clf, tmp_path)
    lists = ["marsh,reed", "Paddy=3,reed=1", "paddy | reed", ""] * 20
    NEW.assign(site=lists).to_csv(tmp_path / "new.csv", index=False)

    def sets(flags):
        output = command(
            f"predict {model} {tmp_path}/new.csv --out {tmp_path}/o.csv --overwrite {flags}"
        )
        return pd.read_csv(tmp_path / "o.csv")["set"].tolist(), output

    found, output = sets("--class-prior reed=3,marsh=1")
    assert found == clf.predict_table(NEW, class_prior={"reed": 3, "marsh": 1})["set"].tolist()
    rate = clf.rates(class_prior={"reed": 3, "marsh": 1}).loc["covered", "rate"]
    assert f"{rate:.1%} of sets miss" in output
    found, output = sets("--class-prior estimate")
    assert found == clf.predict_table(NEW, class_prior="estimate")["set"].tolist()
    assert f"blyth: {clf.class_shares(NEW).loc['blyth', 'share']:.1%}" in output
    by_row = [["marsh", "reed"], {"paddy": 3, "reed": 1}, ["paddy", "reed"], None] * 20
    expected = clf.predict_table(NEW, class_prior=by_row)["set"].tolist()
    assert sets("--class-prior-column site")[0] == expected
    assert "It is paddy" in command(f"identify {model} wing=7 --class-prior paddy,blyth")
    assert "Ruled out   'blyth', 'paddy'" in command(f"tune {model} --class-prior reed,marsh")
