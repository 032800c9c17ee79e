"""Tables as their owners keep them. All rows are simulated."""

import datetime
import decimal
import gzip
import io
import zipfile

import commands
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
import xlsxwriter
import xlwt
from test_tables import CLEAN, FRAME, ROWS, read, workbook

from jsetclass.io import read_table


def saved(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def xls():
    book = xlwt.Workbook()
    sheet = book.add_sheet("birds")
    for i, row in enumerate(ROWS):
        for j, value in enumerate(row):
            sheet.write(i, j, value)
    return saved(book.save)


def as_r_writes(delimiter):
    text = FRAME.set_axis(["1", "2", "3"]).to_csv(sep=delimiter, quoting=2, index_label=False)
    return text.replace('""', "NA")


def parquet(**columns):
    return saved(lambda file: pa.parquet.write_table(pa.table(columns), file))


KINDS = {
    "xls": xls(),
    "ods": saved(lambda file: FRAME.to_excel(file, engine="odf", index=False)),
    "gzip": gzip.compress(CLEAN.encode()),
    "R with spaces": as_r_writes(" "),
    "R with tabs": as_r_writes("\t"),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "  "),
    "units under the header": CLEAN.replace("mass\n", "mass\n,,(mm),g\n"),
    "units in the cells": CLEAN.replace("66.5", "66.5 mm").replace("-0.5", "-0.5mm"),
    "a unit in one cell": CLEAN.replace("11.25", "11.25 g"),
    "a delimiter at each row's end": CLEAN.replace("\n", ",\n").replace("mass,", "mass"),
    "a long note": CLEAN.replace("A2", '"wet, thin, tired,\nand, as ever, cross, very"'),
    "a huge cell": CLEAN.replace("A2", "x" * 140_000),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_reads_as_the_plain_file(tmp_path, kind):
    table = read(tmp_path, KINDS[kind], expect=["species"])
    assert table.labels("species").tolist() == FRAME["species"].tolist()
    for name in ("wing", "mass"):
        np.testing.assert_array_equal(table.numbers(name), FRAME[name])


def test_row_names_shift_no_column_even_if_the_last_is_empty(tmp_path):
    table = read(tmp_path, "wing\tbill\tfat\n1\t66\t17\t\n2\t68\t16\t\n")
    assert table.numbers("wing").tolist() == [66, 68] and "as R writes it" in table.notes[0]
    assert read(tmp_path, "ring,wing\n1,66,\n2,68,\n").numbers("wing").tolist() == [66, 68]


@pytest.mark.parametrize(
    ("page", "name"),
    [
        ("cp1250", "pěnice zpěvný rákosník"),
        ("cp1250", "Łozówka śpiewak"),
        ("cp1252", "Rørsanger på"),
        ("cp1252", "Fauvette à tête noire"),
        ("cp1252", "Beccamoschino così è"),
        ("cp1254", "Dağ bülbülü kuşu"),
    ],
)
def test_latin_code_pages_are_told_apart(tmp_path, page, name):
    assert read(tmp_path, f"a,b\n{name},1".encode(page)).labels("a").tolist() == [name]


@pytest.mark.parametrize(
    "content",
    [
        "a,b\nx,-999.0\ny,2\n",
        "a;b\nx;-999,00\ny;2,0\n",
        workbook(one=[["a", "b"], ["x", -999], ["y", 2]]),
        parquet(a=["x", "y"], b=[-999.0, 2]),
    ],
    ids=["csv", "decimal comma", "xlsx", "parquet"],
)
def test_na_matches_numbers_in_every_format(tmp_path, content):
    np.testing.assert_array_equal(read(tmp_path, content, na=["-999"]).numbers("b"), [np.nan, 2])


def test_parquets_binary_and_decimal_columns(tmp_path):
    content = parquet(a=[b"reed", None], b=[decimal.Decimal("1.234"), None])
    table = read(tmp_path, content, decimal="comma")
    assert table.text("a").tolist() == ["reed", ""]
    np.testing.assert_array_equal(table.numbers("b"), [1.234, np.nan])


def test_a_workbook_is_read_as_it_is_seen(tmp_path):
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.append(["species", "ring", "date", "wing"])
    for species in ("reed_x000D_", None, "marsh"):
        sheet.append([species, 123, datetime.datetime(2024, 5, 1), 66.25])
    sheet.merge_cells("A2:A3")
    sheet.row_dimensions[4].hidden = True
    sheet["B2"].number_format, sheet["C2"].number_format = "000000", "dd/mm/yyyy"
    sheet["D2"].number_format = "0.0"
    table = read(tmp_path, saved(book.save))
    assert table.labels("species").tolist() == ["reed", "reed", "marsh"]
    assert table.text("ring").tolist()[:2] == ["000123", "123"]
    assert table.text("date").tolist()[:2] == ["01/05/2024", "2024-05-01"]
    assert table.numbers("wing").tolist() == [66.25] * 3
    assert "merged cells, from line 2" in table.notes[0] and "line 4 is hidden" in table.notes[1]


def uncalculated(file):
    with xlsxwriter.Workbook(file) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["species", "mass"])
        sheet.write_row(1, 0, ["reed", "=6*2"])


def with_a_damaged_sheet():
    content = bytearray(workbook(a=ROWS * 30))
    member = zipfile.ZipFile(io.BytesIO(content)).getinfo("xl/worksheets/sheet1.xml")
    content[member.header_offset + 60 : member.header_offset + 90] = b"\xff" * 30
    return bytes(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (saved(uncalculated), r"line 2: '=6\*2 \(a formula with no saved value"),
        (CLEAN.replace("Kärrsångare", "#REF!"), "line 3: '#REF!' is a spreadsheet's fault"),
        (with_a_damaged_sheet(), "not a readable xlsx"),
        (xls()[:700], "not a readable xlsx, xls"),
        (KINDS["gzip"][:-20], "damaged gzip"),
        (CLEAN.replace("11.25", "0.011 kg"), "line 3: '0.011 kg' seems to be in another unit"),
        (
            CLEAN.replace(",12", ",12 g").replace("11.25", "11 g").replace("1300", "13 kg"),
            "'13 kg'",
        ),
        (CLEAN.replace("A1", '"').replace("A2", '"'), "line 2: a quotation mark"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "bytes",
)
def test_what_cannot_be_read_is_refused_by_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        table = read(tmp_path, content)
        table.numbers("mass")
        table.labels("species")


def test_all_bad_cells_are_reported_at_once(tmp_path):
    table = read(tmp_path, "a,b\n1,x\n< LOD,2\n8..3,< LOD\n")
    with pytest.raises(ValueError) as error:
        table.refuse_bad_cells(["a", "b"])
    for part in (
        "line 3: '< LOD'",
        "also in column 'b'",
        "line 4: '8..3'",
        "line 2: 'x'",
        '--na "< LOD"',
    ):
        assert part in str(error.value)


def test_names_and_labels_in_which_case_matters(tmp_path):
    table = read(tmp_path, "vowel,Skew.Maxis,Skew.maxis\nhid,1,2\nhId,3,4\n")
    assert table.numbers("Skew.maxis").tolist() == [2, 4]
    assert table.labels("VOWEL").tolist() == ["hid", "hId"]


def test_traits_are_chosen_as_their_owner_would(tmp_path):
    rng = np.random.default_rng(0)
    y = np.arange(90) % 3

    def real():
        return rng.normal(50, 5, 90).round(2)

    def whole():
        return rng.integers(1, 9, 90)

    kept = {"wing": real(), "tail band width": whole(), "eye ring mm": whole(), "Fe": real()}
    kept |= {"centroid-row": whole(), "edge-sd": real(), "bill": [f"{x} mm" for x in real()]}
    kept["tarsus"] = np.where(np.arange(90) < 12, real(), np.nan)
    left = {"lat": real(), "decimalLongitude": real(), "elevation": real(), "age": whole()}
    left |= {"net": whole(), "Fe.Error": real(), "wingSD": real(), "kind": 10 * y + 1}
    left |= {"ID": ["4711", "12.5", "99.1/69"] * 30, "y.2003": whole() % 2, "scaled.wing": real()}
    left |= {"sp.mean": np.array([1.25, 2.5, 3.75, 4.1, 5.2, 6.3])[np.arange(90) % 6]}
    left["history"] = [f"{number:07b}" for number in whole()]
    path = tmp_path / "x.csv"
    pd.DataFrame({"species": y} | kept | left).to_csv(path, index=False)
    assert list(commands.rows_for_the_fit(path, label="species").X) == list(kept)
    complete = commands.rows_for_the_fit(path, label="species", inference="exact")
    assert "tarsus" not in complete.X
    assert "left out kind: constant within each class" in complete.said


def test_slips_among_labels_are_named_and_real_names_are_not(tmp_path):
    def said(*more):
        labels = ["reed"] * 9 + ["marsh"] * 9 + ["type 1"] * 9 + ["A"] * 9 + list(more)
        wing = np.random.default_rng(0).normal(60, 2, 39)
        pd.DataFrame({"y": labels, "wing": wing}).to_csv(tmp_path / "x.csv", index=False)
        return commands.rows_for_the_fit(tmp_path / "x.csv", label="y", not_na="reed?").said

    assert all(
        f"{name!r} (line" in said("reeed", "mrash", "reed?") for name in ("reeed", "mrash", "reed?")
    )
    assert "look like slips" not in said("type 2", "B", "sedge")


def test_tune_passes_over_a_total_under_probabilities(command, tmp_path):
    rows = [f"{'ab'[i % 2]},{0.8 - 0.6 * (i % 2):.1f},{0.2 + 0.6 * (i % 2):.1f}" for i in range(30)]
    (tmp_path / "p.csv").write_text("\n".join(["kind,p_a,p_b", *rows, "Total,15,15"]))
    said = command("tune p.csv --label kind")
    assert "line 32 looks like a total" in said and "30 held-out rows" in said


def test_a_whole_column_in_the_other_decimal_mark_is_reported(command, tmp_path):
    rows = [f"{'ab'[i % 2]};{60 + i},5;{9 + i},5;{i}.25" for i in range(12)]
    (tmp_path / "x.csv").write_text("\n".join(["kind;wing;bill;mass", *rows]))
    assert "column 'mass', line 2: '0.25' is not a number where" in command(
        "fit x.csv --label kind"
    )


def test_a_table_away_from_the_corner_keeps_its_lines_and_formats_beside_a_stray_cell(tmp_path):
    book = openpyxl.Workbook()
    for place, value in {"C4": "ring", "D4": "wing", "C5": 7, "D5": 66, "C7": 8, "D7": 68}.items():
        book.active[place] = value
    book.active["C5"].number_format = "000"
    book.active["Z50000"] = " "
    book.save(tmp_path / "stray.xlsx")
    table = read_table(tmp_path / "stray.xlsx")
    assert table.labels("ring").to_dict() == {5: "007", 7: "8"}
    assert table.numbers("wing").tolist() == [66, 68]
