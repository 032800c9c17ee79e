"""From a file's bytes to its text."""

import re
from pathlib import Path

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
