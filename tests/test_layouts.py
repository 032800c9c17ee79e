"""Tables in other layouts and scripts give the rows of the plain one. All rows are simulated."""

import datetime
import io
import re
import zipfile
from pathlib import Path

import commands
import numpy as np
import openpyxl
import pandas as pd
import pytest
import saved_files
import xlsxwriter
from test_tables import workbook

RNG = np.random.default_rng(0)
BIRDS = pd.DataFrame({"ring": [f"B{i}" for i in range(36)], "species": ["reed", "marsh"] * 18})
for trait, mean in {"wing": 66, "bill": 17, "mass": 12}.items():
    BIRDS[trait] = (mean + np.arange(36) % 2 * 2 + RNG.normal(size=36)).round(1)
TRAITS = ["wing", "bill", "mass"]
PLAIN = BIRDS.to_csv(index=False)
LONG = BIRDS.melt(["ring", "species"], var_name="measurement")
QUICK = "--label species --inference exact --out m"


def rows_of(frame):
    return [list(frame), *frame.to_numpy().tolist()]


def zipped(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def strict(raw):
    """The same workbook in the namespaces of the strict standard."""
    archive = zipfile.ZipFile(io.BytesIO(raw))
    usual = rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006"
    return zipped(
        **{
            name: re.sub(usual, rb"purl.oclc.org/ooxml/\1", archive.read(name))
            for name in archive.namelist()
        }
    )


@pytest.fixture
def fitted_rows(tmp_path):
    def rows(content, label="species", **flags):
        path = tmp_path / "birds"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return commands.rows_for_the_fit(path, label=label, **flags)

    return rows


@pytest.fixture
def run(command, no_report):
    return command


SHEETS = {name: rows_of(own.drop(columns="species")) for name, own in BIRDS.groupby("species")}
LAYOUTS = {
    "long": (LONG.to_csv(index=False), {}),
    "long, with its traits named": (LONG.to_csv(index=False), {"traits": "wing,bill,mass"}),
    "long in another language": (
        LONG.rename(columns={"measurement": "Merkmal", "value": "Wert"}).to_csv(index=False),
        {},
    ),
    "long, numbered within species, with units": (
        LONG.assign(ring=np.arange(108) % 36 // 2, unit=["mm"] * 72 + ["g"] * 36).to_csv(
            index=False
        ),
        {},
    ),
    "long in a workbook": (workbook(a=rows_of(LONG)), {}),
    "the header again": (PLAIN.replace("B20,", ",".join(BIRDS) + "\nB20,"), {}),
    "transposed": (BIRDS.T.to_csv(header=False), {}),
    "transposed, with the label on top": (BIRDS.iloc[:, 1:].T.to_csv(header=False), {}),
    "transposed in a workbook": (workbook(a=BIRDS.T.reset_index().to_numpy().tolist()), {}),
    "a sheet for each class": (
        workbook(**SHEETS, key=[["code", "meaning"], ["B", "bird"]]),
        {"sheet": "all", "label": "sheet"},
    ),
    "a repeated name that is unused": (
        PLAIN.replace("\n", ",,\n").replace("mass,,", "mass,notes,notes"),
        {},
    ),
    "zip": (zipped(**{"birds.csv": PLAIN, "README.txt": "x", "__MACOSX/._birds.csv": "x"}), {}),
    "strict xlsx": (strict(workbook(a=rows_of(BIRDS))), {}),
    "full-width letters": (PLAIN.replace("reed", "\uff52\uff45\uff45\uff44", 1), {}),
    "a slip of case under --auto": (PLAIN.replace("reed", "Reed", 1), {"auto": True}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_plain_rows(fitted_rows, layout):
    content, flags = LAYOUTS[layout]
    rows = fitted_rows(content, **flags)
    assert list(rows.X) == TRAITS
    found = sorted(zip(rows.y, *rows.X.to_numpy().T, strict=True))
    assert found == sorted(BIRDS.iloc[:, 1:].itertuples(index=False, name=None))


@pytest.mark.parametrize(
    "header",
    [
        "ring,species,wing,bill,\n,,length,length,width",
        "ring,species,wing,bill,\nnumber,,length,length,width",
        ",,wing,bill,\nring,species,length,length,width",
        "ring,species,wing,bill,bill\nring,species,length,length,width",
    ],
)
def test_two_header_lines_are_joined(fitted_rows, header):
    rows = fitted_rows(header + PLAIN[PLAIN.index("\n") :])
    assert list(rows.X) == ["wing length", "bill length", "bill width"]
    np.testing.assert_array_equal(rows.X, BIRDS[TRAITS])


def test_wide_tables_that_resemble_other_layouts_stay_as_they_are(fitted_rows):
    sides = LONG[:72].assign(measurement=["left"] * 36 + ["right"] * 36, value=[*BIRDS.wing] * 2)
    sides = sides.rename(columns={"measurement": "side", "value": "wing"})
    assert fitted_rows(sides.to_csv(index=False)).X.shape == (72, 1)
    assert fitted_rows(LONG.to_csv(index=False), layout="wide").X.shape == (108, 1)
    spectra = "species,400,410,420\nreed,1.5,2.5,3.5\nmarsh,2.5,3.1,1.2\n"
    assert list(fitted_rows(spectra).X) == ["400", "410", "420"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LONG.drop(columns="ring").to_csv(index=False), "no column tells which lines belong"),
        (pd.concat([LONG, LONG[:1]]).to_csv(index=False), "line 2, 110 give one animal the same"),
        (LONG.to_csv(index=False).replace("reed", "marsh", 1), "'species' differs between lines"),
        (PLAIN.replace("bill", "wing"), "'wing' is repeated among the traits"),
        (zipped(**{"a.csv": PLAIN, "b.csv": PLAIN}), "zip of 2 files"),
        (PLAIN.replace("reed", "Reed", 9), "differ only by letter case"),
    ],
    ids=range(6),
)
def test_what_cannot_be_read_is_refused_by_its_cause(fitted_rows, content, message):
    with pytest.raises(ValueError, match=message):
        fitted_rows(content, auto=True)


def test_one_run_reports_all_that_is_wrong(fitted_rows):
    table = BIRDS.assign(genus="a", age=1.5).astype(object)
    table.loc[2, "wing"], table.loc[4, "species"], table.loc[6, "age"] = "6..5", "#REF!", "old"
    table.loc[8, "ring"] = ""
    content = table.to_csv(index=False).replace("B20,", "B20,x,").replace("B22,", "B22,x,")
    with pytest.raises(ValueError, match="line 22, has 8 cells") as error:
        fitted_rows(content, traits="wing,bil", covariates="age", groups="ring")
    for fault in ("also in line 24", "no column 'bil'", "'6..5'", "'#REF!'", "'old'", "line 10"):
        assert fault in str(error.value)


def test_japanese_text_is_recognised(fitted_rows):
    names = {"reed": "ウグイス", "marsh": "コヨシキリ"}
    assert set(fitted_rows(BIRDS.replace(names).to_csv().encode("cp932")).y) == set(names.values())
    content = PLAIN.replace("species,wing", "種名,翼長").encode("cp932")
    assert list(fitted_rows(content, "種名").X) == ["翼長", "bill", "mass"]


def test_a_class_called_na_is_quoted_and_can_be_kept(fitted_rows, run):
    content = PLAIN.replace("marsh", "NA")
    Path("na.csv").write_text(content)
    assert "--not-na NA" in run("fit na.csv --label species")
    assert set(fitted_rows(content, not_na=["NA"]).y) == {"reed", "NA"}


def test_ranges_are_intervals_and_dates_among_numbers_are_faults(fitted_rows):
    table = BIRDS.assign(petals=["4-6", "3-4", "5-8"] * 12, winter=["2019-2020", "2020-2021"] * 18)
    X = fitted_rows(table.to_csv(index=False)).X
    assert list(X) == [*TRAITS, "petals"] and X["petals"].iloc[0] == pd.Interval(4, 6)
    dates = [12, 11, *(datetime.date(2024, 1 + i % 9, 12) for i in range(34))]
    with pytest.raises(ValueError, match="column 'mass', line 4: '2024-01-12' is a date"):
        fitted_rows(workbook(a=rows_of(BIRDS.assign(mass=dates))))


def test_traits_are_judged_by_their_values_too(fitted_rows):
    rng = np.random.default_rng(1)
    y = np.repeat([0, 1, 2], 30)
    kept = {"ovule number": rng.integers(0, 40, 90), "lat line scales": rng.integers(30, 90, 90)}
    kept |= {"age": rng.integers(30, 75, 90), "Gewicht": rng.integers(108, 250, 90) * 25}
    left = {"Serie": np.array([1840, 2031, 1431])[y] - 60 * (np.arange(90) < 5)}
    left |= {"Jahr": rng.integers(2001, 2020, 90), "clutch no": np.arange(90) // 4}
    left |= {"Tier": np.arange(90) % 30, "rengas": rng.permutation(np.r_[500:545, 7000:7045])}
    table = pd.DataFrame({"species": y} | kept | left)
    assert list(fitted_rows(table.to_csv(index=False)).X) == list(kept)


def probabilities(run, arguments):
    run(f"predict m {arguments} --out sets.parquet --overwrite")
    return pd.read_parquet("sets.parquet").filter(regex="^p_")


def test_a_model_remembers_how_its_table_was_read(run):
    table = BIRDS.assign(mass=[0, *BIRDS.mass[1:]], wing=BIRDS.wing * 20)
    table.to_csv("birds.csv", index=False, sep=";", decimal=",")
    run("fit birds.csv --label species --inference gibbs --draws 50 --out m --na 0 --decimal comma")
    Path("new.csv").write_text("wing;bill;mass\n1.340;17;0\n")
    Path("plain.csv").write_text("wing,bill,mass\n1340.0,17.0,\n")
    pd.testing.assert_frame_equal(probabilities(run, "new.csv"), probabilities(run, "plain.csv"))
    assert run("identify m wing=1340 bill=17 mass=0") == run("identify m wing=1340 bill=17")
    assert saved_files.document("m/model.jsetclass")["fit"]["read_with"] == {
        "na": ["0"],
        "decimal": "comma",
    }


@pytest.mark.parametrize("fitted", ["birds.xlsx", "birds.csv"])
def test_a_percentage_is_one_value_in_any_format(run, fitted):
    white = np.arange(36) % 2 * 10 + np.arange(36) % 7 + 15
    BIRDS.assign(white=[f"{x}%" for x in white]).to_csv("birds.csv", index=False)
    with xlsxwriter.Workbook("birds.xlsx") as book:
        sheet = book.add_worksheet()
        for line, row in enumerate(rows_of(BIRDS)):
            sheet.write_row(line, 0, row)
        sheet.write_column(0, 5, ["white", *white / 100], book.add_format({"num_format": 9}))
    run(f"fit {fitted} {QUICK}")
    pd.testing.assert_frame_equal(probabilities(run, "birds.csv"), probabilities(run, "birds.xlsx"))


def test_new_rows_may_come_in_any_layout(run):
    Path("birds.csv").write_text(PLAIN)
    run(f"fit birds.csv {QUICK}")
    LONG[LONG.ring == "B0"].iloc[:, 2:].to_csv("long.csv", index=False)
    BIRDS[TRAITS][:1].T.to_csv("transposed.csv", header=False)
    first = probabilities(run, "birds.csv")[:1]
    for name in ("long.csv", "transposed.csv"):
        pd.testing.assert_frame_equal(probabilities(run, name), first)


def test_identifiers_pass_through_every_format(run):
    Path("birds.csv").write_text(PLAIN)
    run(f"fit birds.csv {QUICK}")
    names = {"dotted": ["1.1", "1.10"], "tile": ["tile_x1024_y2048", "a_x000D_b"]}
    names["long"] = ["12345678901234567", "12345678901234568"]
    BIRDS[:2].assign(**names).to_csv("new.csv", index=False)
    run("predict m new.csv --out one.xlsx")
    header, *rows = openpyxl.load_workbook("one.xlsx").active.values
    assert pd.DataFrame(rows, columns=header)[list(names)].to_dict("list") == names
    run("predict m one.xlsx --out two.parquet")
    again = pd.read_parquet("two.parquet")
    assert again[list(names)].to_dict("list") == names
    assert again["wing"].dtype == float
