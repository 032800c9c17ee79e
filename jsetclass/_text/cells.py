"""What a cell's text means: a number, a label, or nothing."""

import re
import unicodedata
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute as pc

NO_LABEL = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n"])
NO_NUMBER = NO_LABEL | {
    "none",
    "nil",
    "missing",
    "n.a.",
    "n.a",
    "nd",
    "n.d.",
    ".",
    "-",
    "--",
    "\u2013",
    "\u2014",
    "?",
}
OTHER_MARK = {".": ",", ",": "."}
# A spreadsheet that expects the other decimal mark turns 12.3 into 12 March, or into December 2003.
_MONTH = "(?i:jan|feb|m[aä]r|mrz|apr|ma[iyj]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]{0,6}\\.?"
ONCE_A_NUMBER = (
    rf"\d{{4}}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{{4}}|\d\d?[-. ]+{_MONTH}|{_MONTH}[- ]\d\d?"
)
TURNED_INTO_A_DATE = (
    "is a date, as a spreadsheet makes of a number such as 12.3; format the column as numbers, "
    "and enter it again"
)
# East Asian keyboards type these in place of ASCII, and of ordinary katakana.
OTHER_WIDTH = re.compile("[\uff01-\uff9f]+")


class Percentage(float):
    """A workbook's number that is shown as a percentage: 0.19 for 19%."""


def tidy(value: Any) -> str:
    """Text as its writer saw it: no stray or invisible spaces, and one spelling of each accent."""
    if not isinstance(value, str):
        if pd.isna(value):
            return ""
        is_whole = value == round(value, 0) and abs(value) < 1e18
        return str(int(value) if is_whole else value)
    if not value.isascii():
        value = unicodedata.normalize("NFC", value).replace("\u200b", "").replace("\ufeff", "")
    return " ".join(value.split())


def usual_width(text: str) -> str:
    return OTHER_WIDTH.sub(lambda found: unicodedata.normalize("NFKC", found[0]), text)


def folded(name: object) -> str:
    """The same for all spellings that differ only by spaces, letter case or width."""
    return usual_width(tidy(str(name))).casefold()


def _plain(mark: str) -> str:
    return rf"[+-]?(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"


def _grouped(mark: str) -> str:
    return rf"[+-]?[1-9][0-9]{{0,2}}(?:[{OTHER_MARK[mark]} '][0-9]{{3}})+(?:[{mark}][0-9]*)?"


def bytes_of(cells: pa.Array) -> np.ndarray:
    """The text of all cells, end to end."""
    _, offsets, data = cells.buffers()
    start, stop = np.frombuffer(offsets, np.int64)[[cells.offset, cells.offset + len(cells)]]
    return np.frombuffer(data or b"", np.uint8)[start:stop]


def _in_arrow(column: pd.Series) -> pa.Array | None:
    """The cells of a column that holds only text, which Arrow works through far faster."""
    if column.dtype == object and pd.api.types.infer_dtype(column, skipna=False) == "string":
        with suppress(UnicodeEncodeError):
            return pa.array(column.to_numpy(), pa.large_string())
    if not isinstance(column.array, pd.arrays.ArrowStringArray) or column.hasnans:
        return None
    cells = pa.array(column.array, pa.large_string())
    return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells


def _text_cells(column: pd.Series) -> pd.Series:
    text = (
        column[[isinstance(value, str) for value in column]] if column.dtype == object else column
    )
    if text.dtype.kind in "iuf":
        return text[:0].astype("str")
    text = text.astype("str").str.replace("\u2212", "-")
    return text.map(usual_width) if text.str.contains(OTHER_WIDTH.pattern).any() else text


def _reads_as(text: pd.Series, mark: str) -> pd.Series:
    return text.str.fullmatch(f"(?:{_plain(mark)}|{_grouped(mark)})")


def one_number(text: str, mark: str, certain: bool) -> float:
    """A number within a cell, by the rules of ``parse_numbers``."""
    text = usual_width(text).strip().replace("\u2212", "-")
    as_own, as_other = (
        re.fullmatch(f"{_plain(one)}|{_grouped(one)}", text) for one in (mark, OTHER_MARK[mark])
    )
    if not as_own or (as_other and OTHER_MARK[mark] in text and not certain):
        raise ValueError(f"{text!r} is not clearly a number")
    return float(re.sub(f"[{OTHER_MARK[mark]} ']", "", text).replace(",", "."))


def _holds(column: pd.Series, mark: str) -> bool:
    if (cells := _in_arrow(column)) is not None:
        return bool(np.any(bytes_of(cells) == ord(mark)))
    return bool(_text_cells(column).str.contains(mark, regex=False).any())


def _votes_for_comma(column: pd.Series) -> int:
    """The cells that only a decimal comma reads, less those that only a point reads."""
    counts = _text_cells(column).value_counts(sort=False)
    text = counts.index.to_series()
    return int(counts[_reads_as(text, ",")].sum() - counts[_reads_as(text, ".")].sum())


def decimal_mark(cells: pd.DataFrame) -> str:
    """The mark that more cells can only be read with. ``1,234`` votes for neither."""
    with_comma = [name for name in cells if _holds(cells[name], ",")]
    lead = sum(_votes_for_comma(cells[name]) for name in with_comma)
    if lead > 0:
        lead += sum(_votes_for_comma(cells[name]) for name in cells.columns.drop(with_comma))
    return "," if lead > 0 else "."


def shows_another_mark(cells: pd.DataFrame, mark: str) -> bool:
    lead = sum(_votes_for_comma(cells[name]) for name in cells)
    return lead > 0 if mark == "." else lead < 0


def _finite(cells: pa.Array) -> np.ndarray | None:
    """Arrow reads the plain numbers with a decimal point, and besides them only inf and nan."""
    try:
        numbers = cells.cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    return None if pc.is_finite(numbers).false_count else numbers.to_numpy(zero_copy_only=False)


def _plain_numbers(cells: pa.Array, mark: str, missing: frozenset[str]) -> np.ndarray | None:
    """The numbers of a column in which each cell is plainly one, or else empty."""
    if mark == "," and np.any(bytes_of(cells) == ord(".")):
        return None
    pointed = cells if mark == "." else pc.replace_substring(cells, ",", ".")
    if missing == NO_NUMBER and (numbers := _finite(pointed)) is not None:
        return numbers
    empty = pc.is_in(pc.ascii_lower(cells), pa.array(missing, cells.type))
    return _finite(pc.if_else(empty, None, pointed))


def parse_numbers(
    column: pd.Series, mark: str, certain: bool, missing: frozenset[str]
) -> tuple[pd.Series, pd.Series]:
    """A column's numbers, NaN where it is empty or bad; and what is wrong with each bad cell."""
    if (cells := _in_arrow(column)) is None:
        return _parse_each(column, mark, certain, missing)
    if (numbers := _plain_numbers(cells, mark, missing)) is not None:
        no_faults = pd.Series([], column.index[:0], object)
        return pd.Series(numbers, column.index, name=column.name), no_faults
    codes, distinct = column.factorize()
    values, faults = _parse_each(pd.Series(distinct, name=column.name), mark, certain, missing)
    bad = values.index.isin(faults.index)[codes]
    faults = faults.reindex(values.index).take(codes[bad]).set_axis(column.index[bad])
    return values.take(codes).set_axis(column.index), faults


def _parse_each(
    column: pd.Series, mark: str, certain: bool, missing: frozenset[str]
) -> tuple[pd.Series, pd.Series]:
    text = _text_cells(column)
    values = column.drop(text.index).astype(np.float64).reindex(column.index)
    text = text[~text.str.lower().isin(missing)]
    good = _reads_as(text, mark)
    other = _reads_as(text, OTHER_MARK[mark])
    unclear = good & other & text.str.contains(OTHER_MARK[mark], regex=False) & (not certain)
    digits = text[good].str.replace(f"[{OTHER_MARK[mark]} ']", "", regex=True).str.replace(",", ".")
    values.loc[digits.index] = digits.astype(np.float64)
    faults = pd.Series(
        "is not a number; correct it or leave the cell empty", text.index[~good | unclear], object
    )
    faults.loc[text.index[text.str.fullmatch(ONCE_A_NUMBER)]] = TURNED_INTO_A_DATE
    faults.loc[text.index[~good & other]] = (
        f"is not a number where the decimal mark is {mark!r}; correct it"
    )
    faults.loc[text.index[unclear]] = (
        f"is ambiguous: {OTHER_MARK[mark]!r} could mark thousands or decimals; give --decimal "
        "point or --decimal comma"
    )
    infinite = pd.Series(
        "is infinite; correct it or leave the cell empty", values.index[np.isinf(values)], object
    )
    faults = pd.concat([faults, infinite]).sort_index()
    return values.mask(values.index.isin(faults.index)), faults
