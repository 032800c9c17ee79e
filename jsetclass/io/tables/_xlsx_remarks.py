"""What an xlsx sheet says beside its values, which calamine does not hand on.

That is each cell's number format, formulas that were never calculated, error values, whole numbers
too long for a float, and hidden rows. openpyxl needs two passes for those, and four times as long.
"""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

WORKBOOK = "xl/workbook.xml"
STYLES = "xl/styles.xml"
# Of the formats that the standard numbers and a file does not spell out, these matter here.
BUILT_IN_FORMATS = {"9": "0%", "10": "0.00%"}
EXACT_DIGITS = 15
YES = ("1", "true")


class Remarks(NamedTuple):
    """Places are (row, column), from 0. ``values`` stand in for those that calamine gives."""

    formats: dict[tuple[int, int], str]
    values: dict[tuple[int, int], str | int]
    hidden_lines: list[int]
    area: int  # the number of cells in the rectangle from A1 that holds all values


def _name(element: Element) -> str:
    """Strict and transitional files have the same names, in different namespaces."""
    return element.tag.rpartition("}")[2]


def _formats_by_style(archive: zipfile.ZipFile) -> dict[str, str]:
    if STYLES not in archive.namelist():
        return {}
    styles = ElementTree.fromstring(archive.read(STYLES))
    codes = BUILT_IN_FORMATS | {
        entry.attrib["numFmtId"]: entry.attrib["formatCode"]
        for entry in styles.iterfind("{*}numFmts/{*}numFmt")
    }
    used = (style.get("numFmtId", "") for style in styles.iterfind("{*}cellXfs/{*}xf"))
    return {str(number): codes[key] for number, key in enumerate(used) if key in codes}


def _sheet_members(archive: zipfile.ZipFile, book: Element) -> Iterator[tuple[str, str]]:
    """Each sheet's name, and its file within the archive."""
    relations = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {relation.get("Id"): relation.attrib["Target"] for relation in relations}
    for sheet in book.iterfind("{*}sheets/{*}sheet"):
        key = next((value for name, value in sheet.items() if name.endswith("}id")), None)
        if key in targets and sheet.get("state", "visible") == "visible":
            yield sheet.attrib["name"], posixpath.normpath(posixpath.join("/xl", targets[key]))[1:]


def _column_number(reference: str) -> int:
    number = 0
    for letter in reference.rstrip("0123456789").upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _truer_value(cell: Element, parts: dict[str, str], is_stale: bool) -> str | int | None:
    saved, kind = parts.get("v", ""), cell.get("t", "n")
    if "f" in parts and ((not saved and kind != "str") or (is_stale and saved == "0")):
        return f"={parts['f']} (a formula with no saved value)"
    if kind == "e":
        return saved
    is_long = kind == "n" and len(saved) > EXACT_DIGITS and re.fullmatch(r"-?\d+", saved)
    return int(saved) if is_long else None


def _remarks_on(rows: Iterator[Element], formats: dict[str, str], is_stale: bool) -> Remarks:
    found = Remarks({}, {}, [], 0)
    line = height = width = 0
    for row in rows:
        line = int(row.get("r", line + 1))
        if row.get("hidden") in YES:
            found.hidden_lines.append(line)
        column = -1
        for cell in row:
            column = _column_number(cell.attrib["r"]) if "r" in cell.attrib else column + 1
            if parts := {_name(part): part.text or "" for part in cell}:
                height, width = max(height, line), max(width, column + 1)
                if code := formats.get(cell.get("s", "0")):
                    found.formats[line - 1, column] = code
                if (value := _truer_value(cell, parts, is_stale)) is not None:
                    found.values[line - 1, column] = value
        row.clear()
    return found._replace(area=height * width)


def remarks_by_sheet(archive: zipfile.ZipFile) -> dict[str, Remarks]:
    """Those of each visible sheet, by its name."""
    book = ElementTree.fromstring(archive.read(WORKBOOK))
    # Programs that cannot calculate write 0 for each formula, and ask Excel to mend that.
    is_stale = any(entry.get("fullCalcOnLoad") in YES for entry in book.iterfind("{*}calcPr"))
    formats = _formats_by_style(archive)
    found = {}
    for name, member in _sheet_members(archive, book):
        with archive.open(member) as file:
            rows = (part for _, part in ElementTree.iterparse(file) if _name(part) == "row")
            found[name] = _remarks_on(rows, formats, is_stale)
    return found
