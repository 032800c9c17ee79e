"""From a file to its labelled rows, with a note of each choice that was made."""

import shlex
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jsetclass import io, models
from jsetclass._checks import listed
from jsetclass.cli._inputs import READING, by_trait, flag, ordinal_traits, split
from jsetclass.cli._messages import in_flags, say
from jsetclass.estimators import groups_of, replicate_groups, with_replicate_warnings
from jsetclass.io import Table, read_table

ROLES_OF_ONE = ("label", "block", "groups", "covariance_by")
COVARIATES = ("covariates", "cost_covariates", "covariance_by")
ROLES_OF_MANY = ("traits", "drop", "covariates", "cost_covariates", "categorical")
BY_TRAIT = ("resolution", "detection_limit")
MOST_NOTES = 12


def read(path: Path, given: dict[str, Any], expect: Iterable[Any]) -> Table:
    table = read_table(
        path, expect=expect, **{name: given[name] for name in READING if name in given}
    )
    for note in table.notes:
        say(f"note: {note}")
    return table


def _note(table: Table, text: str) -> None:
    table.notes.append(text)
    say(text)


class Labelled(NamedTuple):
    """The ``table`` holds the labelled rows alone."""

    table: Table
    X: pd.DataFrame
    y: pd.Series
    blocks: dict[str, Any] | None
    groups: pd.Series | None
    roles: dict[str, list[str]]


def _covariates(roles: dict[str, list[str]]) -> list[str]:
    return list(dict.fromkeys(name for role in COVARIATES for name in roles[role]))


def _roles(table: Table, asked: dict[str, list[str]]) -> dict[str, list[str]]:
    roles = {role: list(dict.fromkeys(map(table.find, names))) for role, names in asked.items()}
    covariates = _covariates(roles)
    for role in ("label", "block", "groups", *COVARIATES):
        others = (
            roles["traits"] + roles["ordinal"] + (covariates if role in ("label", "block") else [])
        )
        if both := [name for name in roles[role] if name in others]:
            raise ValueError(
                f"the column {both[0]!r} is {flag(role)} and also a trait or covariate; give it "
                "one role"
            )
    if stray := [name for name in roles["categorical"] if name not in covariates]:
        raise ValueError(
            f"--categorical names {stray[0]!r}, which is no covariate; add it to --covariates"
        )
    if roles["traits"] and (stray := sorted(set(roles["ordinal"]) - set(roles["traits"]))):
        raise ValueError(f"--ordinal names {stray[0]!r}, which is no trait; add it to --traits")
    if both := [name for name in roles["drop"] if name in roles["traits"]]:
        raise ValueError(f"the column {both[0]!r} is in --traits and in --drop; give it one role")
    return roles


def without_totals(table: Table, label: str) -> Table:
    if len(totals := io.total_lines(table, label)):
        _note(table, f"line {listed(totals)} looks like a total, and was passed over")
        return table.without(totals)
    return table


def split_by_label(table: Table, label: str) -> tuple[Table, Table]:
    """The rows with a label, and those without. A total at the foot is neither."""
    table = without_totals(table, label)
    blank = io.unlabelled_lines(table, label)
    if len(blank) == len(table.cells):
        raise ValueError(f"no row has a label in the column {label!r}; name another with --label")
    if not len(blank):
        return table, Table(table.cells.iloc[:0])
    _note(table, f"line {listed(blank)} has no label, and so is not among the labelled rows")
    return table.without(blank), table.without(table.cells.index.drop(blank))


def _chosen_traits(
    table: Table, y: pd.Series, roles: dict[str, list[str]], given: dict[str, Any]
) -> list[str]:
    family = given.get("family", "auto" if given.get("auto") and "prior" not in given else "normal")
    inference = given.get("inference", "nuts")
    takes_missing = not models.why_no_gaps(family, inference)
    bounds = not models.why_no_bounds(given.get("family", "normal"), inference)
    taken = {name for names in roles.values() for name in names}
    traits, left = io.pick_traits(table, taken, y, takes_missing, bounds)
    traits += roles["ordinal"]
    chosen = ", ".join(traits) or "none"
    _note(table, f"taken as traits (remove some with --drop, or choose with --traits): {chosen}")
    if len(left) <= MOST_NOTES:
        by_reason = [(why, [name]) for name, why in left.items()]
    else:
        reasons = pd.Series(left).str.replace(r", such as .*| \(\d+ of .*", "", regex=True)
        by_reason = [(why, list(own.index)) for why, own in reasons.groupby(reasons, sort=False)]
    for why, names in by_reason:
        _note(table, f"left out {', '.join(names)}: {why}")
    if not traits:
        raise ValueError("no column looks like a measurement; name the traits with --traits")
    return traits


def _unmeasured_classes(X: pd.DataFrame, y: pd.Series) -> pd.Index:
    """The lines of classes that have no value at all, as a note under the table has none."""
    measured = X.notna().to_numpy().any(axis=1)
    return y.index[:0] if measured.all() else y.index[~y.isin(y[measured].unique())]


def sure_block_columns(given: dict[str, Any]) -> list[str]:
    """Before the file is read, a comma in ``--block`` may still be part of one column's name."""
    return [given["block"]] if "block" in given and "," not in given["block"] else []


def block_columns(table: Table, given: dict[str, Any]) -> list[str]:
    """One for each level."""
    if "block" not in given:
        return []
    with suppress(ValueError):
        return [table.find(given["block"])]
    return [table.find(name) for name in split(given["block"]) or [given["block"]]]


def blocks_in(table: Table, given: dict[str, Any]) -> dict[str, Any] | None:
    """Class -> block, or class -> path."""
    levels = [table.blocks(given["label"], name) for name in block_columns(table, given)]
    if len(levels) < 2:
        return levels[0] if levels else None
    return {label: tuple(level[label] for level in levels) for label in levels[0]}


def rows_to_fit(given: dict[str, Any]) -> tuple[Labelled, Table]:
    """The labelled rows, and the table of the others."""
    asked = {role: [given[role]] if role in given else [] for role in ROLES_OF_ONE}
    asked |= {role: split(given.get(role)) for role in ROLES_OF_MANY}
    asked["ordinal"] = list(ordinal_traits(given))
    named = [name for role, names in asked.items() if role != "block" for name in names]
    table = read(given["file"], given, named + sure_block_columns(given))
    asked["block"] = block_columns(table, given)
    roles = _roles(table, asked)
    table, unlabelled = split_by_label(table, given["label"])
    y = table.labels(given["label"])
    roles["traits"] = roles["traits"] or _chosen_traits(table, y, roles, given)
    covariates = _covariates(roles)
    numeric = [
        name
        for name in covariates
        if name not in roles["categorical"] + roles["covariance_by"] and io.is_numeric(table, name)
    ]
    for name in covariates:
        _note(
            table,
            f"the covariate {name} is taken as {'numbers' if name in numeric else 'categories'}",
        )
    ranks = {table.find(name): own for name, own in ordinal_traits(given).items()}
    table.refuse_bad_cells(numeric, unlabelled, [t for t in roles["traits"] if t not in ranks])
    X = pd.DataFrame(
        {
            name: io.as_ranks(table, name, ranks[name])
            if name in ranks
            else table.measurements(name)
            for name in roles["traits"]
        }
    )
    if len(empty := _unmeasured_classes(X, y)):
        _note(
            table,
            f"line {listed(empty)} was passed over: no row labelled {listed(y[empty].unique())} "
            "has any of the traits",
        )
        table = table.without(empty)
        X = X.drop(empty)
        y = y.drop(empty)
    for name in covariates:
        X[name] = table.numbers(name) if name in numeric else table.labels(name).astype("category")
    blocks = blocks_in(table, given)
    groups = table.labels(given["groups"]) if "groups" in given else None
    return Labelled(table, X, y, blocks, groups, roles), unlabelled


def labelled_rows(given: dict[str, Any]) -> Labelled:
    return rows_to_fit(given)[0]


def bounds_settings(given: dict[str, Any], table: Table) -> dict[str, Any]:
    """The flags that give numbers by trait, with the traits as the file spells them."""
    settings = {name: by_trait(name, given[name]) for name in BY_TRAIT if name in given}
    return {
        name: {table.find(trait): x for trait, x in own.items()} if isinstance(own, dict) else own
        for name, own in settings.items()
    }


def has_intervals(given: dict[str, Any], rows: Labelled, unlabelled: Table) -> bool:
    if "resolution" in given or rows.roles["ordinal"]:
        return True
    tables = [table for table in (rows.table, unlabelled) if len(table.cells)]
    return any(len(table.intervals(name)) for table in tables for name in rows.roles["traits"])


def warnings_about(rows: Labelled) -> list[str]:
    numeric = [name for name in rows.roles["traits"] if name not in rows.roles["ordinal"]]
    numbers = pd.DataFrame({name: rows.table.parsed(name)[0] for name in numeric})
    return io.label_warnings(rows.y) + io.placeholder_warnings(numbers)


def check_replicates(estimator: Any, rows: Labelled) -> None:
    """Try as the groups each unused column that may name replicates, and say what rate it gives.

    An animal's class can change, so a column that names animals need not be nested in the classes.
    """
    if rows.groups is not None:
        return
    record = estimator.record_
    candidates = {}
    for name in rows.table.cells.columns.drop([*rows.X.columns, rows.y.name]):
        text = rows.table.text(name)
        values = text.mask(text == "")
        groups = replicate_groups(values, record.fit.folds.y)
        if groups is None and io.names_an_animal(rows.table, name, len(record.fit.classes)):
            groups = groups_of(values)
        if groups is not None:
            candidates[f"the column {name!r}"] = groups, f"give --groups {shlex.quote(name)}"
    tried, notes = with_replicate_warnings(record, candidates)
    estimator.adopt(tried.fit, tried.tuning)
    for warning in tried.fit.warnings[len(record.fit.warnings) :]:
        say(f"warning: {in_flags(warning)}")
    for note in notes:
        _note(rows.table, in_flags(note))


def other_columns(table: Table, traits: Iterable[Any]) -> pd.DataFrame:
    """All but these columns, as text."""
    left_out = set()
    for name in traits:
        with suppress(ValueError):
            left_out.add(table.find(name))
    names = [name for name in table.cells.columns if name not in left_out]
    return pd.DataFrame({name: table.text(name) for name in names}, table.cells.index)
