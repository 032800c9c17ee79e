"""From a file's bytes to numbered lines of cells."""

import csv
import io
import re
from collections import Counter
from itertools import islice
from pathlib import Path

from jsetclass.io.tables._formats import MAX_FILE_BYTES, Lines

# From a file's bytes to its text.

# What spreadsheet programs write.
WINDOWS = [*(f"cp{n}" for n in (*range(1250, 1258), 874, 932, 949)), "gb18030", "big5"]
UNICODE = [f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")]
MOST_LINES = 10_000


def _has_zeros(raw: bytes) -> bool:
    """They show UTF-16 with no mark, which can be valid UTF-8."""
    return b"\0" in raw[:2000].rstrip(b"\0")


def _is_utf8(raw: bytes) -> bool:
    try:
        if not raw.isascii():
            raw.decode()
    except UnicodeDecodeError:
        return False
    return not _has_zeros(raw)


def _guess(raw: bytes, usual: str | None) -> str:
    """The ``usual`` code page if it will do, or else the likeliest encoding."""
    import chardet

    known = UNICODE
    if not _has_zeros(raw):
        # A table's numbers and repeated labels would drown the few words that tell.
        lines = [line for line in raw.splitlines() if not line.isascii()]
        cells = dict.fromkeys(re.split(rb'[,;\t"]', b",".join(lines[:MOST_LINES])))
        raw, known = b" ".join(cell for cell in cells if not cell.isascii()), WINDOWS
        # A file that is UTF-8 in part has been damaged or joined, and fits no code page.
        if len(re.findall(rb"[\xc3-\xc5][\x80-\xbf]", raw)) * 4 >= sum(x > 127 for x in raw):
            return "utf-8"
        if usual and "utf" not in usual.lower() and "\ufffd" not in raw.decode(usual, "replace"):
            return usual
    found = chardet.detect(raw, include_encodings=known, no_match_encoding=None, compat_names=False)
    return found["encoding"] or "cp1252"


def decode(
    path: Path, raw: bytes, encoding: str | None, usual: str | None, notes: list[str]
) -> tuple[str, str]:
    """The text, and its encoding: the given one, or else one that is detected."""
    if encoding is None and not _is_utf8(raw):
        encoding = _guess(raw, usual)
        if not encoding.startswith("utf"):
            notes.append(
                f"{path.name} is not UTF-8, so it was read as {encoding}; if names look wrong, "
                "give --encoding"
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
        raise ValueError(f"{path} is not text; save the table as CSV, xlsx or Parquet")
    return text, encoding or "utf-8"


# From text to numbered lines of cells.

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
    if text.startswith(("```", "~~~")):  # Markdown's fences, around a table from a page or a chat
        text = re.sub(r"(?m)^(```|~~~)\w*[ \t]*(?=\r?$)", "", text)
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
