"""How good sets are: the paper's four binary rewards, class weights, coverage and size.

Sets are booleans (n, N), true classes are column numbers (n,), and blocks are integers (N,).
"""

from jsetclass.metrics._binary import CRITERIA, binary_rewards, non_reward_rates
from jsetclass.metrics._rates import (
    Rates,
    coverage_by_block,
    coverage_by_class,
    coverage_by_size,
    non_reward_intervals,
)
from jsetclass.metrics._sizes import SetTable, set_table, size_distribution
from jsetclass.metrics._weights import class_weights

__all__ = [
    "CRITERIA",
    "Rates",
    "SetTable",
    "binary_rewards",
    "class_weights",
    "coverage_by_block",
    "coverage_by_class",
    "coverage_by_size",
    "non_reward_intervals",
    "non_reward_rates",
    "set_table",
    "size_distribution",
]
