"""Blocks and class trees as a user gives them: by label, with a ratio for each level."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Shaped

from jsetclass import _checks as checks
from jsetclass._checks import listed, torn_branch
from jsetclass._frames import by_class


class ClassTree(NamedTuple):
    """Each class's path through named branches: two levels or more, the inner one first."""

    branches: list[Shaped[np.ndarray, "N"]]
    eps: tuple[float, ...]


def level_numbers(branches: list[np.ndarray]) -> Int[np.ndarray, "H N"]:
    return np.stack([pd.factorize(level)[0] for level in branches])


def ratios_of(eps: Any) -> tuple[float, ...]:
    """One for each level."""
    ratios = checks.in_range("eps", eps, low=0)
    if ratios.ndim > 1 or not ratios.size:
        raise ValueError(f"eps is {eps!r:.60}; give one number, or one for each level of a tree")
    return tuple(np.atleast_1d(ratios).astype(float).tolist())


def paths_in(frame: pd.DataFrame) -> pd.Series:
    """A frame with a column for each level, as one path a row. One column holds plain labels."""
    if frame.shape[1] == 1:
        return frame.iloc[:, 0]
    return pd.Series(list(frame.itertuples(index=False, name=None)), frame.index)


def _given_blocks(blocks: Any, classes: np.ndarray) -> list[Any]:
    """Each class's block label, or its path as a tuple."""
    if blocks is None:
        return ["all"] * len(classes)
    if isinstance(blocks, pd.DataFrame):
        blocks = paths_in(blocks)
    if isinstance(blocks, np.ndarray) and blocks.ndim == 2:
        blocks = blocks.tolist()
    if isinstance(blocks, list | tuple) and len(blocks) == len(classes):
        blocks = dict(zip(classes.tolist(), blocks, strict=True))
    given = by_class("blocks", blocks, classes)
    return [tuple(one) if isinstance(one, list | np.ndarray) else one for one in given]


def _level(branches: Sequence[Any], classes: np.ndarray) -> np.ndarray:
    labels = pd.Series(list(branches))
    if labels.isna().any():
        raise ValueError(
            f"blocks is empty for the class {listed(classes[labels.isna()])}; give it a block"
        )
    return labels.to_numpy(object)


def branches_of(blocks: Any, eps: Any, classes: np.ndarray) -> list[np.ndarray]:
    """Each class's label at each level. Beside a plain ``eps``, a whole path is one label."""
    given = _given_blocks(blocks, classes)
    if np.ndim(eps) == 0:
        return [_level(given, classes)]
    depth = len(ratios_of(eps))
    paths = [one if isinstance(one, tuple) else (one,) for one in given]
    for label, path in zip(classes.tolist(), paths, strict=True):
        if len(path) != depth:
            raise ValueError(
                f"eps is for {depth} level{'s' * (depth > 1)}, but the class {label!r} has the "
                f"path {listed(path)}; give one eps for each level, and each class a branch at each"
            )
    branches = [_level(level, classes) for level in zip(*paths, strict=True)]
    if torn := torn_branch(level_numbers(branches)):
        h, stray, mate = torn
        names = classes.tolist()
        raise ValueError(
            f"blocks is no tree: the class {names[stray]!r} puts {paths[stray][h]!r} in "
            f"{paths[stray][h + 1]!r}, and the class {names[mate]!r} puts it in "
            f"{paths[mate][h + 1]!r}; give each branch one parent, and the inner level first"
        )
    return branches


def branch_names(sets: Bool[np.ndarray, "n N"], branches: list[np.ndarray]) -> np.ndarray:
    """For a set of several classes that is just one whole branch, its name; otherwise ``None``."""
    names = np.full(len(sets), None, object)
    size = sets.sum(axis=1)
    member = sets.argmax(axis=1)
    # Of branches with the same classes, the innermost says most.
    for labels, level in zip(branches[::-1], level_numbers(branches)[::-1], strict=True):
        rows = np.flatnonzero((size > 1) & (size == np.bincount(level)[level[member]]))
        whole = rows[(sets[rows] == (level == level[member[rows], None])).all(axis=1)]
        names[whole] = labels[member[whole]]
    return names
