"""What a cell's text means: a number, a label, or nothing."""

import unicodedata
from typing import Any

import numpy as np
import pandas as pd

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


def tidy(value: Any) -> str:
    """Text as its writer saw it: no stray or invisible spaces, and one spelling of each accent."""
    if not isinstance(value, str):
        return (
            ""
            if pd.isna(value)
            else str(int(value))
            if value == round(value, 0) and abs(value) < 1e18
            else str(value)
        )
    if not value.isascii():
        value = unicodedata.normalize("NFC", value).replace("\u200b", "").replace("\ufeff", "")
    return " ".join(value.split())


def _plain(mark: str) -> str:
    return rf"[+-]?(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"


def _grouped(mark: str) -> str:
    return rf"[+-]?[1-9][0-9]{{0,2}}(?:[{OTHER_MARK[mark]} '][0-9]{{3}})+(?:[{mark}][0-9]*)?"


def _text_cells(column: pd.Series) -> pd.Series:
    text = (
        column[[isinstance(value, str) for value in column]] if column.dtype == object else column
    )
    return (
        text[:0].astype("str")
        if text.dtype.kind in "iuf"
        else text.astype("str").str.replace("\u2212", "-")
    )


def _reads_as(text: pd.Series, mark: str) -> pd.Series:
    return text.str.fullmatch(f"(?:{_plain(mark)}|{_grouped(mark)})")


def decimal_mark(cells: pd.DataFrame) -> str:
    """The mark that more cells can only be read with. ``1,234`` votes for neither."""
    votes = 0
    for name in cells:
        text = _text_cells(cells[name])
        votes += int(_reads_as(text, ",").sum()) - int(_reads_as(text, ".").sum())
    return "," if votes > 0 else "."


def parse_numbers(
    column: pd.Series, mark: str, certain: bool, missing: frozenset[str]
) -> tuple[pd.Series, pd.Series]:
    """A column's numbers, NaN where it is empty or bad; and what is wrong with each bad cell."""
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
