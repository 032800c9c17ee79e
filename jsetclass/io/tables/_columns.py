"""Which of a file's columns are traits, covariates and probabilities."""

import re
from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jsetclass._checks import listed
from jsetclass._engine import side_by_side
from jsetclass.io.tables._cells import tidy
from jsetclass.io.tables._table import Table

DATE_WORDS = {
    "date",
    "datum",
    "year",
    "yr",
    "month",
    "day",
    "week",
    "hour",
    "minute",
    "time",
    "timestamp",
    "doy",
}
ID_WORDS = {
    "id",
    "no",
    "nr",
    "number",
    "code",
    "index",
    "row",
    "ring",
    "band",
    "tag",
    "record",
    "serial",
    "sample",
}
PREFIXES = ("p_", "prob_", "proba_", "probability_", "")
TOTALS = {"total", "totals", "sum", "mean", "average", "grand total"}


def _mostly_numbers(values: pd.Series, faults: pd.Series) -> bool:
    kinds = faults.value_counts()
    by_mark = sum(n for why, n in kinds.items() if re.search("ambiguous|decimal mark", why))
    return bool(values.count() + by_mark >= max(len(faults), 1))


def is_numeric(table: Table, name: str) -> bool:
    """Whether most of a column's cells are numbers. The rest are then slips, to be reported."""
    return _mostly_numbers(*table.parsed(name))


def _are_dates(whole: pd.Series) -> bool:
    """Such as 20240517."""
    year, rest = np.divmod(whole.to_numpy(), 10_000)
    month, day = np.divmod(rest, 100)
    return bool(np.all((year >= 1900) & (year < 2100) & (month >= 1) & (month <= 12) & (day < 40)))


def _why_no_trait(table: Table, name: str) -> str | None:
    values, faults = table.parsed(name)
    values = values.dropna()
    if not _mostly_numbers(values, faults):
        if len(faults) == 0:
            return "empty"
        return f"text, such as {tidy(table.cells[name][faults.index[0]])!r}"
    words = set(re.findall(r"[a-z]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", name).lower()))
    whole = len(values) > 0 and all(
        (part == part.round()).all() for part in (values.iloc[:9], values)
    )
    if (words & DATE_WORDS and whole) or "date" in words:
        return "a date or time, by its name"
    if whole and _are_dates(values):
        return "a date, by its values"
    if whole and words & ID_WORDS:
        return "an identifier, by its name"
    counts_up = (
        whole
        and len(values) > 5
        and (values.is_monotonic_increasing or np.ptp(values) == len(values) - 1)
    )
    if whole and values.is_unique and (counts_up or "unnamed" in words):
        return "an identifier: distinct whole numbers that count up"
    if len(values) + len(faults) < len(table.cells) / 2:
        return f"mostly empty ({len(values)} of {len(table.cells)} rows have it)"
    return "constant" if values.min() == values.max() and not len(faults) else None


def pick_traits(table: Table, taken: Collection[str]) -> tuple[list[str], dict[str, str]]:
    """The columns that look like measurements, and for each other one the reason it was left."""
    names = [name for name in table.cells.columns if name not in taken]
    reasons = dict(zip(names, side_by_side(partial(_why_no_trait, table), names), strict=True))
    return [name for name, why in reasons.items() if not why], {
        name: why for name, why in reasons.items() if why
    }


def refuse_footer(labels: pd.Series, traits: pd.DataFrame) -> None:
    """A note or a total under the table would otherwise become a class of its own."""
    codes, names = pd.factorize(labels.to_numpy())
    measured = np.bincount(codes, traits.notna().any(axis=1)) > 0
    is_total = np.isin([name.casefold().rstrip(":") for name in names], list(TOTALS)) & (
        np.bincount(codes) == 1
    )
    if (suspect := np.flatnonzero((~measured | is_total)[codes])).size:
        raise ValueError(
            f"line {labels.index[suspect[0]]}: {labels.iloc[suspect[0]]!r} looks like a note or a "
            "total, not a class with measurements; delete the line"
        )


def as_categories(table: Table, name: str, known: list[Any]) -> pd.Series:
    """A column's labels as the categories that a model knows, which may be numbers or booleans."""
    spelled = {str(category).casefold().removesuffix(".0"): category for category in known}
    return table.labels(name).map(
        lambda label: spelled.get(label.casefold().removesuffix(".0"), label)
    )


def probability_columns(
    table: Table, labels: Collection[str], taken: Collection[str]
) -> dict[str, str]:
    """Class -> column. Columns are named by class, bare or all behind one prefix such as ``p_``."""
    spelled = {label.casefold(): label for label in labels}
    for prefix in PREFIXES:
        names = [
            name
            for name in table.cells.columns
            if name not in taken and name.casefold().startswith(prefix)
        ]
        found = {
            spelled.get(name[len(prefix) :].casefold(), name[len(prefix) :]): name for name in names
        }
        if all(label in found for label in labels):
            ours = {label: name for label, name in found.items() if label in labels}
            if prefix:
                return found
            # With no prefix to go by, other columns are classes only if the rows need them to reach
            # 1.
            short = np.any(sum(table.numbers(name) for name in ours.values()) < 0.98)
            return {
                label: name
                for label, name in found.items()
                if label in ours or (short and table.parsed(name)[0].between(0, 1).all())
            }
    raise ValueError(
        "the file needs a column of probabilities for each of the classes "
        f"{listed(sorted(labels))}, named by the class, bare or as p_CLASS; its columns are "
        f"{listed(table.cells.columns, 40)}"
    )
