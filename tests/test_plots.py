import as_the_paper
import numpy as np
import oracles
import pytest
from matplotlib.figure import Figure
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis as LDA

import jsetclass as jsc
from jsetclass import report

X, Y = oracles.blobs(np.random.default_rng(0), [30] * 26, gap=2.5)


@pytest.fixture(scope="module")
def clf():
    return as_the_paper.Bayes(np.arange(26) // 2, inference="exact").fit(X, Y)


def drawn(plot, *arguments, **settings):
    ax = Figure().subplots()
    assert plot(*arguments, ax=ax, **settings) is ax
    return ax


def test_curves_mark_each_rules_choice(clf):
    ax = drawn(report.plot_curves, clf, prior="flat", weights="class", eps=2)
    marks = [line.get_xydata()[0] for line in ax.lines if len(line.get_xdata()) == 1]
    np.testing.assert_allclose(marks, clf.sweep(["flat"], ["class"], [2])[["b", "non_reward"]])


def test_percent_labels_are_not_rounded(clf):
    for axis in (drawn(report.plot_curves, clf).yaxis, drawn(report.plot_coverage, clf).xaxis):
        shown = [float(label.get_text().rstrip("%")) for label in axis.get_ticklabels()]
        np.testing.assert_allclose(shown, 100 * axis.get_ticklocs(), atol=1e-9)


def test_contour_marks_the_optimum(clf):
    best = jsc.tuning.best_costs(clf.loo_proba_, Y, np.arange(26) // 2, "within_block")
    np.testing.assert_allclose(
        drawn(report.plot_contour, clf, "within_block").lines[0].get_xydata(), [[0, best.b]]
    )


def test_set_plots_show_every_row(clf):
    heights = [bar.get_height() for bar in drawn(report.plot_sizes, clf).patches]
    np.testing.assert_allclose(heights, np.bincount(clf.loo_sets_.sum(1)) / len(Y))
    covered = clf.loo_sets_[np.arange(len(Y)), Y].reshape(26, 30).mean(1)
    np.testing.assert_allclose(
        drawn(report.plot_coverage, clf).lines[0].get_xdata().astype(float), covered
    )
    assert sum(int(text.get_text()) for text in drawn(report.plot_set_table, clf).texts) == len(Y)


def test_regions_are_labelled_with_the_set_found_there():
    rows, y = X[:90, :2], Y[:90]
    clf = as_the_paper.Bayes(inference="exact", eps=0.1).fit(rows, y)
    texts = drawn(report.plot_regions, clf, rows, y, traits=[0, 1], resolution=60).texts
    found = clf.predict_set_labels([text.get_position() for text in texts])
    assert [text.get_text() for text in texts] == ["+".join(map(str, labels)) for labels in found]
    assert len(texts) >= 3


def test_the_contour_marks_the_costs_in_use(clf):
    mark = drawn(report.plot_contour, clf).lines[1]
    np.testing.assert_allclose(mark.get_xydata(), [[clf.reward_.a, clf.reward_.b]])


def test_the_trade_off_is_what_retuning_gives(clf):
    again = as_the_paper.Bayes(np.arange(26) // 2, inference="exact", delta=0.2).fit(X, Y)
    sets = again.loo_sets_
    last = drawn(report.plot_trade_off, clf).lines[0].get_xydata()[-1]
    np.testing.assert_allclose(last, [sets[np.arange(len(Y)), Y].mean(), sets.sum(1).mean()])


@pytest.mark.parametrize(
    "make",
    [lambda: as_the_paper.Bayes(inference="exact"), lambda: as_the_paper.Wrapper(LDA())],
    ids=["own missing values", "a surrogate"],
)
def test_the_region_under_a_point_names_another_class_no_more_often_than_promised(make):
    rows, y = oracles.blobs(np.random.default_rng(1), [150] * 4, d=5, gap=1.2)
    ax = drawn(report.plot_regions, make().fit(rows, y), rows, y, traits=[0, 1])
    (image,) = ax.images
    left, right, bottom, top = image.get_extent()
    pixels, share = image.get_array(), (rows[:, :2] - [left, bottom]) / [right - left, top - bottom]
    under = pixels[*(share.clip(0, 0.999) * len(pixels)).astype(int).T[::-1]]
    # A set of several classes is grey, and one of a single class has a tint of its points' colour.
    is_single = np.ptp(under, axis=1) > 0.01
    colours = np.array([points.get_facecolor()[0, :3] for points in ax.collections[-4:]])
    named = np.corrcoef(under[is_single], colours)[:-4, -4:].argmax(axis=1)
    assert is_single.mean() > 0.1 and 0.005 < np.sum(named != y[is_single]) / 600 <= 0.06
