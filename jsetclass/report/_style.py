"""What all pictures share."""

from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from jsetclass.estimators import BayesSetClassifier, SetClassifier

Estimator: TypeAlias = BayesSetClassifier | SetClassifier

# Okabe and Ito's palette, for colour-blind readers. Nothing relies on colour alone.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442")


def axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def in_percent(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(lambda share, _: f"{100 * share:.6g}%")


def literal(text: Any, most: int = 32) -> str:
    """A user's text, shortened in the middle if need be, and safe from matplotlib's maths."""
    text = "".join(char if char.isprintable() else " " for char in str(text))
    if len(text) > most:
        text = f"{text[: most // 2 - 1]}…{text[-(most // 2) :]}"
    return text.replace("$", r"\$")


def short_names(classes: np.ndarray) -> tuple[list[str], list[str]]:
    """A brief tag for each class, and its full label. Long names are tagged by number."""
    names = [literal(label) for label in classes]
    if max(map(len, names)) <= 3:
        return names, names
    tags = [str(number + 1) for number in range(len(names))]
    return tags, [f"{name} ({tag})" for tag, name in zip(tags, names, strict=True)]


def set_tag(members: np.ndarray, tags: list[str]) -> str:
    if members.sum() > 4:
        return "all" if members.all() else f"{members.sum()} classes"
    return "+".join(tags[i] for i in np.flatnonzero(members)) or "none"
