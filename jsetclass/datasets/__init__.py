"""The Palmer penguins, shipped with the package.

Measured by Kristen Gorman and the Palmer Station LTER (Gorman, Williams & Fraser 2014,
doi:10.1371/journal.pone.0090081), and published under CC0 as *palmerpenguins* (Horst, Hill & Gorman
2020). ``penguins.csv`` has all 344 birds; its ``bird`` column joins the study's name to the bird's
ID.
"""

from importlib.resources import files
from typing import NamedTuple

import pandas as pd

__all__ = ["load_penguins"]

TRAITS = ["bill_length_mm", "bill_depth_mm", "flipper_length_mm", "body_mass_g"]


class Dataset(NamedTuple):
    X: pd.DataFrame
    y: pd.Series
    blocks: dict[str, str]


def load_penguins() -> Dataset:
    """The 333 Palmer penguins of known sex.

    Returns:
        A frame ``X`` (333, 4) of measurements; the labels ``y``, which join species and sex; and
        ``blocks``, which maps each of those six classes to its species.

    Examples:
        >>> X, y, blocks = load_penguins()
        >>> X.shape, blocks["Adelie_female"]
        ((333, 4), 'Adelie')
    """
    with files(__name__).joinpath("penguins.csv").open(encoding="utf-8") as file:
        birds = pd.read_csv(file, index_col="bird").dropna(subset="sex")
    y = (birds["species"] + "_" + birds["sex"]).rename("class")
    return Dataset(birds[TRAITS], y, dict(sorted(zip(y, birds["species"], strict=True))))
