"""The real tables of the studies of outliers and of class shares."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks import peers, set_quality

# Files whose columns are class, block and the traits. docs/performance.md gives their sources.
PLAIN_FILES = (
    *("crabs", "glass", "satellite", "beans", "seeds", "yeast", "ecoli", "sonar"),
    *("ionosphere", "avonet", "thyroid", "pageblocks", "cells"),
)
# Of a table with this many rows, only two of the five folds are held out.
LARGE = 3000


class RealTable(NamedTuple):
    name: str
    X: np.ndarray
    y: np.ndarray
    groups: np.ndarray | None

    def take(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        return self.X[rows], self.y[rows], None if self.groups is None else self.groups[rows]

    def folds(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return peers.folds(self.y, self.groups)[: 5 if len(self.y) < LARGE else 2]


def real_tables(folder: Path | None) -> Iterator[RealTable]:
    """Those of ``set_quality``, and those of ``PLAIN_FILES`` that the folder has: complete rows."""
    found = [table for table in set_quality.tables(folder) if table[0] != "frogs"]
    for name in PLAIN_FILES:
        if folder and (path := folder / f"{name}.csv").exists():
            table = pd.read_csv(path).dropna()
            found.append((name, table.iloc[:, 2:], table["class"], None))
    for name, X, y, groups in found:
        yield RealTable(name, X.to_numpy(float), pd.factorize(y, sort=True)[0], groups)
