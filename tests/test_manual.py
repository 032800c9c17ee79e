"""The manual runs as it is printed, and says what the code does."""

import re

import manual
import numpy as np
import pytest
from manual import PAGES, ROOT

import jsetclass as jsc

NUMBER = r"\d+(?:\.\d+)?"


def assert_same_output(printed, shown):
    """Another processor or JAX makes other draws, which move a figure by a little."""
    assert re.sub(NUMBER, "0", printed).split() == re.sub(NUMBER, "0", shown).split()
    for now, then in zip(re.findall(NUMBER, printed), re.findall(NUMBER, shown), strict=True):
        last_digit = 10.0 ** -len(then.partition(".")[2])
        assert float(now) == pytest.approx(float(then), rel=0.1, abs=2 * last_digit), printed


def case_of(page):
    marks = [] if page.name == "spreadsheet.md" else [pytest.mark.slow]
    return pytest.param(page, id=str(page.relative_to(ROOT)), marks=marks)


@pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
@pytest.mark.parametrize(
    "page", [case_of(page) for page in PAGES if manual.BLOCK.search(page.read_text("utf-8"))]
)
def test_a_page_runs_and_prints_what_it_shows(page, tmp_path):
    for block, printed in manual.run(page, tmp_path):
        if block[3] is not None:
            assert_same_output(printed, block[3])


def test_the_plain_numpy_version_gives_the_packages_answers():
    plain = {}
    exec(manual.BLOCK.search((ROOT / "docs/method/sets.md").read_text("utf-8"))[2], plain)
    rng = np.random.default_rng(0)
    y, blocks = np.repeat([0, 1, 2], [16, 12, 8]), np.array([0, 0, 1])
    X = np.array([[0, 0], [1.5, 0], [0, 2]])[y] + rng.normal(size=(36, 2))
    prior = jsc.models.Prior(np.array([0.5, 1]), 0.5, 6, np.array([[4, 1], [1, 3.0]]))
    shares, weights = np.array([0.2, 0.5, 0.3]), np.array([0.5, 0.2, 0.3])

    proba = jsc.models.class_proba(jsc.models.leave_one_out(X, y, 3, prior), shares)
    # The plain version's 4,000 draws leave a standard error of about 0.004.
    by_draws = plain["left_out_proba"](X, y, prior[:4], shares, rng)
    np.testing.assert_allclose(proba, by_draws, atol=0.02)

    a, b = [0.03, 0.2, 0.7], [0.1, 0.6, 4.0]
    grid = jsc.tuning.grid(proba, y, blocks, a, b, weights).non_reward
    for i, j in np.ndindex(3, 3):
        sets = plain["best_sets"](proba, a[i], b[j], blocks)
        np.testing.assert_array_equal(jsc.rewards.Composite(a[i], b[j], blocks).decide(proba), sets)
        rates = plain["non_reward_rates"](sets, y, blocks, weights)
        np.testing.assert_allclose(grid[:, i, j], rates, atol=1e-6)

    largest = plain["largest_b"](proba, y, blocks, weights, 0.5, 0.1, np.arange(1, 2000) / 1000)
    chosen = jsc.tuning.choose_b(proba, y, blocks, 0.5, "covered", 0.1, weights, None).b
    assert largest <= chosen < largest + 0.001


def test_the_readmes_links_lead_somewhere():
    """Building the site checks the other pages."""
    links = re.findall(r"\]\((?!http)([^)#]+)", PAGES[0].read_text("utf-8"))
    assert links and all((ROOT / link).exists() for link in links)


def test_the_files_and_functions_that_the_manual_points_to_exist():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    places = re.findall(r"`((?:\w+/)*_\w+\.py)`(?:: ((?:`\w+`(?:, )?)+))?", text)
    assert places
    for path, names in places:
        source = (ROOT / "jsetclass" / path).read_text("utf-8")
        for name in re.findall(r"\w+", names):
            defined = rf"^((def|class) {name}\b|{name}(:| =))"
            assert re.search(defined, source, re.MULTILINE), (path, name)


def test_every_public_name_has_an_entry_in_the_reference():
    pages = "".join(page.read_text("utf-8") for page in PAGES)
    entries = set(re.findall(r"^::: .*\.(\w+)$", pages, re.MULTILINE))
    modules = ["rewards", "models", "metrics", "tuning", "io", "report", "datasets"]
    public = {name for module in modules for name in getattr(jsc, module).__all__}
    assert public | set(jsc.__all__) - set(modules) <= entries
