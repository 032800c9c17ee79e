"""scikit-learn classes: labels and data frames in, a fitted record out."""

from jsetclass.estimators._base import SetEstimator as SetEstimator, with_any_rows as with_any_rows
from jsetclass.estimators._bayes import BayesSetClassifier
from jsetclass.estimators._given import GivenProbabilities as GivenProbabilities
from jsetclass.estimators._populations import shares_for as shares_for
from jsetclass.estimators._records import (
    ClassifierSource as ClassifierSource,
    Fit as Fit,
    ModelSource as ModelSource,
    Record as Record,
    Tuning as Tuning,
)
from jsetclass.estimators._replicates import (
    replicates_among as replicates_among,
    with_lone_groups_split as with_lone_groups_split,
)
from jsetclass.estimators._row_warnings import warn_of_rough_shares as warn_of_rough_shares
from jsetclass.estimators._scorers import set_scorer
from jsetclass.estimators._selection import best_population
from jsetclass.estimators._settings import (
    DEFAULT_EPS as DEFAULT_EPS,
    PAPER as PAPER,
    branches_of as branches_of,
    level_numbers as level_numbers,
    paths_in as paths_in,
)
from jsetclass.estimators._sweep import proba_under as proba_under, weights_under as weights_under
from jsetclass.estimators._types import (
    ByClass as ByClass,
    ClassPrior as ClassPrior,
    ClassWeights as ClassWeights,
    Column as Column,
    ColumnNames as ColumnNames,
    Data as Data,
)
from jsetclass.estimators._wrapper import SetClassifier
from jsetclass.estimators.diagnostics import (
    MEANINGS as MEANINGS,
    Identification,
    Outcome as Outcome,
    brief_text as brief_text,
    by_column as by_column,
    errors_without as errors_without,
    facts as facts,
    kept_table as kept_table,
    needs_a_new_fit as needs_a_new_fit,
    outcome_of as outcome_of,
    outcomes_by_delta as outcomes_by_delta,
    poorly_covered as poorly_covered,
    span as span,
    summary_text as summary_text,
    why_no_rates as why_no_rates,
)
from jsetclass.estimators.inputs import (
    BELOW_LIMIT as BELOW_LIMIT,
    UNKNOWN as UNKNOWN,
    Cells as Cells,
    Columns as Columns,
    Covariates as Covariates,
    Reading as Reading,
    Spelling as Spelling,
    as_labels as as_labels,
    class_numbers as class_numbers,
    interval_in as interval_in,
    locate as locate,
)

__all__ = ["BayesSetClassifier", "Identification", "SetClassifier", "best_population", "set_scorer"]
