"""The candidates. Each is a function from a view of the rows to a density of every class.

Two are classifiers, whose odds over those of the classes' shares serve as well.

To add one, write its function and list it in ``CANDIDATES``. Folds, missing values, weights, the
summary and saved models follow from that.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from jsetclass.models.categories import Frequencies
from jsetclass.models.data import Rows
from jsetclass.models.ensemble._forest import Forest
from jsetclass.models.ensemble._histograms import Histograms
from jsetclass.models.ensemble._l1_kernels import L1Kernels
from jsetclass.models.ensemble._logistic import Logistic
from jsetclass.models.ensemble._t_densities import TDensities
from jsetclass.models.ensemble._view import View


class FrequencyTables(Frequencies):
    """Like naive Bayes, on the categorical traits alone. They are the rows' last columns."""

    def log_f(self, codes: Rows) -> Float[np.ndarray, "n N"]:
        return super().log_f(codes[:, -len(self.sizes) :])


Density: TypeAlias = TDensities | L1Kernels | Histograms | FrequencyTables | Logistic | Forest
T_NU = 5
T_STEPS = 3
# A direction counts as if at least this share of its variance lay between classes.
LEAST_RELEVANCE = 0.025


def normal(view: View) -> Density:
    """The normal family's closed form."""
    classes = view.normals
    scale = classes.covariance * classes.for_a_new_row
    return TDensities.of(classes.trend, scale, view.blind, classes.nu)


def shared_normal(view: View) -> Density:
    """The same with one covariance for all classes, as in LDA."""
    scale = view.pooled() * view.normals.for_a_new_row
    return TDensities.of(view.shared_trend, scale, view.blind, nu=len(view.y) + 2)


def student(view: View) -> Density:
    """A t, by a few steps of EM that discount far rows."""
    classes = view.normals
    prior = None
    for _ in range(T_STEPS):
        weight = (T_NU + view.seen.sum(axis=1)) / (T_NU + view.squared_distances(classes))
        moments = view.moments(weight)
        prior = prior or view.prior_of(moments)
        classes = view.normals_of(moments, prior)
    return TDensities.of(
        classes.trend, classes.covariance * classes.for_a_new_row, view.blind, T_NU
    )


def kernels(view: View, width: float) -> Density:
    """A t on every row, in the shape of its class."""
    classes = view.normals
    return TDensities.of(
        classes.trend, width**2 * classes.covariance, view.blind, centres=view.own_centres
    )


def shared_kernels(view: View, width: float) -> Density:
    """A t on every row, in the shape that the classes share."""
    scale = width**2 * view.pooled(diagonal=0.1)
    return TDensities.of(view.shared_trend, scale, view.blind, centres=view.shared_centres)


def discriminant_kernels(view: View, width: float) -> Density:
    """The same, stretched along the directions in which the classes' means do not differ."""
    root = np.linalg.cholesky(view.pooled(diagonal=0.02))
    whiten = np.linalg.inv(root)
    apart, axes = np.linalg.eigh(whiten @ view.between @ whiten.T)
    axes = root @ axes / np.sqrt(apart / (1 + apart) + LEAST_RELEVANCE)
    scale = width**2 * axes @ axes.T
    return TDensities.of(view.shared_trend, scale, view.blind, centres=view.shared_centres)


def l1_kernels(view: View, width: Any) -> Density:
    """Like nearest neighbours on the standardised traits."""
    return L1Kernels(view.shared_trend, np.where(view.blind, 1.0, width), view.shared_centres)


def discriminant_l1_kernels(view: View, width: float) -> Density:
    """The same, wider in the traits that tell the classes apart less."""
    within = np.diag(view.pooled())
    return l1_kernels(view, width * np.sqrt(within / np.maximum(1 - within, LEAST_RELEVANCE)))


def histograms(view: View) -> Density:
    """Like naive Bayes."""
    return Histograms.of(view)


class Encoding(NamedTuple):
    """How a candidate sees the rows: with skewed traits transformed, and with ``indicators``.

    Without those, it sees only the numeric traits.
    """

    transformed: bool
    indicators: bool


RAW = Encoding(False, False)
TRANSFORMED = Encoding(True, False)
MIXED = Encoding(True, True)
FREQUENCY_TABLES = "frequency tables"


class Candidate(NamedTuple):
    """Its name is saved with a model, and shown in its summary."""

    encoding: Encoding
    fit: Callable[[View], Density]


# Each saves over half a percent of log loss on the benchmarks' tables, whole or with traits hidden.
CANDIDATES = {
    "normal": Candidate(RAW, normal),
    "transformed normal": Candidate(TRANSFORMED, normal),
    "kernels": Candidate(RAW, partial(kernels, width=0.25)),
    "transformed discriminant kernels": Candidate(
        TRANSFORMED, partial(discriminant_kernels, width=0.25)
    ),
    "discriminant L1 kernels": Candidate(RAW, partial(discriminant_l1_kernels, width=0.05)),
    "histograms": Candidate(RAW, histograms),
    "logistic": Candidate(MIXED, Logistic.of),
    "forest": Candidate(MIXED, Forest.of),
}
# A stored model may have these too. It fits its candidates again, for rows that lack traits.
OF_STORED_MODELS = {
    "shared normal": Candidate(RAW, shared_normal),
    "transformed shared normal": Candidate(TRANSFORMED, shared_normal),
    "t": Candidate(RAW, student),
    "transformed t": Candidate(TRANSFORMED, student),
    "transformed kernels": Candidate(TRANSFORMED, partial(kernels, width=0.25)),
    "narrow shared kernels": Candidate(RAW, partial(shared_kernels, width=0.25)),
    "transformed narrow shared kernels": Candidate(
        TRANSFORMED, partial(shared_kernels, width=0.25)
    ),
    "transformed wide shared kernels": Candidate(TRANSFORMED, partial(shared_kernels, width=1.0)),
    "L1 kernels": Candidate(RAW, partial(l1_kernels, width=0.05)),
    "mixed normal": Candidate(MIXED, normal),
    "mixed shared normal": Candidate(MIXED, shared_normal),
    "mixed discriminant kernels": Candidate(MIXED, partial(discriminant_kernels, width=0.25)),
    "mixed L1 kernels": Candidate(MIXED, partial(discriminant_l1_kernels, width=0.05)),
}
KNOWN = CANDIDATES | OF_STORED_MODELS


def names_for(numeric: int, categorical: int) -> list[str]:
    """The candidates for a table with so many traits of each kind."""
    names = [name for name, one in CANDIDATES.items() if numeric or one.encoding.indicators]
    return names + [FREQUENCY_TABLES] * bool(categorical)
