"""The estimator with the paper's settings, from which most benchmarks change one or two."""

from functools import partial

import jsetclass as jsc

Classifier = partial(jsc.BayesSetClassifier, **jsc.PAPER)
