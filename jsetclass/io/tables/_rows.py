"""Rows that are not simply one labelled animal, and cells that look like slips."""

import re
import shlex
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from jsetclass._checks import listed
from jsetclass._text import names
from jsetclass._text.cells import NO_LABEL, folded, tidy
from jsetclass._text.unknowns import doubtful_labels, doubtful_zeros
from jsetclass.io.tables._table import Table, is_mere_case, raise_all

TOTALS = r"(?i)((grand |sub)?totals?|sums?|means?|averages?):?"
NO_CLASS = NO_LABEL | {"?", "??", "???", "-", "--", "\u2013", "\u2014", "."}
LAST_ROWS = 10
# A spelling is rare if it has at most so many rows, or this share of those of the usual one.
RARE_ROWS = 3
RARE_SHARE = 0.2


def unlabelled_lines(table: Table, label: str) -> pd.Index:
    text = table.text(label)
    spellings = text.unique()
    # Beside a plus, a minus is a class.
    blank = (NO_CLASS - {"-"} if "+" in spellings else NO_CLASS) | table.missing
    found = [spelling for spelling in spellings if folded(spelling) in blank - table.not_missing]
    return text.index[text.isin(found)] if found else text.index[:0]


def total_lines(table: Table, label: str | None) -> pd.Index:
    """Rows at the table's foot that say "Total" or the like, and belong to no class.

    With no ``label`` to tell, they must end the table, and begin with a word that their column has
    nowhere else.
    """
    foot = table.cells.iloc[-LAST_ROWS:].map(tidy).astype(str)
    says = foot.apply(lambda column: column.str.fullmatch(TOTALS))
    if not says.any(axis=None):
        return foot.index[:0]
    if label is None:
        begins = (foot != "").cumsum(axis=1).eq(1) & says
        for name in foot.columns[begins.any()]:
            begins[name] &= ~table.text(name).duplicated(keep=False)[foot.index]
        return foot.index[begins.any(axis=1)[::-1].cummin()[::-1]]
    text = table.text(label)
    alone = ~text.duplicated(keep=False)[foot.index] & says[table.find(label)]
    return foot.index[alone | (says.any(axis=1) & foot.index.isin(unlabelled_lines(table, label)))]


def _one_slip_apart(first: str, second: str) -> bool:
    """One letter added, lost, changed or swapped. Names that differ in a digit are meant to."""
    start = next((i for i, (a, b) in enumerate(zip(first, second, strict=False)) if a != b), None)
    start = min(len(first), len(second)) if start is None else start
    a, b = first[start:], second[start:]
    swapped = a[:2] == b[1::-1] and a[2:] == b[2:]
    close = a[1:] == b[1:] or a[1:] == b or a == b[1:] or swapped
    in_a_word = re.search(r"[^\W\d_]{3}", first[max(start - 3, 0) : start + 4]) and len(second) > 3
    return bool(close and in_a_word and not re.search(r"\d", a[:1] + b[:1]))


def slips_of_case(text: pd.Series) -> dict[str, str]:
    """Each rare spelling that differs from a commoner one only by letter case, with that one.

    Spellings that are both common, as the genotypes AA and Aa are, may be meant to differ.
    """
    counts = text.value_counts()
    counts = counts[[is_mere_case(spelling) for spelling in counts.index]]
    usual = {spelling.casefold(): spelling for spelling in reversed(counts.index)}
    return {
        spelling: usual[spelling.casefold()]
        for spelling, count in zip(counts.index, counts, strict=True)
        if spelling != usual[spelling.casefold()]
        and count <= max(RARE_ROWS, RARE_SHARE * counts[usual[spelling.casefold()]])
    }


def refuse_doubtful_labels(table: Table, y: pd.Series) -> None:
    """Unless the table has been told that they are classes."""
    doubtful = [
        x for x in doubtful_labels(y.unique().tolist()) if folded(x) not in table.not_missing
    ]
    raise_all(
        f"the label {name!r} ({np.sum(y == name):,} rows, from line {(y == name).idxmax()}) could "
        f"mean that the class is not known. If so, give --na {shlex.quote(name)} to have those "
        f"rows classified; if it is a class, give --not-na {shlex.quote(name)}"
        for name in doubtful
    )


def refuse_doubtful_zeros(table: Table, traits: Iterable[str]) -> None:
    numbers = pd.DataFrame({name: table.parsed(name)[0] for name in traits})
    if "0" not in table.not_missing and (doubt := doubtful_zeros(numbers)):
        raise ValueError(f"{doubt}. If so, give --na 0; if they are measurements, give --not-na 0")


def label_warnings(y: pd.Series) -> list[str]:
    """Rare labels that look like a doubt, or like a slip for a common one. They may be meant."""
    counts = y.value_counts()
    found = []
    for name, count in counts[
        (counts <= RARE_ROWS) | counts.index.str.contains("?", regex=False)
    ].items():
        common = counts.index[counts >= 3 * count]
        meant = [other for other in common if _one_slip_apart(name, other)]
        if "?" in name or meant:
            like = f", like {meant[0]!r}" if meant else ""
            found.append(f"{name!r} (line {listed(y.index[y == name], 4)}{like})")
    if not found:
        return []
    return [
        "some labels look like slips or doubts, but were fitted as classes: "
        f"{'; '.join(found[:12])}. Correct them, or name them with --na to have them classified"
    ]


def identifier(table: Table, among: Collection[str]) -> str | None:
    """The column that names the rows: by its own name, or as the first one, if that is text.

    Other columns can be as distinct, such as remarks or places, and must not be taken for it.
    """

    def names_rows(name: str) -> bool:
        words = set(names.words_of(name))
        if words & (names.DATES | names.PLACES | names.PERSONAL):
            return False
        is_first_text = name == table.cells.columns[0] and len(table.parsed(name)[1]) > 0
        is_named = names.names_a_row(name) or is_first_text
        return is_named and table.text(name).nunique() > 0.9 * len(table.cells)

    found = list(filter(names_rows, among))
    return max(found, key=lambda name: len(table.parsed(name)[1]) > 0, default=None)
