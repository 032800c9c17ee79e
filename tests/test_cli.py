import base64
import io
import json
import re
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from commands import run

import jsetclass as jsc

X, Y, BLOCKS = jsc.datasets.load_penguins()
HOSTILE = "=<script>alert(1)</script>$\\bad{$"
Y = Y.replace("Gentoo_male", HOSTILE)
BLOCKS = BLOCKS | {HOSTILE: "Gentoo"}
BIRDS = X.assign(
    kind=Y, species=Y.map(BLOCKS), year=2000 + X.index.str[3:5].astype(int)
).reset_index()
PRIOR = {"mean": [44, 17, 200, 4200], "kappa": 0.1, "df": 9, "scale": np.diag([9, 1, 50, 1e5])}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli")
    BIRDS.to_csv(folder / "birds.csv", index=False, sep=";", decimal=",")
    result = run(
        "fit",
        folder / "birds.csv",
        "--label",
        "Kind",
        "--block",
        "species",
        "--inference",
        "exact",
        "--out",
        folder / "fit",
    )
    assert result.exit_code == 0, result.output
    assert "left out year: a date" in result.stderr
    assert "left out bird: text" in result.stderr
    return folder


def test_outliers_and_left_out_rows_are_called_what_they_are(folder):
    BIRDS[:8].assign(body_mass_g=BIRDS.body_mass_g / 1000).to_csv(folder / "kg.csv", index=False)
    result = run("predict", folder / "fit", folder / "kg.csv")
    found = pd.read_csv(io.StringIO(result.stdout))
    assert found["stranger"].all() and set(found["odd_trait"]) == {"body_mass_g"}
    assert result.stderr.count("warning") == 1
    assert "8 of 8 rows are outliers" in result.stderr and "column 'body_mass_g';" in result.stderr
    flags = ["--label", "true_class", "--block", "species", "--guarantee", "marginal"]
    assert "approximate on cross" in run("tune", folder / "fit/loo_sets.csv", *flags).stdout


@pytest.mark.parametrize(
    ("before", "after"),
    [("", "Total,300,150,1500,30000\nMean,39,19,188,3700\n"), ("```csv\r\n", "```\r\n")],
)
def test_totals_and_fences_are_no_new_rows(folder, tmp_path, before, after):
    text = BIRDS[["bird", *X]][:8].to_csv(index=False)
    (tmp_path / "clean.csv").write_text(text)
    (tmp_path / "saved.csv").write_text(before + text + after, newline="")
    clean, saved = (
        run("predict", folder / "fit", tmp_path / x) for x in ("clean.csv", "saved.csv")
    )
    assert saved.stdout == clean.stdout and len(clean.stdout.splitlines()) == 9
    assert ("line 10, 11 looks like a total" in saved.stderr) == ("Total" in after)


def test_a_last_bird_in_average_condition_is_answered(folder, tmp_path):
    for state in (["good"] * 7 + ["average"], ["average", "good"] * 3 + ["average"] * 2):
        rows = BIRDS[["bird", *X]][:8].assign(state=state)
        rows = rows if state[0] == "good" else rows.iloc[:, ::-1]
        rows.to_csv(tmp_path / "new.csv", index=False)
        assert len(run("predict", folder / "fit", tmp_path / "new.csv").stdout.splitlines()) == 9


def test_fit_and_predict_equal_the_estimator(folder):
    clf, sets = (
        jsc.BayesSetClassifier(BLOCKS, inference="exact").fit(X, Y),
        pd.read_csv(folder / "fit/loo_sets.csv"),
    )
    np.testing.assert_allclose(sets.filter(regex="^p_"), clf.loo_proba_, atol=1e-12)
    assert sets["bird"].tolist() == list(X.index)
    assert f"'{HOSTILE}" in set(sets["set"])
    assert len(pd.read_csv(folder / "fit/sweep.csv")) == 48

    new = BIRDS[::-1].rename(columns=str.upper).assign(set="mine")
    new[new.columns[::-1]].to_excel(
        folder / "new.xlsx", index=False, columns=new.columns.drop("KIND")
    )
    found = pd.read_csv(io.StringIO(run("predict", folder / "fit", folder / "new.xlsx").stdout))
    assert found["BIRD"].tolist() == list(X.index[::-1])
    assert set(found["input_set"]) == {"mine"}
    np.testing.assert_array_equal(found["set_size"], clf.predict_set(X[::-1]).sum(1))
    np.testing.assert_allclose(found.filter(regex="^p_"), clf.predict_proba(X[::-1]), atol=1e-12)


def test_the_report_is_self_contained_and_keeps_text_as_text(folder):
    page, tags = (folder / "fit/report.html").read_text(), []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(page)
    assert not {"script", "link"} & {tag for tag, _ in tags}
    places = {f"#{a['id']}" for _, a in tags if "id" in a}
    assert {a["href"] for tag, a in tags if tag == "a"} <= places
    assert (
        page.index("set of classes worth keeping") < page.index("<table") < page.index("seed used")
    )
    pictures = [
        base64.b64decode(re.fullmatch("data:image/svg.xml;base64,(.*)", a["src"])[1])
        for tag, a in tags
        if tag == "img"
    ]
    assert len(pictures) == 7
    assert "=<script>alert(" in "".join(ElementTree.fromstring(pictures[0]).itertext())


def test_tune_retunes_a_model_or_tunes_probabilities(folder, monkeypatch):
    monkeypatch.setattr("jsetclass.report.write_report", lambda *arguments, **settings: None)
    expected = jsc.BayesSetClassifier(BLOCKS, inference="exact", delta=0.1, eps=2).fit(X, Y)
    table = expected.loo_table().assign(block=Y.map(BLOCKS).to_numpy())
    table.to_csv(folder / "proba.csv", index=False)
    monkeypatch.setattr(jsc.models, "fit", None)
    settings = ("--delta", 0.1, "--eps", 2, "--out")
    assert run("tune", folder / "fit", *settings, folder / "again").exit_code == 0
    assert (
        run(
            "tune",
            folder / "proba.csv",
            "--label",
            "true_class",
            "--block",
            "block",
            *settings,
            folder / "given",
        ).exit_code
        == 0
    )
    assert jsc.load(folder / "again").reward_.b == expected.reward_.b
    assert jsc.load(folder / "given").reward_.b == pytest.approx(expected.reward_.b)
    assert pd.read_csv(folder / "again/loo_sets.csv")["bird"].tolist() == list(X.index)
    predicted = pd.read_csv(
        io.StringIO(run("predict", folder / "given", folder / "proba.csv").stdout)
    )
    np.testing.assert_array_equal(predicted["set_size"], table["set_size"])


def test_covariates_groups_and_other_options_reach_the_estimator(folder, monkeypatch):
    monkeypatch.setattr("jsetclass.report.write_report", lambda *arguments, **settings: None)
    flags = "--label species --traits bill_length_mm,body_mass_g --covariates year"
    flags += " --categorical year --groups kind --inference exact"
    flags += " --class-prior adelie=1,Gentoo=2,Chinstrap=1 --no-allow-empty --costs 0.1,0.3"
    assert (
        run("fit", folder / "birds.csv", *flags.split(), "--out", folder / "options").exit_code == 0
    )
    clf = jsc.BayesSetClassifier(
        inference="exact",
        covariates="year",
        class_prior=[1, 1, 2],
        reward=jsc.rewards.Composite(0.1, 0.3),
    )
    rows = BIRDS[["bill_length_mm", "body_mass_g", "year"]].astype({"year": "category"})
    clf.fit(rows, BIRDS["species"], BIRDS["kind"])
    np.testing.assert_allclose(jsc.load(folder / "options").loo_proba_, clf.loo_proba_)
    predicted = pd.read_csv(
        io.StringIO(run("predict", folder / "options", folder / "birds.csv").stdout)
    )
    assert predicted["set"].tolist() == clf.predict_table(rows)["set"].tolist()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit birds.csv --label kind --out fit", "exists already.*--overwrite"),
        ("fit birds.csv --label kind --out birds.csv/x", "not a folder"),
        ("fit nothing.csv --label kind --out x", "there is no file"),
        ("fit birds.csv --label sort --out x", "no column 'sort'"),
        (
            "fit birds.csv --label kind --traits bird --out x",
            "no two rows share a category",
        ),
        ("fit birds.csv --label kind --traits kind --out x", "give it one role"),
        ("fit birds.csv --label species --block kind --out x", "is in two blocks"),
        ("fit birds.csv --label kind --delta 5 --out x", "delta is 5"),
        ("fit birds.csv --label kind --weights a=1 --out x", "--weights has 'a=1'"),
        (
            "fit birds.csv --label kind --family student --inference exact --out x",
            "use --inference nuts",
        ),
        ("predict birds.csv birds.csv", "not a jsetclass model"),
        ("predict fit total.csv", "no column 'bill_length_mm'"),
        ("tune birds.csv", "--label"),
        ("tune birds.csv --label kind", "a column of probabilities for each"),
    ],
)
def test_mistakes_get_a_message_and_no_traceback(folder, monkeypatch, command, message):
    monkeypatch.chdir(folder)
    Path("total.csv").write_text("kind,wing\na,1.5\nb,2\nTotal,3.5\n")
    result = run(*command.split())
    assert result.exit_code == 1
    assert re.search(f"error: .*{message}", result.stderr)
    assert not Path("x").exists()


def test_demo_names_birds_and_never_replaces_an_earlier_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("jsetclass-demo").mkdir()
    printed = run("demo").stdout
    assert re.search(
        r"Sampler +healthy.*The sweep.*PAL\d+-N\w+ +is \w+ +set: \w+ 0.\d+, ", printed, re.DOTALL
    )
    assert str(Path("jsetclass-demo-2/report.html")) in printed
    assert "Palmer penguins" in Path("jsetclass-demo-2/report.html").read_text()


def test_help_and_version_do_not_import_jax():
    for flags, words in [(["fit", "--help"], "--label"), (["--version"], jsc.__version__)]:
        result = subprocess.run(
            [sys.executable, "-X", "importtime", "-m", "jsetclass", *flags],
            capture_output=True,
            text=True,
            check=True,
        )
        assert words in re.sub(r"\x1b\[[\d;]*m", "", result.stdout)
        assert not re.search(r"\| +(jax|numpy|pandas)$", result.stderr, re.MULTILINE)


@pytest.mark.slow
def test_case_study_writes_its_tables_and_figures_and_fills_the_cache(folder, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder / "cache"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    script = Path(__file__).parents[1] / "scripts/case_study.py"
    flags = [
        "--label",
        "kind",
        "--block",
        "species",
        "--inference",
        "exact",
        "--out",
        folder / "study",
    ]
    subprocess.run(
        [sys.executable, script, folder / "birds.csv", *flags], check=True, capture_output=True
    )
    table = pd.read_csv(folder / "study/table3.csv").set_index(["eps", "prior", "criterion"])
    assert table.loc[(0.5, "proportional", "covered"), "b_observation"] == pytest.approx(
        jsc.load(folder / "fit").retune(guarantee=None, class_delta=None).choice_.b
    )
    assert len(list((folder / "study").glob("figure[123].png"))) == 3
    assert sys.platform != "linux" or list((folder / "cache/jsetclass/compiled").iterdir())


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ("--adaptive aps", {"reward": jsc.rewards.Adaptive(None)}),
        ("--temperature 2 --memory 1GB", {"temperature": 2}),
        ("--prior prior.json", {"prior": jsc.models.Prior(**PRIOR)}),
        (
            "--weights rare --frequency Adelie=1,Chinstrap=5,Gentoo=9",
            {"weights": "rare", "frequency": {"Adelie": 1, "Chinstrap": 5, "Gentoo": 9}},
        ),
    ],
)
def test_flags_give_the_estimators_settings(command, flags, settings):
    X.assign(species=BIRDS.species.to_numpy()).to_csv("x.csv", index=False)
    Path("prior.json").write_text(json.dumps(PRIOR, default=np.ndarray.tolist))
    said = command(f"fit x.csv --label species --inference exact --out m {flags}")
    assert Path("m").exists(), said
    right = jsc.BayesSetClassifier(inference="exact", **settings).fit(X, BIRDS.species.to_numpy())
    np.testing.assert_allclose(jsc.load("m").loo_proba_, right.loo_proba_)
    np.testing.assert_array_equal(jsc.load("m").predict_set(X), right.predict_set(X))


def test_numbered_scores_from_fit_to_a_compressed_file_of_sets(command):
    fat = pd.cut(X.body_mass_g, 5, labels=[0, 1, 2, 5, 10])
    birds = X[["bill_length_mm"]].assign(fat=fat)
    birds.assign(species=BIRDS.species.to_numpy()).to_csv("x.csv", index=False)
    said = command("fit x.csv --label species --ordinal fat --out m")
    assert Path("m/report.html").exists(), said
    command("predict m x.csv --out sets.csv.gz")
    right = jsc.BayesSetClassifier().fit(birds, BIRDS.species.to_numpy())
    found = pd.read_csv("sets.csv.gz")[[f"p_{name}" for name in right.classes_]]
    np.testing.assert_allclose(found, right.predict_proba(birds), atol=1e-4)


@pytest.mark.usefixtures("no_report")
def test_calibrating_a_model_with_fixed_costs_tunes_them_for_coverage(command):
    BIRDS[1::2].to_csv("held.csv", index=False)
    clf = jsc.BayesSetClassifier(inference="exact", reward=jsc.rewards.Threshold(0.4))
    jsc.save(clf.fit(X[::2], Y[::2]), "model")
    said = command("calibrate model held.csv --label kind --out m")
    assert "now chosen by --criterion covered" in said
    sets = jsc.load("m").predict_set(X[1::2])
    assert sets[np.arange(166), clf.classes_.searchsorted(Y[1::2])].mean() >= 0.95
