"""Left-out probabilities in, costs out.

``proba`` is (n, N), ``y`` holds column numbers (n,), ``blocks`` is integers (N,) or ``None`` for
one block, and ``weights`` is by class, (N,), or ``None`` to count every row alike.
"""

from jsetclass.tuning._choose import best_costs, choose_b, choose_c, choose_mass
from jsetclass.tuning._conformal import p_values
from jsetclass.tuning._curve import Curve, curve
from jsetclass.tuning._grid import Grid, grid
from jsetclass.tuning._regression import CostRegression, regress_b, regress_c
from jsetclass.tuning._rule import Choice
from jsetclass.tuning._sweep import SweepRow, sweep

__all__ = [
    "Choice",
    "CostRegression",
    "Curve",
    "Grid",
    "SweepRow",
    "best_costs",
    "choose_b",
    "choose_c",
    "choose_mass",
    "curve",
    "grid",
    "p_values",
    "regress_b",
    "regress_c",
    "sweep",
]
