"""The rows of a large text file, by Arrow's reader, if they are regular enough for it.

Whatever it might read otherwise than ``text_lines`` does is left to that, which also has the
messages: an overlong line, a cell of several lines, or a space before a quotation mark.
"""

import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute as pc, csv

from jsetclass._engine import side_by_side
from jsetclass._text.cells import bytes_of, tidy


def _tidied(cells: pa.Array) -> pa.Array:
    raw = bytes_of(cells)
    if not raw.size or (raw.min() > ord(" ") and raw.max() <= ord("~")):
        return cells
    coded = cells.dictionary_encode()
    distinct = coded.dictionary
    untidy = pc.match_substring_regex(distinct, "^ | $|  |[^ -~]")
    tidied = [tidy(text) for text in distinct.filter(untidy).to_pylist()]
    if not tidied:
        return cells
    return pc.replace_with_mask(distinct, untidy, pa.array(tidied, cells.type)).take(coded.indices)


def regular_rows(
    text: bytes, start: int, delimiter: str, width: int, first_line: int
) -> tuple[pd.DataFrame, dict[int, int]] | None:
    """The tidy cells of UTF-8 text from byte ``start`` on, indexed by line, without blank lines.

    With them comes the number of cells in each line that has too few.
    """
    if not delimiter.isascii() or delimiter in ' "\r\n':
        return None
    quoted = b'"' in text
    if quoted and b' "' in text and re.search(f'[{re.escape(delimiter)}\r\n] +"'.encode(), text):
        return None
    names = list(map(str, range(width)))
    short: list[csv.InvalidRow] = []

    def set_aside(row: csv.InvalidRow) -> str:
        short.append(row)
        return "skip" if row.actual_columns < width else "error"

    def parsed(buffer: pa.Buffer, handler: Any = None) -> pa.Table:
        return csv.read_csv(
            buffer,
            # In threads, Arrow does not know the number of a row.
            csv.ReadOptions(column_names=names, use_threads=not handler),
            csv.ParseOptions(
                delimiter=delimiter,
                newlines_in_values=quoted,
                ignore_empty_lines=False,
                invalid_row_handler=handler,
            ),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )

    try:
        try:
            table = parsed(pa.py_buffer(text)[start:])
        except pa.ArrowInvalid:
            table = parsed(pa.py_buffer(text)[start:], set_aside)
        if short:
            padded = (row.text + delimiter * (width - row.actual_columns) + "\n" for row in short)
            at = [row.number - 1 for row in short]
            place = np.append(np.delete(np.arange(len(table) + len(at)), at), at)
            mended = parsed(pa.py_buffer("".join(padded).encode()))
            table = pa.concat_tables([table, mended]).take(np.argsort(place, kind="stable"))
    except pa.ArrowInvalid:
        return None
    columns = list(side_by_side(pa.ChunkedArray.combine_chunks, table.columns))
    if quoted and any(np.isin(bytes_of(cells), (10, 13)).any() for cells in columns):
        return None
    columns = list(side_by_side(_tidied, columns))
    frame = pd.DataFrame(dict(enumerate(map(pd.arrays.ArrowStringArray, columns))))
    frame.index = np.arange(len(frame)) + first_line
    filled = np.any([pc.binary_length(cells).to_numpy() > 0 for cells in columns], axis=0)
    counts = {
        row.number - 1 + first_line: row.actual_columns for row in short if filled[row.number - 1]
    }
    return frame if filled.all() else frame[filled], counts
