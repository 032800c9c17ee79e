"""Intervals, rounding and ranks in the estimator, files and commands. All rows are simulated."""

import pickle
import re
from functools import cache, partial

import numpy as np
import oracles
import pandas as pd
import plain_censored
import pytest
from matplotlib.figure import Figure
from scipy import special

import jsetclass as jsc
from benchmarks import censoring

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
Bayes = partial(jsc.BayesSetClassifier, chains=2, draws=300, progress=False)
FAT = ["none", "some", "much"]
INF = np.inf


def birds(seed=0, n=60):
    rng = np.random.default_rng(seed)
    y = np.arange(n) % 3
    X = np.array([[66, 2.5, -0.6], [68, 2, 0], [70, 3.2, 0.7]])[y] + rng.normal(size=(n, 3))
    return pd.DataFrame(X, columns=["wing", "lead", "fat"]), np.array(["a", "b", "c"])[y]


def as_recorded(X):
    lead = X["lead"].round(2).astype(object).mask(X["lead"] < 2, "< LOD").mask(X["lead"] > 4, ">4")
    fat = pd.cut(X["fat"], [-INF, -0.5, 0.5, INF], labels=FAT)
    return pd.DataFrame({"wing": X["wing"].round(), "lead": lead, "fat": fat})


@cache
def fitted():
    X, y = birds()
    return Bayes(resolution={"wing": 1}, detection_limit={"lead": 2}).fit(as_recorded(X), y)


@pytest.mark.parametrize(
    ("text", "ends"),
    [
        ("<0.01", (-INF, 0.01)),
        (" <= -2e3", (-INF, -2000)),
        ("\u2265 5", (5, INF)),
        ("<LOD (0.5)", (-INF, 0.5)),
        ("(1.5, 2]", (1.5, 2)),
        ("(-inf, 2.0]", (-INF, 2)),
        ("[1;2]", (1, 2)),
    ],
)
def test_how_intervals_are_written(text, ends):
    rows = as_recorded(birds(1, 2)[0])
    written, meant = (rows.assign(lead=[cell] * len(rows)) for cell in (text, pd.Interval(*ends)))
    np.testing.assert_array_equal(fitted().predict_proba(written), fitted().predict_proba(meant))


def test_the_ways_to_say_below_the_limit():
    rows = as_recorded(birds(1, 2)[0])
    found = [
        fitted().predict_proba(rows.assign(lead=text)) for text in ("< LOD", "<loq", "BDL", "<DL")
    ]
    assert not np.ptp(found, axis=0).any()


@pytest.mark.parametrize("text", ["<", "<b>", "<nan", "8..3", "5-3", "2024-05", "[2, 1]", "<inf"])
def test_what_is_no_interval(text):
    with pytest.raises(ValueError, match="lead"):
        fitted().predict_proba(as_recorded(birds(1, 2)[0]).assign(lead=text))


def test_every_way_to_write_a_cell_gives_scipys_probabilities():
    X, y = birds()
    clf = Bayes(inference="auto", detection_limit={"lead": 1.5}).fit(X, y)
    cells = ["<1.5", "< LOD", pd.Interval(-INF, 1.5), pd.Interval(2.0, 3.0), ">3", 2.2]
    rows = pd.DataFrame({"wing": 68.0, "lead": [*cells, pd.Interval(2.2, 2.2)], "fat": np.nan})
    ends = [(-INF, 1.5)] * 3 + [(2, 3), (3, INF), (2.2, 2.2 + 1e-7), (2.2, 2.2 + 1e-7)]
    expected = np.empty((7, 3))
    for c, name in enumerate(clf.classes_):
        mean, kappa, df, scale = oracles.niw_posterior(X[y == name].to_numpy(), clf.model_.prior)
        law = (mean, scale * (kappa + 1) / (kappa * (df - 2)), df - 2)
        for i, (low, high) in enumerate(ends):
            row = np.array([68, low, -INF]), np.array([68, high, INF])
            expected[i, c] = plain_censored.scipy_box(*row, *law)
    np.testing.assert_allclose(clf.predict_proba(rows), special.softmax(expected, 1), atol=1e-3)
    assert clf.predict_table(rows)["traits_used"].tolist() == [2] * 7
    # No fitted row had an interval here, so the costs are those of a missing value.
    b = clf.predict_b(rows)[:, 0]
    assert b[0] == clf.predict_b(rows.assign(lead=np.nan))[0, 0]


@pytest.mark.slow
def test_rounding_and_ranks_are_the_intervals_that_they_stand_for():
    X, y = birds()
    given = as_recorded(X)
    spelled = given.assign(
        wing=pd.arrays.IntervalArray.from_arrays(given["wing"] - 0.5, given["wing"] + 0.5),
        lead=given["lead"].replace("< LOD", "<2"),
        fat=pd.cut(given["fat"].cat.codes, [-INF, 0.5, 1.5, INF]),
    )
    twin = Bayes().fit(spelled, y)
    np.testing.assert_allclose(twin.loo_proba_, fitted().loo_proba_, atol=1e-6)
    as_text = given.assign(fat=given["fat"].astype(str))
    np.testing.assert_allclose(twin.predict_proba(spelled), fitted().predict_proba(as_text), 1e-5)


def test_a_fit_with_intervals_is_told_saved_and_explained(tmp_path):
    clf = fitted()
    new, truth = birds(1, 30)
    new = as_recorded(new)
    summary = " ".join(clf.summary().split())
    assert (
        "Gibbs" in summary and "intervals in 'lead'; 'wing' rounded to 1; 'fat' ordinal" in summary
    )
    assert not any("LOD" in warning for warning in clf.warnings_)
    for twin in (jsc.load(jsc.save(clf, tmp_path)), pickle.loads(pickle.dumps(clf))):
        pd.testing.assert_frame_equal(twin.predict_table(new), clf.predict_table(new))
        assert twin.summary() == clf.summary()
    assert twin.calibrate(new, truth).predict_set(new.assign(wing=np.nan)).any(axis=1).all()
    answer = clf.identify(lead="<2", fat="much")
    assert answer.measurements.to_dict() == {"lead": "<2", "fat": "much"}
    assert answer.next_traits.index.tolist() == ["wing"] and "fat much" in str(answer)


def test_a_limit_that_is_not_given_is_the_least_value_with_a_note():
    X, y = birds()
    given = as_recorded(X).assign(never="< LOD")
    least = X["lead"].round(2)[X["lead"] >= 2].min()
    with pytest.warns(jsc.JSetClassWarning, match=rf"least fitted value \(lead {least:g}\)"):
        clf = Bayes(resolution={"wing": 1}).fit(given, y)
    assert clf.traits_ == ["wing", "lead", "fat"]
    written = given.assign(lead=given["lead"].replace("< LOD", f"<{least}"))
    np.testing.assert_array_equal(clf.predict_proba(given), clf.predict_proba(written))
    with pytest.warns(jsc.JSetClassWarning, match=r"least fitted value \(wing 6"):
        clf.predict_proba(given[:1].assign(wing="< LOD"))


def test_scores_keep_their_unit_and_a_new_one_goes_to_the_nearest():
    X, y = birds()
    scores = X.assign(fat=pd.cut(X["fat"], [-INF, -0.5, 0.5, INF], labels=[10, 20, 50]))
    clf = Bayes().fit(scores, y)
    assert 15 < clf.model_.prior.mean[2] < 35
    found = clf.predict_proba(X[:4].assign(fat=[10, 22, 50, 90]))
    cells = [pd.Interval(-INF, 15), pd.Interval(15, 35), *[pd.Interval(35, INF)] * 2]
    bounds = np.full((2, 4, 3), np.nan)
    bounds[..., 2] = np.transpose([(cell.left, cell.right) for cell in cells])
    log_f = clf.model_.log_likelihood(X[:4], bounds=tuple(bounds)).log_f
    np.testing.assert_allclose(found, special.softmax(log_f, axis=1), atol=1e-6)


def test_ordered_numbers_stay_numbers_for_a_model_that_takes_no_intervals():
    X, y = birds()
    X = X.round()
    ordered = X.astype({"fat": pd.CategoricalDtype(np.unique(X["fat"]), ordered=True)})
    plain = Bayes(inference="exact").fit(X, y).loo_proba_
    np.testing.assert_array_equal(Bayes(inference="exact").fit(ordered, y).loo_proba_, plain)


@pytest.mark.parametrize(
    ("settings", "columns", "message"),
    [
        (
            {"inference": "exact"},
            ["lead"],
            r"'lead', row \d+ is an interval.*inference='auto' does",
        ),
        ({"inference": "exact"}, ["fat"], "'fat' is an ordinal trait. The closed form"),
        ({"inference": "exact", "resolution": 1}, ["wing"], "resolution makes each value an"),
        ({"resolution": {"fat": 1}}, ["fat"], "'fat', which is no numeric trait"),
        ({"resolution": {"wing": 0}}, ["wing"], "resolution is 0 for 'wing'; give a positive"),
        ({"resolution": {"wig": 1}}, ["wing"], "'wig', which is no column of X"),
        ({"detection_limit": [2]}, ["lead"], "give a number, or a dict"),
    ],
)
def test_what_cannot_work_is_refused_by_name(settings, columns, message):
    X, y = birds()
    with pytest.raises(ValueError, match=message):
        Bayes(**settings).fit(as_recorded(X)[columns], y)


def test_a_rank_must_be_on_its_scale():
    with pytest.raises(ValueError, match=r"row 0: 'lots' is not on .* use one of 'none', 'some'"):
        fitted().predict(as_recorded(birds()[0]).assign(fat="lots"))


@pytest.mark.slow
def test_an_instruments_export_from_fit_to_identify(command, tmp_path):
    X, y = birds()
    given = as_recorded(X).assign(species=y, mercury="< LOD")
    given["lead"] = [str(cell).replace(".", ",").replace(">4", "> 4,0") for cell in given["lead"]]
    given.to_csv(tmp_path / "x.csv", sep=";", decimal=",", index=False)
    flags = "--resolution Wing=1 --ordinal fat=none,some,much --chains 2 --draws 300"
    said = command(f"fit x.csv --label species --out m --detection-limit lead=2 {flags}")
    assert "left out mercury: beyond a limit in every row" in said
    np.testing.assert_allclose(jsc.load(tmp_path / "m").loo_proba_, fitted().loo_proba_, atol=1e-9)
    page = (tmp_path / "m/report.html").read_text()
    assert "(&lt;2 to " in page and "rounded to 1" in page and "(none to " in page
    command("predict m x.csv --out sets.csv")
    found = pd.read_csv(tmp_path / "sets.csv", sep=";", decimal=",")
    expected = fitted().predict_proba(as_recorded(X))
    np.testing.assert_allclose(found[["p_a", "p_b", "p_c"]], expected, atol=1e-4)
    assert found["lead"].tolist() == given["lead"].tolist()
    spoken = {
        command(f"identify m {lead} fat=Much") for lead in ("lead<2", "lead=<=2", "lead=<LOD")
    }
    assert len(spoken) == 1 and "fat much" in spoken.pop()
    assert "'lots' is not on this ordinal trait's scale" in command("identify m fat=lots")
    assert "--ordinal fat=low,medium,high" in command("fit x.csv --label species --ordinal fat")
    assert "is an interval. The closed form" in command(
        "fit x.csv --label species --inference exact"
    )


@pytest.mark.slow
def test_in_the_report_a_trait_that_one_row_has_above_its_limit_tells_nothing(tmp_path):
    X, y = birds(n=30)
    # Both are drawn at one value, the limit, in every row.
    X["tin"] = [28.52] + ["< LOD"] * 29
    X["zinc"] = np.where(y == "b", 5, np.array("<5", object))
    clf = Bayes().fit(X, y)
    page = jsc.report.write_report(clf, tmp_path / "page.html", X, y).read_text()
    alone = dict(re.findall(r'"Trait">(\w+)</td><td data-name="Right by itself">(\d+)%', page))
    # Tin is no better than a blind guess. Zinc tells one of the three classes from the other two.
    assert (alone["tin"], alone["zinc"]) == ("33", "67")
    ax = jsc.report.plot_regions(clf, X, y, ["tin", "wing"], resolution=9, ax=Figure().subplots())
    assert ax.get_xlim()[0] < 28.5 and ax.get_xlim()[1] > 28.6


def test_a_slip_among_intervals_is_reported_and_ranges_are_a_trait(command, tmp_path):
    lead = ["< LOD"] * 9 + ["2.5", "3.5", "<O.5"]
    table = pd.DataFrame({"kind": ["a", "b"] * 6, "lead": lead, "years": ["<1", "1-2", ">2"] * 4})
    table.to_csv(tmp_path / "x.csv", index=False)
    said = command("fit x.csv --label kind")
    assert "line 13: '<O.5' is not a number" in said and "--traits): lead, years" in said


def test_auto_takes_intervals_on_the_command_line(command, tmp_path, no_report):
    X, y = birds()
    as_recorded(X).assign(species=y).to_csv(tmp_path / "x.csv", index=False)
    said = command("fit x.csv --label species --auto --summary")
    assert "auto family" in said and "fit with --detection-limit" in said
    (tmp_path / "new.csv").write_text("wing,lead,fat\n66,<2,0\n")
    assert "traits_used" in command("predict x-model new.csv")


@pytest.mark.slow
def test_bounds_beat_each_habit_on_new_rows():
    losses = pd.DataFrame([censoring.log_losses(0.5, seed, new=600) for seed in range(3)]).mean()
    assert losses["uncensored"] < losses["censored"] < losses.drop(["censored", "uncensored"]).min()
