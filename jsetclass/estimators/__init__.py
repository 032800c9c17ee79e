"""scikit-learn classes: labels and data frames in, a fitted record out."""

from jsetclass.estimators._base import SetEstimator as SetEstimator, with_any_rows as with_any_rows
from jsetclass.estimators._bayes import BayesSetClassifier
from jsetclass.estimators._class_tree import (
    branches_of as branches_of,
    level_numbers as level_numbers,
    paths_in as paths_in,
)
from jsetclass.estimators._covariates import Covariates as Covariates
from jsetclass.estimators._frames import locate as locate
from jsetclass.estimators._given import GivenProbabilities as GivenProbabilities
from jsetclass.estimators._identification import Identification
from jsetclass.estimators._identify import by_column as by_column
from jsetclass.estimators._interval_cells import (
    BELOW_LIMIT as BELOW_LIMIT,
    interval_in as interval_in,
)
from jsetclass.estimators._labels import as_labels as as_labels, class_numbers as class_numbers
from jsetclass.estimators._outcome import Outcome as Outcome, outcome_of as outcome_of
from jsetclass.estimators._readings import Cells as Cells, Reading as Reading
from jsetclass.estimators._records import (
    ClassifierSource as ClassifierSource,
    Fit as Fit,
    ModelSource as ModelSource,
    Record as Record,
    Tuning as Tuning,
)
from jsetclass.estimators._roles import Columns as Columns
from jsetclass.estimators._scorers import set_scorer
from jsetclass.estimators._selection import best_population
from jsetclass.estimators._settings import DEFAULT_EPS as DEFAULT_EPS
from jsetclass.estimators._summary import (
    MEANINGS as MEANINGS,
    facts as facts,
    span as span,
    summary_text as summary_text,
)
from jsetclass.estimators._sweep import proba_under as proba_under, weights_under as weights_under
from jsetclass.estimators._views import (
    errors_without as errors_without,
    kept_table as kept_table,
    outcomes_by_delta as outcomes_by_delta,
)
from jsetclass.estimators._wrapper import SetClassifier

__all__ = ["BayesSetClassifier", "Identification", "SetClassifier", "best_population", "set_scorer"]
