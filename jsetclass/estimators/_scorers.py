"""Scorers of sets, for ``GridSearchCV`` and ``cross_val_score``."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from sklearn.pipeline import Pipeline

from jsetclass import _checks as checks, metrics
from jsetclass._choices import Criterion
from jsetclass._frames import as_labels, positions
from jsetclass.estimators._base import SetEstimator, record_of
from jsetclass.rewards import Reward


@dataclass(frozen=True)
class SetScorer:
    metric: str | Reward

    def __call__(self, estimator: Any, X: Any, y: Any) -> float:
        while not isinstance(estimator, SetEstimator):
            if isinstance(estimator, Pipeline):
                X = estimator[:-1].transform(X) if len(estimator) > 1 else X
                estimator = estimator[-1]
            elif hasattr(estimator, "best_estimator_"):
                estimator = estimator.best_estimator_
            else:
                raise ValueError(
                    f"{type(estimator).__name__} gives no sets; wrap it in jsetclass.SetClassifier"
                )
        sets = estimator.predict_set(X)
        if self.metric == "size":
            return -float(sets.sum(axis=1).mean())
        # A class that the training fold lacked is in no set: its rows earn nothing.
        y = positions(as_labels(y, len(sets)), estimator.classes_)
        sets = sets[y >= 0]
        known = y[y >= 0]
        if isinstance(self.metric, Reward):
            return float(np.sum(self.metric.realised(sets, known))) / len(y)
        earned = metrics.binary_rewards(sets, known, record_of(estimator).tuning.block_numbers)
        return float(earned[metrics.CRITERIA.index(self.metric)].sum()) / len(y)


def set_scorer(metric: Criterion | Literal["size"] | Reward = "covered") -> SetScorer:
    """A scorer of sets for ``GridSearchCV`` and its like. Greater is better.

    Args:
        metric: a criterion, for the share of rows that meet it; ``"size"``, for minus the mean set
            size; or a reward, for its mean. ``rewards.Utility.f_beta(N)`` balances coverage against
            size.

    Returns:
        A function ``scorer(estimator, X, y)``. It looks inside pipelines and searches.

    Examples:
        >>> import jsetclass as jsc
        >>> X, y, blocks = jsc.datasets.load_penguins()
        >>> clf = jsc.BayesSetClassifier(blocks, inference="exact").fit(X, y)
        >>> jsc.set_scorer("block_covered")(clf, X, y) > 0.98
        True
    """
    if not isinstance(metric, Reward):
        checks.one_of("metric (unless it is a reward)", metric, (*metrics.CRITERIA, "size"))
    return SetScorer(metric)
