"""Pictures of the sets that the tuning rows get."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jsetclass import metrics
from jsetclass.report._findings import TradeOff, trade_off
from jsetclass.report._style import (
    COLOURS,
    Estimator,
    axes,
    in_percent,
    literal,
    set_tag,
    short_names,
)

MOST_CLASSES = 40
MOST_SETS = 36


def height_for(n_classes: int) -> float:
    return max(3.2, 1.6 + 0.22 * min(n_classes, MOST_CLASSES))


def table_size(n_classes: int) -> tuple[float, float]:
    return (8.0 if n_classes <= 12 else 11.0), height_for(n_classes) + 2.6


def plot_sizes(estimator: Estimator, *, ax: Axes | None = None) -> Axes:
    """The share of the tuning rows with each set size.

    Args:
        estimator: a fitted estimator.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    shares = np.asarray(metrics.size_distribution(estimator.outcome().sets))
    shares = np.trim_zeros(shares, "b")
    ax = axes(ax, (5.6, 3.2))
    bars = ax.bar(range(len(shares)), shares, color=COLOURS[0])
    if len(shares) <= 12:
        ax.bar_label(bars, [f"{share:.1%}" if share else "" for share in shares], fontsize=9)
    ax.set(xlabel="classes in the set", ylabel="share of rows")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    in_percent(ax.yaxis)
    return ax


def plot_trade_off(
    estimator: Estimator, *, ax: Axes | None = None, lines: list[TradeOff] | None = None
) -> Axes:
    """The mean set size against the coverage, at several values of delta.

    Args:
        estimator: a fitted estimator.
        ax: the axes to draw on. By default a new figure is made.
        lines: those points, if the report has found them already.

    Returns:
        The axes.
    """
    ax = axes(ax, (5.6, 3.6))
    lines = lines or trade_off(estimator)
    ax.plot([one.covered for one in lines], [one.size for one in lines], "o-", color=COLOURS[0])
    places: dict[tuple[float, float], list[str]] = {}
    for one in lines:
        places.setdefault((round(one.covered, 3), round(one.size, 2)), []).append(f"{one.delta:g}")
    for place, deltas in places.items():
        ax.annotate(
            deltas[0] + "+" * (len(deltas) > 1),
            place,
            (7, -13),
            textcoords="offset points",
            ha="left",
            fontsize=9,
        )
    own = TradeOff.of(np.nan, estimator.outcome())
    ax.plot(own.covered, own.size, "o", color=COLOURS[5], mec="black", ms=9, label="in use")
    ax.set(
        xlabel="sets that hold the true class (beside each point: delta)", ylabel="classes in a set"
    )
    ax.margins(0.18)
    ax.set_xlim(right=min(ax.get_xlim()[1], 1.004))
    in_percent(ax.xaxis)
    ax.legend(loc="upper left")  # in a frame, or its dot would pass for a point
    return ax


def plot_coverage(estimator: Estimator, *, ax: Axes | None = None) -> Axes:
    """Each class's coverage with its 95% interval.

    Of more than 40 classes, the 40 that are most surely low are shown.

    Args:
        estimator: a fitted estimator.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    outcome = estimator.outcome()
    ax = axes(ax, (5.6, height_for(len(estimator.classes_))))
    coverage = outcome.coverage()
    shown = np.sort(np.argsort(coverage.high)[:MOST_CLASSES])
    rate, low, high, rows = (field[shown] for field in coverage)
    place = np.arange(len(shown))
    ax.errorbar(
        rate, place, xerr=[rate - low, high - rate], fmt="o", color=COLOURS[0], markersize=4
    )
    for row in place[rows == 0]:
        ax.text(0.02, row, "no rows", transform=ax.get_yaxis_transform(), va="center", fontsize=9)
    target = ""
    if estimator.choice_ and outcome.criterion == "covered":
        ax.axvline(1 - outcome.delta, color="0.4", linestyle="--", linewidth=0.8)
        target = " (dashed: target)"
    ax.set_yticks(place, list(map(literal, estimator.classes_[shown])), fontsize=9)
    ax.set(ylim=(len(shown) - 0.5, -0.5), xlabel=f"coverage{target}")
    in_percent(ax.xaxis)
    ax.grid(axis="y", color="0.92")
    return ax


def plot_set_table(estimator: Estimator, *, ax: Axes | None = None) -> Axes:
    """True class against predicted set, as row counts. Rare sets are pooled as "other".

    Args:
        estimator: a fitted estimator.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    outcome = estimator.outcome()
    ax = axes(ax, table_size(len(estimator.classes_)))
    sets, counts = metrics.set_table(outcome.sets, outcome.y)
    tags, labels = short_names(estimator.classes_)
    classes = np.sort(np.argsort(-counts.sum(axis=1), kind="stable")[:MOST_CLASSES])
    counts = counts[classes]
    common = np.sort(
        np.argsort(-counts.sum(axis=0), kind="stable")[: MOST_SETS if len(classes) > 12 else 20]
    )
    brief = [literal(label, 14) for label in estimator.classes_]
    tags, labels = (
        (brief, [literal(c) for c in estimator.classes_])
        if len(set(brief)) == len(brief)
        else (tags, labels)
    )
    names = [set_tag(members, tags) for members in sets[common]]
    shown = counts[:, common]
    if len(common) < len(sets):
        names = [*names, "other"]
        shown = np.column_stack([shown, counts.sum(axis=1) - shown.sum(axis=1)])
    share = shown / np.maximum(shown.sum(axis=1, keepdims=True), 1)
    ax.pcolormesh(
        np.arange(len(names)), np.arange(len(classes)), share, cmap="Blues", vmin=0, vmax=1
    )
    for row, column in np.argwhere(shown):
        colour = "white" if share[row, column] > 0.6 else "black"
        size = 7 if len(names) > 15 else 9
        ax.text(
            column,
            row,
            str(shown[row, column]),
            ha="center",
            va="center",
            color=colour,
            fontsize=size,
        )
    ax.set_xticks(
        range(len(names)), names, rotation=90 if sum(map(len, names)) > 40 else 0, fontsize=9
    )
    ax.set_yticks(range(len(classes)), np.array(labels)[classes], fontsize=9)
    ax.set(xlabel="predicted set", ylabel="true class", ylim=(len(classes) - 0.5, -0.5))
    return ax
