"""Non-reward rates against the costs: the paper's three figures."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from jsetclass import tuning
from jsetclass._choices import Criterion
from jsetclass.estimators._base import SetEstimator, record_of
from jsetclass.estimators._records import Record
from jsetclass.estimators._sweep import proba_under, weights_under
from jsetclass.estimators._types import ClassPrior, ClassWeights
from jsetclass.estimators.diagnostics import span
from jsetclass.metrics import CRITERIA
from jsetclass.report._style import COLOURS, axes, in_percent
from jsetclass.rewards import Composite

STYLES = ("-", "--", "-.", ":")
MARKERS = "os^D"


def _rows(
    estimator: SetEstimator, prior: Any, weights: Any
) -> tuple[tuple[Any, Any, Any], np.ndarray]:
    """(proba, y, blocks) and class weights: as tuned, or under another prior and weighting."""
    record = record_of(estimator)
    proba, y = record.tuning_rows()[:2]
    proba = proba if prior is None else proba_under(record, prior)
    weights = record.tuning.class_weights if weights is None else weights_under(record, weights)
    return (proba, y, record.tuning.cost_ray.layout), weights


def criteria_that_differ(record: Record) -> list[int]:
    """With one block, or a block for each class, the block criteria say nothing of their own."""
    blocks = record.tuning.block_numbers
    in_use = CRITERIA.index(record.tuning.rule.criterion)
    return [0, 1, 2, 3] if 0 < blocks.max() < len(blocks) - 1 else sorted({0, 2, in_use})


def _range_of_b(chosen: list[float], points: int) -> np.ndarray:
    positive = [b for b in chosen if b > 0]
    return np.geomspace(max(min([0.03, *positive]) / 3, 1e-30), max([7, *positive]) * 3, points)


def plot_curves(
    estimator: SetEstimator,
    *,
    prior: ClassPrior | None = None,
    weights: ClassWeights | None = None,
    eps: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The four non-reward rates against b, with each rule's choice of b (Figures 1 and 2).

    Under the estimator's own settings, its b is drawn as well.

    Args:
        estimator: a fitted estimator.
        prior: a class prior, in place of the estimator's.
        weights: a weighting, in place of the estimator's.
        eps: the ratio a / b, in place of the estimator's.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> import jsetclass as jsc
        >>> X, y, blocks = jsc.datasets.load_penguins()
        >>> clf = jsc.BayesSetClassifier(blocks, inference="exact").fit(X, y)
        >>> plot_curves(clf, eps=2).figure.savefig("curves.png")
    """
    ax = axes(ax, (5.6, 4.2))
    own = (
        prior is None
        and weights is None
        and eps is None
        and not record_of(estimator).tuning.adaptive
    )
    rows, weights = _rows(estimator, prior, weights)
    eps = record_of(estimator).tuning.rule.eps if eps is None else eps
    delta = record_of(estimator).tuning.rule.delta
    choices = [
        tuning.choose_b(*rows, eps, criterion, delta, weights, None) for criterion in CRITERIA
    ]
    in_use = (
        estimator.choice_.b
        if own and estimator.choice_ and np.ndim(estimator.choice_.b) == 0
        else 0
    )
    # A best plateau that reaches down to 0 must not stretch the axis; its mark goes at the edge.
    chosen = [in_use, *(choice.b for choice in choices if choice.plateau[0] > 0 or choice.b > 0.01)]
    b = np.union1d(_range_of_b(chosen, 600), [b for b in chosen if b > 0])
    rates = tuning.curve(*rows, eps, weights).at(b)
    for i in criteria_that_differ(record_of(estimator)):
        criterion = CRITERIA[i]
        choice = choices[i]
        ax.step(
            b, rates[i], STYLES[i], where="pre", color=COLOURS[i], label=f"R{i + 1} {criterion}"
        )
        ax.plot(
            max(choice.b, b[0]),
            choice.non_reward,
            MARKERS[i],
            color=COLOURS[i],
            mec="black",
            zorder=3,
            clip_on=False,
        )
    ax.axhline(delta, color="0.55", linewidth=0.8, label=f"delta = {delta:g}")
    if in_use:
        ax.axvline(in_use, color="black", linewidth=0.8, label=f"b in use = {in_use:.3g}")
    top = min(1.0, max(2.5 * choices[0].non_reward, 4 * delta))
    ax.set(xscale="log", xlim=(b[0], b[-1]), ylim=(0, top), ylabel="non-reward rate")
    ax.set_xlabel(f"b, with a = {eps:g} b (marks: each rule's choice)")
    in_percent(ax.yaxis)
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, -0.19),
        ncols=3,
        frameon=False,
        fontsize=8,
        columnspacing=1,
    )
    return ax


def _costs_in_use(record: Record) -> Any:
    """(a, b), if the sets are among those that the contour maps."""
    reward, choice = record.tuning.costs[:2]
    if choice and not record.tuning.adaptive:
        return np.broadcast_arrays(choice.a, choice.b)
    if isinstance(reward, Composite) and not record.tuning.tree:
        return np.broadcast_arrays(reward.a, reward.b)
    return None


def plot_contour(
    estimator: SetEstimator,
    criterion: Criterion = "exact",
    *,
    prior: ClassPrior | None = None,
    weights: ClassWeights | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A non-reward rate over (a, b), with its optimum and the costs in use (Figure 3).

    Args:
        estimator: a fitted estimator.
        criterion: ``"exact"`` or ``"within_block"``.
        prior: a class prior, in place of the estimator's.
        weights: a weighting, in place of the estimator's.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    ax = axes(ax, (5.6, 4.2))
    rows, weights = _rows(estimator, prior, weights)
    best = tuning.best_costs(*rows, criterion, weights)
    a = np.linspace(0, 1, 101)
    in_use = _costs_in_use(record_of(estimator))
    b = _range_of_b([best.b, *(() if in_use is None else in_use[1].ravel())], 200)
    rate = np.asarray(tuning.grid(*rows, a, b, weights).non_reward[CRITERIA.index(criterion)])
    # Levels crowd near the minimum, which is where the choice is made.
    levels = best.non_reward + np.array([-1e-5, 0.005, 0.01, 0.02, 0.04, 0.08, 0.16, 0.32])
    filled = ax.contourf(a, b, rate.T, levels, colors=_shades(len(levels)), extend="max")
    bar = ax.figure.colorbar(filled, ax=ax, format=lambda value, _: f"{max(value, 0):.1%}")
    bar.set_label(f"non-reward rate of {criterion}")
    label = f"best: a = {best.a:g}, b = {best.b:.3g}, rate {best.non_reward:.1%}"
    ax.plot(
        best.a,
        max(best.b, b[0]),
        "*",
        color="white",
        mec="black",
        ms=15,
        clip_on=False,
        zorder=5,
        label=label,
    )
    if in_use is not None:
        # Past a = 1 no runner-up enters, so the map's edge stands for every larger a.
        costs = f"a = {span(in_use[0])}, b = {span(in_use[1])}"
        at = np.minimum(in_use[0], 1).ravel(), np.maximum(in_use[1], b[0]).ravel()
        style: dict[str, Any] = {"mec": "black", "ms": 9, "clip_on": False, "zorder": 6}
        ax.plot(*at, "o", color=COLOURS[5], label=f"in use: {costs}", **style)
    wrong = "outer branch" if record_of(estimator).tuning.tree else "block"
    ax.set(
        yscale="log",
        xlabel="a, for an extra class in the right block",
        ylabel=f"b, for a class in a wrong {wrong}",
    )
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), frameon=False, fontsize=9)
    return ax


def _shades(count: int) -> np.ndarray:
    return colormaps["cividis_r"](np.linspace(0, 1, count))
