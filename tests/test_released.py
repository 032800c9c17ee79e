"""The first promise: a program that follows the released manual keeps working.

``stored/manual`` has that manual's programs, and the names and flags that it shows.
"""

import json
import re

import commands
import manual
import pytest
import stored_cases
from interface import interface

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
RELEASED = manual.ROOT / "tests/stored/manual"
# The arguments whose new default CHANGELOG.md explains.
CHANGED = {
    *("draws", "family", "inference", "loo", "chains", "guarantee", "allow_empty"),
    *("keep_above", "outlier_level"),
}
# The fields that it says a named tuple has gained.
GAINED = {"jsetclass.tuning.SweepRow fields": {"plateau_low", "plateau_high", "set_size"}}
# A program that asserts what an old default gave, with the changelog's step that restores it.
UPGRADES = {
    "how-to-guarantee.md": (
        'guarantee="marginal").fit(X_fit',
        'guarantee="marginal", class_delta=None, keep_above=None, allow_empty=True, '
        "outlier_level=None).fit(X_fit",
    )
}


def program_of(page):
    return [block[2] for block in manual.BLOCK.finditer(page.read_text("utf-8"))]


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted(RELEASED.glob("*.md")), ids=lambda page: page.stem)
def test_a_released_page_runs(page, tmp_path):
    if program_of(page) in map(program_of, manual.PAGES):
        pytest.skip("today's manual has the same program, which test_manual runs")
    upgraded = tmp_path / "page.md"
    text = page.read_text("utf-8").replace(*UPGRADES.get(page.name, ("", "")))
    upgraded.write_text(text, "utf-8")
    assert len(manual.run(upgraded, tmp_path)) == len(program_of(page))


def test_every_name_and_argument_in_the_released_reference_is_kept():
    today = interface()
    for name, released in json.loads((RELEASED / "interface.json").read_text()).items():
        assert name in today
        positional = [argument for argument in released if "POSITIONAL" in argument[1]]
        now = today[name]
        assert [argument[:2] for argument in now[: len(positional)]] == [
            argument[:2] for argument in positional
        ], name
        defaults = {argument: default for argument, kind, default in now if kind[:4] != "VAR_"}
        assert {argument[0] for argument in released} <= {argument[0] for argument in now}, name
        for argument, _, default in released:
            today_default = defaults.pop(argument, None)
            assert default in (None, today_default) or argument in CHANGED, f"{name}: {argument}"
        required = {argument for argument, default in defaults.items() if default is None}
        assert required == GAINED.get(name, set()), f"{name} has gained a required part"


def test_every_released_flag_is_kept():
    for name, *flags in map(str.split, (RELEASED / "flags.txt").read_text().splitlines()):
        shown = commands.run(name, "--help", env={"COLUMNS": "200"}).output
        assert set(flags) - set(re.findall(r"--[a-z][a-z-]*", shown)) == set(), name


def test_the_released_columns_of_tables_are_kept():
    clf = stored_cases.SAVED["covariates"]().retune(outlier_level=0.01)
    columns = ["set", "set_size", "most_probable", "p_garden", "p_marsh", "p_reed", "status"]
    assert list(clf.predict_table(stored_cases.NEW))[:8] == [*columns, "outlier_p"]
    assert list(clf.loo_table())[:9] == ["true_class", *columns[:2], "covered", *columns[2:]]
