"""From text to numbered lines of cells."""

import csv
import io
import re
from collections import Counter
from itertools import islice
from pathlib import Path

from jsetclass.io.tables._formats import MAX_FILE_BYTES, Lines

BY_NAME = {"tab": "\t", "\\t": "\t", "space": " "}
# As R's write.table starts a file.
QUOTED_WITH_SPACES = re.compile(r'"[^"\n]*"( "[^"\n]*")+ *[\r\n]')


def _delimiter(text: str, usual: str) -> str:
    """The one that splits the most lines into the same number of cells."""
    top = text[:100_000]

    def agreement(delimiter: str) -> tuple[int, int]:
        rows = csv.reader(io.StringIO(top, newline=""), delimiter=delimiter, skipinitialspace=True)
        widths = Counter(len(row) for row in islice(rows, 200) if len(row) > 1)
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    best = max("\t;,|", key=agreement)
    if usual and agreement(usual)[0] >= max(agreement(best)[0], 1):
        return usual
    lines = len(top.strip().splitlines()[:200])
    by_spaces = agreement(best)[0] == 0 and " " in top.splitlines()[0].strip() if lines else False
    if QUOTED_WITH_SPACES.match(top) or (by_spaces and agreement(" ")[0] >= max(lines - 1, 2)):
        return " "
    return best


def with_delimiter(text: str, delimiter: str | None, usual: str | None = None) -> tuple[str, str]:
    """The text without Excel's ``sep=`` line, and the delimiter: given, declared or detected.

    The ``usual`` one of earlier files is the first to be tried.
    """
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', text):
        delimiter = delimiter or declared[1]
        text = text[declared.end() :]
    delimiter = BY_NAME.get(delimiter or "", delimiter) or _delimiter(
        text, BY_NAME.get(usual or "", usual or "")
    )
    if len(delimiter) != 1:
        raise ValueError(f"the delimiter is {delimiter!r}; give one character, or 'tab'")
    return text, delimiter


def _swallows_rows(source: list[str], width: int, delimiter: str) -> bool:
    """Whether a record of several lines is rows behind a stray quotation mark, and no long note."""
    try:
        next(csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return True
    return width > 1 and all(line.count(delimiter) == width - 1 for line in source)


def text_lines(path: Path, text: str, delimiter: str) -> Lines:
    source = io.StringIO(text, newline="").readlines()
    if delimiter == " ":
        source = [re.sub(r" +(?=[\r\n]*$)", "", line) for line in source]
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    lines: Lines = []
    line = 1
    limit = csv.field_size_limit(MAX_FILE_BYTES)
    try:
        for row in reader:
            record = source[line - 1 : reader.line_num]
            if len(record) > 1 and _swallows_rows(
                record, len(lines[-1][1]) if lines else 0, delimiter
            ):
                raise csv.Error("a quotation mark is opened and not closed")
            lines.append((line, row))
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: {error}; check the quotation marks there") from None
    finally:
        csv.field_size_limit(limit)
    return lines
