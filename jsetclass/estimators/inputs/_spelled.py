"""Numbers that a frame holds as text, as in ``"15,26"`` or ``"64.5 mm"``, read as a file's are."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jsetclass._frames import cell
from jsetclass._text.cells import NO_NUMBER, decimal_mark, parse_numbers, shows_another_mark, tidy
from jsetclass._text.units import with_units_read
from jsetclass.estimators.inputs._readings import interval_in


class Spelling(NamedTuple):
    """The decimal ``mark`` of a table's text if it showed one, and some columns' ``units``."""

    mark: str | None = None
    units: dict[int, str] | None = None


def _is_text(column: pd.Series) -> bool:
    return column.dtype.kind in "OU" and not isinstance(column.dtype, pd.CategoricalDtype)


def _texts_in(column: pd.Series) -> pd.Series:
    """The cells that are text, by position."""
    cells = pd.Series(column.to_numpy(object), dtype=object, name=column.name)
    return cells[[isinstance(value, str) for value in cells]].map(tidy).astype(object)


def _is_plain(text: str) -> bool:
    try:
        float(text or 0)
    except ValueError:
        return False
    return True


def with_numbers_read(
    frame: pd.DataFrame, positions: Iterable[int], usual: Spelling | None
) -> tuple[pd.DataFrame, Spelling, list[int]]:
    """The frame with numbers for such text, how they were spelled, and which columns had any.

    ``usual`` is the fitted table's spelling. Without it this is that table, and a column is read
    only if most of its distinct cells are numbers. Cells that are none are left as they are.
    """
    mark, units = (usual or Spelling()).mark, dict((usual or Spelling()).units or {})
    texts = {i: _texts_in(frame.iloc[:, i]) for i in positions if _is_text(frame.iloc[:, i])}
    texts = {i: text for i, text in texts.items() if not all(map(_is_plain, text.unique()))}
    if not texts:
        return frame, Spelling(mark, units or None), []
    together = pd.concat(texts.values(), ignore_index=True).to_frame("text")
    is_certain = mark is not None and not shows_another_mark(together, mark)
    mark = mark if mark and is_certain else decimal_mark(together)
    parse = partial(parse_numbers, mark=mark, certain=is_certain, missing=NO_NUMBER)
    frame, read = frame.copy(deep=False), []
    for i, text in texts.items():
        column = frame.iloc[:, i]
        values, faults, unit = with_units_read(text, parse(text), parse, units.get(i))
        unclear = faults[faults.str.contains("ambiguous|decimal mark|another unit")]
        words = text[faults.index.difference(unclear.index)].unique()
        words = [word for word in words if interval_in(word, lambda _: 0.0) is None]
        numbers = values.nunique() + len(unclear) + (column.count() > len(text))
        if usual is None and numbers < max(len(words), 1):
            continue
        if len(unclear):
            row, why = unclear.index[0], unclear.iloc[0].partition(";")[0]
            raise ValueError(
                f"{cell(column, row)}: {text[row]!r} {why}; convert the column to numbers"
            )
        good = text.index.difference(faults.index)
        cells = np.array(column.to_numpy(object))
        cells[good] = values[good]
        frame.isetitem(i, pd.Series(cells, frame.index, object).infer_objects())
        read += [i] * (not all(map(_is_plain, text[good].unique())))
        units |= {i: unit} if unit else {}
    return frame, Spelling(mark if read and mark == "," else None, units or None), read
