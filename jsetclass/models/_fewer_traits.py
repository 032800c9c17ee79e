"""What the fitted rows would have been given, had they lacked some traits."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import linalg

from jsetclass._groups import group_numbers
from jsetclass.models._fitted import Model
from jsetclass.models.folds import StandIn, in_closed_form, under_own_priors
from jsetclass.models.predictive import ClosedForm
from jsetclass.models.prior import class_moments, completed, pilot_fit
from jsetclass.models.rows import Rows, as_table, indices_by, patterns, with_constant

# The priors are factored again for each pattern of gaps, so there are fewer than in a fit.
EFFORT = 0.05


def with_gaps_drawn(
    model: Model, X: Float[np.ndarray, "n d"], covariates: Any, y: Int[np.ndarray, "n"]
) -> Float[np.ndarray, "n d"]:
    """Labelled rows with their gaps filled, so that each can stand for any pattern of gaps."""
    if not np.isnan(X[:, model.traits]).any():
        return X
    scaling = model.scaling
    rows = _drawn(model.outline, scaling.apply(as_table(X, covariates)[0]), y)
    drawn = X.copy()
    drawn[:, model.traits] = (scaling.centre + rows * scaling.spread)[:, -len(model.traits) :]
    return np.where(np.isnan(X), drawn, X)


def _drawn(classes: ClosedForm, rows: Rows, y: Int[np.ndarray, "n"]) -> Rows:
    """Each gap gets one draw from its class, given the rest of the row."""
    rng = np.random.default_rng(0)
    rows = rows.copy()
    for missing, index in patterns(rows):
        w = np.append(0, np.argsort(missing, kind="stable") + 1)
        known = len(w) - missing.sum()
        for c in np.unique(y[index]) if missing.any() else ():
            own = index[y[index] == c]
            factor = np.linalg.cholesky(classes.gram[c][np.ix_(w, w)])
            seen = with_constant((rows[own] - classes.origin[c])[:, ~missing])
            z = linalg.solve_triangular(factor[:known, :known], seen.T, lower=True)
            v = classes.df[c] - missing.sum() + 1
            spread = np.sqrt((1 + np.sum(z**2, axis=0)) / rng.chisquare(v, len(own)))
            z = np.vstack([z, spread * rng.standard_normal((missing.sum(), len(own)))])
            rows[np.ix_(own, missing)] = classes.origin[c, missing] + (factor[known:] @ z).T
    return rows


class FewerTraits:
    """A closed form on some complete rows of a model, that leaves them out with traits hidden."""

    def __init__(
        self, model: Model, X: Any, covariates: Any, y: Int[np.ndarray, "n"], groups: Any
    ) -> None:
        classes = model.outline
        rows = model.scaling.apply(as_table(X, covariates)[0])
        d = classes.d
        members = indices_by(y, len(model.counts))
        if classes.nu is None:
            moments = class_moments(rows, members, np.bincount(y), across_hosts=False)
            prior = completed(model.given, moments, rows.shape[1] - d)
            self.stand_in = StandIn(rows, y, d, moments, prior, model.given)
        else:
            pilot = pilot_fit(rows, members, d, True, model.given)
            self.stand_in = StandIn.of_pilot(pilot, rows, y, d, model.given)
        self.groups = group_numbers(groups, len(y))
        self.priors = list(under_own_priors(self.stand_in, self.groups, effort=EFFORT))

    def log_f(self, hidden: Bool[np.ndarray, "d"]) -> Float[np.ndarray, "n N"]:
        """Left-out log likelihoods, up to a constant. ``hidden`` is over the model's ``traits``."""
        rows = self.stand_in.rows.copy()
        rows[:, self.stand_in.q + np.flatnonzero(hidden)] = np.nan
        return in_closed_form(self.stand_in, self.groups, self.priors, rows).log_f
