"""What the report, the terminal and a notebook tell a newcomer. All rows are simulated."""

import re
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jsetclass as jsc

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")


def birds(counts, apart):
    y = np.repeat(np.arange(len(counts)), counts)
    X = 60 + np.array(apart)[y, None] + np.random.default_rng(0).normal(size=(len(y), 2))
    return pd.DataFrame(X, columns=["wing", "bill"]), np.array(["reed", "marsh", "<i>rare"])[y]


def fitted(X, y):
    return jsc.BayesSetClassifier(inference="exact", allow_empty=False).fit(X, y)


def page_of(clf, folder):
    page = jsc.report.write_report(clf, folder / "page.html").read_text()
    return " ".join(re.sub(r'src="[^"]*"|</?b>', "", page).split())


def test_a_page_of_single_classes_promises_no_more_and_has_no_table_of_like_rows(tmp_path):
    page = page_of(fitted(*birds([150, 150], [0, 30])), tmp_path)
    assert "never more than one class" in page and "several where it is not" not in page
    assert "every delta from 0.01 to 0.2" in page and "Hold the true class" not in page
    assert "There are no warnings" in page
    assert re.findall('href="#(.*?)"', page) == re.findall('<h2 id="(.*?)"', page)


def test_a_tiny_class_that_is_missed_is_named_and_confusions_are_counted(tmp_path):
    X, y = birds([100, 100, 2], [0, 1.5, 0])
    clf = fitted(X, y)
    page = page_of(clf, tmp_path)
    assert "&lt;i&gt;rare (covered in 0 of its 2 rows)" in page and "no warnings" not in page
    taken = clf.loo_table().query("true_class == 'reed' and most_probable == 'marsh'")
    assert 0 < taken["covered"].sum() < len(taken)
    assert (
        f"Of the 100 rows of reed, a forced guess took {len(taken)} for marsh. The set still held "
        f"the true class for {taken['covered'].sum()} of those."
    ) in page


def test_a_trait_by_itself_is_right_as_often_as_a_plain_vote_of_the_other_rows(tmp_path):
    rng = np.random.default_rng(0)
    y = rng.choice(3, 200, p=[0.2, 0.5, 0.3])
    colour = pd.Series(np.where(rng.random(200) < 0.5, y, rng.integers(12, size=200)))
    colour = colour.mask(rng.random(200) < 0.3)

    fold = np.array([np.sum(y[:i] == y[i]) % 10 for i in range(200)])

    def guess(i):
        votes = Counter(y[(colour == colour[i]) & (fold != fold[i])])
        return max(range(3), key=lambda c: (votes[c], np.sum(y == c)))

    X = pd.DataFrame(
        {"colour": colour.map("c{}".format, "ignore"), "perfect": y * 10.0 + rng.random(200)}
    )
    page = re.sub("<.*?>", " ", page_of(fitted(X, y), tmp_path))
    right = np.mean([guess(i) == y[i] for i in range(200)])
    assert re.search(rf" colour [^a-z]* {right:.0%} ", page) and re.search(
        r" perfect [^a-z]* (9\d|100)% ", page
    )


def test_auto_prints_plain_lines_and_a_file_lists_every_wild_cell(command):
    X, y = birds([150, 150], [0, 2])
    X.assign(species=y).to_csv("clean.csv", index=False)
    X.loc[range(0, 300, 30), "wing"] *= 10
    X.assign(species=y).to_csv("birds.csv", index=False)
    flags = "--label species --auto --family normal --out m --overwrite"
    said = command(f"fit birds.csv {flags}")
    assert not re.search(r"\bR[1-4]\b|unbounded|eps|Weights", said)
    covered = pd.read_csv("m/loo_sets.csv")["covered"].mean()
    assert f"held the true class for {covered:.1%}" in said and "rows_to_check.csv" in said
    wild = pd.read_csv("m/rows_to_check.csv").query("trait == 'wing'")
    assert wild["line"].tolist() == list(range(2, 302, 30))
    np.testing.assert_allclose(wild["value"], X["wing"][::30])
    assert "R3 covered" in command(f"fit clean.csv {flags} --summary --delta 0.1")
    stale = Path("m/rows_to_check.csv")
    assert not stale.exists() or "far from its class" not in stale.read_text()


def test_a_notebook_shows_the_rates_once_there_are_any():
    assert "95% interval" not in jsc.BayesSetClassifier()._repr_mimebundle_()["text/html"]
    clf = fitted(*birds([100, 100, 2], [0, 1.5, 0]))
    shown = clf._repr_mimebundle_()["text/html"]
    assert f"<td>{clf.rates().loc['covered', 'rate']:.1%} (" in shown and "<i>rare" not in shown
