"""From a file to its labelled rows, with a note of each choice that was made."""

import shlex
from collections.abc import Iterable
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import pandas as pd

from jsetclass._checks import listed
from jsetclass._replicates import replicates_among, with_lone_groups_split
from jsetclass._text.cells import folded
from jsetclass._text.unknowns import UNKNOWN
from jsetclass.cli._faults import Faults, gathered
from jsetclass.cli._files import note, read
from jsetclass.cli._inputs import by_trait, flag, mends, ordinal_traits, split
from jsetclass.cli._traits import ALL_TEXT, chosen_traits
from jsetclass.io import Table
from jsetclass.io.tables import (
    as_ranks,
    holds_text,
    is_numeric,
    pick_categorical_traits,
    refuse_doubtful_labels,
    refuse_doubtful_zeros,
    slips_of_case,
    total_lines,
    unlabelled_lines,
)

ROLES_OF_ONE = ("label", "block", "groups", "covariance_by")
COVARIATES = ("covariates", "cost_covariates", "covariance_by")
ROLES_OF_MANY = ("traits", "drop", "covariates", "cost_covariates", "categorical")
NO_GROUPS = "none"
BY_TRAIT = ("resolution", "detection_limit")


class LabelledFile(NamedTuple):
    """The ``table`` holds the labelled rows alone."""

    table: Table
    X: pd.DataFrame
    y: pd.Series
    blocks: dict[str, Any] | None
    groups: pd.Series | None
    roles: dict[str, list[str]]


def _covariates(roles: dict[str, list[str]]) -> list[str]:
    return list(dict.fromkeys(name for role in COVARIATES for name in roles[role]))


def _matching(table: Table, name: str) -> list[str]:
    """The columns that a pattern such as ``Coord*`` stands for, unless one has that very name."""
    with suppress(ValueError):
        return [table.find(name)]
    pattern = folded(name).replace("[", "[[]")
    return [own for own in table.cells if fnmatchcase(folded(own), pattern)] or [name]


def _roles(table: Table, asked: dict[str, list[str]], faults: Faults) -> dict[str, list[str]]:
    """The columns of each role, as the file spells them. Those that it lacks are faults."""
    spelled = {}
    for name in dict.fromkeys(name for names in asked.values() for name in names):
        with faults.noted():
            spelled[name] = table.find(name)
    roles = {
        role: list(dict.fromkeys(spelled[name] for name in names if name in spelled))
        for role, names in asked.items()
    }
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
    categorical = [name for name in roles["categorical"] if name not in covariates]
    for role in ("label", "block", "groups", "ordinal", "drop"):
        if both := [name for name in categorical if name in roles[role]]:
            raise ValueError(
                f"the column {both[0]!r} is {flag(role)} and also --categorical; give it one role"
            )
    if roles["traits"] and (stray := sorted(set(roles["ordinal"]) - set(roles["traits"]))):
        raise ValueError(f"--ordinal names {stray[0]!r}, which is no trait; add it to --traits")
    if both := [name for name in roles["drop"] if name in roles["traits"]]:
        raise ValueError(f"the column {both[0]!r} is in --traits and in --drop; give it one role")
    return roles


def without_totals(table: Table, label: str | None) -> Table:
    if len(totals := total_lines(table, label)):
        note(table, f"line {listed(totals)} looks like a total, and was passed over")
        return table.without(totals)
    return table


def split_by_label(table: Table, label: str) -> tuple[Table, Table]:
    """The rows with a label, and those without. A total at the foot is neither."""
    table = without_totals(table, label)
    blank = unlabelled_lines(table, label)
    if len(blank) == len(table.cells):
        raise ValueError(f"no row has a label in the column {label!r}; name another with --label")
    if not len(blank):
        return table, Table(table.cells.iloc[:0])
    text = f"line {listed(blank)} has no label, and so is not among the labelled rows"
    spellings = table.text(label)[blank].unique()
    if words := [word for word in spellings if word and folded(word) not in table.missing]:
        remedy = f"--not-na {shlex.quote(words[0])}"
        text += f". {listed(words)} is taken as empty; if it is a class, give {remedy}"
    note(table, text)
    return table.without(blank), table.without(table.cells.index.drop(blank))


def with_one_case(table: Table, name: str) -> Table:
    """Rare spellings that differ from a commoner one only by letter case are taken for that."""
    if not (slips := slips_of_case(table.text(name))):
        return table
    pairs = ", ".join(f"{slip!r} as {usual!r}" for slip, usual in slips.items())
    note(table, f"the column {name!r} has spellings that differ only by letter case; read {pairs}")
    return table.with_column(name, table.text(name).replace(slips))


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


def _with_traits(
    table: Table, y: pd.Series, roles: dict[str, list[str]], given: dict[str, Any]
) -> dict[str, list[str]]:
    """The roles, with all the traits, and with those that hold text among the categorical."""
    taken = {name for names in roles.values() for name in names}
    categorical = roles["categorical"]
    if given.get("categorical") == ALL_TEXT and not categorical:
        categorical = pick_categorical_traits(table, taken, y)
    named = [name for name in categorical if name not in _covariates(roles)]
    if split(given.get("traits")):
        traits = list(dict.fromkeys(roles["traits"] + named))
    else:
        traits = chosen_traits(table, y, {*taken, *named}, roles["ordinal"] + named, given)
    text = [name for name in traits if name not in roles["ordinal"] and holds_text(table, name)]
    if found := [name for name in traits if name in categorical + text]:
        note(table, f"taken as categorical traits: {', '.join(found)}")
    return roles | {"traits": traits, "categorical": list(dict.fromkeys(categorical + text))}


def _measured(roles: dict[str, list[str]]) -> list[str]:
    return [name for name in roles["traits"] if name not in roles["ordinal"] + roles["categorical"]]


def _traits(
    table: Table,
    unlabelled: Table,
    roles: dict[str, list[str]],
    given: dict[str, Any],
    faults: Faults,
) -> pd.DataFrame:
    columns = {}
    for name, ranks in ordinal_traits(given).items():
        with faults.noted():
            columns[table.find(name)] = as_ranks(table, table.find(name), ranks)
    for name in [name for name in roles["traits"] if name in roles["categorical"]]:
        with faults.noted():
            labels = with_one_case(table, name).labels(name, may_be_empty=True)
            columns[name] = labels.astype("category")
    with faults.noted():
        table.refuse_bad_cells([], unlabelled, _measured(roles))
        columns |= {name: table.measurements(name) for name in _measured(roles)}
    return pd.DataFrame({name: columns[name] for name in roles["traits"] if name in columns})


def _covariate(
    table: Table, unlabelled: Table, name: str, roles: dict[str, list[str]]
) -> pd.Series:
    if name in roles["categorical"] + roles["covariance_by"] or not is_numeric(table, name):
        labels = table.labels(name, may_be_empty=True)
        empty = f", with {UNKNOWN!r} for its {labels.isna().sum():,} empty cells" * labels.hasnans
        note(table, f"the covariate {name} is taken as categories{empty}")
        return labels.astype("category")
    note(table, f"the covariate {name} is taken as numbers")
    table.refuse_bad_cells([name], unlabelled)
    return table.numbers(name)


def rows_to_fit(given: dict[str, Any]) -> tuple[LabelledFile, Table]:
    """The labelled rows, and the table of the others. One error has all that is wrong with them."""
    asked = {role: [given[role]] if role in given else [] for role in ROLES_OF_ONE}
    asked |= {role: split(given.get(role)) for role in ROLES_OF_MANY}
    asked["ordinal"] = list(ordinal_traits(given))
    named = [name for role, names in asked.items() if role != "block" for name in names]
    with gathered() as faults:
        table = read(given["file"], given, named + sure_block_columns(given), faults)
        if asked["categorical"] == [ALL_TEXT] and ALL_TEXT not in table.cells:
            asked["categorical"] = []
        if asked["groups"] == [NO_GROUPS] and NO_GROUPS not in table.cells:
            asked["groups"] = []
        asked |= {
            role: [own for name in asked[role] for own in _matching(table, name)]
            for role in ROLES_OF_MANY
        }
        with faults.noted():
            asked["block"] = block_columns(table, given)
        roles = _roles(table, asked, faults)
        table, unlabelled = split_by_label(table, given["label"])
        table = with_one_case(table, given["label"])
        y = table.text(given["label"])
        with faults.noted():
            y = table.labels(given["label"])
            refuse_doubtful_labels(table, y)
        roles = _with_traits(table, y, roles, given)
        X = _traits(table, unlabelled, roles, given, faults)
        with faults.noted():
            refuse_doubtful_zeros(table, _measured(roles))
        if not faults and len(empty := _unmeasured_classes(X, y)):
            note(
                table,
                f"line {listed(empty)} was passed over: no row labelled "
                f"{listed(y[empty].unique())} has any of the traits",
            )
            table, X, y = table.without(empty), X.drop(empty), y.drop(empty)
        for name in _covariates(roles):
            with faults.noted():
                X[name] = _covariate(table, unlabelled, name, roles)
        with faults.noted():
            groups = table.labels(roles["groups"][0]) if roles["groups"] else None
        blocks = blocks_in(table, given)
    return LabelledFile(table, X, y, blocks, groups, roles), unlabelled


def labelled_rows(given: dict[str, Any]) -> LabelledFile:
    return rows_to_fit(given)[0]


def bounds_settings(given: dict[str, Any], table: Table) -> dict[str, Any]:
    """The flags that give numbers by trait, with the traits as the file spells them."""
    settings = {name: by_trait(name, given[name]) for name in BY_TRAIT if name in given}
    return {
        name: {table.find(trait): x for trait, x in own.items()} if isinstance(own, dict) else own
        for name, own in settings.items()
    }


def found_groups(table: Table, unused: list[str], y: pd.Series, given: dict[str, Any]) -> Any:
    """The groups that one of the ``unused`` columns shows, unless the flags settle them."""
    if "groups" in given or not mends(given):
        return None
    texts = {name: table.text(name) for name in unused}
    if not (found := replicates_among({name: x.mask(x == "") for name, x in texts.items()}, y)):
        return None
    if not found.is_sure:
        remedy = f"--groups {shlex.quote(found.column)}"
        note(table, f"{found}. If a group is one animal or sample, give {remedy}")
        return None
    groups, caveat = with_lone_groups_split(found.groups, y)
    note(
        table,
        f"{found}, which are taken for animals or samples, and left out whole{caveat}. To leave "
        f"out single rows, give --groups {NO_GROUPS}",
    )
    return groups


def other_columns(table: Table, traits: Iterable[Any]) -> pd.DataFrame:
    """All but these columns, as text."""
    left_out = set()
    for name in traits:
        with suppress(ValueError):
            left_out.add(table.find(name))
    names = [name for name in table.cells.columns if name not in left_out]
    return pd.DataFrame({name: table.text(name) for name in names}, table.cells.index)
