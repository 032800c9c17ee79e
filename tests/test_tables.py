import io
import re
import zipfile

import commands
import numpy as np
import openpyxl
import pandas as pd
import pytest

import jsetclass as jsc
from jsetclass.io import read_table

CLEAN = (
    "ring,species,wing,mass\nA1,Rörsångare,66.5,12\n"
    "A2,Kärrsångare,,11.25\nA3,Rörsångare,-0.5,1300\n"
)
FRAME = pd.read_csv(io.StringIO(CLEAN))


def read(tmp_path, content, **options):
    path = tmp_path / "birds"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(path, **options)


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


ROWS = [list(FRAME.columns), *FRAME.astype(object).where(FRAME.notna(), None).to_numpy().tolist()]
SAVED_AS = {
    "plain": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "combining accents": CLEAN.replace("ö", "o\u0308", 1),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": CLEAN.replace("66.5", '"66,5"')
    .replace("11.25", '"11,25"')
    .replace("-0.5", '"-0,5"'),
    "declared delimiter": "sep=|\n" + CLEAN.replace(",", "|"),
    "title": "Birds, ringed in 2020\n\n" + CLEAN,
    "padded title": "Birds,,,\n,,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "empty column": CLEAN.replace("\n", ",\n"),
    "spaces": CLEAN.replace(",", " ,\xa0"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "letter case": CLEAN.replace("wing", "WING").replace("species", "Species"),
    "order": FRAME[FRAME.columns[::-1]].to_csv(index=False),
    "typography": CLEAN.replace("-", "\u2212").replace("1300", "1\u202f300"),
    "xlsx": workbook(notes=[["Nothing here"]], data=[["Birds"], [], *ROWS]),
    "parquet": FRAME.to_parquet(),
} | {
    f"missing as {word}": CLEAN.replace(",,", f",{word},")
    for word in ("NA", "n/a", "NaN", "#N/A", "-", ".", "NULL")
}


@pytest.mark.parametrize("form", SAVED_AS)
@pytest.mark.parametrize("expect", [(), ("species",)])
def test_files_as_people_save_them(tmp_path, form, expect):
    table = read(tmp_path, SAVED_AS[form], expect=expect, sheet=None if expect else "DATA")
    assert table.labels("species").tolist() == FRAME["species"].tolist()
    for name in ("wing", "mass"):
        np.testing.assert_array_equal(table.numbers(name), FRAME[name])
    assert table.cells.shape == (3, 4)


def test_a_code_page_is_announced_and_can_be_given(tmp_path):
    assert "cp1252" in read(tmp_path, SAVED_AS["code page"]).notes[0]
    names = ["Камышовка тростниковая", "Камышовка болотная"]
    assert (
        read(tmp_path, "\n".join(["a,b", *(f"{n},1" for n in names)]).encode("cp1251"))
        .labels("a")
        .tolist()
        == names
    )
    assert read(tmp_path, "a,b\nčáp,1".encode("cp1250"), encoding="cp1250").labels(
        "a"
    ).tolist() == ["čáp"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "Title\n\n" + CLEAN.replace("11.25", "8..3"),
            r"column 'mass', line 5: '8\.\.3' is not a number",
        ),
        (CLEAN.replace("1300", '"1,300"'), "line 4: '1,300' is ambiguous.*--decimal"),
        (SAVED_AS["decimal commas"].replace("1300", "1.300"), "line 4: '1.300' is ambiguous"),
        (
            CLEAN.replace("1300", '"13,5"'),
            "line 4: '13,5' is not a number where the decimal mark is '.'",
        ),
        (CLEAN.replace("1300", "1e999"), "line 4.*infinite"),
        (
            CLEAN.replace("A3,R", "A3,r"),
            r"'Rörsångare' \(line 2\) and 'rörsångare' \(line 4\).*letter case",
        ),
        (CLEAN.replace("Kärrsångare", "NA"), "column 'species', line 3, is empty"),
        (CLEAN, r"'Rörsångare' is in two blocks: 'A1' \(line 2\) and 'A3' \(line 4\)"),
        (CLEAN.replace("wing", "mass"), "column name 'mass' is repeated"),
        (CLEAN.replace("mass", "mas"), "no column 'mass'; did you mean 'mas'"),
        (CLEAN.replace("66.5", "66,5"), "line 2, has 5 cells but the header has 4"),
        (CLEAN.replace("A2", '"A2'), "line 3: a quotation mark"),
        ("", "is empty"),
        ("species,mass\n", "no rows"),
        (b"\x89PNG\0\0\1" + bytes(range(128, 256)) * 3, "not.* text"),
        (workbook(a=ROWS, b=ROWS), "several sheets.*--sheet"),
        (
            workbook(a=[*ROWS, ["A4", "x", 1, "=1+1"]]),
            "line 5: '=1\\+1 \\(a formula with no saved value",
        ),
        (SAVED_AS["xlsx"][:900], "not a readable xlsx"),
        (SAVED_AS["parquet"][:900], "not a readable Parquet"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_bad_and_ambiguous_files(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        table = read(tmp_path, content, expect=["species"])
        table.numbers("mass")
        table.blocks("species", "ring")


def test_options_settle_what_is_ambiguous(tmp_path):
    content = CLEAN.replace("1300", '"1,300"').replace("11.25", "8..3")
    np.testing.assert_array_equal(
        read(tmp_path, content, decimal="point", na=["8..3"]).numbers("mass"), [12, np.nan, 1300]
    )
    assert read(tmp_path, "a;b\n1,300;2", decimal="comma").numbers("a").tolist() == [1.3]


def test_large_files_are_refused_before_they_are_read(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(2**28 + 1)
    with pytest.raises(ValueError, match="268,435,457 bytes, over the limit"):
        read_table(tmp_path / "big.csv")
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet", " ")
        archive.getinfo("sheet").file_size = 2**30 + 1
    with pytest.raises(ValueError, match="1,073,741,825 bytes unpacked"):
        read_table(tmp_path / "big.xlsx")


def test_identifiers_and_dates_do_not_become_traits(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "wing": rng.integers(60, 70, 20),
            "tail": ["8..3", *rng.random(19)],
            "RecordID": rng.integers(5, size=20),
            "bird": np.arange(20) + 100,
            "Year": rng.integers(1990, 2000, 20),
            "caught": 20200101 + rng.integers(25, size=20),
            "seen": "2020-01-01",
            "fat": [1.5, 2, *[None] * 18],
        }
    )
    frame.assign(species=["a", "b"] * 10).to_csv(tmp_path / "x.csv", index=False)
    with pytest.raises(ValueError, match="column 'tail', line 2: '8..3'"):
        commands.rows_for_the_fit(tmp_path / "x.csv", label="species")
    X, _, said = commands.rows_for_the_fit(tmp_path / "x.csv", label="species", na="8..3")
    traits = list(X)
    assert traits == ["wing", "tail"]
    for name, why in {
        "RecordID": "identifier",
        "bird": "identifier",
        "Year": "date",
        "caught": "date",
    }.items():
        assert re.search(rf"{name}[^:]*: [^:]*{why}", said)
    assert "fat: mostly empty" in said and "seen: text" in said


def test_text_stays_text_in_a_spreadsheet(command):
    X = pd.DataFrame({"b": np.arange(30.0) - 5})
    jsc.save(jsc.BayesSetClassifier(inference="exact").fit(X, X["b"] > 9), "m")
    X[4:5].merge(pd.DataFrame({"=a": ["=1+1", "@x", "-2+3", "-2.5", "ok"]}), "cross").to_csv(
        "x.csv", index=False
    )
    command("predict m x.csv --out sets.csv")
    written = pd.read_csv("sets.csv", dtype=str)
    assert written["'=a"].tolist() == ["'=1+1", "'@x", "'-2+3", "-2.5", "ok"]
    assert set(written["b"]) == {"-1.0"}


def everything_read(tmp_path, text, **options):
    """Each answer that a table can give, or the error in its place."""

    def attempt(call, *arguments):
        try:
            found = call(*arguments)
        except ValueError as error:
            return str(error)
        return repr(list(found.items())) if isinstance(found, pd.Series) else found

    try:
        table = read(tmp_path, text, **options)
    except ValueError as error:
        return str(error), False
    answers = [table.notes, attempt(table.blocks, "species", "genus")]
    for name in table.cells:
        answers += [attempt(call, name) for call in (table.numbers, table.text, table.labels)]
        answers.append(table.parsed(name)[1].to_dict())
    return answers, table.cells.dtypes.iloc[0] != "object"


def long_file(line="reed,a,1.5,7", delimiter=",", top="", end="\n"):
    rows = [f"{['reed,a', 'Kärr,b'][i % 2]},{i * 0.37:.2f},{i % 9}" for i in range(260)]
    rows[230] = "\0"
    text = end.join([top + "species,genus,wing,fat", *rows, ""]).replace(",", delimiter)
    return (text if delimiter == "," else text.replace(".", ",")).replace("\0", line)


ODD_NUMBERS = ["", "NA", "nan", "inf", "1e999", "+5", ".5", "5.", "1e3", "0x10", "1_0", "1 234"]
ODD_NUMBERS += ['"1,234"', '"2,5"', "\u22123", " 4 ", "-999", "--", "8..3", "1e", "\u0661", "1d3"]
REGULAR = [long_file(f"reed,a,{cell},7") for cell in ODD_NUMBERS]
REGULAR += [long_file(f"reed;a;{cell};7", ";") for cell in ("1,5", "1.5", "1.234", "1.234,5", "")]
REGULAR += [
    long_file(line)
    for line in ("", ",,,", "Reed,a,1,7", ",a,1,7", "reed,b,1,7", '" re""ed\u00a0 x",a,1,7')
]
REGULAR += [
    long_file(top="Birds\n\n"),
    long_file(end="\r\n"),
    long_file(end="\r"),
    long_file()[:-1],
    *map(long_file, ("reed,a", '"reed,warbler"', " ", "reed\nmarsh,a,1")),
]
IRREGULAR = [
    long_file(line)
    for line in ("reed,a,1,7,9", '"reed\nwarbler",a,1,7', '"reed,a,1,7', 'reed, "a",1,7')
]


@pytest.mark.parametrize("options", [{}, {"decimal": "point", "na": ["-999"]}], ids=str)
@pytest.mark.slow
def test_a_large_file_is_read_as_a_small_one_is(tmp_path, options):
    for text in REGULAR + IRREGULAR:
        slowly, _ = everything_read(tmp_path, text, **options)
        padded = text.replace("Kärr", "Kärr" + " " * 9000)
        quickly, by_arrow = everything_read(tmp_path, padded, **options)
        assert quickly == slowly
        assert by_arrow == (text in REGULAR)
