"""Left-out probabilities in, costs out.

``proba`` is (n, N), ``y`` holds column numbers (n,), ``blocks`` is integers (N,) or ``None`` for
one block, and ``weights`` is by class, (N,), or ``None`` to count every row alike.
"""

from jsetclass.tuning._adaptive import (
    adaptive_thresholds as adaptive_thresholds,
    choose_mass,
    mass_at as mass_at,
)
from jsetclass.tuning._choose import best_costs, choose_b, choose_c, choose_on_ray as choose_on_ray
from jsetclass.tuning._choose_on_host import Chooser as Chooser, choose as choose
from jsetclass.tuning._conformal import (
    p_values,
    p_values_among as p_values_among,
    thresholds_on_ray as thresholds_on_ray,
)
from jsetclass.tuning._curve import Curve, curve
from jsetclass.tuning._grid import Grid, grid
from jsetclass.tuning._intervals import Intervals as Intervals, summarise as summarise
from jsetclass.tuning._regression import CostRegression, regress as regress, regress_b, regress_c
from jsetclass.tuning._rule import (
    COVERAGE as COVERAGE,
    LARGEST_COST as LARGEST_COST,
    Choice,
    Rule as Rule,
    checked_rule as checked_rule,
    rows_needed as rows_needed,
    too_few_rows as too_few_rows,
    too_heavy as too_heavy,
)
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
