"""Pictures of a fitted estimator, and the one-page report.

Each plot takes an optional matplotlib ``ax``, and returns the axes that it drew on.
"""

from jsetclass.report._cost_plots import plot_contour, plot_curves
from jsetclass.report._page import write_report
from jsetclass.report._regions import plot_regions
from jsetclass.report._rows_to_check import rows_to_check
from jsetclass.report._set_plots import plot_coverage, plot_set_table, plot_sizes, plot_trade_off

__all__ = [
    "plot_contour",
    "plot_coverage",
    "plot_curves",
    "plot_regions",
    "plot_set_table",
    "plot_sizes",
    "plot_trade_off",
    "rows_to_check",
    "write_report",
]
