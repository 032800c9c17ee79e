"""Units that are typed beside a number, or under the header."""

import re
from collections.abc import Callable

import pandas as pd

from jsetclass._text.cells import tidy
from jsetclass._text.names import words_of

UNITS = "mm|cm|dm|m|km|[uµμ]m|nm|in|mg|g|gr|kg|[uµμ]g|oz|lb|ml|l|s|ms|min|hz|khz|ppm|ppb|%|°c?|deg"
UNIT = f"(?i:(?:{UNITS})[23²³]?(?:/(?:{UNITS})[23²³]?)?)"
AFTER_A_NUMBER = rf"^(?P<number>[-+]?[\d.,' ]*\d) ?(?P<unit>{UNIT})\.?$"
ONE_SPELLING = str.maketrans("µμ²³", "uu23", "()[].")
# A few values with a unit, among many without, must lie within this factor of their range.
SAME_UNIT = 2.0


def is_unit(text: str) -> bool:
    return re.fullmatch(rf"[(\[]?{UNIT}\.?[)\]]?", text) is not None


def spelled_alike(unit: str) -> str:
    unit = unit.lower().translate(ONE_SPELLING)
    return {"gr": "g", "deg": "°"}.get(unit, unit)


def with_units_read(
    cells: pd.Series,
    parsed: tuple[pd.Series, pd.Series],
    parse: Callable[[pd.Series], tuple[pd.Series, pd.Series]],
    unit: str | None,
    one_percent: float = 1.0,
) -> tuple[pd.Series, pd.Series, str | None]:
    """The ``parsed`` numbers and faults once cells with the column's unit are read, and that unit.

    If the ``unit`` is not known, it is the one in the column's name, or else the commonest.
    """
    values, faults = parsed
    spelled = cells[faults.index]
    if not any(re.match(AFTER_A_NUMBER, tidy(text)) for text in spelled.unique()[:1000]):
        return values, faults, unit
    found = spelled.astype(object).map(tidy).str.extract(AFTER_A_NUMBER).dropna()
    numbers = parse(found["number"].astype(object))[0].dropna()
    units = found["unit"][numbers.index].map(spelled_alike)
    if not len(units):
        return values, faults, unit
    numbers = numbers.mask(units == "%", numbers * one_percent)
    in_name = [word for word in words_of(str(cells.name))[1:] if is_unit(word) and word != "in"]
    unit = unit or (spelled_alike(in_name[-1]) if in_name else units.mode()[0])
    bare = values.dropna()
    fits = units == unit
    values, faults = values.copy(), faults.copy()
    faults[fits.index[~fits]] = f"is in another unit than its column ({unit}); convert it"
    if len(bare) > len(numbers):
        far = fits & ((numbers * SAME_UNIT < bare.min()) | (numbers > bare.max() * SAME_UNIT))
        faults[fits.index[far]] = "seems to be in another unit than its column; convert it"
        fits &= ~far
    values[fits.index[fits]] = numbers[fits]
    return values, faults.drop(fits.index[fits]), unit
