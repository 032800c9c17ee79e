"""A file's bytes, within limits; and Parquet."""

import gzip
import io
import sys
import zlib
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa

MAX_FILE_BYTES = 256 * 2**20
# Compressed files are held to what they unpack to.
MAX_UNPACKED_BYTES = 4 * MAX_FILE_BYTES
MAX_CELLS = 50_000_000

# Each row with its line number. A cell is text, or in a workbook also a number.
Lines: TypeAlias = list[tuple[int, list[Any]]]


def refuse_large(path: Path, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ValueError(
            f"{path} holds {size:,} {unit}, over the limit of {limit:,}; split the file, or pass "
            "arrays to jsetclass in Python"
        )


def file_bytes(path: Path) -> bytes:
    """``-`` is standard input. A gzip is unpacked."""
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
