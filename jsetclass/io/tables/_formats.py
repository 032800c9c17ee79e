"""A file's bytes, within limits; and Parquet."""

import gzip
import io
import re
import sys
import zipfile
import zlib
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa

from jsetclass._checks import listed

MAX_FILE_BYTES = 256 * 2**20
# Compressed files are held to what they unpack to.
MAX_UNPACKED_BYTES = 4 * MAX_FILE_BYTES
MAX_CELLS = 50_000_000
WORKBOOK_MEMBERS = {"[Content_Types].xml", "xl/workbook.xml", "mimetype", "content.xml"}
ABOUT_THE_DATA = r"(?i)(^|/)(read_?me|licen[cs]e|citation)[^/]*$|\.(pdf|md|docx?)$"

# Each row with its line number. A cell is text, or in a workbook also a number.
Lines: TypeAlias = list[tuple[int, list[Any]]]


def refuse_large(path: Path, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ValueError(
            f"{path} holds {size:,} {unit}, over the limit of {limit:,}; split the file, or pass "
            "arrays to jsetclass in Python"
        )


def _unzipped(path: Path, raw: bytes) -> bytes:
    """The one file in a zip. A workbook is a zip too, and stays as it is; so does a broken one."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return raw
    names = archive.namelist()
    if WORKBOOK_MEMBERS & set(names):
        return raw
    names = [name for name in names if not re.search(r"/$|(^|/)(\.|__MACOSX/)", name)]
    if len(names) > 1:
        names = [name for name in names if not re.search(ABOUT_THE_DATA, name)] or names
    if len(names) != 1:
        raise ValueError(
            f"{path} is a zip of {len(names)} files ({listed(names)}); unpack it, and give the one "
            "that holds the table"
        )
    refuse_large(path, archive.getinfo(names[0]).file_size, MAX_UNPACKED_BYTES, "bytes unpacked")
    try:
        with archive.open(names[0]) as file:
            return file.read(MAX_FILE_BYTES + 1)
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError):
        raise ValueError(f"{path} is a damaged or locked zip; unpack it yourself") from None


def file_bytes(path: Path) -> bytes:
    """``-`` is standard input. A gzip is unpacked, and so is a zip of one table."""
    if str(path) == "-":
        raw = sys.stdin.buffer.read(MAX_FILE_BYTES + 1)
    elif not path.exists() or path.is_dir():
        raise FileNotFoundError(
            f"there is no file {path}; give the path of a CSV file, a workbook or a Parquet file"
        )
    else:
        refuse_large(path, path.stat().st_size, MAX_FILE_BYTES, "bytes")
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    if raw.startswith(b"\x1f\x8b") and len(raw) <= MAX_FILE_BYTES:
        try:
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_FILE_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip ({error}); copy or pack it again") from None
    if raw.startswith(b"PK\x03\x04") and len(raw) <= MAX_FILE_BYTES:
        raw = _unzipped(path, raw)
    refuse_large(path, len(raw), MAX_FILE_BYTES, "bytes or more")
    return raw


def _as_cell(value: Any) -> Any:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return (
        float(value) if isinstance(value, Decimal) else value if type(value) is int else str(value)
    )


def parquet_frame(path: Path, raw: bytes) -> pd.DataFrame:
    """Numbers stay numbers, and all else is text."""
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(raw))
        refuse_large(path, file.metadata.num_rows * file.metadata.num_columns, MAX_CELLS, "cells")
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(
            f"{path} is not a readable Parquet file ({error}); write it again"
        ) from None

    def cells(column: pa.ChunkedArray) -> pd.Series:
        values = column.to_pandas(integer_object_nulls=True)
        if values.dtype.kind in "iuf":
            return values
        known = zip(values.astype(object), values.notna(), strict=True)
        return pd.Series([_as_cell(value) if there else "" for value, there in known], dtype=object)

    return pd.concat(map(cells, table.columns), axis=1).set_axis(table.column_names, axis=1)
