"""From a spreadsheet to a named bird. All rows but the penguins are simulated."""

import io
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import commands
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import stats

import jsetclass as jsc

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")


def birds(seed, n=90):
    rng = np.random.default_rng(seed)
    kind = np.arange(n) % 3
    means = np.array([[66, 17, 12], [68, 15.5, 12], [77, 14, 18]])
    table = pd.DataFrame(
        rng.normal(means[kind], [1.5, 0.4, 1]).round(1), columns=["wing", "bill", "mass"]
    )
    table.insert(0, "species", np.array(["reed", "marsh", "garden"])[kind])
    table.insert(0, "ring", [f"R{seed}{i:03}" for i in range(n)])
    return table


BIRDS = birds(0)
TRAITS = ["wing", "bill", "mass"]


def run(command, code=0, **options):
    result = commands.run(*shlex.split(command), **options)
    assert result.exit_code == code, result.output
    return result


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("journey")
    table = BIRDS.copy()
    table.loc[4, "species"] = "garden"
    table.to_csv(folder / "birds.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        run("fit birds.csv --label species --auto")
        run("fit birds.csv --label species --inference exact --out exact")
    return folder


@pytest.fixture(autouse=True)
def in_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)


def test_the_defaults_are_safe_and_other_flags_override_them(no_report):
    clf = jsc.load("birds-model")
    assert clf.model_.family == "auto" and "marginal guarantee" in clf.summary()
    new = pd.DataFrame([[67, 16.2, 12], [660, 17, 12]], columns=TRAITS)
    assert clf.predict_set(new).any(axis=1).tolist() == [True, False]
    run("fit birds.csv --label species --auto --family normal --weights class --drop mass")
    clf = jsc.load("birds-model-2")
    assert (clf.model_.inference, clf.traits_) == ("exact", ["wing", "bill"])


def test_only_the_papers_rule_spends_delta_on_empty_sets(no_report):
    apart = BIRDS.assign(wing=BIRDS["wing"] + 9 * (np.arange(90) % 3), genus=BIRDS["species"])
    apart.to_csv("apart.csv", index=False)
    flags = "fit apart.csv --label species --block genus --inference exact"
    assert "Empty sets  4.4%" in run(f"{flags} --paper").stdout
    assert "Empty sets  0.0%" in run(f"{flags} --summary").stdout


def test_unlabelled_rows_are_classified_and_a_total_or_a_note_is_passed_over(no_report):
    table = BIRDS.astype(object)
    table.loc[[2, 5, 8], "species"] = ["", "?", "-"]
    table.loc[90] = ["", "measured in May", "", "", ""]
    table.loc[91] = ["Total", "", *BIRDS[TRAITS].sum()]
    result = run(
        "fit - --label species --inference exact --out some", input=table.to_csv(index=False)
    )
    assert "line 93 looks like a total" in result.stderr
    assert "no row labelled 'measured in May' has any of the traits" in result.stderr
    assert jsc.load("some").classes_.tolist() == ["garden", "marsh", "reed"]
    found = pd.read_csv("some/unlabelled_sets.csv")
    assert found["line"].tolist() == [4, 7, 10] and set(found["set"]) == {"garden"}


def test_repeated_animals_are_left_out_whole_unless_that_is_declined(no_report):
    BIRDS.assign(ring=np.arange(90) % 15).to_csv("again.csv", index=False)
    flags = "fit again.csv --label species --inference exact"
    assert "give --groups none" in run(f"{flags} --out found").stderr
    assert "give --groups" not in run(f"{flags} --groups ring --out named").stderr
    np.testing.assert_allclose(jsc.load("found").loo_proba_, jsc.load("named").loo_proba_)
    for declined in ("--groups none", "--no-mend", "--paper"):
        assert "leaving out each row" in run(f"{flags} --summary {declined}").stdout


def test_any_model_answers_from_the_traits_present():
    Path("few.csv").write_text("ring,wing,bill\na,77,14\nb,,17\nc,,\n")
    result = run("predict exact few.csv")
    found = pd.read_csv(io.StringIO(result.stdout))
    assert found["traits_used"].tolist() == [2, 1, 0] and "no column 'mass'" in result.stderr
    assert found["most_probable"][:2].tolist() == ["garden", "reed"] and found["set_size"][2] == 3
    assert list(found)[-2:] == ["wing", "bill"]


def test_results_come_in_the_format_that_the_name_asks_for():
    Path("eu.csv").write_bytes("ring;note;wing;bill;mass\n007;=på;66,50;17;12\n".encode("cp1252"))
    for suffix in ("csv", "xlsx", "parquet", "tsv"):
        run(f"predict exact eu.csv --out answer.{suffix}")
    line = Path("answer.csv").read_text("cp1252").splitlines()[1]
    assert re.fullmatch(r"007;'=på;reed;1;reed;\d,\d+.*;66,50;17;12", line)
    assert "007\t" in Path("answer.tsv").read_text("cp1252")
    cells = openpyxl.load_workbook("answer.xlsx").active[2]
    assert [cells[i].value for i in (0, 1, 2, -3)] == ["007", "=på", "reed", 66.5]
    assert cells[1].data_type == "s"
    assert pd.read_parquet("answer.parquet").loc[0, ["ring", "wing"]].tolist() == ["007", 66.5]
    assert "cannot be written" in run("predict exact eu.csv --out answer.xls", code=1).stderr


def test_calibrate_gives_the_estimators_guarantee_and_keeps_the_pictures():
    held = birds(1)
    held.to_csv("held.csv", index=False)
    assert "exact on held-out rows" in run("calibrate exact held.csv --label species").stdout
    right = jsc.load("exact").retune(guarantee="marginal").calibrate(held, held["species"])
    assert jsc.load("exact-calibrated").reward_.b == right.reward_.b
    before, after = (
        Path(name, "report.html").read_text() for name in ("exact", "exact-calibrated")
    )
    assert after.count("<img") == before.count("<img") >= 4
    assert "R0004 (line 6)" in before and "R0004 (line 6)" in after
    held.assign(species="owl").to_csv("owls.csv", index=False)
    assert "line 2 has the class 'owl'" in run("calibrate exact owls.csv --label species", 1).stderr


def test_the_report_speaks_to_a_newcomer_first():
    page = Path("birds-model/report.html").read_text()
    assert re.findall("<h2.*?>(.*?)</h2>", page) == [
        *("Can it be trusted?", "Which classes are confused", "Usual measurements"),
        *("Which traits matter", "Rows to check again", "Surer, or smaller?", "For new rows"),
        "The details",
    ]
    text = re.sub(r'src="[^"]*"|<style>.*</style>', "", page, flags=re.DOTALL)
    assert "within_block" not in text and "block_covered" not in text
    reed = BIRDS.query("species == 'reed'")["wing"]
    assert f"{reed.median():.3g} ({reed.quantile(0.1):.3g} to" in text
    assert "It " in run(re.search("jsetclass (identify .*)</pre>", page)[1]).stdout


def test_identify_answers_once_or_at_a_prompt_that_survives_mistakes():
    once = run("identify birds-model wing=66 bill=17").stdout
    assert once.startswith("It is reed") or once.startswith("It is probably reed")
    assert "'wing' is given twice" in run("identify birds-model wing=66 wing=67", 1).stderr
    typed = "wing = 66 bi=17\nwingg=1\nwing=6.6cm\n660 17 -\nwing=67\nq\nwing=77\n"
    result = run("identify birds-model", input=typed)
    assert once in result.stdout and "garden (over" not in result.stdout
    assert "did you mean 'wing'" in result.stderr and "give a plain number" in result.stderr
    assert re.search(
        "outlier, unlike.*oddest measurement is wing.*Measure bill next", result.stdout, re.DOTALL
    )


def test_the_explanation_is_that_of_the_true_classes():
    """Traits are independent here, so each one's evidence is its own likelihood ratio."""
    rng = np.random.default_rng(2)
    y = np.arange(40_000) % 2
    X = pd.DataFrame(rng.normal(y[:, None] * [1, -1, 0, 4]), columns=list("abcd"))
    clf = jsc.BayesSetClassifier(inference="exact").fit(X, y)
    found = clf.identify({"a": 1.5}, b=0.5)
    np.testing.assert_allclose(np.log(found.evidence[1]), [1, -1], atol=0.06)
    assert found.probabilities[1] == pytest.approx(0.5, abs=0.02) and set(found.set) == {0, 1}
    assert "for: a 1.5; against: b 0.5" in str(found)
    edge = np.log(19) / 4
    settles = stats.norm.sf(edge - 2) + stats.norm.cdf(-edge - 2)
    assert found.next_traits.to_dict() == pytest.approx({"d": settles, "c": 0}, abs=0.06)
    assert list(found.next_traits.index) == ["d", "c"]
    with pytest.raises(ValueError, match="'a' is given twice"):
        clf.identify(a=1, A=2)


@pytest.mark.slow
def test_the_model_is_saved_whatever_the_terminal_can_print():
    BIRDS.replace("reed", "Łosoś").to_csv("fish.csv", index=False)
    command = [sys.executable, "-m", "jsetclass", "fit", "fish.csv", "--label", "species"]
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    printed = subprocess.check_output(
        [*command, "--inference", "exact", "--summary"], env=environment
    )
    assert rb"\u0141oso" in printed and "Łosoś" in jsc.load("fish-model").classes_


def test_a_label_that_looks_like_a_setting_is_printed_as_it_is(tmp_path):
    birds(0).replace({"reed": "delta=0.5"}).to_csv(tmp_path / "birds.csv", index=False)
    arguments = ("--label", "species", "--out", tmp_path / "out", "--summary", "--delta", 0.001)
    said = " ".join(commands.run("fit", tmp_path / "birds.csv", *arguments).output.split())
    assert "delta=0.5 (30)" in said and "at --delta 0.001" in said
