"""Rows that are not simply one labelled animal, and cells that look like slips."""

import re
import shlex
from collections.abc import Collection

import numpy as np
import pandas as pd

from jsetclass._checks import listed
from jsetclass.io.tables import _names as names
from jsetclass.io.tables._cells import NO_LABEL, folded, tidy
from jsetclass.io.tables._table import Table, is_mere_case

TOTALS = r"(?i)((grand |sub)?totals?|sums?|means?|averages?):?"
NO_CLASS = NO_LABEL | {"?", "??", "???", "-", "--", "\u2013", "\u2014", "."}
NOT_KNOWN = (
    r"(?i)unk(nown|n)?\.?|un(sexed|aged|identified|determined|assigned)|indet(\.|erminate|ermined)?"
    r"|not (known|determined|recorded)|n\.?d\.?|unbekannt|unbestimmt|inconnue?"
    r"|ind[eé]termin(ad[oa]|é)|desconocid[oa]|onbekend|ok[äa]nd|ukjent|ukendt|不明|未知"
)
# Among more classes than this, U is more likely a letter or a code than short for unknown.
FEW_CLASSES = 4
PLACEHOLDERS = (-9999, -999, -99, -9, -1, 0, 99, 999, 9999, 99999)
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


def total_lines(table: Table, label: str) -> pd.Index:
    """Rows at the table's foot that say "Total" or the like, and belong to no class."""
    foot = table.cells.iloc[-LAST_ROWS:].map(tidy).astype(str)
    says = foot.apply(lambda column: column.str.fullmatch(TOTALS))
    if not says.any(axis=None):
        return foot.index[:0]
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


def label_warnings(y: pd.Series) -> list[str]:
    """Labels that seem to name no class. They are fitted as classes all the same."""
    counts = y.value_counts()
    return _unknown_labels(counts) + _slipped_labels(y, counts)


def _unknown_labels(counts: pd.Series) -> list[str]:
    return [
        f"the label {name!r} ({count:,} rows) was fitted as a class. If it means that the class is "
        f"not known, give --na {shlex.quote(name)} to have those rows classified"
        for name, count in counts.items()
        if re.fullmatch(NOT_KNOWN, name) or (name in ("U", "u") and len(counts) <= FEW_CLASSES)
    ]


def _slipped_labels(y: pd.Series, counts: pd.Series) -> list[str]:
    """Rare labels that look like a doubt, or like a slip for a common one."""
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


def placeholder_warnings(X: pd.DataFrame) -> list[str]:
    """Values such as -999 that lie far outside the rest of their column."""
    found: dict[int, list[str]] = {}
    for name, column in X.items():
        for value in {column.min(), column.max()} & set(PLACEHOLDERS):
            rest = column[column != value].dropna()
            if rest.nunique() < 5 or (np.ptp(rest) > 10 and value in (0, -1) and rest.min() < 5):
                continue
            room = np.ptp(rest) * (1 if value > 0 else 0.5)
            if value > rest.max() + room or value < min(rest.min() - room, 1):
                lines = listed(column.index[column == value], 4)
                found.setdefault(int(value), []).append(f"column {name!r}, line {lines}")
    return [
        f"{value} looks like a placeholder, but was taken as a measurement "
        f"({'; '.join(places[:6])}); if those cells are empty, give --na {value}"
        for value, places in found.items()
    ]


def names_an_animal(table: Table, name: str, classes: int) -> bool:
    """Whether a column seems by its name to tell the animal, and animals have several rows."""
    words = set(names.words_of(name))
    if not words & names.ANIMALS or not words <= names.ANIMALS | names.IDS | names.COUNTERS:
        return False
    text = table.text(name)
    text = text[text != ""]
    return classes < text.nunique() <= 0.8 * len(text)


def identifier(table: Table, among: Collection[str]) -> str | None:
    """The column that best names the rows."""
    distinct = {name: table.text(name).nunique() / len(table.cells) for name in among}
    fit = [
        name
        for name in among
        if distinct[name] > 0.9 and not set(names.words_of(name)) & names.DATES
    ]
    named = [name for name in fit if names.names_a_row(name)]
    by_text = [name for name in named + fit if len(table.parsed(name)[1])]
    return next(iter(by_text + named), None)
