"""A fit acts on the faults that it finds, in frames and in files. Rows are simulated."""

import pickle
from functools import partial

import commands
import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import StratifiedKFold
from sklearn.neighbors import KNeighborsClassifier

import jsetclass as jsc

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
Exact = partial(jsc.BayesSetClassifier, inference="exact")
NAMES = np.array(["reed", "marsh", "sedge"])


def birds(each=30, seed=0):
    y = np.repeat(np.arange(3), each)
    values = np.random.default_rng(seed).normal(size=(len(y), 4)) + 1.5 * np.eye(3, 4)[y]
    return pd.DataFrame(
        np.add(values, [60, 15, 22, 12]), columns=["wing", "bill", "tarsus", "mass"]
    ), y


X, Y = birds()
X = X.round(2)
NEW = birds(20, 1)[0].round(2)


@pytest.fixture(scope="module")
def clean():
    return Exact().fit(X, Y)


@pytest.fixture
def run(command, no_report):
    return lambda line: " ".join(command(line).split())


def assert_same_answers(clf, new, clean):
    np.testing.assert_allclose(clf.predict_proba(new), clean.predict_proba(NEW), atol=1e-9)


def readings(each, times, seed):
    rows, y = birds(each, seed)
    rows = rows.loc[rows.index.repeat(times)]
    return rows + 0.05 * np.random.default_rng(seed).normal(size=rows.shape), y.repeat(times)


@pytest.mark.parametrize(
    "named",
    [
        lambda rows: rows,
        lambda rows: rows.assign(ring=rows.index).reset_index(drop=True),
        lambda rows: rows.assign(probe=rows.index + 500).reset_index(drop=True),
        lambda rows: rows.assign(frog=[f"f{i}" for i in rows.index]).reset_index(drop=True),
    ],
)
def test_replicates_are_left_out_whole(named):
    rows, y = readings(12, 4, 0)
    clf = Exact().fit(named(rows), y)
    assert "puts the 144 rows in 36 groups" in clf.notes_[0] and clf.traits_ == list(X)
    np.testing.assert_allclose(clf.loo_proba_, Exact().fit(rows, y, rows.index).loo_proba_)
    assert "leaving out each row" in Exact(mend=False).fit(named(rows), y).summary()


def test_a_wrapped_classifiers_rate_holds_for_new_animals():
    (rows, y), (new, truth) = readings(40, 4, 0), readings(300, 1, 1)
    order = np.random.default_rng(0).permutation(len(y))
    true = {}
    for mend in (True, False):
        clf = jsc.SetClassifier(KNeighborsClassifier(3), mend=mend).fit(rows.iloc[order], y[order])
        true[mend] = 1 - clf.predict_set(new)[np.arange(900), truth].mean()
    assert true[True] < 0.06 and true[False] > 0.15
    clf = jsc.SetClassifier(KNeighborsClassifier(), cv=StratifiedKFold()).fit(rows, y)
    assert "give it as groups" in clf.warnings_[0]


def test_a_class_of_one_animal_keeps_rows_to_fit_on():
    rows, y = readings(12, 4, 0)
    clf = Exact().fit(rows[:100], y[:100])
    assert "The class 2 is a single group" in clf.notes_[0]
    assert clf.loo_proba_[-4:, 2].min() > 0.5


def test_traits_that_merely_part_the_classes_are_no_replicates():
    rows = X.assign(
        wing=(X.wing + 20 * Y).round(), colour=np.array(list("abcdef"))[np.arange(90) // 15]
    )
    order = np.argsort(rows.wing.to_numpy())
    clf = Exact().fit(rows.iloc[order], Y[order])
    assert clf.notes_ == [] and clf.traits_ == list(rows)


def test_the_command_line_finds_replicates_by_a_column_of_any_name(run):
    rows, y = readings(12, 4, 0)
    table = rows.assign(source=np.append(1, y[1:]), näyte=[f"N{i}" for i in rows.index])
    table = table.assign(day=list("abcd") * 36)
    table.assign(site=rows.index // 3, scaled_pc=np.arange(144) // 2 + 0.25).to_csv(
        "stones.csv", index=False
    )
    said = run("fit stones.csv --label source --inference exact --summary")
    assert "'näyte' puts the 144 rows in 36 groups" in said and "each of 36 groups" in said
    assert "in 36 groups" in run("calibrate stones-model stones.csv --label source")


@pytest.mark.parametrize("family", ["auto", "normal"])
def test_gross_entry_errors_count_as_missing_and_are_listed(family, tmp_path):
    wrong = np.zeros(X.shape, bool)
    wrong[5::9, 1] = wrong[[2, 40], [0, 3]] = True
    typed = X.mask(wrong, -999)
    typed.iloc[2, 0], typed.iloc[40, 3] = 100 * X.iloc[2, 0], X.iloc[40, 3] / 10
    make = partial(jsc.BayesSetClassifier, family=family, inference="auto", draws=100)
    clf = jsc.load(jsc.save(make().fit(typed, Y), tmp_path))
    assert_same_answers(clf, NEW, make().fit(X.mask(wrong), Y))
    assert "column 'wing', row 2 is" in clf.notes_[0] and not clf.warnings_
    listed = jsc.report.rows_to_check(clf).dropna()
    assert sorted(listed.index) == sorted(np.nonzero(wrong)[0]) and -999 in set(listed["value"])
    assert np.flatnonzero(~clf.loo_sets_.any(axis=1)).tolist() == [2, 40]


def test_the_closed_form_is_not_upset_by_an_entry_error(clean):
    typed = X.copy()
    typed.iloc[2, 0] *= 100
    moved = [
        np.abs(Exact(mend=mend).fit(typed, Y).predict_proba(NEW) - clean.predict_proba(NEW)).max()
        for mend in (True, ["replicates"])
    ]
    assert moved[0] < 0.05 and moved[1] > 0.3


@pytest.mark.parametrize(
    "numbers",
    [
        {"id": 1000 + 37 * np.random.default_rng(0).permutation(90)},
        {"Unnamed: 0": np.arange(90.0)},
        {"n": np.random.default_rng(0).permutation(150)[:90]},
    ],
)
def test_a_row_number_is_no_trait(numbers, clean, tmp_path, run):
    clf = Exact().fit(X.assign(**numbers), Y)
    assert "only numbers the rows" in clf.summary()
    for new in (NEW, NEW.assign(**dict.fromkeys(numbers, 5))):
        assert_same_answers(clf, new, clean)
    assert clf.identify(wing=60).set
    assert len(Exact(mend=False).fit(X.assign(**numbers), Y).traits_) == 5
    NEW.to_csv("new.csv", index=False)
    assert "wrote 60 rows" in run(f"predict {jsc.save(clf, tmp_path)} new.csv --out sets.csv")


def test_the_report_of_a_fit_that_has_left_out_columns(tmp_path):
    rows, y = readings(12, 4, 0)
    rows = rows.assign(frog=[f"f{i}" for i in rows.index], id=range(144)).reset_index(drop=True)
    clf = Exact().fit(rows, y)
    for name, given in (("kept", ()), ("given", (rows, y))):
        page = jsc.report.write_report(clf, tmp_path / name, *given).read_text()
        assert "only numbers the rows" in page and "only these two traits" in page


def test_whole_measurements_are_no_row_numbers():
    grams = np.random.default_rng(0).choice(np.arange(3000, 6000), 90, replace=False)
    assert Exact().fit(X.assign(g=grams, scales=grams % 7), Y).notes_ == []


@pytest.mark.parametrize("spell", ["{}".format, "{} mm".format, lambda x: f"{x}".replace(".", ",")])
def test_numbers_as_text_are_numbers(spell, clean):
    clf = pickle.loads(pickle.dumps(Exact().fit(X.map(spell), Y)))
    for new in (NEW.map(spell), NEW):
        assert_same_answers(clf, new, clean)
    assert_same_answers(clean, NEW.map(spell), clean)


def test_text_that_cannot_be_read_safely_is_refused_by_its_column(tmp_path):
    clf = jsc.load(jsc.save(Exact().fit(X.map("{} mm".format), Y), tmp_path))
    with pytest.raises(ValueError, match=r"'bill', row 0.*another unit than its column \(mm\)"):
        clf.predict(NEW.assign(bill="1.5 cm"))
    with pytest.raises(ValueError, match="column 'mass', row 0.*is ambiguous"):
        Exact().fit(X.assign(mass=[f"3,{450 + i}" for i in range(90)]), Y)


def with_units(rows, unit, under_the_header):
    if under_the_header:
        return pd.concat([pd.DataFrame({"wing": [unit]}), rows])
    return rows.assign(wing=rows.wing.map(f"{{}} {unit}".format))


@pytest.mark.parametrize("fitted_under", [False, True])
@pytest.mark.parametrize("new_under", [False, True])
def test_a_file_in_another_unit_is_refused(fitted_under, new_under, run):
    with_units(X.assign(species=NAMES[Y]), "mm", fitted_under).to_csv("birds.csv", index=False)
    run("fit birds.csv --label species --inference exact")
    for unit, words in (("mm", "wrote 60 rows"), ("cm", "convert it")):
        with_units(NEW, unit, new_under).to_csv("new.csv", index=False)
        assert words in run(f"predict birds-model new.csv --out {unit}.csv")


def test_zeros_that_may_mean_not_measured_stop_a_fit(run):
    zeros = X.assign(wing=X.wing.mask(X.index % 4 == 0, 0), fat=np.arange(90) % 7 % 6)
    with pytest.raises(ValueError, match=r"column 'wing' has zeros.*NaN.*mend=False"):
        Exact().fit(zeros, Y)
    zeros.assign(species=NAMES[Y]).to_csv("birds.csv", index=False)
    fit = "fit birds.csv --label species --drop fat --inference auto --draws 100 --summary"
    assert "give --na 0; if they are measurements, give --not-na 0" in run(fit)
    assert "Gibbs" in run(f"{fit} --na 0") and "closed form" in run(f"{fit} --not-na 0")


@pytest.mark.parametrize("label", ["U", "unknown", "Uncertain", "indet.", "reed?"])
def test_a_label_that_may_mean_unknown_stops_a_fit(label, run):
    labels = np.where(np.arange(90) % 9, NAMES[Y], label)
    with pytest.raises(ValueError, match="could mean that the class is not known"):
        Exact().fit(X, labels)
    assert len(Exact(mend=False).fit(X, labels).classes_) == 4
    X.assign(species=labels).to_csv("birds.csv", index=False)
    fit = "fit birds.csv --label species --inference exact"
    assert "give --na" in (said := run(fit)) and "give --not-na" in said
    assert "The 10 rows with no label" in run(f"{fit} --na {label}")
    assert "tells 4 classes apart" in run(f"{fit} --not-na {label}")


def test_a_letter_among_many_classes_is_a_class():
    assert len(Exact().fit(X, np.array(list("AEIOU"))[np.arange(90) % 5]).classes_) == 5


def traits_of(table, tmp_path, **flags):
    table.to_csv(tmp_path / "table.csv", index=False)
    return list(commands.rows_for_the_fit(tmp_path / "table.csv", label="species", **flags).X)


def test_a_name_alone_drops_no_measurement(tmp_path):
    rng = np.random.default_rng(0)
    kept = [f"ProcCoord{i}" for i in range(1, 7)] + ["lat_condyle", "crest elevation", "key_gap"]
    table = pd.DataFrame(rng.normal(size=(90, 9)), columns=kept).assign(species=NAMES[Y])
    table = table.assign(storied=Y % 2, banded=Y // 2, species_no=Y + 1, elevation=rng.random(90))
    table = table.assign(Lat=55 + rng.random(90), Long=12 + rng.random(90))
    table = table.assign(start_lat=table.Lat, start_lon=table.Long)
    table["band prefix"] = 1100 + 7 * (Y + (rng.random(90) < 0.3))
    assert traits_of(table, tmp_path) == [*kept, "storied", "banded"]
    assert traits_of(table, tmp_path, traits="proccoord*,Lat") == [*kept[:6], "Lat"]
    assert traits_of(table, tmp_path, drop="Proc*") == [*kept[6:], "storied", "banded"]


@pytest.mark.parametrize("parts", [["height", "width"], ["left", "right"]])
def test_a_long_table_whose_traits_overlap_is_not_pooled(parts, tmp_path):
    wide = pd.DataFrame(np.random.default_rng(0).normal(25, size=(90, 2)), columns=parts)
    wide = wide.assign(shell=[f"s{i}" for i in range(90)], species=NAMES[Y])
    long = wide.melt(["shell", "species"], var_name="part", value_name="mm")
    if parts[0] == "left":
        with pytest.raises(ValueError, match="give --layout long.*give --layout wide"):
            traits_of(long, tmp_path)
        assert traits_of(long, tmp_path, layout="wide") == ["mm"]
    assert traits_of(long, tmp_path, **{"layout": "long"} if parts[0] == "left" else {}) == parts


def test_an_unknown_kind_of_fault_is_refused():
    with pytest.raises(ValueError, match="mend.*'typos'.*'replicates'"):
        Exact(mend="typos").fit(X, Y)
