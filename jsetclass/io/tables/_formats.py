"""From a file's bytes to numbered rows of cells, for text, xlsx and Parquet."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

MAX_FILE_BYTES = 256 * 2**20
# Compressed files are held to what they unpack to.
MAX_UNPACKED_BYTES = 4 * MAX_FILE_BYTES
MAX_CELLS = 50_000_000

# Each row with its line number. A cell is text, or in a workbook also a number.
Lines: TypeAlias = list[tuple[int, list[Any]]]

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]


def refuse_large(path: Path, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ValueError(
            f"{path} holds {size:,} {unit}, over the limit of {limit:,}; split the file, or pass "
            "arrays to jsetclass in Python"
        )


def _code_page(raw: bytes) -> str:
    """The likeliest legacy encoding. Stray accents are Western; words wholly past ASCII are not."""
    from charset_normalizer import from_bytes

    words = re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", raw[: 2**22])
    letters = b"".join(words)
    western = not set(letters) & {0x81, 0x8D, 0x8F, 0x90, 0x9D}
    long_words = [word for word in words if len(word) > 3]
    if western and 2 * sum(len(re.findall(rb"[\x80-\xff]", w)) for w in long_words) <= 1.4 * sum(
        map(len, long_words)
    ):
        return "cp1252"
    pages = [f"cp{number}" for number in (*range(1250, 1258), 932, 936, 949, 950)]
    best = from_bytes(b" ".join(words), cp_isolation=pages).best()
    return best.encoding if best else "cp1252"


def decode(path: Path, raw: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    start = raw[:2000]
    if encoding is None and start.count(0) > len(start) / 5:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if encoding is None and not raw.isascii():
        try:
            raw.decode(encoding := "utf-8")
        except UnicodeDecodeError:
            # A file that is UTF-8 in part has been damaged or joined; no code page would read it
            # right.
            if len(re.findall(rb"[\xc3-\xc5][\x80-\xbf]", raw)) * 4 < len(
                re.findall(rb"[\x80-\xff]", raw)
            ):
                encoding = _code_page(raw)
                notes.append(
                    f"{path.name} is not UTF-8, so it was read as {encoding}; if names look "
                    "wrong, give --encoding"
                )
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(
            f"there is no encoding {encoding!r}; give one such as utf-8 or cp1252"
        ) from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path}, line {line}, is not {encoding} text; give --encoding, or save it as UTF-8"
        ) from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError(f"{path} is not text; save the table as CSV, TSV, xlsx or Parquet")
    return text


def _delimiter(text: str) -> str:
    """The one that splits the most lines into the same number of cells."""

    def agreement(delimiter: str) -> tuple[int, int]:
        rows = csv.reader(
            io.StringIO(text[:100_000], newline=""), delimiter=delimiter, skipinitialspace=True
        )
        widths = Counter(len(row) for row in islice(rows, 200) if len(row) > 1)
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    return max("\t;,|", key=agreement)


def with_delimiter(text: str, delimiter: str | None) -> tuple[str, str]:
    """The text without Excel's ``sep=`` line, and the delimiter: given, declared or detected."""
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', text):
        delimiter = delimiter or declared[1]
        text = text[declared.end() :]
    delimiter = {"tab": "\t", "\\t": "\t"}.get(delimiter or "", delimiter) or _delimiter(text)
    if len(delimiter) != 1:
        raise ValueError(f"the delimiter is {delimiter!r}; give one character, or 'tab'")
    return text, delimiter


def text_lines(path: Path, text: str, delimiter: str) -> Lines:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    lines: Lines = []
    line = 1
    try:
        for row in reader:
            # An unclosed quote swallows whole rows without any error.
            a_rows_worth = max(len(lines[-1][1]) - 1, 2) if lines else 2
            if reader.line_num > line and any(
                cell.count(delimiter) >= a_rows_worth for cell in row
            ):
                raise csv.Error("a quotation mark is opened and not closed")
            lines.append((line, row))
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: {error}; check the quotation marks there") from None
    return lines


def workbook_lines(path: Path) -> dict[str, Lines]:
    """The rows of each visible sheet."""
    import openpyxl

    def cell(value: Any, formula: Any) -> Any:
        # A formula that was never calculated must not pass for an empty cell.
        if value.value is None and formula.data_type == "f" and value.data_type != "str":
            return f"{formula.value} (a formula with no saved value)"
        value = value.value
        return value if type(value) in (int, float) else "" if value is None else str(value)

    faults = (zipfile.BadZipFile, KeyError, ValueError, SyntaxError, TypeError, OSError)
    unreadable = f"{path} is not a readable xlsx workbook; save it again as xlsx or CSV"
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
    except faults:
        raise ValueError(unreadable) from None
    refuse_large(path, size, MAX_UNPACKED_BYTES, "bytes unpacked")
    sheets = {}
    try:
        with path.open("rb") as first, path.open("rb") as second, warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles, which are not read
            values = openpyxl.load_workbook(first, read_only=True, data_only=True)
            formulas = openpyxl.load_workbook(second, read_only=True)
            for sheet, twin in zip(values.worksheets, formulas.worksheets, strict=True):
                if sheet.sheet_state == "visible":
                    sheet.reset_dimensions()
                    twin.reset_dimensions()
                    rows = enumerate(zip(sheet.rows, twin.rows, strict=True), 1)
                    sheets[sheet.title] = [
                        (number, list(map(cell, *pair))) for number, pair in rows
                    ]
    except faults:
        raise ValueError(unreadable) from None
    return sheets


def parquet_frame(path: Path) -> pd.DataFrame:
    import pyarrow
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(path)
        refuse_large(path, file.metadata.num_rows * file.metadata.num_columns, MAX_CELLS, "cells")
        table = file.read()
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(
            f"{path} is not a readable Parquet file ({error}); write it again"
        ) from None
    columns = [column.to_pandas(integer_object_nulls=True) for column in table.columns]
    text = [
        c if c.dtype.kind in "iuf" else c.astype(object).map(str, na_action="ignore").fillna("")
        for c in columns
    ]
    return pd.concat(text, axis=1).set_axis(table.column_names, axis=1)
