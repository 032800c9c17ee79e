"""The region of each set, over two traits."""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patheffects import withStroke
from scipy import ndimage

from jsetclass._checks import quietly
from jsetclass._frames import as_labels, class_numbers, locate
from jsetclass.estimators import BayesSetClassifier
from jsetclass.estimators._types import Column, ColumnNames, Data
from jsetclass.report._style import COLOURS, Estimator, axes, literal, set_tag, short_names
from jsetclass.report._traits import is_unordered, keeps_rows, marks, varying_traits

MARKERS = "o^sDvP"
MOST_POINTS = 1500
MOST_IN_LEGEND = 42
# A region that is narrower than so many points of the grid may be overlooked.
COARSE_STEP = 3


def _legend_columns(labels: list[str]) -> int:
    return int(np.clip(76 // (max(map(len, labels)) + 6), 1, 9))


def regions_size(classes: np.ndarray) -> tuple[float, float]:
    """With room for the legend below."""
    labels = short_names(classes)[1][:MOST_IN_LEGEND]
    return 5.2, 4.6 + 0.2 * np.ceil(len(labels) / _legend_columns(labels))


def drawable_traits(estimator: Estimator, frame: pd.DataFrame) -> list[int]:
    """The positions of the traits that vary, and have an order."""
    return [i for i in varying_traits(estimator, frame) if not is_unordered(frame.iloc[:, i])]


def _ranks(column: pd.Series) -> list[Any]:
    """An ordinal trait's. They are drawn at 0, 1, 2 and so on."""
    return column.cat.categories.tolist() if isinstance(column.dtype, pd.CategoricalDtype) else []


def _most_telling(values: pd.DataFrame, y: np.ndarray | None) -> list[int]:
    """The trait that best separates the classes, and the one that adds the most to it."""
    if y is None:
        return list(values.columns[:2])
    # A trait that many rows lack would leave them out of the picture.
    measured = values.count().sort_values(ascending=False)
    values = values.loc[:, values.count() >= 0.95 * measured.iloc[1]]
    # On ranks, so that gross errors do not decide it.
    ranks = values.rank(pct=True).fillna(0.5) - 0.5
    place = {column: i for i, column in enumerate(values.columns)}
    total = ranks.cov().to_numpy()
    within = (ranks - ranks.groupby(y).transform("mean")).cov().to_numpy() + 1e-9 * np.eye(
        ranks.shape[1]
    )

    def overlap(columns: list[int]) -> float:
        pair = np.ix_(*[[place[column] for column in columns]] * 2)
        return np.linalg.det(within[pair]) / max(np.linalg.det(total[pair]), 1e-30)

    first = min(values.columns, key=lambda column: overlap([column]))
    return [first, min(values.columns.drop(first), key=lambda column: overlap([first, column]))]


def _plane(frame: pd.DataFrame, absent: Any, pair: list[int], points: np.ndarray) -> pd.DataFrame:
    """Rows at ``points``, without the ``absent`` traits. Covariates take their usual value."""
    plane = {}
    for i, (name, column) in enumerate(frame.items()):
        if i in pair:
            plane[name] = at = points[:, pair.index(i)]
            if ranks := _ranks(column):
                codes = at.round().clip(0, len(ranks) - 1).astype(int)
                plane[name] = pd.Categorical.from_codes(codes, dtype=column.dtype)
        elif i in absent:
            plane[name] = np.full(len(points), np.nan)
        else:
            known = column.dropna().sort_values()
            usual = known.iloc[len(known) // 2] if len(known) else np.nan
            plane[name] = pd.Series(usual, range(len(points)), column.dtype)
    return pd.DataFrame(plane)


def answers_for_two(estimator: Estimator, frame: pd.DataFrame) -> bool:
    """Whether the classifier itself can answer a row that has just two traits."""
    return frame.shape[1] == 2 or keeps_rows(estimator)


def _sets_over(
    estimator: Estimator, X: Any, frame: pd.DataFrame, y: np.ndarray | None, pair: list[int]
) -> Callable[[np.ndarray], np.ndarray]:
    """A function from points in the plane of these two traits to their sets."""
    if answers_for_two(estimator, frame):
        columns = estimator.columns_
        absent = np.flatnonzero(columns["role"] == "trait")
        is_named = not isinstance(columns.index, pd.RangeIndex)
        if isinstance(estimator, BayesSetClassifier):
            estimator = copy(estimator).set_params(inference="auto")

        def by_the_estimator(points: np.ndarray) -> np.ndarray:
            plane = _plane(frame, absent, pair, points)
            return estimator.predict_set(plane if is_named else plane.to_numpy())

        return by_the_estimator
    y = class_numbers(estimator.predict(X), estimator.classes_) if y is None else y
    rows = np.column_stack([marks(frame.iloc[:, i]) for i in pair])
    outcome = estimator.outcome()
    blocks = dict(enumerate(zip(*outcome.branches, strict=True)))
    surrogate = BayesSetClassifier(
        blocks,
        family="auto",
        eps=outcome.eps,
        delta=outcome.delta,
        reward=outcome.adaptive,
        progress=False,
        mend=False,
    )
    among_all = np.eye(len(blocks), dtype=bool)[surrogate.fit(rows, y).classes_]
    return lambda points: surrogate.predict_set(points) @ among_all


def _traced(sets_at: Callable[[np.ndarray], np.ndarray], grid: np.ndarray) -> np.ndarray:
    """The set at each point of a square grid. Only points near a border are asked one by one."""
    coarse = sets_at(grid[::COARSE_STEP, ::COARSE_STEP].reshape(-1, 2))
    side = -(-len(grid) // COARSE_STEP)
    coarse = coarse.reshape(side, side, -1)
    corners = np.pad(coarse, ((0, 1), (0, 1), (0, 0)), mode="edge")
    others = (corners[1:, :-1], corners[:-1, 1:], corners[1:, 1:])
    has_border = np.any([np.any(other != coarse, axis=2) for other in others], axis=0)
    cell = np.ix_(*[np.arange(len(grid)) // COARSE_STEP] * 2)
    sets = coarse[cell]
    if has_border.any():
        sets[has_border[cell]] = sets_at(grid[has_border[cell]])
    return sets.reshape(len(grid) ** 2, -1)


def _outline_and_name(
    ax: Axes, region: np.ndarray, across: np.ndarray, up: np.ndarray, names: list[str]
) -> None:
    """Name each region at its deepest point, largest first, unless that covers another name."""
    taken: list[tuple[float, float, float]] = []
    for number in np.argsort(-np.bincount(region.ravel()))[:60]:
        inside = region == number
        if not inside.all():
            ax.contour(
                across,
                up,
                ndimage.gaussian_filter(inside * 1.0, 0.7),
                [0.5],
                colors="0.35",
                linewidths=0.4,
            )
        depth = ndimage.distance_transform_edt(np.pad(inside, 1))[1:-1, 1:-1] / len(up)
        row, column = np.unravel_index(depth.argmax(), depth.shape)
        # In shares of the axes: where the name would stand, and half its width.
        x = column / len(across)
        y = row / len(up)
        half = 0.014 * len(names[number])
        free = all(abs(x - x0) > half + half0 or abs(y - y0) > 0.045 for x0, y0, half0 in taken)
        if depth.max() >= 0.018 and half < x < 1 - half and free:
            taken.append((x, y, half))
            style: dict[str, Any] = {
                "weight": "bold",
                "path_effects": [withStroke(linewidth=3, foreground="white")],
            }
            ax.text(
                across[column], up[row], names[number], ha="center", va="center", zorder=4, **style
            )


def plot_regions(
    estimator: Estimator,
    X: Data,
    y: Column | None = None,
    traits: ColumnNames | None = None,
    *,
    resolution: int = 150,
    ax: Axes | None = None,
) -> Axes:
    """The set of a row that has just two traits, over the plane of those two.

    Single classes are tinted, larger sets are grey, and the empty set is white. The region under a
    point of X holds its class about as often as the rule promises. Covariates take their usual
    value, and an interval is drawn at its middle or at its one end. If the classifier takes no
    missing values, a new one is fitted on those two traits.

    Args:
        estimator: a fitted estimator.
        X: rows (n, d), which set the range of the picture.
        y: their classes (n,). If these are given, the rows are drawn as points.
        traits: two columns of X. By default they are two that separate the classes well.
        resolution: the number of grid points along each axis.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> import jsetclass as jsc
        >>> X, y, blocks = jsc.datasets.load_penguins()
        >>> clf = jsc.BayesSetClassifier(blocks, inference="exact").fit(X, y)
        >>> plot_regions(clf, X, y, ["bill_length_mm", "bill_depth_mm"]).get_xlabel()
        'bill_length_mm'
    """
    frame = estimator.as_read(X)
    y = None if y is None else class_numbers(as_labels(y, len(frame)), estimator.classes_)
    values = pd.DataFrame({i: marks(frame.iloc[:, i]) for i in drawable_traits(estimator, frame)})
    pair = locate("traits", traits, frame) or (
        _most_telling(values, y) if values.shape[1] > 1 else []
    )
    if len(pair) != 2 or not set(pair) <= set(values.columns):
        raise ValueError(
            "plot_regions needs two traits that vary; name two numeric columns that are not "
            "covariates"
        )
    low, high = values[pair].quantile([0.002, 0.998]).to_numpy()
    ranks = [_ranks(frame.iloc[:, i]) for i in pair]
    # Nearly all cells of a trait may lie at one value, such as its detection limit.
    width = np.where(high > low, high - low, np.maximum(np.abs(low), 1))
    margin = width * [0.5 / (len(own) - 1) if own else 0.06 for own in ranks]
    low = low - margin
    high = high + margin
    across, up = np.linspace(low, high, resolution).T
    grid = np.stack(np.meshgrid(across, up), axis=-1)
    with quietly():  # these are no user's rows
        found = _traced(_sets_over(estimator, X, frame, y, pair), grid)
    sets, region = np.unique(found, axis=0, return_inverse=True)
    region = region.reshape(resolution, resolution)

    ax = axes(ax, regions_size(estimator.classes_))
    tags, labels = short_names(estimator.classes_)
    tint = 0.72 + 0.28 * np.array(
        [to_rgb(COLOURS[members.argmax() % len(COLOURS)]) for members in sets]
    )
    size = sets.sum(axis=1, keepdims=True)
    image = np.where(
        size == 1, tint, np.where(size == 0, 1.0, np.maximum(0.94 - 0.07 * size, 0.6))
    )[region]
    ax.imshow(
        image,
        origin="lower",
        extent=(low[0], high[0], low[1], high[1]),
        aspect="auto",
        interpolation="nearest",
    )
    _outline_and_name(ax, region, across, up, [set_tag(members, tags) for members in sets])

    if y is not None:
        drawn = np.arange(len(y)) % -(-len(y) // MOST_POINTS) == 0
        points = [
            ax.scatter(
                values[pair[0]][drawn & (y == c)],
                values[pair[1]][drawn & (y == c)],
                s=13,
                color=COLOURS[c % len(COLOURS)],
                marker=MARKERS[c % len(MARKERS)],
                edgecolors="0.2",
                linewidths=0.3,
            )
            for c in range(len(labels))
        ]
        if len(labels) <= MOST_IN_LEGEND:
            place: dict[str, Any] = {
                "loc": "upper center",
                "bbox_to_anchor": (0.46, -0.14),
                "ncols": _legend_columns(labels),
                "columnspacing": 0.6,
            }
            ax.legend(
                points,
                labels,
                frameon=False,
                fontsize=8.5,
                markerscale=1.6,
                handletextpad=0.2,
                **place,
            )
    for axis, own in zip((ax.xaxis, ax.yaxis), ranks, strict=True):
        if own:
            axis.set_ticks(range(len(own)), [literal(rank, 10) for rank in own])
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set(xlabel=literal(frame.columns[pair[0]], 50), ylabel=literal(frame.columns[pair[1]], 50))
    return ax
