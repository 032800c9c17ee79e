"""What a record says to its user: warnings, the summary, tables of answers, and ``identify``."""

from jsetclass.estimators.diagnostics._identification import Identification
from jsetclass.estimators.diagnostics._identify import identify
from jsetclass.estimators.diagnostics._input_warnings import (
    cells_named,
    copies_in,
    entry_error_warnings,
    fingerprints,
    limit_warnings,
    lone_group_warnings,
    repeat_warnings,
    unlike_spread_warnings,
    unmeasured_trait_warnings,
    were_fitted,
)
from jsetclass.estimators.diagnostics._monte_carlo_error import (
    fold_errors,
    fold_status,
    new_errors,
    new_status,
    warn_if_doubtful,
)
from jsetclass.estimators.diagnostics._outcome import Outcome, outcome_of
from jsetclass.estimators.diagnostics._set_warnings import with_set_warnings
from jsetclass.estimators.diagnostics._summary import brief_html, brief_text, facts, summary_text
from jsetclass.estimators.diagnostics._tables import prediction_table, set_table, warn_of_outliers
from jsetclass.estimators.diagnostics._views import (
    entry_errors_in,
    error_without,
    kept_table,
    taking_any_rows,
)

__all__ = [
    "Identification",
    "Outcome",
    "brief_html",
    "brief_text",
    "cells_named",
    "copies_in",
    "entry_error_warnings",
    "entry_errors_in",
    "error_without",
    "facts",
    "fingerprints",
    "fold_errors",
    "fold_status",
    "identify",
    "kept_table",
    "limit_warnings",
    "lone_group_warnings",
    "new_errors",
    "new_status",
    "outcome_of",
    "prediction_table",
    "repeat_warnings",
    "set_table",
    "summary_text",
    "taking_any_rows",
    "unlike_spread_warnings",
    "unmeasured_trait_warnings",
    "warn_if_doubtful",
    "warn_of_outliers",
    "were_fitted",
    "with_set_warnings",
]
