"""Non-reward rates against the costs: the paper's three figures."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from jsetclass import _checks as checks, tuning
from jsetclass._checks import span
from jsetclass._choices import COVERAGE, Criterion
from jsetclass.estimators import BayesSetClassifier, Outcome
from jsetclass.estimators._types import ClassPrior, ClassWeights
from jsetclass.metrics import CRITERIA
from jsetclass.report._style import COLOURS, Estimator, axes, in_percent
from jsetclass.rewards import Composite, Tree

STYLES = ("-", "--", "-.", ":")
MARKERS = "os^D"


def _outcome_under(estimator: Estimator, prior: Any, weights: Any) -> Outcome:
    """The rows under this prior, with this weighting; by default, as they were tuned."""
    unguaranteed: dict[str, Any] = {"guarantee": None, "confidence": None}
    outcome = estimator.outcome(**{} if weights is None else {"weights": weights} | unguaranteed)
    if prior is None:
        return outcome
    if not isinstance(estimator, BayesSetClassifier):
        raise ValueError("a SetClassifier's class prior is inside its classifier; leave prior out")
    return estimator.outcome(class_prior=prior)._replace(weights=outcome.weights)


def criteria_that_differ(outcome: Outcome) -> list[int]:
    """With one block, or a block for each class, the block criteria say nothing of their own."""
    blocks, in_use = outcome.blocks, CRITERIA.index(outcome.criterion)
    return [0, 1, 2, 3] if 0 < blocks.max() < len(blocks) - 1 else sorted({0, 2, in_use})


def _range_of_b(chosen: list[float], points: int) -> np.ndarray:
    positive = [b for b in chosen if b > 0]
    return np.geomspace(max(min([0.03, *positive]) / 3, 1e-30), max([7, *positive]) * 3, points)


def _refuse_settings(**settings: Any) -> None:
    if given := [name for name, value in settings.items() if value is not None]:
        raise ValueError(
            f"{given[0]} is fixed once the rates are computed; leave it out, or pass an estimator"
        )


def _choices_on(curve: tuning.Curve, delta: float) -> list[tuning.Choice]:
    """The paper's rules on the steps: the middle of the best ones, or the last that covers."""
    found, lows = [], np.append(0, curve.b[:-1])
    for criterion, rates in zip(CRITERIA, curve.non_reward, strict=True):
        covers = criterion in COVERAGE
        best = np.flatnonzero(rates <= (delta if covers else rates.min()))
        j = best[-1] if covers else best[len(best) // 2]
        b = curve.b[j] if np.isfinite(curve.b[j]) else max(2 * lows[j], 1)
        found.append(tuning.Choice(None, float(b), rates[j], (lows[j], curve.b[j]), False))
    return found


def plot_curves(
    estimator: Estimator | tuning.Curve,
    *,
    prior: ClassPrior | None = None,
    weights: ClassWeights | None = None,
    eps: float | None = None,
    delta: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The four non-reward rates against b, with each rule's choice of b (Figures 1 and 2).

    Under the estimator's own settings, its b is drawn as well.

    Args:
        estimator: a fitted estimator, or the ``Curve`` that ``tuning.curve`` gives.
        prior: a class prior, in place of the estimator's.
        weights: a weighting, in place of the estimator's.
        eps: the ratio a / b, in place of the estimator's.
        delta: the share of rows that may be missed. By default it is the estimator's, or 0.05.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> import jsetclass as jsc
        >>> X, y, blocks = jsc.datasets.load_penguins()
        >>> clf = jsc.BayesSetClassifier(blocks, inference="exact").fit(X, y)
        >>> plot_curves(clf, eps=2).figure.savefig("curves.png")
    """
    delta = None if delta is None else checks.share("delta", delta)
    in_use, shown, ray = 0, [0, 1, 2, 3], ""
    if isinstance(estimator, tuning.Curve):
        _refuse_settings(prior=prior, weights=weights, eps=eps)
        curve, choices = estimator, _choices_on(estimator, delta := delta or 0.05)
    else:
        outcome, choice = _outcome_under(estimator, prior, weights), estimator.choice_
        is_own = all(x is None for x in (prior, weights, eps, delta, outcome.adaptive))
        in_use = choice.b if is_own and choice and np.ndim(choice.b) == 0 else 0
        rows, by_class = (outcome.proba, outcome.y, outcome.layout), outcome.weights
        eps = outcome.eps[0] if eps is None else eps
        delta, shown = delta or outcome.delta, criteria_that_differ(outcome)
        choices = [tuning.choose_b(*rows, eps, own, delta, by_class, None) for own in CRITERIA]
        curve, ray = tuning.curve(*rows, eps, by_class), f", with a = {eps:g} b"
    ax = axes(ax, (5.6, 4.2))
    # A best plateau that reaches down to 0 must not stretch the axis; its mark goes at the edge.
    chosen = [in_use, *(choice.b for choice in choices if choice.plateau[0] > 0 or choice.b > 0.01)]
    b = np.union1d(_range_of_b(chosen, 600), [b for b in chosen if b > 0])
    rates = curve.at(b)
    for i in shown:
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
    ax.set_xlabel(f"b{ray} (marks: each rule's choice)")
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


def _costs_in_use(estimator: Estimator, outcome: Outcome) -> Any:
    """(a, b), if the sets are among those that the contour maps."""
    reward, is_tree = estimator.reward_, len(outcome.eps) > 1
    if isinstance(reward, Composite) and not is_tree:
        return np.broadcast_arrays(reward.a, reward.b)
    if isinstance(reward, Tree) and estimator.choice_:
        return np.broadcast_arrays(*np.multiply.outer(np.take(reward.costs, [0, -1]), reward.scale))
    return None


def _in_order(grid: tuning.Grid, criterion: Criterion) -> tuple[np.ndarray, ...]:
    """Its distinct costs, rising, and one criterion's rates at them."""
    (a, i), (b, j) = (np.unique(own, return_index=True) for own in (grid.a, grid.b))
    if min(len(a), len(b)) < 2 or grid.non_reward.ndim != 3:
        raise ValueError("a contour needs one grid with two or more values of each of a and b")
    return a, b, np.asarray(grid.non_reward)[CRITERIA.index(criterion)][np.ix_(i, j)]


def plot_contour(
    estimator: Estimator | tuning.Grid,
    criterion: Criterion = "exact",
    *,
    prior: ClassPrior | None = None,
    weights: ClassWeights | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A non-reward rate over (a, b), with its optimum and the costs in use (Figure 3).

    Args:
        estimator: a fitted estimator, or the ``Grid`` that ``tuning.grid`` gives.
        criterion: ``"exact"`` or ``"within_block"``.
        prior: a class prior, in place of the estimator's.
        weights: a weighting, in place of the estimator's.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    checks.one_of("criterion", criterion, CRITERIA[:2])
    in_use, wrong = None, "block"
    if isinstance(estimator, tuning.Grid):
        _refuse_settings(prior=prior, weights=weights)
        a, b, rate = _in_order(estimator, criterion)
        i, j = np.unravel_index(rate.argmin(), rate.shape)
        best = tuning.Choice(a[i], b[j], rate[i, j], (b[j], b[j]), False)
    else:
        outcome = _outcome_under(estimator, prior, weights)
        rows, by_class = (outcome.proba, outcome.y, outcome.layout), outcome.weights
        best = tuning.best_costs(*rows, criterion, by_class)
        in_use = _costs_in_use(estimator, outcome)
        b = _range_of_b([best.b, *(() if in_use is None else in_use[1].ravel())], 200)
        a, b, rate = _in_order(tuning.grid(*rows, np.linspace(0, 1, 101), b, by_class), criterion)
        wrong = "outer branch" if len(outcome.eps) > 1 else wrong
    ax = axes(ax, (5.6, 4.2))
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
    ax.set(
        yscale="log" if b[0] > 0 else "linear",
        xlabel="a, for an extra class in the right block",
        ylabel=f"b, for a class in a wrong {wrong}",
    )
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), frameon=False, fontsize=9)
    return ax


def _shades(count: int) -> np.ndarray:
    return colormaps["cividis_r"](np.linspace(0, 1, count))
