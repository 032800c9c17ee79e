"""Estimators whose sets follow from their costs alone, for the tests of one rule at a time."""

from functools import partial

import jsetclass as jsc

Bayes = partial(jsc.BayesSetClassifier, **jsc.PAPER)
Wrapper = partial(
    jsc.SetClassifier,
    **{name: value for name, value in jsc.PAPER.items() if name not in ("family", "inference")},
)
